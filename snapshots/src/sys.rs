//! Descriptors, locks and the fork epoch: small wrappers that the other modules share.
//!
//! A forked child closes our descriptors at once, because it may go on to close and reuse their
//! numbers. The epoch tells a value made before the fork that it no longer owns anything.

use std::ffi::CStr;
use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Mutex, MutexGuard, PoisonError, TryLockError};

use crate::{Error, Result};

static EPOCH: AtomicU64 = AtomicU64::new(0);

/// The process that a value was made in.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Epoch(u64);

impl Epoch {
    pub(crate) fn now() -> Self {
        Self(EPOCH.load(Relaxed))
    }

    /// Marks the start of a forked child.
    pub(crate) fn advance() {
        EPOCH.fetch_add(1, Relaxed);
    }

    pub(crate) fn is_current(self) -> bool {
        self.0 == EPOCH.load(Relaxed)
    }

    pub(crate) fn check(self) -> Result<()> {
        self.is_current().then_some(()).ok_or(Error::Inherited)
    }
}

pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

pub(crate) fn try_lock<T>(mutex: &Mutex<T>) -> Option<MutexGuard<'_, T>> {
    match mutex.try_lock() {
        Ok(guard) => Some(guard),
        Err(TryLockError::Poisoned(poisoned)) => Some(poisoned.into_inner()),
        Err(TryLockError::WouldBlock) => None,
    }
}

/// Beside a whole heap, our descriptors lie from here on if they can. They are opened before
/// `main`, and the program expects the low numbers for itself.
const OUT_OF_THE_WAY: i32 = 768;

/// A bit for each of our descriptors below 1024.
static OWN: [AtomicU64; 16] = [const { AtomicU64::new(0) }; 16];

fn own_bit(fd: i32) -> Option<(&'static AtomicU64, u64)> {
    let fd = usize::try_from(fd).ok()?;
    Some((OWN.get(fd / 64)?, 1 << (fd % 64)))
}

/// Whether `fd` is below 1024 and one that areas depend on. A signal handler may ask.
pub fn is_own_descriptor(fd: i32) -> bool {
    own_bit(fd).is_some_and(|(word, bit)| word.load(Relaxed) & bit != 0)
}

/// An owned descriptor, closed on `exec`, and never one of the standard three.
#[derive(Debug)]
pub(crate) struct Fd {
    raw: i32,
    epoch: Epoch,
}

impl Fd {
    /// Takes over what a system call just returned.
    pub(crate) fn adopt(raw: i32, action: &'static str) -> Result<Self> {
        if raw < 0 {
            return Err(Error::last(action));
        }
        let fd = Self {
            raw,
            epoch: Epoch::now(),
        };
        // SAFETY: duplicating our own descriptor touches no memory.
        let duplicate = |from: i32| unsafe { libc::fcntl(raw, libc::F_DUPFD_CLOEXEC, from) };
        if raw < OUT_OF_THE_WAY
            && crate::aside::is_installed()
            && let high @ 0.. = duplicate(OUT_OF_THE_WAY)
        {
            return Self::adopt(high, action);
        }
        if raw <= libc::STDERR_FILENO {
            // A daemon that closed its output may still print, and must not print into an area.
            return Self::adopt(duplicate(3), action);
        }
        own_bit(raw).map(|(word, bit)| word.fetch_or(bit, Relaxed));
        Ok(fd)
    }

    /// A sparse file in memory.
    pub(crate) fn memory(name: &CStr, len: usize) -> Result<Self> {
        const ACTION: &str = "create a file in memory";
        let mut limit = libc::rlimit {
            rlim_cur: libc::RLIM_INFINITY,
            rlim_max: 0,
        };
        // SAFETY: `limit` is valid for writing.
        unsafe { libc::getrlimit(libc::RLIMIT_FSIZE, &raw mut limit) };
        if len as u64 > limit.rlim_cur {
            // `ftruncate` would raise SIGXFSZ.
            return Err(Error::System {
                action: ACTION,
                errno: libc::EFBIG,
            });
        }
        let flags = libc::MFD_CLOEXEC | libc::MFD_ALLOW_SEALING;
        // SAFETY: `name` is a C string.
        let fd = Self::adopt(unsafe { libc::memfd_create(name.as_ptr(), flags) }, ACTION)?;
        // SAFETY: the file is new, and nothing maps it.
        match unsafe { libc::ftruncate(fd.raw, file_offset(len)) } {
            0 => Ok(fd),
            _ => Err(Error::last(ACTION)),
        }
    }

    pub(crate) fn raw(&self) -> i32 {
        self.raw
    }

    /// Frees these bytes of a file, which then read as zeros. Says whether it could.
    pub(crate) fn punch(&self, range: &Range<usize>) -> bool {
        let mode = libc::FALLOC_FL_PUNCH_HOLE | libc::FALLOC_FL_KEEP_SIZE;
        let (start, len) = (file_offset(range.start), file_offset(range.len()));
        // SAFETY: the call takes no pointer, and our files are never read through references.
        unsafe { libc::fallocate(self.raw, mode, start, len) == 0 }
    }

    /// Closes a forked child's copy. Call it once, after [`Epoch::advance`].
    pub(crate) fn close_inherited(&self) {
        self.close();
    }

    fn close(&self) {
        own_bit(self.raw).map(|(word, bit)| word.fetch_and(!bit, Relaxed));
        // SAFETY: the number is still ours, and is closed once in each epoch.
        unsafe { libc::close(self.raw) };
    }
}

impl Drop for Fd {
    fn drop(&mut self) {
        if self.epoch.is_current() {
            self.close();
        }
    }
}

pub(crate) fn file_offset(offset: usize) -> libc::off_t {
    libc::off_t::try_from(offset).unwrap_or(libc::off_t::MAX)
}
