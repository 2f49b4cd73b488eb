//! An area's addresses, and its growth.
//!
//! Growth has a lock of its own, under which nothing is allocated and no other lock is taken, so
//! the process's global allocator may grow an area. `len <= mapped <= reserved`, and the first
//! `len` bytes stay accessible until the area is destroyed.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU64, AtomicUsize};

use orbit_process::fork::{Guard, Lock};

use crate::file::File;
use crate::mapping::{Backing, Mapping, READ_WRITE};
use crate::pages::{Page, bytes};
use crate::{Error, GIB, MAX_RESERVE, Options, PAGE, Result, placement};

static NEXT_ID: AtomicU64 = AtomicU64::new(1);

/// The file that new pages share. Without one they are anonymous.
pub(crate) type Growth = Option<Arc<File>>;

#[derive(Debug)]
pub(crate) struct Space {
    pub(crate) id: u64,
    pub(crate) mapping: Mapping,
    growth: Lock<Growth>,
    /// Zero while all of the reservation is mapped. Afterwards, the length that it may grow to.
    unreserved_to: AtomicUsize,
    /// The bytes at the reservation's end that were moved elsewhere, and are a hole now.
    moved_out: AtomicUsize,
    /// These change only under the growth lock.
    mapped: AtomicUsize,
    len: AtomicUsize,
}

impl Space {
    pub(crate) fn reserve(options: &Options) -> Result<Self> {
        let wanted = options.reserve.max(options.initial);
        if wanted > MAX_RESERVE {
            return Err(Error::TooLarge {
                wanted,
                limit: MAX_RESERVE,
            });
        }
        let id = NEXT_ID.fetch_add(1, Relaxed);
        // At this alignment `mremap` moves a GiB of page tables by rewriting one entry.
        let len = wanted.max(1).next_multiple_of(GIB);
        let mapping = match options.address {
            Some(address) => placement::reserve(address, len)?,
            None => Mapping::reserve(len, GIB)?,
        };
        Ok(Self {
            id,
            mapping: mapping.undumped().listed((!options.heap).then_some(id)),
            growth: Lock::default(),
            unreserved_to: AtomicUsize::new(0),
            moved_out: AtomicUsize::new(0),
            mapped: AtomicUsize::new(0),
            len: AtomicUsize::new(0),
        })
    }

    pub(crate) fn base(&self) -> usize {
        self.mapping.base()
    }

    pub(crate) fn reserved(&self) -> usize {
        self.mapping.len()
    }

    /// The part of the reservation that is still ours.
    pub(crate) fn owned(&self) -> usize {
        self.reserved() - self.moved_out.load(Relaxed)
    }

    pub(crate) fn contains<T>(&self, place: *const T) -> bool {
        place.addr().wrapping_sub(self.base()) < self.reserved()
    }

    pub(crate) fn len(&self) -> usize {
        self.len.load(Acquire)
    }

    pub(crate) fn mapped_pages(&self) -> usize {
        self.mapped.load(Acquire) / PAGE
    }

    /// The host's page with this index, which must be mapped.
    pub(crate) fn page(&self, index: usize) -> Page {
        // SAFETY: callers pass pages below `mapped`, and none once the area is destroyed.
        unsafe { Page::at(self.base() + index * PAGE) }
    }

    pub(crate) fn addresses(&self, pages: &Range<usize>) -> Range<usize> {
        let offsets = bytes(pages);
        self.base() + offsets.start..self.base() + offsets.end
    }

    pub(crate) fn pages(&self, addresses: &Range<usize>) -> Range<usize> {
        (addresses.start - self.base()) / PAGE..(addresses.end - self.base()) / PAGE
    }

    /// Holds off growth, and lets the caller say what it maps.
    pub(crate) fn growth(&self) -> Guard<'_, Growth> {
        self.growth.lock()
    }

    pub(crate) fn grow(&self, len: usize) -> Result<()> {
        let (old, reserved) = (self.len(), self.owned());
        if len <= old {
            return Ok(());
        }
        if len > reserved {
            return Err(Error::Full {
                wanted: len - old,
                reserved,
            });
        }
        let len = len.next_multiple_of(PAGE);
        let file = self.growth();
        let start = self.mapped.load(Relaxed);
        if len > start {
            let end = len
                .max(start + start / 8)
                .next_multiple_of(16 * PAGE)
                .min(reserved);
            let backing =
                (file.as_deref()).map_or(Backing::Anonymous, |file| Backing::Shared(file, start));
            self.claim(start..end)?;
            self.mapping
                .fill(start..end, backing)
                .inspect_err(|_| self.disclaim(start..end))?;
            self.mapped.store(end, Release);
        }
        self.len.fetch_max(len, Release);
        Ok(())
    }

    /// Reserves `range` again, if the reservation was given up.
    fn claim(&self, range: Range<usize>) -> Result<()> {
        match self.unreserved_to.load(Relaxed) {
            0 => Ok(()),
            most if range.end <= most => self.mapping.reclaim(range),
            reserved => Err(Error::Full {
                wanted: range.len(),
                reserved,
            }),
        }
    }

    fn disclaim(&self, range: Range<usize>) {
        if self.unreserved_to.load(Relaxed) != 0 {
            self.mapping.give_up(range);
        }
    }

    pub(crate) fn give_up_reservation(&self, first: impl FnOnce(usize)) -> bool {
        if crate::soft_limit(libc::RLIMIT_AS) >= self.reserved() {
            return false;
        }
        let (_growth, mapped) = (self.growth(), self.mapped.load(Relaxed));
        let kept = mapped.max(self.reserved() / 2);
        let is_first = self
            .unreserved_to
            .compare_exchange(0, kept, Relaxed, Relaxed)
            .is_ok();
        if is_first {
            first(kept);
            self.disclaim(mapped..self.owned());
        }
        is_first
    }

    /// Replaces `range` with anonymous memory, which `fill` gets the address of, and says whether it
    /// could. It is cut from the reservation's end, since a process past its limit on address space
    /// can move a mapping but make none.
    pub(crate) fn replace_from_reservation(
        &self,
        range: Range<usize>,
        fill: impl FnOnce(usize) -> bool,
    ) -> bool {
        let (_growth, end) = (self.growth(), self.owned());
        let piece = end.saturating_sub(range.len())..end;
        let is_unused =
            self.unreserved_to.load(Relaxed) == 0 && piece.start >= self.mapped.load(Relaxed);
        let moved = is_unused
            && self.mapping.open(piece.clone(), READ_WRITE).is_ok()
            && fill(self.base() + piece.start)
            && self.mapping.move_within(piece.clone(), range.start);
        if moved {
            self.mapping.advise(range, libc::MADV_DODUMP);
            self.moved_out.fetch_add(piece.len(), Relaxed);
        }
        moved
    }

    /// Unmaps the room for growth, as far as it lies past page `keep`.
    pub(crate) fn drop_room(&self, keep: usize) {
        let _growth = self.growth();
        let room = self.len().max(keep * PAGE)..self.mapped.load(Relaxed);
        if !room.is_empty() && self.mapping.clear(room.clone()) {
            self.mapped.store(room.start, Release);
            self.disclaim(room);
        }
    }
}

impl Drop for Space {
    fn drop(&mut self) {
        let _bypass = orbit_process::heap_bypass::HeapBypass::enter();
        std::mem::forget(self.mapping.split_off(self.owned()));
    }
}
