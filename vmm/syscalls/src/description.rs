//! An open file of an orbit, and how to close it without releasing the host's locks.
//!
//! A process loses its POSIX locks on a file when it closes *any* descriptor of that file. So a
//! descriptor of a locked file is parked instead of closed. It is used again when the same file is
//! opened or inherited, which bounds their number, and closed once the file has no lock.

use std::os::fd::{AsRawFd, OwnedFd, RawFd};

use syscalls::{Errno, Sysno};

use crate::kernel::{self, Lock, Stat};
use crate::raw::syscall;
use crate::tracked::{self, TrackedFd};

/// Who else uses an open file description.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Owner {
    /// The task opened it.
    Task,
    /// It is shared with the host, so its flags, locks and options must stay as they are.
    Host,
}

#[derive(Debug)]
pub(crate) struct Description {
    fd: TrackedFd,
    pub(crate) owner: Owner,
    /// As of the opening: good for the file's type and identity.
    pub(crate) stat: Stat,
}

#[derive(Debug)]
pub(crate) struct Parked {
    fd: TrackedFd,
    owner: Owner,
    identity: (u64, u64),
}

impl Description {
    pub(crate) fn new(fd: OwnedFd, owner: Owner) -> Result<Self, Errno> {
        let fd = TrackedFd::adopt(fd)?;
        Ok(Self {
            stat: kernel::stat(fd.as_raw_fd())?,
            fd,
            owner,
        })
    }

    /// Shares a descriptor of the host.
    pub(crate) fn inherit(host: RawFd) -> Result<Self, Errno> {
        if host < 0 {
            return Err(Errno::EBADF);
        }
        let stat = kernel::stat(host)?;
        match Self::unpark(&stat, Owner::Host, |parked| same_description(host, parked)) {
            Some(description) => Ok(description),
            None => Self::new(kernel::duplicate(host, 3)?, Owner::Host),
        }
    }

    /// A parked descriptor of this file, in the state that opening it with `flags` would give.
    pub(crate) fn reopen(stat: &Stat, flags: i32) -> Result<Option<Self>, Errno> {
        const FIXED_AT_OPEN: i32 = libc::O_ACCMODE | libc::O_SYNC | libc::O_PATH;
        let fits =
            |fd| kernel::status_flags(fd).is_ok_and(|old| (old ^ flags) & FIXED_AT_OPEN == 0);
        let Some(file) = Self::unpark(stat, Owner::Task, fits) else {
            return Ok(None);
        };
        kernel::set_status_flags(file.fd(), flags)?;
        kernel::seek(file.fd(), 0, libc::SEEK_SET)?;
        if flags & libc::O_TRUNC != 0 {
            kernel::truncate(file.fd(), 0)?;
        }
        Ok(Some(file))
    }

    fn unpark(stat: &Stat, owner: Owner, fits: impl Fn(RawFd) -> bool) -> Option<Self> {
        if stat.format() != libc::S_IFREG {
            return None;
        }
        let mut parked = tracked::take_parked();
        let index = parked.iter().position(|file| {
            file.owner == owner && file.identity == stat.identity() && fits(file.fd.as_raw_fd())
        });
        let found = index.map(|index| parked.swap_remove(index));
        tracked::park(parked);
        found.map(|file| Self {
            fd: file.fd,
            owner,
            stat: *stat,
        })
    }

    pub(crate) fn fd(&self) -> RawFd {
        self.fd.as_raw_fd()
    }

    /// The descriptor, for a change that the host would notice if it shared the description.
    pub(crate) fn unshared_fd(&self) -> Result<RawFd, Errno> {
        match self.owner {
            Owner::Task => Ok(self.fd()),
            Owner::Host => Err(Errno::EPERM),
        }
    }
}

impl Drop for Description {
    fn drop(&mut self) {
        let fd = self.fd();
        if fd < 0 {
            return;
        }
        let mut parked = tracked::take_parked();
        if self.stat.format() == libc::S_IFREG {
            if self.owner == Owner::Task {
                // The task's own locks end now, even if the descriptor stays.
                let _ = Lock::whole_file(libc::F_UNLCK).apply(fd, libc::F_OFD_SETLK);
                let _ = kernel::flock(fd, libc::LOCK_UN);
            }
            let identity = self.stat.identity();
            parked.push(Parked {
                fd: self.fd.take(),
                owner: self.owner,
                identity,
            });
        }
        parked.retain(|file| is_locked(file.fd.as_raw_fd()));
        tracked::park(parked);
    }
}

/// The kernel reports one lock only, and anyone's may hide the host's, so every lock counts.
fn is_locked(fd: RawFd) -> bool {
    let mut lock = Lock::whole_file(libc::F_WRLCK);
    lock.apply(fd, libc::F_OFD_GETLK).is_ok() && i32::from(lock.kind) != libc::F_UNLCK
}

fn same_description(one: RawFd, other: RawFd) -> bool {
    /// Since Linux 6.10.
    const F_DUPFD_QUERY: i32 = 1027;
    const KCMP_FILE: i32 = 0;
    // SAFETY: no pointers.
    if let Ok(same) = unsafe { syscall!(Sysno::fcntl, one, F_DUPFD_QUERY, other) } {
        return same == 1;
    }
    let pid = std::process::id();
    // SAFETY: no pointers.
    unsafe { syscall!(Sysno::kcmp, pid, pid, KCMP_FILE, one, other) == Ok(0) }
}
