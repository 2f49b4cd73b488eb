//! What every start of an orbit begins with.
//!
//! Descriptors are duplicated once, when captured or granted, so what the host later does with its
//! own numbers has no effect. All lives of the orbit share those duplicates.

use std::collections::BTreeMap;
use std::os::fd::RawFd;
use std::sync::Arc;
use std::{fs, io};

use orbit_process::Descriptor;
use syscalls::Errno;

use crate::description::{Description, Tenure};
use crate::loans::Lending;
use crate::{guard, kernel};

pub(crate) type Descriptors = Arc<BTreeMap<RawFd, Arc<Description>>>;

/// What an orbit may have besides the descriptors that it starts with.
#[derive(Clone, Debug, Default)]
pub(crate) struct Terms {
    pub(crate) network: bool,
    pub(crate) lending: Lending,
    /// Whether a new descriptor gets the lowest free number, since no grant can come.
    pub(crate) lowest_first: bool,
    /// The files that were revoked, by number and identity. They are not lent either.
    pub(crate) revoked: BTreeMap<RawFd, (u64, u64)>,
}

/// The working directory, descriptors and identity that an orbit starts and restarts with.
#[derive(Clone, Debug)]
pub struct Inheritance {
    /// Absent if the host may not search its own working directory.
    pub(crate) directory: Option<Arc<Description>>,
    pub(crate) descriptors: Descriptors,
    pub(crate) terms: Terms,
    pub(crate) pid: i32,
    pub(crate) tid: i32,
}

/// A descriptor of the host, duplicated for an orbit.
#[derive(Clone, Debug)]
pub struct Grant {
    pub(crate) number: RawFd,
    pub(crate) description: Arc<Description>,
}

impl Grant {
    /// The descriptor's number, in the host and in the orbit.
    pub fn number(&self) -> RawFd {
        self.number
    }
}

impl Inheritance {
    /// Captures the working directory and descriptors 1 and 2, or all that are not Orbit's own.
    ///
    /// Call it on the thread whose thread-locals the orbit copies: the task gets that thread's id,
    /// which glibc keeps among them.
    pub fn capture(all_descriptors: bool) -> io::Result<Self> {
        let numbers = if all_descriptors {
            open_descriptors()?
        } else {
            vec![1, 2]
        };
        let mut descriptors = BTreeMap::new();
        // Sifted before any is duplicated, while none of the numbers can be one of the duplicates.
        let wanted = |&fd: &RawFd| {
            !(Descriptor::is_ours(fd) || (all_descriptors && guard::is_never_inherited(fd)))
                && kernel::status_flags(fd).is_ok()
        };
        for fd in numbers.into_iter().filter(wanted).collect::<Vec<_>>() {
            match Description::inherit(fd) {
                Ok(description) => drop(descriptors.insert(fd, Arc::new(description))),
                Err(Errno::EBADF) => {}
                Err(errno) => return Err(explain(errno, &format!("inherit descriptor {fd}"))),
            }
        }
        Self::with(descriptors)
    }

    /// Captures the working directory, to go with these descriptors.
    pub(crate) fn with(descriptors: BTreeMap<RawFd, Arc<Description>>) -> io::Result<Self> {
        let directory = match Description::working_directory() {
            Ok(directory) => Some(Arc::new(directory)),
            Err(Errno::EACCES) => None,
            Err(errno) => return Err(explain(errno, "open the working directory")),
        };
        // SAFETY: these calls take nothing and cannot fail.
        let (pid, tid) = unsafe { (libc::getpid(), libc::gettid()) };
        Ok(Self {
            directory,
            descriptors: Arc::new(descriptors),
            terms: Terms {
                network: true,
                ..Terms::default()
            },
            pid,
            tid,
        })
    }

    /// Keeps tasks from making any socket but a pair, and from naming any address.
    pub fn forbid_network(&mut self) {
        self.terms.network = false;
    }

    /// Lets each call use the host's files, or all that could be inherited, as they are by then.
    /// The VMM must tell where calls [begin](crate::Process::follow_host) and
    /// [end](crate::Process::return_loans).
    pub fn lend(&mut self, all_descriptors: bool) {
        self.terms.lending = match all_descriptors {
            true => Lending::Everything,
            false => Lending::Files,
        };
    }

    /// Duplicates a descriptor now. Later starts have it under the same number; for the running
    /// one, pass the grant to [`Process::install`](crate::Process::install).
    pub fn grant(&mut self, fd: RawFd) -> io::Result<Grant> {
        if Descriptor::is_ours(fd) || guard::is_never_inherited(fd) {
            let why = "it is Orbit's own, or leads to the host's memory or signals";
            let message = format!("cannot grant descriptor {fd}: {why}");
            return Err(Explained::wrap(Errno::EPERM.into(), message));
        }
        let mut description = Description::inherit(fd)
            .map_err(|errno| explain(errno, &format!("grant descriptor {fd}")))?;
        description.tenure = Tenure::Granted;
        let description = Arc::new(description);
        self.terms.revoked.remove(&fd);
        Arc::make_mut(&mut self.descriptors).insert(fd, Arc::clone(&description));
        Ok(Grant {
            number: fd,
            description,
        })
    }

    /// Withholds a descriptor from later starts. False if they would not have had it.
    pub fn revoke(&mut self, fd: RawFd) -> bool {
        let revoked = Arc::make_mut(&mut self.descriptors).remove(&fd);
        (self.terms.revoked).extend(revoked.as_ref().map(|file| (fd, file.stat.identity())));
        revoked.is_some()
    }
}

pub(crate) fn explain(errno: Errno, action: &str) -> io::Error {
    let cause = io::Error::from(errno);
    let remedy = if errno == Errno::EMFILE {
        "; raise RLIMIT_NOFILE"
    } else {
        ""
    };
    let message = format!("cannot {action}: {cause}{remedy}");
    Explained::wrap(cause, message)
}

/// A failure in our own words. Its source has the `errno`.
#[derive(Debug)]
struct Explained {
    cause: io::Error,
    message: String,
}

impl Explained {
    fn wrap(cause: io::Error, message: String) -> io::Error {
        io::Error::new(cause.kind(), Self { cause, message })
    }
}

impl std::fmt::Display for Explained {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for Explained {
    fn source(&self) -> Option<&(dyn std::error::Error + 'static)> {
        Some(&self.cause)
    }
}

pub(crate) fn open_descriptors() -> io::Result<Vec<RawFd>> {
    let entries = fs::read_dir("/proc/thread-self/fd").map_err(|cause| {
        let message = format!("cannot list descriptors in /proc: {cause}; grant them one by one");
        Explained::wrap(cause, message)
    })?;
    let mut numbers = Vec::new();
    for entry in entries {
        numbers.extend(
            entry?
                .file_name()
                .to_str()
                .and_then(|name| name.parse::<RawFd>().ok()),
        );
    }
    Ok(numbers)
}
