//! Long use and large numbers leave nothing behind.

use std::process::Command;

use orbit::{Area, Orbit};
use orbit_tests_containment::{Usage, allow_many_descriptors};

use crate::support::*;

#[test]
fn cycles_of_create_call_crash_and_destroy_leak_nothing() {
    fresh(|| {
        let cycles = |total| {
            in_parallel(8, total, |number| {
                let (orbit, area) = (orbit(), Area::new(|_| number).unwrap());
                let call = orbit.prepare(&area).start(|number, task| {
                    std::mem::forget((std::io::pipe(), vec![1_u8; 100_000]));
                    task.push(number).unwrap();
                });
                let call = call.unwrap();
                call.descriptor().unwrap();
                assert_eq!(
                    call.pull().unwrap().unwrap().decode::<usize>().unwrap(),
                    number
                );
                crash(&orbit);
            });
        };
        let bare = Usage::now();
        cycles(count(64, 8));
        let warm = Usage::now();
        cycles(count(2000, 32));
        Usage {
            mappings: warm.mappings,
            memory: warm.memory,
            ..bare
        }
        .regained()
        .unwrap();
    });
}

#[test]
fn an_orbit_outlasts_more_areas_than_kvm_has_slots() {
    const AT_ONCE: usize = 50;
    fresh(|| {
        let orbit = orbit();
        let bind = |total: usize| {
            for first in (0..total).step_by(AT_ONCE) {
                let small = |number| Area::builder().reserve(1 << 30).build(|_| number).unwrap();
                let areas: Vec<_> = (first..first + AT_ONCE).map(small).collect();
                let numbers = orbit.call(&areas[..], |numbers| {
                    numbers.iter().map(|number| **number).collect::<Vec<_>>()
                });
                assert!(numbers.unwrap().into_iter().eq(first..first + AT_ONCE));
            }
        };
        bind(2 * AT_ONCE);
        let before = Usage::now();
        // KVM has 32,764.
        bind(costly(33_000, 1000, 100));
        before.regained().unwrap();
        assert_eq!(orbit.stats().unwrap().restarts, 0);
    });
}

#[test]
fn one_process_runs_256_orbits() {
    fresh(|| {
        allow_many_descriptors();
        let total = count(256, 32);
        let spawn = |number: usize| Orbit::builder("many").init(move || number).spawn().unwrap();
        let orbits: Vec<_> = (0..total).map(spawn).collect();
        let busy: Vec<_> = orbits.iter().map(occupy).collect();
        assert_eq!(orbit_threads().len(), total);
        assert!(busy.iter().all(orbit::Future::cancel));
        for (number, orbit) in orbits.iter().enumerate() {
            assert_eq!(
                orbit.prepare(()).run(|(), task| *task.store).unwrap(),
                number
            );
        }
        let orbits = std::sync::Mutex::new(orbits);
        in_parallel(16, total, |_| {
            let orbit = orbits.lock().unwrap().pop();
            drop(orbit);
        });
        eventually(|| orbit_threads().is_empty());
    });
}

#[test]
fn a_short_soak_passes() {
    let calls = count(4000, 300).to_string();
    let output = succeed(Command::new(env!("CARGO_BIN_EXE_soak")).args(["--calls", &calls]));
    assert!(
        output.contains(&format!("passed: 16 threads, 8 orbits, {calls} calls")),
        "{output}"
    );
    let habits = output.lines().find(|line| line.starts_with("habits:"));
    assert!(!habits.unwrap().contains(" 0 "), "{output}");
}
