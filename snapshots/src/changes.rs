//! Finding the frozen pages that differ from their stored contents.
//!
//! Such a page is in the set, or the next [`Changes::find`] puts it there, and it leaves only by
//! being stored. Every source of candidates may report too much, and none too little. A page is
//! protected before it is compared or copied, so a write that races with either is reported next
//! time.

use std::ops::Range;
use std::sync::Arc;

use crate::host::HostMapping;
use crate::hot::HotPages;
use crate::pagemap::{Pagemap, Private};
use crate::pages::{Bits, runs};
use crate::store::Store;
use crate::{Mode, Options, Result, Take, Tracker};

/// Up to this many pages, comparing an area is about as quick as asking the kernel about it.
const COPY_LIMIT: usize = 16;
/// A run of reported pages this long may come from reading, which is worth a question to rule out.
const LONG_RUN: usize = 64;

#[derive(Debug)]
pub(crate) struct Changes {
    pages: Bits,
    /// The most pages that are compared without tracking.
    copy_limit: usize,
    pagemap: Arc<Pagemap>,
    wanted: Tracker,
    /// How many pages are registered for write protection. Zero while tracking is off.
    tracked: usize,
    hot: HotPages,
    /// The pages that were private just before a hold began.
    before_hold: Vec<Range<usize>>,
    /// A buffer for the kernel's answers.
    found: Vec<Range<usize>>,
}

/// The two sides of a comparison.
type Sides<'a> = (&'a HostMapping, &'a Store);
type Visit = fn(&mut Changes, Sides<'_>, Range<usize>);

impl Changes {
    /// The new file of `host` is empty, so whatever shows through from an ancestor's has changed.
    pub(crate) fn new(options: &Options, host: &HostMapping) -> Self {
        let mut pages = Bits::default();
        for (inherited, file) in host.inherited() {
            let mut next = inherited.start;
            // Reading a hole would fill it.
            while let page = file.data_from(next).unwrap_or(next)
                && page < inherited.end
            {
                if !host.allows(page, libc::PROT_READ) || !host.space().page(page).is_zero() {
                    pages.insert(page);
                }
                next = page + 1;
            }
        }
        Self {
            pages,
            copy_limit: match options.mode {
                Mode::Auto => COPY_LIMIT,
                Mode::Cow => 0,
                Mode::Copy => usize::MAX,
            },
            pagemap: Pagemap::get(),
            wanted: options.tracker.unwrap_or(Tracker::PagemapScan),
            tracked: 0,
            hot: HotPages::default(),
            before_hold: Vec::new(),
            found: Vec::new(),
        }
    }

    pub(crate) fn pages(&self) -> &Bits {
        &self.pages
    }

    /// Whether so many pages are few enough to compare with no system call.
    pub(crate) fn compares_all(&self, pages: Range<usize>) -> bool {
        pages.len() <= self.copy_limit
    }

    pub(crate) fn can_track(&self) -> bool {
        self.wanted == Tracker::PagemapScan && self.pagemap.tracker() == Tracker::PagemapScan
    }

    pub(crate) fn is_tracking(&self) -> bool {
        self.tracked > 0
    }

    /// Tracks writes to all frozen pages if the kernel can. That waits until it is needed, because
    /// the kernel maps a tracked range one page per read fault, and an untracked one sixteen.
    pub(crate) fn start_tracking(&mut self, host: &HostMapping) -> bool {
        if self.tracked == 0 && self.pagemap.is_lost() {
            self.pagemap = Pagemap::get();
        }
        let new = self.tracked..host.frozen();
        if !new.is_empty() && self.wanted == Tracker::PagemapScan {
            let registered = self.pagemap.register(host.space().addresses(&new));
            self.tracked = if registered { new.end } else { 0 };
        }
        self.is_tracking()
    }

    /// Follows a freeze or a thaw.
    pub(crate) fn follow(&mut self, host: &HostMapping) {
        self.tracked = self.tracked.min(host.frozen());
        if self.is_tracking() {
            self.start_tracking(host);
        }
    }

    /// This writes the host's pages, without changing them.
    pub(crate) fn find_discarded(&mut self, host: &HostMapping, store: &mut Store) {
        if self.copy_limit != usize::MAX {
            for page in store.possibly_discarded(host) {
                host.space().page(page).make_private();
                self.compare((host, store), page..page + 1);
            }
        }
    }

    fn stop_tracking(&mut self, host: &HostMapping, from: usize) {
        if self.tracked > from {
            let tracked = from..std::mem::replace(&mut self.tracked, from);
            self.pagemap.unregister(host.space().addresses(&tracked));
        }
    }

    /// Ends the tracking of the topmost `pages`, since a mapping can have only one userfaultfd. [`Self::find_held`] follows.
    pub(crate) fn ready_for_hold(&mut self, host: &HostMapping, pages: Range<usize>) {
        self.stop_tracking(host, pages.start);
        let is_asked = !self.compares_all(host.in_use());
        self.before_hold =
            Vec::from_iter(is_asked.then(|| self.private_runs(host, pages, Private::All))).concat();
    }

    /// Ends the tracking of the topmost `pages`, and adds all that are private without reading them.
    /// Once they are `protected`, the kernel no longer tells which are swapped out.
    pub(crate) fn mark_private(
        &mut self,
        host: &HostMapping,
        pages: Range<usize>,
        protected: bool,
    ) {
        self.stop_tracking(host, pages.start);
        let which = if protected {
            Private::Present
        } else {
            Private::All
        };
        for run in self.private_runs(host, pages, which) {
            (host.space().pages(&run)).for_each(|page| _ = self.pages.insert(page));
        }
    }

    /// Adds those of `pages`, which ascend, that are private or not present.
    pub(crate) fn mark_private_among(&mut self, host: &HostMapping, pages: &[usize]) {
        let (Some(&first), Some(&last)) = (pages.first(), pages.last()) else {
            return;
        };
        for run in self.private_runs(host, first..last + 1, Private::All) {
            let run = host.space().pages(&run);
            let within = pages[pages.partition_point(|&page| page < run.start)..].iter();
            (within.take_while(|&&page| page < run.end))
                .for_each(|&page| _ = self.pages.insert(page));
        }
    }

    /// As [`Self::find`], for pages that a hold has protected.
    pub(crate) fn find_held(&mut self, sides: Sides<'_>, pages: Range<usize>) {
        let (space, in_use) = (sides.0.space(), sides.0.in_use());
        let pages = pages.start.min(in_use.end)..pages.end.min(in_use.end);
        if self.compares_all(in_use) {
            return self.compare(sides, pages);
        }
        let mut private = std::mem::take(&mut self.before_hold);
        private.extend(self.private_runs(sides.0, pages.clone(), Private::Present));
        private.sort_unstable_by_key(|run| run.start);
        let mut next = pages.start;
        for run in private.iter().map(|run| space.pages(run)) {
            self.compare(sides, next.max(run.start)..run.end.min(pages.end));
            next = next.max(run.end);
        }
    }

    pub(crate) fn find_for_snapshot(&mut self, host: &HostMapping, store: &mut Store, take: Take) {
        let all = host.in_use();
        self.find_discarded(host, store);
        let small = self.compares_all(all.clone());
        if !small && !take.full {
            self.start_tracking(host);
        } else if !small {
            self.stop_tracking(host, 0);
        }
        self.find((host, store), all);
        if !small && self.is_tracking() && self.copy_limit > 0 {
            self.hot.observe(&self.pages);
        }
    }

    /// Adds every page in `pages` that differs from its stored contents.
    pub(crate) fn find(&mut self, sides: Sides<'_>, pages: Range<usize>) {
        let in_use = sides.0.in_use();
        let pages = pages.start.min(in_use.end)..pages.end.min(in_use.end);
        if self.compares_all(in_use) {
            return self.compare(sides, pages);
        }
        if !self.is_tracking() {
            return self.for_private(sides, pages, Self::compare);
        }
        let hot = std::mem::take(&mut self.hot);
        let mut at = pages.start;
        for run in runs(hot.pages()) {
            let run = run.start.max(at)..run.end.min(pages.end);
            if !run.is_empty() {
                self.find_written(sides, at..run.start);
                at = run.end;
                self.compare(sides, run);
            }
        }
        self.find_written(sides, at..pages.end);
        self.hot = hot;
    }

    /// Stores what was found in `pages`. A failure loses no change.
    pub(crate) fn store(
        &mut self,
        host: &HostMapping,
        store: &mut Store,
        pages: Range<usize>,
    ) -> Result<()> {
        store.write(host, &mut self.pages, pages)
    }

    /// These pages are the same in the host and in the file now.
    pub(crate) fn discard(&mut self, pages: Range<usize>) {
        self.pages.remove_all(pages);
    }

    fn find_written(&mut self, sides: Sides<'_>, pages: Range<usize>) {
        let (space, mut found) = (sides.0.space(), std::mem::take(&mut self.found));
        if !self
            .pagemap
            .take_written(space.addresses(&pages), &mut found)
        {
            self.tracked = 0;
            self.for_private(sides, pages, Self::compare);
        }
        // Copying an unchanged page into the file is harmless, but as a delta it costs memory.
        let accept: Visit = if sides.1.has_readers() {
            Self::compare
        } else {
            Self::mark
        };
        for run in found.drain(..) {
            let run = space.pages(&run);
            for start in run.clone().step_by(8 * LONG_RUN) {
                let part = start..run.end.min(start + 8 * LONG_RUN);
                if part.len() >= LONG_RUN
                    && self
                        .private_runs(sides.0, start..start + 1, Private::All)
                        .is_empty()
                {
                    self.for_private(sides, part, accept);
                } else {
                    accept(self, sides, part);
                }
            }
        }
        self.found = found;
    }

    fn private_runs(
        &self,
        host: &HostMapping,
        pages: Range<usize>,
        which: Private,
    ) -> Vec<Range<usize>> {
        let (addresses, mut found) = (host.space().addresses(&pages), Vec::new());
        if !self
            .pagemap
            .private(addresses.clone(), self.wanted, which, &mut found)
        {
            found.clear();
            found.push(addresses);
        }
        found
    }

    fn for_private(&mut self, sides: Sides<'_>, pages: Range<usize>, visit: Visit) {
        for run in self.private_runs(sides.0, pages, Private::All) {
            visit(self, sides, sides.0.space().pages(&run));
        }
    }

    fn mark(&mut self, _: Sides<'_>, pages: Range<usize>) {
        pages.for_each(|page| _ = self.pages.insert(page));
    }

    fn compare(&mut self, (host, store): Sides<'_>, pages: Range<usize>) {
        let is_same = |page| {
            host.allows(page, libc::PROT_READ)
                && host.space().page(page).equals(store.page(host, page))
        };
        for page in pages {
            if !self.pages.contains(page) && !is_same(page) {
                self.pages.insert(page);
            }
        }
    }
}
