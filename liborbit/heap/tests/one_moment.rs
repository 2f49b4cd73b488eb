//! A call's heap and globals are one moment while other threads write, under each kind of hold.
//!
//! `ORBIT_TEST_FULL=1` makes 10,000 calls in each test.

use std::io::{Read, Write};
use std::os::unix::net::UnixStream;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::{Duration, Instant};
use std::{hint::black_box, thread};

use orbit::{AreaState, Error, Hold, Orbit};
use orbit_heap::Heap;
use orbit_test_support::{count, rerun};

#[global_allocator]
static HEAP: Heap = Heap;

/// Words on pages of their own, which one thread raises by one in order, again and again.
type Ladder = [[AtomicU64; 512]; 3];

/// The first is among the initialized globals, and the others among the zeroed ones.
static INITIALIZED: [Ladder; 2] = [const { [const { [const { AtomicU64::new(1) }; 512] }; 3] }; 2];
static ZEROED: [Ladder; 2] = [const { [const { [const { AtomicU64::new(0) }; 512] }; 3] }; 2];
static STOP: AtomicBool = AtomicBool::new(false);

fn rungs(ladder: &Ladder) -> impl Iterator<Item = &AtomicU64> {
    ladder.iter().map(|page| &page[0])
}

/// At any one moment the rungs do not rise, and the first is at most one above the last.
fn is_whole(rungs: &[&AtomicU64]) -> bool {
    let values: Vec<_> = rungs.iter().map(|rung| rung.load(SeqCst)).collect();
    values.is_sorted_by(|a, b| a >= b) && values[0] - values[values.len() - 1] <= 1
}

fn climb(rungs: &[&AtomicU64]) {
    while !STOP.load(SeqCst) {
        rungs.iter().for_each(|rung| _ = rung.fetch_add(1, SeqCst));
    }
}

/// The same, with the kernel as the writer of all rungs but the first.
fn climb_by_reading(rungs: &[&AtomicU64]) {
    let (mut near, mut far) = UnixStream::pair().unwrap();
    while !STOP.load(SeqCst) {
        let value = rungs[0].fetch_add(1, SeqCst) + 1;
        for rung in &rungs[1..] {
            near.write_all(&value.to_ne_bytes()).unwrap();
            // SAFETY: only this thread uses the rung in the host.
            far.read_exact(unsafe { &mut *rung.as_ptr().cast::<[u8; 8]>() })
                .unwrap();
        }
    }
}

/// Ladders across the heap and both kinds of globals, within each kind, and within the heap.
fn ladders() -> Vec<Vec<&'static AtomicU64>> {
    let on_heap = || {
        let words = Vec::leak((0..3 << 17).map(|_| AtomicU64::new(0)).collect());
        words.iter().step_by(1 << 17)
    };
    let across = on_heap().zip(rungs(&INITIALIZED[0])).zip(rungs(&ZEROED[0]));
    let ladders: Vec<Vec<_>> = vec![
        across.flat_map(|((a, b), c)| [a, b, c]).collect(),
        on_heap().chain(rungs(&ZEROED[1])).collect(),
        rungs(&INITIALIZED[1]).collect(),
    ];
    ladders
        .iter()
        .flatten()
        .for_each(|rung| rung.store(0, SeqCst));
    ladders
}

fn wait_for_thaw(hold: Hold) {
    let started = Instant::now();
    // The heap thaws by itself, under the writers.
    while hold == Hold::Userfaultfd && HEAP.stats().unwrap().state != AreaState::Live {
        assert!(started.elapsed() < Duration::from_secs(120));
        thread::sleep(Duration::from_millis(5));
    }
}

fn no_call_is_torn(hold: Hold, fresh: bool) {
    let calls = std::env::var_os("ORBIT_TEST_FULL").map_or(count(60, 6), |_| 10_000);
    let orbit = Orbit::builder("moment").fresh(fresh).spawn().unwrap();
    assert_eq!(orbit.stats().unwrap().hold, hold);
    let ladders = &*Vec::leak(ladders());
    let mut threads = vec![
        thread::spawn(|| climb(&ladders[0])),
        thread::spawn(|| climb_by_reading(&ladders[1])),
    ];
    let mut heights = Vec::new();
    for number in 0..calls {
        // From here on one thread writes nothing that a userfaultfd can protect.
        if number == calls / 10 * 9 {
            threads.push(thread::spawn(|| climb(&ladders[2])));
        }
        // The heap grows, and threads come and go.
        if number % 16 == 0 && number < 200 {
            black_box(Vec::leak(Vec::<u8>::with_capacity(40 << 20)));
        }
        thread::spawn(|| black_box(vec![1_u8; 100]));
        let look = |ladders: &[Vec<&AtomicU64>]| {
            let whole: Vec<_> = ladders.iter().map(|ladder| is_whole(ladder)).collect();
            (whole, ladders[0][0].load(SeqCst))
        };
        let (whole, height) = orbit.call(HEAP.share(ladders).unwrap(), look).unwrap();
        assert_eq!(whole, [true; 3], "in call {number}");
        heights.push(height);
        // Some calls find the heap thawed, or half so.
        thread::sleep(Duration::from_millis(number as u64 % 32 / 29 * 25));
    }
    wait_for_thaw(hold);
    STOP.store(true, SeqCst);
    threads
        .into_iter()
        .for_each(|thread| thread.join().unwrap());
    // The host has lost no write either.
    assert!(ladders.iter().all(|ladder| is_whole(ladder)));
    assert!(heights.is_sorted() && heights[0] < heights[calls - 1]);
}

/// Goes on as an ordinary user, who may use KVM and no blocking userfaultfd.
fn drop_root() {
    orbit::prepare().unwrap();
    // SAFETY: these calls take no pointer.
    assert!(unsafe { libc::geteuid() != 0 || libc::setuid(65534) == 0 });
}

/// The best that this user has. Root must have the userfaultfd.
fn best_hold() -> Hold {
    orbit::allow_parking();
    // SAFETY: it has no preconditions.
    match unsafe { libc::geteuid() } {
        0 => Hold::Userfaultfd,
        _ => Hold::available(),
    }
}

#[test]
fn no_call_of_a_fresh_orbit_is_torn_under_the_best_hold() {
    if rerun(&[]).is_none() {
        no_call_is_torn(best_hold(), true);
    }
}

#[test]
fn no_call_of_any_other_orbit_is_torn_after_prepare_and_a_change_of_user() {
    if rerun(&[]).is_none() {
        let hold = best_hold();
        drop_root();
        no_call_is_torn(hold, false);
    }
}

#[test]
fn no_call_is_torn_for_an_ordinary_user_who_allows_parking() {
    if rerun(&[("ORBIT_HOLD", "signal")]).is_none() {
        drop_root();
        no_call_is_torn(Hold::Signal, true);
    }
}

#[test]
fn without_a_hold_a_fresh_call_fails_with_the_remedy_unless_the_caller_holds_the_writers() {
    if rerun(&[("ORBIT_HOLD", "none")]).is_none() {
        let (fresh, other) = (Orbit::builder("a").fresh(true), Orbit::builder("b"));
        let (fresh, other) = (fresh.spawn().unwrap(), other.spawn().unwrap());
        let number = Box::new(7);
        let shared = || HEAP.share(&*number).unwrap();
        let error = fresh.call(shared(), |number| *number).unwrap_err();
        let names = |word| error.to_string().contains(word);
        assert!(matches!(error, Error::Unsupported(_)), "{error}");
        assert!(names("allow_parking") && names("/dev/userfaultfd") && names("writers_held"));
        let held = fresh.prepare(shared()).writers_held();
        assert_eq!(held.run(|number, _| *number).unwrap(), 7);
        assert_eq!(other.call(shared(), |number| *number).unwrap(), 7);
    }
}

#[test]
fn a_userfaultfd_interrupts_no_sleep_and_parking_no_timed_wait_on_a_futex() {
    if rerun(&[]).is_none() {
        let (hold, orbit) = (best_hold(), Orbit::builder("o").spawn().unwrap());
        // SAFETY: the semaphore is this thread's own, and no other pointer is used.
        let sleeper = thread::spawn(move || unsafe {
            let mut semaphore = std::mem::zeroed();
            libc::sem_init(&mut semaphore, 0, 0);
            let (tv_sec, tv_nsec) = (libc::time(std::ptr::null_mut()) + 2, 0);
            libc::sem_timedwait(&mut semaphore, &libc::timespec { tv_sec, tv_nsec });
            let errno = *libc::__errno_location();
            (
                errno,
                hold == Hold::Signal || libc::poll(std::ptr::null_mut(), 0, 500) == 0,
            )
        });
        while !sleeper.is_finished() {
            orbit
                .call(HEAP.share("text").unwrap(), |text| text.len())
                .unwrap();
        }
        assert_eq!(sleeper.join().unwrap(), (libc::ETIMEDOUT, true));
    }
}

#[test]
fn a_heap_that_thaws_by_itself_loses_no_store_and_no_read() {
    if rerun(&[]).is_none() {
        let (hold, orbit) = (best_hold(), Orbit::builder("o").spawn().unwrap());
        let words = Vec::leak((0..1 << 20).map(|_| AtomicU64::new(0)).collect());
        let every_page = |from: usize| &*Vec::leak(words[from..].iter().step_by(512).collect());
        let ladders = [every_page(0), every_page(1)];
        let threads = [
            thread::spawn(move || climb(ladders[0])),
            thread::spawn(move || climb_by_reading(ladders[1])),
        ];
        for _ in 0..count(12, 2) {
            let whole = orbit.call(HEAP.share((ladders[0], ladders[1])).unwrap(), |(a, b)| {
                is_whole(a) && is_whole(b)
            });
            assert!(whole.unwrap());
            wait_for_thaw(hold);
        }
        STOP.store(true, SeqCst);
        threads
            .into_iter()
            .for_each(|thread| thread.join().unwrap());
        assert!(ladders.into_iter().all(is_whole));
    }
}
