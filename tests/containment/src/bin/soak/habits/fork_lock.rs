//! A program that makes its own lock safe for `fork`, and holds it while it uses Orbit.

use std::sync::mpsc;
use std::thread;
use std::time::Duration;

use super::child::in_child;
use super::{Outcome, Scene, is_full_of, require};

static mut LOCK: libc::pthread_mutex_t = libc::PTHREAD_MUTEX_INITIALIZER;

extern "C" fn lock() {
    // SAFETY: the mutex is initialized, and only ever reached by its address.
    unsafe { libc::pthread_mutex_lock(&raw mut LOCK) };
}

extern "C" fn unlock() {
    // SAFETY: as in `lock`, which this thread has called.
    unsafe { libc::pthread_mutex_unlock(&raw mut LOCK) };
}

/// Has every `fork` take the lock. A program does this as it starts, before it uses Orbit.
pub(crate) fn guard_the_programs_lock() {
    // SAFETY: the handlers only take and release the lock.
    let refused = unsafe { libc::pthread_atfork(Some(lock), Some(unlock), Some(unlock)) };
    assert_eq!(refused, 0);
}

/// Forks while another thread holds the lock. That thread then makes, grows and snapshots an area.
pub(super) fn fork_while_held(mut scene: Scene<'_>) -> Outcome {
    let (held, heard) = mpsc::channel();
    let holder = move || {
        lock();
        let _ = held.send(());
        // The fork gets as far as the lock.
        thread::sleep(Duration::from_millis(2));
        let call = scene.area(5).and_then(|mut words| {
            let length = words.len();
            words.resize(2 * length, 5);
            Ok(scene
                .orbit
                .call_async(&words, |words| is_full_of(words, 5))?)
        });
        unlock();
        require(call?.wait()?, "a task found other contents than the host's")
    };
    thread::scope(|scope| {
        let holder = scope.spawn(holder);
        heard.recv()?;
        in_child(|| Ok(()))?;
        holder.join().unwrap()
    })
}
