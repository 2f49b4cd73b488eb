//! What an orbit has borrowed of the heap since its last restart, and whether that still holds.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use super::Baseline;
use super::heap::{Heap, Object};
use super::log::Verdict;
use crate::os::Mapping;
use crate::ranges::size;
use crate::{GIB, PAGE, Result};

/// As much as an orbit can borrow.
const CAPACITY: u64 = 16 * GIB;

/// A call's first use of a page.
#[derive(Debug)]
pub(super) struct Touch {
    pub(super) object: Object,
    pub(super) write: bool,
    pub(super) verdict: Verdict,
    /// The page is new, and there is no digest of it from the moment of the call.
    pub(super) unverified: bool,
}

#[derive(Debug)]
struct Entry {
    object: Object,
    /// Where in `originals` the object's bytes are, as they were borrowed.
    original: Range<u64>,
    /// The last call to touch it, or zero.
    call: u64,
    seen_changed: bool,
}

impl Entry {
    fn original<'a>(&self, originals: &'a Mapping) -> &'a [u8] {
        let start = originals.start() + self.original.start;
        // SAFETY: `add` filled this part of the mapping, which no guest can reach.
        unsafe { std::slice::from_raw_parts(start as _, size(&self.original) as usize) }
    }

    /// The offset in the object of the first byte on `page` that the host has changed.
    fn change(&self, heap: &Heap, originals: &Mapping, page: u64) -> Option<u64> {
        let (mut buffer, then) = ([0; PAGE as usize], self.original(originals));
        let now = (heap.read(&self.object, page, &mut buffer)).filter(|now| *now != then)?;
        let index = now.iter().zip(then).position(|(now, then)| now != then)?;
        Some(self.object.share(page).start + index as u64 - self.object.start)
    }
}

#[derive(Debug)]
pub(super) struct Ledger {
    heap: &'static Heap,
    entries: BTreeMap<u64, Entry>,
    /// The task may write to its own copies, so these are kept apart.
    originals: Mapping,
    used: u64,
    call: u64,
    /// When the running call was made.
    baseline: Option<Arc<Baseline>>,
    /// The heap when the orbit first borrowed from it.
    first_borrow: Option<Arc<Baseline>>,
    touched: Vec<u64>,
}

impl Ledger {
    pub(super) fn new(heap: &'static Heap) -> Result<Self> {
        Ok(Self {
            heap,
            entries: BTreeMap::new(),
            originals: Mapping::sparse(CAPACITY)?,
            used: 0,
            call: 1,
            baseline: None,
            first_borrow: None,
            touched: Vec::new(),
        })
    }

    /// Enters `page`, of which `copy` is a fresh copy, and says whether an object is on it.
    pub(super) fn add(&mut self, page: u64, copy: u64) -> bool {
        let Some(object) = self.heap.find(page, true) else {
            return false;
        };
        let share = object.share(page);
        let original = self.used..self.used + size(&share);
        if original.end > CAPACITY || self.originals.open(original.clone()).is_err() {
            return false;
        }
        let (from, to) = (
            copy + (share.start - page),
            self.originals.start() + self.used,
        );
        // SAFETY: the source is within a page of the stopped guest, and the target is unused.
        unsafe { libc::memcpy(to as _, from as _, size(&share) as usize) };
        self.used = original.end;
        if self.first_borrow.is_none() {
            self.first_borrow = self
                .baseline
                .clone()
                .or_else(|| Baseline::now().map(Arc::new));
        }
        let entry = Entry {
            object,
            original,
            call: 0,
            seen_changed: false,
        };
        self.entries.insert(page, entry);
        true
    }

    /// Judges a use of `page`, unless this call has used it before.
    pub(super) fn touch(&mut self, page: u64, write: bool) -> Option<Touch> {
        let entry = (self.entries.get_mut(&page)).filter(|entry| entry.call != self.call)?;
        let is_new = std::mem::replace(&mut entry.call, self.call) == 0;
        self.touched.push(page);

        let later_than = |baseline: &Arc<Baseline>| {
            let original = || self.heap.digest(entry.original(&self.originals));
            entry.object.serial > baseline.serial
                || baseline.digest(page).is_some_and(|then| then != original())
        };
        let verdict = if self.heap.find(page, false)?.freed {
            Verdict::Freed
        } else if let Some(offset) = entry.change(self.heap, &self.originals, page) {
            Verdict::Changed { offset }
        } else if self.baseline.as_ref().is_some_and(later_than) {
            Verdict::NotAsCalled
        } else if self.first_borrow.as_ref().is_some_and(later_than) {
            Verdict::Late
        } else {
            Verdict::Current
        };
        Some(Touch {
            object: entry.object,
            write,
            verdict,
            unverified: is_new && (self.baseline.as_ref()).is_some_and(|at| !at.has_digests()),
        })
    }

    /// Returns the pages that the last call touched.
    pub(super) fn begin_call(&mut self, baseline: Option<Baseline>) -> Vec<u64> {
        self.call += 1;
        self.baseline = baseline.map(Arc::new);
        std::mem::take(&mut self.touched)
    }

    /// The serial numbers of objects that the host has changed since this was last asked.
    pub(super) fn newly_changed(&mut self) -> Vec<u64> {
        let unchanged = (self.entries.iter_mut()).filter(|(_, entry)| !entry.seen_changed);
        unchanged
            .filter_map(|(&page, entry)| {
                entry.seen_changed = entry.change(self.heap, &self.originals, page).is_some();
                entry.seen_changed.then_some(entry.object.serial)
            })
            .collect()
    }

    pub(super) fn clear(&mut self) {
        self.first_borrow = None;
        self.entries.clear();
        self.touched.clear();
        self.originals.discard(0..self.used.next_multiple_of(PAGE));
        self.used = 0;
    }
}
