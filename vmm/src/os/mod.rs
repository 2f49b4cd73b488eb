//! Thin, safe wrappers over what the VMM needs of Linux.

pub(crate) mod cpu;
mod file;
mod gather;
mod mapping;
mod own;
mod touched;
pub(crate) mod wiped;

pub(crate) use file::OrbitFile;
pub(crate) use gather::{GATHERED, gather_pages};
pub(crate) use mapping::{Mapping, copy_fragile};
pub(crate) use own::with_own_mappings;
pub(crate) use touched::touched;

use std::{ffi::OsString, time::Duration};

/// A variable of the environment, unless it is empty. A set-user-ID program has none: it must not take
/// orders from whoever starts it.
pub(crate) fn variable(name: &str) -> Option<OsString> {
    // SAFETY: it has no preconditions.
    let trusted = unsafe { libc::getauxval(libc::AT_SECURE) } == 0;
    std::env::var_os(name).filter(|value| trusted && !value.is_empty())
}

/// Reads a clock. One that does not exist reads as zero.
pub(crate) fn read_clock(id: libc::clockid_t) -> Duration {
    let mut now = libc::timespec {
        tv_sec: 0,
        tv_nsec: 0,
    };
    // SAFETY: `now` is a place for the answer.
    unsafe { libc::clock_gettime(id, &mut now) };
    Duration::new(
        now.tv_sec.cast_unsigned(),
        now.tv_nsec.cast_unsigned() as u32,
    )
}

/// Nanoseconds on the monotonic clock, which all processes share.
pub(crate) fn now() -> u64 {
    read_clock(libc::CLOCK_MONOTONIC).as_nanos() as u64
}

/// The time-stamp counter, read after all earlier instructions.
pub(crate) fn ticks() -> u64 {
    // SAFETY: every x86-64 processor has both instructions.
    unsafe {
        std::arch::x86_64::_mm_lfence();
        std::arch::x86_64::_rdtsc()
    }
}

/// Refuses a file of `size` bytes if growing one so far would raise SIGXFSZ in the host.
pub(crate) fn check_file_size(what: &'static str, size: u64) -> crate::Result<()> {
    let mut most = libc::rlimit {
        rlim_cur: u64::MAX,
        rlim_max: 0,
    };
    // SAFETY: `most` is a place for the answer.
    unsafe { libc::getrlimit(libc::RLIMIT_FSIZE, &mut most) };
    let limit = most.rlim_cur;
    (size <= limit)
        .then_some(())
        .ok_or(crate::Error::TooLarge { what, size, limit })
}

/// Whether `fd` is open on the character device with these numbers.
pub(crate) fn is_device(fd: i32, major: u32, minor: u32) -> bool {
    // SAFETY: all zeros is a valid `stat`, which the kernel only fills in.
    unsafe {
        let mut status: libc::stat = std::mem::zeroed();
        libc::fstat(fd, &mut status) == 0
            && status.st_mode & libc::S_IFMT == libc::S_IFCHR
            && status.st_rdev == libc::makedev(major, minor)
    }
}
