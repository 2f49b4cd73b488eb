//! A first-fit allocator of address ranges.

use std::{collections::BTreeMap, ops::Range};

/// The free parts of a span of addresses. No two of them touch.
#[derive(Debug, Default)]
pub(crate) struct FreeRanges(BTreeMap<u64, u64>);

impl FreeRanges {
    pub(crate) fn new(all: Range<u64>) -> Self {
        Self(BTreeMap::from([(all.start, all.end)]))
    }

    /// Takes the lowest `size` bytes that start at a multiple of `align`.
    pub(crate) fn take(&mut self, size: u64, align: u64) -> Option<Range<u64>> {
        let range = self.0.iter().find_map(|(start, &end)| {
            let start = start.next_multiple_of(align);
            let range = start..start.checked_add(size)?;
            (range.end <= end).then_some(range)
        })?;
        self.take_at(range.clone()).then_some(range)
    }

    /// Takes `range` if all of it is free.
    pub(crate) fn take_at(&mut self, range: Range<u64>) -> bool {
        let Some((&start, &end)) = self.0.range(..=range.start).next_back() else {
            return false;
        };
        if end < range.end {
            return false;
        }
        self.0.remove(&start);
        let rest = [(start, range.start), (range.end, end)];
        self.0
            .extend(rest.into_iter().filter(|(start, end)| start < end));
        true
    }

    /// Returns a range that was taken, or part of one.
    pub(crate) fn give(&mut self, range: Range<u64>) {
        let end = self.0.remove(&range.end).unwrap_or(range.end);
        match self.0.range_mut(..range.start).next_back() {
            Some((_, before)) if *before == range.start => *before = end,
            _ => drop(self.0.insert(range.start, end)),
        }
    }
}

/// The part that two ranges have in common, which may be empty.
pub(crate) fn overlap(a: &Range<u64>, b: &Range<u64>) -> Range<u64> {
    let start = a.start.max(b.start);
    start..a.end.min(b.end).max(start)
}

/// The number of addresses in a range.
pub(crate) fn size(range: &Range<u64>) -> u64 {
    range.end - range.start
}

/// The aligned block of `size` bytes that holds `address`.
pub(crate) fn block_of(address: u64, size: u64) -> Range<u64> {
    let start = address - address % size;
    start..start + size
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn free_ranges_agree_with_a_bitmap() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut free = FreeRanges::new(0..256);
        let mut used = [false; 256];
        let mut held = Vec::new();
        for _ in 0..5000 {
            let (range, now_used) = if held.is_empty() || random.bool() {
                let (size, align) = (random.usize(1..20), 1 << random.usize(..4));
                let fits =
                    |&at: &usize| used.get(at..at + size).is_some_and(|r| !r.contains(&true));
                let expected = (0..256).step_by(align).find(fits);
                let taken = free.take(size as u64, align as u64);
                assert_eq!(taken.as_ref().map(|range| range.start as usize), expected);
                held.extend(taken.clone());
                (taken.unwrap_or_default(), true)
            } else {
                let range: Range<u64> = held.swap_remove(random.usize(..held.len()));
                free.give(range.clone());
                (range, false)
            };
            used[range.start as usize..range.end as usize].fill(now_used);
        }
    }
}
