//! What an orbit gets of the host's memory.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use libc::{MAP_SHARED, PROT_READ, PROT_WRITE};
use orbit::{Borrowing, Cause, Orbit};

use crate::support::*;

fn swap(orbit: &Orbit, address: usize, value: u64) -> orbit::Result<u64> {
    orbit.call((), move |()| unsafe {
        (address as *mut u64).replace(value)
    })
}

/// A word in a page of its own.
fn word(sharing: i32, value: u64) -> (&'static AtomicU64, usize) {
    let page = map(4096, PROT_READ | PROT_WRITE, sharing);
    unsafe { page.cast::<u64>().write(value) };
    (unsafe { &*page.cast() }, page as usize)
}

#[test]
fn a_borrowed_page_is_copied_at_first_touch_and_recorded() {
    let (orbit, (host, page)) = (orbit(), word(MAP_SHARED, 1));
    assert_works(&orbit);
    assert!(!orbit.borrowed_pages().unwrap().contains(&page));
    host.store(2, Relaxed);
    assert_eq!(swap(&orbit, page, 7).unwrap(), 2);
    assert_eq!(host.swap(3, Relaxed), 2);
    assert_eq!(swap(&orbit, page, 8).unwrap(), 7);
    assert!(orbit.borrowed_pages().unwrap().contains(&page));
    crash(&orbit);
    assert_works(&orbit);
    assert!(!orbit.borrowed_pages().unwrap().contains(&page));
    assert_eq!(swap(&orbit, page, 9).unwrap(), 3);
}

#[test]
fn borrowing_can_be_refused() {
    let orbit = Orbit::builder("strict")
        .borrowing(Borrowing::Refuse)
        .spawn()
        .unwrap();
    let (_, page) = word(libc::MAP_PRIVATE, 1);
    let error = swap(&orbit, page, 2).unwrap_err();
    let crash = error.crash().unwrap();
    assert_eq!(
        (crash.cause, crash.address),
        (Cause::BorrowRefused, Some(page))
    );
    assert_works(&orbit);
}

#[test]
fn inherited_memory_is_as_after_a_fork() {
    fresh(|| {
        let ((private, private_page), (shared, shared_page)) =
            (word(libc::MAP_PRIVATE, 1), word(MAP_SHARED, 1));
        let orbit = Orbit::builder("heir")
            .inherit_memory(true)
            .borrowing(Borrowing::Refuse)
            .spawn()
            .unwrap();
        for life in 2..4 {
            private.store(life, Relaxed);
            shared.store(life, Relaxed);
            assert_eq!(swap(&orbit, private_page, 9).unwrap(), 1);
            assert_eq!(swap(&orbit, shared_page, 9).unwrap(), life);
            assert_eq!((private.load(Relaxed), shared.load(Relaxed)), (life, 9));
            crash(&orbit);
        }
    });
}
