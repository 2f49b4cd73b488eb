//! The allocator, and the limits on an area's size.

use std::alloc::Layout;

use orbit_snapshots::{Area, Error, MAX_RESERVE, Options, PAGE};

use crate::support::*;

#[test]
fn a_million_allocations_and_frees_fit_a_small_area() {
    let area = area(0);
    area.free(area.malloc(PAGE).unwrap().as_ptr()).unwrap();
    for n in 0..scaled(1_000_000) {
        area.free(area.malloc(n % 4000).unwrap().as_ptr()).unwrap();
    }
    assert_eq!(area.len(), 2 * PAGE);
}

#[test]
fn foreign_and_freed_pointers_are_refused() {
    let (area, other) = (area(0), area(0));
    let [live, freed] = [(); 2].map(|()| area.malloc(64).unwrap().as_ptr());
    area.free(freed).unwrap();
    for bad in [
        freed,
        live.wrapping_add(1),
        live.wrapping_add(16),
        other.malloc(64).unwrap().as_ptr(),
        16 as _,
    ] {
        assert_eq!(
            area.free(bad),
            Err(Error::BadPointer {
                address: bad as usize
            })
        );
        assert_eq!(area.realloc(bad, 8).unwrap_err().errno(), libc::EINVAL);
    }
    assert_eq!(
        (area.free(live), area.free(std::ptr::null_mut())),
        (Ok(()), Ok(()))
    );
}

#[test]
fn allocations_are_aligned_zeroed_and_keep_their_bytes_when_resized() {
    let (area, mut random) = (area(0), fastrand::Rng::with_seed(5));
    for _ in 0..scaled(500) {
        let layout =
            Layout::from_size_align(random.usize(1..20_000), 1 << random.u8(..14)).unwrap();
        let size = layout.size() + random.usize(..9000);
        let pointer = area.allocate_zeroed(layout).unwrap();
        // SAFETY: each access stays inside the allocation that is live at that point.
        unsafe {
            assert_eq!(
                std::slice::from_raw_parts(pointer.as_ptr(), layout.size()),
                vec![0; layout.size()]
            );
            pointer.write_bytes(7, layout.size());
            let moved = area.reallocate(pointer, layout, size).unwrap();
            assert_eq!(
                (pointer.as_ptr() as usize | moved.as_ptr() as usize) % layout.align(),
                0
            );
            assert_eq!(
                std::slice::from_raw_parts(moved.as_ptr(), layout.size()),
                vec![7; layout.size()]
            );
            if random.bool() {
                area.deallocate(
                    moved,
                    Layout::from_size_align(size, layout.align()).unwrap(),
                );
            }
        }
    }
}

#[test]
fn sizes_past_a_limit_are_refused_and_nothing_is_lost() {
    let mut options = Options::default();
    options.reserve = 1;
    let area = Area::new(&options).unwrap();
    assert_eq!((area.reserved(), area.base() % (1 << 30)), (1 << 30, 0));
    let kept = area.malloc(8).unwrap().as_ptr();
    for size in [1 << 30, usize::MAX / 2, usize::MAX] {
        assert_eq!(
            area.realloc(kept, size),
            Err(Error::Full {
                wanted: size,
                reserved: 1 << 30
            })
        );
    }
    assert_eq!(area.free(kept), Ok(()));
    assert!(matches!(area.grow(usize::MAX), Err(Error::Full { .. })));
    for range in [1..PAGE, 0..1 << 30] {
        // SAFETY: the range is refused.
        let outcome = unsafe { area.discard(range) };
        assert!(matches!(outcome, Err(Error::BadRange { .. })));
    }
    options.initial = MAX_RESERVE + 1;
    assert_eq!(Area::new(&options).unwrap_err().errno(), libc::E2BIG);
}
