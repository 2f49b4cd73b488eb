//! An area lies where the program chose, or is refused with the reason.

use orbit::{Area, AreaError, Orbit};
use orbit_test_support::alone;

use crate::{Gate, MODES, count, orbit};

const GIB: usize = 1 << 30;

fn area_at(address: usize, value: u64) -> Result<Area<u64>, AreaError> {
    (Area::builder().address(address).reserve(2 * GIB)).build(|_| value)
}

fn refusal(address: usize) -> String {
    area_at(address, 0).unwrap_err().to_string()
}

#[test]
fn a_task_finds_an_area_at_the_address_chosen() {
    let orbit = Orbit::new("placed").unwrap();
    for (address, mode) in [8 * GIB, 0x3000_0000_0000, 0x6000_0000_0000]
        .into_iter()
        .zip(MODES)
    {
        let builder = Area::builder().address(address).mode(mode);
        let mut area = builder.build(|_| 7_u64).unwrap();
        let place = (&raw const *area).addr();
        assert!((address..address + 4096).contains(&place));
        let seen = orbit.call_async(&area, |root| ((&raw const *root).addr(), *root));
        *area = 8;
        assert_eq!(seen.unwrap().wait().unwrap(), (place, 7));
    }
}

#[test]
fn an_impossible_address_is_refused() {
    for address in [
        0,
        4096,
        GIB + (2 << 20),
        (1 << 47) - GIB,
        1 << 47,
        !(GIB - 1),
    ] {
        assert!(
            refusal(address).contains("multiple of 1 GiB"),
            "{address:#x}"
        );
    }
}

#[test]
fn a_taken_address_is_refused_and_left_alone() {
    alone(|| {
        const PLACE: usize = 0x3100_0000_0000;
        // No orbit has reserved these yet.
        assert!(refusal(0x2000_0000_0000 - GIB).contains("orbits have"));
        assert!(refusal(0x2000_0000_0000 + 64 * GIB).contains("orbits have"));

        let first = area_at(PLACE, 5).unwrap();
        for address in [PLACE - GIB, PLACE, PLACE + GIB] {
            assert!(refusal(address).contains("another area"));
        }
        assert_eq!(*first, 5);

        let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_FIXED_NOREPLACE;
        let (page, rights) = (PLACE + 4 * GIB - 4096, libc::PROT_READ | libc::PROT_WRITE);
        // SAFETY: this replaces nothing, and the page is never unmapped.
        let byte = unsafe {
            assert_eq!(
                libc::mmap(page as _, 4096, rights, flags, -1, 0).addr(),
                page
            );
            &mut *(page as *mut u8)
        };
        *byte = 9;
        assert!(refusal(PLACE + 2 * GIB).contains("the program has mapped"));
        assert_eq!(*std::hint::black_box(byte), 9);
    });
}

#[test]
fn an_address_is_free_again_once_its_area_and_its_calls_are_gone() {
    const PLACE: usize = 0x3200_0000_0000;
    let orbit = orbit();
    for round in 0..count(50) as u64 {
        let area = area_at(PLACE, round).unwrap();
        let seen = orbit.call_async(&area, |root| *root).unwrap();
        assert_eq!(seen.wait().unwrap(), round);
    }

    let gate = Gate::new(&orbit);
    let (_blocker, area) = (gate.block(&orbit), area_at(PLACE, 77).unwrap());
    let queued = orbit.call_async(&area, |root| *root).unwrap();
    drop(area);
    assert!(refusal(PLACE).contains("a call still needs"));
    gate.open();
    assert_eq!(queued.wait().unwrap(), 77);
    assert_eq!(*area_at(PLACE, 78).unwrap(), 78);
}
