//! The program's own fork handlers may take a lock under which it uses orbits.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

use orbit::Orbit;

use crate::support::*;

static mut DATA_LOCK: libc::pthread_mutex_t = libc::PTHREAD_MUTEX_INITIALIZER;

extern "C" fn take() {
    unsafe { libc::pthread_mutex_lock(&raw mut DATA_LOCK) };
}

extern "C" fn give() {
    unsafe { libc::pthread_mutex_unlock(&raw mut DATA_LOCK) };
}

fn register() {
    let status = unsafe { libc::pthread_atfork(Some(take), Some(give), Some(give)) };
    assert_eq!(status, 0);
}

fn use_an_orbit() {
    let file = tempfile::tempfile().unwrap();
    let builder = Orbit::builder("locked").inherit_descriptors(true);
    let orbit = builder.spawn().unwrap();
    let fd = orbit.grant(&file).unwrap();
    let program = orbit.call((), |()| std::fs::File::open("/proc/self/exe").is_ok());
    assert!(program.unwrap());
    orbit.revoke(fd).unwrap();
    crash(&orbit);
    assert_works(&orbit);
}

/// A fork mostly finds the lock held, so the work goes on while that fork's handlers are half done.
fn fork_beside_locked_work() {
    let (forks, done) = (AtomicUsize::new(0), AtomicBool::new(false));
    std::thread::scope(|scope| {
        scope.spawn(|| {
            while !done.load(SeqCst) {
                join(forked(|| ()));
                forks.fetch_add(1, SeqCst);
            }
        });
        for _ in 0..count(20, 3) {
            // A deadlock ends the process.
            unsafe { libc::alarm(PATIENCE.as_secs() as u32) };
            let before = forks.load(SeqCst);
            take();
            use_an_orbit();
            give();
            eventually(|| forks.load(SeqCst) > before);
        }
        done.store(true, SeqCst);
    });
}

#[test]
fn fork_never_deadlocks_with_a_handler_from_before_the_first_orbit() {
    fresh(|| {
        register();
        use_an_orbit();
        fork_beside_locked_work();
    });
}

#[test]
fn fork_never_deadlocks_with_a_handler_from_after_the_first_orbit() {
    fresh(|| {
        use_an_orbit();
        register();
        fork_beside_locked_work();
    });
}

#[test]
fn fork_never_deadlocks_with_a_first_orbit_that_is_made_under_the_lock() {
    fresh(|| {
        register();
        fork_beside_locked_work();
    });
}
