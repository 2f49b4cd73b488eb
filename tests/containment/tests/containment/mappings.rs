//! A task's mappings of files behave as a process's do.

use std::os::fd::{AsRawFd, RawFd};
use std::os::unix::fs::FileExt;

use libc::{MAP_ANONYMOUS, MAP_FIXED, MAP_PRIVATE, MAP_SHARED, PROT_READ, PROT_WRITE};
use orbit::Cause;

use crate::support::*;

const PAGES: usize = 24;
const PAGE: usize = 4096;
/// Where the half of the file begins that nothing writes.
const UNCHANGED: i64 = (2 * PAGES * PAGE).cast_signed() as i64;

/// Maps, protects, discards, reads and writes at random, and returns all that it has read.
fn play(seed: u64, fd: RawFd) -> Vec<u8> {
    let (mut random, mut seen) = (fastrand::Rng::with_seed(seed), Vec::new());
    let base = map(PAGES * PAGE, 0, MAP_PRIVATE).cast::<u8>();
    let mut rights = [0; PAGES];
    for _ in 0..400 {
        let first = random.usize(..PAGES);
        let pages = first..PAGES.min(first + random.usize(1..12));
        let (start, size) = (base.wrapping_add(first * PAGE), pages.len() * PAGE);
        let protection = [0, PROT_READ, PROT_READ | PROT_WRITE][random.usize(..4).min(2)];
        let kind = [MAP_SHARED, MAP_PRIVATE, MAP_PRIVATE | MAP_ANONYMOUS][random.usize(..3)];
        let position = (random.usize(..PAGES) * PAGE).cast_signed() as i64;
        let value = random.u8(..);
        unsafe {
            match (random.u8(..10), rights[first]) {
                (0, _) => {
                    // Whether a private mapping shows later changes to its file is unspecified.
                    let position = position + i64::from(kind == MAP_PRIVATE) * UNCHANGED;
                    let found = libc::mmap(
                        start.cast(),
                        size,
                        protection,
                        kind | MAP_FIXED,
                        fd,
                        position,
                    );
                    assert_eq!(found, start.cast());
                    rights[pages].fill(protection);
                }
                (1, _) => {
                    assert_eq!(libc::mprotect(start.cast(), size, protection), 0);
                    rights[pages].fill(protection);
                }
                (2, _) => assert_eq!(libc::madvise(start.cast(), size, libc::MADV_DONTNEED), 0),
                (3..=4, 3) => start.write_volatile(value),
                (5, 3) => assert_eq!(libc::pread(fd, start.cast(), 1, position), 1),
                (6, 1..) => assert_eq!(libc::pwrite(fd, start.cast(), 1, position), 1),
                (_, 1..) => seen.push(start.read_volatile()),
                _ => {}
            }
        }
    }
    assert_eq!(unsafe { libc::munmap(base.cast(), PAGES * PAGE) }, 0);
    seen
}

#[test]
fn random_mappings_of_a_file_read_as_they_do_in_the_host() {
    let orbit = orbit();
    for seed in 0..count(20, 3) as u64 {
        let contents = Vec::from_iter((0..4 * PAGES * PAGE).map(|at| (at / PAGE + 1) as u8));
        let files = [(); 2].map(|()| tempfile::tempfile().unwrap());
        (files.iter()).for_each(|file| file.write_all_at(&contents, 0).unwrap());
        let fd = orbit.grant(&files[0]).unwrap();
        let seen = orbit.call((), move |()| play(seed, fd)).unwrap();
        assert_eq!(seen, play(seed, files[1].as_raw_fd()), "seed {seed}");
        let [first, second] = files.map(|file| {
            let mut bytes = contents.clone();
            file.read_exact_at(&mut bytes, 0).map(|()| bytes).unwrap()
        });
        assert!(first == second, "seed {seed}");
    }
}

#[test]
fn a_page_past_the_end_of_a_file_is_a_bus_error_in_any_mapping() {
    let (orbit, file) = (orbit(), tempfile::tempfile().unwrap());
    file.write_all_at(&[7], 0).unwrap();
    let fd = orbit.grant(&file).unwrap();
    for protection in [PROT_READ, PROT_READ | PROT_WRITE] {
        for kind in [MAP_SHARED, MAP_PRIVATE] {
            let read = |page: usize| {
                orbit.call((), move |()| unsafe {
                    let start = libc::mmap(std::ptr::null_mut(), 4 * PAGE, protection, kind, fd, 0);
                    start.cast::<u8>().add(page * PAGE).read_volatile()
                })
            };
            assert_eq!((read(0).unwrap(), cause(read(2))), (7, Cause::BusError));
        }
    }
}
