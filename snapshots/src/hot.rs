//! The choice, per page, between tracking writes and comparing at every snapshot.
//!
//! A tracked page costs the host a fault each time it is written anew. A *hot* page stays
//! unprotected and is compared instead. The choice affects speed only.

use crate::pages::Bits;

/// The score of a page that changes before every snapshot.
const ALWAYS: u32 = 1000;
/// Pages that change before 30% of snapshots are hot.
const HOT: u32 = ALWAYS * 3 / 10;
/// The weight of the last snapshot in a score is one part in this many.
const MEMORY: u32 = 8;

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

    /// Learns from the pages that one snapshot found changed, and picks at most `limit`.
    pub(crate) fn observe(&mut self, changed: &Bits, limit: usize) {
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
            if self.scores.len() >= limit.saturating_mul(4) {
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
            .take(limit)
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
        let mut run = |periods: &[usize], limit| {
            for round in 0..60 {
                let mut changed = Bits::default();
                for page in (0..periods.len()).filter(|&page| round % periods[page] == 0) {
                    changed.insert(page);
                }
                hot.observe(&changed, limit);
            }
            hot.pages().to_vec()
        };
        assert_eq!(run(&[10, 2, 1, 1], 8), [1, 2, 3]);
        assert_eq!(run(&[10, 2, 1, 1], 2), [2, 3]);
        assert_eq!(run(&[1, 99, 99, 99], 2), [0]);
    }
}
