//! Identity, clocks and signals.

use std::time::{Duration, SystemTime};

use libc::*;

use super::Task;
use crate::{End, Grant, Inheritance, Outcome, Process, name};

fn killed(signal: i32) -> Outcome {
    Outcome::Ended(End::Signal(signal))
}

#[test]
fn handles_cross_threads() {
    fn shared<T: Send + Sync + Clone>() {}
    shared::<Inheritance>();
    shared::<Grant>();
    let mut task = Task::new();
    let process: Process = std::thread::spawn(move || task.process).join().unwrap();
    task.process = process;
    assert_eq!(call!(task, kill, u64::from(std::process::id()), 0), Ok(0));
}

#[test]
fn signal_to_itself_ends_only_the_task() {
    let mut task = Task::new();
    let (pid, tid) = (ok!(task, getpid), ok!(task, gettid));
    assert_eq!(outcome!(task, kill, pid, SIGKILL), killed(SIGKILL));
    assert_eq!(outcome!(task, tgkill, pid, tid, SIGABRT), killed(SIGABRT));
    assert_eq!(outcome!(task, exit_group, 3), Outcome::Ended(End::Exit(3)));
    for harmless in [0, SIGCHLD, SIGSTOP] {
        assert_eq!(call!(task, kill, pid, harmless), Ok(0));
    }
    assert_eq!(call!(task, kill, pid, 65), Err(EINVAL));
    assert_eq!(call!(task, kill, i32::MAX, 0), Err(EPERM));
    assert_eq!(call!(task, tgkill, pid, i32::MAX, 0), Err(EPERM));
}

#[test]
fn signal_state_is_recorded_and_honoured() {
    let mut task = Task::new();
    let (pid, old, term) = (ok!(task, getpid), task.room(32), [1 << (SIGTERM - 1)]);
    ok!(task, rt_sigaction, SIGTERM, [SIG_IGN as u64, 2, 3, 4], 0, 8);
    assert_eq!(call!(task, kill, pid, SIGTERM), Ok(0));
    ok!(task, rt_sigaction, SIGTERM, [0x1234, 0, 0, 0], old, 8);
    assert_eq!(task.get::<[u64; 4]>(old), [1, 2, 3, 4]);
    assert_eq!(call!(task, rt_sigaction, SIGKILL, old, 0, 8), Err(EINVAL));
    ok!(task, rt_sigprocmask, SIG_BLOCK, term, 0, 8);
    assert_eq!(call!(task, kill, pid, SIGTERM), Ok(0));
    ok!(task, rt_sigpending, old, 8);
    assert_eq!(task.get::<[u64; 1]>(old), term);
    assert_eq!(
        outcome!(task, rt_sigprocmask, SIG_UNBLOCK, term, 0, 8),
        killed(SIGTERM)
    );
}

#[test]
fn processes_and_programs_are_refused_and_unknown_calls_named() {
    let mut task = Task::new();
    let refused = [
        call!(task, clone3, [0; 8], 64),
        call!(task, clone),
        call!(task, vfork),
        call!(task, execve),
    ];
    assert_eq!(
        (refused, task.process.take_unsupported()),
        ([Err(EPERM); 4], None)
    );
    assert_eq!(call!(task, io_uring_setup), Err(ENOSYS));
    assert_eq!(
        task.process.take_unsupported().and_then(name),
        Some("io_uring_setup")
    );
    assert_eq!(task.process.take_unsupported(), None);
    let outcome = task.process.call(&mut task.guest, 1 << 32, [0; 6]);
    assert_eq!(
        (super::returned(outcome), name(1 << 32)),
        (Err(ENOSYS), None)
    );
}

#[test]
fn clock_lies_between_the_hosts_readings() {
    let mut task = Task::new();
    let (into, now) = (task.room(16), || SystemTime::UNIX_EPOCH.elapsed().unwrap());
    let mut read = |clock: i32| {
        ok!(task, clock_gettime, clock, into);
        let [seconds, nanos] = task.get::<[u64; 2]>(into);
        Duration::new(seconds, nanos as u32)
    };
    assert!([now(), read(CLOCK_REALTIME), now()].is_sorted());
    let clocks = [
        CLOCK_THREAD_CPUTIME_ID,
        CLOCK_PROCESS_CPUTIME_ID,
        CLOCK_THREAD_CPUTIME_ID,
    ];
    assert!(clocks.map(&mut read).is_sorted());
    let before = now().as_micros();
    ok!(task, gettimeofday, into, 0);
    let [seconds, micros] = task.get::<[u64; 2]>(into);
    assert!(
        [
            before,
            (seconds * 1_000_000 + micros).into(),
            now().as_micros()
        ]
        .is_sorted()
    );
    assert!((seconds - 1..=now().as_secs()).contains(&ok!(task, time, 0)));
}

#[test]
fn machine_is_described_but_limits_cannot_be_set() {
    let mut task = Task::new();
    let into = task.room(1024);
    ok!(task, uname, into);
    assert_eq!(task.bytes(into, 6), b"Linux\0");
    ok!(task, prlimit64, 0, u64::from(RLIMIT_STACK), 0, into);
    assert_eq!(task.get::<[u64; 2]>(into), [8 << 20; 2]);
    assert_eq!(
        call!(task, prlimit64, 0, u64::from(RLIMIT_STACK), [4096, 4096], 0),
        Err(EPERM)
    );
    ok!(task, getcpu, into, 0);
    let cpu = task.get::<u32>(into) as usize;
    let len = ok!(task, sched_getaffinity, 0, 1024, into);
    assert_ne!(task.bytes(into, len)[cpu / 8] & 1 << (cpu % 8), 0);
}

#[test]
fn scheduling_is_the_threads_own_and_under_a_filter_the_default() {
    super::alone(|| {
        let mut task = Task::new();
        let into = task.room(48);
        // SAFETY: no pointers.
        assert_eq!(unsafe { setpriority(PRIO_PROCESS, 0, 19) }, 0);
        for nice in [19, 0] {
            let nice = if orbit_process::is_filtered() {
                0
            } else {
                nice
            };
            assert_eq!(ok!(task, getpriority, 0, 0), 20 - nice);
            ok!(task, sched_getattr, 0, into, 48, 0);
            assert_eq!(task.get::<u32>(into + 16), nice as u32);
            ok!(task, setpriority, 0, 0, nice);
            assert_eq!(call!(task, setpriority, 0, 0, 5), Err(EPERM));
            assert!(task.refusal().contains("cannot change"));
            assert_eq!(call!(task, sched_setparam, 0, [100]), Err(EINVAL));
            assert_eq!(call!(task, sched_getscheduler, 1), Err(EPERM));
            super::paths::forbid(syscalls::Sysno::sched_getattr, EIO.cast_unsigned());
        }
    });
}
