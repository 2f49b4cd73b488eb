//! Random writes, allocations, calls, crashes, thaws and forks on real guests, against plain copies.
//! In some runs, other threads and their system calls write huge pages of the same area throughout.

use std::collections::VecDeque;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::ops::Range;
use std::time::{Duration, Instant};

use orbit::{Area, AreaMode, AreaState, Future, collections};
use orbit_test_support::{Scribes, tally};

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

fn wait_for_thaw(area: &Area<Blocks>) {
    let deadline = Instant::now() + Duration::from_secs(120);
    while area.stats().state == AreaState::Frozen {
        assert!(Instant::now() < deadline, "{:?}", area.stats());
        std::thread::sleep(Duration::from_millis(2));
    }
}

fn tally_of([start, end]: [usize; 2]) -> u64 {
    // SAFETY: the pages lie in a block that outlives every call.
    unsafe { tally(start..end) }
}

/// A call, its digest unless it is to crash, and what it may find of the other threads' counts.
type Waiting = (Future<(u64, u64)>, Option<u64>, Range<u64>);

/// Other threads write `busy` bytes of the area.
fn run(mode: AreaMode, seed: u64, busy: usize) {
    let mut random = fastrand::Rng::with_seed(seed);
    let mut area: Area<Blocks> = Area::builder()
        .mode(mode)
        .build(collections::Vec::new_in)
        .unwrap();
    let (alloc, mut model) = (area.alloc(), Vec::<Vec<u8>>::new());
    let block = collections::Vec::<u8>::with_capacity_in(busy + 4096, alloc.clone());
    let block = (busy > 0).then_some(block);
    let start = (block.iter()).fold(0, |_, it| it.as_ptr().addr().next_multiple_of(4096));
    let pages = [start, start + busy];
    // SAFETY: the block is theirs alone, and is dropped after them.
    let scribes = (busy > 0).then(|| unsafe { Scribes::start(start..start + busy) });
    let orbits = [orbit(), orbit()];
    let gates = orbits.each_ref().map(Gate::new);
    let mut waiting: [VecDeque<Waiting>; 2] = Default::default();
    let finish = |which: usize, waiting: &mut VecDeque<Waiting>| {
        if let Some((call, expected, counts)) = waiting.pop_front() {
            gates[which].open();
            let found = call.wait().ok();
            assert_eq!(found.map(|it| it.0), expected, "{mode:?}, seed {seed}");
            assert!(found.is_none_or(|it| counts.contains(&it.1)));
        }
    };
    let finish_all = |waiting: &mut [VecDeque<Waiting>; 2]| {
        for (which, waiting) in waiting.iter_mut().enumerate() {
            (0..waiting.len()).for_each(|_| finish(which, waiting));
        }
    };

    let steps = if busy > 0 {
        count(240).max(40)
    } else {
        count(1600).max(120)
    };
    for _ in 0..steps {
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
                let (before, place) = (tally_of(pages), start + (random.usize(..=busy) & !4095));
                let call = call.start(move |blocks, _| {
                    latch.wait();
                    let seen = (digest_of(blocks), tally_of(pages));
                    if scribbles && place < pages[1] {
                        // SAFETY: the word lies in the task's own copy of the block.
                        unsafe { *(place as *mut u64) += 1 << 40 };
                        assert_eq!(tally_of(pages), seen.1 + (1 << 40));
                    }
                    blocks
                        .iter_mut()
                        .filter(|_| scribbles)
                        .for_each(|block| block[0] ^= 1);
                    if crashes {
                        std::process::abort();
                    }
                    seen
                });
                let counts = before..tally_of(pages) + 1;
                waiting[which].push_back((call.unwrap(), (!crashes).then_some(expected), counts));
            }
            16 if waiting[which].is_empty() => assert_eq!(
                orbits[which]
                    .call(&area, |blocks| digest_of(blocks))
                    .unwrap(),
                expected
            ),
            17 | 19 if busy > 0 => {
                finish_all(&mut waiting);
                wait_for_thaw(&area);
            }
            17 => drop(area.settle().unwrap()),
            18 if random.u8(..4) == 0 => assert!(child_agrees(&mut area, expected)),
            _ => finish(which, &mut waiting[which]),
        }
    }
    finish_all(&mut waiting);
    scribes.into_iter().for_each(|it| it.finish().unwrap());
    assert!(
        area.iter()
            .map(|block| &block[..])
            .eq(model.iter().map(|block| &block[..]))
    );
}

#[test]
fn guests_agree_with_plain_copies_under_the_best_tracker() {
    if rerun(&[]).is_none() {
        (1..).zip(MODES).for_each(|(seed, mode)| run(mode, seed, 0));
    }
}

#[test]
fn guests_agree_with_plain_copies_under_the_fallback_tracker() {
    if rerun(&[("ORBIT_TRACKER", "compare")]).is_none() {
        (4..).zip(MODES).for_each(|(seed, mode)| run(mode, seed, 0));
    }
}

#[test]
fn guests_agree_amid_writers_under_the_best_hold() {
    if rerun(&[]).is_none() {
        orbit::allow_parking();
        run(AreaMode::Auto, 7, 10 << 20);
    }
}

#[test]
fn guests_agree_amid_writers_that_are_parked() {
    if rerun(&[("ORBIT_HOLD", "signal")]).is_none() {
        run(AreaMode::Cow, 8, 10 << 20);
    }
}
