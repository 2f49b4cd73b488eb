//! Spare stacks, for work whose depth a task decides.
//!
//! Nothing tells how much stack a caller has left: it may be a coroutine, of which the thread library
//! knows nothing. So such work never runs there. Idle stacks are kept, and using one takes no system
//! call, no lock and no allocation.

use std::ptr::null_mut;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use corosensei::stack::{Stack, StackPointer};

use crate::{AreaError, Error, Result, is_inside};

const PAGE: usize = 4096;
/// As much as a task has, and six times what decoding may take. The rest is for a type's own code,
/// for dropping what was built, and for signal handlers. The lowest page is the guard.
const SIZE: usize = 8 << 20;

/// The addresses of idle stacks, or zeros. A stack that finds no place here is unmapped.
static IDLE: [AtomicUsize; 8] = [const { AtomicUsize::new(0) }; 8];

/// Runs `work` on a spare stack. A panic passes through.
#[inline]
pub(super) fn on_spare<R>(work: impl FnOnce() -> R) -> Result<R> {
    // A task's stack is as large, and its copy of `IDLE` lists the host's.
    if is_inside() {
        return Ok(in_place(work));
    }
    Ok(corosensei::on_stack(&mut Spare::take()?, work))
}

/// Keeps the locals of `work` out of the frame of [`on_spare`], which is on the caller's stack.
#[inline(never)]
fn in_place<R>(work: impl FnOnce() -> R) -> R {
    work()
}

/// The lowest address of a stack that nobody else uses.
struct Spare(StackPointer);

impl Spare {
    #[inline]
    fn take() -> Result<Self> {
        let mut full = IDLE.iter().filter(|place| place.load(Relaxed) != 0);
        match full.find_map(|place| StackPointer::new(place.swap(0, Acquire))) {
            Some(start) => Ok(Self(start)),
            None => Self::map(),
        }
    }

    /// After the host's `mlockall(MCL_FUTURE)`, `mmap` would fill a whole stack with pages, or refuse
    /// it. One that grows from an unlocked page stays unlocked.
    #[cold]
    fn map() -> Result<Self> {
        let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE;
        // SAFETY: no mapping is replaced.
        let seed = unsafe { libc::mmap(null_mut(), PAGE, libc::PROT_NONE, flags, -1, 0) };
        if seed == libc::MAP_FAILED {
            return Err(refused());
        }
        // SAFETY: the page is ours, and nothing points at it.
        let start = unsafe {
            libc::munlock(seed, PAGE);
            libc::madvise(seed, PAGE, libc::MADV_NOHUGEPAGE);
            libc::mremap(seed, PAGE, SIZE, libc::MREMAP_MAYMOVE)
        };
        let give_up = |start, size| {
            let error = refused();
            // SAFETY: it was mapped above, and is not used.
            unsafe { libc::munmap(start, size) };
            error
        };
        if start == libc::MAP_FAILED {
            return Err(give_up(seed, PAGE));
        }
        let writable = libc::PROT_READ | libc::PROT_WRITE;
        // SAFETY: this is the new mapping, less its guard.
        let opened = unsafe { libc::mprotect(start.byte_add(PAGE), SIZE - PAGE, writable) } == 0;
        match StackPointer::new(start as usize) {
            Some(start) if opened => Ok(Self(start)),
            _ => Err(give_up(start, SIZE)),
        }
    }
}

fn refused() -> Error {
    let errno = std::io::Error::last_os_error().raw_os_error();
    Error::Area(AreaError::System {
        action: "map a stack on which to decode what the task sent",
        errno: errno.unwrap_or(libc::ENOMEM),
    })
}

impl Drop for Spare {
    #[inline]
    fn drop(&mut self) {
        let start = self.0.get();
        let keep = |place: &AtomicUsize| place.compare_exchange(0, start, Release, Relaxed).is_ok();
        if !IDLE.iter().any(keep) {
            // SAFETY: the stack is ours, and the work on it has ended.
            unsafe { libc::munmap(start as _, SIZE) };
        }
    }
}

// SAFETY: both ends are aligned to a page, and all between is writable but for the guard.
unsafe impl Stack for Spare {
    #[inline]
    fn base(&self) -> StackPointer {
        self.0.saturating_add(SIZE)
    }

    #[inline]
    fn limit(&self) -> StackPointer {
        self.0
    }
}
