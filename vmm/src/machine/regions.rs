//! The ledger of the memory that a task maps for itself.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use orbit_guest_runtime::abi;

use crate::ranges::{FreeRanges, overlap, size};

pub(super) const STACK: Range<u64> = abi::TASK_START..abi::STACK_TOP;
pub(super) const FIRST_HEAP: Range<u64> = abi::FIRST_HEAP..abi::FIRST_HEAP + abi::FIRST_HEAP_SIZE;
/// Pages of the task's memory that no region ever has, so they stay zeros.
pub(super) const ZEROS: Range<u64> = STACK.end..FIRST_HEAP.start;
/// Where `mmap` may put things.
pub(super) const MAPPABLE: Range<u64> = abi::FIRST_HEAP..abi::TASK_END;
pub(super) const READ_WRITE: i32 = libc::PROT_READ | libc::PROT_WRITE;

/// Each region may cost the host a mapping, of which Linux allows it some 65,000. So an orbit has
/// this many for certain, and at most the second figure.
const REGIONS: (usize, usize) = (32, 2048);
/// How many more than their certain share all orbits may have together.
const POOL: usize = 16_384;
static POOL_IN_USE: AtomicUsize = AtomicUsize::new(0);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Kind {
    pub(super) protection: i32,
    pub(super) file: bool,
    /// Whether it was mapped shared, so that writes reach any file.
    pub(super) shared: bool,
    /// Whether the guest's heap has its blocks there.
    pub(super) allocator: bool,
    /// Whether it was mapped as a stack.
    pub(super) stack: bool,
    /// Whether it counts toward the memory limit: it is private, and was writable at some time.
    pub(super) charged: bool,
}

impl Kind {
    pub(super) const HEAP: Self = Self {
        protection: READ_WRITE,
        file: false,
        shared: false,
        allocator: true,
        stack: false,
        charged: true,
    };

    /// Whether it is anonymous and was never writable, so that no limit counts it.
    pub(super) fn is_all_zeros(self) -> bool {
        !(self.file || self.charged) && self.protection & libc::PROT_WRITE == 0
    }

    /// Whether it shows a file, and cannot have pages of its own.
    pub(super) fn is_attached(self) -> bool {
        self.file && (self.shared || !self.charged)
    }
}

#[derive(Debug)]
pub(super) struct Regions {
    /// Each region's end and kind, by its start.
    regions: BTreeMap<u64, (u64, Kind)>,
    free: FreeRanges,
    charged: u64,
    /// The end of the highest region that there has been.
    reached: u64,
    /// What it has taken from the pool.
    pooled: usize,
}

impl Drop for Regions {
    fn drop(&mut self) {
        POOL_IN_USE.fetch_sub(self.pooled, Relaxed);
    }
}

impl Regions {
    /// What a new orbit has.
    pub(super) fn new() -> Self {
        let stack = (
            STACK.start,
            (
                STACK.end,
                Kind {
                    charged: false,
                    ..Kind::HEAP
                },
            ),
        );
        let mut all = Self {
            regions: BTreeMap::from([stack]),
            free: FreeRanges::new(MAPPABLE),
            charged: 0,
            reached: 0,
            pooled: 0,
        };
        all.insert(FIRST_HEAP, Kind::HEAP);
        all
    }

    pub(super) fn charged(&self) -> u64 {
        self.charged
    }

    pub(super) fn reached(&self) -> u64 {
        self.reached
    }

    /// Whether there may be another region.
    pub(super) fn may_grow(&self) -> bool {
        let count = self.regions.len();
        count < REGIONS.0 || count < REGIONS.1 && POOL_IN_USE.load(Relaxed) < POOL
    }

    fn settle_with_pool(&mut self) {
        let pooled = self.regions.len().saturating_sub(REGIONS.0);
        POOL_IN_USE.fetch_add(pooled.wrapping_sub(self.pooled), Relaxed);
        self.pooled = pooled;
    }

    pub(super) fn at(&self, address: u64) -> Option<(Range<u64>, Kind)> {
        let (&start, &(end, kind)) = self.regions.range(..=address).next_back()?;
        (address < end).then_some((start..end, kind))
    }

    /// The parts of regions that lie in `range`.
    pub(super) fn within(&self, range: &Range<u64>) -> Vec<(Range<u64>, Kind)> {
        let first = self
            .at(range.start)
            .map_or(range.start, |(found, _)| found.start);
        let regions = self.regions.range(first..range.end);
        regions
            .map(|(&start, &(end, kind))| (overlap(range, &(start..end)), kind))
            .collect()
    }

    /// Finds room, and leaves it free.
    pub(super) fn find_room(&mut self, bytes: u64, align: u64) -> Option<Range<u64>> {
        self.free
            .take(bytes, align)
            .inspect(|range| self.free.give(range.clone()))
    }

    /// Adds a region in the place of any that are there. `range` is within [`MAPPABLE`].
    pub(super) fn insert(&mut self, mut range: Range<u64>, kind: Kind) {
        self.remove(&range);
        self.free.take_at(range.clone());
        self.charged += if kind.charged { size(&range) } else { 0 };
        self.reached = self.reached.max(range.end);
        if let Some((before, _)) = self
            .at(range.start - 1)
            .filter(|(_, same)| *same == kind && !kind.file)
        {
            range.start = before.start;
        }
        self.regions.insert(range.start, (range.end, kind));
        self.settle_with_pool();
    }

    /// Takes `range` out of the regions that it touches. It is within [`MAPPABLE`].
    pub(super) fn remove(&mut self, range: &Range<u64>) {
        for (part, kind) in self.within(range) {
            let Some((whole, _)) = self.at(part.start) else {
                continue;
            };
            self.regions.remove(&whole.start);
            let rests = [whole.start..part.start, part.end..whole.end].into_iter();
            self.regions.extend(
                rests
                    .filter(|rest| !rest.is_empty())
                    .map(|rest| (rest.start, (rest.end, kind))),
            );
            self.charged -= if kind.charged { size(&part) } else { 0 };
            self.free.give(part);
        }
        self.settle_with_pool();
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::PAGE;

    #[test]
    fn regions_agree_with_a_page_by_page_model() {
        let mut random = fastrand::Rng::with_seed(3);
        let mut regions = Regions::new();
        regions.remove(&FIRST_HEAP);
        let mut model = [None; 80];
        let address = |page: usize| MAPPABLE.start + page as u64 * PAGE;
        for _ in 0..3000 {
            let start = random.usize(..64);
            let end = start + random.usize(1..12);
            let kind = Kind {
                protection: random.i32(0..2),
                file: random.bool(),
                shared: false,
                allocator: false,
                stack: false,
                charged: random.bool(),
            };
            let change = random.bool().then_some(kind);
            match change {
                Some(kind) => regions.insert(address(start)..address(end), kind),
                None => regions.remove(&(address(start)..address(end))),
            }
            model[start..end].fill(change);
            for (page, expected) in model.iter().enumerate() {
                assert_eq!(regions.at(address(page)).map(|(_, kind)| kind), *expected);
            }
            let charged = model.iter().flatten().filter(|kind| kind.charged).count();
            assert_eq!(regions.charged(), charged as u64 * PAGE);
            let room = model
                .windows(3)
                .position(|pages| pages == [None; 3])
                .map(address);
            assert_eq!(
                regions.find_room(3 * PAGE, PAGE).map(|range| range.start),
                room
            );
        }
    }
}
