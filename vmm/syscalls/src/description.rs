//! An open file of an orbit, and how to close it without releasing the host's locks.
//!
//! A process loses its POSIX locks on a file when it closes *any* descriptor of that file. So a
//! descriptor of a locked file is parked instead of closed. It is used again when the same file is
//! opened or inherited, which bounds their number, and closed once the file has no lock. The host may
//! lock it just after that test, so a file that the task itself locked stays while the host has it open.
//!
//! A duplicate of the host's descriptor must not stay like that: it would keep the host's `flock` past
//! the host's `close`. It is closed behind a [fence](Parked::raise_fence) instead.
//!
//! A duplicate of a device or the like is parked only while the lock is seen to be the host's.
//!
//! The program may close our descriptor and reuse its number, so it is checked at each use.

use std::os::fd::{AsRawFd, OwnedFd, RawFd};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Mutex, PoisonError};

use orbit_process::Descriptor;
use syscalls::{Errno, Sysno};

use crate::appending::Writing;
use crate::kernel::{self, Lock, Stat};
use crate::raw::syscall;
use crate::{guard, inheritance, kept, outcome, quick, refusal};

/// Who else uses an open file description.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Owner {
    /// The task opened it.
    Task,
    /// It is shared with the host, so its flags, locks and options must stay as they are.
    Host,
}

/// How an orbit came by a description of the host's.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Tenure {
    Inherited,
    /// The host named it. If it is a socket, the task may set its options and shut it down.
    Granted,
    /// A forked child has it from its parent, and may change it for both.
    Forked,
    /// A fresh orbit [borrowed](crate::loans) it. The task may take no input from it, unless it is a file,
    /// and may [only append](crate::appending) to that.
    Borrowed(Option<Writing>),
}

#[derive(Debug)]
pub(crate) struct Description {
    /// Absent only while it is dropped.
    fd: Mutex<Option<Descriptor>>,
    /// The one that it had when it was parked.
    fence: Option<Descriptor>,
    /// The host's standard stream that this came from, or `AT_FDCWD`. While that is still the same
    /// file, a lost descriptor is replaced from there.
    pub(crate) origin: Option<RawFd>,
    pub(crate) owner: Owner,
    pub(crate) tenure: Tenure,
    /// The task has asked for a record lock on it.
    pub(crate) takes_locks: AtomicBool,
    /// As of the opening: good for the file's type and identity.
    pub(crate) stat: Stat,
    /// Whether calls on it can be [quick](crate::quick).
    pub(crate) is_prompt: bool,
}

#[derive(Debug)]
pub(crate) struct Parked {
    fd: Descriptor,
    /// Another opening of the file. It is closed after `fd`.
    fence: Option<Descriptor>,
    owner: Owner,
    identity: (u64, u64),
    is_regular: bool,
    /// A descriptor through which the host may lock the file at any time.
    rival: Option<RawFd>,
}

impl Parked {
    fn must_stay(&mut self) -> bool {
        let Ok(fd) = number(&self.fd) else {
            return false;
        };
        if !self.is_regular {
            return is_locked_by_host(fd);
        }
        if self.rival.is_some_and(|old| !is_hosts(old, self.identity)) {
            self.rival = find_in_host(self.identity);
        }
        self.rival.is_some()
            || is_locked(fd)
            || self.owner == Owner::Host
                && !holds_lock(fd)
                && self.raise_fence(fd) == Err(Errno::EAGAIN)
    }

    /// Locks the file through an opening of our own, so that the host can take no lock before both
    /// descriptors are closed. Linux drops that lock last. `EAGAIN` says that somebody was faster.
    fn raise_fence(&mut self, fd: RawFd) -> Result<usize, Errno> {
        let flags = kernel::status_flags(fd)?;
        let (mode, kind) = match flags & libc::O_ACCMODE {
            libc::O_RDONLY => (libc::O_RDONLY, libc::F_RDLCK),
            _ => (libc::O_WRONLY, libc::F_WRLCK),
        };
        let fence = match &self.fence {
            Some(fence) => fence,
            None => {
                // Merely opening one of the kernel's own files can have an effect.
                guard::check_open(fd, &kernel::stat(fd)?, flags).map_err(|_| Errno::EACCES)?;
                let (_plugs, name) = (kernel::plug_standard_streams(), kernel::link_to(fd));
                let file = kernel::open_at(libc::AT_FDCWD, &name, mode | libc::O_NONBLOCK, 0)?;
                self.fence.insert(kept::adopt(file)?)
            }
        };
        Lock::whole_file(kind).apply(number(fence)?, libc::F_OFD_SETLK)
    }
}

fn is_hosts(fd: RawFd, identity: (u64, u64)) -> bool {
    kernel::stat(fd).is_ok_and(|stat| stat.identity() == identity) && !Descriptor::is_ours(fd)
}

fn find_in_host(identity: (u64, u64)) -> Option<RawFd> {
    let mut open = inheritance::open_descriptors().ok()?.into_iter();
    open.find(|&fd| is_hosts(fd, identity))
}

impl Description {
    pub(crate) fn new(fd: OwnedFd, owner: Owner) -> Result<Self, Errno> {
        Self::of(kept::adopt(fd)?, owner)
    }

    pub(crate) fn of(fd: Descriptor, owner: Owner) -> Result<Self, Errno> {
        let raw = number(&fd)?;
        let stat = kernel::stat(raw)?;
        Ok(Self {
            stat,
            is_prompt: quick::is_prompt(raw, &stat),
            fd: Mutex::new(Some(fd)),
            fence: None,
            origin: None,
            owner,
            tenure: Tenure::Inherited,
            takes_locks: false.into(),
        })
    }

    /// The host's working directory.
    pub(crate) fn working_directory() -> Result<Self, Errno> {
        let mut directory = Self::of(copy_of(libc::AT_FDCWD)?, Owner::Task)?;
        directory.origin = Some(libc::AT_FDCWD);
        Ok(directory)
    }

    /// Shares a descriptor of the host.
    pub(crate) fn inherit(host: RawFd) -> Result<Self, Errno> {
        if host < 0 {
            return Err(Errno::EBADF);
        }
        let parked = Self::parked_copy_of(host);
        let mut description = parked.map_or_else(|| Self::of(copy_of(host)?, Owner::Host), Ok)?;
        description.origin = (host < 3).then_some(host);
        Ok(description)
    }

    /// A duplicate of the host's descriptor that was parked.
    pub(crate) fn parked_copy_of(host: RawFd) -> Option<Self> {
        let fits = |parked| same_description(host, parked) || shares_signal(host, parked);
        Self::unpark(&kernel::stat(host).ok()?, Owner::Host, fits)
    }

    /// A parked descriptor of this file, in the state that opening it with `flags` would give.
    pub(crate) fn reopen(stat: &Stat, flags: i32) -> Result<Option<Self>, Errno> {
        const FIXED_AT_OPEN: i32 = libc::O_ACCMODE | libc::O_SYNC | libc::O_PATH;
        let fits =
            |fd| kernel::status_flags(fd).is_ok_and(|old| (old ^ flags) & FIXED_AT_OPEN == 0);
        let Some(file) = Self::unpark(stat, Owner::Task, fits) else {
            return Ok(None);
        };
        kernel::set_status_flags(file.fd()?, flags)?;
        kernel::seek(file.fd()?, 0, libc::SEEK_SET)?;
        if flags & libc::O_TRUNC != 0 {
            kernel::truncate(file.fd()?, 0)?;
        }
        Ok(Some(file))
    }

    fn unpark(stat: &Stat, owner: Owner, fits: impl Fn(RawFd) -> bool) -> Option<Self> {
        let found = kept::with_parked(|parked| {
            let index = parked.iter().position(|file| {
                file.owner == owner
                    && file.identity == stat.identity()
                    && number(&file.fd).is_ok_and(&fits)
            });
            index.map(|index| parked.swap_remove(index))
        })?;
        found.map(|file| Self {
            is_prompt: number(&file.fd).is_ok_and(|fd| quick::is_prompt(fd, stat)),
            fd: Mutex::new(Some(file.fd)),
            fence: file.fence,
            origin: None,
            owner,
            tenure: Tenure::Inherited,
            takes_locks: file.rival.is_some().into(),
            stat: *stat,
        })
    }

    /// The descriptor, for one system call: ask again after a wait.
    pub(crate) fn fd(&self) -> Result<RawFd, Errno> {
        let mut fd = self.fd.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(Ok(number)) = fd.as_ref().map(number) {
            return Ok(number);
        }
        let same_file = |stat: Stat| stat.identity() == self.stat.identity();
        let origin = self
            .origin
            .filter(|&origin| kernel::stat(origin).is_ok_and(same_file));
        let copy = origin.and_then(|origin| copy_of(origin).ok());
        number(fd.insert(copy.ok_or(outcome::lost())?))
    }

    /// The descriptor, for a change that the host would notice if it shared the description.
    pub(crate) fn unshared_fd(&self) -> Result<RawFd, Errno> {
        match self.owner {
            Owner::Task => self.fd(),
            Owner::Host if self.tenure == Tenure::Forked => self.fd(),
            Owner::Host => Err(refusal::shared()),
        }
    }

    /// The file's name, for a message.
    pub(crate) fn name(&self) -> String {
        let name = self.fd().and_then(kernel::name_of);
        String::from_utf8_lossy(&name.unwrap_or_else(|_| b"file".into())).into_owned()
    }

    pub(crate) fn is_controlled_by_task(&self) -> bool {
        self.owner == Owner::Task || matches!(self.tenure, Tenure::Granted | Tenure::Forked)
    }
}

impl Drop for Description {
    fn drop(&mut self) {
        let own = self
            .fd
            .get_mut()
            .unwrap_or_else(PoisonError::into_inner)
            .take();
        let Some((Ok(fd), own)) = own.map(|own| (number(&own), own)) else {
            return;
        };
        let is_regular = self.stat.format() == libc::S_IFREG;
        if is_regular && self.owner == Owner::Task {
            // The task's own locks end now, even if the descriptor stays.
            let _ = Lock::whole_file(libc::F_UNLCK).apply(fd, libc::F_OFD_SETLK);
            let _ = kernel::flock(fd, libc::LOCK_UN);
        }
        kept::with_parked(|parked| parked.retain_mut(Parked::must_stay));
        if !is_regular && self.owner == Owner::Task {
            return;
        }
        let identity = self.stat.identity();
        let takes_locks = is_regular && self.takes_locks.load(Relaxed);
        let mut parked = Parked {
            rival: takes_locks.then(|| find_in_host(identity)).flatten(),
            fd: own,
            fence: self.fence.take(),
            owner: self.owner,
            identity,
            is_regular,
        };
        if parked.must_stay() {
            kept::park(parked);
        }
    }
}

/// A file that the VMM holds for itself, and that the host may have locked.
#[derive(Debug)]
pub struct HostFile(Description);

impl HostFile {
    /// Opens the regular file with this inode for reading. Dropping it releases no lock of the host's.
    pub fn open(path: &str, inode: u64) -> Option<Self> {
        let path = std::ffi::CString::new(path).ok()?;
        let found = kernel::open_at(libc::AT_FDCWD, &path, libc::O_PATH, 0).ok()?;
        let is_same = |it: &Stat| it.format() == libc::S_IFREG && it.identity().1 == inode;
        let stat = kernel::stat(found.as_raw_fd()).ok().filter(is_same)?;
        let flags = libc::O_RDONLY | libc::O_NONBLOCK;
        let anew = || {
            let name = kernel::link_to(found.as_raw_fd());
            let file = kernel::open_at(libc::AT_FDCWD, &name, flags, 0).ok()?;
            Description::new(file, Owner::Task).ok()
        };
        (Description::reopen(&stat, flags).ok()?.or_else(anew)).map(Self)
    }

    /// Duplicates a descriptor of the host's, if that is still of the file with this inode.
    pub fn share(host: RawFd, inode: u64) -> Option<Self> {
        let copy = Description::inherit(host).ok()?;
        (copy.stat.identity().1 == inode).then_some(Self(copy))
    }

    /// The descriptor, unless the program has closed it.
    pub fn get(&self) -> Option<std::os::fd::BorrowedFd<'_>> {
        // SAFETY: it stays open for as long as `self` is borrowed.
        (self.0.fd().ok()).map(|fd| unsafe { std::os::fd::BorrowedFd::borrow_raw(fd) })
    }
}

pub(crate) fn number(fd: &Descriptor) -> Result<RawFd, Errno> {
    Ok(fd.get().map_err(|_| outcome::lost())?.as_raw_fd())
}

/// Our own descriptor for one of the host's, or for its working directory.
fn copy_of(host: RawFd) -> Result<Descriptor, Errno> {
    match host {
        libc::AT_FDCWD => kept::adopt(kernel::open_at(host, c".", libc::O_PATH, 0)?),
        _ => kept::share(host),
    }
}

/// The kernel reports one lock only, and anyone's may hide the host's, so every lock counts.
fn is_locked(fd: RawFd) -> bool {
    let mut lock = Lock::whole_file(libc::F_WRLCK);
    lock.apply(fd, libc::F_OFD_GETLK).is_ok() && i32::from(lock.kind) != libc::F_UNLCK
}

/// Whether a file that [`is_locked`] found free has a lock of this very description. That would defeat
/// a fence, and last for as long as the descriptor stayed.
fn holds_lock(fd: RawFd) -> bool {
    let mut lock = Lock::whole_file(libc::F_WRLCK);
    // SAFETY: the command takes a `struct flock`.
    let asked = unsafe { syscall!(Sysno::fcntl, fd, libc::F_GETLK, &raw mut lock) };
    asked.is_ok() && i32::from(lock.kind) != libc::F_UNLCK
}

fn is_locked_by_host(fd: RawFd) -> bool {
    let mut lock = Lock::whole_file(libc::F_WRLCK);
    lock.apply(fd, libc::F_OFD_GETLK).is_ok() && lock.pid == std::process::id().cast_signed()
}

/// Tells the same as [`same_description`] where a filter forbids that. The signal for asynchronous
/// input belongs to the description, and zero already stands for `SIGIO`.
fn shares_signal(one: RawFd, other: RawFd) -> bool {
    const F_SETSIG: i32 = 10;
    const F_GETSIG: i32 = 11;
    // SAFETY: no pointers.
    let control = |fd, command, signal| unsafe { syscall!(Sysno::fcntl, fd, command, signal) };
    if [one, other].map(|fd| control(fd, F_GETSIG, 0)) != [Ok(0); 2] {
        return false;
    }
    let seen = control(other, F_SETSIG, libc::SIGIO).and_then(|_| control(one, F_GETSIG, 0));
    let _ = control(other, F_SETSIG, 0);
    seen == Ok(libc::SIGIO as usize)
}

pub(crate) fn same_description(one: RawFd, other: RawFd) -> bool {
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
