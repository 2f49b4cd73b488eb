//! Slows down an alarm that repeats faster than its thread can take it.
//!
//! A debugger may need longer to pass one signal on than the alarm waits between two. The thread would
//! then go from handler to handler, and never run the code that stops the alarm. So a handler that
//! finds rings missed doubles the interval. It cannot wait for a lock, and must not undo what another
//! thread sets meanwhile: it gives way to a setter, and a setter that comes later waits for it.

use std::cell::Cell;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::time::Duration;
use std::{mem, process, ptr, thread};

use crate::timespec;

const LONGEST: Duration = Duration::from_secs(1);

/// How many threads are setting a timer.
static SETTERS: AtomicU32 = AtomicU32::new(0);
/// The process's id while a handler is slowing a timer. A forked child may find its parent's.
static SLOWING: AtomicU32 = AtomicU32::new(0);

thread_local! {
    /// Whether this thread is one of [`SETTERS`]. A timer that is due rings before its setter is done.
    static IS_SETTER: Cell<bool> = const { Cell::new(false) };
}

/// Readies this thread for [`slow_down`], whose first use of a thread-local might allocate.
pub(super) fn prepare() {
    IS_SETTER.set(false);
}

/// Sets a timer, with no handler's change in between.
pub(super) fn set(id: usize, times: &libc::itimerspec) {
    SETTERS.fetch_add(1, SeqCst);
    IS_SETTER.set(true);
    while matches!(SLOWING.load(SeqCst), slowing @ 1.. if slowing == process::id()) {
        thread::sleep(Duration::from_micros(20));
    }
    // SAFETY: the kernel checks the id, and only reads the record.
    unsafe { libc::timer_settime(id as _, 0, times, ptr::null_mut()) };
    IS_SETTER.set(false);
    SETTERS.fetch_sub(1, SeqCst);
}

/// For the handler of the timer with this id, after the kernel has counted missed rings.
pub(crate) fn slow_down(id: usize) {
    let own = process::id();
    if SLOWING.swap(own, SeqCst) == own {
        return;
    }
    if SETTERS.load(SeqCst) == u32::from(IS_SETTER.get()) {
        // SAFETY: zeros are a record that stops a timer. The kernel checks the id.
        unsafe {
            let (stopped, mut times): (libc::itimerspec, libc::itimerspec) = mem::zeroed();
            libc::timer_settime(id as _, 0, &stopped, &mut times);
            let [next, interval] = [times.it_value, times.it_interval].map(duration);
            if !next.is_zero() {
                // One that is not due yet was set anew, and stays as it was.
                if next <= interval {
                    times.it_interval = timespec(LONGEST.min(2 * interval));
                    times.it_value = times.it_interval;
                }
                libc::timer_settime(id as _, 0, &times, ptr::null_mut());
            }
        }
    }
    SLOWING.store(0, SeqCst);
}

fn duration(time: libc::timespec) -> Duration {
    Duration::new(
        time.tv_sec.unsigned_abs(),
        time.tv_nsec.unsigned_abs() as u32,
    )
}
