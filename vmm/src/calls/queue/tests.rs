//! The queue's rules, with no guest.

use super::*;
use crate::calls::{Admission, Purpose};
use crate::program::Image;

const MOST: u64 = MAX_QUEUED_BYTES as u64;

extern "C" fn entry(_: u64) -> i64 {
    0
}

fn call(function: u64, argument: Vec<u8>) -> Call {
    Call::new(
        Purpose::Task,
        Ticket::new(true),
        (entry, function),
        argument,
    )
}

fn call_with_globals(size: u64) -> Call {
    let image = Image::capture(false, None).and_then(Image::map).unwrap();
    Call {
        globals: Some(Box::new(Globals(image, size))),
        ..call(0, Vec::new())
    }
}

fn request(function: u64, argument: &[u8], choose: impl FnOnce(&mut Admission)) -> Request {
    let mut admission = Admission::default();
    choose(&mut admission);
    Request {
        entry,
        function,
        argument: argument.to_vec(),
        admission,
        unbind: false,
        globals: false,
        writers_held: false,
        fails_if_changed: false,
        caller_stack: 0,
        keeps_updates: true,
    }
}

fn with_length(queue_length: usize) -> Limits {
    Limits {
        queue_length,
        ..Limits::default()
    }
}

#[test]
fn calls_leave_in_order_and_a_cancellation_takes_only_its_own() {
    let mut queue = Queue::default();
    (0..4).for_each(|function| queue.push(call(function, vec![0; 10])));
    let ticket = queue[2].ticket.clone();
    assert_eq!(queue.remove(&ticket).unwrap().code.1, 2);
    assert!(queue.remove(&ticket).is_none());
    assert_eq!(queue.argument_bytes, 30);
    assert!(
        std::iter::from_fn(|| queue.pop())
            .map(|call| call.code.1)
            .eq([0, 1, 3])
    );
    assert_eq!(queue.argument_bytes, 0);
}

#[test]
fn the_length_limit_leaves_out_the_call_whose_turn_it_is() {
    let (mut queue, plain, running) = (Queue::default(), request(0, b"", |_| ()), call(0, vec![]));
    assert!(queue.admit(&plain, None, &with_length(0)).is_ok());
    assert!(
        queue
            .admit(&plain, Some(&running), &with_length(0))
            .is_err()
    );
    queue.push(call(0, vec![0; 7]));
    assert!(queue.admit(&plain, None, &with_length(1)).is_ok());
    assert!(matches!(
        queue.admit(&plain, Some(&running), &with_length(1)),
        Err(Error::QueueFull {
            calls: 1,
            bytes: 7,
            ..
        })
    ));
}

#[test]
fn replacing_gets_past_a_full_queue_only_if_a_call_waits() {
    let (mut queue, running) = (Queue::default(), call(0, vec![]));
    let replacing = request(0, b"", |it| it.replace_queued = true);
    assert!(
        queue
            .admit(&replacing, Some(&running), &with_length(0))
            .is_err()
    );
    queue.push(call(0, vec![]));
    assert!(
        queue
            .admit(&replacing, Some(&running), &with_length(1))
            .is_ok()
    );
}

#[test]
fn skipping_heeds_running_and_queued_calls_alike() {
    let is_skipped = |queue: &Queue, request: Request, running| {
        matches!(
            queue.admit(&request, running, &with_length(9)),
            Err(Error::Skipped)
        )
    };
    let busy = || request(9, b"z", |it| it.skip_if_busy = true);
    let same = |function, argument| request(function, argument, |it| it.skip_if_same = true);
    let (mut queue, running) = (Queue::default(), call(1, b"a".to_vec()));
    assert!(!is_skipped(&queue, busy(), None) && is_skipped(&queue, busy(), Some(&running)));
    queue.push(call(2, b"b".to_vec()));
    assert!(is_skipped(&queue, busy(), None));
    for (function, argument, expected) in [
        (1, b"a", true),
        (2, b"b", true),
        (1, b"b", false),
        (3, b"a", false),
    ] {
        assert_eq!(
            is_skipped(&queue, same(function, argument), Some(&running)),
            expected
        );
    }
}

#[test]
fn arguments_are_bounded_in_bytes() {
    let mut queue = Queue::default();
    queue.push(call(0, vec![0; MAX_QUEUED_BYTES - 1]));
    let admits = |argument| {
        queue
            .admit(&request(0, argument, |_| ()), None, &with_length(9))
            .is_ok()
    };
    assert!(admits(b"1") && !admits(b"12"));
}

#[test]
fn copies_of_the_globals_are_bounded_for_as_long_as_they_wait() {
    let admits = |queue: &Queue, globals, memory| {
        let request = Request {
            globals,
            ..request(0, b"", |_| ())
        };
        queue
            .admit(
                &request,
                None,
                &Limits {
                    memory,
                    ..Limits::default()
                },
            )
            .is_ok()
    };
    let mut queue = Queue::default();
    queue.push(call_with_globals(MOST - 1));
    assert!(admits(&queue, true, 0));
    queue.push(call_with_globals(1));
    assert!(!admits(&queue, true, 0) && !admits(&queue, true, MOST));
    assert!(admits(&queue, false, 0) && admits(&queue, true, MOST + 1));
    assert!(queue.take_globals().is_some() && queue.take_globals().is_none());
    assert_eq!((queue.len(), queue.globals_bytes()), (2, 1));
    while queue.pop().is_some() {}
    assert_eq!(queue.globals_bytes(), 0);
}
