//! Calls run one at a time and in order, whoever makes them.

use std::{thread, time::Duration};

use orbit::{AreaMode, Error, Orbit, limits};

use crate::{Gate, count, orbit, words};

#[test]
fn calls_run_in_order_and_share_the_store() {
    let orbit = Orbit::builder("log").init(|| vec![-1]).spawn().unwrap();
    let gate = Gate::new(&orbit);
    gate.block(&orbit);
    for number in 0..200 {
        orbit
            .prepare(())
            .start(move |(), task| task.store.push(number))
            .unwrap();
    }
    gate.open();
    let log = orbit
        .prepare(())
        .run(|(), task| task.store.clone())
        .unwrap();
    assert_eq!(log, Vec::from_iter(-1..200));
}

#[test]
fn each_thread_gets_its_own_results() {
    let orbit = Orbit::builder("shared").init(|| 0).spawn().unwrap();
    let calls = count(2000);
    thread::scope(|scope| {
        for thread in 0..8 {
            let orbit = &orbit;
            scope.spawn(move || {
                let mut area = words(AreaMode::Auto, 1);
                for number in 0..calls as u64 {
                    area[0] = thread;
                    let call = orbit.prepare(&area).arg(number);
                    let seen = match number % 2 {
                        0 => call.run(|area, task| (area[0], task.arg, *task.store += 1)),
                        _ => call
                            .start(|area, task| (area[0], task.arg, *task.store += 1))
                            .unwrap()
                            .wait(),
                    };
                    assert_eq!(seen.unwrap(), (thread, number, ()));
                }
            });
        }
    });
    assert_eq!(
        orbit.prepare(()).run(|(), task| *task.store).unwrap(),
        8 * calls
    );
}

#[test]
fn arguments_and_results_of_any_size_arrive_whole() {
    let orbit = orbit();
    for size in [
        0,
        1,
        7,
        8,
        63,
        64,
        65,
        2005,
        2006,
        2007,
        4096,
        100_001,
        limits::MAX_ARGUMENT - 3,
    ] {
        let text: String = "abcdefg".chars().cycle().take(size).collect();
        let echo = orbit.prepare(()).arg(text.clone()).run(|(), task| task.arg);
        assert!(echo.unwrap() == text, "{size}");
    }
    assert_eq!(
        orbit.call((), |()| "x".repeat(5 << 20)).unwrap().len(),
        5 << 20
    );
}

#[test]
fn area_named_twice_is_refused() {
    let area = words(AreaMode::Auto, 1);
    assert!(matches!(
        orbit().call((&area, &area), |_| ()),
        Err(Error::Invalid(_))
    ));
}

#[test]
fn dropping_an_orbit_fails_its_calls() {
    let orbit = orbit();
    let gate = Gate::new(&orbit);
    let calls = [gate.block(&orbit), gate.block(&orbit)];
    drop(orbit);
    for call in calls {
        assert!(matches!(call.wait(), Err(Error::Destroyed)));
    }
}

#[test]
fn busy_orbit_takes_calls_and_sends_small_updates_without_an_exit() {
    // With this much patience the guest outlasts any delay on a loaded machine.
    let patient = Orbit::builder("busy").polling(Duration::from_secs(10));
    let (orbit, mut area) = (patient.spawn().unwrap(), words(AreaMode::Auto, 1));
    let mut exits = Vec::new();
    for number in 0..40 {
        area[0] = number;
        let call = orbit
            .prepare(&area)
            .start(|area, task| task.push(&area[0]).unwrap());
        let call = call.unwrap();
        while !call.is_finished() {
            thread::yield_now();
        }
        assert_eq!(
            call.pull().unwrap().unwrap().decode::<u64>().unwrap(),
            number
        );
        exits.push(orbit.stats().unwrap().exits);
    }
    // Under emulation the guest stops once in a while for reasons other than a call.
    assert!(exits[39] - exits[10] < 5, "{exits:?}");
}
