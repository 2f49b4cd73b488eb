//! The closure form of `orbit_fork`.

use std::io::{Read, Write};
use std::os::unix::process::ExitStatusExt;
use std::sync::atomic::{AtomicI32, Ordering::Relaxed};
use std::time::Duration;

#[global_allocator]
static HEAP: orbit_heap::Heap = orbit_heap::Heap;

/// A child has every test's pipes, so they take turns.
fn alone() -> std::sync::MutexGuard<'static, ()> {
    static TURN: std::sync::Mutex<()> = std::sync::Mutex::new(());
    orbit::allow_parking();
    TURN.lock().unwrap_or_else(|it| it.into_inner())
}

#[test]
fn child_borrows_stack_heap_and_statics_as_of_the_call() {
    static COUNT: AtomicI32 = AtomicI32::new(1);
    let _turn = alone();
    let (mut on_stack, mut on_heap) = ([2; 4], vec![String::from("three")]);
    let ((mut wait, mut go), (mut report, mut out)) =
        (std::io::pipe().unwrap(), std::io::pipe().unwrap());
    let (stack, heap) = (&on_stack, &mut on_heap);
    let mut child = HEAP
        .fork(move || {
            wait.read_exact(&mut [0]).unwrap();
            heap.push(std::process::id().to_string());
            write!(out, "{COUNT:?} {stack:?} {heap:?}").unwrap();
            7
        })
        .unwrap();
    COUNT.store(0, Relaxed);
    on_stack.fill(0);
    on_heap[0].clear();
    std::hint::black_box(&on_stack);
    assert_eq!(child.try_wait().unwrap(), None);
    go.write_all(&[0]).unwrap();

    let mut text = String::new();
    report.read_to_string(&mut text).unwrap();
    assert_eq!(
        text,
        format!("1 [2, 2, 2, 2] [\"three\", \"{}\"]", child.id())
    );
    assert_eq!(child.wait().unwrap().code(), Some(7));
    assert_eq!(child.wait().unwrap().code(), Some(7));
    assert_eq!(on_heap, [""]);
}

#[test]
fn child_starts_threads_that_allocate() {
    let _turn = alone();
    let words = vec![String::from("word"); 20_000];
    let allocate = || {
        // The heap would have to grow for this, which only the host can have it do.
        std::hint::black_box(vec![0_u8; 400 << 20]);
        words.clone().concat().len()
    };
    let work = || std::thread::scope(|it| it.spawn(allocate).join().unwrap());
    let mut child = HEAP.fork(|| (work() == 80_000).into()).unwrap();
    assert_eq!(child.wait().unwrap().code(), Some(1));
}

#[test]
fn child_ends_by_exit_by_panic_or_by_signal() {
    let _turn = alone();
    let status = |work: fn() -> i32| HEAP.fork(work).unwrap().wait().unwrap();
    assert_eq!(status(|| std::process::exit(3)).code(), Some(3));
    assert_eq!(
        status(|| panic!("on purpose")).signal(),
        Some(libc::SIGABRT)
    );
    assert_eq!(status(|| HEAP.fork(|| 0).is_err().into()).code(), Some(1));

    for signal in [libc::SIGTERM, libc::SIGKILL] {
        let sleep = || {
            std::thread::sleep(Duration::MAX);
            0
        };
        let mut child = HEAP.fork(sleep).unwrap();
        assert_eq!(child.wait_timeout(Duration::from_millis(1)).unwrap(), None);
        assert!(child.signal(65).is_err());
        child.signal(signal).unwrap();
        assert_eq!(child.wait().unwrap().signal(), Some(signal));
        child.kill().unwrap();
    }
}

#[test]
fn child_that_is_dropped_goes_on() {
    let _turn = alone();
    let (mut report, mut out) = std::io::pipe().unwrap();
    drop(HEAP.fork(move || out.write_all(b"done").is_err().into()));
    let mut text = String::new();
    report.read_to_string(&mut text).unwrap();
    assert_eq!(text, "done");
}
