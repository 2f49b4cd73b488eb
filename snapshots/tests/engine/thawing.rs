//! Thaws under a hold on writers, and the reasons for staying frozen.

use std::ops::Range;

use orbit_process::hold::{self, Hold};
use orbit_snapshots::{Area, Frozen, Mode, PAGE, State};
use orbit_test_support::{Scribes, rerun, tally};

use crate::support::*;

const PAGES: usize = 24 * MIB / PAGE;

fn addresses(area: &Area) -> Range<usize> {
    area.base()..area.base() + area.len()
}

/// Takes snapshots amid writers, and has `thaw` follow each.
fn amid_writers(area: &Area, thaw: impl Fn(&Area)) {
    // SAFETY: the area is the test's own, and outlives them.
    let scribes = unsafe { Scribes::start(addresses(area)) };
    // SAFETY: as above.
    let now = || unsafe { tally(addresses(area)) };
    for _ in 0..scaled(4) {
        let (before, snapshot, after) = (now(), snap(area), now());
        eventually(|| now() > after + PAGES as u64 / 4);
        assert_eq!(area.stats().frozen, Some(Frozen::InUse));
        assert!((before..=after).contains(&seen(&snapshot).iter().sum()));
        drop(snapshot);
        thaw(area);
        assert_eq!(
            (area.stats().state, area.stats().frozen),
            (State::Live, None)
        );
        assert!(!area.stats().longest_hold.is_zero());
    }
    scribes.finish().unwrap();
    assert_exact(area);
}

fn by_itself(area: &Area) {
    eventually(|| area.stats().state == State::Live);
}

fn every_way_loses_no_write() {
    hold::allow_parking();
    for tracker in TRACKERS {
        amid_writers(
            &Area::new(&options(PAGES, Mode::Auto, tracker)).unwrap(),
            by_itself,
        );
    }
    // SAFETY: there is a hold.
    let at_once = |area: &Area| unsafe { area.settle_held() }.unwrap();
    amid_writers(&area_by_hand(PAGES), at_once);
    // SAFETY: as above.
    let in_steps = |area: &Area| eventually(|| unsafe { area.try_thaw_held() }.unwrap());
    amid_writers(&area_by_hand(PAGES), in_steps);
}

#[test]
fn no_thaw_under_the_best_hold_loses_a_write() {
    alone(every_way_loses_no_write);
}

#[test]
fn no_thaw_by_parking_loses_a_write() {
    if rerun(&[("ORBIT_HOLD", "signal")]).is_none() {
        every_way_loses_no_write();
    }
}

#[test]
fn what_a_child_inherits_and_its_parent_keeps_thaws_amid_writers() {
    alone(|| {
        hold::allow_parking();
        let area = area(PAGES);
        set(&area, 0..PAGES / 2, 7);
        let child = Child::fork(|| amid_writers(&area, by_itself));
        // SAFETY: the area is the test's own, and outlives them.
        let scribes = unsafe { Scribes::start(addresses(&area)) };
        eventually(|| area.stats().frozen == Some(Frozen::Forked));
        child.finish();
        by_itself(&area);
        scribes.finish().unwrap();
    });
}

#[test]
fn a_sleeper_on_a_shared_futex_wakes_after_a_thaw_in_the_background() {
    alone(|| {
        hold::allow_parking();
        let area = area(PAGES);
        let semaphore = area.base();
        // SAFETY: the semaphore lies in the area, and is set up first.
        unsafe {
            libc::sem_init(semaphore as _, 1, 0);
            let snapshot = snap(&area);
            let sleeper = std::thread::spawn(move || while libc::sem_wait(semaphore as _) != 0 {});
            std::thread::sleep(std::time::Duration::from_millis(50));
            drop(snapshot);
            by_itself(&area);
            libc::sem_post(semaphore as _);
            eventually(|| sleeper.is_finished());
        }
    });
}

#[test]
fn a_heap_stays_frozen_while_a_device_may_be_writing_it() {
    alone(|| {
        hold::allow_parking();
        let mut options = options(PAGES, Mode::Auto, TRACKERS[0]);
        options.heap = true;
        let (heap, mut ends) = (Area::new(&options).unwrap(), [0; 2]);
        // SAFETY: there is room for two descriptors. Not every file system takes this flag.
        unsafe {
            libc::pipe(ends.as_mut_ptr());
            libc::fcntl(ends[0], libc::F_SETFL, libc::O_DIRECT);
        }
        drop(snap(&heap));
        eventually(|| heap.stats().frozen == Some(Frozen::DirectIo));
        // SAFETY: it is the test's own.
        unsafe { libc::close(ends[0]) };
        drop(snap(&heap));
        by_itself(&heap);
    });
}

#[test]
fn advice_that_splits_the_mapping_does_not_keep_it_frozen() {
    alone(|| {
        hold::allow_parking();
        let area = area(PAGES);
        let snapshot = snap(&area);
        set(&area, 0..PAGES, 3);
        // SAFETY: the advice changes no contents.
        unsafe { libc::madvise((area.base() + 100 * PAGE) as _, PAGE, libc::MADV_DONTDUMP) };
        drop(snapshot);
        eventually(|| area.stats().frozen != Some(Frozen::Thawing));
        assert_eq!(area.stats().frozen, None);
        assert_same(&words(&area), &[3; PAGES]);
    });
}

#[test]
fn an_area_that_was_frozen_to_free_its_holes_thaws_again() {
    alone(|| {
        hold::allow_parking();
        let area = area(PAGES);
        assert_same(&seen(&area.snapshot(STILL).unwrap()), &[0; PAGES]);
        eventually(|| {
            !area.stats().longest_hold.is_zero() || area.stats().frozen == Some(Frozen::Forked)
        });
        eventually(|| area.stats().frozen != Some(Frozen::Thawing));
        assert_eq!(area.stats().frozen, None);
    });
}

#[test]
fn a_hold_that_keeps_failing_is_an_error_and_no_reason_to_do_without() {
    alone(|| {
        hold::allow_parking();
        let area = area_by_hand(PAGES);
        drop(snap(&area));
        // A hold needs a timer, which needs a place in the queue of signals.
        limit(libc::RLIMIT_SIGPENDING, 0);
        // SAFETY: nobody writes.
        let outcome = unsafe { area.settle_held() };
        assert_eq!(outcome.map_err(|error| error.errno()), Err(libc::EAGAIN));
        assert_eq!(area.stats().state, State::Frozen);
    });
}

#[test]
fn parking_thaws_nothing_beside_an_io_uring() {
    if rerun(&[("ORBIT_HOLD", "signal")]).is_none() {
        let (area, mut parameters) = (area(PAGES), [0_u32; 30]);
        // SAFETY: the parameters have the kernel's size. The ring is never mapped.
        let ring = unsafe { libc::syscall(libc::SYS_io_uring_setup, 4, parameters.as_mut_ptr()) };
        drop(snap(&area));
        // Where the kernel refuses rings, nothing is in the way.
        eventually(|| area.stats().frozen == (ring >= 0).then_some(Frozen::DirectIo));
        // SAFETY: nobody writes.
        let outcome = unsafe { area.settle_held() }.map_err(|error| error.errno());
        assert_eq!(outcome.err(), (ring >= 0).then_some(libc::EBUSY));
    }
}

#[test]
fn without_a_hold_the_stats_say_so() {
    if rerun(&[("ORBIT_HOLD", "none")]).is_none() {
        let area = area(PAGES);
        drop(snap(&area));
        assert_eq!(Hold::available(), Hold::None);
        assert_eq!(area.stats().frozen, Some(Frozen::NoHold));
    }
}

#[test]
fn a_page_that_the_program_has_protected_stays_so() {
    alone(|| {
        hold::allow_parking();
        let area = area(PAGES);
        let snapshot = snap(&area);
        set(&area, 0..PAGES, 3);
        let page = area.base() + 100 * PAGE;
        // SAFETY: the page is the test's own.
        let outcome = unsafe { libc::mprotect(page as _, PAGE, libc::PROT_READ) };
        assert_eq!(outcome, 0);
        drop(snapshot);
        eventually(|| area.stats().frozen == Some(Frozen::Altered));
        let maps = std::fs::read_to_string("/proc/self/maps").unwrap();
        assert!(maps.contains(&format!("{page:x}-{:x} r--", page + PAGE)));

        // SAFETY: as above.
        unsafe { libc::mprotect(page as _, PAGE, libc::PROT_READ | libc::PROT_WRITE) };
        drop(snap(&area));
        by_itself(&area);
        assert_same(&words(&area), &[3; PAGES]);
    });
}
