//! A call sees its areas as they were when it was made.

use std::io::{Read, Write};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::{hint::black_box, os::unix::net::UnixStream, thread};

use orbit::{
    Area, AreaMode, AreaSafe, AreaState, Cause, Delegate, Delegates, Delegator, Error, Settled,
    collections,
};

use crate::{Gate, MODES, WORDS_PER_PAGE, Words, count, orbit, rerun, words};

/// The first word of each page.
fn heads(words: &[u64]) -> Vec<u64> {
    words.iter().step_by(WORDS_PER_PAGE).copied().collect()
}

#[test]
fn every_call_sees_its_own_counter() {
    let orbit = orbit();
    for (mode, pages, calls) in [
        (AreaMode::Auto, 1, 100_000),
        (AreaMode::Auto, 300, 3000),
        (AreaMode::Cow, 300, 3000),
    ] {
        let mut area = words(mode, pages);
        for number in 0..count(calls) as u64 {
            *area.last_mut().unwrap() = number;
            let seen = match number % 3 {
                0 => orbit.call(&area, |area| area[area.len() - 1]),
                _ => orbit
                    .call_async(&area, |area| area[area.len() - 1])
                    .unwrap()
                    .wait(),
            };
            assert_eq!(seen.unwrap(), number);
        }
    }
}

#[test]
fn queued_call_sees_state_at_call_time() {
    let orbit = orbit();
    let gate = Gate::new(&orbit);
    for mode in MODES {
        let mut area = words(mode, 100);
        gate.block(&orbit);
        let start = |round: usize| {
            area[round * 7 % 100 * WORDS_PER_PAGE] = round as u64;
            (
                heads(&area),
                orbit.call_async(&area, |area| heads(area)).unwrap(),
            )
        };
        let calls: Vec<_> = (1..count(320)).map(start).collect();
        area.fill(u64::MAX);
        gate.open();
        for (expected, call) in calls {
            assert_eq!(call.wait().unwrap(), expected);
        }
    }
}

#[test]
fn every_other_page_of_64_mib_arrives() {
    let (orbit, mut area) = (orbit(), words(AreaMode::Cow, count(16_384)));
    let gate = Gate::new(&orbit);
    gate.block(&orbit);
    let before = orbit.call_async(&area, |area| heads(area)).unwrap();
    area.iter_mut()
        .step_by(2 * WORDS_PER_PAGE)
        .for_each(|word| *word = 1);
    let after = orbit.call_async(&area, |area| heads(area)).unwrap();
    gate.open();
    assert!(!before.wait().unwrap().contains(&1));
    assert!(after.wait().unwrap() == heads(&area));
}

#[test]
fn what_a_task_writes_is_gone_by_its_next_call() {
    let orbit = orbit();
    for (mode, stride) in MODES.into_iter().zip([1, 3, 50]) {
        let mut area = words(mode, count(1600));
        for round in 1..4 {
            area[0] = round;
            let call = orbit.call_async(&area, move |area| {
                let seen = heads(area);
                area.iter_mut()
                    .step_by(stride * WORDS_PER_PAGE)
                    .for_each(|word| *word = 9);
                (seen, black_box(area)[0])
            });
            assert!(call.unwrap().wait().unwrap() == (heads(&area), 9));
        }
        assert!(!heads(&area).contains(&9));
    }
}

#[test]
fn what_a_tasks_system_call_writes_is_gone_too() {
    let (orbit, area) = (orbit(), words(AreaMode::Cow, 40));
    for _ in 0..2 {
        let zeros = orbit.call(&area, |area| {
            let before = area[..].iter().all(|word| *word == 0);
            // SAFETY: the range is the vector's.
            unsafe { libc::syscall(libc::SYS_getrandom, area[1000..].as_mut_ptr(), 256, 0) };
            (before, area[1000..1032] == [0; 32])
        });
        assert_eq!(zeros.unwrap(), (true, false));
    }
}

#[test]
fn area_that_the_call_did_not_name_is_a_fault() {
    let orbit = orbit();
    let (first, second) = (words(AreaMode::Auto, 1), words(AreaMode::Auto, 1));
    let place = second.as_ptr() as usize;
    // SAFETY: if the area is not there, the read faults, which is the point.
    let peek = move || unsafe { (place as *const u64).read_volatile() };
    for _ in 0..2 {
        for error in [
            orbit.call(&first, move |_| peek()),
            orbit.call((), move |()| peek()),
        ]
        .map(Result::unwrap_err)
        {
            let crash = error.crash().unwrap();
            assert_eq!(
                (crash.cause, crash.address),
                (Cause::AreaNotNamed, Some(place))
            );
        }
        assert_eq!(orbit.call((&first, &second), move |_| peek()).unwrap(), 0);
    }
}

#[test]
fn orbits_at_different_speeds_each_see_their_own_version() {
    let (slow, fast) = (orbit(), orbit());
    let gate = Gate::new(&slow);
    let latch = gate.latch;
    for mode in MODES {
        let mut area = words(mode, 64);
        let held = slow
            .call_async(&area, move |area| (heads(area), latch.wait(), heads(area)))
            .unwrap();
        for round in 0..count(640) {
            area[round * 5 % 64 * WORDS_PER_PAGE] += 1;
            assert_eq!(
                fast.call_async(&area, |area| heads(area))
                    .unwrap()
                    .wait()
                    .unwrap(),
                heads(&area)
            );
        }
        gate.open();
        assert_eq!(held.wait().unwrap(), (vec![0; 64], (), vec![0; 64]));
        assert_eq!(slow.call(&area, |area| heads(area)).unwrap(), heads(&area));
    }
}

#[test]
fn call_names_many_areas() {
    let make = |number| Area::new(|_| number).unwrap();
    let areas: Vec<Area<usize>> = (0..count(320)).map(make).collect();
    let orbit = orbit();
    let seen = orbit.call(&areas, |views| {
        Vec::from_iter(views.into_iter().map(|view| *view))
    });
    assert_eq!(seen.unwrap(), Vec::from_iter(0..areas.len()));
}

#[test]
fn area_grows_in_place_and_may_go_before_its_call_runs() {
    let orbit = orbit();
    let gate = Gate::new(&orbit);
    let mut area = Area::new(collections::Vec::new_in).unwrap();
    let (alloc, root) = (area.alloc(), &raw const *area);
    gate.block(&orbit);
    let grow = |round: u8| {
        area.push(alloc.vec(&vec![round; 1 << round]));
        orbit
            .call_async(&area, |blocks| {
                Vec::from_iter(blocks.iter().map(|block| block[block.len() - 1]))
            })
            .unwrap()
    };
    let calls: Vec<_> = (0..23).map(grow).collect();
    assert_eq!(&raw const *area, root);
    drop((area, alloc));
    gate.open();
    for (round, call) in (0..).zip(calls) {
        assert_eq!(call.wait().unwrap(), Vec::from_iter(0..=round));
    }
}

#[test]
fn call_reaches_the_far_end_of_64_gib() {
    const WORDS: usize = (63 << 30) / 8;
    let mut area = Area::new(collections::Vec::<u64>::new_in).unwrap();
    area.reserve_exact(WORDS);
    let last = area.as_mut_ptr().wrapping_add(WORDS - 1);
    // SAFETY: the word is within the vector's capacity.
    let set = |value| unsafe { last.write(value) };
    set(7);
    let orbit = orbit();
    // SAFETY: the host wrote that word.
    let call = orbit.call_async(&area, |area| unsafe { area.as_ptr().add(WORDS - 1).read() });
    set(8);
    assert_eq!(call.unwrap().wait().unwrap(), 7);
}

#[test]
fn hosts_system_calls_write_an_area_during_a_call() {
    let orbit = orbit();
    let gate = Gate::new(&orbit);
    let latch = gate.latch;
    let mut area = Area::new(|alloc| alloc.vec(&vec![0_u8; 1 << 20])).unwrap();
    let held = orbit
        .call_async(&area, move |area| (latch.wait(), area[500_000]))
        .unwrap();
    let (mut sender, mut receiver) = UnixStream::pair().unwrap();
    sender.write_all(&[5; 9000]).unwrap();
    receiver.read_exact(&mut area[499_000..508_000]).unwrap();
    gate.open();
    assert_eq!(held.wait().unwrap(), ((), 0));
    assert!(
        orbit
            .call(&area, |area| area[499_000..508_000] == [5; 9000])
            .unwrap()
    );
}

#[test]
fn large_area_is_frozen_for_a_call_and_thaws_afterwards() {
    let (orbit, mut area) = (orbit(), words(AreaMode::Auto, 1024));
    orbit.call(&area, |area| area[0]).unwrap();
    assert_eq!(area.stats().state, AreaState::Live);

    let gate = Gate::new(&orbit);
    gate.block(&orbit);
    let call = orbit.call_async(&area, |area| area[0]).unwrap();
    area[0] = 1;
    assert_eq!(
        (area.settle().unwrap(), area.stats().state),
        (Settled::Held, AreaState::Frozen)
    );
    gate.open();
    assert_eq!(call.wait().unwrap(), 0);
    assert_eq!(
        (area.settle().unwrap(), area.stats().state),
        (Settled::Thawed, AreaState::Live)
    );
    assert_eq!(orbit.call(&area, |area| area[0]).unwrap(), 1);
}

#[test]
fn full_snapshots_mix_with_incremental_ones() {
    let (orbit, mut area) = (orbit(), words(AreaMode::Cow, 200));
    for round in 0..12 {
        area[round * WORDS_PER_PAGE] = 1;
        let call = orbit.prepare(&area);
        let call = if round % 3 == 0 {
            call.full_snapshot()
        } else {
            call
        };
        assert_eq!(
            call.start(|area, _| heads(area)).unwrap().wait().unwrap(),
            heads(&area)
        );
    }
}

#[test]
fn call_fails_past_the_cap_on_snapshot_memory_and_the_host_goes_on() {
    let orbit = orbit();
    let gate = Gate::new(&orbit);
    let latch = gate.latch;
    let ones = |alloc: orbit::Alloc| alloc.vec(&vec![1_u64; 1 << 20]);
    let mut area: Words = Area::builder().snapshot_limit(1 << 20).build(ones).unwrap();
    let held = orbit.call_async(&area, move |_| latch.wait()).unwrap();
    area.fill(2);
    let error = held.wait().unwrap_err();
    assert!(
        matches!(error, Error::Area(_)) && error.to_string().contains("limit"),
        "{error}"
    );
    assert!(!heads(&area).contains(&1));
    assert_eq!(area.settle().unwrap(), Settled::Thawed);
    assert_eq!(orbit.call(&area, |area| area[99_999]).unwrap(), 2);
}

#[test]
fn delegates_carry_hot_fields_while_other_threads_write_them() {
    #[derive(AreaSafe)]
    struct Hot {
        balance: i64,
    }
    #[derive(Delegator)]
    struct Account {
        #[delegate]
        hot: Delegate<Hot>,
        history: Vec<i64>,
    }
    let hot = Delegates::new().unwrap();
    let open = |_| Account {
        hot: hot.insert(Hot { balance: 10 }).unwrap(),
        history: Vec::new(),
    };
    let mut accounts = Vec::from_iter((0..20_000).map(open));
    let (orbit, done) = (orbit(), AtomicBool::new(false));
    thread::scope(|scope| {
        // This one takes no lock, and must lose no write to the snapshots around it.
        let unlocked = scope.spawn(|| {
            let (mut own, mut writes) = (hot.insert(Hot { balance: 1 << 40 }).unwrap(), 0);
            while !done.load(Relaxed) {
                (black_box(&mut *own).balance, writes) = (own.balance + 1, writes + 1);
                thread::yield_now();
            }
            own.balance - (1 << 40) - writes
        });
        let (mut random, mut totals) = (fastrand::Rng::with_seed(5), Vec::new());
        for _ in 0..count(160) {
            let call = orbit.call_async(&hot, |hot| {
                hot.iter()
                    .map(|(_, hot)| hot.balance)
                    .filter(|n| *n < 1 << 40)
                    .sum::<i64>()
            });
            for change in [-1, 1].repeat(20) {
                let account = &mut accounts[random.usize(..20_000)];
                account.balance += change;
                account.history.push(change);
            }
            totals.push(call.and_then(orbit::Future::wait).ok());
        }
        done.store(true, Relaxed);
        assert_eq!(totals, vec![Some(200_000); count(160)]);
        assert_eq!(unlocked.join().unwrap(), 0);
    });
}

#[test]
fn forked_child_and_parent_each_keep_their_view() {
    if rerun(&[]).is_some() {
        return;
    }
    let (parents, mut area) = (orbit(), words(AreaMode::Auto, 300));
    area.fill(1);
    let (mut parent_end, mut child_end) = UnixStream::pair().unwrap();
    // SAFETY: the process has only this test's threads, and the child ends with `_exit`.
    let child = unsafe { libc::fork() };
    if child == 0 {
        child_end.read_exact(&mut [0]).unwrap();
        area[0] = 3;
        let old_refuses = matches!(parents.call((), |()| ()), Err(Error::Forked));
        let seen = orbit().call(&area, |area| (area[0], area[99_999]));
        // SAFETY: it has no preconditions.
        unsafe { libc::_exit(i32::from(!(old_refuses && matches!(seen, Ok((3, 1)))))) };
    }
    area.fill(2);
    assert_eq!(area.settle().unwrap(), Settled::Held);
    assert_eq!(parents.call(&area, |area| area[99_999]).unwrap(), 2);
    parent_end.write_all(b"x").unwrap();
    let mut status = -1;
    // SAFETY: `status` is a place for the answer.
    unsafe { libc::waitpid(child, &mut status, 0) };
    assert_eq!((status, area[0]), (0, 2));
}
