//! Programs that protect, unmap or map over part of an area.

use std::sync::atomic::Ordering::SeqCst;

use orbit_snapshots::{Area, Error, Mode, PAGE, State, Take};

use crate::support::*;

fn protect(area: &Area, page: usize, protection: i32) {
    // SAFETY: the page is the test's own.
    let status = unsafe { libc::mprotect(word(area, page).as_ptr().cast(), PAGE, protection) };
    assert_eq!(status, 0);
}

fn is_readable(area: &Area, page: usize) -> bool {
    // SAFETY: the kernel checks the address. An empty path names no file.
    let found = unsafe { libc::access(word(area, page).as_ptr().cast(), libc::F_OK) };
    found == 0 || std::io::Error::last_os_error().raw_os_error() != Some(libc::EFAULT)
}

/// Small and large areas of every kind, after none, one and three snapshots.
fn each_history(test: impl Fn(&Area)) {
    for (pages, snapshots) in [8, 600]
        .into_iter()
        .flat_map(|pages| [0, 1, 3].map(|n| (pages, n)))
    {
        for area in every_area(pages) {
            set(&area, 0..pages, 1);
            (0..snapshots).for_each(|_| drop(snap(&area)));
            test(&area);
        }
    }
}

#[test]
fn mapping_over_an_area_works_or_is_named_and_no_write_is_lost() {
    alone(|| {
        each_history(|area| {
            let (start, flags) = (
                area.base() + 3 * PAGE,
                libc::MAP_PRIVATE | libc::MAP_ANONYMOUS,
            );
            // SAFETY: the pages are the test's own.
            unsafe { libc::mmap(start as _, 2 * PAGE, 3, flags | libc::MAP_FIXED, -1, 0) };
            for (take, value) in [Take::default(), STILL].into_iter().zip(42..) {
                set(area, [3], value);
                match area.snapshot(take) {
                    Ok(snapshot) => assert_same(&seen(&snapshot)[2..6], &[1, value, 0, 1]),
                    Err(error) => {
                        assert_ne!(area.stats().mode, Mode::Copy);
                        assert_eq!(
                            error,
                            Error::Remapped {
                                start,
                                end: start + 2 * PAGE
                            }
                        );
                    }
                }
                settle(area);
                Child::fork(|| assert_same(&words(area)[2..6], &[1, value, 0, 1])).finish();
                assert_same(&words(area)[2..6], &[1, value, 0, 1]);
            }
        });
    });
}

#[test]
fn guard_pages_stay_closed_and_harm_nobody() {
    alone(|| {
        each_history(|area| {
            set(area, 2..6, 2);
            protect(area, 3, libc::PROT_NONE);
            protect(area, 4, libc::PROT_READ);
            for value in 3..6 {
                set(area, [5], value);
                assert_same(&seen(&snap(area))[4..6], &[2, value]);
                Child::fork(|| {
                    assert!(!is_readable(area, 3));
                    assert_same(&seen(&snap(area))[4..6], &[2, value]);
                })
                .finish();
                settle(area);
                assert!(!is_readable(area, 3));
            }
            (3..5).for_each(|page| protect(area, page, libc::PROT_READ | libc::PROT_WRITE));
            assert_eq!(word(area, 3).load(SeqCst), 2);
            assert_exact(area);
            settle(area);
            assert_ne!(area.stats().state, State::Frozen);
        });
    });
}

#[test]
fn alterations_are_found_with_no_descriptor_to_spare() {
    alone(|| {
        let (guarded, replaced) = (area(40), area(40));
        set(&guarded, 0..40, 1);
        protect(&guarded, 3, libc::PROT_NONE);
        let (start, flags) = (
            replaced.base() + 3 * PAGE,
            libc::MAP_PRIVATE | libc::MAP_ANONYMOUS,
        );
        // SAFETY: the page is the test's own.
        unsafe { libc::mmap(start as _, PAGE, 3, flags | libc::MAP_FIXED, -1, 0) };
        set(&replaced, [3], 7);
        limit(libc::RLIMIT_NOFILE, 3);
        let check = || {
            assert!(!is_readable(&guarded, 3));
            assert_eq!(
                (
                    word(&guarded, 4).load(SeqCst),
                    word(&replaced, 3).load(SeqCst)
                ),
                (1, 7)
            );
        };
        Child::fork(check).finish();
        check();
        let end = start + PAGE;
        assert_eq!(
            replaced.snapshot(STILL).unwrap_err(),
            Error::Remapped { start, end }
        );
    });
}
