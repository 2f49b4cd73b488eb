//! An area's snapshot state, and taking a snapshot.
//!
//! The *stored* contents of a frozen page are its newest delta, or else the file's page. Three
//! rules make snapshots exact:
//!
//! 1. A frozen page that differs from its stored contents is in `changed`, or the next
//!    [`Engine::find`] puts it there. It leaves `changed` only by being stored.
//! 2. The file changes only under pages that the host holds privately, so the host never notices.
//! 3. The file changes only to contents that the oldest held version already had.

use std::ops::Range;
use std::sync::Arc;

use crate::chores::Chores;
use crate::fork::Pins;
use crate::host::HostMapping;
use crate::mapping::Mapping;
use crate::pagemap::Pagemap;
use crate::pages::{Bits, Page};
use crate::pool::Pool;
use crate::space::Space;
use crate::tracking::Tracking;
use crate::versions::{Retired, Versions};
use crate::{Error, Mode, Options, PAGE, Result, State, Stats, Take};

/// Up to this many pages, comparing an area is about as quick as asking the kernel about it.
const COPY_LIMIT: usize = 16;
/// Past this many pages a copy no longer fits in the cache.
const STREAM_FROM: usize = 1024;
/// The deltas that one hold of the lock may tidy.
pub(crate) const TIDY_STEP: usize = 64;

/// One page of a version that is ahead of the file.
#[derive(Debug)]
pub(crate) struct Delta {
    pub(crate) contents: Page,
    /// A word in which the host's page last differed from the file's.
    pub(crate) witness: u16,
}

#[derive(Debug)]
pub(crate) struct Engine {
    pub(crate) space: Arc<Space>,
    pub(crate) mode: Mode,
    /// The most pages that are compared without tracking.
    pub(crate) copy_limit: usize,
    pub(crate) snapshot_limit: Option<usize>,
    pub(crate) host: HostMapping,
    pub(crate) tracking: Tracking,
    pub(crate) changed: Bits,
    pub(crate) versions: Versions<Delta>,
    pub(crate) pool: Pool,
    /// Counts changes to the file, so that a view knows when its own pages may be stale.
    pub(crate) generation: u64,
    pub(crate) pins: Pins,
    pub(crate) chores: Chores,
    /// Mappings that wait to be unmapped.
    pub(crate) trash: Vec<Mapping>,
    /// Whether the area is the program's heap.
    pub(crate) heap: bool,
    /// Set once the area is found to hold our own allocations.
    pub(crate) never_thaw: bool,
    written_pages: usize,
}

impl Engine {
    /// Gives `space` a file. What is mapped already, as in a forked child, stays private.
    pub(crate) fn new(space: Arc<Space>, options: &Options, pagemap: Arc<Pagemap>) -> Result<Self> {
        let copy_limit = match options.mode {
            Mode::Auto => COPY_LIMIT,
            Mode::Cow => 0,
            Mode::Copy => usize::MAX,
        };
        let mut host = HostMapping::new(&space)?;
        if options.mode != Mode::Copy {
            host.attach(&space)?;
        }
        let mut changed = Bits::default();
        for page in (0..host.frozen).filter(|&page| !space.page(page).is_zero()) {
            changed.insert(page);
        }
        Ok(Self {
            space,
            mode: options.mode,
            copy_limit,
            snapshot_limit: options.snapshot_limit,
            host,
            tracking: Tracking::new(pagemap, options.tracker),
            changed,
            versions: Versions::default(),
            pool: Pool::default(),
            generation: 0,
            pins: Pins::default(),
            chores: Chores::default(),
            trash: Vec::new(),
            heap: options.heap,
            never_thaw: false,
            written_pages: 0,
        })
    }

    /// Holds a new version of the first `pages` pages. A failure loses no change.
    pub(crate) fn snapshot(&mut self, pages: usize, take: Take) -> Result<u64> {
        self.poll_pin();
        if self.mode == Mode::Copy {
            self.host.widen(pages)?;
            self.host.frozen = pages;
        }
        self.find_for_snapshot(take);
        self.check_limit()?;
        self.written_pages = self.changed.len();
        self.versions.begin();
        self.store(0..self.host.frozen)?;
        if !take.still {
            self.freeze(pages)?;
        }
        let version = self.versions.hold_latest();
        self.plan_sweeps();
        self.note_pace(take, self.written_pages);
        Ok(version)
    }

    pub(crate) fn freeze(&mut self, pages: usize) -> Result<()> {
        let from = self.host.frozen;
        if pages > from {
            self.host.freeze(&self.space, pages)?;
            self.extend_tracking(from);
        }
        Ok(())
    }

    pub(crate) fn stored(&self, page: usize) -> Page {
        let delta = self.versions.lookup(page, u64::MAX);
        delta.map_or_else(|| self.host.page(page), |(_, delta)| delta.contents)
    }

    /// Stores the changed pages in `pages`: as deltas of the latest version while somebody reads
    /// the file, and otherwise in the file.
    pub(crate) fn store(&mut self, pages: Range<usize>) -> Result<()> {
        let direct = self.versions.horizon().is_none();
        let stream = self.changed.len() >= STREAM_FROM;
        let mut next = self.changed.first_in(pages.clone());
        let mut outcome = Ok(());
        while let Some(page) = next {
            next = self.changed.first_in(page + 1..pages.end);
            if let Some(next) = next {
                self.space.page(next).prefetch();
                self.host.page(next).prefetch();
            }
            let to = match self.place_for(page, direct) {
                Ok(to) => to,
                Err(error) => {
                    outcome = Err(error);
                    break;
                }
            };
            if stream && next == Some(page + 1) {
                to.stream_from(self.space.page(page));
            } else {
                to.copy_from(self.space.page(page));
            }
            self.changed.remove(page);
        }
        if stream {
            Page::fence();
        }
        outcome
    }

    fn place_for(&mut self, page: usize, direct: bool) -> Result<Page> {
        if direct {
            while let Some(old) = self.versions.take_any(page) {
                self.pool.give(old.contents);
            }
            self.generation += 1;
            return Ok(self.host.page(page));
        }
        let contents = self.pool.take()?;
        let delta = Delta {
            contents,
            witness: 0,
        };
        self.versions
            .record(page, delta, |old| self.pool.give(old.contents));
        Ok(contents)
    }

    pub(crate) fn release(&mut self, version: u64) {
        self.versions.release(version);
        self.tidy(TIDY_STEP);
    }

    /// Folds or frees up to `steps` deltas that no held version needs apart from the file.
    pub(crate) fn tidy(&mut self, steps: usize) {
        for _ in 0..steps {
            match self.versions.retire() {
                None => break,
                Some(Retired::Nothing) => {}
                Some(Retired::Hidden(delta)) => self.pool.give(delta.contents),
                Some(Retired::Fold(page, delta)) => {
                    self.host.page(page).copy_from(delta.contents);
                    self.generation += 1;
                    self.pool.give(delta.contents);
                }
            }
        }
    }

    /// The memory that holding versions costs: one page for each superseded state of a page.
    pub(crate) fn cost(&self) -> usize {
        let changed = self.versions.horizon().map_or(0, |_| self.changed.len());
        (self.versions.deltas() + changed) * PAGE
    }

    fn check_limit(&mut self) -> Result<()> {
        let Some(limit) = self.snapshot_limit else {
            return Ok(());
        };
        if self.cost() > limit {
            self.tidy(usize::MAX);
        }
        match self.cost() {
            needed if needed > limit => Err(Error::SnapshotLimit { needed, limit }),
            _ => Ok(()),
        }
    }

    pub(crate) fn stats(&self) -> Stats {
        Stats {
            mode: self.mode,
            state: match self.host.frozen {
                _ if self.mode == Mode::Copy => State::Copied,
                0 => State::Live,
                _ => State::Frozen,
            },
            len: self.space.len(),
            written_pages: self.written_pages,
            versions: self.versions.held().len(),
            snapshot_bytes: self.cost(),
        }
    }
}
