//! What the guest's own code must know of the task's threads, which take turns on one processor.
//!
//! The runtime needs no lock. It only keeps the processor while its records are half changed, so a
//! thread that the VMM suspends or ends at a call's end is never in the middle of that.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::compiler_fence;

use crate::abi::hypercall;
use crate::call::Inside;

/// While this lives, no other thread of the orbit's runs. Its holder must not wait for one.
#[derive(Debug)]
#[must_use]
pub struct Exclusive {
    inside: Inside,
    before: u64,
}

impl Exclusive {
    /// `None` in the host.
    pub fn begin() -> Option<Self> {
        Inside::require().ok().map(Self::within)
    }

    #[inline(always)]
    pub(crate) fn within(inside: Inside) -> Self {
        let word = &inside.persistent().exclusive;
        let before = word.load(Relaxed);
        word.store(1, Relaxed);
        compiler_fence(SeqCst);
        Self { inside, before }
    }
}

impl Drop for Exclusive {
    #[inline(always)]
    fn drop(&mut self) {
        compiler_fence(SeqCst);
        (self.inside.persistent().exclusive).store(self.before, Relaxed);
    }
}

/// Whether the caller is a thread that a task has started.
pub fn is_other_thread() -> bool {
    Inside::require().is_ok_and(|inside| inside.request().other_thread.load(Relaxed) != 0)
}

/// Lets the other threads finish what they can, because the task has returned.
#[inline]
pub(crate) fn settle(inside: Inside) {
    if inside.request().settle.load(Relaxed) != 0 {
        inside.hypercall(hypercall::SETTLE, 0, 0);
    }
}
