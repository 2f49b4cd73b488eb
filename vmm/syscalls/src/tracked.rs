//! The register of descriptors that belong to Orbit and not to the host.
//!
//! No orbit inherits a tracked descriptor, and a forked child closes them all before `fork`
//! returns. Handles carry the generation of their process, so in a child they do nothing.
//!
//! A descriptor is tracked after it is opened and released before it is closed. A fork in between
//! leaves the child a stray close-on-exec copy, but never closes a descriptor of the host.

use std::cell::Cell;
use std::io;
use std::mem::{self, ManuallyDrop};
use std::os::fd::{AsRawFd, IntoRawFd, OwnedFd, RawFd};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Mutex, MutexGuard, PoisonError};

use syscalls::{Errno, Sysno, syscall};

use crate::description::Parked;
use crate::kernel;

struct Register {
    /// How many marks each descriptor number has.
    marks: Vec<u32>,
    /// Kept here because this lock is the one that is safe across a fork.
    parked: Vec<Parked>,
}

static REGISTER: Mutex<Register> = Mutex::new(Register {
    marks: Vec::new(),
    parked: Vec::new(),
});
static GENERATION: AtomicU64 = AtomicU64::new(1);
static HANDLERS_INSTALLED: AtomicBool = AtomicBool::new(false);

type Guard = MutexGuard<'static, Register>;

thread_local! {
    static HELD_OVER_FORK: Cell<Option<ManuallyDrop<Guard>>> = const { Cell::new(None) };
}

fn lock() -> Guard {
    // A `Once` could be left running in a child. Racing threads may instead install the handlers
    // twice, which they tolerate.
    if !HANDLERS_INSTALLED.load(Ordering::Acquire) {
        // SAFETY: the handlers are functions of this library, and glibc drops them at `dlclose`.
        let error = unsafe { libc::pthread_atfork(Some(prepare), Some(in_parent), Some(in_child)) };
        HANDLERS_INSTALLED.fetch_or(error == 0, Ordering::Release);
    }
    lock_without_handlers()
}

fn lock_without_handlers() -> Guard {
    REGISTER.lock().unwrap_or_else(PoisonError::into_inner)
}

extern "C" fn prepare() {
    let held = HELD_OVER_FORK.take();
    HELD_OVER_FORK.set(held.or_else(|| Some(ManuallyDrop::new(lock_without_handlers()))));
}

extern "C" fn in_parent() {
    drop(HELD_OVER_FORK.take().map(ManuallyDrop::into_inner));
}

extern "C" fn in_child() {
    let Some(mut register) = HELD_OVER_FORK.take().map(ManuallyDrop::into_inner) else {
        return;
    };
    GENERATION.fetch_add(1, Ordering::Relaxed);
    // The allocator's own fork handler may not have run yet, so nothing is freed.
    mem::forget(mem::take(&mut register.parked));
    for (fd, marks) in register.marks.iter_mut().enumerate() {
        if mem::take(marks) > 0 {
            // SAFETY: the descriptor is Orbit's, and its handles have just become inert.
            let _ = unsafe { syscall!(Sysno::close, fd) };
        }
    }
}

/// Marks a descriptor as Orbit's own until dropped. Drop it before closing the descriptor.
#[derive(Debug)]
#[must_use]
pub struct Tracked {
    fd: RawFd,
    generation: u64,
}

/// Marks a descriptor as Orbit's own: no orbit inherits it, and a forked child closes it.
pub fn track(fd: RawFd) -> Tracked {
    if let Ok(index) = usize::try_from(fd) {
        let marks = &mut lock().marks;
        marks.resize(marks.len().max(index + 1), 0);
        marks[index] += 1;
    }
    Tracked {
        fd,
        generation: GENERATION.load(Ordering::Relaxed),
    }
}

pub(crate) fn is_tracked(fd: RawFd) -> bool {
    orbit_process::Descriptor::is_ours(fd)
        || usize::try_from(fd)
            .is_ok_and(|index| lock().marks.get(index).is_some_and(|&marks| marks > 0))
}

/// Takes all parked descriptors, so that they can be examined without the lock.
pub(crate) fn take_parked() -> Vec<Parked> {
    mem::take(&mut lock().parked)
}

pub(crate) fn park(mut parked: Vec<Parked>) {
    if !parked.is_empty() {
        lock().parked.append(&mut parked);
    }
}

impl Tracked {
    /// False in a forked child. There the descriptor is closed already, and its number may be in
    /// use again, so its owner must be forgotten instead of dropped.
    pub fn is_live(&self) -> bool {
        self.generation == GENERATION.load(Ordering::Relaxed)
    }

    fn release(&mut self) -> bool {
        let live = self.is_live();
        if live
            && let Ok(index) = usize::try_from(self.fd)
            && let Some(marks) = lock().marks.get_mut(index)
        {
            *marks = marks.saturating_sub(1);
        }
        self.generation = 0;
        live
    }
}

impl Drop for Tracked {
    fn drop(&mut self) {
        self.release();
    }
}

/// An owned, tracked descriptor above the standard streams. In a forked child its number is -1.
#[derive(Debug)]
pub struct TrackedFd(Tracked);

impl TrackedFd {
    /// Takes over a descriptor, moving it if it has the number of a standard stream.
    pub fn new(fd: OwnedFd) -> io::Result<Self> {
        Ok(Self::adopt(fd)?)
    }

    pub(crate) fn adopt(mut fd: OwnedFd) -> Result<Self, Errno> {
        if fd.as_raw_fd() < 3 {
            fd = kernel::duplicate(fd.as_raw_fd(), 3)?;
        }
        Ok(Self(track(fd.into_raw_fd())))
    }

    /// Moves the descriptor out and leaves an inert handle.
    pub(crate) fn take(&mut self) -> Self {
        Self(mem::replace(
            &mut self.0,
            Tracked {
                fd: -1,
                generation: 0,
            },
        ))
    }
}

impl AsRawFd for TrackedFd {
    fn as_raw_fd(&self) -> RawFd {
        if self.0.is_live() { self.0.fd } else { -1 }
    }
}

impl Drop for TrackedFd {
    fn drop(&mut self) {
        if self.0.release() {
            // SAFETY: this handle owns the descriptor.
            let _ = unsafe { syscall!(Sysno::close, self.0.fd) };
        }
    }
}
