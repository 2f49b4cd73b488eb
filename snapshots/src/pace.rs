//! Noticing a rush of snapshots, during which an area is better left frozen.
//!
//! A thaw and the next freeze cost about as much as tracking a few dozen writes, and both interrupt
//! every processor that runs the host. The choice affects speed only.

use std::time::{Duration, Instant};

/// Snapshots closer together than this are in a rush.
const GAP: Duration = Duration::from_millis(50);
/// It takes this many in a row.
const STREAK: u32 = 4;
/// With more changed pages than this, thawing is cheaper however often it happens.
pub(crate) const MOST_PAGES: usize = 128;
/// Scanning an area of this many pages is too slow to be done in a rush.
pub(crate) const RUSH_BELOW: usize = 128 * crate::MIB / crate::PAGE;

#[derive(Debug, Default)]
pub(crate) struct Pace {
    streak: u32,
    /// When the streak ends, unless another snapshot comes.
    ends: Option<Instant>,
}

impl Pace {
    /// Counts a snapshot that found this many pages changed.
    pub(crate) fn observe(&mut self, now: Instant, changed: usize) {
        let goes_on = self.ends.is_some_and(|ends| now < ends) && changed <= MOST_PAGES;
        self.streak = if goes_on {
            self.streak.saturating_add(1)
        } else {
            0
        };
        self.ends = Some(now + GAP);
    }

    /// When the present rush is over, if there is one.
    pub(crate) fn rush_ends(&self) -> Option<Instant> {
        self.ends.filter(|_| self.streak >= STREAK)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_many_quick_and_light_snapshots_are_a_rush() {
        let start = Instant::now();
        let rushes = |count: u32, gap: Duration, changed| {
            let mut pace = Pace::default();
            (0..count).for_each(|number| pace.observe(start + gap * number, changed));
            pace.rush_ends()
        };
        assert_eq!(rushes(11, GAP / 10, 5), Some(start + 2 * GAP));
        assert_eq!(rushes(3, GAP / 10, 5), None);
        assert_eq!(rushes(11, GAP, 5), None);
        assert_eq!(rushes(11, GAP / 10, 500), None);
    }
}
