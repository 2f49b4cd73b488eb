//! Sends on what a call left in the buffers of standard output.
//!
//! Another thread may hold a stream's lock for good, so the flush never waits for one. It goes past
//! the lock while no other thread runs, unless the holder is in the middle of a write.

use std::io::{self, Write};
use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use crate::Exclusive;
use crate::abi::hypercall;
use crate::call::Inside;
use crate::stdio::{_IO_2_1_stdout_, ALWAYS, CLOSE_LOG, standard_output};
use crate::wire::checksum;

/// How often, and for how long, a thread that is writing gets the processor to finish.
const TRIES: usize = 20;
const PAUSE: Duration = Duration::from_millis(1);

unsafe extern "C" {
    fn ftrylockfile(file: *mut libc::FILE) -> i32;
    fn funlockfile(file: *mut libc::FILE);
    fn fflush_unlocked(file: *mut libc::FILE) -> i32;
}

/// It touches no page that the task has not.
pub(crate) fn after_call(inside: Inside) {
    let request = inside.request();
    let is_idle = |idle| {
        let Range { start, end } = standard_output().0;
        let _turn = Exclusive::within(inside);
        // SAFETY: the range is a static, and no other thread runs.
        checksum(unsafe { std::slice::from_raw_parts(start as _, (end - start) as usize) }) == idle
    };
    let rust = request.rust_output.load(Relaxed);
    if rust == ALWAYS || rust != 0 && !is_idle(rust) {
        persist(inside, try_rust);
    }
    let c = request.c_output.load(Relaxed);
    if c & CLOSE_LOG != 0 {
        // SAFETY: it has no preconditions.
        unsafe { libc::closelog() };
    }
    if c & ALWAYS != 0 {
        persist(inside, try_c);
    }
}

fn persist(inside: Inside, try_flush: impl Fn(Inside) -> bool) {
    for _ in 0..TRIES {
        if try_flush(inside) {
            return;
        }
        std::thread::sleep(PAUSE);
    }
    inside.hypercall(hypercall::NOT_FLUSHED, 0, 0);
}

/// `std` cannot try its lock. That takes the first two words of its static, and the borrow of its
/// `RefCell` the third. `output_is_flushed_past_an_idle_thread_that_holds_its_lock` checks that.
fn try_rust(inside: Inside) -> bool {
    const FREE: [u64; 2] = [0; 2];
    let lock = standard_output().0.start as *mut [u64; 2];
    let turn = Exclusive::within(inside);
    // SAFETY: the static is that large, and no other thread runs.
    if lock.is_null() || unsafe { lock.read_volatile() } == FREE {
        let mut output = io::stdout().lock();
        drop(turn);
        let _ = output.flush();
        return true;
    }
    // SAFETY: as above. The holder has no reference into the cell, and finds the lock as it left it.
    unsafe {
        if lock.add(1).cast::<isize>().read_volatile() != 0 {
            return false;
        }
        let held = lock.read_volatile();
        lock.write_volatile(FREE);
        let _ = io::stdout().flush();
        lock.write_volatile(held);
    }
    true
}

fn try_c(inside: Inside) -> bool {
    let file = &raw mut _IO_2_1_stdout_;
    let turn = Exclusive::within(inside);
    // SAFETY: it is glibc's own stream. It is flushed under its lock, or else while no other thread
    // runs and the lock's holder waits outside the stream's functions.
    unsafe {
        if (*file).write_next == (*file).write_base {
            return true;
        }
        if ftrylockfile(file.cast()) == 0 {
            drop(turn);
            fflush_unlocked(file.cast());
            funlockfile(file.cast());
            return true;
        }
        // No thread matches while the holder is just taking the lock or leaving it.
        let [_, holder] = *(*file).lock;
        if inside.hypercall(hypercall::MAY_BE_WRITING, holder, 0) != 0 {
            return false;
        }
        fflush_unlocked(file.cast());
    }
    true
}
