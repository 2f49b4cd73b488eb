//! Random writes, allocations, calls, crashes, thaws and forks on real guests, against plain copies.

use std::collections::VecDeque;
use std::hash::{DefaultHasher, Hash, Hasher};

use orbit::{Area, AreaMode, Future, collections};

use crate::{Gate, MODES, count, orbit, rerun};

type Blocks = collections::Vec<collections::Vec<u8>>;

fn digest<'a>(blocks: impl Iterator<Item = &'a [u8]>) -> u64 {
    let mut hasher = DefaultHasher::new();
    for block in blocks {
        // Every write of the test is at a multiple of this.
        (block.len(), Vec::from_iter(block.iter().step_by(1024))).hash(&mut hasher);
    }
    hasher.finish()
}

fn digest_of(blocks: &Blocks) -> u64 {
    digest(blocks.iter().map(|block| &block[..]))
}

/// Whether a forked child sees `expected`. It then overwrites its own view.
fn child_agrees(area: &mut Area<Blocks>, expected: u64) -> bool {
    // SAFETY: the process has only this test's threads, and the child ends with `_exit`.
    unsafe {
        let (child, mut status) = (libc::fork(), -1);
        if child == 0 {
            let agrees = digest_of(area) == expected;
            area.iter_mut().for_each(|block| block.fill(0xee));
            libc::_exit((!agrees).into());
        }
        libc::waitpid(child, &mut status, 0);
        status == 0
    }
}

fn run(mode: AreaMode, seed: u64) {
    let mut random = fastrand::Rng::with_seed(seed);
    let mut area: Area<Blocks> = Area::builder()
        .mode(mode)
        .build(collections::Vec::new_in)
        .unwrap();
    let (alloc, mut model) = (area.alloc(), Vec::<Vec<u8>>::new());
    let orbits = [orbit(), orbit()];
    let gates = orbits.each_ref().map(Gate::new);
    // For each orbit: its calls, each with its digest or `None` if it is to crash.
    let mut waiting: [VecDeque<(Future<u64>, Option<u64>)>; 2] = Default::default();
    let finish = |which: usize, waiting: &mut VecDeque<(Future<u64>, Option<u64>)>| {
        if let Some((call, expected)) = waiting.pop_front() {
            gates[which].open();
            assert_eq!(call.wait().ok(), expected, "{mode:?}, seed {seed}");
        }
    };

    for _ in 0..count(1600).max(120) {
        let (which, expected) = (
            random.usize(..2),
            digest(model.iter().map(|block| &block[..])),
        );
        let (index, byte) = (random.usize(..model.len().max(1)), random.u8(..));
        match random.u8(..24) {
            0..3 if model.len() < 12 => {
                model.push(vec![byte; 1 << random.usize(4..19)]);
                area.push(alloc.vec(&model[model.len() - 1]));
            }
            0..4 if !model.is_empty() => drop((model.swap_remove(index), area.swap_remove(index))),
            4..10 if !model.is_empty() => {
                for _ in 0..random.usize(1..20) {
                    let at = random.usize(..model[index].len()) & !1023;
                    (model[index][at], area[index][at]) = (byte, byte);
                }
            }
            10..16 => {
                let (latch, scribbles, crashes) = (
                    gates[which].latch,
                    random.u8(..4) == 0,
                    random.u8(..10) == 0,
                );
                let call = orbits[which].prepare(&area);
                let call = if random.u8(..10) == 0 {
                    call.full_snapshot()
                } else {
                    call
                };
                let call = call.start(move |blocks, _| {
                    latch.wait();
                    let seen = digest_of(blocks);
                    blocks
                        .iter_mut()
                        .filter(|_| scribbles)
                        .for_each(|block| block[0] ^= 1);
                    if crashes {
                        std::process::abort();
                    }
                    seen
                });
                waiting[which].push_back((call.unwrap(), (!crashes).then_some(expected)));
            }
            16 if waiting[which].is_empty() => assert_eq!(
                orbits[which]
                    .call(&area, |blocks| digest_of(blocks))
                    .unwrap(),
                expected
            ),
            17 => drop(area.settle().unwrap()),
            18 if random.u8(..4) == 0 => assert!(child_agrees(&mut area, expected)),
            _ => finish(which, &mut waiting[which]),
        }
    }
    for (which, waiting) in waiting.iter_mut().enumerate() {
        (0..waiting.len()).for_each(|_| finish(which, waiting));
    }
    assert!(
        area.iter()
            .map(|block| &block[..])
            .eq(model.iter().map(|block| &block[..]))
    );
}

#[test]
fn guests_agree_with_plain_copies_under_the_best_tracker() {
    if rerun(&[]).is_none() {
        (1..).zip(MODES).for_each(|(seed, mode)| run(mode, seed));
    }
}

#[test]
fn guests_agree_with_plain_copies_under_the_fallback_tracker() {
    if rerun(&[("ORBIT_TRACKER", "compare")]).is_none() {
        (4..).zip(MODES).for_each(|(seed, mode)| run(mode, seed));
    }
}
