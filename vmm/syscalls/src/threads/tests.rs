//! The choice of threads and the futexes' queues, against a model.

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use super::turns::TURN;
use super::*;

fn with_others(count: usize) -> Threads {
    let mut threads = Threads::new(77);
    for _ in 0..count {
        let id = threads.new_id().unwrap();
        threads.add(id, 0, 0);
    }
    threads
}

fn sleep_on(threads: &mut Threads, address: u64) {
    let futex = Some(threads.sleeper(address, ANY));
    threads.block(Wait {
        futex,
        ..Wait::default()
    });
}

#[test]
fn no_ready_thread_is_passed_over_and_sleepers_wake_in_order() {
    for seed in 0..100 {
        let (mut random, mut threads) = (fastrand::Rng::with_seed(seed), with_others(3));
        // For each ready thread, the others that have had a turn since its own.
        let mut ready: BTreeMap<u32, Vec<u32>> = (1..=4).map(|it| (it, Vec::new())).collect();
        let mut queues = [const { VecDeque::new() }; 3];
        let (mut woken, mut now) = (BTreeSet::new(), Instant::now() + Duration::from_secs(3600));
        for _ in 0..300 {
            now += TURN;
            let Turn::Run(number, resume) = threads.choose(now, None) else {
                assert!(ready.is_empty());
                break;
            };
            assert_eq!(resume == Resume::Answer(0), woken.remove(&number));
            assert!(
                ready.insert(number, Vec::new()).is_some(),
                "{number} sleeps"
            );
            for (_, passed) in ready.iter_mut().filter(|it| *it.0 != number) {
                assert!(!passed.contains(&number), "seed {seed}");
                passed.push(number);
            }
            let (word, other, most) = (random.usize(..3), random.usize(..3), random.usize(1..4));
            let count = most.min(queues[word].len());
            match random.u8(..12) {
                0..3 => {
                    sleep_on(&mut threads, word as u64);
                    queues[word].push_back(number);
                    ready.remove(&number);
                }
                3..7 => {
                    assert_eq!(threads.wake(word as u64, ANY, most), count);
                    for number in queues[word].drain(..count) {
                        woken.insert(number);
                        ready.insert(number, Vec::new());
                    }
                }
                7 => {
                    assert_eq!(threads.requeue(word as u64, other as u64, most), count);
                    let moved: Vec<_> = queues[word].drain(..count).collect();
                    queues[other].extend(moved);
                }
                8 => {
                    let id = threads.new_id().unwrap();
                    threads.add(id, 0, 0);
                    ready.insert(number_of(id), Vec::new());
                }
                9 if number != FIRST_THREAD => {
                    threads.remove_current();
                    ready.remove(&number);
                }
                _ => {}
            }
        }
    }
}

#[test]
fn a_wait_with_an_end_is_no_deadlock() {
    let (mut threads, now) = (with_others(1), Instant::now());
    sleep_on(&mut threads, 8);
    assert_eq!(threads.choose(now, None), Turn::Run(2, Resume::Continue));
    threads.block(Wait {
        until: Some(now + TURN),
        ..Wait::default()
    });
    assert_eq!(threads.choose(now, None), Turn::Idle);
    assert_eq!(
        threads.choose(now + TURN, None),
        Turn::Run(2, Resume::Repeat)
    );
    sleep_on(&mut threads, 16);
    assert_eq!(threads.choose(now + TURN, None), Turn::Deadlock);
    assert!(threads.endless_waits().eq([8, 16]));
}

#[test]
fn settling_waits_for_work_but_not_for_a_spinner_and_only_once_for_a_hog() {
    let (mut threads, mut now) = (with_others(2), Instant::now());
    let mut next = |threads: &mut Threads| {
        now += Duration::from_secs(3600);
        threads.choose(now, None)
    };
    threads.settle();
    assert_eq!(next(&mut threads), Turn::Run(2, Resume::Continue));
    threads.set_spinning(true);
    assert_eq!(next(&mut threads), Turn::Run(3, Resume::Continue));
    sleep_on(&mut threads, 8);
    assert_eq!(next(&mut threads), Turn::Run(1, Resume::Answer(0)));
    assert!(!threads.need_settling());

    threads.wake(8, ANY, 1);
    assert!(threads.need_settling());
    threads.settle();
    threads.stop_settling();
    assert_eq!(next(&mut threads), Turn::Run(1, Resume::Answer(0)));
    assert!(!threads.need_settling());
    assert_eq!(threads.end_others().running, 1);
}
