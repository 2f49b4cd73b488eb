//! Sends on what a call left in the buffers of standard output, and of other streams.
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
use crate::stdio::{self, _IO_2_1_stdout_, _IO_list_all, ALWAYS, CLOSE_LOG, File, standard_output};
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
        persist(inside, |inside| try_c(inside, &raw mut _IO_2_1_stdout_));
    }
    if c & stdio::OPENED != 0 {
        flush_opened(inside);
    }
    if c & stdio::UNLISTED != 0 || c & stdio::LISTED != 0 && any_listed_is_pending(inside) {
        flush_hosts(inside);
    }
}

/// The task's streams come first in glibc's list. Another thread may change that during a flush.
fn flush_opened(inside: Inside) {
    for index in 0.. {
        let turn = Exclusive::within(inside);
        let own = |file: *mut File| crate::heap::owns(file.cast()).then_some(file);
        // SAFETY: the list holds open streams, and no other thread runs.
        let (found, is_file) = unsafe {
            let found = std::iter::successors(own(_IO_list_all), |it| own((**it).next)).nth(index);
            (found, found.is_some_and(|file| (*file).descriptor >= 0))
        };
        drop(turn);
        let Some(file) = found else { return };
        // Any other kind writes to memory, which may have gone with the task's frames.
        if is_file {
            persist(inside, |inside| try_c(inside, file));
        }
    }
}

/// Spares an exit to a call that has written to none.
fn any_listed_is_pending(inside: Inside) -> bool {
    let streams = inside.request().streams.iter().map(|it| it.load(Relaxed));
    streams.take_while(|stream| *stream != 0).any(|stream| {
        // SAFETY: the VMM lists only streams of which the guest has these words.
        let [start, end] =
            unsafe { ((stream + stdio::PENDING) as *const [u64; 2]).read_volatile() };
        start != end
    })
}

fn flush_hosts(inside: Inside) {
    let mut stream = 0;
    while let next @ 1.. = inside.hypercall(hypercall::NEXT_UNFLUSHED, stream, 0) {
        stream = next.cast_unsigned();
        match stream & 1 {
            0 if stream == (&raw const _IO_2_1_stdout_) as u64 => {}
            0 => persist(inside, |inside| try_c(inside, stream as *mut File)),
            _ => persist(inside, |inside| try_filebuf(inside, stream - 1)),
        }
    }
}

/// A `std::filebuf` has no lock to tell who is using it.
fn try_filebuf(inside: Inside, buffer: u64) -> bool {
    let _turn = Exclusive::within(inside);
    if inside.hypercall(hypercall::MAY_BE_WRITING, 0, 0) != 0 {
        return false;
    }
    // SAFETY: the VMM has checked the object's virtual table, and no other thread runs.
    unsafe {
        let sync = *(buffer as *const u64) + stdio::SYNC;
        (*(sync as *const unsafe extern "C-unwind" fn(u64) -> i32))(buffer);
    }
    true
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

fn try_c(inside: Inside, file: *mut File) -> bool {
    let turn = Exclusive::within(inside);
    // SAFETY: it is an open stream of glibc's. It is flushed under its lock, or else while no other thread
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
