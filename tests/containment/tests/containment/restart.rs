//! What follows a crash.

use std::cell::Cell;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::mpsc;
use std::time::{Duration, Instant};

use orbit::{Activity, Cause, Error, Event, Orbit, Restart};

use crate::support::*;

fn assert_dead(orbit: &Orbit) {
    let error = orbit.call((), |()| ()).unwrap_err();
    assert!(matches!(&error, Error::Dead(why) if why.crash().unwrap().cause == Cause::Abort));
    assert_eq!(orbit.stats().unwrap().activity, Activity::Dead);
}

#[test]
fn an_orbit_restarts_as_often_as_its_policy_says() {
    for (policy, restarts) in [
        (Restart::Never, 0),
        (Restart::Times(0), 0),
        (Restart::Times(3), 3),
    ] {
        let orbit = Orbit::builder("mortal").restart(policy).spawn().unwrap();
        (0..=restarts).for_each(|_| crash(&orbit));
        assert_dead(&orbit);
        assert_eq!(orbit.stats().unwrap().restarts, restarts);
    }
    let orbit = orbit();
    (0..count(100, 10)).for_each(|_| crash(&orbit));
    orbit.set_restart(Restart::Never).unwrap();
    crash(&orbit);
    assert_dead(&orbit);
}

#[test]
fn cancellations_do_not_count_and_queued_calls_fail_with_a_dead_orbit() {
    let orbit = Orbit::builder("mortal")
        .restart(Restart::Times(0))
        .spawn()
        .unwrap();
    let busy = occupy(&orbit);
    let fatal = orbit
        .call_async::<_, ()>((), |()| std::process::abort())
        .unwrap();
    let queued = orbit.call_async((), |()| ()).unwrap();
    busy.cancel();
    assert_eq!(cause(fatal.wait()), Cause::Abort);
    assert!(matches!(promptly(&queued), Err(Error::Dead(_))));
}

#[test]
fn an_init_that_crashes_is_retried_with_back_off_and_only_for_a_call() {
    let orbit = Orbit::builder("broken")
        .resume(|mended: Option<bool>| assert!(mended.is_some()))
        .spawn()
        .unwrap();
    let start = Instant::now();
    for _ in 0..6 {
        assert!(
            orbit
                .call((), |()| ())
                .unwrap_err()
                .crash()
                .unwrap()
                .in_init
        );
    }
    assert!(start.elapsed() >= Duration::from_millis(10 + 20 + 40 + 80 + 160));
    let crashes = orbit.stats().unwrap().crashes;
    std::thread::sleep(Duration::from_millis(700));
    assert_eq!(orbit.stats().unwrap().crashes, crashes);
    orbit.save_state(&true).unwrap();
    assert_works(&orbit);
}

#[test]
fn an_init_that_hangs_meets_the_deadline() {
    let orbit = Orbit::builder("stuck")
        .timeout(Duration::from_millis(30))
        .init(spin)
        .spawn()
        .unwrap();
    assert!(matches!(
        promptly(&orbit.call_async((), |()| ()).unwrap()),
        Err(Error::TimedOut { .. })
    ));
}

#[test]
fn a_task_picks_up_the_progress_that_the_host_saved() {
    let orbit = Orbit::builder("scan")
        .saved_state(&10_u32)
        .resume(Option::<u32>::unwrap)
        .spawn()
        .unwrap();
    let mut seen = Vec::new();
    while seen.len() < 12 {
        let call = orbit.prepare(()).start::<()>(|(), task| {
            (*task.store..*task.store + 4).for_each(|item| task.push(&item).unwrap());
            std::process::abort();
        });
        let call = call.unwrap();
        while let Ok(Some(update)) = call.pull() {
            seen.push(update.decode::<u32>().unwrap());
        }
        orbit.save_state(&(seen.last().unwrap() + 1)).unwrap();
    }
    assert!(seen.into_iter().eq(10..22));
}

#[test]
fn the_observer_hears_of_each_turn_before_the_caller() {
    let (sender, events) = mpsc::channel();
    let observer = move |event: &Event| {
        let name = match event {
            Event::Crashed(error) => error.crash().unwrap().cause.to_string(),
            other => format!("{other:?}"),
        };
        sender.send(name).unwrap();
    };
    let orbit = Orbit::builder("watched")
        .restart(Restart::Times(1))
        .on_event(observer)
        .spawn()
        .unwrap();
    for turn in ["Restarted", "Died"] {
        crash(&orbit);
        assert_eq!(events.try_iter().collect::<Vec<_>>(), ["abort", turn]);
    }
}

#[test]
fn an_observer_may_block_or_panic() {
    let (sender, slept) = mpsc::channel();
    let observer = move |_: &Event| {
        sender.send(unsafe { libc::usleep(20_000) }).unwrap();
        std::panic::resume_unwind(Box::new(()));
    };
    let orbit = Orbit::builder("watched")
        .on_event(observer)
        .spawn()
        .unwrap();
    for _ in 0..2 {
        let call = running(&orbit, spin);
        call.cancel();
        assert!(matches!(promptly(&call), Err(Error::Cancelled)));
        assert_eq!(slept.try_iter().collect::<Vec<_>>(), [0, 0]);
    }
}

static GLOBAL: AtomicU64 = AtomicU64::new(0);
thread_local!(static LOCAL: Cell<u64> = const { Cell::new(0) });

/// Describes all the state that a task has, and then changes it.
fn describe_and_disturb(store: &mut Vec<u8>, borrowed: *mut u64) -> String {
    let block = unsafe { libc::malloc(5000) }.cast::<u64>();
    let page = map(4096, libc::PROT_READ | libc::PROT_WRITE, libc::MAP_PRIVATE).cast::<u64>();
    let deep_in_the_stack = (orbit_guest_runtime::abi::STACK_TOP - (1 << 20)) as *mut u64;
    let words = [block.wrapping_add(500), page, deep_in_the_stack, borrowed]
        .map(|word| unsafe { word.replace(99) });
    let mut rounding = 0_u32;
    unsafe {
        std::arch::asm!("stmxcsr [{}]", "ldmxcsr [{}]", in(reg) &mut rounding, in(reg) &0x7f80)
    };
    let process = unsafe {
        let action = libc::signal(libc::SIGUSR1, libc::SIG_IGN);
        (libc::umask(0o777), action, libc::close(1), libc::dup(2))
    };
    let (global, local) = (GLOBAL.swap(99, Relaxed), LOCAL.replace(99));
    let directory = std::env::current_dir();
    std::env::set_current_dir("/dev").unwrap();
    store.push(1);
    format!(
        "{block:?} {page:?} {words:?} {rounding} {process:?} {global} {local} {directory:?} {store:?}"
    )
}

#[test]
fn a_restarted_orbit_cannot_be_told_from_a_new_one() {
    fresh(|| {
        GLOBAL.store(1, Relaxed);
        LOCAL.set(2);
        let borrowed = Box::into_raw(Box::new(3_u64)) as usize;
        let [orbit, twin] =
            [(); 2].map(|()| Orbit::builder("twin").init(|| vec![0]).spawn().unwrap());
        let look = |orbit: &Orbit<Vec<u8>>| {
            orbit
                .prepare(())
                .run(move |(), task| describe_and_disturb(task.store, borrowed as _))
                .unwrap()
        };
        GLOBAL.store(5, Relaxed);
        let new = look(&twin);
        assert_eq!(look(&orbit), new);
        assert_ne!(look(&orbit), new);
        crash(&orbit);
        assert_eq!(look(&orbit), new);
        assert_eq!(
            orbit.stats().unwrap().memory >> 20,
            twin.stats().unwrap().memory >> 20
        );
    });
}
