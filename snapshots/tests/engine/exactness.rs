//! A snapshot holds what the host held, whoever wrote it and however.

use std::io::{Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixStream;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::thread;

use orbit_snapshots::{Area, Error, Mode, PAGE, State, Take, Tracker};

use crate::support::*;

#[test]
fn every_snapshot_sees_its_own_counter() {
    for (pages, rounds) in [(1, 100_000), (100, 1000)] {
        for area in every_area(pages) {
            let mut reader = Reader::new(&snap(&area));
            for round in 0..scaled(if area.stats().mode == Mode::Auto {
                rounds
            } else {
                1000
            }) {
                set(&area, [0], round as u64);
                let snapshot = snap(&area);
                set(&area, [0], u64::MAX);
                reader.0.show(&snapshot).unwrap();
                assert_eq!(reader.word(0).load(SeqCst), round as u64);
            }
        }
    }
}

#[test]
fn every_other_page_of_64_mib_arrives() {
    let pages = scaled(64 * MIB / PAGE);
    for area in every_area(pages) {
        drop(snap(&area));
        for round in 1..3 {
            set(&area, (0..pages).step_by(2), round);
            assert_exact(&area);
        }
    }
}

#[test]
fn a_snapshot_carries_only_the_pages_written_since_the_last() {
    for area in every_area(1200) {
        set(&area, 0..300, 1);
        let first = snap(&area);
        set(&area, 100..200, 2);
        let second = snap(&area);
        set(&area, [150, 700], 3);
        words(&area);
        assert_eq!(snap(&area).stats().written_pages, 2);
        drop((first, second));
    }
}

#[test]
fn system_calls_write_into_a_frozen_area() {
    let (mut sender, mut receiver) = UnixStream::pair().unwrap();
    for area in every_area(64) {
        let mut held = (snap(&area), words(&area));
        for round in 1..5u64 {
            sender
                .write_all(&[round.to_ne_bytes(); 2].concat())
                .unwrap();
            // SAFETY: the word lies in the area, and nothing else uses it.
            receiver
                .read_exact(unsafe { &mut *word(&area, 3).as_ptr().cast::<[u8; 8]>() })
                .unwrap();
            // SAFETY: as above.
            let got =
                unsafe { libc::recv(receiver.as_raw_fd(), word(&area, 9).as_ptr().cast(), 8, 0) };
            assert_eq!(got, 8);
            assert_same(&seen(&held.0), &held.1);
            held = (snap(&area), words(&area));
            assert_eq!((held.1[3], held.1[9]), (round, round));
        }
    }
}

/// Each writer counts upwards through its pages, one directly and one by `read`.
#[test]
fn concurrent_writers_lose_nothing() {
    const PAGES: usize = 600;
    for options in every_kind(2 * PAGES).flat_map(|options| vec![options; scaled(4)]) {
        let area = Area::new(&options).unwrap();
        let (stop, done) = (
            AtomicBool::new(false),
            [AtomicU64::new(0), AtomicU64::new(0)],
        );
        let write = |writer: usize| {
            let (mut sender, receiver) = UnixStream::pair().unwrap();
            for step in (0..).take_while(|_| !stop.load(SeqCst)) {
                let (word, lap) = (
                    word(&area, writer * PAGES + step % PAGES),
                    (step / PAGES) as u64,
                );
                assert_eq!(word.load(SeqCst), lap, "a write was lost");
                if writer == 0 {
                    word.store(lap + 1, SeqCst);
                } else {
                    sender.write_all(&[(lap + 1) as u8]).unwrap();
                    // SAFETY: the byte lies in the area.
                    let outcome =
                        unsafe { libc::read(receiver.as_raw_fd(), word.as_ptr().cast(), 1) };
                    assert_eq!(outcome, 1);
                }
                done[writer].store(step as u64 + 1, SeqCst);
                if lap == 250 {
                    break;
                }
            }
        };
        let progress = || done.each_ref().map(|done| done.load(SeqCst));
        let laps =
            |steps: u64, page: usize| (steps + (PAGES - 1 - page % PAGES) as u64) / PAGES as u64;
        thread::scope(|scope| {
            scope.spawn(|| write(0));
            scope.spawn(|| write(1));
            let checker = scope.spawn(|| {
                eventually(|| progress().iter().all(|&steps| steps > 0));
                let mut older = None;
                for round in 0..8 {
                    let (before, snapshot, after) = (progress(), snap(&area), progress());
                    let found = seen(&snapshot);
                    for (page, value) in found.iter().enumerate() {
                        let allowed =
                            laps(before[page / PAGES], page)..=laps(after[page / PAGES] + 1, page);
                        assert!(
                            allowed.contains(value),
                            "page {page}: {value}, not {allowed:?}"
                        );
                    }
                    if let Some((snapshot, found)) = older.take() {
                        assert_same(&seen(&snapshot), Vec::as_slice(&found));
                    }
                    older = (round % 3 != 0).then_some((snapshot, found));
                }
            });
            let outcome = checker.join();
            stop.store(true, SeqCst);
            outcome.unwrap();
        });
        assert_exact(&area);
    }
}

#[test]
fn growth_and_allocation_race_with_snapshots() {
    for area in every_area(0) {
        thread::scope(|scope| {
            let allocator = scope.spawn(|| {
                let fill = |n| {
                    let block = area.malloc(3000).unwrap().cast::<usize>();
                    // SAFETY: the block is live and aligned.
                    unsafe { block.write_volatile(n) };
                    block.as_ptr() as usize
                };
                (0..scaled(3000)).map(fill).collect::<Vec<_>>()
            });
            while !allocator.is_finished() {
                drop(snap(&area));
            }
            let snapshot = snap(&area);
            let mut reader = Reader::new(&snapshot);
            reader.0.show(&snapshot).unwrap();
            let blocks = allocator.join().unwrap();
            for (n, offset) in blocks.iter().map(|block| block - area.base()).enumerate() {
                let copy = reader.page(offset / PAGE).wrapping_add(offset % PAGE);
                // SAFETY: the word lies in the view.
                assert_eq!(unsafe { copy.cast::<usize>().read() }, n);
            }
        });
    }
}

#[test]
fn discarded_pages_read_the_same_in_host_and_snapshot() {
    let large = scaled(1100);
    for (pages, hold, by_kernel) in [
        (8, true, true),
        (large, true, true),
        (large, false, true),
        (large, true, false),
        (large, false, false),
    ] {
        for area in every_area(pages) {
            set(&area, 0..pages, 1);
            let oldest = hold.then_some(snap(&area));
            set(&area, 0..pages, 2);
            let second = hold.then_some(snap(&area));
            set(&area, [2], 3);
            let range = PAGE..(pages - 1) * PAGE;
            if by_kernel {
                let start = (area.base() + range.start) as _;
                // SAFETY: the range lies in the area.
                let outcome = unsafe { libc::madvise(start, range.len(), libc::MADV_DONTNEED) };
                assert_eq!(outcome, 0);
            } else {
                // SAFETY: nothing uses the range.
                unsafe { area.discard(range) }.unwrap();
                assert_same(
                    &words(&area),
                    &[vec![2], vec![0; pages - 2], vec![2]].concat(),
                );
            }
            set(&area, [4], 4);
            let (third, host) = (snap(&area), words(&area));
            assert_same(&seen(&third), &host);
            for (snapshot, value) in oldest.into_iter().chain(second).zip(1..) {
                assert_same(&seen(&snapshot), &vec![value; pages]);
            }
            assert_same(&seen(&third), &host);
            assert_same(&words(&area), &host);
        }
    }
}

#[test]
fn swapped_out_pages_arrive() {
    for area in every_area(256) {
        for round in 1..4 {
            set(&area, (0..256).step_by(3), round);
            // Without swap this still unmaps the file's pages, which leaves markers behind.
            // SAFETY: the range is the area, and its contents do not change.
            let outcome =
                unsafe { libc::madvise(area.base() as _, area.len(), libc::MADV_PAGEOUT) };
            assert_eq!(outcome, 0);
            assert_exact(&area);
        }
    }
}

/// A pipe keeps the very page that `vmsplice` gave it, as io_uring keeps a fixed buffer's.
#[test]
fn copy_mode_never_replaces_a_page_that_the_kernel_holds() {
    let area = Area::new(&options(4, Mode::Copy, Tracker::Compare)).unwrap();
    let (mut from_kernel, to_kernel) = std::io::pipe().unwrap();
    set(&area, [1], 1);
    let buffer = libc::iovec {
        iov_base: word(&area, 1).as_ptr().cast(),
        iov_len: 8,
    };
    // SAFETY: the buffer lies in the area, which outlives the pipe's use of it.
    let outcome = unsafe { libc::vmsplice(to_kernel.as_raw_fd(), &buffer, 1, 0) };
    assert_eq!(outcome, 8);
    drop(snap(&area));
    set(&area, [1], 2);
    assert_exact(&area);
    settle(&area);
    set(&area, [1], 3);
    let mut bytes = [0; 8];
    from_kernel.read_exact(&mut bytes).unwrap();
    assert_eq!(u64::from_ne_bytes(bytes), 3);
    assert_eq!(area.stats().state, State::Copied);
}

#[test]
fn a_failed_snapshot_leaves_its_pages_to_the_next() {
    for mut options in every_kind(64) {
        options.snapshot_limit = Some(8 * PAGE);
        let area = Area::new(&options).unwrap();
        let held = snap(&area);
        set(&area, 10..30, 1);
        let error = area.snapshot(Take::default()).unwrap_err();
        assert_eq!(
            error,
            Error::SnapshotLimit {
                needed: 20 * PAGE,
                limit: 8 * PAGE
            }
        );
        drop(held);
        assert_exact(&area);
    }
}

#[test]
fn a_still_snapshot_leaves_a_live_area_live() {
    let area = area(4096);
    set(&area, 0..4096, 9);
    let mut reader = Reader::new(&area.snapshot(STILL).unwrap());
    for round in 1..4 {
        set(&area, [7, 4000], round);
        assert_same(&reader.words(&area.snapshot(STILL).unwrap()), &words(&area));
        assert_eq!(area.stats().state, State::Live);
    }
}

#[test]
fn bounded_steps_thaw_an_area_once_its_snapshots_are_gone() {
    let pages = scaled(64 * MIB / PAGE);
    for tracker in TRACKERS {
        let mut options = options(pages, Mode::Auto, tracker);
        options.thaws_itself = false;
        let area = Area::new(&options).unwrap();
        let snapshot = snap(&area);
        set(&area, 0..pages, 1);
        // SAFETY: only this thread writes.
        let try_thaw = || unsafe { area.try_thaw() }.unwrap();
        assert!(!area.wants_thaw() && !try_thaw());
        drop(snapshot);
        let mut expected = vec![1; pages];
        let mut random = fastrand::Rng::with_seed(2);
        eventually(|| {
            let (page, value) = (random.usize(..pages), random.u64(..));
            expected[page] = value;
            set(&area, [page], value);
            area.wants_thaw() && try_thaw()
        });
        assert_eq!(area.stats().state, State::Live);
        assert_same(&words(&area), &expected);
        assert_exact(&area);
    }
}

#[test]
fn an_area_wants_a_thaw_after_a_rush_of_snapshots() {
    let area = area_by_hand(100);
    for round in 0..50 {
        set(&area, [3], round);
        drop(snap(&area));
    }
    // SAFETY: only this thread writes.
    eventually(|| area.wants_thaw() && unsafe { area.try_thaw() }.unwrap());
    assert_eq!((area.stats().state, words(&area)[3]), (State::Live, 49));
}

#[test]
fn an_area_does_not_thaw_under_a_stack_that_lies_in_it() {
    extern "C" fn settles(area: *mut libc::c_void) -> *mut libc::c_void {
        // SAFETY: the area outlives this thread.
        settle(unsafe { &*area.cast() });
        std::ptr::null_mut()
    }
    let area = area(512);
    drop(snap(&area));
    // SAFETY: the stack is the area's memory, and the thread is joined before anything else uses it.
    unsafe {
        let (mut options, mut thread) = (std::mem::zeroed(), 0);
        libc::pthread_attr_init(&mut options);
        libc::pthread_attr_setstack(&mut options, area.base() as _, 512 * PAGE);
        assert_eq!(
            libc::pthread_create(&mut thread, &options, settles, &raw const area as _),
            0
        );
        libc::pthread_join(thread, std::ptr::null_mut());
    }
    assert_eq!(area.stats().state, State::Frozen);
    assert_exact(&area);
}

#[test]
fn readers_see_no_change_while_an_area_thaws() {
    let area = area(1024);
    for round in 1..=scaled(30) as u64 {
        drop(snap(&area));
        set(&area, 0..1024, round);
        thread::scope(|scope| {
            let thaw = scope.spawn(|| settle(&area));
            while !thaw.is_finished() {
                assert_same(&words(&area), &[round; 1024]);
            }
        });
    }
}

#[test]
fn copying_ahead_loses_no_write() {
    let pages = 40 * MIB / PAGE;
    let area = area(pages);
    drop((snap(&area), snap(&area)));
    let mut random = fastrand::Rng::with_seed(3);
    for round in 1..=scaled(40) as u64 {
        set(&area, (0..200).map(|_| random.usize(..pages)), round);
        thread::sleep(std::time::Duration::from_millis(random.u64(..6)));
        if round % 10 == 1 {
            assert_exact(&area);
        }
    }
    assert_exact(&area);
}

#[test]
fn an_area_works_across_gib_boundaries() {
    const GIB: usize = (1 << 30) / PAGE;
    let area = area(1);
    let mut reader = Reader::new(&snap(&area));
    let mut pages = vec![0];
    for (round, end) in (1..).zip([GIB + 1, 2 * GIB, 3 * GIB + 7]) {
        area.grow(end * PAGE).unwrap();
        pages.extend([end - 2, end - 1]);
        set(&area, pages.iter().copied(), round);
        let snapshot = snap(&area);
        set(&area, pages.iter().copied(), 99);
        reader.0.show(&snapshot).unwrap();
        assert!(
            pages
                .iter()
                .all(|&page| reader.word(page).load(SeqCst) == round)
        );
    }
    settle(&area);
    assert!(
        pages
            .iter()
            .all(|&page| word(&area, page).load(SeqCst) == 99)
    );
}

#[test]
fn an_area_whose_mapping_the_program_split_still_freezes_and_thaws() {
    let area = area(2048);
    for round in 1..3 {
        for _ in 0..2 {
            // SAFETY: the range lies in the area, and its contents do not change.
            unsafe {
                libc::madvise(
                    word(&area, 700).as_ptr().cast(),
                    9 * PAGE,
                    libc::MADV_RANDOM,
                )
            };
            set(&area, 600..800, round);
            assert_exact(&area);
        }
        let before = words(&area);
        settle(&area);
        assert_same(&words(&area), &before);
    }
}
