//! Safe forms of the host calls that several modules make, and the structures they share.

use std::ffi::{CStr, CString};
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd, RawFd};
use std::time::Duration;

use syscalls::{Errno, Sysno};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes};

use crate::raw::syscall;

type Result<T> = std::result::Result<T, Errno>;

/// `struct stat`.
#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub(crate) struct Stat {
    pub(crate) device: u64,
    inode: u64,
    pub(crate) links: u64,
    pub(crate) mode: u32,
    /// The user and the group.
    pub(crate) owner: [u32; 2],
    _padding: u32,
    pub(crate) special_device: u64,
    pub(crate) size: u64,
    _block_size: u64,
    _rest: [u64; 10],
}

const _: () = assert!(size_of::<Stat>() == size_of::<libc::stat>());

impl Stat {
    pub(crate) fn format(&self) -> u32 {
        self.mode & libc::S_IFMT
    }

    /// The device and inode numbers.
    pub(crate) fn identity(&self) -> (u64, u64) {
        (self.device, self.inode)
    }
}

/// `struct flock`.
#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub(crate) struct Lock {
    pub(crate) kind: i16,
    _range: [u16; 11],
    pub(crate) pid: i32,
    _padding: u32,
}

const _: () = assert!(size_of::<Lock>() == size_of::<libc::flock>());

impl Lock {
    pub(crate) fn whole_file(kind: i32) -> Self {
        Self {
            kind: kind as i16,
            ..Self::new_zeroed()
        }
    }

    /// Locks of an open file description must name no process.
    pub(crate) fn for_description(self) -> Self {
        Self { pid: 0, ..self }
    }

    /// Tests, sets or waits for the lock, as one of the `F_OFD_` commands.
    pub(crate) fn apply(&mut self, fd: RawFd, command: i32) -> Result<usize> {
        if !(libc::F_OFD_GETLK..=libc::F_OFD_SETLKW).contains(&command) {
            return Err(Errno::EINVAL);
        }
        // SAFETY: these commands take a `struct flock`.
        unsafe { syscall!(Sysno::fcntl, fd, command, &raw mut *self) }
    }
}

/// Takes ownership of the result of a call that makes a descriptor.
///
/// # Safety
///
/// Nothing else may own the descriptor.
pub(crate) unsafe fn own(fd: usize) -> OwnedFd {
    // SAFETY: the caller's promise.
    unsafe { OwnedFd::from_raw_fd((fd as u32).cast_signed()) }
}

pub(crate) fn open_at(directory: RawFd, name: &CStr, flags: i32, mode: u32) -> Result<OwnedFd> {
    let flags = flags | libc::O_CLOEXEC;
    // SAFETY: `name` is a C string, and the descriptor is new.
    unsafe { syscall!(Sysno::openat, directory, name.as_ptr(), flags, mode).map(|fd| own(fd)) }
}

/// Duplicates onto the lowest free number from `lowest` on, but never onto a standard stream.
pub(crate) fn duplicate(fd: RawFd, lowest: RawFd) -> Result<OwnedFd> {
    // SAFETY: no pointers, and the descriptor is new.
    unsafe { syscall!(Sysno::fcntl, fd, libc::F_DUPFD_CLOEXEC, lowest.max(3)).map(|fd| own(fd)) }
}

/// A descriptor that only occupies a number. Closing it has no effect on any lock.
pub(crate) fn placeholder() -> Result<OwnedFd> {
    open_at(libc::AT_FDCWD, c"/", libc::O_PATH, 0)
}

/// Occupies the standard streams that the host has closed. A file would otherwise open there and have
/// to move, and closing its first descriptor would release the host's locks.
pub(crate) fn plug_standard_streams() -> Vec<OwnedFd> {
    let placeholders = std::iter::from_fn(|| placeholder().ok());
    (placeholders.take_while(|plug| plug.as_raw_fd() < 3)).collect()
}

pub(crate) fn stat_at(directory: RawFd, name: &CStr, flags: i32) -> Result<Stat> {
    let mut stat = Stat::new_zeroed();
    // SAFETY: `name` is a C string and `stat` has the kernel's layout.
    unsafe {
        syscall!(
            Sysno::newfstatat,
            directory,
            name.as_ptr(),
            &raw mut stat,
            flags
        )
    }?;
    Ok(stat)
}

pub(crate) fn stat(fd: RawFd) -> Result<Stat> {
    stat_at(fd, c"", libc::AT_EMPTY_PATH)
}

/// `struct statfs`, whose first word is the file system's type.
pub(crate) fn file_system(fd: RawFd) -> Result<[i64; 15]> {
    let mut words = [0; 15];
    // SAFETY: `words` is as large as `struct statfs`.
    unsafe { syscall!(Sysno::fstatfs, fd, &raw mut words) }?;
    Ok(words)
}

pub(crate) fn read_link(directory: RawFd, name: &CStr) -> Result<Vec<u8>> {
    let mut text = vec![0_u8; libc::PATH_MAX as usize];
    let (into, room) = (text.as_mut_ptr(), text.len());
    // SAFETY: `name` is a C string and the buffer has `room` bytes.
    let len = unsafe { syscall!(Sysno::readlinkat, directory, name.as_ptr(), into, room) }?;
    text.truncate(len);
    Ok(text)
}

/// The link in `/proc` to a host descriptor. Unlike `/proc/self`, it outlives the main thread.
pub(crate) fn link_to(fd: RawFd) -> CString {
    CString::new(format!("/proc/thread-self/fd/{fd}")).unwrap_or_default()
}

/// The kernel's name for what a descriptor refers to.
pub(crate) fn name_of(fd: RawFd) -> Result<Vec<u8>> {
    read_link(libc::AT_FDCWD, &link_to(fd))
}

pub(crate) fn status_flags(fd: RawFd) -> Result<i32> {
    // SAFETY: no pointers.
    unsafe { syscall!(Sysno::fcntl, fd, libc::F_GETFL) }.map(|flags| (flags as u32).cast_signed())
}

/// Sets the status flags, except `O_ASYNC`, which would send signals to the host.
pub(crate) fn set_status_flags(fd: RawFd, flags: i32) -> Result<usize> {
    // SAFETY: no pointers.
    unsafe { syscall!(Sysno::fcntl, fd, libc::F_SETFL, flags & !libc::O_ASYNC) }
}

pub(crate) fn seek(fd: RawFd, offset: u64, whence: i32) -> Result<usize> {
    // SAFETY: no pointers.
    unsafe { syscall!(Sysno::lseek, fd, offset, whence) }
}

pub(crate) fn truncate(fd: RawFd, len: u64) -> Result<usize> {
    // SAFETY: no pointers.
    unsafe { syscall!(Sysno::ftruncate, fd, len) }
}

pub(crate) fn flock(fd: RawFd, operation: i32) -> Result<usize> {
    // SAFETY: no pointers.
    unsafe { syscall!(Sysno::flock, fd, operation) }
}

/// The soft and the hard limit.
pub(crate) fn limit(resource: u32) -> Result<[u64; 2]> {
    let mut limits = [0; 2];
    // SAFETY: `limits` is a `struct rlimit`.
    unsafe { syscall!(Sysno::getrlimit, resource, &raw mut limits) }?;
    Ok(limits)
}

/// Waits up to `limit`, and returns how many of `watches` are ready.
pub(crate) fn poll(watches: &mut [libc::pollfd], limit: Option<Duration>) -> Result<usize> {
    let mut words = limit.map(|it| [it.as_secs().min(u32::MAX.into()), it.subsec_nanos().into()]);
    let limit = (words.as_mut()).map_or(std::ptr::null_mut(), std::ptr::from_mut::<[u64; 2]>);
    let (first, count) = (watches.as_mut_ptr(), watches.len());
    // SAFETY: the length is that of `watches`, and `limit` is null or a `struct timespec`.
    unsafe { syscall!(Sysno::ppoll, first, count, limit, 0, 0) }
}

/// What `/proc` says of the calling thread, or nothing.
pub(crate) struct Status(String);

impl Status {
    pub(crate) fn read() -> Self {
        let bytes = orbit_process::maps::read_whole("/proc/thread-self/status").unwrap_or_default();
        Self(String::from_utf8_lossy(&bytes).into_owned())
    }

    pub(crate) fn number(&self, name: &str, radix: u32) -> Option<u64> {
        let text = self.0.lines().find_map(|line| line.strip_prefix(name))?;
        u64::from_str_radix(text.split_ascii_whitespace().next()?, radix).ok()
    }

    pub(crate) fn anonymous_kib(&self) -> Option<u64> {
        self.number("RssAnon:", 10)
    }

    /// The `umask` call cannot read the mask without changing it for every thread.
    pub(crate) fn umask(&self) -> Option<u32> {
        self.number("Umask:", 8).map(|mask| mask as u32)
    }
}

/// Sends this process the signal with this `siginfo_t`.
pub fn signal_host(record: &[u64; 16]) -> Result<usize> {
    // A thread may name any sender only under its own id. The signal still goes to the whole process.
    // SAFETY: the kernel only reads the record, which has the size that it expects.
    unsafe {
        syscall!(
            Sysno::rt_sigqueueinfo,
            libc::gettid(),
            record[0],
            record.as_ptr()
        )
    }
}
