//! The program closes the descriptors of an orbit's guest, and gives their numbers to its own files.

use std::io::Seek;
use std::os::fd::AsRawFd;

use orbit::{Area, Orbit};

use crate::support::*;

/// Puts `file` in the place of each descriptor whose name has `part`, and returns the numbers.
fn replace(part: &str, file: &std::fs::File) -> Vec<i32> {
    let mut found = descriptors();
    found.retain(|_, name| name.contains(part));
    assert!(!found.is_empty(), "{:?}", descriptors());
    for &number in found.keys() {
        assert_eq!(unsafe { libc::dup2(file.as_raw_fd(), number) }, number);
    }
    found.into_keys().collect()
}

#[track_caller]
fn assert_untouched(numbers: &[i32], mut file: &std::fs::File) {
    let open = descriptors();
    for number in numbers {
        assert_eq!(open.get(number), open.get(&file.as_raw_fd()));
    }
    assert_eq!(file.seek(std::io::SeekFrom::End(0)).unwrap(), 0);
}

/// A sum over a new area, which takes exits and new memory slots.
fn sum(orbit: &Orbit) -> orbit::Result<u64> {
    let area = Area::new(|alloc| alloc.vec(&[1_u64; 5000])).unwrap();
    orbit.call(&area, |ones| ones.iter().sum())
}

#[track_caller]
fn assert_fails_by_name_and_goes_on(orbit: &Orbit) {
    let error = sum(orbit).unwrap_err();
    assert!(error.to_string().contains("has closed"), "{error}");
    assert_eq!(error.errno(), libc::EBADF);
    assert_eq!(sum(orbit).unwrap(), 5000);
}

#[test]
#[ignore = "needs KVM"]
fn an_orbit_that_loses_its_guest_says_so_and_gets_a_new_one() {
    fresh(|| {
        for part in ["kvm-vm", "kvm-vcpu", "kvm-v"] {
            let (orbit, file) = (orbit(), tempfile::tempfile().unwrap());
            assert_eq!(sum(&orbit).unwrap(), 5000);
            let numbers = replace(part, &file);
            assert_fails_by_name_and_goes_on(&orbit);
            drop(orbit);
            assert_untouched(&numbers, &file);
        }
    });
}

#[test]
#[ignore = "needs KVM"]
fn destroying_an_orbit_closes_none_of_the_programs_descriptors() {
    fresh(|| {
        let (orbit, file) = (orbit(), tempfile::tempfile().unwrap());
        let numbers = replace("kvm-v", &file);
        drop(orbit);
        assert_untouched(&numbers, &file);
    });
}

#[test]
#[ignore = "needs KVM"]
fn an_orbit_never_runs_the_later_guest_that_got_its_numbers() {
    fresh(|| {
        let first = orbit();
        for (number, _) in descriptors()
            .iter()
            .filter(|(_, name)| name.contains("kvm-v"))
        {
            unsafe { libc::close(*number) };
        }
        let later = [orbit(), orbit()];
        later.iter().for_each(assert_works);
        assert_fails_by_name_and_goes_on(&first);
        drop(first);
        for orbit in &later {
            assert_eq!(sum(orbit).unwrap(), 5000);
        }
    });
}

#[test]
#[ignore = "needs KVM"]
fn a_prepared_device_that_the_program_closed_is_opened_again() {
    fresh(|| {
        orbit::prepare().unwrap();
        let file = tempfile::tempfile().unwrap();
        let numbers = replace("/dev/kvm", &file);
        assert_works(&orbit());
        assert_untouched(&numbers, &file);
    });
}
