//! An area's snapshot state, and the operations that span its parts.

mod background;
mod cut;
mod held_thaw;
mod shield;
mod thaw;

pub(crate) use background::Errand;
pub(crate) use held_thaw::Step;
pub(crate) use thaw::THAW_STEP;

use std::ops::Range;
use std::sync::Arc;
use std::time::Instant;

use orbit_process::fork;

use crate::changes::Changes;
use crate::fork::{Inheritance, Pins};
use crate::holes::Holes;
use crate::host::HostMapping;
use crate::huge::Huge;
use crate::mapping::Mapping;
use crate::pace::{Pace, RUSH_BELOW};
use crate::pages::bytes;
use crate::self_thaw::SelfThaw;
use crate::space::Space;
use crate::store::Store;
use crate::sweeps::{AHEAD_FROM, Sweeps};
use crate::{Error, Mode, Options, PAGE, Result, State, Stats, Take, futexes};

/// The versions up to `through` must go, because snapshots cost `needed` bytes.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Revocation {
    pub(crate) through: u64,
    pub(crate) needed: usize,
}

#[derive(Debug)]
pub(crate) struct Engine {
    options: Options,
    host: HostMapping,
    store: Store,
    changes: Changes,
    holes: Holes,
    pins: Pins,
    sweeps: Sweeps,
    pace: Pace,
    trim_at: Option<Instant>,
    /// Mappings that wait to be unmapped.
    trash: Vec<Mapping>,
    /// Set when a thaw has met an obstacle, until the next snapshot.
    thaw_refused: bool,
    self_thaw: SelfThaw,
    huge: Huge,
    written_pages: usize,
}

impl Engine {
    pub(crate) fn new(
        space: Arc<Space>,
        options: &Options,
        past: &mut Inheritance,
    ) -> Result<Self> {
        let mut host = HostMapping::new(space.clone(), past.layers(&space)?)?;
        host.survey(0..host.frozen());
        let mut engine = Self {
            options: options.clone(),
            changes: Changes::new(options, &host),
            host,
            store: Store::default(),
            holes: Holes::default(),
            pins: std::mem::take(past).into_pins(),
            sweeps: Sweeps::default(),
            pace: Pace::default(),
            trim_at: None,
            trash: Vec::new(),
            thaw_refused: false,
            self_thaw: SelfThaw::default(),
            huge: Huge::default(),
            written_pages: 0,
        };
        // The next snapshot tries again, and reports a failure.
        let _ = engine.catch_up();
        Ok(engine)
    }

    pub(crate) fn host(&self) -> &HostMapping {
        &self.host
    }

    pub(crate) fn store(&self) -> &Store {
        &self.store
    }

    /// Whether the area may have live pages now.
    fn may_share(&self) -> bool {
        self.options.mode != Mode::Copy && !fork::is_pending() && futexes::can_find_sleepers()
    }

    /// Freezes what grew while the area was detached, and attaches it if it may be.
    pub(crate) fn catch_up(&mut self) -> Result<()> {
        let attach = self.may_share();
        if !attach {
            self.host.detach();
        }
        let outcome = self.host.catch_up(attach);
        self.changes.follow(&self.host);
        outcome
    }

    /// Learns the state of the first `pages` pages, ahead of a snapshot.
    fn examine(&mut self, pages: usize, take: Take) -> Result<()> {
        self.poll_pin();
        self.catch_up()?;
        if !(self.options.never_remapped && (take.still || self.changes.compares_all(0..pages))) {
            self.host.survey(0..pages);
        }
        match self.options.mode {
            Mode::Copy => Ok(()),
            _ => self.host.check_not_replaced(),
        }
    }

    /// Holds a new version, and returns it with its length. A failure loses no change.
    pub(crate) fn snapshot(&mut self, take: Take) -> Result<(u64, usize)> {
        let pages = self.host.space().len() / PAGE;
        self.examine(pages, take)?;
        self.changes
            .find_for_snapshot(&self.host, &mut self.store, take);
        self.seal(pages, take)
    }

    /// Makes a version of the changes that were found.
    fn seal(&mut self, pages: usize, take: Take) -> Result<(u64, usize)> {
        self.check_limit()?;
        self.written_pages = self.changes.pages().len();
        self.store.begin();
        self.changes
            .store(&self.host, &mut self.store, 0..usize::MAX)?;
        if !take.still {
            let frozen = self.host.freeze(pages);
            self.changes.follow(&self.host);
            frozen?;
        }
        let version = self.store.hold_latest();
        self.plan(take);
        Ok((version, pages * PAGE))
    }

    /// Decides what happens between this snapshot and the next.
    fn plan(&mut self, take: Take) {
        let large = self.host.frozen() >= AHEAD_FROM;
        let written = self.written_pages + self.sweeps.pages_found();
        let ahead = (large && self.changes.is_tracking()).then_some(written);
        self.sweeps.plan(ahead, self.watches_limit());
        self.plan_thaw(written);
        self.watch_density();
        if self.options.mode != Mode::Copy {
            self.holes.watch(&self.host, take.still, true);
        }
        self.thaw_refused = false;
        let light =
            self.host.frozen() < RUSH_BELOW && !self.changes.compares_all(self.host.in_use());
        if light && !take.still && !take.full && self.changes.can_track() {
            self.pace.observe(Instant::now(), written);
        } else {
            self.pace = Pace::default();
        }
    }

    pub(crate) fn release(&mut self, version: u64) {
        self.store.release(&self.host, version);
    }

    pub(crate) fn tidy(&mut self, steps: usize) {
        self.store.tidy(&self.host, steps);
    }

    /// The memory that holding versions costs: one page for each superseded state of a page.
    fn cost(&self) -> usize {
        let changed = if self.store.has_readers() {
            self.changes.pages().len()
        } else {
            0
        };
        (self.store.versions().deltas() + changed) * PAGE
    }

    fn excess(&self) -> Option<(usize, usize)> {
        let limit = self.options.snapshot_limit?;
        Some((self.cost(), limit)).filter(|(needed, limit)| needed > limit)
    }

    fn check_limit(&mut self) -> Result<()> {
        if self.excess().is_some() {
            self.tidy(usize::MAX);
        }
        (self.excess()).map_or(Ok(()), |(needed, limit)| {
            Err(Error::SnapshotLimit { needed, limit })
        })
    }

    fn watches_limit(&self) -> bool {
        self.options.snapshot_limit.is_some()
            && !self.store.versions().held().is_empty()
            && !self.changes.compares_all(self.host.in_use())
    }

    pub(crate) fn stats(&self) -> Stats {
        Stats {
            mode: self.options.mode,
            state: State::of(self.options.mode, self.host.frozen() > 0),
            len: self.host.space().len(),
            written_pages: self.written_pages,
            versions: self.store.versions().held().len(),
            snapshot_bytes: self.cost(),
            frozen: self.why_frozen(),
            longest_hold: self.self_thaw.longest_hold(),
            huge_bytes: self.huge.bytes(),
        }
    }

    /// Frees `pages`, so that they read as zeros. Returns those that must be zeroed by hand.
    /// Allocates nothing.
    pub(crate) fn discard(&mut self, pages: Range<usize>) -> Range<usize> {
        // This may free, which only the heap's allocator is ready for.
        if self.options.heap {
            self.poll_pin();
        }
        let shared_with_others = self.store.has_readers()
            || self.store.versions().deltas() > 0
            || self.host.inherited().next().is_some()
            || fork::is_pending();
        let kept = if shared_with_others {
            self.host.frozen()
        } else {
            0
        };
        let (space, freed) = (
            self.host.space(),
            kept.clamp(pages.start, pages.end)..pages.end,
        );
        if freed.is_empty() || !self.host.punch(freed.clone()) {
            return pages;
        }
        self.store.touch();
        self.holes.discard(freed.clone());
        self.huge.discard(&freed);
        // The host's private pages cannot be dropped if they are locked.
        if !space.mapping.advise(bytes(&freed), libc::MADV_DONTNEED) {
            freed.clone().for_each(|page| space.page(page).zero());
        }
        self.changes.discard(freed.clone());
        pages.start..freed.start
    }
}
