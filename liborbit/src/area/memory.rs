//! An area's memory as the host sees it, with a count of the blocks that are live in it.
//!
//! Whoever writes an area either owns a block or is in the allocator, and is counted from before
//! the first write until after the last. So a caller that holds every counted block, and keeps new
//! allocations waiting, is the only writer there can be.
//!
//! Blocks are counted, not handles, because a handle that the program keeps at hand writes nothing,
//! while `Box::leak` drops the handle and keeps the block.

use std::alloc::Layout;
use std::mem::ManuallyDrop;
use std::ptr::NonNull;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Release};
use std::sync::{Mutex, PoisonError};

use orbit_snapshots::{Options, State};

use super::AreaError;

/// Set in the count of blocks while allocations must wait.
const CLOSED: usize = 1 << (usize::BITS - 1);

/// What came of settling an area.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use = "the area may still be frozen"]
#[non_exhaustive]
pub enum Settled {
    /// The area is not frozen any more, or never was.
    Thawed,
    /// A call or a forked child still needs the old contents. Settle again once it has ended.
    Held,
    /// Something that the borrow does not cover could be writing the area: a container that was
    /// moved out of the root or leaked, or a [`Delegate`](crate::Delegate).
    Shared,
}

pub(super) struct Memory {
    area: ManuallyDrop<orbit_snapshots::Area>,
    blocks: AtomicUsize,
    /// Locked for as long as `CLOSED` is set, so that allocations can sleep on it.
    door: Mutex<()>,
}

/// Whether the caller runs inside an orbit, where a `Memory` is at best a stale copy.
#[inline]
pub(super) fn is_inside() -> bool {
    #[cfg(test)]
    if super::tests::ACTING_AS_TASK.get() {
        return true;
    }
    orbit_guest_runtime::is_inside()
}

/// Refuses, inside an orbit, an action that only the host can take.
pub(super) fn host_only(action: &'static str) -> Result<(), AreaError> {
    if is_inside() {
        return Err(AreaError::System {
            action,
            errno: libc::EPERM,
        });
    }
    Ok(())
}

impl Memory {
    pub(super) fn new(options: &Options) -> Result<Self, AreaError> {
        host_only("create an area inside an orbit")?;
        Ok(Self {
            area: ManuallyDrop::new(super::new_area(options)?),
            blocks: AtomicUsize::new(0),
            door: Mutex::new(()),
        })
    }

    #[inline]
    pub(super) fn area(&self) -> &orbit_snapshots::Area {
        &self.area
    }

    pub(super) fn blocks(&self) -> usize {
        self.blocks.load(Acquire) & !CLOSED
    }

    /// Allocates a block, whose size must not be zero.
    pub(super) fn allocate(&self, layout: Layout, zeroed: bool) -> Result<NonNull<u8>, AreaError> {
        if self.blocks.fetch_add(1, AcqRel) & CLOSED != 0 {
            // The door cannot close again behind us, since this block is counted already.
            drop(self.door.lock());
        }
        let block = if zeroed {
            self.area.allocate_zeroed(layout)
        } else {
            self.area.allocate(layout)
        };
        block.inspect_err(|_| _ = self.blocks.fetch_sub(1, Release))
    }

    /// # Safety
    ///
    /// `block` came from this memory with `layout`, and is not used again.
    pub(super) unsafe fn deallocate(&self, block: NonNull<u8>, layout: Layout) {
        // SAFETY: the caller's promise.
        unsafe { self.area.deallocate(block, layout) };
        self.blocks.fetch_sub(1, Release);
    }

    /// Runs `work` with allocations held off, if exactly `owned` blocks are live.
    pub(super) fn if_all_owned<R>(&self, owned: usize, work: impl FnOnce() -> R) -> Option<R> {
        let _door = self.door.lock().unwrap_or_else(PoisonError::into_inner);
        self.blocks
            .compare_exchange(owned, owned | CLOSED, AcqRel, Acquire)
            .ok()?;
        let result = work();
        self.blocks.fetch_and(!CLOSED, Release);
        Some(result)
    }

    /// Thaws the area, however long that takes, if `count_owned` accounts for all its blocks.
    ///
    /// # Safety
    ///
    /// Nobody writes or frees the blocks that `count_owned` counts until this returns.
    pub(super) unsafe fn settle(
        &self,
        count_owned: impl FnOnce() -> Option<usize>,
    ) -> Result<Settled, AreaError> {
        host_only("settle an area inside an orbit")?;
        if self.area.stats().state == State::Live {
            return Ok(Settled::Thawed);
        }
        // SAFETY: the caller holds every block, and allocations wait.
        let settle = || unsafe { self.area.settle() }.map(|()| self.outcome());
        let settled = count_owned().and_then(|owned| self.if_all_owned(owned, settle));
        settled.unwrap_or(Ok(Settled::Shared))
    }

    /// # Safety
    ///
    /// Where there is no hold on writers, nobody writes the area, allocates from it or frees to it
    /// until this returns.
    pub(super) unsafe fn settle_unchecked(&self) -> Result<Settled, AreaError> {
        host_only("settle an area inside an orbit")?;
        // SAFETY: the caller's promise.
        unsafe { self.area.settle_held() }.map(|()| self.outcome())
    }

    fn outcome(&self) -> Settled {
        match self.area.stats().state {
            State::Frozen => Settled::Held,
            _ => Settled::Thawed,
        }
    }
}

impl Drop for Memory {
    fn drop(&mut self) {
        // A leaked block may still be borrowed for `'static`, so the area leaks with it.
        if self.blocks() == 0 {
            // SAFETY: the field is not used again.
            unsafe { ManuallyDrop::drop(&mut self.area) };
        }
    }
}
