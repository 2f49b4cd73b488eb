//! A sparse set of small integers, made for cheap unions.

pub(super) const WIDTH: usize = u64::BITS as usize;

/// Sorted by block number; no block is empty.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct BitSet(Vec<(usize, u64)>);

impl BitSet {
    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(super) fn blocks(&self) -> usize {
        self.0.len()
    }

    pub(super) fn len(&self) -> usize {
        self.0
            .iter()
            .map(|(_, bits)| bits.count_ones() as usize)
            .sum()
    }

    /// Says whether the number is new.
    pub(super) fn insert(&mut self, number: usize) -> bool {
        let (block, bit) = (number / WIDTH, 1 << (number % WIDTH));
        match self.0.binary_search_by_key(&block, |&(block, _)| block) {
            Ok(index) => {
                let old = self.0[index].1;
                self.0[index].1 |= bit;
                old & bit == 0
            }
            Err(index) => {
                self.0.insert(index, (block, bit));
                true
            }
        }
    }

    /// Puts in `missing` the numbers of `self` that `other` lacks.
    pub(super) fn subtract_into(&self, other: &Self, missing: &mut Self) {
        missing.0.clear();
        let mut rest = &other.0[..];
        for &(block, mut bits) in &self.0 {
            if rest.first().is_some_and(|&(first, _)| first < block) {
                rest = &rest[rest.partition_point(|&(other, _)| other < block)..];
            }
            if let [(first, present), tail @ ..] = rest
                && *first == block
            {
                (bits, rest) = (bits & !present, tail);
            }
            if bits != 0 {
                missing.0.push((block, bits));
            }
        }
    }

    /// Keeps the numbers that are set in a dense mask, which must cover them all.
    pub(super) fn intersect(&mut self, mask: &[u64]) {
        self.0.retain_mut(|(block, bits)| {
            *bits &= mask[*block];
            *bits != 0
        });
    }

    pub(super) fn add(&mut self, other: &Self) {
        let (length, mut index) = (self.0.len(), 0);
        for &(block, bits) in &other.0 {
            index += self.0[index..length].partition_point(|&(own, _)| own < block);
            match self.0[..length].get_mut(index) {
                Some((own, present)) if *own == block => *present |= bits,
                _ => self.0.push((block, bits)),
            }
        }
        if self.0.len() > length {
            // Two sorted runs, which the stable sort merges in linear time.
            self.0.sort_by_key(|&(block, _)| block);
        }
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = usize> {
        self.0.iter().flat_map(|&(block, bits)| {
            std::iter::successors(Some(bits), |&bits| {
                Some(bits & (bits - 1)).filter(|&rest| rest != 0)
            })
            .map(move |bits| block * WIDTH + bits.trailing_zeros() as usize)
        })
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn operations_agree_with_a_tree_set() {
        let mut random = fastrand::Rng::with_seed(7);
        for _ in 0..500 {
            let [(mut a, model_a), (b, model_b)] = [(); 2].map(|()| {
                let (mut set, mut model) = (BitSet::default(), BTreeSet::new());
                let range = random.usize(1..3000);
                for _ in 0..random.usize(..60) {
                    let number = random.usize(..range);
                    assert_eq!(set.insert(number), model.insert(number));
                }
                (set, model)
            });
            let mut missing = BitSet::default();
            a.subtract_into(&b, &mut missing);
            assert!(missing.iter().eq(model_a.difference(&model_b).copied()));
            a.add(&b);
            assert!(a.iter().eq(model_a.union(&model_b).copied()));
        }
    }
}
