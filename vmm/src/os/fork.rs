//! Surviving the host's `fork`.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

static GENERATION: AtomicU64 = AtomicU64::new(0);
static HELD_OFF: AtomicBool = AtomicBool::new(false);

/// Tells a process from the children that it forks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Generation(u64);

impl Generation {
    pub(crate) fn current() -> Self {
        watch_forks();
        Self(GENERATION.load(Ordering::Relaxed))
    }

    pub(crate) fn is_current(self) -> bool {
        self.0 == GENERATION.load(Ordering::Relaxed)
    }
}

/// Runs `work` while no other thread forks or runs such work. It must be short, and not nest.
///
/// This is for locks that a child would inherit held: the loader's, and our own static ones.
pub(crate) fn without_forks<T>(work: impl FnOnce() -> T) -> T {
    struct Release;
    impl Drop for Release {
        fn drop(&mut self) {
            release();
        }
    }
    watch_forks();
    hold_off();
    let _release = Release;
    work()
}

fn watch_forks() {
    // glibc's `pthread_once`, unlike `std::sync::Once`, recovers from a fork in mid-call.
    static mut ONCE: libc::pthread_once_t = libc::PTHREAD_ONCE_INIT;
    extern "C" fn register() {
        // SAFETY: the handlers only touch atomics and sleep.
        unsafe { libc::pthread_atfork(Some(hold_off), Some(release), Some(in_child)) };
    }
    // SAFETY: only glibc touches `ONCE`.
    unsafe { libc::pthread_once(&raw mut ONCE, register) };
}

extern "C" fn hold_off() {
    while HELD_OFF.swap(true, Ordering::Acquire) {
        std::thread::sleep(std::time::Duration::from_micros(20));
    }
}

extern "C" fn release() {
    HELD_OFF.store(false, Ordering::Release);
}

extern "C" fn in_child() {
    GENERATION.fetch_add(1, Ordering::Relaxed);
    release();
}
