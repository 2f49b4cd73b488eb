//! The heap as it was when a call was made.
//!
//! A page is borrowed at the task's first touch, which may be long after that. Only a record from the
//! moment of the call can show that the task got a later value than a snapshot would have given.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use super::heap::Heap;
use crate::PAGE;

/// Digests read all of the heap. They may take this long, and one part in so many of the time since.
const BUDGET: (Duration, u32) = (Duration::from_secs(5), 5);

#[derive(Debug)]
pub(crate) struct Baseline {
    /// The serial number of the newest object.
    pub(super) serial: u64,
    /// Each live page, in order, with its digest. `None` if there was no time to take them.
    digests: Option<Vec<(u64, u64)>>,
}

impl Baseline {
    /// `None` unless the program is being audited.
    #[inline]
    pub(crate) fn now() -> Option<Self> {
        Heap::get().map(Self::of)
    }

    #[cold]
    fn of(heap: &Heap) -> Self {
        static FIRST: OnceLock<Instant> = OnceLock::new();
        static SPENT_MICROS: AtomicU64 = AtomicU64::new(0);
        let (began, (pages, serial)) = (Instant::now(), heap.extent());
        let allowed = BUDGET.0 + FIRST.get_or_init(|| began).elapsed() / BUDGET.1;
        let digests = (Duration::from_micros(SPENT_MICROS.load(Relaxed)) < allowed).then(|| {
            let mut buffer = [0; PAGE as usize];
            let digest = |page| {
                let object = heap.find(page, false).filter(|object| !object.freed)?;
                let bytes = heap.read(&object, page, &mut buffer)?;
                (!bytes.is_empty()).then(|| (page, heap.digest(bytes)))
            };
            pages.step_by(PAGE as usize).filter_map(digest).collect()
        });
        SPENT_MICROS.fetch_add(began.elapsed().as_micros() as u64, Relaxed);
        Self { serial, digests }
    }

    pub(super) fn has_digests(&self) -> bool {
        self.digests.is_some()
    }

    /// The digest of the object's share of `page`, if it is known.
    pub(super) fn digest(&self, page: u64) -> Option<u64> {
        let digests = self.digests.as_ref()?;
        let index = digests.binary_search_by_key(&page, |(page, _)| *page);
        Some(digests[index.ok()?].1)
    }
}
