//! Noticing that the heap grows so quickly that the next 2 MiB will soon be full.

use std::time::{Duration, Instant};

const BLOCK: usize = 2 << 20;
/// Growth is quick while each block is entered this soon after the one before...
const GAP: Duration = Duration::from_millis(10);
/// ...and has gone on for this many, so that a last block which stays empty is a small share.
const STREAK: u32 = 8;

/// What to do about pages that are about to be filled.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Plan {
    Small,
    Huge,
    /// They are part of a huge page already.
    Done,
}

pub(crate) struct Growth {
    /// The highest block so far, and when it was entered.
    top: Option<(usize, Instant)>,
    streak: u32,
    huge: Option<usize>,
}

impl Growth {
    pub(crate) const fn new() -> Self {
        Self {
            top: None,
            streak: 0,
            huge: None,
        }
    }

    pub(crate) fn plan(&mut self, offset: usize, now: Instant) -> Plan {
        let block = offset / BLOCK;
        match self.top {
            _ if self.huge == Some(block) => return Plan::Done,
            Some((top, _)) if block <= top => return Plan::Small,
            Some((_, entered)) if now - entered < GAP => self.streak += 1,
            _ => self.streak /= 2,
        }
        self.streak = self.streak.min(4 * STREAK);
        self.top = Some((block, now));
        if self.streak >= STREAK {
            Plan::Huge
        } else {
            Plan::Small
        }
    }

    pub(crate) fn made_huge(&mut self, offset: usize) {
        self.huge = Some(offset / BLOCK);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_heap_that_has_long_grown_quickly_takes_huge_pages() {
        let start = Instant::now();
        let last_plan = |blocks: u32, gap: Duration| {
            let mut growth = Growth::new();
            let plan = |block| growth.plan(block as usize * BLOCK, start + gap * block);
            Vec::from_iter((0..blocks).map(plan)).pop()
        };
        assert_eq!(last_plan(20, GAP / 2), Some(Plan::Huge));
        assert_eq!(last_plan(5, GAP / 2), Some(Plan::Small));
        assert_eq!(last_plan(20, GAP), Some(Plan::Small));
    }
}
