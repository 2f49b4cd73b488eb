//! The share of a core, the queue, the fixed limits, and cgroups.

use std::fs;
use std::path::Path;
use std::time::{Duration, Instant};

use orbit::limits::{
    MAX_AREAS, MAX_ARGUMENT, MAX_NAME, MAX_QUEUED_BYTES, MAX_RECORDS, MAX_RESULT, MAX_UPDATE,
};
use orbit::{Area, Error, Limits, Orbit};

use crate::support::*;

#[test]
fn defaults_are_bounded_as_stated() {
    let limits = Orbit::builder("plain").spawn().unwrap().limits().unwrap();
    assert_eq!(limits.timeout, Some(Duration::from_secs(300)));
    assert_eq!(
        (limits.memory, limits.cpu_percent, limits.queue_length),
        (1 << 30, 100, 16_384)
    );
}

#[test]
fn a_limit_that_makes_no_sense_is_refused_and_changes_nothing() {
    let orbit = orbit();
    let before = orbit.limits().unwrap();
    let mistakes: [fn(&mut Limits); 4] = [
        |limits| limits.cpu_percent = 0,
        |limits| limits.cpu_percent = 101,
        |limits| limits.memory = 4096,
        |limits| limits.timeout = Some(Duration::ZERO),
    ];
    for mistake in mistakes {
        let mut limits = before;
        mistake(&mut limits);
        assert!(matches!(orbit.set_limits(limits), Err(Error::Invalid(_))));
    }
    assert_eq!(orbit.limits().unwrap(), before);
    change_limits(&orbit, |limits| {
        (limits.timeout, limits.memory, limits.queue_length) =
            (Some(Duration::MAX), u64::MAX, usize::MAX)
    });
    assert_works(&orbit);
}

/// The percentages of `window` for which the orbit's thread and its helper ran, and were ready but had
/// no core.
fn shares_of_a_core(orbit: &Orbit, window: Duration) -> [f64; 2] {
    let mut runners = orbit_threads();
    if orbit.stats().unwrap().backend == orbit::Backend::Process {
        runners.push(format!("/proc/{}", crate::helper::processes()[1]).into());
    }
    let field = |runner: &std::path::PathBuf, index: usize| {
        let text = fs::read_to_string(runner.join("schedstat")).unwrap();
        text.split(' ').nth(index).unwrap().parse::<f64>().unwrap()
    };
    let read = || [0, 1].map(|index| runners.iter().map(|it| field(it, index)).sum::<f64>());
    let (start, before) = (Instant::now(), read());
    std::thread::sleep(window);
    let (after, elapsed) = (read(), start.elapsed().as_nanos() as f64);
    [0, 1].map(|index| 100.0 * (after[index] - before[index]) / elapsed)
}

#[test]
fn a_hog_held_to_a_tenth_uses_8_to_12_percent_of_a_core() {
    let output = fresh(|| {
        let orbit = orbit();
        let hog = running(&orbit, spin);
        change_limits(&orbit, |limits| limits.cpu_percent = 10);
        std::thread::sleep(Duration::from_millis(200));
        let [ran, kept_waiting] = shares_of_a_core(&orbit, Duration::from_secs(3));
        println!("the hog used {ran:.1}% of a core, and waited {kept_waiting:.1}% for one");
        // A crowded machine may have less than its share to give.
        assert!(ran <= 12.0 && (ran >= 8.0 || kept_waiting >= 10.0));
        assert!(hog.cancel());
        assert!(matches!(promptly(&hog), Err(Error::Cancelled)));
    });
    print!("{output}");
}

#[test]
fn an_idle_orbit_does_not_run() {
    let orbit = orbit();
    (0..100).for_each(|_| assert_works(&orbit));
    eventually(|| {
        let before = orbit.stats().unwrap().cpu_time;
        std::thread::sleep(Duration::from_millis(200));
        orbit.stats().unwrap().cpu_time == before
    });
}

#[test]
fn a_full_queue_refuses_calls_until_its_limit_is_raised() {
    let orbit = Orbit::builder("queue").queue_length(3).spawn().unwrap();
    let busy = occupy(&orbit);
    let call = |number: usize| orbit.call_async((), move |()| number);
    let mut calls: Vec<_> = (0..3).map(|number| call(number).unwrap()).collect();
    let error = call(3).unwrap_err();
    assert!(
        matches!(error, Error::QueueFull { calls: 3, .. })
            && error.to_string().contains("raise the queue limit")
    );
    change_limits(&orbit, |limits| limits.queue_length = 4);
    calls.push(call(3).unwrap());
    busy.cancel();
    assert!(calls.into_iter().map(|call| call.wait().unwrap()).eq(0..4));
}

#[test]
fn queued_arguments_are_bounded_in_bytes() {
    // A capture is copied much faster than an unoptimized build encodes.
    const SIZE: usize = 64 << 10;
    let (orbit, bytes) = (orbit(), [1_u8; SIZE]);
    let _busy = occupy(&orbit);
    let call = || orbit.call_async((), move |()| bytes.len());
    for _ in 0..MAX_QUEUED_BYTES / SIZE {
        call().unwrap();
    }
    assert!(matches!(
        call(),
        Err(Error::QueueFull {
            bytes: MAX_QUEUED_BYTES,
            ..
        })
    ));
}

#[track_caller]
fn assert_too_large<T: std::fmt::Debug>(outcome: orbit::Result<T>, stated: usize) {
    assert!(
        matches!(outcome, Err(Error::TooLarge { limit, .. }) if limit == stated as u64),
        "{outcome:?}"
    );
}

#[test]
fn names_arguments_and_saved_states_are_refused_past_their_limits() {
    assert_too_large(Orbit::builder("n".repeat(MAX_NAME + 1)).spawn(), MAX_NAME);
    let orbit = Orbit::builder("n".repeat(MAX_NAME)).spawn().unwrap();
    // The length takes three bytes.
    let send = |size: usize| {
        orbit
            .prepare(())
            .arg("x".repeat(size - 3))
            .run(|(), task| task.arg.len() + 3)
    };
    assert_eq!(send(MAX_ARGUMENT).unwrap(), MAX_ARGUMENT);
    assert_too_large(send(MAX_ARGUMENT + 1), MAX_ARGUMENT);
    assert_too_large(orbit.save_state(&"x".repeat(MAX_ARGUMENT)), MAX_ARGUMENT);
}

#[test]
fn a_call_is_refused_past_the_most_areas() {
    fresh(|| {
        orbit_tests_containment::allow_many_descriptors();
        let small = |number| Area::builder().reserve(1 << 30).build(|_| number).unwrap();
        let (orbit, areas) = (orbit(), (0..=MAX_AREAS).map(small).collect::<Vec<_>>());
        let sum = |areas: &[Area<usize>]| {
            orbit.call(areas, |numbers| {
                numbers.iter().map(|number| **number).sum::<usize>()
            })
        };
        assert_too_large(sum(&areas), MAX_AREAS);
        let most = count(MAX_AREAS, 64);
        assert_eq!(sum(&areas[..most]).unwrap(), most * (most - 1) / 2);
    });
}

#[test]
fn an_update_is_refused_past_its_limits() {
    let orbit = orbit();
    let refusal = orbit.prepare(()).run(|(), task| {
        task.update()
            .reserve(MAX_UPDATE + 1)
            .unwrap_err()
            .to_string()
    });
    assert!(
        refusal
            .unwrap()
            .ends_with(&format!("over the limit of {MAX_UPDATE}"))
    );

    let most = count(MAX_RECORDS, 1000);
    let call = orbit.prepare(()).start(move |(), task| {
        let mut update = task.update();
        (0..most).for_each(|_| update.bytes(&[]).unwrap());
        let refused = matches!(update.bytes(&[]), Err(Error::TooLarge { .. }));
        update.push().unwrap();
        refused
    });
    let call = call.unwrap();
    assert_eq!(
        call.pull().unwrap().unwrap().records().len(),
        MAX_RECORDS.min(most + 1)
    );
    assert_eq!(call.wait().unwrap(), most == MAX_RECORDS);
}

#[test]
fn a_result_past_its_limit_fails_its_call() {
    let (orbit, size) = (orbit(), MAX_RESULT as u64 + 1);
    let outcome = orbit.call((), move |()| unsafe {
        use orbit_guest_runtime::{abi, gate};
        gate::call(abi::hypercall::RESULT, [abi::FIRST_HEAP, size, 0, 0, 0, 0]);
    });
    assert!(
        outcome
            .unwrap_err()
            .crash()
            .unwrap()
            .message
            .contains("impossibly large")
    );
    assert_works(&orbit);
}

#[test]
fn a_cgroup_is_joined_or_refused_with_the_remedy() {
    let plain = tempfile::tempdir().unwrap();
    let error = Orbit::builder("outside")
        .cgroup(plain.path())
        .spawn()
        .unwrap_err();
    assert!(
        matches!(&error, Error::Invalid(why) if why.contains("cgroup.type is `threaded`")),
        "{error}"
    );
    assert_eq!(fs::read_dir(plain.path()).unwrap().count(), 0);

    // Only the throwaway machine of `scripts/stock-kvm` has cgroups that are ours to change.
    if fs::read_to_string("/proc/self/cgroup").unwrap() == "0::/command\n" {
        let group = Path::new("/sys/fs/cgroup/command/orbit");
        let members = || fs::read_to_string(group.join("cgroup.threads")).unwrap();
        fs::create_dir(group).unwrap();
        fs::write(group.join("cgroup.type"), "threaded").unwrap();
        let orbit = Orbit::builder("member").cgroup(group).spawn().unwrap();
        crash(&orbit);
        assert_works(&orbit);
        let name = |id| fs::read_to_string(format!("/proc/self/task/{id}/comm")).unwrap();
        assert!(members().lines().any(|id| name(id) == "orbit:member\n"));
        drop(orbit);
        eventually(|| members().is_empty());
        println!("joined {}", group.display());
    }
}

#[test]
fn queued_copies_of_the_globals_are_counted_and_bounded() {
    fresh(|| {
        const HEAP: u64 = 64 << 20;
        let heir = Orbit::builder("heir").inherit_memory(true);
        let orbit = heir.memory_limit(16 << 20).spawn().unwrap();
        let _heap = std::hint::black_box(vec![1_u8; HEAP as usize]);
        let _busy = occupy(&orbit);
        let copied = || orbit.stats().unwrap().copied_memory;
        let (before, call) = (copied(), || orbit.prepare(()).with_globals());
        let mut calls: Vec<_> = (0..4).map(|_| call().start(|(), _| ()).unwrap()).collect();
        assert!((4 * HEAP..5 * HEAP).contains(&(copied() - before)));

        let error = call().start(|(), _| ()).unwrap_err();
        assert!(matches!(error, Error::QueueFull { calls: 4, globals, .. } if globals >= 4 * HEAP));
        assert!(error.to_string().contains("memory limit"), "{error}");
        calls.push(orbit.call_async((), |()| ()).unwrap());
        change_limits(&orbit, |limits| limits.memory = 5 * HEAP);
        calls.push(call().start(|(), _| ()).unwrap());
        let last = call().replace_queued().start(|(), _| ()).unwrap();
        assert!(calls.iter().all(orbit::Future::is_finished) && last.cancel());
        assert_eq!(copied(), before);
    });
}

#[test]
fn inherited_memory_is_shown_and_its_growth_is_bounded() {
    fresh(|| {
        const HEAP: usize = 32 << 20;
        let fill = |orbit: &Orbit, memory: &[u8]| {
            let (start, size) = (memory.as_ptr() as usize, memory.len());
            // SAFETY: the task writes its own copy.
            orbit.call((), move |()| unsafe {
                (start as *mut u8).write_bytes(2, size)
            })
        };
        let (used, untouched) = std::hint::black_box((vec![1_u8; HEAP], vec![0_u8; 32 * HEAP]));
        let heir = Orbit::builder("heir").inherit_memory(true);
        let orbit = heir.memory_limit(16 << 20).spawn().unwrap();
        let copies = || orbit.stats().unwrap().copied_memory as usize / HEAP;
        assert_eq!(copies(), 1);
        // What was copied may be rewritten under any limit.
        fill(&orbit, &used).unwrap();
        eventually(|| copies() == 2);
        let outcome = fill(&orbit, &untouched);
        assert_eq!(cause(outcome), orbit::Cause::MemoryLimit);
        fill(&orbit, &used[..4096]).unwrap();
    });
}
