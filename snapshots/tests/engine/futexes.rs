//! A thread that sleeps on a futex in an area is woken, whatever happens to the mapping meanwhile.

use std::sync::atomic::{AtomicI32, AtomicUsize, Ordering::SeqCst};
use std::{fs, mem, ptr, thread};

use orbit_snapshots::{Area, PAGE, State};

use crate::support::*;

/// A wait that returns 0 once it is released, and the release.
struct Kind {
    prepare: unsafe fn(*mut u8),
    wait: unsafe fn(*mut u8) -> i32,
    release: unsafe fn(*mut u8) -> i32,
}

unsafe fn locked_mutex(place: *mut u8, protocol: i32) {
    // SAFETY: the place is the test's own, and has room for a mutex.
    unsafe {
        let mut attributes = mem::zeroed();
        libc::pthread_mutexattr_init(&mut attributes);
        libc::pthread_mutexattr_setrobust(&mut attributes, libc::PTHREAD_MUTEX_ROBUST);
        // Importing this function would cost all the other tests their userfaultfd.
        let set = libc::dlsym(
            libc::RTLD_DEFAULT,
            c"pthread_mutexattr_setprotocol".as_ptr(),
        );
        let set: extern "C" fn(&mut libc::pthread_mutexattr_t, i32) -> i32 = mem::transmute(set);
        set(&mut attributes, protocol);
        libc::pthread_mutex_init(place.cast(), &attributes);
        assert_eq!(libc::pthread_mutex_lock(place.cast()), 0);
    }
}

// SAFETY: each function gets a place of the test's own, which `prepare` has set up.
const KINDS: [Kind; 4] = unsafe {
    const MUTEX: Kind = Kind {
        // SAFETY: as above.
        prepare: |place| unsafe { locked_mutex(place, libc::PTHREAD_PRIO_NONE) },
        // SAFETY: as above.
        wait: |place| unsafe { libc::pthread_mutex_lock(place.cast()) },
        // SAFETY: as above.
        release: |place| unsafe { libc::pthread_mutex_unlock(place.cast()) },
    };
    let semaphore = Kind {
        prepare: |place| _ = libc::sem_init(place.cast(), 1, 0),
        wait: |place| libc::sem_wait(place.cast()),
        release: |place| libc::sem_post(place.cast()),
    };
    let inheriting = Kind {
        prepare: |place| locked_mutex(place, libc::PTHREAD_PRIO_INHERIT),
        ..MUTEX
    };
    let timed = Kind {
        wait: |place| {
            let (tv_sec, tv_nsec) = (libc::time(ptr::null_mut()) + 1000, 0);
            libc::sem_timedwait(place.cast(), &libc::timespec { tv_sec, tv_nsec })
        },
        ..semaphore
    };
    [MUTEX, inheriting, semaphore, timed]
};

fn is_asleep(thread: i32) -> bool {
    // The fields after the name start with the state.
    fs::read_to_string(format!("/proc/self/task/{thread}/stat")).is_ok_and(|it| it.contains(") S"))
}

/// Puts two threads to sleep on each kind of futex, does `meanwhile`, and releases them.
fn all_wake_after(area: &Area, meanwhile: impl FnOnce()) {
    let places = (0..).map(|index| area.base() + 70 * PAGE + 128 * index);
    let mut sleepers = Vec::new();
    for (kind, place) in KINDS.into_iter().zip(places.clone()) {
        // SAFETY: the place is ours.
        unsafe { (kind.prepare)(place as _) };
        for _ in 0..2 {
            let id = &*Box::leak(Box::new(AtomicI32::new(0)));
            // SAFETY: the place is prepared, and all zeros is an empty set of signals.
            sleepers.push(thread::spawn(move || unsafe {
                let mut all = mem::zeroed();
                libc::sigfillset(&mut all);
                libc::pthread_sigmask(libc::SIG_SETMASK, &all, ptr::null_mut());
                id.store(libc::gettid(), SeqCst);
                // Each passes the release on to the other.
                (kind.wait)(place as _) | (kind.release)(place as _)
            }));
            eventually(|| is_asleep(id.load(SeqCst)));
        }
    }
    meanwhile();
    for (kind, place) in KINDS.into_iter().zip(places) {
        // SAFETY: the place is prepared.
        assert_eq!(unsafe { (kind.release)(place as _) }, 0);
    }
    eventually(|| sleepers.iter().all(thread::JoinHandle::is_finished));
    sleepers
        .into_iter()
        .for_each(|sleeper| assert_eq!(sleeper.join().unwrap(), 0));
}

fn across_every_remapping() {
    let area = area_by_hand(100);
    all_wake_after(&area, || drop(snap(&area)));
    all_wake_after(&area, || settle(&area));
    assert_eq!(area.stats().state, State::Live);
    all_wake_after(&area, || Child::fork(|| {}).finish());
}

#[test]
fn sleepers_wake_after_a_freeze_a_thaw_and_a_fork() {
    alone(across_every_remapping);
}

#[test]
fn sleepers_wake_in_a_process_that_has_dropped_root() {
    alone(|| {
        drop_privileges();
        across_every_remapping();
    });
}

#[test]
fn sleepers_wake_in_a_forked_child_that_thaws_what_it_inherited() {
    alone(|| {
        let area = area_by_hand(100);
        Child::fork(|| all_wake_after(&area, || settle(&area))).finish();
    });
}

#[test]
fn sleepers_wake_without_proc_and_the_area_then_stays_frozen() {
    alone(|| {
        Child::fork(|| {
            // SAFETY: the child has one thread, and the call takes no pointer.
            unsafe { assert!(libc::geteuid() == 0 || libc::unshare(libc::CLONE_NEWUSER) == 0) };
            let area = area_by_hand(100);
            all_wake_after(&area, || {
                // SAFETY: the path is a C string.
                assert_eq!(unsafe { libc::chroot(c"/usr".as_ptr()) }, 0);
                drop(snap(&area));
            });
            settle(&area);
            assert_eq!(area.stats().state, State::Frozen);
        })
        .finish();
    });
}

#[test]
fn other_sleeps_are_not_interrupted() {
    alone(|| {
        let area = area_by_hand(100);
        // SAFETY: the call takes no pointer that is used.
        let sleeper = thread::spawn(|| unsafe { libc::poll(ptr::null_mut(), 0, 1500) });
        while !sleeper.is_finished() {
            all_wake_after(&area, || drop(snap(&area)));
            settle(&area);
        }
        assert_eq!(sleeper.join().unwrap(), 0);
    });
}

#[test]
fn a_sleeper_wakes_for_the_programs_own_fork_handler() {
    static SEMAPHORE: AtomicUsize = AtomicUsize::new(0);
    static SLEEPER: AtomicI32 = AtomicI32::new(0);
    extern "C" fn wake_and_wait() {
        // SAFETY: the semaphore is set up before the fork.
        unsafe { libc::sem_post(SEMAPHORE.load(SeqCst) as _) };
        eventually(|| SLEEPER.load(SeqCst) == 0);
    }
    alone(|| {
        // SAFETY: the handler is a plain function, and the semaphore lies in our own area.
        unsafe {
            libc::pthread_atfork(Some(wake_and_wait), None, None);
            let area = area_by_hand(100);
            SEMAPHORE.store(area.base(), SeqCst);
            libc::sem_init(area.base() as _, 1, 0);
            thread::spawn(|| {
                SLEEPER.store(libc::gettid(), SeqCst);
                SLEEPER.store(libc::sem_wait(SEMAPHORE.load(SeqCst) as _), SeqCst);
            });
            eventually(|| is_asleep(SLEEPER.load(SeqCst)));
            Child::fork(|| {}).finish();
        }
    });
}
