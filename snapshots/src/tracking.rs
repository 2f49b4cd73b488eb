//! Finding the frozen pages that differ from their stored contents.
//!
//! Every source of candidates may report too much, and none too little. A page is protected
//! before it is compared or copied, so a write that races with either is reported next time.

use std::ops::Range;
use std::sync::Arc;

use crate::engine::Engine;
use crate::hot::HotPages;
use crate::pagemap::Pagemap;
use crate::pages::runs;
use crate::{Mode, PAGE, Take, Tracker};

/// A run of reported pages this long may come from reading, which is worth a question to rule out.
const LONG_RUN: usize = 64;

#[derive(Debug)]
pub(crate) struct Tracking {
    pagemap: Arc<Pagemap>,
    wanted: Tracker,
    /// Whether all frozen pages are registered for write protection.
    on: bool,
    hot: HotPages,
    /// A buffer for the kernel's answers.
    found: Vec<Range<usize>>,
}

impl Tracking {
    pub(crate) fn new(pagemap: Arc<Pagemap>, wanted: Option<Tracker>) -> Self {
        let wanted = wanted.unwrap_or(Tracker::PagemapScan);
        Self {
            pagemap,
            wanted,
            on: false,
            hot: HotPages::default(),
            found: Vec::new(),
        }
    }

    pub(crate) fn is_available(&self) -> bool {
        self.wanted == Tracker::PagemapScan && self.pagemap.tracker() == Tracker::PagemapScan
    }

    pub(crate) fn is_on(&self) -> bool {
        self.on
    }
}

impl Engine {
    /// Whether the frozen pages are few enough to compare with no system call.
    pub(crate) fn compares_all(&self) -> bool {
        self.host.frozen <= self.copy_limit
    }

    /// Starts write tracking if the kernel can. It waits until it is needed, because the kernel
    /// maps a tracked range one page per read fault, and an untracked one sixteen.
    pub(crate) fn start_tracking(&mut self) -> bool {
        if !self.tracking.on && self.tracking.wanted == Tracker::PagemapScan {
            let all = self.space.addresses(&(0..self.host.frozen));
            self.tracking.on = self.tracking.pagemap.register(all);
        }
        self.tracking.on
    }

    /// Covers the newly frozen pages, which start at `from`.
    pub(crate) fn extend_tracking(&mut self, from: usize) {
        let new = self.space.addresses(&(from..self.host.frozen));
        self.tracking.on = self.tracking.on && from > 0 && self.tracking.pagemap.register(new);
    }

    pub(crate) fn find_for_snapshot(&mut self, take: Take) {
        let all = 0..self.host.frozen;
        self.recover_discarded();
        if self.compares_all() {
            return self.compare(all);
        }
        if !take.full {
            self.start_tracking();
        } else if std::mem::take(&mut self.tracking.on) {
            self.tracking.pagemap.unregister(self.space.addresses(&all));
        }
        self.find(all);
        if self.tracking.on && self.copy_limit > 0 {
            self.tracking.hot.observe(&self.changed);
        }
    }

    /// Adds to `changed` every page in `pages` that differs from its stored contents.
    pub(crate) fn find(&mut self, pages: Range<usize>) {
        if self.compares_all() {
            return self.compare(pages);
        }
        if !self.tracking.on {
            return self.for_private(pages, Self::compare);
        }
        let hot = std::mem::take(&mut self.tracking.hot);
        let mut at = pages.start;
        for run in runs(hot.pages()) {
            let run = run.start.max(at)..run.end.min(pages.end);
            if !run.is_empty() {
                self.find_written(at..run.start);
                at = run.end;
                self.compare(run);
            }
        }
        self.find_written(at..pages.end);
        self.tracking.hot = hot;
    }

    fn find_written(&mut self, pages: Range<usize>) {
        let mut found = std::mem::take(&mut self.tracking.found);
        if !self
            .tracking
            .pagemap
            .take_written(self.space.addresses(&pages), &mut found)
        {
            self.tracking.on = false;
            self.for_private(pages, Self::compare);
        }
        // Copying an unchanged page into the file is harmless, but as a delta it costs memory.
        let accept = if self.versions.horizon().is_some() {
            Self::compare
        } else {
            Self::mark
        };
        for run in found.drain(..) {
            let run = self.space.pages(&run);
            for start in run.clone().step_by(8 * LONG_RUN) {
                let part = start..run.end.min(start + 8 * LONG_RUN);
                if part.len() >= LONG_RUN && !self.may_be_private(start) {
                    self.for_private(part, accept);
                } else {
                    accept(self, part);
                }
            }
        }
        self.tracking.found = found;
    }

    fn may_be_private(&self, page: usize) -> bool {
        !self.private_runs(page..page + 1).is_empty()
    }

    fn private_runs(&self, pages: Range<usize>) -> Vec<Range<usize>> {
        let (addresses, mut found) = (self.space.addresses(&pages), Vec::new());
        if !self
            .tracking
            .pagemap
            .private(addresses.clone(), self.tracking.wanted, &mut found)
        {
            found.clear();
            found.push(addresses);
        }
        found
    }

    fn for_private(&mut self, pages: Range<usize>, visit: fn(&mut Self, Range<usize>)) {
        for run in self.private_runs(pages) {
            visit(self, self.space.pages(&run));
        }
    }

    fn mark(&mut self, pages: Range<usize>) {
        for page in pages {
            self.changed.insert(page);
        }
    }

    fn compare(&mut self, pages: Range<usize>) {
        for page in pages {
            if !self.changed.contains(page) && !self.space.page(page).equals(self.stored(page)) {
                self.changed.insert(page);
            }
        }
    }

    /// `MADV_DONTNEED` turns a private page back into the file's, and no tracker reliably says
    /// so. That matters only where a delta is ahead of the file. One word that still differs
    /// from the file proves such a page private; any other is made so, and compared.
    fn recover_discarded(&mut self) {
        if self.versions.deltas() == 0 || self.mode == Mode::Copy {
            return;
        }
        let mut suspects = Vec::new();
        for (page, delta) in self.versions.iter_mut() {
            match self
                .space
                .page(page)
                .difference(self.host.page(page), delta.witness)
            {
                Some(word) => delta.witness = word,
                None => suspects.push(page),
            }
        }
        for page in suspects {
            self.space.page(page).make_private();
            self.compare(page..page + 1);
        }
    }

    /// Frees `pages`, so that they read as zeros. Returns those that must be zeroed by hand.
    /// Allocates and frees nothing.
    pub(crate) fn discard(&mut self, pages: Range<usize>) -> Range<usize> {
        let shared_with_others = self.versions.horizon().is_some()
            || self.versions.deltas() > 0
            || self.pins.reads_parent();
        let first = if shared_with_others {
            self.host.frozen.clamp(pages.start, pages.end)
        } else {
            pages.start
        };
        let offsets = first * PAGE..pages.end * PAGE;
        if offsets.is_empty() || !self.host.file.punch(&offsets) {
            return pages;
        }
        self.generation += 1;
        if !self.space.mapping.advise(offsets, libc::MADV_DONTNEED) {
            // Locked pages cannot be dropped.
            for page in first..pages.end.min(self.host.frozen) {
                self.space.page(page).zero();
            }
        }
        for page in first..pages.end.min(self.host.frozen) {
            self.changed.remove(page);
        }
        pages.start..first
    }
}
