//! The proof that nobody writes an area, and the thaws that rest on it.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::{mem, thread};

use orbit_snapshots::Take;

use super::rounds;
use crate::area::{root::WALK_BUDGET, walk};
use crate::collections::{Box, HashMap, HashSet, String, Vec};
use crate::{Alloc, Area, AreaMode, AreaSafe, Delegates, Settled};

#[derive(AreaSafe)]
enum Tree<T> {
    Leaf(T),
    Text(#[area_safe(read_only)] String),
    Nothing(Vec<()>, Box<()>),
    List(Vec<Tree<T>>),
    Frozen(Box<[Tree<T>]>),
    Map {
        entries: HashMap<String, Tree<T>>,
        keys: HashSet<Vec<u8>>,
    },
    Pair(Box<[Option<Tree<T>>; 2]>),
}

fn tree(random: &mut fastrand::Rng, alloc: &Alloc, depth: u8) -> Tree<u8> {
    let (kind, len) = (
        random.u8(..if depth == 0 { 3 } else { 7 }),
        random.usize(..4),
    );
    let mut child = || tree(random, alloc, depth - 1);
    match kind {
        0 => Tree::Leaf(0),
        1 => Tree::Text(alloc.string(&"x".repeat(len))),
        2 => Tree::Nothing(alloc.vec(&[(); 3]), Box::new_in((), alloc.clone())),
        3 | 4 => {
            let mut list = Vec::new_in(alloc.clone());
            list.extend((0..len).map(|_| child()));
            if kind == 3 {
                Tree::List(list)
            } else {
                Tree::Frozen(list.into_boxed_slice())
            }
        }
        5 => {
            let mut entries = HashMap::new_in(alloc.clone());
            let mut keys = HashSet::new_in(alloc.clone());
            entries.extend((0..len).map(|n| (alloc.string(&"k".repeat(n)), child())));
            keys.extend((0..len).map(|n| alloc.vec(&[1; 3][..n])));
            Tree::Map { entries, keys }
        }
        _ => Tree::Pair(Box::new_in([Some(child()), None], alloc.clone())),
    }
}

fn frozen<T: AreaSafe>(init: impl FnOnce(Alloc) -> T) -> Area<T> {
    let area = Area::builder().mode(AreaMode::Cow).build(init).unwrap();
    drop(area.memory().area().snapshot(Take::default()).unwrap());
    area
}

/// Whether a mutable borrow would thaw the area now.
fn would_thaw<T: AreaSafe>(area: &mut Area<T>) -> bool {
    let mut thawed = false;
    area.thaw_if_quick(|_| !mem::replace(&mut thawed, true));
    thawed
}

#[test]
fn walk_counts_exactly_the_blocks_of_its_own_area() {
    let mut random = fastrand::Rng::with_seed(3);
    let mut area = Area::new(Vec::new_in).unwrap();
    let (alloc, other) = (area.alloc(), Area::new(|_| ()).unwrap().alloc());
    for _ in 0..rounds(1_000) {
        let source = if random.u8(..4) == 0 { &other } else { &alloc };
        area.push(tree(&mut random, source, 3));
        if area.len() > 8 {
            area.swap_remove(random.usize(..8));
        }
        let counted = [&alloc, &other].map(|of| walk::count(&*area, of, &mut { usize::MAX }));
        assert_eq!(
            counted,
            [
                Some(alloc.memory().blocks() - 1),
                Some(other.memory().blocks())
            ]
        );
    }
    drop(area);
    assert_eq!((alloc.memory().blocks(), other.memory().blocks()), (0, 0));
}

#[test]
fn escaped_container_prevents_a_thaw_but_a_handle_does_not() {
    let mut area = frozen(|alloc| alloc.vec(&[alloc.string("a")]));
    let _handle = area.alloc();
    let escaped = area.pop().unwrap();
    drop(area.memory().area().snapshot(Take::default()).unwrap());
    assert_eq!(area.settle(), Ok(Settled::Shared));
    drop(escaped);
    assert_eq!(area.settle(), Ok(Settled::Thawed));
}

#[test]
fn leaked_block_prevents_a_thaw() {
    let mut area = frozen(|_| 0u8);
    Box::leak(Box::new_in(1, area.alloc()));
    assert_eq!(area.settle(), Ok(Settled::Shared));
    let mut area = frozen(|_| 0u8);
    mem::forget(area.alloc().vec(&[1]));
    assert_eq!(area.settle(), Ok(Settled::Shared));
}

#[test]
fn borrow_walks_within_a_budget_and_settle_without() {
    assert!(would_thaw(
        &mut Area::new(|alloc| alloc.vec(&[0u8; 2 * WALK_BUDGET])).unwrap()
    ));

    let mut area = frozen(|alloc| alloc.vec(&vec![None::<Box<u8>>; WALK_BUDGET]));
    assert!(!would_thaw(&mut area));
    assert_eq!(area.settle(), Ok(Settled::Thawed));
}

#[test]
fn failed_attempts_grow_rare_but_never_stop() {
    let mut area = Area::new(|_| 0u8).unwrap();
    let mut attempts = 0;
    for _ in 0..10_000 {
        area.thaw_if_quick(|_| {
            attempts += 1;
            false
        });
    }
    assert!((5..20).contains(&attempts), "{attempts} attempts");
    assert!((0..10_000).any(|_| would_thaw(&mut area)));
    assert!(would_thaw(&mut area));
}

#[test]
fn every_borrow_takes_a_step_of_a_long_thaw() {
    let mut area = Area::new(|alloc| alloc.vec(&vec![0u8; 48 << 20])).unwrap();
    let snapshot = area.memory().area().snapshot(Default::default()).unwrap();
    area.fill(1);
    drop(snapshot);
    let mut borrows = 0;
    while area.stats().state != crate::AreaState::Live {
        if area.memory().area().wants_thaw() {
            area[0] = 2;
            borrows += 1;
        }
        std::thread::yield_now();
    }
    // A step covers at least 4 MiB.
    assert!(borrows <= 16, "{borrows} borrows");
}

#[test]
fn long_chain_does_not_overflow_the_stack() {
    #[derive(AreaSafe)]
    struct Link(Option<Box<Link>>);

    let mut area = frozen(|alloc| {
        (0..100_000).fold(Link(None), |next, _| {
            Link(Some(Box::new_in(next, alloc.clone())))
        })
    });
    assert_eq!(area.settle(), Ok(Settled::Thawed));
    while let Some(mut next) = area.0.take() {
        area.0 = next.0.take();
    }
}

#[test]
fn other_threads_hold_no_block_during_a_thaw() {
    let area = Area::new(|_| 0u8).unwrap();
    let (alloc, writing, done) = (area.alloc(), AtomicBool::new(false), AtomicBool::new(false));
    let overlaps = thread::scope(|scope| {
        scope.spawn(|| {
            while !done.load(SeqCst) {
                let block = alloc.string("x");
                writing.store(true, SeqCst);
                thread::yield_now();
                writing.store(false, SeqCst);
                drop(block);
                thread::yield_now();
            }
        });
        let thaw = || {
            thread::yield_now();
            writing.load(SeqCst)
        };
        let thaws = std::iter::repeat_with(|| area.memory().if_all_owned(1, thaw)).flatten();
        let overlaps = thaws.take(rounds(100)).filter(|&overlap| overlap).count();
        done.store(true, SeqCst);
        overlaps
    });
    assert_eq!(overlaps, 0);
}

#[test]
fn delegates_settle_only_when_no_object_is_left() {
    let mut delegates = Area::builder()
        .mode(AreaMode::Cow)
        .build_delegates()
        .unwrap();
    let objects: std::vec::Vec<_> = (0..200).map(|n| delegates.insert(n).unwrap()).collect();
    let freeze = |delegates: &Delegates<u32>| {
        delegates.while_none_come_or_go(|area| drop(area.snapshot(Take::default()).unwrap()));
    };
    freeze(&delegates);
    assert_eq!(delegates.settle(), Ok(Settled::Shared));
    // SAFETY: no other thread has the objects.
    assert_eq!(unsafe { delegates.settle_unchecked() }, Ok(Settled::Thawed));
    assert_eq!(*objects[199], 199);
    freeze(&delegates);
    drop(objects);
    assert_eq!(delegates.settle(), Ok(Settled::Thawed));
}
