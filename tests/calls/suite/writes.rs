//! Pages of areas that tasks keep writing stay open, and each call still sees only its snapshot.

use std::time::Duration;

use orbit::collections::String;
use orbit::{Area, Orbit};

use crate::{Gate, MODES, WORDS_PER_PAGE, Words, count, orbit, words};

const PAGES: usize = 48;

/// Returns the first word of each page, and then writes to those pages whose bits are set.
fn read_then_write(words: &mut [u64], pages: u64) -> Vec<u64> {
    let found = words.iter().step_by(WORDS_PER_PAGE).copied().collect();
    for page in (0..PAGES).filter(|page| pages >> page & 1 != 0) {
        words[page * WORDS_PER_PAGE] = u64::MAX;
    }
    std::hint::black_box(words);
    found
}

fn firsts(area: &Words) -> Vec<u64> {
    area.iter().step_by(WORDS_PER_PAGE).copied().collect()
}

#[test]
fn writing_the_same_pages_again_takes_no_fault() {
    for orbit in [orbit(), Orbit::new("fresh").unwrap()] {
        // Every call then takes exactly one exit of its own.
        let mut limits = orbit.limits().unwrap();
        limits.polling = Duration::ZERO;
        orbit.set_limits(limits).unwrap();
        let mut area = words(MODES[0], PAGES);
        let mut call = |round| {
            area[5 * WORDS_PER_PAGE] = round;
            let task = |words: &mut [u64]| {
                let pages = [5, 20, 41].into_iter();
                pages.fold(0, |sum, it| {
                    sum + std::mem::replace(&mut words[it * WORDS_PER_PAGE], 7)
                })
            };
            assert_eq!(orbit.call(&area, move |it| task(it)).unwrap(), round);
        };
        (0..5).for_each(&mut call);
        let before = orbit.stats().unwrap().exits;
        (5..105).for_each(&mut call);
        let exits = orbit.stats().unwrap().exits - before;
        assert!(exits < 150, "{exits} exits");
    }
}

#[test]
fn every_call_sees_its_snapshot_whatever_earlier_tasks_wrote() {
    let mut random = fastrand::Rng::with_seed(17);
    for mode in MODES {
        let (orbit, mut areas) = (orbit(), [(); 2].map(|()| words(mode, PAGES)));
        let (gate, mut which) = (Gate::new(&orbit), 0);
        for round in 1..count(150) as u64 {
            which ^= usize::from(random.u8(..12) == 0);
            let (area, queues) = (&mut areas[which], random.bool());
            let blocked = queues.then(|| gate.block(&orbit));
            let mut waiting = Vec::new();
            for step in 0..4 {
                area[random.usize(..8) * WORDS_PER_PAGE] = 4 * round + step;
                let pages = match random.u8(..40) {
                    0 => u64::MAX,
                    1..4 => 1 << random.usize(..PAGES),
                    _ => random.u64(..64),
                };
                let call = orbit.prepare(&*area);
                let call = if random.u8(..60) == 0 {
                    call.full_snapshot()
                } else {
                    call
                };
                if queues {
                    let future = call.start(move |words, _| read_then_write(words, pages));
                    waiting.push((future.unwrap(), firsts(area)));
                } else {
                    let found = call.run(move |words, _| read_then_write(words, pages));
                    assert_eq!(found.unwrap(), firsts(area), "round {round}");
                }
            }
            blocked.inspect(|_| gate.open());
            for (future, expected) in waiting {
                assert_eq!(future.wait().unwrap(), expected, "round {round}");
            }
        }
    }
}

#[test]
fn pages_that_are_no_longer_written_close_and_still_follow_the_host() {
    let (orbit, mut area) = (orbit(), words(MODES[0], PAGES));
    let write = |area: &Words| {
        let before = orbit.stats().unwrap().exits;
        orbit
            .call(area, |it| read_then_write(it, 0b1010101))
            .unwrap();
        orbit.stats().unwrap().exits - before
    };
    write(&area);
    for round in 0..1100 {
        area[0] = round;
        assert_eq!(orbit.call(&area, |words| words[0]).unwrap(), round);
    }
    assert!(write(&area) >= 4, "each page takes a fault again");
}

#[test]
fn a_crash_leaves_nothing_in_open_pages() {
    let (orbit, area) = (orbit(), words(MODES[0], PAGES));
    for _ in 0..3 {
        let found = orbit.call(&area, |words| read_then_write(words, 7));
        assert_eq!(found.unwrap(), [0; PAGES]);
        let crash = orbit.call(&area, |words| read_then_write(words, 7)[PAGES]);
        assert!(crash.unwrap_err().crash().is_some());
    }
}

#[test]
fn a_container_that_is_moved_out_of_an_open_page_fails_its_call() {
    let names = Area::new(|alloc| alloc.vec(&["alice", "bobby"].map(|it| alloc.string(it))));
    let names = names.unwrap();
    for fresh in [false, true] {
        let builder = Orbit::builder("keeper").fresh(fresh);
        let orbit = builder.init(Vec::<String>::new).spawn().unwrap();
        for _ in 0..3 {
            let dropped = orbit
                .prepare(&names)
                .run(|names, _| names.pop().map(|it| it.len()));
            assert_eq!(dropped.unwrap(), Some(5));
        }
        let kept = (orbit.prepare(&names)).run(|names, task| task.store.extend(names.pop()));
        let error = kept.unwrap_err().to_string();
        assert!(error.contains("keep a clone"), "{error}");
    }
}

#[test]
fn areas_that_come_and_go_leave_another_mapped() {
    let (orbit, lasting) = (orbit(), [(); 8].map(|()| words(MODES[0], PAGES)));
    let pass = || {
        let before = orbit.stats().unwrap().exits;
        let sum = orbit.call(&lasting[..], |all| all.iter().map(|it| it[0]).sum::<u64>());
        assert_eq!(sum.unwrap(), 0);
        orbit.stats().unwrap().exits - before
    };
    assert!(pass() >= 8);
    for round in 0..count(100) as u64 {
        let mut passing = words(MODES[0], PAGES);
        passing[0] = round;
        let found = orbit.call(&passing, |words| read_then_write(words, 1)[0]);
        assert_eq!(found.unwrap(), round);
    }
    assert!(pass() < 8);
}
