//! The background's work comes in steps that hold the area's lock briefly.

use std::ops::Range;
use std::time::{Duration, Instant};

use orbit_process::hold::Means;

use super::{Engine, Revocation};
use crate::huge::{Candidate, Verdict};
use crate::mapping::Mapping;
use crate::pace::Pace;
use crate::self_thaw::SelfThaw;
use crate::store::TIDY_STEP;
use crate::worker::Due;
use crate::{BLOCK, Frozen, PAGE};

/// How long freed deltas stay resident, in case more versions follow.
const TRIM_DELAY: Duration = Duration::from_millis(100);

/// What a step leaves to be done after the lock is released.
#[derive(Debug)]
pub(crate) enum Errand {
    Revoke(Revocation),
    /// A hold comes before the area's lock.
    Thaw(Means),
    Examine(Candidate),
}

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
            self.huge.due(),
            self.pace.rush_ends(),
        ];
        all.into_iter().flatten().min().map_or(Due::Never, Due::At)
    }

    /// Does one step. The caller unmaps what it returns, without the lock.
    pub(crate) fn work(&mut self) -> (Option<Mapping>, Option<Errand>) {
        let (now, trash) = (Instant::now(), self.trash.pop());
        let is_due = |due: Option<Instant>| due.is_some_and(|due| due <= now);
        if is_due(self.pace.rush_ends()) {
            self.pace = Pace::default();
        }
        if is_due(self.holes.due()) {
            self.poll_pin();
            let frozen = self.host.frozen();
            self.holes.work(&mut self.host, self.store.has_readers());
            self.changes.follow(&self.host);
            if self.host.frozen() > frozen {
                self.plan_thaw(0);
            }
        }
        if self.store.versions().has_backlog() {
            self.tidy(4 * TIDY_STEP);
        } else if is_due(self.trim_at) {
            self.store.trim(&mut self.trash);
        } else if is_due(self.self_thaw_due()) {
            let means = self.self_thaw_means().inspect(|_| self.sweeps.stop());
            return (trash, means.map(Errand::Thaw));
        } else if let Some(chunk) =
            (self.sweeps).next_chunk(now, self.host.frozen(), self.watches_limit())
        {
            self.sweep(chunk, now);
            return (trash, self.revocation().map(Errand::Revoke));
        } else if is_due(self.huge.due()) && self.is_shared_with_child() {
            self.huge.stop();
        } else if is_due(self.huge.due()) {
            let (len, writes) = (self.host.space().len(), self.store.generation());
            let candidate = self.huge.work(self.host.file(), len, writes);
            return (trash, candidate.map(Errand::Examine));
        }
        (trash, None)
    }

    /// Has the background look for blocks that have become dense.
    pub(crate) fn watch_density(&mut self) {
        self.huge.watch(self.host.space().len());
    }

    pub(crate) fn is_shared_with_child(&mut self) -> bool {
        self.poll_pin();
        self.store.versions().is_pinned() || orbit_process::fork::is_pending()
    }

    pub(crate) fn is_watching_density(&self) -> bool {
        !self.huge.is_dormant()
    }

    pub(crate) fn may_fill(&self, pages: &Range<usize>) -> bool {
        self.huge.may_fill(pages)
    }

    pub(crate) fn record(&mut self, verdict: Verdict) {
        let pages = verdict.block * BLOCK..(verdict.block + 1) * BLOCK;
        if self.huge.record(verdict) {
            self.host.map_again(&pages);
            self.holes.keep(pages);
        }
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
        self.huge.stop();
        self.self_thaw = SelfThaw::default();
        self.self_thaw.give_up(Frozen::Failed);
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
