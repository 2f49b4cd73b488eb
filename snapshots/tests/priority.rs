//! Locks with priority inheritance, whose words the kernel writes without waiting for a userfaultfd.
//! Linking with them changes the hold of a whole program, so these tests have a program of their own.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::{Duration, Instant};
use std::{mem, thread};

use orbit_process::hold::{self, Hold};
use orbit_snapshots::{Area, Frozen, Options, PAGE, State, Take};
use orbit_test_support::{alone, count};

/// Does `work` while three threads contend for such a lock in the area, and count under it.
fn amid_contention(work: impl FnOnce(&Area)) {
    let mut options = Options::default();
    options.initial = 512 * PAGE;
    let area = Area::new(&options).unwrap();
    let (lock, stop) = (area.base(), AtomicBool::new(false));
    // SAFETY: the area has room for a mutex and, after it, a counter.
    let counter = unsafe {
        let mut attributes = mem::zeroed();
        libc::pthread_mutexattr_init(&mut attributes);
        libc::pthread_mutexattr_setprotocol(&mut attributes, libc::PTHREAD_PRIO_INHERIT);
        libc::pthread_mutex_init(lock as _, &attributes);
        AtomicU64::from_ptr((lock + 128) as _)
    };
    // SAFETY: the mutex is initialized.
    let contend = || unsafe {
        let turns = (0_u64..).take_while(|_| !stop.load(SeqCst));
        turns.fold(0, |turns, _| {
            assert_eq!(libc::pthread_mutex_lock(lock as _), 0);
            counter.store(counter.load(SeqCst) + 1, SeqCst);
            assert_eq!(libc::pthread_mutex_unlock(lock as _), 0);
            turns + 1
        })
    };
    thread::scope(|scope| {
        let threads = [(); 3].map(|()| scope.spawn(contend));
        let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| work(&area)));
        stop.store(true, SeqCst);
        let turns: u64 = threads.map(|it| it.join().unwrap()).iter().sum();
        outcome.unwrap();
        assert_eq!(counter.load(SeqCst), turns);
    });
}

fn wait_for_rest(area: &Area) {
    let deadline = Instant::now() + Duration::from_secs(60);
    while area.stats().frozen == Some(Frozen::Thawing) {
        assert!(Instant::now() < deadline);
        thread::sleep(Duration::from_millis(1));
    }
}

#[test]
fn contended_locks_survive_thaws_by_parking() {
    alone(|| {
        hold::allow_parking();
        amid_contention(|area| {
            for _ in 0..count(500, 20) {
                drop(area.snapshot(Take::default()).unwrap());
                // SAFETY: there is a hold.
                unsafe { area.settle_held() }.unwrap();
                assert_eq!(area.stats().state, State::Live);
            }
        });
        assert_eq!(Hold::available(), Hold::Signal);
    });
}

#[test]
fn without_parking_the_area_stays_frozen() {
    alone(|| {
        amid_contention(|area| {
            drop(area.snapshot(Take::default()).unwrap());
            wait_for_rest(area);
            assert_eq!(area.stats().frozen, Some(Frozen::NoHold));
        });
        // Where no userfaultfd was to be had, nothing has had to look yet.
        orbit_process::fork::without_forks(hold::examine_modules);
        assert!(Hold::available().advice().unwrap().contains("priority"));
    });
}
