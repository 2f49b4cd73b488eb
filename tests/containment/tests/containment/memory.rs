//! Every way for a task to take memory is bounded.

use std::hint::black_box;
use std::os::fd::AsRawFd;
use std::ptr::null_mut;

use libc::{MAP_FAILED, MAP_PRIVATE, MAP_SHARED, PROT_READ, PROT_WRITE};
use orbit::{Area, Cause, Error, Orbit};
use orbit_tests_containment::{Canaries, Usage};

use crate::support::*;

fn limited(bytes: usize) -> Orbit {
    Orbit::builder("limited")
        .memory_limit(bytes as u64)
        .spawn()
        .unwrap()
}

fn touch(start: *mut u8, size: usize) {
    (0..size)
        .step_by(4096)
        .for_each(|offset| unsafe { start.add(offset).write_volatile(1) });
}

#[test]
fn allocating_512_mib_under_a_256_mib_limit_restarts_only_the_orbit() {
    let output = fresh(|| {
        let (greedy, other) = (limited(256 * MIB), orbit());
        let before = Usage::now();
        Canaries::with(|canaries| {
            for piece in [512 * MIB, MIB] {
                let outcome = greedy.call((), move |()| {
                    for _ in 0..512 * MIB / piece {
                        touch(
                            black_box(unsafe { libc::malloc(piece) }).cast(),
                            piece / count(1, 16),
                        );
                    }
                });
                assert_eq!(cause(outcome), Cause::MemoryLimit);
                assert_works(&greedy);
                assert_works(&other);
            }
            assert!(canaries.are_intact());
        });
        assert_eq!(
            [&greedy, &other].map(|orbit| orbit.stats().unwrap().restarts),
            [2, 0]
        );
        let (peak, left) = (
            Usage::status("VmHWM:") >> 10,
            Usage::now().memory.saturating_sub(before.memory) >> 10,
        );
        println!("the process peaked at {peak} MiB, and kept {left} MiB more than before");
        assert!(peak < 256 + 48 && left < 16);
    });
    print!("{output}");
}

#[test]
fn the_memory_limit_can_be_changed_while_the_orbit_runs() {
    let orbit = limited(8 * MIB);
    let allocate = || drop(black_box(Vec::<u8>::with_capacity(32 * MIB)));
    assert_eq!(
        cause(orbit.call((), move |()| allocate())),
        Cause::MemoryLimit
    );
    change_limits(&orbit, |limits| limits.memory = 64 << 20);
    orbit.call((), move |()| allocate()).unwrap();
    let call = occupy(&orbit);
    change_limits(&orbit, |limits| limits.memory = 8 << 20);
    assert_eq!(cause(promptly(&call)), Cause::MemoryLimit);
    assert_works(&orbit);
}

#[test]
fn every_kind_of_page_counts_toward_the_limit() {
    const SIZE: usize = 8 * MIB;
    let orbit = limited(3 * MIB);
    let ways: [fn(); 4] = [
        || touch(map(SIZE, PROT_READ | PROT_WRITE, MAP_SHARED).cast(), SIZE),
        || unsafe {
            let memory = map(SIZE, 0, MAP_PRIVATE);
            libc::mprotect(memory, SIZE, PROT_READ | PROT_WRITE);
        },
        || unsafe {
            let zeros = libc::open(c"/dev/zero".as_ptr(), libc::O_RDWR);
            touch(
                libc::mmap(
                    null_mut(),
                    SIZE,
                    PROT_READ | PROT_WRITE,
                    MAP_SHARED,
                    zeros,
                    0,
                )
                .cast(),
                SIZE,
            );
        },
        // Pages that were written still count when they are made constant and moved.
        || unsafe {
            for _ in 0..16 {
                let memory = map(MIB / 2, PROT_READ | PROT_WRITE, MAP_PRIVATE);
                map(4096, 0, MAP_PRIVATE);
                libc::mprotect(memory, MIB / 2, PROT_READ);
                assert_ne!(
                    libc::mremap(memory, MIB / 2, MIB, libc::MREMAP_MAYMOVE),
                    MAP_FAILED
                );
            }
        },
    ];
    for way in ways {
        assert_eq!(cause(orbit.call((), move |()| way())), Cause::MemoryLimit);
    }

    let area = Area::new(|alloc| alloc.vec(&vec![0_u8; SIZE])).unwrap();
    assert_eq!(
        cause(orbit.call(&area, |bytes| touch(bytes.as_mut_ptr(), SIZE))),
        Cause::MemoryLimit
    );
    let heap = vec![0_u8; SIZE];
    let borrowed = heap.as_ptr() as usize;
    assert_eq!(
        cause(orbit.call((), move |()| touch(borrowed as _, SIZE))),
        Cause::MemoryLimit
    );
    assert_works(&orbit);
}

#[test]
fn reserving_and_moving_addresses_takes_no_memory() {
    fresh(|| {
        let moved = limited(8 * MIB).call((), |()| {
            let memory = map(512 * MIB, PROT_READ, MAP_PRIVATE);
            map(4096, 0, MAP_PRIVATE);
            let moved =
                unsafe { libc::mremap(memory, 512 * MIB, 1024 * MIB, libc::MREMAP_MAYMOVE) };
            moved != MAP_FAILED && moved != memory
        });
        assert!(moved.unwrap());
        assert!(Usage::status("VmHWM:") < 128 << 10);
    });
}

#[test]
fn dropping_pages_clears_private_memory_and_not_shared() {
    let left = orbit().call((), |()| {
        [MAP_PRIVATE, MAP_SHARED].map(|sharing| unsafe {
            let page = map(4096, PROT_READ | PROT_WRITE, sharing);
            touch(page.cast(), 1);
            assert_eq!(libc::madvise(page, 4096, libc::MADV_DONTNEED), 0);
            page.cast::<u8>().read_volatile()
        })
    });
    assert_eq!(left.unwrap(), [0, 1]);
}

#[test]
fn updates_that_nobody_pulls_are_bounded() {
    let orbit = limited(4 * MIB);
    for size in [0, 100, 100_000, MIB] {
        let call = orbit.prepare(()).start(move |(), task| {
            for pushed in 0_usize.. {
                let mut update = task.update();
                let added = if size == 0 {
                    Ok(())
                } else {
                    update.reserve(size).map(drop)
                };
                if let Err(error) = added.and_then(|()| update.push()) {
                    assert!(matches!(error, Error::ScratchFull));
                    return pushed;
                }
            }
            0
        });
        let pushed = promptly(&call.unwrap()).unwrap();
        assert!(
            pushed > 0 && pushed * size.max(4096) <= 4 * MIB,
            "{pushed} of {size}"
        );
    }
}

#[test]
fn scratch_that_a_call_never_pushed_is_free_for_the_next() {
    let orbit = limited(2 * MIB);
    let hoard = || {
        let hoarded = orbit.prepare(()).run(|(), task| {
            let take = |_| {
                let mut update = task.update();
                update.reserve(64 << 10).ok()?;
                std::mem::forget(update);
                Some(())
            };
            (0..).map_while(take).count()
        });
        hoarded.unwrap()
    };
    assert_eq!([hoard(), hoard(), hoard()], [31; 3]);
}

#[test]
fn leaked_file_mappings_leave_the_host_enough_of_its_own() {
    fresh(|| {
        let file = tempfile::tempfile().unwrap();
        let fd = file.as_raw_fd();
        let orbits: Vec<_> = (0..count(10, 1))
            .map(|_| Orbit::builder("leaky").grant(&file).spawn().unwrap())
            .collect();
        let leak = |orbit: &Orbit| {
            let mapped = orbit.call((), move |()| {
                let map = |_: &usize| unsafe { libc::mmap(null_mut(), 4096, PROT_READ, MAP_SHARED, fd, 0) } != MAP_FAILED;
                ((0..).take_while(map).count(), errno())
            });
            let (mapped, errno) = mapped.unwrap();
            assert!(
                (28..2048).contains(&mapped) && errno == libc::ENOMEM,
                "{mapped}"
            );
            mapped
        };
        let total: usize = orbits.iter().map(leak).sum();
        assert!(total <= 16_384 + 32 * orbits.len());
        crash(&orbits[0]);
        assert!(leak(&orbits[0]) > 2000);
    });
}

#[test]
fn a_task_cannot_use_up_the_hosts_descriptors() {
    let orbit = orbit();
    let leak = || {
        (0..)
            .map_while(|_| std::fs::File::open("/dev/null").ok())
            .map(std::mem::forget)
            .count()
    };
    for _ in 0..2 {
        assert!((8..=256).contains(&orbit.call((), move |()| leak()).unwrap()));
        crash(&orbit);
    }
}
