//! Thawing works from the top down: it brings the file up to date, and then makes that part live.
//! It can stop anywhere, so a step is bounded however large the area is. Nobody may write meanwhile:
//! here the caller sees to that, and in `held_thaw.rs` a hold does.

use std::time::{Duration, Instant};

use orbit_process::heap_bypass::NoWritePermits;

use super::Engine;
use crate::host::Swap;
use crate::mapping::Mapping;
use crate::pace::Pace;
use crate::store::TIDY_STEP;
use crate::sweeps::{CHUNK, Preparation};
use crate::{Mode, PAGE, Result};

/// How long one bounded step of a thaw goes on starting new work.
pub(crate) const THAW_STEP: Duration = Duration::from_micros(800);
/// The kernel moves tracked page tables entry by entry, so they go this many pages at a time.
const TRACKED_MOVE: usize = 16 * CHUNK;

impl Engine {
    pub(super) fn can_thaw(&self) -> bool {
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
        let no_permits = self.options.heap.then(NoWritePermits::try_take);
        let holds_our_heap = self.holds_our_heap();
        if !matches!(no_permits, Some(None)) {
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

    /// If the global allocator serves us from this area even in a bypass, our own threads write it.
    pub(super) fn holds_our_heap(&self) -> bool {
        (self.host.space()).contains(&*std::hint::black_box(Box::new(0u8)))
    }

    /// Does what must come before a thaw while it `has_time`, and says whether that is done.
    pub(super) fn ready_for_thaw(&mut self, has_time: impl Fn() -> bool) -> bool {
        self.holes.check_before_thaw(&self.host);
        while self.store.versions().has_backlog() || self.holes.is_scanning() {
            self.tidy(TIDY_STEP);
            self.holes.scan_step(&mut self.host);
            if !has_time() {
                return false;
            }
        }
        true
    }

    fn thaw_while(&mut self, has_time: impl Fn() -> bool) -> Result<()> {
        if !self.ready_for_thaw(&has_time) {
            return Ok(());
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
                self.host.thaw(first, Swap::Promised(&mut self.trash))?;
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

    /// Removes what obstacles to a thaw it can.
    pub(crate) fn begin_to_settle(&mut self) -> Result<()> {
        self.poll_pin();
        self.catch_up()?;
        self.tidy(usize::MAX);
        self.thaw_refused = false;
        Ok(())
    }

    /// Returns all that finished snapshots cost, to be unmapped.
    pub(crate) fn finish_settling(&mut self) -> Vec<Mapping> {
        if self.is_thawed() {
            (self.pace, _) = (Pace::default(), self.sweeps.stop());
        }
        self.store.trim(&mut self.trash);
        while self.store.has_excess() {
            self.store.trim(&mut self.trash);
        }
        std::mem::take(&mut self.trash)
    }
}
