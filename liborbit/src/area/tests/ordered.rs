//! The ordered map and set and the deque, against those of `std`.

use std::collections as model;
use std::ops::Bound::{self, Excluded, Included, Unbounded};
use std::panic::{AssertUnwindSafe, catch_unwind};

use fastrand::Rng;

use super::rounds;
use crate::area::walk;
use crate::collections::{BTreeMap, BTreeSet, Box, VecDeque, btree_map::Entry};
use crate::{Area, AreaSafe};

/// Takes from both ends at random, and compares.
fn assert_same<T: PartialEq + std::fmt::Debug>(
    random: &mut Rng,
    mut ours: impl DoubleEndedIterator<Item = T>,
    mut model: impl DoubleEndedIterator<Item = T>,
) {
    let bias = random.u8(..5);
    loop {
        let (found, expected) = match random.u8(..4) < bias {
            true => (ours.next(), model.next()),
            false => (ours.next_back(), model.next_back()),
        };
        assert_eq!(found, expected);
        if found.is_none() {
            return assert_eq!((ours.next(), ours.next_back()), (None, None));
        }
    }
}

/// Thawing depends on a walk that meets every block.
fn assert_all_blocks_are_reached<T: AreaSafe>(area: &Area<T>) {
    let (alloc, mut steps) = (area.alloc(), usize::MAX);
    let owned = walk::count(&**area, &alloc, &mut steps);
    assert_eq!(owned, Some(alloc.memory().blocks() - 1));
}

fn bounds(random: &mut Rng, low: u16) -> (Bound<u16>, Bound<u16>) {
    let high = low + 1 + (random.u16(..2000) >> random.u8(..11));
    let mut bound = |key| {
        [
            Included(key),
            Excluded(key),
            Included(key),
            Excluded(key),
            Unbounded,
        ][random.usize(..5)]
    };
    (bound(low), bound(high))
}

#[test]
fn ordered_map_matches_its_model_as_it_grows_and_shrinks() {
    let (mut random, mut model) = (Rng::with_seed(7), model::BTreeMap::new());
    let (mut map, mut tallest) = (Area::new(BTreeMap::new_in).unwrap(), 0);
    for round in 0..rounds(60_000) {
        let (key, value) = (random.u16(..4000), random.u32(..1000));
        let inserts = [700, 100][round / 6000 % 2];
        match random.u16(..1000) {
            roll if roll < inserts => assert_eq!(map.insert(key, value), model.insert(key, value)),
            0..750 => {
                let key = model.range(key..).next().map_or(key, |(key, _)| *key);
                assert_eq!(map.remove_entry(&key), model.remove_entry(&key));
            }
            750..780 => assert_eq!(map.pop_first(), model.pop_first()),
            780..810 => assert_eq!(map.pop_last(), model.pop_last()),
            810..900 => assert_eq!(
                map.entry(key).and_modify(|it| *it += 1).or_insert(value),
                model.entry(key).and_modify(|it| *it += 1).or_insert(value)
            ),
            900..930 => match map.entry(key) {
                Entry::Occupied(entry) => assert_eq!(Some(entry.remove()), model.remove(&key)),
                Entry::Vacant(entry) => assert!(!model.contains_key(entry.key())),
            },
            930..940 => {
                let range = bounds(&mut random, key);
                assert_same(&mut random, map.range(range), model.range(range));
                assert_same(&mut random, map.range_mut(range), model.range_mut(range));
            }
            940 => {
                let (mut upper, mut expected) = (map.split_off(&key), model.split_off(&key));
                assert_same(&mut random, upper.iter(), expected.iter());
                upper.check();
                map.append(&mut upper);
                model.append(&mut expected);
                assert!(upper.is_empty());
            }
            941 => {
                map.retain(|_, it| *it % 50 != value % 50);
                model.retain(|_, it| *it % 50 != value % 50);
            }
            942 => {
                assert_same(&mut random, map.iter_mut(), model.iter_mut());
                assert_same(
                    &mut random,
                    map.clone().into_iter(),
                    model.clone().into_iter(),
                );
                *map = map.clone();
            }
            _ => {
                assert_eq!(map.get_mut(&key), model.get_mut(&key));
                assert_eq!(map.first_key_value(), model.first_key_value());
                assert_eq!(map.last_key_value(), model.last_key_value());
                tallest = map.check().max(tallest);
                assert_all_blocks_are_reached(&map);
            }
        }
        assert_eq!(map.len(), model.len());
    }
    assert_eq!(tallest, 3);
    assert_eq!(map.range((Included(9), Excluded(3))).count(), 0);
    map.clear();
    assert_eq!(map.memory().blocks(), 1);
}

#[test]
fn ordered_set_matches_its_model() {
    let (mut random, mut model) = (Rng::with_seed(8), model::BTreeSet::new());
    let mut set = Area::new(BTreeSet::new_in).unwrap();
    let alloc = set.alloc();
    for _ in 0..rounds(10_000) {
        let member = random.u16(..600).to_string();
        let from = (Included(member.as_str()), Unbounded);
        match random.u8(..10) {
            0..5 => assert_eq!(set.insert(alloc.string(&member)), model.insert(member)),
            5..7 => assert_eq!(set.remove(member.as_str()), model.remove(&member)),
            7 => assert_eq!(set.pop_last().as_deref(), model.pop_last().as_deref()),
            8 => assert_eq!(set.contains(member.as_str()), model.contains(&member)),
            _ => {
                assert!((set.range::<str, _>(from).take(3)).eq(model.range::<str, _>(from).take(3)))
            }
        }
    }
    assert_eq!(format!("{:?}", *set), format!("{model:?}"));
    assert_all_blocks_are_reached(&set);
    // What an iterator has not yielded is freed with it.
    let mut rest = set.split_off("").into_iter();
    assert!(rest.nth(40).is_some() && rest.len() == model.len() - 41);
    drop(rest);
    set.clear();
    assert_eq!(alloc.memory().blocks(), 1);
}

#[test]
fn ordered_map_survives_a_comparison_that_panics_or_lies() {
    #[derive(AreaSafe, PartialEq, Eq)]
    struct Fickle;
    impl Ord for Fickle {
        fn cmp(&self, _: &Self) -> std::cmp::Ordering {
            match fastrand::u8(..200) {
                0 => std::panic::resume_unwind(std::boxed::Box::new(())),
                roll => roll.cmp(&100),
            }
        }
    }
    impl PartialOrd for Fickle {
        fn partial_cmp(&self, other: &Self) -> Option<std::cmp::Ordering> {
            Some(self.cmp(other))
        }
    }
    fastrand::seed(9);
    let mut set = Area::new(BTreeSet::new_in).unwrap();
    for _ in 0..rounds(3000) {
        _ = catch_unwind(AssertUnwindSafe(|| {
            set.insert(Fickle);
            set.remove(&Fickle);
            set.range(Fickle..Fickle).count()
        }));
    }
    assert!(set.len() > 100 && set.iter().count() == set.len());
}

#[test]
fn deque_matches_its_model_and_frees_every_block() {
    let (mut random, mut model) = (Rng::with_seed(10), model::VecDeque::new());
    let mut deque = Area::new(VecDeque::<Box<u32>>::new_in).unwrap();
    let alloc = deque.alloc();
    for _ in 0..rounds(20_000) {
        let (index, value) = (random.usize(..=model.len()), random.u32(..100));
        let boxed = || Box::new_in(value, alloc.clone());
        match random.u8(..40) {
            0..8 => _ = (deque.push_back(boxed()), model.push_back(value)),
            8..16 => _ = (deque.push_front(boxed()), model.push_front(value)),
            16..20 => _ = (deque.insert(index, boxed()), model.insert(index, value)),
            20..23 => assert_eq!(deque.pop_front().map(|it| *it), model.pop_front()),
            23..26 => assert_eq!(deque.pop_back().map(|it| *it), model.pop_back()),
            26..28 => assert_eq!(deque.remove(index).map(|it| *it), model.remove(index)),
            28 => {
                let (range, taken) = (index..random.usize(index..=model.len()), random.usize(..9));
                let drained = deque.drain(range.clone()).map(|it| *it).take(taken);
                assert!(drained.eq(model.drain(range).take(taken)));
            }
            29 => {
                deque.retain(|it| **it % 9 != value % 9);
                model.retain(|it| *it % 9 != value % 9);
            }
            30 => deque.shrink_to_fit(),
            31 => deque.reserve(index),
            32 => {
                _ = (
                    deque.make_contiguous().sort(),
                    model.make_contiguous().sort(),
                )
            }
            33 => _ = (deque.truncate(index + 5), model.truncate(index + 5)),
            34 => {
                let ours = deque.clone().into_iter().map(|it| *it);
                assert_same(&mut random, ours, model.iter().copied());
                assert_all_blocks_are_reached(&deque);
            }
            _ => {
                assert_eq!(
                    deque.get_mut(index).map(|it| **it),
                    model.get(index).copied()
                );
                assert_eq!(deque.back().map(|it| **it), model.back().copied());
            }
        }
        assert!(deque.iter().map(|it| **it).eq(model.iter().copied()));
    }
    drop(deque);
    assert_eq!(alloc.memory().blocks(), 0);
}

#[test]
fn deque_holds_elements_of_no_size_and_refuses_what_cannot_fit() {
    let mut units = Area::new(VecDeque::new_in).unwrap();
    units.extend([(); 3]);
    units.push_front(());
    assert_eq!((units.pop_front(), units.pop_back()), (Some(()), Some(())));
    assert_eq!(units.iter().count(), 2);
    assert_all_blocks_are_reached(&units);

    let mut words = VecDeque::<u64>::new_in(units.alloc());
    assert!(words.try_reserve(1 << 40).is_err() && words.try_reserve(usize::MAX).is_err());
}
