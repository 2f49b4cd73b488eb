//! What snapshots cost in memory and mappings, as the kernel counts them.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::sync::atomic::Ordering::SeqCst;

use orbit_snapshots::{Area, Mode, PAGE, Take};

use crate::support::*;

const PAGES: usize = 16 * MIB / PAGE;

/// The pages in the process's anonymous memory and its area files.
fn pages_in_use() -> usize {
    // What we freed but glibc keeps for reuse is not ours.
    // SAFETY: the call takes no pointer.
    unsafe { libc::malloc_trim(0) };
    let rollup = fs::read_to_string("/proc/self/smaps_rollup").unwrap();
    let line = rollup
        .lines()
        .find_map(|line| line.strip_prefix("Anonymous:"))
        .unwrap();
    let anonymous: usize = line.trim_end_matches("kB").trim().parse().unwrap();
    let mut files = entries("/proc/self/fd");
    files
        .retain(|fd| fs::read_link(fd).is_ok_and(|to| to.to_string_lossy().contains("orbit-area")));
    let blocks: u64 = files
        .iter()
        .map(|fd| fs::metadata(fd).unwrap().blocks())
        .sum();
    anonymous / 4 + blocks as usize / 8
}

#[test]
fn memory_follows_the_pages_written_and_returns_after_a_thaw() {
    alone(|| {
        for tracker in TRACKERS {
            let area = Area::new(&options(PAGES, Mode::Auto, tracker)).unwrap();
            set(&area, 0..PAGES, 1);
            let before = pages_in_use();
            let within = |written: usize| pages_in_use() <= before + written + written / 10;
            let first = snap(&area);
            set(&area, 0..PAGES, 2);
            assert!(within(PAGES));
            let second = snap(&area);
            assert!(within(2 * PAGES));
            for round in 3..8 {
                set(&area, 0..PAGES, round);
                drop(snap(&area));
            }
            // The released versions leave only the newest contents behind.
            eventually(|| within(3 * PAGES));
            drop((first, second));
            eventually(|| within(PAGES));
            settle(&area);
            eventually(|| pages_in_use() <= before + PAGES / 50);
            assert_same(&words(&area), &[7; PAGES]);
        }
    });
}

#[test]
fn growth_of_a_frozen_area_is_not_stored_twice_and_discards_are_freed() {
    alone(|| {
        let area = area(32);
        drop(snap(&area));
        let before = pages_in_use();
        area.grow(PAGES * PAGE).unwrap();
        set(&area, 32..PAGES, 1);
        drop(snap(&area));
        eventually(|| pages_in_use() <= before + PAGES + PAGES / 50);
        // SAFETY: nothing uses the area.
        eventually(|| unsafe { area.try_discard(0..area.len()) } == Ok(Some(true)));
        eventually(|| pages_in_use() <= before + PAGES / 50);
    });
}

#[test]
fn mappings_grow_with_neither_written_pages_nor_freezes() {
    alone(|| {
        let area = area(PAGES);
        let cycle = |stride| {
            for round in 0..3 {
                area.grow(area.len() + 5 * PAGE).unwrap();
                drop(snap(&area));
                set(&area, (round..area.len() / PAGE).step_by(stride), 1);
            }
            let frozen = mappings();
            settle(&area);
            frozen
        };
        cycle(1000);
        let first = cycle(1000);
        for _ in 0..5 {
            assert!(cycle(2) <= first + 8);
        }
    });
}

#[test]
fn holes_that_a_task_reads_are_given_back() {
    alone(|| {
        for take in [Take::default(), STILL] {
            let area = area(4 * PAGES);
            set(&area, (0..4 * PAGES).step_by(64), 1);
            let (before, snapshot) = (pages_in_use(), area.snapshot(take).unwrap());
            let mut reader = Reader::new(&snapshot);
            let first = reader.words(&snapshot);
            // A call that goes on for long must not keep them meanwhile.
            eventually(|| pages_in_use() < before + PAGES + PAGES / 4);
            assert_same(&reader.words(&snapshot), &first);
            drop(snapshot);
            eventually(|| pages_in_use() < before + PAGES / 8);
            assert_same(&words(&area), &first);
        }
    });
}

#[test]
fn holes_that_a_child_touches_are_given_back() {
    alone(|| {
        let area = area(PAGES);
        set(&area, [7], 1);
        let before = pages_in_use();
        Child::fork(|| set(&area, 0..PAGES, 2)).finish();
        settle(&area);
        assert!(pages_in_use() < before + PAGES / 8);
        Child::fork(|| {
            let before = pages_in_use();
            assert_eq!(Reader::new(&snap(&area)).word(7).load(SeqCst), 1);
            assert!(pages_in_use() < before + PAGES / 8);
        })
        .finish();
    });
}

/// Whether the kernel makes huge pages of a memfd's. Where it does not, nothing is to change.
fn has_huge_pages() -> bool {
    area(16 * MIB / PAGE).make_huge(0)
}

#[test]
fn dense_blocks_become_huge_pages_and_sparse_ones_stay_sparse() {
    alone(|| {
        orbit_process::hold::allow_parking();
        let expected = usize::from(has_huge_pages()) * PAGES * PAGE;
        let (area, before) = (area(3 * PAGES), pages_in_use());
        // The last third is dense, the middle one lacks a page in four, and the first is nearly empty.
        let data =
            (0..3 * PAGES).filter(|page| [page % 100 == 0, page % 4 != 0, true][page / PAGES]);
        let data = Vec::from_iter(data);
        for value in 1..3 {
            let snapshot = snap(&area);
            set(&area, data.iter().copied(), value);
            drop(snapshot);
            eventually(|| area.stats().frozen.is_none() && area.stats().huge_bytes == expected);
            eventually(|| pages_in_use() <= before + data.len() + data.len() / 50);
            assert!(
                data.iter()
                    .all(|&page| word(&area, page).load(SeqCst) == value)
            );
        }
        let rollup = fs::read_to_string("/proc/self/smaps_rollup").unwrap();
        let mapped = rollup
            .lines()
            .find_map(|it| it.strip_prefix("ShmemPmdMapped:"));
        assert_eq!(mapped.unwrap().trim(), format!("{} kB", expected >> 10));
    });
}
