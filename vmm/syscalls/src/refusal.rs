//! Why an orbit refused a system call that a process could have made, and the way round it.
//!
//! The task sees only an `errno`. The VMM keeps the explanation for the failure that may follow.

use std::fmt;
use std::os::fd::RawFd;

use syscalls::{Errno, Sysno};

/// A system call that the orbit refused. It displays as the call, the reason and the remedy.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Refusal {
    pub(crate) number: u64,
    pub(crate) why: Why,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Why {
    /// The reason and the remedy.
    Rule(&'static str),
    /// The host has this descriptor open on the named file, and the orbit lacks it.
    Ungranted {
        fd: RawFd,
        name: String,
    },
    /// The call would do more than append to the named file, which the task has borrowed.
    Borrowed {
        fd: RawFd,
        name: String,
    },
    /// The task has as many descriptors as its limit allows.
    DescriptorLimit(usize),
    ThreadLimit,
    /// A socket option, by its level and name.
    SocketOption(i32, i32),
}

pub(crate) const UNSUPPORTED: Why =
    Why::Rule("orbits do not support it; make it in the host, before the call or from an update");
pub(crate) const SHARED: Why = Why::Rule(
    "it would change a descriptor that the host shares; change it in the host, or have the task \
     open its own",
);
pub(crate) const HOST_IS_SHORT: Why = Why::Rule(
    "three quarters of the host's descriptors are in use; close some, or raise RLIMIT_NOFILE",
);
pub(crate) const GUARDED_FILE: Why = Why::Rule(
    "a task may not open devices, the kernel's controls or the host's memory; open a device in the \
     host and grant it",
);

pub(crate) const MAGIC_LINK: Why =
    Why::Rule("the path leads through a magic link of /proc; use the file's own name");

/// Stands for [`SHARED`] among the kernel's errors, none of which has this number.
pub(crate) fn shared() -> Errno {
    Errno::new(4094)
}

impl Refusal {
    /// The refusal of a call that failed with `errno`, if that call is one that no task may make.
    pub fn of(number: u64, errno: i32) -> Option<Self> {
        let why = match (Sysno::new(number as usize)?, errno) {
            (
                Sysno::clone
                | Sysno::clone3
                | Sysno::fork
                | Sysno::vfork
                | Sysno::execve
                | Sysno::execveat,
                libc::EPERM,
            ) => "a task cannot start a process; start it in the host, and grant a pipe to it",
            (
                Sysno::kill
                | Sysno::tkill
                | Sysno::tgkill
                | Sysno::rt_sigqueueinfo
                | Sysno::rt_tgsigqueueinfo,
                libc::EPERM,
            ) => {
                "a task can signal only itself; return a result or push an update, and have the \
                 host send the signal"
            }
            (Sysno::prlimit64 | Sysno::sched_getaffinity, libc::EPERM) => {
                "a task can ask only about itself; ask in the host, and pass the answer"
            }
            (Sysno::wait4 | Sysno::waitid, libc::ECHILD) => {
                "a task has no children; wait for the host's in the host"
            }
            (Sysno::mlock | Sysno::mlock2 | Sysno::mlockall, libc::EPERM) => {
                "a task cannot lock memory; turn that off for code that runs in an orbit"
            }
            (Sysno::mprotect | Sysno::munmap | Sysno::mremap, libc::EINVAL) => {
                "a task can change only whole pages of its own heap and mappings, and mremap takes \
                 only MREMAP_MAYMOVE; map the memory in the task"
            }
            _ => return None,
        };
        let why = Why::Rule(why);
        Some(Self { number, why })
    }

    /// The host's descriptor that the task tried to write to, if that is what was refused.
    pub fn lost_output(&self) -> Option<RawFd> {
        let writes = matches!(
            Sysno::new(self.number as usize)?,
            Sysno::write
                | Sysno::writev
                | Sysno::pwrite64
                | Sysno::pwritev
                | Sysno::pwritev2
                | Sysno::sendto
                | Sysno::sendmsg
                | Sysno::sendmmsg
                | Sysno::sendfile
                | Sysno::copy_file_range
        );
        match self.why {
            Why::Ungranted { fd, .. } | Why::Borrowed { fd, .. } if writes => Some(fd),
            _ => None,
        }
    }
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match crate::name(self.number) {
            Some(name) => write!(f, "`{name}` was refused: ")?,
            None => write!(f, "system call {} was refused: ", self.number)?,
        }
        match &self.why {
            Why::Rule(rule) => f.write_str(rule),
            Why::Ungranted { fd, name } => write!(
                f,
                "descriptor {fd} is the host's {name:?}, which the orbit was not granted; grant it \
                 (Orbit::grant, orbit_grant_fd), or for a file make the orbit fresh"
            ),
            Why::Borrowed { name, .. } => write!(
                f,
                "the task has borrowed the host's descriptor of {name:?}, through which it may only \
                 append, and only while the host holds no lock on it; open the file anew in the \
                 task, or grant it (Orbit::grant, orbit_grant_fd) if the host caches nothing of it"
            ),
            Why::DescriptorLimit(limit) => write!(
                f,
                "the task has reached its limit of {limit} descriptors; close some, or raise the \
                 limit (Builder::descriptor_limit, ORBIT_LIMIT_DESCRIPTORS)"
            ),
            Why::ThreadLimit => write!(
                f,
                "an orbit may have {} threads besides its first; join some, or use a smaller pool",
                crate::MAX_THREADS
            ),
            Why::SocketOption(level, name) => write!(
                f,
                "socket option {name} of level {level} could affect the host or is not known to \
                 be safe; set the socket up in the host and grant it"
            ),
        }
    }
}
