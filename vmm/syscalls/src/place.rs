//! Where a task's path leads.
//!
//! Relative paths start at the orbit's own directory, and the usual names of descriptors mean the
//! orbit's own. The magic links of procfs lead to whatever the host has open, its areas included,
//! so nothing is opened or changed through them. `openat2` enforces that; where it is refused, or
//! has met such a link, the path is walked here one name at a time.

use std::ffi::CString;
use std::os::fd::{OwnedFd, RawFd};
use std::sync::Arc;

use syscalls::{Errno, Sysno};

use crate::description::{Description, Owner};
use crate::raw::syscall;
use crate::{Process, guard, kernel};

type Result<T> = std::result::Result<T, Errno>;

const MAX_LINKS: usize = 40;
const PROC_ROOT_INODE: u64 = 1;

#[derive(Debug)]
pub(crate) enum Route {
    /// The path as the task gave it.
    Given,
    /// One name in its directory, which is not to be followed.
    Walked,
    /// A descriptor of the orbit, by a name such as `/dev/stdout`.
    Descriptor(Arc<Description>),
    /// `/proc/self/exe`, which backtraces read.
    Program,
}

/// A directory and a name, fit for the kernel's `*at` calls.
#[derive(Debug)]
pub(crate) struct Place {
    /// Absent for an absolute name.
    directory: Option<Arc<Description>>,
    pub(crate) name: CString,
    pub(crate) route: Route,
}

impl Place {
    fn new(directory: Option<Arc<Description>>, name: &[u8], route: Route) -> Result<Self> {
        Ok(Self {
            directory,
            name: CString::new(name).map_err(|_| Errno::EINVAL)?,
            route,
        })
    }

    /// The directory itself.
    pub(crate) fn of_directory(directory: Arc<Description>) -> Self {
        Self {
            directory: Some(directory),
            name: c".".into(),
            route: Route::Given,
        }
    }

    pub(crate) fn directory(&self) -> Result<RawFd> {
        self.directory
            .as_ref()
            .map_or(Ok(-1), |directory| directory.fd())
    }

    /// Opens the place without following a magic link. The caller checks what was opened.
    pub(crate) fn open(&self, flags: i32, mode: u32) -> Result<OwnedFd> {
        let (directory, name) = (self.directory()?, &self.name);
        match self.route {
            Route::Given => {
                let flags = u64::from((flags | libc::O_CLOEXEC).cast_unsigned());
                let how = [flags, mode.into(), libc::RESOLVE_NO_MAGICLINKS];
                // SAFETY: `name` is a C string, `how` a `struct open_how`, and the descriptor new.
                unsafe {
                    syscall!(Sysno::openat2, directory, name.as_ptr(), &raw const how, 24)
                        .map(|fd| kernel::own(fd))
                }
            }
            Route::Walked => kernel::open_at(directory, name, flags | libc::O_NOFOLLOW, mode),
            _ if guard::opens_for_writing(flags) => Err(Errno::EACCES),
            _ => kernel::open_at(directory, name, flags, mode),
        }
    }

    fn probe(&self, follow: bool) -> Result<Description> {
        let flags = libc::O_PATH | if follow { 0 } else { libc::O_NOFOLLOW };
        Description::new(self.open(flags, 0)?, Owner::Task)
    }
}

/// Splits a path after its first name. The rest is empty or begins with a slash.
fn first_name(path: &[u8]) -> (&[u8], &[u8]) {
    let path = without_root(path);
    path.split_at(
        path.iter()
            .position(|&byte| byte == b'/')
            .unwrap_or(path.len()),
    )
}

fn without_root(path: &[u8]) -> &[u8] {
    &path[path.iter().take_while(|&&byte| byte == b'/').count()..]
}

fn number(name: &[u8]) -> Option<i32> {
    name.iter()
        .all(u8::is_ascii_digit)
        .then(|| str::from_utf8(name).ok()?.parse().ok())?
}

impl Process {
    /// The directory that `fd` stands for in an `*at` call.
    pub(crate) fn directory_at(&self, fd: RawFd) -> Result<Arc<Description>> {
        match fd {
            libc::AT_FDCWD if self.in_hosts_directory => {
                Ok(Arc::new(Description::working_directory()?))
            }
            libc::AT_FDCWD => self.directory.clone().ok_or(Errno::EACCES),
            _ => self.table.get(fd),
        }
    }

    pub(crate) fn place(&self, at: RawFd, path: &[u8]) -> Result<Place> {
        if path.starts_with(b"/") {
            self.absolute_place(path)
        } else {
            Place::new(Some(self.directory_at(at)?), path, Route::Given)
        }
    }

    fn absolute_place(&self, path: &[u8]) -> Result<Place> {
        let (top, rest) = first_name(path);
        let (second, rest) = first_name(rest);
        if top == b"proc" && number(second) == Some(self.pid) {
            return self.absolute_place(&[b"/proc/self", rest].concat());
        }
        let (third, after_third) = first_name(rest);
        let (fourth, after_fourth) = first_name(after_third);
        let in_own_proc = top == b"proc"
            && (matches!(second, b"self" | b"thread-self")
                || number(second) == Some(self.host_pid));
        let (fd, rest) = match (top, second, third) {
            (b"dev", b"stdin", _) => (Some(0), rest),
            (b"dev", b"stdout", _) => (Some(1), rest),
            (b"dev", b"stderr", _) => (Some(2), rest),
            (b"dev", b"fd", _) => (number(third), after_third),
            (_, _, b"fd") if in_own_proc => (number(fourth), after_fourth),
            (_, _, b"cwd") if in_own_proc => (Some(libc::AT_FDCWD), after_third),
            (_, _, b"exe") if in_own_proc && after_third.is_empty() => {
                return Place::new(None, b"/proc/thread-self/exe", Route::Program);
            }
            _ => (None, rest),
        };
        let Some(fd) = fd else {
            return Place::new(None, path, Route::Given);
        };
        let description = self.directory_at(fd).map_err(|_| Errno::ENOENT)?;
        if rest.is_empty() {
            let name = kernel::link_to(description.fd()?);
            return Ok(Place {
                directory: None,
                name,
                route: Route::Descriptor(description),
            });
        }
        Place::new(Some(description), &[b".", rest].concat(), Route::Given)
    }

    /// Makes sure that no magic link lies on the way, and looks at what is there without opening
    /// it for real: the second value is an `O_PATH` descriptor, or the reason that there is none.
    pub(crate) fn settle(
        &self,
        place: Place,
        follow: bool,
    ) -> Result<(Place, Result<Description>)> {
        match place.probe(follow) {
            Err(Errno::ELOOP | Errno::ENOSYS | Errno::EPERM) => {
                let place = self.walk(place, follow)?;
                let found = place.probe(follow);
                Ok((place, found))
            }
            found => Ok((place, found)),
        }
    }

    fn walk(&self, mut place: Place, follow: bool) -> Result<Place> {
        let mut links = 0;
        while matches!(place.route, Route::Given) {
            let path = place.name.as_bytes();
            if path.is_empty() {
                return Err(Errno::ENOENT);
            }
            let directory = match &place.directory {
                Some(directory) => Arc::clone(directory),
                None => Arc::new(Description::new(kernel::placeholder()?, Owner::Task)?),
            };
            let (name, rest) = first_name(path);
            let name = if name.is_empty() { b"." } else { name };
            let step = Place::new(Some(Arc::clone(&directory)), name, Route::Walked)?;
            let is_link = |found: &Description| found.stat.format() == libc::S_IFLNK;
            place = match step.probe(false) {
                Ok(link) if is_link(&link) && (follow || !rest.is_empty()) => {
                    links += 1;
                    // The ordinary links of procfs, such as `self`, are in its root.
                    let magic = guard::is_on_procfs(link.fd()?)?
                        && directory.stat.identity().1 != PROC_ROOT_INODE;
                    if magic {
                        self.table.refused.set(Some(crate::refusal::MAGIC_LINK));
                    }
                    if magic || links > MAX_LINKS {
                        return Err(Errno::ELOOP);
                    }
                    // The kernel may forbid following it: `fs.protected_symlinks`.
                    if let Err(Errno::EACCES) = kernel::stat_at(directory.fd()?, &step.name, 0) {
                        return Err(Errno::EACCES);
                    }
                    let path = [&kernel::read_link(link.fd()?, c"")?, rest].concat();
                    if path.starts_with(b"/") {
                        self.absolute_place(&path)?
                    } else {
                        Place::new(Some(directory), &path, Route::Given)?
                    }
                }
                _ if rest.is_empty() => step,
                found => {
                    let rest = if without_root(rest).is_empty() {
                        b"."
                    } else {
                        without_root(rest)
                    };
                    Place::new(Some(Arc::new(found?)), rest, Route::Given)?
                }
            };
        }
        Ok(place)
    }
}
