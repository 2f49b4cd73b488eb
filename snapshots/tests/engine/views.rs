//! What a view promises to the VMM.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::thread;

use orbit_snapshots::{
    Area, Error, Mode, PAGE, Snapshot, Take, Tracker, View, area_at, own_ranges,
};

use crate::support::*;

/// A view, and how often it was notified. A notice on this thread counts a hundred times.
fn counting_view(snapshot: &Snapshot) -> (View, Arc<AtomicUsize>) {
    let (count, caller) = (Arc::new(AtomicUsize::new(0)), thread::current().id());
    let counter = count.clone();
    let notify = move || {
        counter.fetch_add(
            if thread::current().id() == caller {
                100
            } else {
                1
            },
            SeqCst,
        );
    };
    (View::new(snapshot, Arc::new(notify)).unwrap(), count)
}

#[test]
fn pieces_have_fixed_edges_and_addresses_and_no_sigbus() {
    let area = area(1);
    let mut view = Reader::new(&snap(&area)).0;
    let edges = [0, 2, 8, 32, 128, 512, 1024, 2048, 3072].map(|n| n * MIB);
    for edge in edges.windows(2).chain([&[63 << 30, 64 << 30][..]]) {
        let piece = view.piece(edge[0]).unwrap();
        assert_eq!((piece.offset, piece.len), (edge[0], edge[1] - edge[0]));
        assert_eq!(view.piece(edge[1] - 1).unwrap(), piece);
        // SAFETY: the byte lies in the piece.
        unsafe { piece.host.add(piece.len - 1).write_volatile(1) };
        assert!(
            own_ranges()
                .iter()
                .any(|range| range.contains(&(piece.host as usize)))
        );
        assert_eq!(area_at(piece.host as usize), None);
    }
    assert!(matches!(
        view.piece(area.reserved()),
        Err(Error::BadRange { .. })
    ));
    assert!(matches!(
        view.revert(0..usize::MAX),
        Err(Error::BadRange { .. })
    ));
    assert_eq!(
        view.show(&snap(&crate::support::area(1))),
        Err(Error::WrongArea)
    );
}

#[test]
fn what_a_task_writes_reaches_nobody_and_is_gone_after_revert() {
    for area in every_area(32) {
        let oldest = snap(&area);
        set(&area, [1], 1);
        let (snapshot, expected) = (snap(&area), words(&area));
        let mut reader = Reader::new(&snapshot);
        reader.0.show(&snapshot).unwrap();
        (0..3).for_each(|page| reader.word(page).store(9, SeqCst));
        assert_same(&words(&area), &expected);
        assert_same(&seen(&snapshot), &expected);
        reader.0.revert(0..3 * PAGE).unwrap();
        assert_same(&reader.words(&snapshot), &expected);
        assert_same(&reader.words(&oldest), &[0; 32]);
    }
}

#[test]
fn a_view_drops_its_pages_after_a_full_snapshot() {
    let area = area(32);
    let full = area
        .snapshot(Take {
            full: true,
            still: false,
        })
        .unwrap();
    let mut reader = Reader::new(&full);
    reader.0.show(&full).unwrap();
    reader.word(5).store(9, SeqCst);
    assert_same(&reader.words(&snap(&area)), &[0; 32]);
}

#[test]
fn readers_at_different_speeds_each_see_their_own_version() {
    for area in every_area(200) {
        thread::scope(|scope| {
            let queues = [1, 8].map(|depth| {
                let (sender, receiver) =
                    std::sync::mpsc::sync_channel::<(Snapshot, Vec<u64>)>(depth);
                let mut reader = Reader::new(&snap(&area));
                scope.spawn(move || {
                    for (snapshot, expected) in receiver {
                        (0..depth).for_each(|_| assert_same(&reader.words(&snapshot), &expected));
                    }
                });
                sender
            });
            let mut random = fastrand::Rng::with_seed(4);
            for round in 0..scaled(200) {
                let start = random.usize(..200);
                set(&area, start..random.usize(start..200), round as u64);
                queues[usize::from(round % 4 == 0)]
                    .send((snap(&area), words(&area)))
                    .unwrap();
            }
        });
    }
}

#[test]
fn snapshots_outlive_their_area_and_then_views_are_told() {
    let area = area(32);
    let (id, base) = (area.id(), area.base());
    let first = snap(&area);
    set(&area, 0..32, 1);
    let second = snap(&area);
    let (view, notices) = counting_view(&first);
    drop(area);
    assert_same(&seen(&first), &[0; 32]);
    drop(first);
    assert_same(&seen(&second), &[1; 32]);
    assert!(!view.is_orphaned());
    drop(second);
    eventually(|| notices.load(SeqCst) > 0);
    assert!(view.is_orphaned() && notices.load(SeqCst) == 1);
    assert_eq!(area_at(base + 5), Some((id, base..base + (64 << 30))));
    drop(view);
    eventually(|| area_at(base).is_none_or(|found| found.0 != id));
}

#[test]
fn destroying_an_idle_area_tells_its_views_at_once() {
    let area = area(1);
    let (view, notices) = counting_view(&snap(&area));
    drop(area);
    assert!(view.is_orphaned() && notices.load(SeqCst) == 100);
}

#[test]
fn a_snapshot_past_the_limit_is_revoked_and_the_host_goes_on() {
    for tracker in [Tracker::PagemapScan, Tracker::Compare] {
        let mut options = options(2048, Mode::Auto, tracker);
        options.snapshot_limit = Some(MIB);
        let area = Area::new(&options).unwrap();
        drop(snap(&area));
        let slow = snap(&area);
        let (mut view, notices) = counting_view(&slow);
        set(&area, 0..256, 1);
        words(&area);
        eventually(|| area.stats().snapshot_bytes == MIB);
        assert_eq!(slow.check(), Ok(()));
        set(&area, 0..2048, 2);
        eventually(|| notices.load(SeqCst) == 1);
        let error = slow.check().unwrap_err();
        assert!(
            matches!(error, Error::SnapshotLimit { limit: MIB, .. })
                && error.errno() == libc::ENOMEM
        );
        assert_eq!(view.show(&slow), Err(error));
        drop(slow);
        assert_exact(&area);
    }
}

#[test]
fn pages_that_are_kept_open_are_restored_by_every_show() {
    for area in every_area(32) {
        let oldest = snap(&area);
        set(&area, [1, 3], 1);
        let (snapshot, expected) = (snap(&area), words(&area));
        let mut reader = Reader::new(&snapshot);
        reader.0.show(&snapshot).unwrap();
        reader.0.keep_open(0..3 * PAGE).unwrap();
        for (snapshot, expected) in [(&snapshot, &expected[..]), (&oldest, &[0; 32])].repeat(2) {
            (0..3).for_each(|page| reader.word(page).store(9, SeqCst));
            assert_same(&reader.words(snapshot), expected);
        }
        reader.0.revert(0..3 * PAGE).unwrap();
        assert_same(&reader.words(&snapshot), &expected);
        let beyond = reader.0.keep_open(0..area.reserved());
        assert!(matches!(beyond, Err(Error::BadRange { .. })));
    }
}

#[test]
fn an_open_page_that_was_never_written_does_not_follow_the_file() {
    for area in every_area(32) {
        let [first, second, third] = [1, 2, 1].map(|value| {
            set(&area, [0], value);
            snap(&area)
        });
        let mut reader = Reader::new(&first);
        reader.0.show(&first).unwrap();
        reader.0.keep_open(0..PAGE).unwrap();
        reader.0.show(&third).unwrap();
        drop(first);
        assert_eq!(seen(&second)[0], 2);
        assert_eq!(reader.word(0).load(SeqCst), 1);
    }
}

#[test]
fn a_vacated_view_keeps_its_addresses_and_nothing_in_them() {
    let area = area(1);
    let mut view = Reader::new(&snap(&area)).0;
    let address = view.piece(0).unwrap().host as usize;
    let vacancy = view.vacate().unwrap();
    drop(view);
    let maps = orbit_process::maps::all().unwrap();
    let found = maps.iter().find(|it| it.range.contains(&(address as u64)));
    assert!(found.is_some_and(|it| it.is_anonymous() && !it.allows(libc::PROT_READ)));
    drop(vacancy);
}
