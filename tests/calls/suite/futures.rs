//! The ways to wait for a call.

use std::os::fd::AsRawFd;
use std::pin::pin;
use std::sync::{Arc, mpsc};
use std::task::{Context, Poll, Wake};
use std::time::Duration;

use crate::{Gate, count, orbit};

fn is_readable<R>(call: &orbit::Future<R>, millis: i32) -> bool {
    let mut entry = libc::pollfd {
        fd: call.descriptor().unwrap().as_raw_fd(),
        events: libc::POLLIN,
        revents: 0,
    };
    // SAFETY: there is one entry.
    unsafe { libc::poll(&mut entry, 1, millis) == 1 }
}

#[test]
fn polling_and_timed_waits_leave_the_call_running() {
    let orbit = orbit();
    let gate = Gate::new(&orbit);
    let call = gate.block(&orbit);
    assert!(call.try_wait().is_none() && !call.is_finished());
    assert!(call.wait_timeout(Duration::from_millis(20)).is_none());
    assert!(
        call.pull_timeout(Duration::from_millis(1))
            .unwrap()
            .is_none()
    );
    gate.open();
    assert!(matches!(call.wait_timeout(Duration::MAX), Some(Ok(()))));
    assert!(call.is_finished() && !call.cancel());
    call.wait().unwrap();
}

#[test]
fn descriptor_is_readable_exactly_when_there_is_news() {
    let orbit = orbit();
    let gate = Gate::new(&orbit);
    let latch = gate.latch;
    let call = orbit.prepare(()).start(move |(), task| {
        latch.wait();
        task.push(&1).unwrap();
        latch.wait();
    });
    let call = call.unwrap();
    assert!(!is_readable(&call, 10));
    gate.open();
    assert!(is_readable(&call, -1) && call.try_pull().unwrap().is_some());
    assert!(!is_readable(&call, 10));
    gate.open();
    assert!(is_readable(&call, -1) && call.is_finished() && is_readable(&call, 0));
}

#[test]
fn descriptor_misses_no_ending_however_it_races() {
    let orbit = orbit();
    for number in 0..count(3000) {
        let call = orbit.call_async((), move |()| number).unwrap();
        assert!(is_readable(&call, 60_000));
        assert_eq!(call.try_wait().unwrap().unwrap(), number);
    }
}

#[tokio::test]
async fn awaiting_does_not_block_the_executor() {
    let orbit = orbit();
    let gate = Gate::new(&orbit);
    let latch = gate.latch;
    let pushing = orbit.prepare(()).start(move |(), task| {
        latch.wait();
        (0..3).for_each(|number| task.push(&number).unwrap());
    });
    let (pushing, sum) = (
        pushing.unwrap(),
        tokio::spawn(orbit.call_async((), |()| 1 + 2).unwrap()),
    );
    // On this one thread, the gate opens only if the others yield.
    let opener = tokio::spawn(async move { (gate.open(), gate) });
    let mut pulled = Vec::new();
    while let Some(update) = pushing.pull_async().await.unwrap() {
        pulled.push(update.decode::<i32>().unwrap());
    }
    assert_eq!((pulled, sum.await.unwrap().unwrap()), (vec![0, 1, 2], 3));
    assert!(
        orbit
            .call_async::<_, ()>((), |()| panic!())
            .unwrap()
            .await
            .unwrap_err()
            .crash()
            .is_some()
    );
    opener.await.unwrap();
}

#[test]
fn awaiting_needs_nothing_but_a_waker() {
    struct Bell(mpsc::Sender<()>);
    impl Wake for Bell {
        fn wake(self: Arc<Self>) {
            let _ = self.0.send(());
        }
    }
    let orbit = orbit();
    for number in 0..count(3000) {
        let (bell, rung) = mpsc::channel();
        let waker = Arc::new(Bell(bell)).into();
        let mut call = pin!(orbit.call_async((), move |()| number).unwrap());
        let result = loop {
            match call.as_mut().poll(&mut Context::from_waker(&waker)) {
                Poll::Ready(result) => break result,
                Poll::Pending => rung.recv_timeout(Duration::from_secs(60)).unwrap(),
            }
        };
        assert_eq!(result.unwrap(), number);
    }
}

#[test]
fn a_descriptor_that_the_program_closed_is_neither_written_nor_closed() {
    orbit_test_support::alone(|| {
        let orbit = orbit();
        let gate = Gate::new(&orbit);
        let calls = [gate.block(&orbit), gate.block(&orbit)];
        let file = tempfile::tempfile().unwrap();
        let numbers = calls.each_ref().map(|call| {
            let number = call.descriptor().unwrap().as_raw_fd();
            // SAFETY: this is what a daemon does that closes all, and then opens a file.
            assert_eq!(unsafe { libc::dup2(file.as_raw_fd(), number) }, number);
            number
        });
        gate.open();
        gate.open();
        // One that is asked for again is made anew.
        assert_ne!(calls[1].descriptor().unwrap().as_raw_fd(), numbers[1]);
        assert!(is_readable(&calls[1], 60_000));
        calls.into_iter().for_each(|call| call.wait().unwrap());
        assert_eq!(file.metadata().unwrap().len(), 0);
        for number in numbers {
            // SAFETY: the test owns the number by now.
            assert_eq!(unsafe { libc::close(number) }, 0);
        }
    });
}
