//! Thawing under a hold on writers, which is safe whoever is writing.
//!
//! A step takes the topmost frozen blocks. It holds their writers, copies the private pages into the
//! file, and moves the window's page tables back. If the hold breaks, it has only made copies.

use std::ops::Range;
use std::time::{Duration, Instant};

use orbit_process::hold::{Hold, Means, Ranges, Urgency, Writers};
use orbit_process::{fork, is_single_threaded};

use super::Engine;
use crate::host::Swap;
use crate::pages::{bytes, runs};
use crate::{BLOCK, Frozen, Mode, PAGE, futexes, means};

/// How long the holder may be stuck, as on a lock that a held thread has.
const PATIENCE: Duration = Duration::from_millis(10);
/// How long all threads may take to park. Those that have are waiting meanwhile.
const PARKING_LIMIT: Duration = Duration::from_millis(100);
/// A run of zeros this long goes back to being a hole.
const LEAST_HOLE: usize = 16;

/// How a step has ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Step {
    /// There is more to do.
    Progress,
    /// It may succeed another time.
    Missed,
    /// The area is live, or cannot thaw now.
    Ended,
    /// This hold is no use.
    NoHold,
}

fn page_faults() -> Option<i64> {
    // SAFETY: all zeros is a valid record, which the call only writes.
    unsafe {
        let mut usage: libc::rusage = std::mem::zeroed();
        let is_known = libc::getrusage(libc::RUSAGE_SELF, &raw mut usage) == 0;
        is_known.then_some(usage.ru_minflt + usage.ru_majflt)
    }
}

impl Engine {
    /// Has the background thaw the area once nobody reads it.
    pub(super) fn plan_thaw(&mut self, written: usize) {
        if self.options.thaws_itself && self.host.frozen() > 0 && !self.is_small() {
            self.self_thaw.plan(means, written, self.host.frozen());
        }
    }

    /// A program that has only forked gets no thread for this.
    pub(crate) fn plan_thaw_after_fork(&mut self) {
        if !is_single_threaded() {
            self.plan_thaw(0);
        }
    }

    fn is_small(&self) -> bool {
        self.changes.compares_all(0..self.host.space().len() / PAGE)
    }

    pub(super) fn self_thaw_due(&self) -> Option<Instant> {
        let is_free = self.store.versions().held().is_empty() && self.pace.rush_ends().is_none();
        (self.self_thaw.due()).filter(|_| is_free && self.host.frozen() > 0)
    }

    /// The means for a step of the background's, if that can be taken now.
    pub(super) fn self_thaw_means(&mut self) -> Option<Means> {
        self.poll_pin();
        if self.thaw_refused {
            self.self_thaw.give_up(self.refusal());
        } else if !futexes::can_find_sleepers() {
            self.self_thaw.give_up(Frozen::NoProc);
        } else if self.catch_up().is_ok() && self.can_thaw() {
            return self.self_thaw.means();
        } else {
            self.self_thaw.put_off();
        }
        None
    }

    /// Takes that step, unless a snapshot has come in between.
    pub(crate) fn self_thaw_step(&mut self, means: &Means) {
        if self
            .self_thaw_due()
            .is_some_and(|due| due <= Instant::now())
        {
            match self.held_step(means) {
                Step::Missed => self.self_thaw.missed(),
                Step::NoHold => self.stay_frozen(Frozen::NoHold),
                Step::Progress | Step::Ended => {}
            }
        }
    }

    /// Whether the next held step would begin a thaw.
    pub(crate) fn is_before_thaw(&self) -> bool {
        self.self_thaw.is_first_step()
    }

    /// Leaves the area frozen until the next snapshot.
    pub(crate) fn stay_frozen(&mut self, reason: Frozen) {
        self.self_thaw.give_up(reason);
    }

    fn refusal(&self) -> Frozen {
        match (self.holds_our_heap(), self.host.is_unaltered(0..usize::MAX)) {
            (true, _) => Frozen::OwnHeap,
            (_, false) => Frozen::Altered,
            _ => Frozen::Failed,
        }
    }

    pub(super) fn why_frozen(&self) -> Option<Frozen> {
        let is_planned = self.self_thaw.due().is_some();
        Some(match () {
            () if self.is_thawed() => return None,
            () if !self.store.versions().held().is_empty() => Frozen::InUse,
            () if self.is_small() => Frozen::Small,
            () if self.store.has_readers() || fork::is_pending() => Frozen::Forked,
            () if !futexes::can_find_sleepers() => Frozen::NoProc,
            () if is_planned => Frozen::Thawing,
            () if !self.options.thaws_itself => Frozen::NoHold,
            () => self.self_thaw.obstacle().unwrap_or(Frozen::Forked),
        })
    }

    /// Takes one step. The caller is within `without_forks`.
    pub(crate) fn held_step(&mut self, means: &Means) -> Step {
        if self.options.mode == Mode::Copy || !self.can_thaw() {
            return Step::Ended;
        }
        let means = &means
            .clone()
            .for_ranges([self.host.space().addresses(&self.host.in_use())].into_iter());
        if means.hold == Hold::None {
            return Step::NoHold;
        } else if !self.ready_for_thaw(|| false) {
            return Step::Progress;
        }
        if self.host.space().contains(std::hint::black_box(&means)) {
            // A coroutine's stack may lie in the area, and this very function writes that.
            return Step::NoHold;
        }
        let reach = self.self_thaw.allowance(means.hold).pages;
        let lowest = (self.host.frozen().next_multiple_of(BLOCK)).saturating_sub(reach);
        if self.holds_our_heap() || self.host.survey(lowest..self.host.frozen()) {
            self.self_thaw.give_up(self.refusal());
            return Step::Ended;
        }
        let faults = page_faults();
        let pages = self.choose_step(means.hold, lowest);
        let outcome = self.thaw_held(means, pages, faults).unwrap_or(Step::Missed);
        self.changes.follow(&self.host);
        outcome
    }

    /// The topmost pages, as far down as the step's copies allow. Their tracking ends.
    fn choose_step(&mut self, hold: Hold, lowest: usize) -> Range<usize> {
        let (allowance, frozen) = (self.self_thaw.allowance(hold), self.host.frozen());
        self.changes.mark_private(&self.host, lowest..frozen, false);
        let (mut first, mut copies) = (frozen, 0);
        while first > lowest {
            let block = (first - 1) / BLOCK * BLOCK..first;
            copies += self.changes.pages().iter(block.clone()).count();
            if copies > allowance.copies && first < frozen {
                break;
            }
            first = block.start;
        }
        first..frozen
    }

    /// The process had taken so many `faults` when `pages` were chosen.
    fn thaw_held(
        &mut self,
        means: &Means,
        pages: Range<usize>,
        faults: Option<i64>,
    ) -> Option<Step> {
        let (addresses, parks) = (
            self.host.space().addresses(&pages),
            means.hold == Hold::Signal,
        );
        if !parks {
            self.host.map_anonymous_pages(&pages);
        }
        let writers = Writers::new(means, [vec![addresses], Vec::new()], PATIENCE).ok()?;
        let mut urgency = (!parks).then(Urgency::begin);
        let started = Instant::now();
        match parks {
            true => writers.park_all(PARKING_LIMIT).ok()?,
            false => writers.protect(Ranges::Areas).ok()?,
        }
        if parks {
            self.self_thaw.parked(started.elapsed());
        }
        // Parking polls, and so could keep a thread from the core on which it is to park.
        urgency.get_or_insert_with(Urgency::begin);
        self.changes.mark_private(&self.host, pages.clone(), !parks);
        if !parks && (faults.is_none() || faults != page_faults()) {
            self.mark_moving(&pages);
        }
        let copies = Vec::from_iter(self.changes.pages().iter(pages.clone()));
        self.store.touch_many(copies.len() + 1);
        self.host.copy_to_file(&copies).then_some(())?;
        self.changes.discard(pages.clone());
        self.punch_zeros(&copies);
        // The program may have called `mprotect` meanwhile.
        (self.host.is_unsplit(pages.clone()) || !self.host.survey(pages.clone())).then_some(())?;
        self.host.thaw(pages.start, Swap::Held(&writers)).ok()?;
        drop(writers);
        let held = started.elapsed();
        drop(urgency);

        (self.self_thaw).stepped(means.hold, pages.len(), copies.len(), held);
        if pages.start > 0 {
            return Some(Step::Progress);
        }
        self.pins.leave_ancestors();
        self.self_thaw.finished(self.host.space().len() / PAGE);
        self.watch_density();
        Some(Step::Ended)
    }

    /// Under a userfaultfd, a private page that the kernel is moving looks like one that was never mapped.
    /// Mapping them all tells the two apart. Holes are left out: a copy on write fills its page's hole.
    fn mark_moving(&mut self, pages: &Range<usize>) {
        // Pages that are known to be private are no doubt, but join many short runs into one.
        let is_filled = |page| self.huge.covers(page) || self.changes.pages().contains(page);
        let doubtful = self.host.backed(pages, is_filled);
        for run in runs(&doubtful) {
            (self.host.space().mapping).advise(bytes(&run), libc::MADV_POPULATE_READ);
        }
        self.changes.mark_private_among(&self.host, &doubtful);
    }

    /// Untouched anonymous pages pass for private ones, and so do all pages without the pagemap.
    fn punch_zeros(&self, copied: &[usize]) {
        let is_zero = |&page: &usize| !self.huge.covers(page) && self.host.page(page).is_zero();
        let zeros = Vec::from_iter(copied.iter().copied().filter(is_zero));
        (runs(&zeros).filter(|run| run.len() >= LEAST_HOLE))
            .for_each(|run| _ = self.host.punch(run));
    }
}
