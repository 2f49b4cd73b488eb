//! Orbits are made while other threads are in the middle of the libraries that tasks use.

use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use orbit::Cause;

use crate::support::*;

/// Runs `work` while a thread for each of `noises` repeats it, with a rising number.
fn amid(noises: &[fn(usize)], work: impl FnOnce() + Send) {
    let done = &AtomicBool::new(false);
    std::thread::scope(|scope| {
        for noise in noises {
            scope.spawn(move || {
                // They yield to the work, and are so caught at any instruction.
                unsafe { libc::nice(10) };
                (0..).take_while(|_| !done.load(Relaxed)).for_each(noise);
            });
        }
        let outcome = scope.spawn(work).join();
        done.store(true, Relaxed);
        outcome.unwrap();
    });
}

/// The numbers that follow `label` must be those from zero on, each once.
#[track_caller]
fn assert_each_once(output: &str, label: &str) -> usize {
    let number = |rest: &str| rest.split_once(';').unwrap().0.parse().unwrap();
    let mut numbers: Vec<usize> = output.split(label).skip(1).map(number).collect();
    numbers.sort_unstable();
    assert!(
        numbers.iter().copied().eq(0..numbers.len()),
        "{label} is lost or repeated"
    );
    numbers.len()
}

fn allocate(number: usize) {
    let blocks = [16, 600, 70_000].map(|size| unsafe { libc::calloc(1, size + number % 512) });
    for block in std::hint::black_box(blocks) {
        unsafe { libc::free(libc::realloc(block, 2000)) };
    }
}

fn year_of(number: usize) -> i32 {
    // The middle of 2001.
    let time = 993_945_600 + i64::from(number as u16);
    unsafe { libc::localtime(&time).as_ref() }.map_or(0, |date| 1900 + date.tm_year)
}

#[test]
fn tasks_use_malloc_printf_and_localtime_while_other_threads_hammer_them() {
    let total = count(1000, 16);
    let output = fresh(|| {
        // A line is either in the stream's buffer or in the file, and is never cut in two.
        let print = |number: usize| unsafe {
            libc::printf(c"host %zu;\n".as_ptr(), number);
            if number % 100 == 99 {
                libc::fflush(std::ptr::null_mut());
                libc::usleep(100);
            }
        };
        amid(
            &[allocate, print, |number| assert_eq!(year_of(number), 2001)],
            || {
                in_parallel(8, total, |number| {
                    let orbit = orbit();
                    let year = orbit.call_async((), move |()| {
                        allocate(number);
                        unsafe { libc::printf(c"task %zu;\n".as_ptr(), number) };
                        year_of(number)
                    });
                    assert_eq!(promptly(&year.unwrap()).unwrap(), 2001);
                });
            },
        );
        unsafe { libc::fflush(std::ptr::null_mut()) };
    });
    assert_eq!(assert_each_once(&output, "task "), total);
    assert!(assert_each_once(&output, "host ") > 0);
}

#[test]
fn printing_works_while_other_threads_print() {
    let total = count(200, 12);
    let output = fresh(|| {
        /// Is printed slowly, so that the stream is locked and borrowed nearly all the time.
        struct Slow(usize);
        impl std::fmt::Display for Slow {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                std::thread::sleep(std::time::Duration::from_micros(100));
                write!(f, "{}", self.0)
            }
        }
        let noises: [fn(usize); 3] = [
            |number| println!("host {};", Slow(number)),
            |_| print!(""),
            |_| eprintln!(),
        ];
        amid(&noises, || {
            in_parallel(4, total, |number| {
                let orbit = orbit();
                let print = move |()| {
                    println!("task {number};");
                    // This stream has no buffer, so the line must be one piece.
                    let line = format!("error {number};");
                    eprintln!("{line}");
                };
                promptly(&orbit.call_async((), print).unwrap()).unwrap();
            });
        });
    });
    assert_eq!(assert_each_once(&output, "task "), total);
    assert_eq!(assert_each_once(&output, "error "), total);
    assert!(assert_each_once(&output, "host ") > 0);
}

#[test]
fn what_the_host_had_buffered_is_not_printed_twice() {
    let output = fresh(|| {
        let log = unsafe { libc::fdopen(libc::dup(1), c"w".as_ptr()) };
        unsafe {
            libc::printf(c"<in C>".as_ptr());
            libc::fputs(c"<in a stream>".as_ptr(), log);
        }
        print!("<in Rust>");
        let (address, fd) = (log as usize, unsafe { libc::fileno(log) });
        for inherit in [false, true] {
            let orbit = orbit::Orbit::builder("printer")
                .inherit_memory(inherit)
                .spawn()
                .unwrap();
            orbit
                .grant(unsafe { std::os::fd::BorrowedFd::borrow_raw(fd) })
                .unwrap();
            let print = move |()| unsafe {
                println!("<task>");
                libc::puts(c"<task>".as_ptr());
                libc::fputs(c"<task>".as_ptr(), address as _);
                libc::fflush(address as _);
                libc::exit(0);
            };
            assert_eq!(cause(orbit.call::<_, ()>((), print)), Cause::Exit(0));
        }
    });
    assert_eq!(
        ["<in C>", "<in a stream>", "<in Rust>", "<task>"].map(|text| output.matches(text).count()),
        [1, 1, 1, 6]
    );
}

#[test]
fn a_wait_on_a_lock_that_nobody_can_release_is_reported_at_once() {
    static HELD: Mutex<()> = Mutex::new(());
    let guard = HELD.lock().unwrap();
    let orbit = orbit();
    drop(guard);
    let error = promptly(&orbit.call_async((), |()| drop(HELD.lock())).unwrap()).unwrap_err();
    let crash = error.crash().unwrap();
    assert_eq!(crash.cause, Cause::Deadlock);
    assert!(crash.address.unwrap().abs_diff(&raw const HELD as usize) < size_of_val(&HELD));
    assert_works(&orbit);
}
