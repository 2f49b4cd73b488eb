//! The addresses outside its areas that an orbit may modify.

use std::collections::BTreeMap;
use std::ops::Range;

/// Each range's end, by its start. No two overlap or touch.
#[derive(Debug, Default)]
pub(super) struct Ranges(BTreeMap<usize, usize>);

impl Ranges {
    /// Takes out the ranges that overlap or touch `range`, and returns their union with it.
    fn take_around(&mut self, range: &Range<usize>) -> Range<usize> {
        let mut union = range.clone();
        while let Some((&start, &end)) = self.0.range(..=range.end).next_back()
            && end >= range.start
        {
            self.0.remove(&start);
            union = union.start.min(start)..union.end.max(end);
        }
        union
    }

    fn put(&mut self, range: Range<usize>) {
        if !range.is_empty() {
            self.0.insert(range.start, range.end);
        }
    }

    pub(super) fn add(&mut self, range: Range<usize>) {
        let union = self.take_around(&range);
        self.put(union);
    }

    pub(super) fn remove(&mut self, range: Range<usize>) {
        if !range.is_empty() {
            let union = self.take_around(&range);
            self.put(union.start..range.start);
            self.put(range.end..union.end);
        }
    }

    pub(super) fn covers(&self, range: &Range<usize>) -> bool {
        let before = self.0.range(..=range.start).next_back();
        before.is_some_and(|(_, &end)| range.end <= end)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ranges_cover_what_a_set_of_bytes_would() {
        let mut random = fastrand::Rng::with_seed(1);
        let (mut ranges, mut bytes) = (Ranges::default(), [false; 80]);
        for _ in 0..5_000 {
            let (start, size, allow) = (random.usize(..64), random.usize(..16), random.bool());
            match allow {
                true => ranges.add(start..start + size),
                false => ranges.remove(start..start + size),
            }
            bytes[start..start + size].fill(allow);
            let start = random.usize(..64);
            let probe = start..start + random.usize(1..16);
            assert_eq!(ranges.covers(&probe), !bytes[probe].contains(&false));
        }
    }
}
