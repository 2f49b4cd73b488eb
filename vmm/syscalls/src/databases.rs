//! Keeps a task's SQLite from taking the host's connections for its own.
//!
//! POSIX locks belong to a process, so SQLite keeps one record for each file that the process has open,
//! and finds it by device and inode. A task has a copy of the host's records but none of the locks,
//! descriptors and shared mappings that they stand for. With them it would skip locks, and wait for ever
//! on a private copy of a write-ahead log's index.
//!
//! So each opening of a database seems to be on a device of its own. SQLite then treats it as another
//! process would, which is also how the task's locks behave.

use std::ffi::{CStr, CString};
use std::os::fd::RawFd;

use syscalls::Sysno;

use crate::kernel::{self, Stat};
use crate::raw::syscall;

const HEADER: [u8; 16] = *b"SQLite format 3\0";
const SMALLEST_PAGE: u64 = 512;

/// Spares nearly all other files a system call.
fn has_whole_pages(stat: &Stat) -> bool {
    stat.format() == libc::S_IFREG && stat.size != 0 && stat.size.is_multiple_of(SMALLEST_PAGE)
}

fn has_log(directory: RawFd, name: &[u8]) -> bool {
    CString::new([name, b"-wal"].concat())
        .is_ok_and(|log| kernel::stat_at(directory, &log, 0).is_ok())
}

/// Linux uses only the lower half of a device's number.
fn set_apart(mut stat: Stat, tag: u32) -> Stat {
    stat.device |= u64::from(tag) << 32;
    stat
}

/// What a task learns of the file that it has opened as the host's `fd`.
pub(crate) fn as_opened(stat: Stat, fd: RawFd) -> Stat {
    let has_header = || {
        let mut start = [0_u8; HEADER.len()];
        // SAFETY: the length is that of `start`.
        let read = unsafe { syscall!(Sysno::pread64, fd, &raw mut start, HEADER.len(), 0) };
        read.is_ok() && start == HEADER
    };
    // An encrypted database has no header.
    let is_logged = || kernel::name_of(fd).is_ok_and(|name| has_log(libc::AT_FDCWD, &name));
    match has_whole_pages(&stat) && (has_header() || is_logged()) {
        true => set_apart(stat, fd.cast_unsigned() + 2),
        false => stat,
    }
}

/// What a task learns of a file by name, as SQLite does to find a spare descriptor of the host's. The
/// file is not read, since closing it could release the host's locks.
pub(crate) fn as_named(stat: Stat, directory: RawFd, name: &CStr) -> Stat {
    match has_whole_pages(&stat) && has_log(directory, name.to_bytes()) {
        true => set_apart(stat, 1),
        false => stat,
    }
}
