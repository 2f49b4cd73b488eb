//! Waits can be stopped, keep their time-outs, and are reported when they cannot end.

use std::os::fd::AsRawFd;
use std::os::unix::net::UnixStream;
use std::time::{Duration, Instant};

use libc::*;

use super::{CREATE, Task, alone, number};
use crate::fuzzing::fake::Ticker;
use crate::{End, Outcome};

const FOREVER: [u64; 2] = [i64::MAX as u64, 999_999_999];

fn watch(fd: u64, events: i16) -> u64 {
    fd | u64::from(events.cast_unsigned()) << 32
}

fn set_of(fds: &[u64]) -> [u64; 64] {
    let mut set = [0; 64];
    fds.iter()
        .for_each(|&fd| set[fd as usize / 64] |= 1 << (fd % 64));
    set
}

#[test]
fn every_wait_can_be_stopped() {
    alone(|| {
        let mut task = Task::new();
        let ([reader, _], [_, writer], data) = (task.pipe(), task.pipe(), task.room(1 << 20));
        let [holder, waiter] = [(); 2].map(|()| ok!(task, open, "lock", CREATE, 0o600));
        ok!(task, flock, holder, LOCK_EX);
        ok!(task, fcntl, holder, F_SETLK, [1, 0, 0, 0]);
        let fifo = std::ffi::CString::new(task.path("fifo").to_str().unwrap()).unwrap();
        // SAFETY: the name is a C string.
        assert_eq!(unsafe { mkfifo(fifo.as_ptr(), 0o600) }, 0);
        let _ticker = Ticker::start();
        task.guest.patience = 3;
        let outcomes = [
            outcome!(task, read, reader, data, 1),
            outcome!(task, write, writer, data, 1 << 20),
            outcome!(task, open, "fifo", O_RDONLY),
            outcome!(task, flock, waiter, LOCK_EX),
            outcome!(task, fcntl, waiter, F_SETLKW, [1, 0, 0, 0]),
            outcome!(task, poll, [watch(reader, POLLIN)], 1, -1),
            outcome!(task, select, reader + 1, set_of(&[reader]), 0, 0, FOREVER),
            outcome!(task, nanosleep, FOREVER),
            outcome!(task, futex, [5], FUTEX_WAIT, 5, FOREVER),
        ];
        assert_eq!(outcomes, [Outcome::Stopped; 9]);
    });
}

#[test]
fn interrupted_waits_keep_their_time_outs() {
    alone(|| {
        let (limit, pair) = (Duration::from_millis(20), UnixStream::pair().unwrap());
        pair.0.set_read_timeout(Some(limit)).unwrap();
        let mut task = Task::with(&[pair.0.as_raw_fd()]);
        let _ticker = Ticker::start();
        let waits: [fn(&mut Task) -> bool; 6] = [
            |task| call!(*task, clock_nanosleep, CLOCK_REALTIME, 0, [0, 20_000_000]) == Ok(0),
            |task| call!(*task, poll, [watch(1, POLLIN)], 1, 20) == Ok(0),
            |task| call!(*task, ppoll, 0, 0, [0, 20_000_000]) == Ok(0),
            |task| call!(*task, select, 2, [0b10], 0, 0, [0, 20_000]) == Ok(0),
            |task| call!(*task, futex, [0], FUTEX_WAIT, 0, [0, 20_000_000]) == Err(ETIMEDOUT),
            |task| call!(*task, read, 1, [0], 1) == Err(EAGAIN),
        ];
        for (index, wait) in waits.into_iter().enumerate() {
            // A wait that began afresh at each signal would use these up.
            task.guest.patience = 1000;
            let started = Instant::now();
            assert!(
                wait(&mut task) && started.elapsed() >= limit,
                "wait {index}"
            );
        }
    });
}

#[test]
fn poll_and_select_speak_of_the_orbits_numbers() {
    let mut task = Task::new();
    let ([reader, writer], [idle, _]) = (task.pipe(), task.pipe());
    ok!(task, write, writer, "x", 1);
    ok!(task, dup2, reader, 0);
    let watches = task.put(&[0, idle, 2, u32::MAX.into()].map(|fd| watch(fd, POLLIN)));
    assert_eq!(call!(task, poll, watches, 4, -1), Ok(2));
    assert_eq!(
        task.get::<[[i16; 4]; 4]>(watches).map(|watch| watch[3]),
        [POLLIN, 0, POLLNVAL, 0]
    );

    let (reads, writes) = (task.put(&set_of(&[0, idle])), task.put(&set_of(&[writer])));
    assert_eq!(
        call!(task, pselect6, number(idle) + 64, reads, writes, 0, 0),
        Ok(2)
    );
    assert_eq!(
        [reads, writes].map(|at| task.get::<[u64; 64]>(at)),
        [set_of(&[0]), set_of(&[writer])]
    );
    assert_eq!(call!(task, select, 3, [0b100], 0, 0, 0), Err(EBADF));
}

#[test]
fn wait_that_cannot_end_is_a_deadlock() {
    let mut task = Task::new();
    let word = task.put(&2_u32);
    let deadlock = |address| Outcome::Ended(End::Deadlock { address });
    assert_eq!(
        outcome!(task, futex, word, FUTEX_WAIT | FUTEX_PRIVATE_FLAG, 2),
        deadlock(word)
    );
    assert_eq!(
        outcome!(task, futex, word, FUTEX_WAIT_BITSET, 2, 0, 0, -1),
        deadlock(word)
    );
    assert_eq!(outcome!(task, pause), deadlock(0));
    assert_eq!(outcome!(task, poll, 0, 0, -1), deadlock(0));
    assert_eq!(call!(task, futex, word, FUTEX_WAIT, 1), Err(EAGAIN));
    assert_eq!(call!(task, futex, word, FUTEX_WAKE, 1), Ok(0));
    task.guest.breaks_locks = true;
    assert_eq!(call!(task, futex, word, FUTEX_WAIT, 2), Ok(0));
}
