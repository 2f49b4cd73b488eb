//! The choice, per page, between tracking writes and comparing at every snapshot.
//!
//! A tracked page costs the host a fault each time it is written anew. A *hot* page stays
//! unprotected and is compared instead. The choice affects speed only.

use crate::pages::Bits;

/// The score of a page that changes before every snapshot.
const ALWAYS: u32 = 1000;
/// Pages that change before 10% of snapshots are hot. A fault costs far more than ten comparisons,
/// because protecting the page again interrupts every processor that runs the host.
const HOT: u32 = ALWAYS / 10;
/// The weight of the last snapshot in a score is one part in this many.
const MEMORY: u32 = 16;
/// This bounds what comparing adds to a pause.
const MOST_HOT: usize = 64;

#[derive(Debug, Default)]
pub(crate) struct HotPages {
    /// Recently changed pages with their scores, best first.
    scores: Vec<(usize, u32)>,
    /// Ascending.
    hot: Vec<usize>,
}

impl HotPages {
    pub(crate) fn pages(&self) -> &[usize] {
        &self.hot
    }

    /// Learns from the pages that one snapshot found changed.
    pub(crate) fn observe(&mut self, changed: &Bits) {
        self.scores.retain_mut(|(page, score)| {
            *score -= *score / MEMORY;
            *score += if changed.contains(*page) {
                ALWAYS / MEMORY
            } else {
                0
            };
            *score > ALWAYS / MEMORY / 2
        });
        self.scores.sort_unstable();
        let known = self.scores.len();
        for page in changed.iter(0..usize::MAX) {
            if self.scores.len() >= 2 * MOST_HOT {
                break;
            }
            if self.scores[..known]
                .binary_search_by_key(&page, |entry| entry.0)
                .is_err()
            {
                self.scores.push((page, ALWAYS / MEMORY));
            }
        }
        self.scores
            .sort_unstable_by_key(|&(page, score)| (ALWAYS.saturating_sub(score), page));
        self.hot.clear();
        let best = self
            .scores
            .iter()
            .take(MOST_HOT)
            .filter(|entry| entry.1 >= HOT);
        self.hot.extend(best.map(|entry| entry.0));
        self.hot.sort_unstable();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_most_written_pages_are_hot_until_they_cool() {
        let mut hot = HotPages::default();
        let mut run = |periods: &[usize]| {
            for round in 0..120 {
                let mut changed = Bits::default();
                for page in (0..periods.len()).filter(|&page| round % periods[page] == 0) {
                    changed.insert(page);
                }
                hot.observe(&changed);
            }
            hot.pages().to_vec()
        };
        assert_eq!(run(&[30, 5, 1, 1]), [1, 2, 3]);
        let mut periods = [1; MOST_HOT + 1];
        periods[0] = 5;
        assert_eq!(run(&periods), Vec::from_iter(1..=MOST_HOT));
        assert_eq!(run(&[1, 999, 999, 999]), [0]);
    }
}
