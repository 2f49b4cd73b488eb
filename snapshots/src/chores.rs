//! The work that an area leaves to the background thread, in steps that hold its lock briefly.
//!
//! A *sweep* looks for changed pages a chunk at a time, and copies them into the file if nobody
//! reads it. Sweeps shorten the next snapshot, prepare a thaw and enforce the snapshot limit.
//! Snapshots are exact whether or not any of this runs.

use std::time::{Duration, Instant};

use crate::engine::{Engine, TIDY_STEP};
use crate::pace::Pace;
use crate::pages::Bits;
use crate::worker::Due;
use crate::{MIB, PAGE, Take};

/// The pages that one step of a sweep or a thaw handles.
pub(crate) const CHUNK: usize = 4 * MIB / PAGE;
/// Smaller areas are not worth copying ahead.
const AHEAD_FROM: usize = 8 * CHUNK;
const FIRST_PAUSE: Duration = Duration::from_millis(1);
/// Copying ahead ends when sweeps that find nothing have doubled the pause to this.
const LAST_PAUSE: Duration = Duration::from_millis(500);
const WATCH_PAUSE: Duration = Duration::from_millis(10);
/// The pause after a sweep is at least this many times its work.
const REST: u32 = 4;
/// How long freed deltas stay resident, in case more versions follow.
const TRIM_DELAY: Duration = Duration::from_millis(100);

#[derive(Debug)]
struct Sweep {
    due: Instant,
    next: usize,
    work: Duration,
    /// The changed pages that this sweep found for the first time since the snapshot, and again.
    fresh: usize,
    repeated: usize,
}

impl Sweep {
    fn after(pause: Duration) -> Self {
        Self {
            due: Instant::now() + pause,
            next: 0,
            work: Duration::ZERO,
            fresh: 0,
            repeated: 0,
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum Preparation {
    #[default]
    NotStarted,
    Running,
    Done,
}

#[derive(Debug, Default)]
pub(crate) struct Chores {
    sweep: Option<Sweep>,
    /// The pause between sweeps, while they copy ahead.
    ahead: Option<Duration>,
    /// The pages that sweeps have found since the last snapshot.
    seen: Bits,
    thaw: Preparation,
    trim: Option<Instant>,
    pace: Pace,
}

impl Chores {
    pub(crate) fn prepares_thaw(&self) -> bool {
        self.thaw == Preparation::Running
    }

    pub(crate) fn in_rush(&self) -> bool {
        self.pace.rush_ends().is_some()
    }
}

/// The versions up to `through` must go, because snapshots cost `needed` bytes.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Revocation {
    pub(crate) through: u64,
    pub(crate) needed: usize,
}

impl Engine {
    /// Starts over after a snapshot.
    pub(crate) fn plan_sweeps(&mut self) {
        let ahead = self.tracking.is_on() && self.host.frozen >= AHEAD_FROM;
        self.chores.ahead = ahead.then_some(FIRST_PAUSE);
        self.chores.seen.clear();
        self.chores.thaw = Preparation::NotStarted;
        self.chores.sweep = self.next_pause().map(Sweep::after);
    }

    /// Counts a snapshot toward a rush. Scanning a large area is too slow to be done in one.
    pub(crate) fn note_pace(&mut self, take: Take, changed: usize) {
        let light = !self.compares_all() && self.host.frozen < AHEAD_FROM;
        if light && !take.still && !take.full && self.tracking.is_available() {
            self.chores.pace.observe(Instant::now(), changed);
        } else {
            self.chores.pace = Pace::default();
        }
    }

    /// Has the file brought up to date once, so that later thaw steps find little to copy.
    pub(crate) fn prepare_thaw(&mut self) {
        if self.chores.thaw == Preparation::NotStarted && self.start_tracking() {
            self.chores.thaw = Preparation::Running;
            self.chores.sweep = Some(Sweep::after(Duration::ZERO));
        }
    }

    pub(crate) fn stop_sweeps(&mut self) {
        (self.chores.sweep, self.chores.ahead) = (None, None);
        self.chores.pace = Pace::default();
        self.chores.thaw = Preparation::Done;
    }

    fn next_pause(&self) -> Option<Duration> {
        let watch = self.snapshot_limit.is_some()
            && !self.versions.held().is_empty()
            && !self.compares_all();
        self.chores
            .ahead
            .into_iter()
            .chain(watch.then_some(WATCH_PAUSE))
            .min()
    }

    /// When [`Self::do_chore`] next has something to do.
    pub(crate) fn chores_due(&mut self) -> Due {
        if self.versions.has_backlog() || !self.trash.is_empty() {
            return Due::Now;
        }
        if !self.pool.has_excess() {
            self.chores.trim = None;
        } else if self.chores.trim.is_none() {
            self.chores.trim = Some(Instant::now() + TRIM_DELAY);
        }
        let sweep = self.chores.sweep.as_ref().map(|sweep| sweep.due);
        sweep
            .into_iter()
            .chain(self.chores.trim)
            .chain(self.chores.pace.rush_ends())
            .min()
            .map_or(Due::Never, Due::At)
    }

    pub(crate) fn do_chore(&mut self) -> Option<Revocation> {
        let now = Instant::now();
        if self.chores.pace.rush_ends().is_some_and(|ends| ends <= now) {
            self.chores.pace = Pace::default();
        }
        if self.versions.has_backlog() {
            self.tidy(4 * TIDY_STEP);
        } else if self.chores.trim.is_some_and(|due| due <= now) {
            self.pool.trim(&mut self.trash);
        } else if let Some(sweep) = self.chores.sweep.take_if(|sweep| sweep.due <= now) {
            self.chores.sweep = self.sweep(sweep, now);
            return self.over_limit();
        }
        None
    }

    fn sweep(&mut self, mut sweep: Sweep, started: Instant) -> Option<Sweep> {
        if !self.chores.prepares_thaw() {
            self.next_pause()?;
        }
        let chunk = sweep.next.min(self.host.frozen)..self.host.frozen.min(sweep.next + CHUNK);
        sweep.next = chunk.end;
        self.find(chunk.clone());
        for page in self.changed.iter(chunk.clone()) {
            let fresh = self.chores.seen.insert(page);
            *(if fresh {
                &mut sweep.fresh
            } else {
                &mut sweep.repeated
            }) += 1;
        }
        if self.versions.horizon().is_none() {
            // Storing into the file cannot fail.
            let _ = self.store(chunk);
        }
        sweep.work += started.elapsed();
        if sweep.next < self.host.frozen {
            return Some(sweep);
        }
        if self.chores.prepares_thaw() {
            self.chores.thaw = Preparation::Done;
        }
        // Pages that are found again cost the host a fault each, and gain nothing.
        let useful = sweep.repeated <= sweep.fresh && self.host.frozen > 0;
        let pause = self
            .chores
            .ahead
            .map(|pause| if sweep.fresh > 0 { pause } else { pause * 2 });
        self.chores.ahead = pause.filter(|&pause| useful && pause < LAST_PAUSE);
        self.next_pause()
            .map(|pause| Sweep::after(pause.max(sweep.work * REST)))
    }

    fn over_limit(&self) -> Option<Revocation> {
        let (limit, needed, held) = (self.snapshot_limit?, self.cost(), self.versions.held());
        // Every held version pays for the pages changed since the newest.
        let through = *if self.changed.len() * PAGE > limit {
            held.back()
        } else {
            held.front()
        }?;
        (needed > limit).then_some(Revocation { through, needed })
    }
}
