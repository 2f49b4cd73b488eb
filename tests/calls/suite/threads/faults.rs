//! Faults, deadlines and deadlocks among threads.

use super::*;

#[inline(never)]
fn recurse(depth: u64) -> u64 {
    black_box(black_box(depth) == u64::MAX || recurse(depth + 1) > black_box([depth; 20])[3]).into()
}

#[test]
fn any_threads_fault_is_its_calls() {
    let faults: [(fn(), Cause); 5] = [
        (
            // SAFETY: it is not, and the orbit contains that.
            || unsafe { (8 as *mut u8).write_volatile(1) },
            Cause::Segfault(Access::Write),
        ),
        (|| _ = recurse(0), Cause::StackOverflow),
        (|| std::process::abort(), Cause::Abort),
        (|| std::process::exit(3), Cause::Exit(3)),
        (|| drop(black_box(vec![0_u8; 2 << 30])), Cause::MemoryLimit),
    ];
    in_both_kinds(|orbit| {
        for (fault, cause) in faults {
            let task = move |()| drop(named("culprit", fault).join());
            let error = orbit.call((), task).unwrap_err();
            let crash = error.crash().unwrap();
            assert_eq!(crash.cause, cause, "{error}");
            assert_eq!(crash.backtrace.thread().unwrap().name, "culprit");
            let [first] = crash.backtrace.other_threads() else {
                panic!("{error}");
            };
            assert_eq!(first.thread().unwrap().number, 1);
            assert_eq!(
                orbit
                    .call((), |()| named("next", || 5).join().unwrap())
                    .unwrap(),
                5
            );
        }
    });
}

#[test]
fn a_panic_that_ends_the_call_names_the_threads_panic_behind_it() {
    in_both_kinds(|orbit| {
        let caught = orbit.call((), |()| named("a", || panic!("caught")).join().is_err());
        assert!(caught.unwrap());
        let task = |()| scope(|scope| _ = scope.spawn(|| panic!("the real cause")));
        let error = orbit.call((), task).unwrap_err();
        let crash = error.crash().unwrap();
        assert_eq!(crash.cause, Cause::Panic);
        assert!(crash.message.contains("the real cause"), "{error}");
    });
}

#[test]
fn a_missed_deadline_shows_every_thread() {
    in_both_kinds(|orbit| {
        let call = orbit.prepare(()).start(|(), task| {
            drop(["idle-a", "idle-b"].map(|name| named(name, park_for_ever)));
            let hog = named("hog", || spin_until(&AtomicBool::new(false)));
            thread::sleep(Duration::from_millis(100));
            task.push(&()).unwrap();
            drop(hog.join());
        });
        let call = call.unwrap();
        call.pull().unwrap();
        let mut limits = orbit.limits().unwrap();
        limits.timeout = Some(Duration::from_millis(1));
        orbit.set_limits(limits).unwrap();
        let error = call.wait().unwrap_err();
        assert!(matches!(error, Error::TimedOut { .. }));
        let text = error.to_string();
        for part in [
            "thread 1",
            "(hog):",
            "(idle-a):",
            "park_for_ever",
            "(idle-b): as thread 2",
        ] {
            assert!(text.contains(part), "no {part} in {text}");
        }
    });
}

#[test]
fn a_deadlock_is_reported_only_when_no_thread_can_run() {
    in_both_kinds(|orbit| {
        let late = orbit.call((), |()| {
            let (sender, receiver) = mpsc::channel();
            thread::spawn(move || {
                thread::sleep(Duration::from_millis(20));
                sender.send(7)
            });
            receiver.recv().unwrap()
        });
        assert_eq!(late.unwrap(), 7);
        let error = orbit.call((), |()| drop(named("other", park_for_ever).join()));
        let error = error.unwrap_err();
        let crash = error.crash().unwrap();
        assert_eq!(crash.cause, Cause::Deadlock);
        assert_eq!(crash.backtrace.thread().unwrap().number, 1);
        assert_eq!(crash.backtrace.other_threads().len(), 1);
        assert!(
            crash.message.contains("make one of its own in the task"),
            "{error}"
        );
    });
}

#[test]
fn a_wait_for_a_lock_that_the_host_held_says_so() {
    static LOCK: Mutex<()> = Mutex::new(());
    alone(|| {
        let _held = LOCK.lock();
        for fresh in [true, false] {
            let orbit = builder(fresh).spawn().unwrap();
            let tasks: [fn(); 2] = [
                || drop(LOCK.lock()),
                || drop(named("a", || drop(LOCK.lock())).join()),
            ];
            for task in tasks {
                let error = orbit.call((), move |()| task()).unwrap_err();
                let crash = error.crash().unwrap();
                assert_eq!(crash.address, Some((&raw const LOCK).addr()));
                assert!(crash.message.contains("hold that lock yourself"), "{error}");
            }
        }
    });
}
