//! Holding writers, and a holder that gets stuck.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Mutex, mpsc};
use std::{thread, time::Duration};

use orbit_process::hold::{Hold, Means, Ranges, Userfault, Writers};
use orbit_test_support::alone;

fn parking(patience: Duration) -> Writers {
    let writers = Writers::new(
        &Means::with(Userfault::open()),
        Default::default(),
        patience,
    );
    let writers = writers.unwrap();
    writers.park_all(Duration::from_secs(2)).unwrap();
    writers
}

#[test]
fn parked_threads_write_nothing_although_they_block_signals_and_start_others() {
    static COUNT: AtomicU64 = AtomicU64::new(0);
    alone(|| {
        // SAFETY: all zeros is an empty set.
        thread::spawn(|| unsafe {
            let mut all = std::mem::zeroed();
            libc::sigfillset(&mut all);
            libc::pthread_sigmask(libc::SIG_SETMASK, &all, std::ptr::null_mut());
            loop {
                thread::spawn(|| (0..1000).for_each(|_| _ = COUNT.fetch_add(1, SeqCst)))
                    .join()
                    .unwrap();
            }
        });
        for _ in 0..50 {
            let before = COUNT.load(SeqCst);
            while COUNT.load(SeqCst) == before {
                thread::yield_now();
            }
            let (writers, parked_at) = (parking(Duration::from_secs(5)), COUNT.load(SeqCst));
            thread::sleep(Duration::from_millis(1));
            assert!(COUNT.load(SeqCst) == parked_at && writers.are_held());
        }
    });
}

#[test]
fn a_holder_that_needs_a_parked_threads_lock_breaks_its_hold() {
    static LOCK: Mutex<()> = Mutex::new(());
    static PARKED: AtomicBool = AtomicBool::new(false);
    alone(|| {
        let (tell, locked) = mpsc::channel();
        thread::spawn(move || {
            let _guard = (LOCK.lock(), tell.send(()));
            while !PARKED.load(SeqCst) {
                thread::yield_now();
            }
        });
        locked.recv().unwrap();
        let writers = parking(Duration::from_millis(300));
        PARKED.store(true, SeqCst);
        drop(LOCK.lock());
        assert!(!writers.are_held());
    });
}

/// A userfaultfd takes a privilege. Without it there is no such hold, and that is checked instead.
#[test]
fn a_holder_that_writes_what_it_holds_breaks_its_hold_even_with_its_signal_stack_there() {
    alone(|| {
        const SIZE: usize = 1 << 20;
        let means = Means::with(Userfault::open());
        // SAFETY: the mapping is new and the test's own. The alarm ends a deadlock.
        unsafe {
            libc::alarm(60);
            let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_POPULATE;
            let (ss_sp, ss_flags, ss_size) = (
                libc::mmap(std::ptr::null_mut(), SIZE, 3, flags, -1, 0),
                0,
                SIZE,
            );
            libc::sigaltstack(
                &libc::stack_t {
                    ss_sp,
                    ss_flags,
                    ss_size,
                },
                std::ptr::null_mut(),
            );
            let ranges = [
                Vec::from_iter(Some(ss_sp.addr()..ss_sp.addr() + SIZE)),
                Vec::new(),
            ];
            let writers = Writers::new(&means, ranges, Duration::from_millis(300)).unwrap();
            let protected = writers.protect(Ranges::Areas).is_ok();
            assert_eq!(protected, means.hold == Hold::Userfaultfd);
            assert!(protected || libc::geteuid() != 0);
            ss_sp.cast::<u8>().write_volatile(1);
            assert_eq!(writers.are_held(), !protected);
        }
    });
}
