//! Ranges of addresses: a first-fit allocator, and a set.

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

/// A set of addresses, as the end of each range by its start. No two of them touch.
#[derive(Debug, Default)]
pub(crate) struct RangeSet(BTreeMap<u64, u64>);

impl RangeSet {
    fn touching(&self, range: &Range<u64>) -> impl Iterator<Item = Range<u64>> {
        let before = self.0.range(..range.start).next_back();
        let all = before.into_iter().chain(self.0.range(range.clone()));
        (all.map(|(&start, &end)| start..end)).filter(|it| !overlap(it, range).is_empty())
    }

    /// The parts of `range` that are in the set.
    pub(crate) fn within(&self, range: &Range<u64>) -> Vec<Range<u64>> {
        self.touching(range).map(|it| overlap(&it, range)).collect()
    }

    /// The other parts.
    pub(crate) fn gaps(&self, range: &Range<u64>) -> Vec<Range<u64>> {
        let (mut gaps, mut start) = (Vec::new(), range.start);
        for member in self.touching(range) {
            gaps.push(std::mem::replace(&mut start, member.end)..member.start);
        }
        gaps.push(start..range.end);
        gaps.retain(|gap| !gap.is_empty());
        gaps
    }

    pub(crate) fn covers(&self, range: &Range<u64>) -> bool {
        let before = self.0.range(..=range.start).next_back();
        before.is_some_and(|(_, end)| range.end <= *end)
    }

    pub(crate) fn insert(&mut self, range: Range<u64>) {
        self.remove(&range);
        let end = self.0.remove(&range.end).unwrap_or(range.end);
        match self.0.range_mut(..range.start).next_back() {
            Some((_, before)) if *before == range.start => *before = end,
            _ => drop(self.0.insert(range.start, end)),
        }
    }

    /// Says whether any of `range` was in the set.
    pub(crate) fn remove(&mut self, range: &Range<u64>) -> bool {
        let members = Vec::from_iter(self.touching(range));
        for member in &members {
            self.0.remove(&member.start);
            let rest = [(member.start, range.start), (range.end, member.end)];
            (self.0).extend(rest.into_iter().filter(|(start, end)| start < end));
        }
        !members.is_empty()
    }
}

/// The part that two ranges have in common, which may be empty.
pub(crate) fn overlap(a: &Range<u64>, b: &Range<u64>) -> Range<u64> {
    let start = a.start.max(b.start);
    start..a.end.min(b.end).max(start)
}

/// The number of addresses in a range.
/// What is left of `range` without `holes`, which are sorted and apart.
pub(crate) fn without(range: &Range<u64>, holes: &[Range<u64>]) -> Vec<Range<u64>> {
    let (mut rests, mut start) = (Vec::new(), range.start);
    let near = holes[holes.partition_point(|it| it.end <= start)..].iter();
    for hole in near.take_while(|it| it.start < range.end) {
        rests.extend((start < hole.start).then_some(start..hole.start));
        start = hole.end;
    }
    rests.extend((start < range.end).then_some(start..range.end));
    rests
}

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
    fn a_set_of_ranges_agrees_with_a_bitmap() {
        let mut random = fastrand::Rng::with_seed(2);
        let (mut set, mut model) = (RangeSet::default(), [false; 64]);
        for _ in 0..5000 {
            let start = random.usize(..56);
            let part = start..start + random.usize(1..9);
            let range = part.start as u64..part.end as u64;
            for (found, member) in [(set.within(&range), true), (set.gaps(&range), false)] {
                let expected = range.clone().filter(|at| model[*at as usize] == member);
                assert!(found.into_iter().flatten().eq(expected));
            }
            assert_eq!(set.covers(&range), !model[part.clone()].contains(&false));
            let inserts = random.bool();
            match inserts {
                true => set.insert(range),
                false => assert_eq!(set.remove(&range), model[part.clone()].contains(&true)),
            }
            model[part].fill(inserts);
        }
    }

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
