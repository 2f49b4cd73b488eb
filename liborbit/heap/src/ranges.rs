//! A set of offsets, kept as runs.

use std::collections::BTreeMap;
use std::ops::Range;

/// The end of each run, by its start. No two runs touch.
#[derive(Debug)]
pub(crate) struct Ranges(BTreeMap<usize, usize>);

impl Ranges {
    pub(crate) const fn new() -> Self {
        Self(BTreeMap::new())
    }

    pub(crate) fn insert(&mut self, range: Range<usize>) {
        if range.is_empty() {
            return;
        }
        self.remove(range.clone());
        let end = self.0.remove(&range.end).unwrap_or(range.end);
        let before = self.0.range(..range.start).next_back();
        let joined = before.filter(|(_, end)| **end == range.start);
        self.0
            .insert(joined.map_or(range.start, |(start, _)| *start), end);
    }

    /// Says whether any of `range` was in the set.
    pub(crate) fn remove(&mut self, range: Range<usize>) -> bool {
        let mut found = false;
        while let Some((&start, &end)) = self.0.range(..range.end).next_back() {
            if end <= range.start || range.is_empty() {
                break;
            }
            found = true;
            self.0.remove(&start);
            let left = [(start, range.start), (range.end, end)];
            self.0.extend(left.into_iter().filter(|(a, b)| a < b));
        }
        found
    }

    /// The first run, or the rest of one, at or after `offset`.
    pub(crate) fn first_from(&self, offset: usize) -> Option<Range<usize>> {
        let around = self.0.range(..=offset).next_back();
        let around = around.filter(|(_, end)| **end > offset);
        let (&start, &end) = around.or_else(|| self.0.range(offset..).next())?;
        Some(start.max(offset)..end)
    }

    /// Removes the lowest `size` offsets that start at a multiple of `align`.
    pub(crate) fn take(&mut self, size: usize, align: usize) -> Option<Range<usize>> {
        let found = self.0.iter().find_map(|(&start, &end)| {
            let start = start.checked_next_multiple_of(align)?;
            (start.checked_add(size)? <= end).then(|| start..start + size)
        })?;
        self.remove(found.clone());
        Some(found)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ranges_agree_with_an_array_of_flags() {
        let mut random = fastrand::Rng::with_seed(1);
        let (mut ranges, mut model) = (Ranges::new(), [false; 64]);
        for _ in 0..20_000 {
            let start = random.usize(..64);
            let range = start..random.usize(start..=64.min(start + 12));
            let (size, align) = (range.len() + 1, 1 << random.u32(..4));
            match random.u8(..4) {
                0 => {
                    let held = model[range.clone()].contains(&true);
                    assert_eq!(ranges.remove(range.clone()), held);
                    model[range].fill(false);
                }
                1 => {
                    let mut places = (0..=64 - size).step_by(align).map(|at| at..at + size);
                    let first = places.find(|place| !model[place.clone()].contains(&false));
                    assert_eq!(ranges.take(size, align), first);
                    model[first.unwrap_or_default()].fill(false);
                }
                _ => {
                    ranges.insert(range.clone());
                    model[range].fill(true);
                }
            }
            let run = (start..64).find(|&at| model[at]);
            let run = run.map(|from| from..(from..64).find(|&at| !model[at]).unwrap_or(64));
            assert_eq!(ranges.first_from(start), run);
        }
    }
}
