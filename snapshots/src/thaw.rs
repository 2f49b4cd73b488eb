//! Returning a frozen area to the live state, while nobody writes it.
//!
//! A thaw works from the top down: it brings the file up to date, then makes that part live. It
//! can stop anywhere, so a step is bounded however large the area is.

use std::time::{Duration, Instant};

use crate::aside::NoPasses;
use crate::chores::CHUNK;
use crate::engine::{Engine, TIDY_STEP};
use crate::{Mode, PAGE, Result};

/// How long one bounded step goes on starting new work.
pub(crate) const STEP: Duration = Duration::from_micros(800);
/// The kernel moves tracked page tables entry by entry, so they go this many pages at a time.
const TRACKED_MOVE: usize = 16 * CHUNK;

impl Engine {
    fn can_thaw(&self) -> bool {
        self.mode != Mode::Copy && self.versions.horizon().is_none() && !self.never_thaw
    }

    /// Small areas stay frozen: their snapshots then need no system call.
    pub(crate) fn wants_thaw(&self) -> bool {
        self.host.frozen > 0
            && self.space.len() / PAGE > self.copy_limit
            && self.can_thaw()
            && !self.chores.prepares_thaw()
            && !self.chores.in_rush()
    }

    /// Thaws for about `budget`, or to the end. Says whether nothing is frozen now.
    pub(crate) fn thaw(&mut self, budget: Option<Duration>) -> Result<bool> {
        // A coroutine's stack may lie in the area, and this very function writes that.
        let local = 0u8;
        let on_our_stack = self.holds(std::hint::black_box(&raw const local));
        if self.host.frozen > 0 && self.can_thaw() && !on_our_stack && !self.holds_our_heap() {
            let no_passes = self.heap.then(NoPasses::try_take);
            if matches!(no_passes, Some(None)) {
                return Ok(false);
            }
            let start = Instant::now();
            self.thaw_while(|| budget.is_none_or(|budget| start.elapsed() < budget))?;
        }
        Ok(self.is_thawed())
    }

    pub(crate) fn is_thawed(&self) -> bool {
        self.host.frozen == 0 || self.mode == Mode::Copy
    }

    fn thaw_while(&mut self, has_time: impl Fn() -> bool) -> Result<()> {
        while self.versions.has_backlog() {
            self.tidy(TIDY_STEP);
            if !has_time() {
                return Ok(());
            }
        }
        self.generation += 1;
        let mut first = self.host.frozen;
        while first > 0 {
            let chunk = (first - 1) / CHUNK * CHUNK..first;
            first = chunk.start;
            self.find(chunk.clone());
            self.store(chunk)?;
            let last = first == 0 || !has_time();
            if last || (self.tracking.is_on() && self.host.frozen - first >= TRACKED_MOVE) {
                self.host.thaw(&self.space, first, &mut self.trash)?;
            }
            if last {
                break;
            }
        }
        if first == 0 {
            self.pins.leave_parent();
        } else {
            self.prepare_thaw();
        }
        Ok(())
    }

    fn holds(&self, place: *const u8) -> bool {
        place.addr().wrapping_sub(self.space.base()) < self.space.reserved()
    }

    /// If the global allocator serves us from this area even aside, then our own threads write it,
    /// and no caller can promise otherwise.
    fn holds_our_heap(&mut self) -> bool {
        let probe = std::hint::black_box(Box::new(0u8));
        self.never_thaw = self.holds(&raw const *probe);
        self.never_thaw
    }
}
