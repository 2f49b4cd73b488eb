//! When the background looks at an area, and at which part.
//!
//! A *sweep* looks for changed pages a chunk at a time, and copies them into the file if nobody
//! reads it. Sweeps shorten the next snapshot, prepare a thaw and enforce the snapshot limit.
//! Snapshots are exact whether or not any of this runs.

use std::ops::Range;
use std::time::{Duration, Instant};

use crate::pace::MOST_PAGES;
use crate::pages::Bits;
use crate::{MIB, PAGE};

/// The pages that one step of a sweep or a thaw handles.
pub(crate) const CHUNK: usize = 4 * MIB / PAGE;
/// Smaller areas are not worth copying ahead.
pub(crate) const AHEAD_FROM: usize = 8 * CHUNK;
const FIRST_PAUSE: Duration = Duration::from_millis(1);
/// The first pause if few pages were written last time, which a snapshot copies as cheaply.
const IDLE_PAUSE: Duration = Duration::from_millis(64);
/// Copying ahead ends when sweeps that find nothing have doubled the pause to this.
const LAST_PAUSE: Duration = Duration::from_millis(500);
const WATCH_PAUSE: Duration = Duration::from_millis(10);
/// The pause after a sweep is at least this many times its work.
const REST: u32 = 4;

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
pub(crate) enum Preparation {
    #[default]
    NotStarted,
    Running,
    Done,
}

/// Where a method is told to `watch`, the snapshot limit needs sweeps.
#[derive(Debug, Default)]
pub(crate) struct Sweeps {
    sweep: Option<Sweep>,
    /// The pause between sweeps, while they copy ahead.
    ahead: Option<Duration>,
    /// The pages that sweeps have found since the last snapshot.
    seen: Bits,
    thaw: Preparation,
}

impl Sweeps {
    /// Starts over after a snapshot. To copy `ahead`, it is told the pages written since the last.
    pub(crate) fn plan(&mut self, ahead: Option<usize>, watch: bool) {
        self.ahead = ahead.map(|written| match written <= MOST_PAGES {
            true => IDLE_PAUSE,
            false => FIRST_PAUSE,
        });
        self.seen.clear();
        self.thaw = Preparation::NotStarted;
        self.sweep = self.next_pause(watch).map(Sweep::after);
    }

    /// The changed pages that sweeps have found since the last snapshot.
    pub(crate) fn pages_found(&self) -> usize {
        self.seen.len()
    }

    pub(crate) fn thaw(&self) -> Preparation {
        self.thaw
    }

    /// Has the file brought up to date once, so that later thaw steps find little to copy.
    pub(crate) fn prepare_thaw(&mut self) {
        self.thaw = Preparation::Running;
        self.sweep = Some(Sweep::after(Duration::ZERO));
    }

    pub(crate) fn stop(&mut self) {
        (self.sweep, self.ahead, self.thaw) = (None, None, Preparation::Done);
    }

    fn next_pause(&self, watch: bool) -> Option<Duration> {
        (self.ahead.into_iter().chain(watch.then_some(WATCH_PAUSE))).min()
    }

    pub(crate) fn due(&self) -> Option<Instant> {
        self.sweep.as_ref().map(|sweep| sweep.due)
    }

    /// The next chunk of `frozen` pages, if one is due. [`Self::swept`] must follow.
    pub(crate) fn next_chunk(
        &mut self,
        now: Instant,
        frozen: usize,
        watch: bool,
    ) -> Option<Range<usize>> {
        let needed = self.thaw == Preparation::Running || self.next_pause(watch).is_some();
        self.sweep.take_if(|sweep| !needed && sweep.due <= now);
        let sweep = self.sweep.as_mut().filter(|sweep| sweep.due <= now)?;
        let chunk = sweep.next.min(frozen)..frozen.min(sweep.next + CHUNK);
        sweep.next = chunk.end;
        Some(chunk)
    }

    pub(crate) fn found(&mut self, pages: impl Iterator<Item = usize>) {
        let Some(sweep) = &mut self.sweep else { return };
        for page in pages {
            match self.seen.insert(page) {
                true => sweep.fresh += 1,
                false => sweep.repeated += 1,
            }
        }
    }

    pub(crate) fn swept(&mut self, work: Duration, frozen: usize, watch: bool) {
        self.sweep.iter_mut().for_each(|sweep| sweep.work += work);
        let Some(sweep) = self.sweep.take_if(|sweep| sweep.next >= frozen) else {
            return;
        };
        if self.thaw == Preparation::Running {
            self.thaw = Preparation::Done;
        }
        // Pages that are found again cost the host a fault each, and gain nothing.
        let useful = sweep.repeated <= sweep.fresh && frozen > 0;
        let pause = (self.ahead).map(|pause| if sweep.fresh > 0 { pause } else { pause * 2 });
        self.ahead = pause.filter(|&pause| useful && pause < LAST_PAUSE);
        self.sweep =
            (self.next_pause(watch)).map(|pause| Sweep::after(pause.max(sweep.work * REST)));
    }
}
