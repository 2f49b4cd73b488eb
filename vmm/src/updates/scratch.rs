//! The memory that updates are built in.
//!
//! The host reads an update at the address where the task built it, but not in the same pages: the
//! guest's are in a second mapping. A push copies a small extent across, and moves the pages of a
//! large one, unless a helper process shares them. Either way, nothing that the task writes later reaches the host.

use std::ops::Range;
use std::sync::{Arc, Mutex};

use orbit_guest_runtime::wire::LARGE_EXTENT;
use orbit_process::fork::Generation;

use crate::os::Mapping;
use crate::ranges::{FreeRanges, size};
use crate::{GIB, HUGE_PAGE, PAGE, Result, lock};

const SMALL_ZONE: Range<u64> = 0..GIB;
const LARGE_ZONE: Range<u64> = GIB..8 * GIB;
/// How many single pages stay resident for the next small updates.
const WARM_PAGES: usize = 32;

/// One orbit's scratch space.
#[derive(Debug)]
pub(crate) struct Scratch {
    host: Mapping,
    guest: Mapping,
    generation: Generation,
    ledger: Mutex<Ledger>,
}

#[derive(Debug)]
struct Ledger {
    /// The small zone, then the large one.
    free: [FreeRanges; 2],
    /// How far each zone has ever been used.
    reached: [u64; 2],
    warm: Vec<u64>,
    /// The bytes of all extents, and of the tables that describe them.
    charged: u64,
}

impl Scratch {
    pub(crate) const SIZE: u64 = LARGE_ZONE.end;

    /// Each side is sparse, and of [`Self::SIZE`]. A forked child inherits only the host's.
    pub(crate) fn new(host: Mapping, guest: Mapping) -> Arc<Self> {
        guest.advise(LARGE_ZONE, libc::MADV_HUGEPAGE);
        Arc::new(Self {
            host,
            guest,
            generation: Generation::current(),
            ledger: Mutex::new(Ledger {
                free: [SMALL_ZONE, LARGE_ZONE].map(FreeRanges::new),
                reached: [SMALL_ZONE.start, LARGE_ZONE.start],
                warm: Vec::new(),
                charged: 0,
            }),
        })
    }

    /// Sets aside at least `wanted` bytes, unless that would bring the total past `limit`.
    pub(crate) fn grant(self: &Arc<Self>, wanted: u64, limit: u64) -> Option<Extent> {
        let zone = usize::from(wanted >= LARGE_EXTENT);
        let unit = [PAGE, HUGE_PAGE][zone];
        let bytes = wanted.max(1).checked_next_multiple_of(unit)?;
        let mut ledger = lock(&self.ledger);
        let charged = ledger
            .charged
            .checked_add(bytes)
            .filter(|total| *total <= limit)?;
        let warm = if bytes == PAGE {
            ledger.warm.pop()
        } else {
            None
        };
        let offsets = match warm {
            Some(page) => page..page + PAGE,
            None => ledger.free[zone].take(bytes, unit)?,
        };
        let growth = ledger.reached[zone]..offsets.end;
        if (self.host.open(growth.clone()).and(self.guest.open(growth))).is_err() {
            ledger.free[zone].give(offsets);
            return None;
        }
        ledger.charged = charged;
        ledger.reached[zone] = ledger.reached[zone].max(offsets.end);
        drop(ledger);
        if zone == 1 {
            // The task may have written there since the last push.
            self.guest.discard(offsets.clone());
        }
        Some(Extent {
            scratch: self.clone(),
            offsets,
            charge: bytes,
        })
    }

    /// The guest's pages.
    pub(crate) fn guest_memory(&self) -> &Mapping {
        &self.guest
    }

    /// The addresses of scratch, on both sides.
    pub(crate) fn addresses(&self) -> Range<u64> {
        self.host.start()..self.host.start() + self.host.size()
    }

    /// The offsets around `offset` that the guest may touch, and whether they are huge pages.
    pub(crate) fn zone_at(&self, offset: u64) -> Option<(Range<u64>, bool)> {
        let large = LARGE_ZONE.contains(&offset);
        let start = if large {
            LARGE_ZONE.start
        } else {
            SMALL_ZONE.start
        };
        let zone =
            start..lock(&self.ledger).reached[usize::from(large)].next_multiple_of(HUGE_PAGE);
        zone.contains(&offset).then_some((zone, large))
    }

    /// Has the guest's side follow the orbit's file, which was replaced.
    pub(crate) fn move_to_new_file(&self) -> Result<()> {
        let ledger = lock(&self.ledger);
        self.guest.move_to_new_file(0)?;
        let mut zones = [SMALL_ZONE, LARGE_ZONE].into_iter().zip(ledger.reached);
        zones.try_for_each(|(zone, reached)| self.guest.open(zone.start..reached))
    }

    /// Forgets all that the guest wrote.
    pub(crate) fn wipe_guest(&self) {
        self.guest.discard(0..self.guest.size());
    }
}

/// Some pages of scratch, which return to it when dropped.
#[derive(Debug)]
pub(crate) struct Extent {
    scratch: Arc<Scratch>,
    offsets: Range<u64>,
    charge: u64,
}

impl Extent {
    pub(crate) fn address(&self) -> u64 {
        self.scratch.host.start() + self.offsets.start
    }

    pub(crate) fn size(&self) -> u64 {
        size(&self.offsets)
    }

    fn is_large(&self) -> bool {
        LARGE_ZONE.contains(&self.offsets.start)
    }

    /// Counts `bytes` of the host's memory against scratch for as long as this extent lives.
    pub(crate) fn carry(&mut self, bytes: u64) {
        self.charge += bytes;
        lock(&self.scratch.ledger).charged += bytes;
    }

    /// Fills the host's side with as much of `bytes` as fits.
    pub(crate) fn fill(&mut self, bytes: &[u8]) {
        let count = bytes.len().min(self.size() as usize);
        // SAFETY: the extent is ours alone, and no record refers to it yet.
        unsafe {
            bytes
                .as_ptr()
                .copy_to_nonoverlapping(self.address() as *mut u8, count)
        };
    }

    /// Brings the first `used` bytes over from the guest's side. The guest must be stopped.
    pub(crate) fn take_from_guest(&mut self, used: u64) -> Result<()> {
        let Scratch { host, guest, .. } = &*self.scratch;
        if self.is_large() {
            if !guest.is_in_file() {
                return guest.give_pages(self.offsets.clone(), host);
            }
            host.advise(self.offsets.clone(), libc::MADV_HUGEPAGE);
        }
        let from = (guest.start() + self.offsets.start) as *const u8;
        // SAFETY: both sides hold the extent, and nothing else touches either now.
        unsafe {
            from.copy_to_nonoverlapping(self.address() as *mut u8, used.min(self.size()) as usize)
        };
        if self.is_large() {
            guest.discard(self.offsets.clone());
        }
        Ok(())
    }
}

impl Drop for Extent {
    fn drop(&mut self) {
        let scratch = &self.scratch;
        if !scratch.generation.is_current() {
            return;
        }
        let _bypass = orbit_process::heap_bypass::HeapBypass::enter();
        let mut ledger = lock(&scratch.ledger);
        ledger.charged -= self.charge;
        if self.size() == PAGE && ledger.warm.len() < WARM_PAGES {
            ledger.warm.push(self.offsets.start);
            return;
        }
        drop(ledger);
        scratch.guest.discard(self.offsets.clone());
        // Moved pages came with a mapping of their own, which this joins to its neighbours again.
        if !self.is_large() || scratch.host.renew(self.offsets.clone()).is_err() {
            scratch.host.discard(self.offsets.clone());
        }
        lock(&scratch.ledger).free[usize::from(self.is_large())].give(self.offsets.clone());
    }
}
