//! Stopping calls: by deadline, cancel, destroy, skipping and replacing.

use std::time::{Duration, Instant};

use orbit::{Error, Orbit};
use orbit_tests_containment::{Canaries, FAULTS, Fate, Fault, Targets};

use crate::support::*;

fn each_hang(check: impl Fn(Fault, Targets)) {
    Canaries::with(|canaries| {
        for &fault in FAULTS.iter().filter(|fault| fault.fate == Fate::Hangs) {
            check(fault, canaries.targets());
        }
        assert!(canaries.are_intact());
    });
}

#[test]
fn a_deadline_stops_a_loop_or_a_blocked_system_call() {
    const LIMIT: Duration = Duration::from_millis(30);
    let orbit = orbit();
    each_hang(|fault, targets| {
        change_limits(&orbit, |limits| limits.timeout = Some(LIMIT));
        let start = Instant::now();
        let outcome = promptly(
            &orbit
                .call_async((), move |()| fault.commit(targets))
                .unwrap(),
        );
        assert!(
            matches!(outcome, Err(Error::TimedOut { limit: LIMIT, .. })),
            "{outcome:?}"
        );
        assert!(start.elapsed() >= LIMIT);
        change_limits(&orbit, |limits| limits.timeout = None);
        assert_works(&orbit);
    });
    assert_eq!(orbit.stats().unwrap().timeouts, 5);
}

#[test]
fn a_shorter_deadline_applies_to_the_running_call_and_not_to_time_in_the_queue() {
    const LIMIT: Duration = Duration::from_secs(2);
    let orbit = orbit();
    let stuck = running(&orbit, spin);
    let queued = orbit.call_async((), |()| 5).unwrap();
    change_limits(&orbit, |limits| limits.timeout = Some(LIMIT));
    assert!(matches!(promptly(&stuck), Err(Error::TimedOut { .. })));
    assert_eq!(queued.wait().unwrap(), 5);
}

#[test]
fn a_cancel_stops_a_loop_or_a_blocked_system_call() {
    let orbit = orbit();
    each_hang(|fault, targets| {
        let call = committing(&orbit, fault, targets);
        assert!(call.wait_timeout(Duration::from_millis(20)).is_none());
        assert!(call.cancel());
        assert!(matches!(promptly(&call), Err(Error::Cancelled)));
        assert!(!call.cancel());
        assert_works(&orbit);
    });
}

#[test]
fn a_destroy_stops_a_loop_or_a_blocked_system_call() {
    fresh(|| {
        each_hang(|fault, targets| {
            let orbit = orbit();
            let call = committing(&orbit, fault, targets);
            let queued = orbit.call_async((), |()| ()).unwrap();
            assert!(call.wait_timeout(Duration::from_millis(20)).is_none());
            drop(orbit);
            assert!(matches!(promptly(&call), Err(Error::Destroyed)));
            assert!(matches!(promptly(&queued), Err(Error::Destroyed)));
            eventually(|| orbit_threads().is_empty());
        });
    });
}

#[test]
fn cancelling_a_queued_call_costs_no_restart() {
    let orbit = orbit();
    let (reader, writer) = std::io::pipe().unwrap();
    let fd = orbit.grant(&reader).unwrap();
    let first = running(&orbit, move || {
        assert_eq!(unsafe { libc::read(fd, [0_u8].as_mut_ptr().cast(), 1) }, 1)
    });
    let [second, third] = [2, 3].map(|number| orbit.call_async((), move |()| number).unwrap());
    assert!(second.cancel());
    assert!(matches!(second.try_wait(), Some(Err(Error::Cancelled))));
    std::io::Write::write_all(&mut &writer, b"x").unwrap();
    first.wait().unwrap();
    assert_eq!(
        (third.wait().unwrap(), orbit.stats().unwrap().restarts),
        (3, 0)
    );
}

#[test]
fn a_busy_orbit_skips_or_replaces_calls_on_request() {
    let orbit = orbit();
    let same = |number: u32| {
        orbit
            .prepare(())
            .arg(number)
            .skip_if_same()
            .start(|(), task| task.arg)
    };
    let busy = occupy(&orbit);
    assert!(matches!(
        orbit.prepare(()).skip_if_busy().run(|(), _| ()),
        Err(Error::Skipped)
    ));
    let replaced = [same(1).unwrap(), same(2).unwrap()];
    assert!(matches!(same(1), Err(Error::Skipped)));

    let latest = orbit.prepare(()).replace_queued().start(|(), _| 9).unwrap();
    assert!(
        replaced
            .iter()
            .all(|call| matches!(call.try_wait(), Some(Err(Error::Cancelled))))
    );
    assert!(busy.cancel());
    assert_eq!(latest.wait().unwrap(), 9);
    assert_eq!(orbit.prepare(()).skip_if_busy().run(|(), _| 4).unwrap(), 4);
}

/// Cancels `total` calls, among others that must not notice. Returns how many cancels were in time.
fn cancel_at_random(orbit: &Orbit, seed: u64, total: usize) -> usize {
    const BATCH: usize = 25;
    let (mut random, mut in_time) = (fastrand::Rng::with_seed(seed), 0);
    for _ in 0..total / BATCH {
        let start = |random: &mut fastrand::Rng, endless: bool| {
            let (id, work) = (random.u64(..), random.u32(..300));
            let call = orbit.call_async((), move |()| {
                (0..work).for_each(|_| std::hint::spin_loop());
                if endless {
                    spin();
                }
                id
            });
            (id, call.unwrap())
        };
        let (mut victims, mut bystanders) = (Vec::new(), Vec::new());
        for _ in 0..BATCH {
            // A cancel of an endless call that got lost would hang the test.
            let endless = random.u8(..100) == 0;
            victims.push(start(&mut random, endless));
            bystanders.extend((random.u8(..4) == 0).then(|| start(&mut random, false)));
        }
        random.shuffle(&mut victims);
        let answers: Vec<bool> = (victims.iter())
            .map(|(_, call)| {
                if random.u8(..16) == 0 {
                    call.wait_timeout(Duration::from_micros(random.u64(..300)));
                }
                call.cancel()
            })
            .collect();
        for ((id, call), cancelled) in victims.iter().zip(answers) {
            match promptly(call) {
                Ok(result) => assert!(result == *id && !cancelled),
                Err(error) => assert!(matches!(error, Error::Cancelled) && cancelled, "{error}"),
            }
            in_time += usize::from(cancelled);
        }
        for (id, call) in bystanders {
            assert_eq!(promptly(&call).unwrap(), id);
        }
    }
    in_time
}

#[test]
fn a_cancel_at_a_random_moment_hits_its_own_call_and_is_never_lost() {
    let (orbit, each) = (orbit(), count(100_000, 2000) / 2);
    let in_time = std::thread::scope(|scope| {
        let other = scope.spawn(|| cancel_at_random(&orbit, 1, each));
        cancel_at_random(&orbit, 2, each) + other.join().unwrap()
    });
    let stats = orbit.stats().unwrap();
    println!(
        "{in_time} of {} cancels were in time, {} while running",
        2 * each,
        stats.restarts
    );
    assert_eq!((stats.cancelled, stats.crashes), (in_time as u64, 0));
    assert_eq!(stats.returned + stats.cancelled, stats.calls);
    assert!(stats.restarts > 0 && in_time < 2 * each);
}
