//! Memory for the pages that cannot go into the file yet.
//!
//! It is mapped directly, because the global allocator may itself live in the area.

use std::ops::Range;

use crate::mapping::{Backing, Mapping};
use crate::pages::{Page, runs};
use crate::{PAGE, Result};

/// The free pages that stay resident for the next version.
const SPARE: usize = 64;
/// The bytes of a slab that get their pages together.
const BATCH: usize = 16 * PAGE;

#[derive(Debug, Default)]
pub(crate) struct Pool {
    slabs: Vec<Mapping>,
    /// Free and resident.
    warm: Vec<Page>,
    /// Free, and given back to the kernel.
    cold: Vec<Page>,
    /// The addresses in the last slab that were never used.
    fresh: Range<usize>,
    in_use: usize,
}

impl Pool {
    pub(crate) fn take(&mut self) -> Result<Page> {
        let page = match self.warm.pop().or_else(|| self.cold.pop()) {
            Some(page) => page,
            None => self.take_fresh()?,
        };
        self.in_use += 1;
        Ok(page)
    }

    fn take_fresh(&mut self) -> Result<Page> {
        if self.fresh.is_empty() {
            let len = (SPARE * PAGE) << self.slabs.len().min(10);
            let slab = Mapping::new(len, Backing::Anonymous)?.hidden();
            // A huge page would make a slab cost more than the pages that it holds.
            slab.advise(0..len, libc::MADV_NOHUGEPAGE);
            self.fresh = slab.base()..slab.base() + len;
            self.slabs.push(slab);
        }
        // A pool that has outgrown its first slab is likely to grow on, and a fault for each page is slow.
        if let [_, .., slab] = &self.slabs[..]
            && self.fresh.len().is_multiple_of(BATCH)
        {
            let offset = self.fresh.start - slab.base();
            slab.advise(offset..offset + BATCH, libc::MADV_POPULATE_WRITE);
        }
        self.fresh.start += PAGE;
        // SAFETY: the page lies in a slab, and slabs stay mapped while any page is in use.
        Ok(unsafe { Page::at(self.fresh.start - PAGE) })
    }

    pub(crate) fn give(&mut self, page: Page) {
        self.in_use -= 1;
        self.warm.push(page);
    }

    pub(crate) fn has_excess(&self) -> bool {
        self.warm.len() > SPARE
    }

    /// Returns some free memory to the kernel, or all of it by way of `trash`.
    pub(crate) fn trim(&mut self, trash: &mut Vec<Mapping>) {
        if self.in_use == 0 {
            trash.append(&mut std::mem::take(self).slabs);
            return;
        }
        let batch = self.warm.split_off(self.warm.len().saturating_sub(256));
        let mut numbers: Vec<_> = batch.iter().map(|page| page.address() / PAGE).collect();
        numbers.sort_unstable();
        for run in runs(&numbers) {
            // SAFETY: these pages are ours and free.
            unsafe {
                libc::madvise(
                    (run.start * PAGE) as _,
                    run.len() * PAGE,
                    libc::MADV_DONTNEED,
                )
            };
        }
        self.cold.extend(batch);
    }
}
