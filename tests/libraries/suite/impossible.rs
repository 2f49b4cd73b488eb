//! What works natively and cannot in a task, and how a task is told.

use std::process::Command;
use std::sync::mpsc::{self, Receiver, Sender};
use std::sync::{LazyLock, Mutex};
use std::thread;

use orbit::{Borrowing, Cause};
use orbit_test_support::alone;

use crate::{both_kinds, builder};

#[test]
fn a_subprocess_is_refused() {
    alone(|| {
        let run = |()| assert!(Command::new("true").status().unwrap().success());
        run(());
        for orbit in both_kinds() {
            let error = orbit.call((), run).unwrap_err().to_string();
            assert!(error.contains("PermissionDenied"), "{error}");
        }
    });
}

#[test]
fn a_wait_on_a_pool_of_the_hosts_is_a_deadlock() {
    static POOL: LazyLock<Sender<(u32, Sender<u32>)>> = LazyLock::new(|| {
        let (pool, jobs) = mpsc::channel::<(u32, Sender<u32>)>();
        thread::spawn(move || jobs.iter().try_for_each(|(job, reply)| reply.send(job * 2)));
        pool
    });
    alone(|| {
        let double = |()| {
            let (reply, answer) = mpsc::channel();
            POOL.send((21, reply)).unwrap();
            answer.recv().unwrap()
        };
        assert_eq!(double(()), 42);
        // The worker takes the channel's lock on its way to sleep.
        thread::sleep(std::time::Duration::from_millis(100));
        for orbit in both_kinds() {
            let error = orbit.call((), double).unwrap_err();
            assert_eq!(error.crash().unwrap().cause, Cause::Deadlock, "{error}");
        }
    });
}

#[test]
fn a_channel_to_the_host_is_a_copy() {
    static CHANNEL: LazyLock<(Sender<u32>, Mutex<Receiver<u32>>)> = LazyLock::new(|| {
        let (sender, receiver) = mpsc::channel();
        (sender, Mutex::new(receiver))
    });
    alone(|| {
        let send = |()| CHANNEL.0.send(7).unwrap();
        let receive = |()| CHANNEL.1.lock().unwrap().recv().unwrap();
        send(());
        assert_eq!(receive(()), 7);

        for orbit in both_kinds() {
            let error = orbit.call((), receive).unwrap_err();
            assert_eq!(error.crash().unwrap().cause, Cause::Deadlock, "{error}");
            orbit.call((), send).unwrap();
        }
        let strict = builder(false).borrowing(Borrowing::Refuse).spawn().unwrap();
        let error = strict.call((), send).unwrap_err();
        assert_eq!(
            error.crash().unwrap().cause,
            Cause::BorrowRefused,
            "{error}"
        );
        assert!(CHANNEL.1.lock().unwrap().try_recv().is_err());
    });
}
