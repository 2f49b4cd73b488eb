//! When the background thaws an area, and in what steps. The choices affect speed only.

use std::time::{Duration, Instant};

use orbit_process::hold::{Hold, Means};

use crate::{BLOCK, Frozen};

/// Steps under a userfaultfd grow while they are shorter than this, and shrink if three times as long.
const BRIEF: Duration = Duration::from_micros(120);
/// A step that parks may copy one block for each such time that the parking takes, up to a limit.
const PARKING_PER_BLOCK: (Duration, usize) = (Duration::from_micros(100), 8);
/// How long after a snapshot a thaw may begin. Another may be about to follow.
const DELAY: Duration = Duration::from_millis(10);
/// After a thaw that found little written, the next waits this many times its work...
const REST: u32 = 200;
/// ...and that of the remappings around it...
const REMAPPING: Duration = Duration::from_millis(1);
/// ...but no longer than this.
const LONGEST_REST: Duration = Duration::from_secs(2);
/// Little is written if it is less than one page in so many.
const LITTLE: usize = 128;
/// The pause between two questions about forked children doubles up to this.
const LONGEST_POLL: Duration = Duration::from_secs(2);
/// A thaw gives up, until the next snapshot, after so many failed steps in a row.
pub(crate) const MOST_MISSES: u32 = 8;

/// What one step may take on.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Allowance {
    /// The pages that it looks at, in whole blocks.
    pub(crate) pages: usize,
    /// Those that it copies, unless a single block has more.
    pub(crate) copies: usize,
}

#[derive(Debug, Default)]
pub(crate) struct SelfThaw {
    /// Absent unless a snapshot or a fork has asked for a thaw.
    means: Option<Means>,
    /// The next step, or the next question about children.
    due: Option<Instant>,
    obstacle: Option<Frozen>,
    rested_at: Option<Instant>,
    poll: Duration,
    misses: u32,
    progress: Progress,
    longest_hold: Duration,
}

/// Of the thaw that is under way.
#[derive(Debug, Default)]
struct Progress {
    /// The pages that the next step looks at. Zero before the first.
    stride: usize,
    copied: usize,
    work: Duration,
    /// The least time that parking has taken.
    parking: Option<Duration>,
}

impl SelfThaw {
    /// Starts over after a freeze, at which `written` of the area's `pages` were found changed.
    pub(crate) fn plan(&mut self, means: impl FnOnce() -> Means, written: usize, pages: usize) {
        let now = Instant::now();
        // In a rush the last answer will do.
        if self.due.is_none_or(|due| due <= now) || self.means.is_none() {
            self.means = Some(means());
        }
        self.rested_at.take_if(|_| written * LITTLE >= pages);
        let has_hold = (self.means.iter()).any(|means| means.hold != Hold::None);
        self.due = has_hold.then(|| (now + DELAY).max(self.rested_at.unwrap_or(now)));
        self.obstacle = (!has_hold).then_some(Frozen::NoHold);
        (self.poll, self.misses, self.progress) = (DELAY, 0, Progress::default());
    }

    pub(crate) fn due(&self) -> Option<Instant> {
        self.due
    }

    pub(crate) fn means(&self) -> Option<Means> {
        self.means.clone()
    }

    pub(crate) fn obstacle(&self) -> Option<Frozen> {
        self.obstacle
    }

    pub(crate) fn longest_hold(&self) -> Duration {
        self.longest_hold
    }

    pub(crate) fn is_first_step(&self) -> bool {
        self.progress.stride == 0
    }

    /// Stops until the next plan.
    pub(crate) fn give_up(&mut self, obstacle: Frozen) {
        (self.due, self.obstacle) = (None, Some(obstacle));
    }

    /// Asks again later, since nothing announces the end of a forked child.
    pub(crate) fn put_off(&mut self) {
        self.poll = LONGEST_POLL.min(self.poll * 2);
        self.due = Some(Instant::now() + self.poll);
    }

    pub(crate) fn missed(&mut self) {
        self.misses += 1;
        match self.misses < MOST_MISSES {
            true => self.due = Some(Instant::now() + DELAY * (1 << self.misses)),
            false => self.give_up(Frozen::Failed),
        }
    }

    pub(crate) fn parked(&mut self, took: Duration) {
        let least = self.progress.parking.get_or_insert(took);
        *least = took.min(*least);
    }

    /// Parking disturbs every thread, so the more it costs, the fewer and longer are its steps.
    pub(crate) fn allowance(&self, hold: Hold) -> Allowance {
        let parking = self.progress.parking.unwrap_or_default();
        let blocks = (parking.as_micros() / PARKING_PER_BLOCK.0.as_micros()) as usize;
        let parked = blocks.clamp(1, PARKING_PER_BLOCK.1) * BLOCK;
        let (least, most, copies) = match hold {
            Hold::Userfaultfd => (BLOCK, 4 * BLOCK, BLOCK / 4),
            _ => (parked, 16 * parked, parked),
        };
        Allowance {
            pages: self.progress.stride.clamp(least, most),
            copies,
        }
    }

    /// Counts a step that thawed `pages`, copied some of them, and held their writers for `held`.
    pub(crate) fn stepped(&mut self, hold: Hold, pages: usize, copied: usize, held: Duration) {
        if self.is_first_step() {
            self.longest_hold = Duration::ZERO;
        }
        let is_brief = hold != Hold::Userfaultfd || held < BRIEF;
        let has_room = 2 * copied <= self.allowance(hold).copies && is_brief;
        let Progress { stride, .. } = &mut self.progress;
        *stride = pages.next_multiple_of(BLOCK) << u8::from(has_room);
        if hold == Hold::Userfaultfd && held > 3 * BRIEF {
            *stride = (*stride / 2).next_multiple_of(BLOCK);
        }
        self.progress.copied += copied;
        self.progress.work += held;
        (self.longest_hold, self.misses) = (self.longest_hold.max(held), 0);
        // Writers get at least half of the time.
        let pause = held * if hold == Hold::Userfaultfd { 1 } else { 4 };
        self.due = self.due.map(|_| Instant::now() + pause);
    }

    /// Ends a thaw of an area of so many pages.
    pub(crate) fn finished(&mut self, pages: usize) {
        let Progress { copied, work, .. } = std::mem::take(&mut self.progress);
        let rest = LONGEST_REST.min((work + REMAPPING) * REST);
        self.rested_at = (copied * LITTLE < pages).then(|| Instant::now() + rest);
        self.due = None;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn steps_are_small_where_parking_has_once_been_quick() {
        let mut thaw = SelfThaw::default();
        let mut blocks_after = |micros| {
            thaw.parked(Duration::from_micros(micros));
            thaw.allowance(Hold::Signal).copies / BLOCK
        };
        assert_eq!([5000, 300, 20, 5000].map(&mut blocks_after), [8, 3, 1, 1]);
    }
}
