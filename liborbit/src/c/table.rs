//! The handles that C holds in the place of pointers.
//!
//! A handle names a slot and a generation of it, so a stale one is told from its successor. Slots
//! never move, and there are no locks, so `fork` cannot catch the table in a bad state: at worst the
//! child leaks what another thread was using.

use std::alloc::{self, Layout};
use std::cell::UnsafeCell;
use std::ops::Deref;
use std::ptr::{self, null_mut};
use std::sync::atomic::{AtomicPtr, AtomicU64, AtomicUsize, Ordering::*};

use orbit_snapshots::PAGE;
use orbit_vmm_core::limits::within;

use super::boundary::invalid;
use crate::{Error, Result};

const INDEX_BITS: u32 = 24;
const CAPACITY: usize = 1 << INDEX_BITS;
const KIND_SHIFT: u32 = 56;
/// Segment `n` has this many slots, times `2^n`.
const FIRST_SEGMENT: usize = 64;
const SEGMENTS: usize = (CAPACITY / FIRST_SEGMENT).ilog2() as usize + 1;

// A slot's state is its generation in the upper half, then this bit, then the number of `Ref`s.
const OPEN: u64 = 1 << 31;
const LOWER_HALF: u64 = u32::MAX as u64;

/// What a handle stands for. It is the top byte, which is zero in any address.
#[derive(Clone, Copy, Debug)]
pub(super) enum Kind {
    Orbit = 0x61,
    Area,
    Future,
    Update,
    /// An update that a task is building.
    Draft,
    /// The running call, as its task sees it.
    Running,
}

/// To C, a pointer to an incomplete type.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(transparent)]
pub(super) struct Handle(pub(super) u64);

impl Handle {
    pub(super) const NULL: Self = Self(0);

    pub(super) fn new(kind: Kind, number: u64) -> Self {
        Self((kind as u64) << KIND_SHIFT | number & ((1 << KIND_SHIFT) - 1))
    }

    pub(super) fn is(self, kind: Kind) -> bool {
        self.0 >> KIND_SHIFT == kind as u64
    }

    /// The error for a handle that is not a live one of `kind`.
    #[cold]
    pub(super) fn refuse(self, kind: Kind) -> Error {
        let (noun, end) = match kind {
            Kind::Orbit => ("orbit", "was destroyed"),
            Kind::Area => ("area", "was destroyed"),
            Kind::Future => ("future", "was freed"),
            Kind::Update => ("update", "was released"),
            Kind::Draft => ("update", "was pushed, released or begun in an earlier call"),
            Kind::Running => ("future", "is not that of the running call"),
        };
        invalid(match self {
            Self::NULL => format!("the {noun} is NULL"),
            _ if self.is(kind) => format!("the {noun} {end}"),
            Self(word) => format!("{word:#x} is no {noun} on this side"),
        })
    }
}

struct Slot<T> {
    state: AtomicU64,
    /// While it is free, one more than the index of the next free slot, or zero.
    next: AtomicU64,
    /// Written only while the slot is closed and has no `Ref`.
    value: UnsafeCell<Option<T>>,
}

pub(super) struct Table<T> {
    kind: Kind,
    segments: [AtomicPtr<Slot<T>>; SEGMENTS],
    /// How many slots were ever handed out.
    used: AtomicUsize,
    /// The first free slot as in `Slot::next`, under a count of changes that defeats ABA.
    free: AtomicU64,
}

/// Keeps a value alive, even if its handle is closed meanwhile.
pub(super) struct Ref<T: Send + Sync + 'static> {
    table: &'static Table<T>,
    slot: &'static Slot<T>,
    index: usize,
}

fn no_room() -> Error {
    Error::Area(crate::AreaError::System {
        action: "make room for more handles",
        errno: libc::ENOMEM,
    })
}

fn locate(index: usize) -> (usize, usize) {
    let segment = (index / FIRST_SEGMENT + 1).ilog2() as usize;
    (segment, index + FIRST_SEGMENT - (FIRST_SEGMENT << segment))
}

/// The free list's word after a change that leaves `first` at its head.
fn changed(free: u64, first: u64) -> u64 {
    (free | LOWER_HALF).wrapping_add(1) | first
}

impl<T: Send + Sync + 'static> Table<T> {
    pub(super) const fn new(kind: Kind) -> Self {
        Self {
            kind,
            segments: [const { AtomicPtr::new(null_mut()) }; SEGMENTS],
            used: AtomicUsize::new(0),
            free: AtomicU64::new(0),
        }
    }

    fn slot(&self, index: usize) -> Option<&Slot<T>> {
        let (segment, offset) = locate(index);
        let slots = self.segments.get(segment)?.load(Acquire);
        // SAFETY: a segment has this many slots, and is never freed.
        (!slots.is_null()).then(|| unsafe { &*slots.add(offset) })
    }

    fn reuse(&self) -> Option<(usize, &Slot<T>)> {
        loop {
            let free = self.free.load(Acquire);
            let index = (free & LOWER_HALF).checked_sub(1)? as usize;
            let slot = self.slot(index)?;
            let rest = changed(free, slot.next.load(Relaxed));
            if (self.free.compare_exchange(free, rest, Acquire, Relaxed)).is_ok() {
                return Some((index, slot));
            }
        }
    }

    fn extend(&self) -> Result<(usize, &Slot<T>)> {
        let index = self.used.fetch_add(1, Relaxed);
        within("the number of handles", index.min(CAPACITY) + 1, CAPACITY)?;
        let (segment, _) = locate(index);
        loop {
            if let Some(slot) = self.slot(index) {
                return Ok((index, slot));
            }
            // Slots change under running calls, so they share no page with what a task may borrow.
            let count = FIRST_SEGMENT << segment;
            let layout = Layout::array::<Slot<T>>(count).and_then(|it| it.align_to(PAGE));
            let layout = layout.map_err(|_| no_room())?.pad_to_align();
            // SAFETY: the size is not zero.
            let slots = unsafe { alloc::alloc(layout) }.cast::<Slot<T>>();
            if slots.is_null() {
                return Err(no_room());
            }
            for offset in 0..count {
                let empty = Slot {
                    state: AtomicU64::new(0),
                    next: AtomicU64::new(0),
                    value: UnsafeCell::new(None),
                };
                // SAFETY: the block has room for this many.
                unsafe { slots.add(offset).write(empty) };
            }
            let place = &self.segments[segment];
            if (place.compare_exchange(null_mut(), slots, Release, Relaxed)).is_err() {
                // SAFETY: another thread was first, so nobody has seen these, and they hold nothing.
                unsafe { alloc::dealloc(slots.cast(), layout) };
            }
        }
    }

    pub(super) fn insert(&self, value: T) -> Result<Handle> {
        let (index, slot) = self.reuse().map_or_else(|| self.extend(), Ok)?;
        // SAFETY: the slot is closed, has no `Ref`, and was given to this thread alone.
        unsafe { ptr::write(slot.value.get(), Some(value)) };
        let state = slot.state.load(Relaxed);
        slot.state.store(state | OPEN, Release);
        let number = (state >> 32) << INDEX_BITS | index as u64;
        Ok(Handle::new(self.kind, number))
    }

    pub(super) fn get(&'static self, handle: Handle) -> Result<Ref<T>> {
        self.enter(handle, |state| state + 1)
    }

    /// Makes the handle stale. The value is dropped with its last `Ref`.
    pub(super) fn close(&'static self, handle: Handle) -> Result<Ref<T>> {
        self.enter(handle, |state| state + 1 - OPEN)
    }

    fn enter(&'static self, handle: Handle, change: impl Fn(u64) -> u64) -> Result<Ref<T>> {
        let index = handle.0 as usize % CAPACITY;
        let expected = (handle.0 >> INDEX_BITS) << 32 | OPEN;
        let step = |state: u64| (state & !(OPEN - 1) == expected).then(|| change(state));
        match self.slot(index).filter(|_| handle.is(self.kind)) {
            Some(slot) if slot.state.fetch_update(Acquire, Relaxed, step).is_ok() => Ok(Ref {
                table: self,
                slot,
                index,
            }),
            _ => Err(handle.refuse(self.kind)),
        }
    }
}

impl<T: Send + Sync> Deref for Ref<T> {
    type Target = T;

    fn deref(&self) -> &T {
        // SAFETY: the slot was open, so it has a value, which stays for as long as any `Ref`.
        unsafe { (*self.slot.value.get()).as_ref().unwrap_unchecked() }
    }
}

impl<T: Send + Sync> Drop for Ref<T> {
    fn drop(&mut self) {
        let state = self.slot.state.fetch_sub(1, AcqRel) - 1;
        if state & LOWER_HALF != 0 {
            return;
        }
        // SAFETY: the slot is closed, and this was its last `Ref`.
        unsafe { *self.slot.value.get() = None };
        // A slot that has run out of generations is never used again.
        if let Some(next_generation) = state.checked_add(1 << 32) {
            self.slot.state.store(next_generation, Relaxed);
            let _ = self.table.free.fetch_update(Release, Relaxed, |free| {
                self.slot.next.store(free & LOWER_HALF, Relaxed);
                Some(changed(free, self.index as u64 + 1))
            });
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;

    #[test]
    fn handles_find_their_own_value_until_they_are_closed() {
        static TABLE: Table<u64> = Table::new(Kind::Area);
        let churn = |seed| {
            let mut random = fastrand::Rng::with_seed(seed);
            let (mut open, mut closed) = (Vec::new(), Vec::new());
            for _ in 0..20_000 {
                if open.is_empty() || random.u8(..5) < 3 {
                    let value = random.u64(..);
                    open.push((TABLE.insert(value).unwrap(), value));
                } else {
                    let (handle, value) = open.swap_remove(random.usize(..open.len()));
                    assert_eq!(*TABLE.get(handle).unwrap(), value);
                    assert_eq!(*TABLE.close(handle).unwrap(), value);
                    closed.push(handle);
                }
            }
            assert!(closed.iter().all(|&handle| TABLE.get(handle).is_err()));
        };
        std::thread::scope(|scope| (0..4).for_each(|seed| drop(scope.spawn(move || churn(seed)))));
        assert!(TABLE.used.load(Relaxed) < 20_000, "slots are reused");
    }

    #[test]
    fn a_value_outlives_its_handle_while_it_is_in_use() {
        static TABLE: Table<Arc<()>> = Table::new(Kind::Future);
        let value = Arc::new(());
        let handle = TABLE.insert(value.clone()).unwrap();
        let user = TABLE.get(handle).unwrap();
        TABLE.close(handle).unwrap();
        assert!(TABLE.close(handle).is_err());
        assert_eq!(Arc::strong_count(&value), 2);
        drop(user);
        assert_eq!(Arc::strong_count(&value), 1);
    }

    #[test]
    fn a_slot_is_retired_before_its_generation_wraps() {
        static TABLE: Table<u8> = Table::new(Kind::Orbit);
        let first = TABLE.insert(1).unwrap();
        TABLE.close(first).unwrap();
        TABLE.slot(0).unwrap().state.store(!LOWER_HALF, Relaxed);
        TABLE.close(TABLE.insert(2).unwrap()).unwrap();
        assert_ne!(TABLE.insert(3).unwrap(), first);
        assert!(TABLE.get(first).is_err());
    }
}
