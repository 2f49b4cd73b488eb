//! Parent and child each keep their own view of every area.

use std::fs::File;
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::thread;

use orbit_snapshots::{Area, Error, PAGE, State, own_ranges};

use crate::support::*;

/// Writes, grows, snapshots and thaws, as either side of a fork may.
fn churn(area: &Area, value: u64) {
    for _ in 0..2 {
        area.grow(area.len() + 3 * PAGE).unwrap();
        assert_eq!(words(area).last(), Some(&0));
        assert_exact(area);
        set(area, 0..area.len() / PAGE, value);
        assert_exact(area);
        settle(area);
    }
}

fn state_after_settling(area: &Area) -> State {
    settle(area);
    area.stats().state
}

#[test]
fn each_side_of_a_fork_keeps_its_own_contents() {
    alone(|| {
        for (pages, frozen) in [(2, false), (2, true), (80, false), (80, true)] {
            for area in every_area(pages) {
                set(&area, 0..pages, 1);
                let held = frozen.then(|| snap(&area));
                set(&area, [1], 2);
                drop((frozen.then(|| snap(&area)), held));
                let at_fork = words(&area);
                let child = Child::fork(|| {
                    assert_same(&words(&area), &at_fork);
                    churn(&area, 3);
                });
                churn(&area, 4);
                let expected = words(&area);
                child.finish();
                assert_same(&words(&area), &expected);
                assert_ne!(state_after_settling(&area), State::Frozen);
                assert_same(&seen(&snap(&area)), &expected);
            }
        }
    });
}

#[test]
fn inherited_snapshots_and_views_are_inert() {
    alone(|| {
        let area = area(80);
        let oldest = snap(&area);
        set(&area, 0..80, 1);
        let snapshot = snap(&area);
        let mut held = Some((Reader::new(&snapshot), oldest, snapshot));
        let piece = held.as_mut().unwrap().0.page(0) as usize;
        Child::fork(|| {
            let (mut reader, oldest, snapshot) = held.take().unwrap();
            assert!(!own_ranges().iter().any(|range| range.contains(&piece)));
            assert_eq!(snapshot.check().unwrap_err().errno(), libc::ECHILD);
            let own = snap(&area);
            assert_eq!(reader.0.show(&own), Err(Error::Inherited));
            assert_eq!(reader.0.piece(0), Err(Error::Inherited));
            assert_eq!(Reader::new(&own).0.show(&snapshot), Err(Error::Inherited));
            drop((reader, oldest, snapshot));
            churn(&area, 2);
            assert_same(&seen(&own), &[1; 80]);
        })
        .finish();
        let (mut reader, oldest, snapshot) = held.unwrap();
        assert_same(&reader.words(&oldest), &[0; 80]);
        assert_same(&reader.words(&snapshot), &[1; 80]);
    });
}

#[test]
fn a_child_that_closes_every_descriptor_keeps_its_contents() {
    alone(|| {
        let mut area = Some(area(80));
        set(area.as_ref().unwrap(), 0..80, 1);
        let child = Child::fork_after(close_all, || {
            let files: Vec<_> = (0..20).map(|_| File::open("/dev/null").unwrap()).collect();
            let area = area.take().unwrap();
            assert_same(&words(&area), &[1; 80]);
            churn(&area, 2);
            drop(area);
            assert!(files.iter().all(|file| file.metadata().is_ok()));
        });
        let area = area.unwrap();
        churn(&area, 3);
        assert_eq!(state_after_settling(&area), State::Frozen);
        child.finish();
        assert_eq!(state_after_settling(&area), State::Live);
    });
}

#[test]
fn exec_lifts_the_pin_and_nothing_survives_it() {
    alone(|| {
        let area = area(80);
        drop((snap(&area), snap(&area)));
        let script =
            "kill -STOP $$; ! ls -l /proc/$$/fd | grep -E 'memfd:orbit-|userfaultfd|pagemap'";
        let child = Child::fork(|| {
            drop((snap(&area), snap(&area)));
            panic!("{}", Command::new("sh").args(["-c", script]).exec());
        });
        assert_eq!(state_after_settling(&area), State::Frozen);
        assert!(libc::WIFSTOPPED(child.resume()));
        assert_eq!(state_after_settling(&area), State::Live);
        child.finish();
    });
}

#[test]
fn a_grandchild_keeps_its_contents_after_its_parent_lets_go() {
    alone(|| {
        let area = area(80);
        set(&area, 0..80, 1);
        let child = Child::fork(|| {
            let grandchild = Child::fork(|| assert_same(&words(&area), &[1; 80]));
            churn(&area, 2);
            // SAFETY: stopping takes no pointer.
            unsafe { libc::raise(libc::SIGSTOP) };
            grandchild.finish();
        });
        assert!(libc::WIFSTOPPED(child.resume()));
        churn(&area, 3);
        child.finish();
    });
}

#[test]
fn many_children_share_one_descriptor() {
    alone(|| {
        let area = area_by_hand(80);
        let before = entries("/proc/self/fd").len();
        let fork = |value| {
            set(&area, 0..80, value);
            assert_exact(&area);
            Child::fork(|| assert_same(&words(&area), &[value; 80]))
        };
        let children: Vec<_> = (1..6).map(fork).collect();
        assert_eq!(entries("/proc/self/fd").len(), before + 1);
        for child in children {
            churn(&area, 9);
            child.finish();
        }
    });
}

#[test]
fn a_fork_amid_allocations_and_snapshots_leaves_no_lock_held() {
    alone(|| {
        let (busy, stop) = (area(100), AtomicBool::new(false));
        let until_stopped = |work: &dyn Fn()| {
            while !stop.load(SeqCst) {
                work();
            }
        };
        thread::scope(|scope| {
            scope.spawn(|| {
                until_stopped(&|| {
                    busy.free(busy.malloc(busy.len().min(MIB)).unwrap().as_ptr())
                        .unwrap()
                })
            });
            scope.spawn(|| until_stopped(&|| drop(Reader::new(&snap(&busy)))));
            scope.spawn(|| until_stopped(&|| drop(snap(&area(1)))));
            let forks = scope.spawn(|| {
                for _ in 0..scaled(20) {
                    Child::fork(|| {
                        busy.malloc(100).unwrap();
                        assert_exact(&busy);
                    })
                    .finish();
                }
            });
            let outcome = forks.join();
            stop.store(true, SeqCst);
            outcome.unwrap();
        });
    });
}

#[test]
fn the_programs_own_handlers_may_use_areas_and_wait_for_threads_that_do() {
    static AREA: OnceLock<Area> = OnceLock::new();
    static ROUNDS: AtomicU64 = AtomicU64::new(0);
    extern "C" fn grow() {
        let area = AREA.get().unwrap();
        let block = area.malloc(MIB / 4).unwrap().as_ptr();
        // SAFETY: the block is ours.
        unsafe { block.write_bytes(std::process::id() as u8 | 1, MIB / 4) };
    }
    extern "C" fn wait_for_the_other_thread() {
        grow();
        let before = ROUNDS.load(SeqCst);
        eventually(|| ROUNDS.load(SeqCst) > before + 1);
    }
    alone(|| {
        // SAFETY: the handlers are plain functions. Ours come first, and so run inside the engine's.
        unsafe { libc::pthread_atfork(Some(wait_for_the_other_thread), None, Some(grow)) };
        let shared = AREA.get_or_init(|| area(0));
        thread::spawn(|| {
            loop {
                let new = area(3);
                shared.free(shared.malloc(64).unwrap().as_ptr()).unwrap();
                drop((snap(shared), snap(&new)));
                ROUNDS.fetch_add(1, SeqCst);
                thread::yield_now();
            }
        });
        for _ in 0..scaled(16) {
            let child = Child::fork(|| assert_exact(shared));
            let (known, len) = (shared.len() / PAGE, shared.len() + MIB);
            shared.grow(len).unwrap();
            assert_same(&words(shared)[known + 1..], &[0; MIB / PAGE - 1]);
            child.finish();
        }
    });
}

#[test]
fn readers_see_no_change_while_a_child_thaws_what_it_inherited() {
    alone(|| {
        let area = area(1024);
        set(&area, 0..1024, 1);
        for _ in 0..scaled(20) {
            Child::fork(|| {
                area.grow(2048 * PAGE).unwrap();
                set(&area, 0..2048, 2);
                let rounds = AtomicU64::new(0);
                thread::scope(|scope| {
                    let reader = scope.spawn(|| {
                        while rounds.fetch_add(1, SeqCst) < u32::MAX.into() {
                            assert!(
                                (0..2048)
                                    .step_by(64)
                                    .all(|page| word(&area, page).load(SeqCst) == 2)
                            );
                        }
                    });
                    eventually(|| rounds.load(SeqCst) > 0);
                    settle(&area);
                    rounds.store(u32::MAX.into(), SeqCst);
                    reader.join().unwrap();
                });
            })
            .finish();
        }
    });
}

fn data_in_use() -> u64 {
    let status = std::fs::read_to_string("/proc/self/status").unwrap();
    let mut words = status
        .split_whitespace()
        .skip_while(|word| *word != "VmData:");
    words.nth(1).unwrap().parse::<u64>().unwrap() << 10
}

#[test]
fn a_fork_past_a_limit_on_memory_shares_nothing() {
    alone(|| {
        for resource in [libc::RLIMIT_AS, libc::RLIMIT_DATA] {
            let area = area(2048);
            set(&area, (0..2048).step_by(100), 1);
            let at_fork = words(&area);
            limit(resource, data_in_use() + 4 * MIB as u64);
            let child = Child::fork(|| {
                limit(resource, u64::MAX);
                assert_same(&words(&area), &at_fork);
                churn(&area, 2);
            });
            limit(resource, u64::MAX);
            set(&area, 0..2048, 3);
            child.finish();
            assert_same(&seen(&snap(&area)), &[3; 2048]);
        }
    });
}

#[test]
fn a_fork_past_a_hard_limit_on_address_space_shares_nothing() {
    alone(|| {
        let area = area(300);
        set(&area, 0..300, 1);
        let (rlim_cur, rlim_max) = (1 << 30, 1 << 30);
        // SAFETY: the call only reads the limit.
        unsafe { libc::setrlimit(libc::RLIMIT_AS, &libc::rlimit { rlim_cur, rlim_max }) };
        let child = Child::fork(|| {
            assert_same(&words(&area), &[1; 300]);
            set(&area, 0..300, 2);
        });
        set(&area, 0..300, 3);
        child.finish();
        assert_same(&words(&area), &[3; 300]);
    });
}
