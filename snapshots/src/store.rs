//! The *stored* contents of an area's frozen pages: a page's newest delta, or else the file's page.
//!
//! The file changes only under pages that the host holds privately, so the host never notices, and
//! only to contents that the oldest held version already had.

use std::ops::Range;

use crate::Result;
use crate::host::HostMapping;
use crate::mapping::Mapping;
use crate::pages::{Bits, Page};
use crate::pool::Pool;
use crate::versions::{Retired, Versions};

/// The deltas that one hold of the lock may tidy.
pub(crate) const TIDY_STEP: usize = 64;
/// Past this many pages a copy no longer fits in the cache.
const STREAM_FROM: usize = 1024;

/// One page of a version that is ahead of the file.
#[derive(Debug)]
pub(crate) struct Delta {
    pub(crate) contents: Page,
    /// A word in which the host's page last differed from the file's.
    witness: u16,
}

#[derive(Debug, Default)]
pub(crate) struct Store {
    versions: Versions<Delta>,
    pool: Pool,
    generation: u64,
}

impl Store {
    pub(crate) fn versions(&self) -> &Versions<Delta> {
        &self.versions
    }

    /// Whether a snapshot or a forked child reads the file.
    pub(crate) fn has_readers(&self) -> bool {
        self.versions.horizon().is_some()
    }

    /// Counts changes to the file, so that a view knows when its own pages may be stale.
    pub(crate) fn generation(&self) -> u64 {
        self.generation
    }

    /// Notes a change to the file that was made elsewhere.
    pub(crate) fn touch(&mut self) {
        self.generation += 1;
    }

    /// The same for so many pages.
    pub(crate) fn touch_many(&mut self, pages: usize) {
        self.generation += pages as u64;
    }

    pub(crate) fn set_pinned(&mut self, pinned: bool) {
        self.versions.set_pinned(pinned);
    }

    pub(crate) fn page(&self, host: &HostMapping, page: usize) -> Page {
        let delta = self.versions.lookup(page, u64::MAX);
        delta.map_or_else(|| host.page(page), |(_, delta)| delta.contents)
    }

    /// Starts the version that later deltas belong to.
    pub(crate) fn begin(&mut self) {
        self.versions.begin();
    }

    pub(crate) fn hold_latest(&mut self) -> u64 {
        self.versions.hold_latest()
    }

    pub(crate) fn release(&mut self, host: &HostMapping, version: u64) {
        self.versions.release(version);
        self.tidy(host, TIDY_STEP);
    }

    /// Stores the `changed` pages in `pages`, and takes them out of the set: as deltas of the latest
    /// version while somebody reads the file, and otherwise in the file, which cannot fail.
    pub(crate) fn write(
        &mut self,
        host: &HostMapping,
        changed: &mut Bits,
        pages: Range<usize>,
    ) -> Result<()> {
        let (space, stream) = (host.space(), changed.len() >= STREAM_FROM);
        let mut next = changed.first_in(pages.clone());
        let mut outcome = Ok(());
        while let Some(page) = next.filter(|_| outcome.is_ok()) {
            next = changed.first_in(page + 1..pages.end);
            if !host.allows(page, libc::PROT_READ) {
                continue;
            }
            if let Some(next) = next {
                space.page(next).prefetch();
                host.page(next).prefetch();
            }
            outcome = self.place_for(host, page).map(|to| {
                match stream && next == Some(page + 1) {
                    true => to.stream_from(space.page(page)),
                    false => to.copy_from(space.page(page)),
                }
                changed.remove(page);
            });
        }
        if stream {
            Page::fence();
        }
        outcome
    }

    fn place_for(&mut self, host: &HostMapping, page: usize) -> Result<Page> {
        if !self.has_readers() {
            while let Some(old) = self.versions.take_any(page) {
                self.pool.give(old.contents);
            }
            self.touch();
            return Ok(host.page(page));
        }
        let (contents, witness) = (self.pool.take()?, 0);
        (self.versions).record(page, Delta { contents, witness }, |old| {
            self.pool.give(old.contents)
        });
        Ok(contents)
    }

    /// Folds or frees up to `steps` deltas that no held version needs apart from the file.
    pub(crate) fn tidy(&mut self, host: &HostMapping, steps: usize) {
        for _ in 0..steps {
            match self.versions.retire() {
                None => break,
                Some(Retired::Nothing) => {}
                Some(Retired::Hidden(delta)) => self.pool.give(delta.contents),
                Some(Retired::Fold(page, delta)) => {
                    host.page(page).copy_from(delta.contents);
                    self.touch();
                    self.pool.give(delta.contents);
                }
            }
        }
    }

    /// The pages with a delta that the host may no longer hold privately. `MADV_DONTNEED` turns a
    /// private page back into the file's, and no tracker reliably says so. One word that still
    /// differs from the file rules that out.
    pub(crate) fn possibly_discarded(&mut self, host: &HostMapping) -> Vec<usize> {
        let mut suspects = Vec::new();
        self.versions.for_newest(|page, delta| {
            if host.allows(page, libc::PROT_WRITE) {
                match (host.space().page(page)).difference(host.page(page), delta.witness) {
                    Some(word) => delta.witness = word,
                    None => suspects.push(page),
                }
            }
        });
        suspects
    }

    /// Whether freed deltas take memory that is worth giving back.
    pub(crate) fn has_excess(&self) -> bool {
        self.pool.has_excess()
    }

    pub(crate) fn trim(&mut self, trash: &mut Vec<Mapping>) {
        self.pool.trim(trash);
    }

    /// Unmaps nothing, and frees nothing. A forked child would copy each page that it freed into.
    pub(crate) fn forget(self) {
        std::mem::forget(self.versions);
    }
}
