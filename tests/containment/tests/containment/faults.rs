//! A fault fails its own call, and nothing else.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use orbit::{Area, Cause, Error, Orbit};
use orbit_guest_runtime::abi;
use orbit_tests_containment::{Canaries, FAULTS, Fate, Fault, overwrite_the_orbit};
use serde::{Deserialize, Serialize};

use crate::support::*;

#[test]
fn a_fault_fails_its_call_at_once_with_the_cause_and_the_function() {
    fresh(|| {
        let orbit = orbit();
        let area = Area::new(|alloc| alloc.vec(&[7_u8; 10_000])).unwrap();
        Canaries::with(|canaries| {
            let targets = canaries.targets();
            for (index, &fault) in FAULTS.iter().enumerate() {
                let (Fate::Crashes(expected) | Fate::Wrecks(expected)) = fault.fate else {
                    continue;
                };
                let call = orbit.call_async(&area, move |bytes| {
                    bytes.fill(0);
                    fault.commit(targets);
                });
                let error = promptly(&call.unwrap()).expect_err(fault.name);
                let found = error.crash().map(|crash| crash.cause);
                assert_eq!(found, Some(expected), "{}: {error}", fault.name);
                // Looking up names takes seconds on a slow machine.
                if fault.fate == Fate::Crashes(expected) && index % count(1, FAULTS.len()) == 0 {
                    let report = error.to_string();
                    let parts = [&expected.to_string(), fault.name];
                    assert!(parts.iter().all(|part| report.contains(part)), "{report}");
                }

                assert!(canaries.are_intact(), "{}", fault.name);
                assert_eq!(area[..], [7; 10_000]);
                assert!(orbit.call(&area, |bytes| bytes[..] == [7; 10_000]).unwrap());
            }
        });
    });
}

#[test]
fn a_crash_carries_the_tasks_last_words() {
    fresh(|| {
        let orbit = orbit();
        for (name, words) in [
            (
                "fail_an_assert",
                "task.c:7: check: Assertion `1 == 2' failed",
            ),
            ("raise_a_panic", "on request"),
        ] {
            let outcome = Canaries::with(|canaries| {
                committing(&orbit, Fault::named(name), canaries.targets()).wait()
            });
            let error = outcome.unwrap_err();
            assert!(error.crash().unwrap().message.contains(words), "{error}");
        }
    });
}

#[test]
fn careless_system_calls_affect_only_the_orbit() {
    fresh(|| {
        unsafe { libc::signal(libc::SIGPIPE, libc::SIG_DFL) };
        unsafe { libc::umask(0o027) };
        let orbit = Orbit::builder("careless")
            .inherit_descriptors(true)
            .spawn()
            .unwrap();
        assert_works(&orbit);
        let (directory, before) = (std::env::current_dir().unwrap(), descriptors());
        Canaries::with(|canaries| {
            for &fault in FAULTS.iter().filter(|fault| fault.fate == Fate::Returns) {
                committing(&orbit, fault, canaries.targets())
                    .wait()
                    .expect(fault.name);
                assert!(canaries.are_intact(), "{}", fault.name);
                assert_eq!(std::env::current_dir().unwrap(), directory);
                assert_eq!(unsafe { libc::umask(0o027) }, 0o027);
                let now = descriptors();
                assert!(
                    before
                        .iter()
                        .all(|(fd, target)| now.get(fd) == Some(target)),
                    "{}",
                    fault.name
                );
                assert_works(&orbit);
            }
        });
    });
}

#[test]
fn exit_in_a_task_runs_none_of_the_hosts_handlers() {
    let output = fresh(|| {
        extern "C" fn farewell() {
            unsafe { libc::write(1, c"farewell\n".as_ptr().cast(), 9) };
        }
        unsafe { libc::atexit(farewell) };
        assert_eq!(
            cause(orbit().call::<_, ()>((), |()| std::process::exit(9))),
            Cause::Exit(9)
        );
    });
    assert_eq!(output.matches("farewell").count(), 1);
}

#[test]
fn touching_an_area_that_the_call_did_not_name_is_a_fault() {
    let (orbit, area) = (orbit(), Area::new(|_| 5_u64).unwrap());
    let address = orbit
        .call(&area, |number| std::ptr::from_mut(number) as usize)
        .unwrap();
    let outcome = orbit.call((), move |()| unsafe {
        (address as *mut u64).write_volatile(6)
    });
    assert_eq!(cause(outcome), Cause::AreaNotNamed);
    assert_eq!(*area, 5);
}

#[test]
fn a_task_that_overwrites_all_it_can_reach_harms_no_other_call() {
    static GLOBAL: AtomicU64 = AtomicU64::new(11);
    fresh(|| {
        let orbit = orbit();
        let area = Area::new(|alloc| alloc.vec(&[3_u8; 50_000])).unwrap();
        Canaries::with(|canaries| {
            // The start and the end of every mapping, the VMM's own among them.
            let mut ranges = Vec::new();
            for line in std::fs::read_to_string("/proc/self/maps").unwrap().lines() {
                let mut ends = line
                    .split(['-', ' '])
                    .map(|word| usize::from_str_radix(word, 16));
                let (start, end) = (ends.next().unwrap().unwrap(), ends.next().unwrap().unwrap());
                let size = (end - start).min(count(256 << 10, 16 << 10));
                ranges.extend([(start, size), (end - size, size)]);
            }
            let gate = occupy(&orbit);
            let before = orbit.call_async((), |()| "before".repeat(100)).unwrap();
            let wrecker = orbit.prepare(&area).arg(ranges).start::<()>(|_, task| {
                task.push("pushed first").unwrap();
                for &(start, size) in &task.arg {
                    // A system call passes over what it may not write, where a store would fault.
                    unsafe {
                        orbit_guest_runtime::gate::call(
                            libc::SYS_getrandom as u64,
                            [start as u64, size as u64, 0, 0, 0, 0],
                        )
                    };
                }
                overwrite_the_orbit();
            });
            let after = orbit
                .prepare(&area)
                .arg("after".to_owned())
                .start(|bytes, task| (task.arg, bytes[9], GLOBAL.load(Relaxed)));
            gate.cancel();

            let wrecker = wrecker.unwrap();
            assert_eq!(cause(promptly(&wrecker)), Cause::ProtectionFault);
            assert_eq!(
                wrecker.pull().unwrap().unwrap().decode::<&str>().unwrap(),
                "pushed first"
            );
            assert_eq!(before.wait().unwrap(), "before".repeat(100));
            assert_eq!(after.unwrap().wait().unwrap(), ("after".to_owned(), 3, 11));
            assert!(canaries.are_intact());
            assert_eq!((GLOBAL.load(Relaxed), &area[..]), (11, &[3; 50_000][..]));
        });
    });
}

/// Claims that the running call is done, with a result of `size` bytes, and goes on running.
fn forge_the_reply(size: u64) {
    let (request, reply) = unsafe {
        (
            orbit_guest_runtime::gate::request(),
            orbit_guest_runtime::gate::reply(),
        )
    };
    reply.result_size.store(size, Relaxed);
    reply.done.store(request.ticket.load(Relaxed), Relaxed);
    spin();
}

#[test]
fn an_impossible_reply_is_a_crash() {
    let orbit = orbit();
    let call = orbit
        .call_async((), |()| forge_the_reply(u64::MAX))
        .unwrap();
    eventually(|| call.is_finished());
    assert_eq!(cause(call.wait()), Cause::Corruption);
    assert_works(&orbit);
}

#[test]
fn a_task_that_runs_on_after_its_reply_can_still_be_stopped() {
    fresh(|| {
        let (orbit, area) = (orbit(), Area::new(|_| 1_u8).unwrap());
        let forge = || {
            let call = orbit.call_async((), |()| forge_the_reply(0)).unwrap();
            eventually(|| call.is_finished());
        };
        change_limits(&orbit, |limits| limits.timeout = None);
        forge();
        // These calls need the orbit's thread, for their area. A cancel restarts the orbit once the
        // thread has come and handed one to the guest.
        eventually(|| {
            let next = orbit.call_async(&area, |_| ()).unwrap();
            assert!(next.wait_timeout(Duration::from_millis(300)).is_none() && next.cancel());
            assert!(matches!(promptly(&next), Err(Error::Cancelled)));
            orbit.stats().unwrap().restarts == 1
        });
        assert_works(&orbit);
        forge();
        drop(orbit);
        eventually(|| orbit_threads().is_empty());
    });
}

#[test]
fn wild_requests_to_the_vmm_end_only_their_own_call() {
    let (orbit, mut random) = (orbit(), fastrand::Rng::with_seed(4));
    Canaries::with(|canaries| {
        let host = canaries.targets().pages().map(|page| page as u64);
        let words = [
            0,
            1,
            16,
            4096,
            1 << 30,
            1 << 47,
            u64::MAX,
            abi::FIRST_HEAP,
            abi::REPLY,
            abi::TABLES,
            host[0],
            host[4],
        ];
        for _ in 0..count(500, 40) {
            let number = abi::hypercall::IDLE + random.u64(..12);
            let [first, second] = [(); 2].map(|()| random.choice(words).unwrap());
            let call = orbit.call_async((), move |()| {
                unsafe { orbit_guest_runtime::gate::call(number, [first, second, 0, 0, 0, 0]) };
            });
            let outcome = promptly(&call.unwrap());
            assert!(
                matches!(
                    outcome,
                    Ok(()) | Err(Error::Crashed(_) | Error::Encoding(_))
                ),
                "{outcome:?}"
            );
            assert_works(&orbit);
        }
        assert!(canaries.are_intact());
    });
}

#[test]
fn a_deeply_nested_result_does_not_overflow_the_hosts_stack() {
    #[derive(Debug, Serialize, Deserialize)]
    struct Chain(Option<Box<Chain>>);
    /// The bytes of a chain of this length: a `Some` for each link, and a `None`.
    fn long(links: usize) -> Vec<u8> {
        [vec![0xf4; links], vec![0xf3]].concat()
    }
    let orbit = orbit();
    let decode = |length| {
        let call = orbit.prepare(()).start(move |(), task| {
            let mut update = task.update();
            update.bytes(&long(length)).unwrap();
            update.push().unwrap();
        });
        call.unwrap().pull().unwrap().unwrap().decode::<Chain>()
    };
    decode(200).unwrap();
    assert!(
        decode(200_000)
            .unwrap_err()
            .to_string()
            .contains("nests so deeply")
    );
}

#[test]
fn update_that_its_task_overwrites_in_the_mailbox_arrives_whole_or_fails_the_call() {
    use orbit_guest_runtime::abi;
    // A guest that polls leaves its first update in the mailbox, and nobody collects it early.
    let patient = Orbit::builder("patient").polling(std::time::Duration::from_millis(100));
    let orbit = patient.spawn().unwrap();
    for start in [0, std::mem::offset_of!(abi::Reply, outbox) + 72] {
        assert_works(&orbit);
        let call = orbit.prepare(()).start(move |(), task| {
            task.push(&[7_u8; 32]).unwrap();
            let length = if start == 0 {
                size_of::<abi::Reply>()
            } else {
                8
            };
            unsafe { (abi::REPLY as *mut u8).add(start).write_bytes(0, length) };
        });
        let call = call.unwrap();
        std::thread::sleep(std::time::Duration::from_millis(20));
        match call.pull() {
            Ok(update) => assert_eq!(update.unwrap().decode::<[u8; 32]>().unwrap(), [7; 32]),
            Err(error) => assert_eq!(error.crash().unwrap().cause, Cause::Corruption),
        }
    }
}
