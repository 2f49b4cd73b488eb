//! Measures what the orbit's copy of the host's memory takes.
//!
//! A task that writes the copy gets private pages, and one that touches what the host never had
//! fills a hole in the file. Neither takes an exit. Globals are too small for that to matter, but
//! inherited memory is not, so there the page map is read now and then while the guest runs. A helper
//! process has a copy of each page that it has touched, and those are counted instead.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::time::{Duration, Instant};

use crate::program::Image;
use crate::{PAGE, machine::Space, ranges::size};

/// The pause between two measurements: at least this long, and so many times what the last took.
const PAUSE: (Duration, u32) = (Duration::from_millis(20), 20);
/// The pages that one read of the page map covers.
const BATCH: u64 = 8192;
const PRESENT_OR_SWAPPED: u64 = 3 << 62;
const FROM_FILE: u64 = 1 << 61;

#[derive(Debug)]
pub(super) struct Footprint {
    copied: u64,
    /// What tasks have added since the last restart.
    grown: u64,
    /// When the next measurement may be, unless none is ever needed.
    next: Option<Instant>,
    /// Whether the guest has run since the last.
    stale: bool,
}

impl Footprint {
    pub(super) fn of(image: &Image) -> Self {
        Self {
            copied: image.copied_bytes(),
            grown: 0,
            next: image.whole.then(|| Instant::now() + PAUSE.0),
            stale: false,
        }
    }

    /// The bytes that count toward the memory limit. Rewriting all that was copied is free.
    pub(super) fn charged(&self) -> u64 {
        self.grown.saturating_sub(self.copied)
    }

    /// The other bytes.
    pub(super) fn uncharged(&self) -> u64 {
        self.copied + self.grown.min(self.copied)
    }

    pub(super) fn guest_runs(&mut self) {
        self.stale = true;
    }

    pub(super) fn due_at(&self) -> Option<Instant> {
        self.next.filter(|_| self.stale)
    }

    /// Keeps the last figure if the page map cannot be read.
    pub(super) fn measure(&mut self, space: &Space) {
        let began = Instant::now();
        self.grown = match space.copies_of_image() {
            Some(copies) => copies.map(|copy| size(&copy)).sum(),
            None => growth(space.image()).unwrap_or(self.grown),
        };
        self.next = Some(Instant::now() + PAUSE.0.max(PAUSE.1 * began.elapsed()));
        self.stale = false;
    }
}

fn growth(image: &Image) -> std::io::Result<u64> {
    let pagemap = File::open("/proc/thread-self/pagemap")?;
    let (mut entries, mut pages) = (vec![[0; 8]; BATCH as usize], 0);
    let is_hole = |address| {
        let index = image.copied.partition_point(|run| run.end <= address);
        image
            .copied
            .get(index)
            .is_none_or(|run| address < run.start)
    };
    for part in &image.parts {
        for start in part.range.clone().step_by((BATCH * PAGE) as usize) {
            let entries = &mut entries[..BATCH.min((part.range.end - start) / PAGE) as usize];
            let host = image.memory.start() + part.offset + (start - part.range.start);
            pagemap.read_exact_at(entries.as_flattened_mut(), host / PAGE * 8)?;
            for (address, entry) in (start..).step_by(PAGE as usize).zip(entries) {
                let entry = u64::from_ne_bytes(*entry);
                if entry & PRESENT_OR_SWAPPED != 0 {
                    pages += u64::from(entry & FROM_FILE == 0) + u64::from(is_hole(address));
                }
            }
        }
    }
    Ok(pages * PAGE)
}
