//! What a task pushes, and what the host lets it change.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use orbit::{Area, AreaMode, Error, Orbit, Record, Update, collections};

use crate::{Gate, count, orbit, words};

fn all<R>(call: &orbit::Future<R>) -> Vec<Update> {
    std::iter::from_fn(|| call.pull().unwrap()).collect()
}

#[test]
fn host_pulls_updates_while_the_task_runs() {
    let orbit = orbit();
    let gate = Gate::new(&orbit);
    let latch = gate.latch;
    let call = orbit.prepare(()).start(move |(), task| {
        for step in ["one", "two", "three"] {
            task.push(step).unwrap();
            latch.wait();
        }
    });
    let call = call.unwrap();
    for step in ["one", "two", "three"] {
        assert_eq!(
            call.pull().unwrap().unwrap().decode::<&str>().unwrap(),
            step
        );
        assert!(!call.is_finished());
        gate.open();
    }
    assert!(call.pull().unwrap().is_none());
}

#[test]
fn first_update_reaches_a_sleeping_host_though_the_task_never_exits() {
    let orbit = orbit();
    for _ in 0..count(100) {
        (0..20).for_each(|_| orbit.call((), |()| ()).unwrap());
        let call = orbit.prepare(()).start::<()>(|(), task| {
            task.push(&5).unwrap();
            loop {
                std::hint::spin_loop();
            }
        });
        let call = call.unwrap();
        assert_eq!(call.pull().unwrap().unwrap().decode::<i32>().unwrap(), 5);
        assert!(call.cancel());
    }
}

#[test]
fn first_update_takes_no_exit_if_the_caller_waits_for_the_end() {
    let never_polls = Orbit::builder("parks").polling(Duration::ZERO);
    let orbit = never_polls.spawn().unwrap();
    let exits = (0..20).map(|number| {
        let before = orbit.stats().unwrap().exits;
        let call = orbit.prepare(());
        let call = call.start(move |(), task| task.push(&number).unwrap());
        let call = call.unwrap();
        while call.wait_timeout(Duration::from_secs(1)).is_none() {}
        let update = call.pull().unwrap().unwrap();
        assert_eq!(update.decode::<i32>().unwrap(), number);
        orbit.stats().unwrap().exits - before
    });
    let exits: Vec<u64> = exits.collect();
    // Each call has the exit that parks the guest. A second would make these 20.
    assert!(exits[10..].iter().sum::<u64>() < 15, "{exits:?}");
}

#[test]
fn records_of_any_size_keep_their_bytes_and_addresses() {
    fn sizes(seed: u64) -> Vec<usize> {
        let mut random = fastrand::Rng::with_seed(seed);
        let most = [10, 3000, 70_000, 3 << 20][random.usize(..4)];
        (0..random.usize(..6))
            .map(|_| random.usize(..most))
            .collect()
    }
    let orbit = orbit();
    let mut held = Vec::new();
    for seed in 0..count(160) as u64 {
        let call = orbit.prepare(()).start(move |(), task| {
            // Two at a time, and a third that is never pushed.
            let mut builders = [task.update(), task.update(), task.update()];
            let mut places = [Vec::new(), Vec::new(), Vec::new()];
            for (index, size) in sizes(seed).into_iter().enumerate() {
                for (update, places) in builders.iter_mut().zip(&mut places) {
                    let bytes = update.reserve(size).unwrap();
                    assert!(*bytes == *vec![0; size]);
                    bytes.fill(seed as u8 + index as u8);
                    places.push(bytes.as_ptr() as usize);
                }
            }
            builders
                .into_iter()
                .take(2)
                .for_each(|update| update.push().unwrap());
            places
        });
        let call = call.unwrap();
        let updates = all(&call);
        assert_eq!(updates.len(), 2);
        held.extend(
            updates
                .into_iter()
                .zip(call.wait().unwrap())
                .map(|pair| (seed, pair)),
        );
        held.drain(..held.len().saturating_sub(5));
        for (seed, (update, places)) in &held {
            assert_eq!(update.records().len(), places.len());
            for (index, (record, size)) in update.records().zip(sizes(*seed)).enumerate() {
                assert_eq!(record.bytes().as_ptr() as usize, places[index]);
                assert!(record == Record::Data(&vec![*seed as u8 + index as u8; size]));
            }
        }
    }
}

#[test]
fn pushed_update_is_out_of_the_tasks_reach_and_outlives_its_orbit() {
    for size in [16, 50_000, 3 << 20] {
        let orbit = orbit();
        let call = orbit.prepare(()).start::<()>(move |(), task| {
            let mut update = task.update();
            let bytes = update.reserve(size).unwrap();
            bytes.fill(1);
            let place = bytes.as_mut_ptr();
            update.push().unwrap();
            // SAFETY: this is the bug under test, and it stays in the guest.
            unsafe { place.write_bytes(2, size) };
            panic!("after the push");
        });
        let call = call.unwrap();
        let update = call.pull().unwrap().unwrap();
        assert!(call.pull().unwrap_err().crash().is_some());
        drop(orbit);
        assert!(update.records().eq([Record::Data(&vec![1; size])]));
    }
}

#[test]
fn changes_are_made_in_order_and_only_when_applied() {
    let (orbit, mut area) = (orbit(), words(AreaMode::Auto, 1));
    let log = Arc::new(Mutex::new(Vec::new()));
    let heard = log.clone();
    let note = orbit
        .operation(move |text: String| heard.lock().unwrap().push(text))
        .unwrap();
    let call = orbit.prepare(&area).start(move |area, task| {
        let mut update = task.update();
        for value in [4, 5] {
            update.modify(&area[9], value).unwrap();
            update.operation(note, &value.to_string()).unwrap();
        }
        update.push().unwrap();
    });
    let update = all(&call.unwrap()).remove(0);
    assert!(area[9] == 0 && log.lock().unwrap().is_empty());
    update.apply(&mut area).unwrap();
    assert_eq!((area[9], log.lock().unwrap().concat()), (5, "45".into()));
}

#[test]
fn one_bad_record_stops_the_whole_update() {
    static OUTSIDE: u64 = 0;
    let (orbit, other_orbit) = (orbit(), orbit());
    let foreign = other_orbit.operation(|()| panic!("it ran")).unwrap();
    let (mut area, mut unnamed) = (words(AreaMode::Auto, 1), words(AreaMode::Auto, 1));
    let unnamed_place = unnamed.as_ptr() as usize;
    for flaw in 0..4 {
        let call = orbit.prepare(&area).start(move |area, task| {
            let mut update = task.update();
            update.modify(&area[0], 1).unwrap();
            // SAFETY: these are the bugs under test. The references are not read.
            let (header, unnamed) = unsafe {
                (
                    &*std::ptr::from_ref(area).cast::<u64>(),
                    &*(unnamed_place as *const u64),
                )
            };
            match flaw {
                0 => update.modify(&OUTSIDE, 1).unwrap(),
                1 => update.modify(header, 1).unwrap(),
                2 => update.modify(unnamed, 1).unwrap(),
                _ => update.operation(foreign, &()).unwrap(),
            }
            update.push().unwrap();
        });
        let refused = all(&call.unwrap())[0].apply((&mut area, &mut unnamed));
        assert!(matches!(refused, Err(Error::NotPermitted(_))), "{flaw}");
        assert_eq!((area[0], unnamed[0]), (0, 0));
    }
}

#[test]
fn modification_of_freed_memory_is_refused() {
    let mut boxed = Area::new(|alloc| Some(collections::Box::new_in(1_u64, alloc))).unwrap();
    let orbit = orbit();
    let call = orbit.prepare(&boxed).start(|boxed, task| {
        let mut update = task.update();
        update.modify(boxed.as_deref().unwrap(), 2).unwrap();
        update.push().unwrap();
    });
    *boxed = None;
    assert!(matches!(
        all(&call.unwrap())[0].apply(&mut boxed),
        Err(Error::NotPermitted(_))
    ));
}

#[test]
fn only_a_privileged_orbit_may_alter_the_host() {
    let (orbit, area) = (
        Orbit::builder("observer").spawn().unwrap(),
        words(AreaMode::Auto, 1),
    );
    let operation = orbit.operation(|()| ()).unwrap();
    let refusals = orbit.prepare(&area).run(move |area, task| {
        let mut update = task.update();
        [
            update.modify(&area[0], 1),
            update.operation(operation, &()),
            update.data(&1),
        ]
        .map(|added| matches!(added, Err(Error::NotPermitted(_))))
    });
    assert_eq!(refusals.unwrap(), [true, true, false]);
}

#[test]
fn data_of_the_wrong_type_is_an_error() {
    let orbit = orbit();
    let call = orbit
        .prepare(())
        .start(|(), task| task.push(&[2_u8, 0xff, 0xff]).unwrap());
    let update = all(&call.unwrap()).remove(0);
    assert!(matches!(update.decode::<String>(), Err(Error::Encoding(_))));
    assert!(matches!(update.decode::<bool>(), Err(Error::Encoding(_))));
    assert!(matches!(update.decode::<u8>(), Err(Error::Encoding(_))));
}

#[test]
fn run_keeps_no_update() {
    let orbit = Orbit::builder("run").memory_limit(2 << 20).spawn().unwrap();
    // These are twice as many as scratch holds.
    let flood = orbit
        .prepare(())
        .run(|(), task| (0..1024).all(|_| task.push(&0).is_ok()));
    assert!(flood.unwrap());
}

#[test]
fn wait_keeps_no_update_from_before_or_after() {
    let orbit = Orbit::builder("wait").memory_limit(2 << 20);
    let orbit = orbit.spawn().unwrap();
    let call = orbit.prepare(()).start(|(), task| {
        // Once scratch is full, only the wait can make room.
        let nap = || std::thread::sleep(Duration::from_millis(1));
        (0..1024).all(|_| (0..10_000).any(|_| task.push(&0).inspect_err(|_| nap()).is_ok()))
    });
    while orbit.stats().unwrap().updates < 400 {
        std::thread::yield_now();
    }
    assert!(call.unwrap().wait().unwrap());
}
