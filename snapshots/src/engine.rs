//! An area's snapshot state, and the operations that span its parts: a snapshot, a thaw, the
//! background's work, and readying it for a fork.

use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use orbit_process::aside::NoPasses;
use orbit_process::hold::Userfault;
use orbit_process::{fork, is_single_threaded};

use crate::changes::Changes;
use crate::fork::{Inheritance, Pins};
use crate::holes::Holes;
use crate::host::{HostMapping, Staged};
use crate::mapping::Mapping;
use crate::pace::Pace;
use crate::pages::bytes;
use crate::space::Space;
use crate::store::{Store, TIDY_STEP};
use crate::sweeps::{AHEAD_FROM, CHUNK, Preparation, Sweeps};
use crate::worker::Due;
use crate::{Error, Mode, Options, PAGE, Result, State, Stats, Take, futexes};

/// How long one bounded step of a thaw goes on starting new work.
pub(crate) const THAW_STEP: Duration = Duration::from_micros(800);
/// The kernel moves tracked page tables entry by entry, so they go this many pages at a time.
const TRACKED_MOVE: usize = 16 * CHUNK;
/// The pages whose writers one step of a background thaw holds.
const HELD_STEP: usize = CHUNK / 2;
/// How long after a snapshot such a thaw may begin. Another may be about to follow.
const THAW_DELAY: Duration = Duration::from_millis(10);
/// An area of up to this many pages is copied before a fork, and needs no pin.
const COPIED_FOR_FORK: usize = 64;
/// How long freed deltas stay resident, in case more versions follow.
const TRIM_DELAY: Duration = Duration::from_millis(100);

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
    /// What lets the background thaw the area, and from when.
    self_thaw: Option<(Arc<Userfault>, Instant)>,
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
            self_thaw: None,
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
        (self.sweeps).plan(large && self.changes.is_tracking(), self.watches_limit());
        if self.options.mode != Mode::Copy {
            self.holes.watch(&self.host, take.still, true);
        }
        self.thaw_refused = false;
        // Scanning a large area is too slow to be done in a rush.
        let light = !large && !self.changes.compares_all(self.host.in_use());
        if light && !take.still && !take.full && self.changes.can_track() {
            self.pace.observe(Instant::now(), self.written_pages);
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
        // The host's private pages cannot be dropped if they are locked.
        if !space.mapping.advise(bytes(&freed), libc::MADV_DONTNEED) {
            freed.clone().for_each(|page| space.page(page).zero());
        }
        self.changes.discard(freed.clone());
        pages.start..freed.start
    }
}

/// The steps of a [`Cut`](crate::Cut).
impl Engine {
    /// Whether nothing was written since the last snapshot.
    pub(crate) fn is_unchanged(&mut self) -> bool {
        self.changes.find((&self.host, &self.store), 0..usize::MAX);
        self.changes.pages().len() == 0
    }

    pub(crate) fn ready_for_hold(&mut self, take: Take) -> Result<()> {
        self.examine(self.host.space().reserved() / PAGE, take)?;
        self.changes.find_discarded(&self.host, &mut self.store);
        Ok(())
    }

    /// Freezes the live pages, or if they are to be spared, returns that work half done.
    pub(crate) fn freeze_for_hold(&mut self, spare: bool) -> Result<Option<Staged>> {
        let staged = spare.then(|| self.host.stage()).flatten();
        if staged.is_none() {
            self.host.freeze(usize::MAX)?;
        }
        let all = 0..self.host.frozen();
        self.host.map_anonymous_pages(&all);
        self.changes.ready_for_hold(&self.host, all);
        Ok(staged)
    }

    /// Has the background thaw the area once it is free, since a hold is slow over private pages.
    pub(crate) fn thaw_afterwards(&mut self, userfault: &Arc<Userfault>) {
        if !self.changes.compares_all(self.host.in_use()) {
            self.self_thaw = Some((userfault.clone(), Instant::now() + THAW_DELAY));
        }
    }

    pub(crate) fn finish_freeze(&mut self, staged: Staged) -> Result<()> {
        self.host.finish(staged)
    }

    /// Holds a version of at most `mapped` pages, in which only the `held` ones can have changed.
    pub(crate) fn snapshot_held(
        &mut self,
        held: Range<usize>,
        mapped: usize,
        take: Take,
    ) -> Result<(u64, usize)> {
        self.changes.find_held((&self.host, &self.store), held);
        self.seal(mapped.min(self.host.space().len() / PAGE), take)
    }
}

/// Thawing works from the top down: it brings the file up to date, and then makes that part live.
/// It can stop anywhere, so a step is bounded however large the area is. Nobody may write meanwhile.
impl Engine {
    fn can_thaw(&self) -> bool {
        let is_free = !self.store.has_readers() && !self.thaw_refused;
        self.host.frozen() > 0 && self.host.is_attached() && self.may_share() && is_free
    }

    /// Small areas stay frozen: their snapshots then need no remapping.
    pub(crate) fn wants_thaw(&self) -> bool {
        !self.changes.compares_all(0..self.host.space().len() / PAGE)
            && self.can_thaw()
            && self.sweeps.thaw() != Preparation::Running
            && !self.holes.is_scanning()
            && self.pace.rush_ends().is_none()
    }

    pub(crate) fn is_thawed(&self) -> bool {
        self.host.frozen() == 0 || self.options.mode == Mode::Copy
    }

    /// Thaws for about `budget`, or to the end. Says whether nothing is frozen now.
    pub(crate) fn thaw(&mut self, budget: Option<Duration>) -> Result<bool> {
        // A coroutine's stack may lie in the area, and this very function writes that.
        let on_our_stack = self.host.space().contains(std::hint::black_box(&budget));
        if !self.can_thaw() || on_our_stack {
            return Ok(self.is_thawed());
        }
        let no_passes = self.options.heap.then(NoPasses::try_take);
        let holds_our_heap = self.holds_our_heap();
        if !matches!(no_passes, Some(None)) {
            let start = Instant::now();
            self.thaw_refused = true;
            if !holds_our_heap && !self.host.survey(0..self.host.frozen()) {
                let thawed =
                    self.thaw_while(|| budget.is_none_or(|budget| start.elapsed() < budget));
                self.changes.follow(&self.host);
                thawed?;
                self.thaw_refused = false;
            }
        }
        Ok(self.is_thawed())
    }

    /// If the global allocator serves us from this area even aside, then our own threads write it.
    fn holds_our_heap(&self) -> bool {
        (self.host.space()).contains(&*std::hint::black_box(Box::new(0u8)))
    }

    fn self_thaw_due(&self) -> Option<Instant> {
        self.self_thaw
            .as_ref()
            .filter(|_| self.wants_thaw())
            .map(|(_, at)| *at)
    }

    /// Thaws the topmost pages under a hold on their writers. Says whether to go on.
    fn thaw_held(&mut self, userfault: &Userfault) -> bool {
        self.holes.check_before_thaw(&self.host);
        let frozen = self.host.frozen();
        let pages = (frozen - 1) / HELD_STEP * HELD_STEP..frozen;
        if self.holes.is_scanning() {
            return true;
        } else if !self.host.is_unaltered(pages.clone()) || self.holds_our_heap() {
            return false;
        }
        self.host.map_anonymous_pages(&pages);
        self.changes.ready_for_hold(&self.host, pages.clone());
        let addresses = self.host.space().addresses(&pages);
        let thawed = userfault.protect(&addresses).is_ok() && {
            self.changes
                .find_held((&self.host, &self.store), pages.clone());
            self.store.touch();
            (self.changes.store(&self.host, &mut self.store, pages.clone())).is_ok()
                && userfault.is_open()
                // Lifting the private pages first would end their protection.
                && self.host.thaw(pages.start, None).is_ok()
        };
        userfault.release(&addresses);
        self.changes.follow(&self.host);
        if self.host.frozen() == 0 {
            self.pins.leave_ancestors();
        }
        thawed && pages.start > 0
    }

    fn thaw_while(&mut self, has_time: impl Fn() -> bool) -> Result<()> {
        self.holes.check_before_thaw(&self.host);
        while self.store.versions().has_backlog() || self.holes.is_scanning() {
            self.tidy(TIDY_STEP);
            self.holes.scan_step(&mut self.host);
            if !has_time() {
                return Ok(());
            }
        }
        self.store.touch();
        let mut first = self.host.frozen();
        while first > 0 {
            let chunk = (first - 1) / CHUNK * CHUNK..first;
            first = chunk.start;
            self.changes.find((&self.host, &self.store), chunk.clone());
            self.changes.store(&self.host, &mut self.store, chunk)?;
            let last = first == 0 || !has_time();
            if last || (self.changes.is_tracking() && self.host.frozen() - first >= TRACKED_MOVE) {
                self.host.thaw(first, Some(&mut self.trash))?;
            }
            if last {
                break;
            }
        }
        if first == 0 {
            self.pins.leave_ancestors();
        } else if self.sweeps.thaw() == Preparation::NotStarted
            && self.changes.start_tracking(&self.host)
        {
            self.sweeps.prepare_thaw();
        }
        Ok(())
    }

    /// Thaws fully if it can, and returns all that finished snapshots cost, to be unmapped.
    pub(crate) fn settle(&mut self) -> Result<Vec<Mapping>> {
        self.poll_pin();
        self.catch_up()?;
        self.tidy(usize::MAX);
        self.thaw_refused = false;
        if self.thaw(None)? {
            (self.pace, _) = (Pace::default(), self.sweeps.stop());
        }
        self.store.trim(&mut self.trash);
        while self.store.has_excess() {
            self.store.trim(&mut self.trash);
        }
        Ok(std::mem::take(&mut self.trash))
    }
}

/// The background's work comes in steps that hold the area's lock briefly.
impl Engine {
    /// When [`Self::work`] next has something to do.
    pub(crate) fn work_due(&mut self) -> Due {
        if self.store.versions().has_backlog() || !self.trash.is_empty() {
            return Due::Now;
        }
        let trim_at = || self.trim_at.unwrap_or_else(|| Instant::now() + TRIM_DELAY);
        self.trim_at = self.store.has_excess().then(trim_at);
        let all = [
            self.sweeps.due(),
            self.holes.due(),
            self.self_thaw_due(),
            self.trim_at,
            self.pace.rush_ends(),
        ];
        all.into_iter().flatten().min().map_or(Due::Never, Due::At)
    }

    /// Does one step. The caller unmaps what it returns, without the lock.
    pub(crate) fn work(&mut self) -> (Option<Mapping>, Option<Revocation>) {
        let (now, trash) = (Instant::now(), self.trash.pop());
        let is_due = |due: Option<Instant>| due.is_some_and(|due| due <= now);
        if is_due(self.pace.rush_ends()) {
            self.pace = Pace::default();
        }
        if is_due(self.holes.due()) {
            self.poll_pin();
            self.holes.work(&mut self.host, self.store.has_readers());
            self.changes.follow(&self.host);
        }
        if self.store.versions().has_backlog() {
            self.tidy(4 * TIDY_STEP);
        } else if is_due(self.trim_at) {
            self.store.trim(&mut self.trash);
        } else if is_due(self.self_thaw_due()) {
            self.self_thaw = self
                .self_thaw
                .take()
                .filter(|(userfault, _)| self.thaw_held(userfault));
        } else if let Some(chunk) =
            (self.sweeps).next_chunk(now, self.host.frozen(), self.watches_limit())
        {
            self.sweep(chunk, now);
            return (trash, self.revocation());
        }
        (trash, None)
    }

    fn sweep(&mut self, chunk: Range<usize>, started: Instant) {
        if !self.host.is_unaltered(chunk.clone()) {
            return self.sweeps.stop();
        }
        self.changes.find((&self.host, &self.store), chunk.clone());
        self.sweeps.found(self.changes.pages().iter(chunk.clone()));
        // Storing into the file cannot fail.
        if !self.store.has_readers() {
            let _ = self.changes.store(&self.host, &mut self.store, chunk);
        }
        (self.sweeps).swept(started.elapsed(), self.host.frozen(), self.watches_limit());
    }

    fn revocation(&self) -> Option<Revocation> {
        let ((needed, limit), held) = (self.excess()?, self.store.versions().held());
        // Every held version pays for the pages changed since the newest.
        let all_pay = self.changes.pages().len() * PAGE > limit;
        let through = *if all_pay { held.back() } else { held.front() }?;
        Some(Revocation { through, needed })
    }

    /// Ends the background's work, for good if the area is being destroyed.
    pub(crate) fn stop_work(&mut self) {
        self.sweeps.stop();
        self.holes.stop();
        self.self_thaw = None;
        self.pace = Pace::default();
    }

    /// Leaves the work to callers, as they come to need it.
    pub(crate) fn do_without_background(&mut self) {
        self.stop_work();
        self.trash.clear();
    }

    /// Whether futexes in the area may have changed their keys since this was last asked.
    pub(crate) fn take_rekeyed(&mut self) -> bool {
        self.host.take_rekeyed()
    }
}

/// `fork.rs` explains what a fork needs.
impl Engine {
    /// Lifts the pin if the children are gone.
    pub(crate) fn poll_pin(&mut self) {
        if self.pins.children_have_left() {
            self.store.set_pinned(false);
        }
    }

    /// Makes all of the area private, and keeps the file as it is for the child. Returns the pages
    /// that are live all the same.
    pub(crate) fn shield(&mut self) -> Range<usize> {
        self.host.detach();
        if self.options.mode == Mode::Copy {
            return 0..0;
        }
        if self.host.space().len() / PAGE <= COPIED_FOR_FORK {
            self.host.drop_room();
        }
        let _ = self.host.freeze_all();
        self.changes.follow(&self.host);
        self.poll_pin();
        let frozen = 0..self.host.frozen();
        if frozen.len() <= COPIED_FOR_FORK && self.host.is_unaltered(frozen.clone()) {
            frozen.for_each(|page| self.host.space().page(page).make_private());
        } else {
            // An earlier pin keeps the whole file as it is, so it serves later children too.
            if self.pins.pin_for_child() {
                self.store.set_pinned(true);
            }
            self.holes.watch(&self.host, false, !is_single_threaded());
        }
        self.host.live()
    }

    /// What a forked child keeps of its parent's engine.
    pub(crate) fn bequeath(self, to: &mut Inheritance) {
        to.receive(self.host.layers().cloned().collect(), self.pins);
        self.store.forget();
    }
}
