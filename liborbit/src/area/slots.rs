//! The slots that hold delegate objects, as they lie in their area.
//!
//! Slots come in chunks that double in size and never move. A slot's generation is odd exactly
//! while its value is live, and a slot is counted in `used` only once it is set up. The host's
//! callers change the slots under one lock.

use std::alloc::Layout;
use std::cell::UnsafeCell;
use std::mem::MaybeUninit;
use std::ptr::NonNull;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::sync::atomic::{AtomicPtr, AtomicU32};

use serde::{Deserialize, Serialize};

use super::memory::Memory;
use super::{AreaError, AreaSafe};

/// The slots in the first chunk.
const FIRST: usize = 64;

/// Enough chunks for every 32-bit index.
const CHUNKS: usize = 27;

/// Names one object among its [`Delegates`](crate::Delegates), for the host and for tasks.
///
/// An id is never given out twice by one `Delegates`, so that of a dropped object finds nothing.
/// Store ids where the large structs would point to each other.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct DelegateId {
    pub(super) index: u32,
    generation: u32,
}

// SAFETY: it is two integers.
unsafe impl AreaSafe for DelegateId {}

struct Slot<T> {
    generation: AtomicU32,
    value: UnsafeCell<MaybeUninit<T>>,
}

impl<T> Slot<T> {
    fn value(&self) -> NonNull<T> {
        NonNull::from(&self.value).cast()
    }
}

pub(super) struct Slots<T> {
    used: AtomicU32,
    chunks: [AtomicPtr<Slot<T>>; CHUNKS],
}

/// The chunk that holds slot `index`, and the slot's place in it.
fn locate(index: u32) -> (usize, usize) {
    let chunk = (index as usize / FIRST + 1).ilog2() as usize;
    (chunk, index as usize + FIRST - (FIRST << chunk))
}

impl<T> Slots<T> {
    pub(super) fn new() -> Self {
        Self {
            used: AtomicU32::new(0),
            chunks: Default::default(),
        }
    }

    pub(super) fn used(&self) -> u32 {
        self.used.load(Acquire)
    }

    /// The number of chunks, each of which is one block.
    pub(super) fn blocks(&self) -> usize {
        self.used()
            .checked_sub(1)
            .map_or(0, |last| locate(last).0 + 1)
    }

    fn slot(&self, index: u32) -> Option<&Slot<T>> {
        let (chunk, place) = locate(index);
        // SAFETY: a slot below `used` is set up, and lasts as long as `self`.
        (index < self.used()).then(|| unsafe { &*self.chunks[chunk].load(Acquire).add(place) })
    }

    /// The id and the value of the object in slot `index`, if there is one.
    pub(super) fn live(&self, index: u32) -> Option<(DelegateId, NonNull<T>)> {
        let slot = self.slot(index)?;
        let generation = slot.generation.load(Acquire);
        (generation % 2 == 1).then(|| (DelegateId { index, generation }, slot.value()))
    }

    pub(super) fn find(&self, id: DelegateId) -> Option<NonNull<T>> {
        self.live(id.index)
            .and_then(|(live, value)| (live == id).then_some(value))
    }

    /// Adds an empty slot.
    fn grow(&self, memory: &Memory) -> Result<(u32, &Slot<T>), AreaError> {
        let index = self.used();
        let (chunk, place) = locate(index);
        let full = || AreaError::Full {
            wanted: size_of::<T>(),
            reserved: memory.area().reserved(),
        };
        let used = index.checked_add(1).ok_or_else(full)?;
        if place == 0 {
            let layout = Layout::array::<Slot<T>>(FIRST << chunk).map_err(|_| full())?;
            self.chunks[chunk].store(memory.allocate(layout, false)?.cast().as_ptr(), Release);
        }
        // SAFETY: the place lies in the chunk and is not in use. A value needs no setting up.
        let slot = unsafe {
            let slot = self.chunks[chunk].load(Acquire).add(place);
            (&raw mut (*slot).generation).write(AtomicU32::new(0));
            &*slot
        };
        self.used.store(used, Release);
        Ok((index, slot))
    }

    /// Puts `value` in the slot `vacant`, or else in a new one. A refusal gives the value back.
    ///
    /// # Safety
    ///
    /// No other thread fills a slot meanwhile, `memory` holds these slots, and nothing uses the
    /// value in `vacant`.
    pub(super) unsafe fn fill(
        &self,
        vacant: Option<u32>,
        value: T,
        memory: &Memory,
    ) -> Result<(DelegateId, NonNull<T>), (T, AreaError)> {
        let reused = vacant.and_then(|index| Some((index, self.slot(index)?)));
        let (index, slot) = match reused.map_or_else(|| self.grow(memory), Ok) {
            Ok(found) => found,
            Err(error) => return Err((value, error)),
        };
        // SAFETY: the slot is empty, and ours alone.
        unsafe { slot.value().write(value) };
        let generation = slot.generation.fetch_add(1, Release) + 1;
        Ok((DelegateId { index, generation }, slot.value()))
    }

    /// Marks the object `id` as gone, and says whether its slot has generations left to be reused.
    pub(super) fn vacate(&self, id: DelegateId) -> bool {
        let next = id.generation.wrapping_add(1);
        if let Some(slot) = self.slot(id.index) {
            slot.generation.store(next, Release);
        }
        next != 0
    }

    /// # Safety
    ///
    /// `memory` holds these slots, and they are not used again.
    pub(super) unsafe fn free(&self, memory: &Memory) {
        for (chunk, start) in self.chunks[..self.blocks()].iter().enumerate() {
            if let Some(start) = NonNull::new(start.load(Acquire))
                && let Ok(layout) = Layout::array::<Slot<T>>(FIRST << chunk)
            {
                // SAFETY: `grow` allocated the chunk with this layout.
                unsafe { memory.deallocate(start.cast(), layout) };
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn chunks_cover_every_index() {
        let places = [0, 63, 64, 191, 192, u32::MAX].map(locate);
        assert_eq!(
            places,
            [(0, 0), (0, 63), (1, 0), (1, 127), (2, 0), (CHUNKS - 1, 63)]
        );
    }

    #[test]
    fn slot_without_generations_left_is_retired() {
        let slots = Slots::<u8>::new();
        assert!(slots.vacate(DelegateId {
            index: 0,
            generation: u32::MAX - 2
        }));
        assert!(!slots.vacate(DelegateId {
            index: 0,
            generation: u32::MAX
        }));
    }
}
