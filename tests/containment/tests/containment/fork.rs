//! The host forks.

use std::io::{Read, Write};
use std::os::unix::process::CommandExt;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use orbit::{Area, Error, collections};

use crate::support::*;

fn ones(size: usize) -> Area<collections::Vec<u8>> {
    Area::new(|alloc| alloc.vec(&vec![1; size])).unwrap()
}

/// The value of all the bytes, judged by one in each page.
fn level(bytes: &[u8]) -> Option<u8> {
    bytes
        .iter()
        .step_by(4096)
        .all(|byte| *byte == bytes[0])
        .then_some(bytes[0])
}

#[test]
fn each_side_of_a_fork_keeps_its_own_view_of_every_area() {
    fresh(|| {
        let parents = orbit();
        let mut areas = [ones(100), ones(4 * MIB), ones(4 * MIB)];
        // The last area has a snapshot out at the fork.
        let busy = occupy(&parents);
        let queued = parents.call_async(&areas[2], |bytes| level(bytes)).unwrap();
        let (mut ours, mut theirs) = std::os::unix::net::UnixStream::pair().unwrap();
        let child = forked(|| {
            theirs.read_exact(&mut [0]).unwrap();
            let childs = orbit();
            for area in &mut areas {
                assert_eq!(level(area), Some(1));
                area.fill(3);
                assert_eq!(
                    childs
                        .call_async(&*area, |bytes| level(bytes))
                        .unwrap()
                        .wait()
                        .unwrap(),
                    Some(3)
                );
            }
        });
        areas.iter_mut().for_each(|area| area.fill(2));
        ours.write_all(b"x").unwrap();
        join(child);
        busy.cancel();
        assert_eq!(queued.wait().unwrap(), Some(1));
        for area in &areas {
            assert_eq!(
                (
                    level(area),
                    parents.call(area, |bytes| level(bytes)).unwrap()
                ),
                (Some(2), Some(2))
            );
        }
    });
}

#[test]
fn in_a_child_old_handles_fail_and_new_orbits_work() {
    fresh(|| {
        let mut old = Some(orbit());
        let mut busy = old.as_ref().map(occupy);
        join(forked(|| {
            let (old, busy) = (old.take().unwrap(), busy.take().unwrap());
            assert!(!descriptors().values().any(|target| target.contains("kvm")));
            let error = old.call((), |()| ()).unwrap_err();
            assert!(
                matches!(error, Error::Forked) && error.to_string().contains("create a new one")
            );
            assert!(matches!(old.stats(), Err(Error::Forked)) && !busy.cancel());
            assert!(matches!(busy.wait(), Err(Error::Forked)));

            let new = orbit();
            assert_works(&new);
            let before = descriptors();
            drop(old);
            assert_eq!(descriptors(), before);
            assert!(occupy(&new).cancel());
            assert_works(&new);
        }));
        assert!(busy.unwrap().cancel());
        assert_works(&old.unwrap());
    });
}

#[test]
fn a_daemon_keeps_its_areas_after_its_parents_have_gone() {
    fresh(|| {
        let (mut reader, mut writer) = std::io::pipe().unwrap();
        join(forked(|| {
            let (first, mut area) = (orbit(), ones(4 * MIB));
            first.call_async(&area, |_| ()).unwrap().wait().unwrap();
            area.fill(5);
            let parent = unsafe { libc::getpid() };
            forked(|| {
                unsafe { libc::setsid() };
                eventually(|| unsafe { libc::getppid() } != parent);
                let seen = orbit().call(&area, |bytes| level(bytes)).unwrap();
                writer.write_all(&[seen.unwrap()]).unwrap();
            });
        }));
        drop(writer);
        let mut seen = Vec::new();
        reader.read_to_end(&mut seen).unwrap();
        assert_eq!(seen, [5]);
    });
}

#[test]
fn forks_are_safe_while_other_threads_make_call_and_destroy_orbits() {
    fresh(|| {
        let done = AtomicBool::new(false);
        let cycle = || {
            let (orbit, area) = (orbit(), ones(100_000));
            assert_eq!(
                orbit
                    .call_async(&area, |bytes| level(bytes))
                    .unwrap()
                    .wait()
                    .unwrap(),
                Some(1)
            );
            crash(&orbit);
        };
        std::thread::scope(|scope| {
            for _ in 0..2 {
                scope.spawn(|| {
                    while !done.load(Relaxed) {
                        cycle();
                    }
                });
            }
            let forker = scope
                .spawn(|| (0..count(60, 5)).for_each(|_| join(forked(cycle))))
                .join();
            done.store(true, Relaxed);
            forker.unwrap();
        });
    });
}

#[test]
fn nothing_survives_exec() {
    let output = succeed(&mut rerun(|| {
        orbit::prepare().unwrap();
        let (orbit, area) = (orbit(), ones(4 * MIB));
        let call = orbit.prepare(&area).start(|_, task| {
            std::mem::forget((std::io::pipe(), std::fs::File::open("/dev/zero")));
            task.push(&()).unwrap();
            spin();
        });
        let call = call.unwrap();
        call.descriptor().unwrap();
        call.pull().unwrap();
        // The orbit's timer now rings all the time, and its signal would end the next program.
        change_limits(&orbit, |limits| limits.cpu_percent = 99);
        let script =
            "sleep 0.1; ls -l /proc/$$/fd/; cat /proc/$$/timers; grep Threads /proc/$$/status";
        panic!(
            "{}",
            std::process::Command::new("sh").args(["-c", script]).exec()
        );
    }));
    assert!(output.contains("Threads:\t1\n"), "{output}");
    for trace in [
        "kvm",
        "memfd",
        "eventfd",
        "userfaultfd",
        "pagemap",
        "/dev/zero",
        "ClockID",
    ] {
        assert!(!output.contains(trace), "{output}");
    }
}
