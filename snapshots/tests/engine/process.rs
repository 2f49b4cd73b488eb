//! What the engine leaves in its process, and how it fares in a restricted one.

use std::fs;
use std::io::{Seek, Write};
use std::os::fd::FromRawFd;
use std::os::unix::fs::FileExt;
use std::thread;
use std::time::Duration;

use orbit_snapshots::{Area, Options, PAGE, Take, Tracker, own_ranges, prepare, tracker};

use crate::support::*;

/// Snapshots an area of each kind through writes, queueing and a thaw.
fn exercise() {
    let pages = scaled(600);
    for area in every_area(pages) {
        for round in 1..4 {
            let (older, expected) = (snap(&area), words(&area));
            set(&area, (0..pages).step_by(round + 1), round as u64);
            assert_exact(&area);
            assert_same(&seen(&older), &expected);
        }
        let expected = words(&area);
        settle(&area);
        assert_same(&words(&area), &expected);
    }
}

fn refuse(call: libc::c_long, errno: i32) {
    let op = |code: u32, jf, k| libc::sock_filter {
        code: code as u16,
        jt: 0,
        jf,
        k,
    };
    let mut filter = [
        op(libc::BPF_LD | libc::BPF_W | libc::BPF_ABS, 0, 0),
        op(libc::BPF_JMP | libc::BPF_JEQ, 1, call.try_into().unwrap()),
        op(
            libc::BPF_RET,
            0,
            libc::SECCOMP_RET_ERRNO | errno.unsigned_abs(),
        ),
        op(libc::BPF_RET, 0, libc::SECCOMP_RET_ALLOW),
    ];
    let program = libc::sock_fprog {
        len: 4,
        filter: filter.as_mut_ptr(),
    };
    // SAFETY: `program` is valid for the call, and binds only this test's own process.
    unsafe {
        assert_eq!(libc::prctl(libc::PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0), 0);
        assert_eq!(
            libc::prctl(libc::PR_SET_SECCOMP, libc::SECCOMP_MODE_FILTER, &program),
            0
        );
    }
}

#[test]
fn results_are_the_same_when_seccomp_refuses_userfaultfd() {
    alone(|| {
        for errno in [libc::EPERM, libc::ENOSYS] {
            Child::fork(|| {
                refuse(libc::SYS_userfaultfd, errno);
                assert_eq!(tracker(), Tracker::Compare);
                exercise();
            })
            .finish();
        }
    });
}

#[test]
fn results_are_the_same_when_no_thread_can_start() {
    alone(|| {
        refuse(libc::SYS_clone3, libc::EAGAIN);
        refuse(libc::SYS_clone, libc::EAGAIN);
        exercise();
    });
}

#[test]
fn results_are_the_same_without_pagemap() {
    alone(|| {
        drop_privileges();
        assert_eq!(tracker(), Tracker::Compare);
        exercise();
    });
}

#[test]
fn prepare_keeps_the_tracker_through_a_drop_of_privileges() {
    alone(|| {
        let privileged = tracker();
        prepare();
        drop_privileges();
        assert_eq!(tracker(), privileged);
        exercise();
    });
}

#[test]
fn the_environment_can_force_the_fallback() {
    alone(|| {
        // SAFETY: no other thread of this process reads the environment now.
        unsafe { std::env::set_var("ORBIT_TRACKER", "compare") };
        assert_eq!(tracker(), Tracker::Compare);
    });
}

#[test]
fn resource_limits_give_errors_that_name_the_remedy() {
    alone(|| {
        let cases = [
            (libc::RLIMIT_FSIZE, 1 << 30, "ulimit -f"),
            (libc::RLIMIT_AS, 8 << 30, "ulimit -v"),
            (libc::RLIMIT_NOFILE, 3, "ulimit -n"),
        ];
        for (resource, value, remedy) in cases {
            limit(resource, value);
            let error = Area::new(&Options::default()).unwrap_err();
            limit(resource, u64::MAX);
            assert!(error.to_string().contains(remedy), "{error}");
            assert_eq!(own_ranges(), []);
        }
    });
}

/// Waits until the other threads sleep. A new one has then had glibc map an arena for its allocations.
fn let_threads_start() {
    use orbit_process::threads::{self, State};
    eventually(|| {
        let clocks: Vec<_> = threads::all()
            .unwrap()
            .map(|id| (id, threads::cpu_time(id)))
            .collect();
        std::thread::sleep(std::time::Duration::from_millis(5));
        let sleeps = |id| threads::state(id).is_ok_and(|it| it == State::Asleep);
        (clocks.iter()).all(|&(id, time)| sleeps(id) && threads::cpu_time(id) == time)
    });
}

#[test]
fn running_out_of_address_space_while_copying_loses_no_page() {
    alone(|| {
        for area in every_area(200) {
            let held = snap(&area);
            set(&area, 0..10, 1);
            drop(snap(&area));
            set(&area, 0..200, 2);
            let_threads_start();
            limit(libc::RLIMIT_AS, 1 << 30);
            let outcome = area.snapshot(Take::default());
            limit(libc::RLIMIT_AS, u64::MAX);
            assert_eq!(outcome.unwrap_err().errno(), libc::ENOMEM);
            assert_same(&seen(&snap(&area)), &[2; 200]);
            assert_same(&seen(&held), &[0; 200]);
        }
    });
}

#[test]
fn a_thousand_areas_fit() {
    alone(|| {
        limit(libc::RLIMIT_NOFILE, 4096);
        let areas: Vec<_> = (0..scaled(1100)).map(|_| area(1)).collect();
        for (area, value) in areas.iter().zip(1..) {
            set(area, [0], value);
            assert_eq!(seen(&snap(area)), [value]);
        }
    });
}

#[test]
fn threads_descriptors_and_mappings_go_with_the_last_area() {
    alone(|| {
        let counts = || {
            [
                entries("/proc/self/task").len(),
                entries("/proc/self/fd").len(),
            ]
        };
        let before = counts();
        let settled = || eventually(|| counts() == before && own_ranges().is_empty());
        exercise();
        settled();
        // glibc keeps a finished thread's stack and arena, so mappings count from here.
        let mapped = mappings();
        exercise();
        settled();
        assert!(mappings() <= mapped + 4);
    });
}

#[test]
fn the_background_thread_blocks_signals_and_falls_idle() {
    alone(|| {
        let area = area(10_000);
        let older = snap(&area);
        set(&area, 0..1000, 1);
        drop((snap(&area), older));
        let field = |name: &str| {
            let statuses = entries("/proc/self/task")
                .into_iter()
                .map(|task| fs::read_to_string(task.join("status")).unwrap());
            let ours = statuses
                .into_iter()
                .find(|status| status.contains("orbit-snapshots"))?;
            ours.lines()
                .find_map(|line| Some(line.strip_prefix(name)?.trim().to_owned()))
        };
        eventually(|| field("SigBlk:").is_some());
        let blocked = u64::from_str_radix(&field("SigBlk:").unwrap(), 16).unwrap();
        let unblockable = [libc::SIGKILL, libc::SIGSTOP, 32, 33];
        assert!(
            (1..=64)
                .all(|signal| unblockable.contains(&signal) || blocked >> (signal - 1) & 1 == 1)
        );
        eventually(|| {
            let before = field("voluntary_ctxt_switches:");
            thread::sleep(Duration::from_millis(600));
            field("voluntary_ctxt_switches:") == before && field("State:").unwrap().starts_with('S')
        });
    });
}

#[test]
fn core_dumps_hold_the_area_and_none_of_our_other_mappings() {
    alone(|| {
        let area = area(1024);
        let dumped = || {
            let (ours, mut range, mut total) = (own_ranges(), 0..0, 0);
            for line in fs::read_to_string("/proc/self/smaps").unwrap().lines() {
                let address = |text| usize::from_str_radix(text, 16).ok();
                let first = line.split(' ').next().and_then(|word| word.split_once('-'));
                if let Some(found) =
                    first.and_then(|(start, end)| Some(address(start)?..address(end)?))
                {
                    range = found;
                } else if line.starts_with("VmFlags:") && !line.contains(" dd") {
                    total += range.len()
                        * usize::from(ours.iter().any(|own| own.contains(&range.start)));
                }
            }
            total / PAGE
        };
        assert_eq!(dumped(), 1024);
        let older = snap(&area);
        set(&area, 0..10, 1);
        let mut reader = Reader::new(&older);
        reader.words(&snap(&area));
        assert_eq!(dumped(), 1024);
        drop(older);
        settle(&area);
        assert_eq!(dumped(), 1024);
    });
}

#[test]
fn locking_future_memory_does_not_make_views_stale() {
    alone(|| {
        let area = area(300);
        let mut reader = Reader::new(&snap(&area));
        // SAFETY: the call takes no pointer.
        assert_eq!(unsafe { libc::mlockall(libc::MCL_FUTURE) }, 0);
        for round in 1..3 {
            set(&area, 0..300, round);
            assert_same(&reader.words(&snap(&area)), &[round; 300]);
        }
    });
}

#[test]
fn the_fast_tracker_is_used_wherever_the_kernel_offers_it() {
    const UFFDIO_API: libc::Ioctl = 0xc018_aa3f;
    const WP_SHMEM_ASYNC: u64 = 1 << 12 | 1 << 15;
    alone(|| {
        let mut api = [0xaa, 0, 0u64];
        // SAFETY: no other thread reads the environment, and `api` has the kernel's layout.
        unsafe {
            std::env::remove_var("ORBIT_TRACKER");
            let fd = libc::syscall(libc::SYS_userfaultfd, 1);
            libc::ioctl(fd.try_into().unwrap(), UFFDIO_API, api.as_mut_ptr());
        }
        let offered = api[1] & WP_SHMEM_ASYNC == WP_SHMEM_ASYNC;
        assert_eq!(tracker() == Tracker::PagemapScan, offered);
    });
}

#[test]
fn areas_work_on_after_the_program_reuses_their_descriptors_and_spare_its_files() {
    alone(|| {
        prepare();
        let areas: Vec<_> = every_area(100).collect();
        areas.iter().for_each(|area| drop((snap(area), snap(area))));
        let child = Child::fork(|| {});
        close_all();
        let new_file = |_| {
            // SAFETY: the name is a C string, and the descriptor is new.
            let mut file =
                unsafe { fs::File::from_raw_fd(libc::memfd_create(c"data".as_ptr(), 0)) };
            file.write_all(&[7; MIB]).unwrap();
            file
        };
        let files: Vec<_> = (0..16).map(new_file).collect();
        child.finish();
        for area in areas {
            for round in 1..4 {
                area.grow(area.len() + MIB / 4).unwrap();
                set(&area, 0..area.len() / PAGE, round);
                assert_same(&seen(&snap(&area)), &vec![round; area.len() / PAGE]);
                settle(&area);
            }
            Child::fork(|| assert!(files.iter().all(|file| file.metadata().is_ok()))).finish();
        }
        exercise();
        for mut file in files {
            assert_eq!(file.stream_position().unwrap(), MIB as u64);
            let mut bytes = vec![0; MIB];
            file.read_exact_at(&mut bytes, 0).unwrap();
            assert!(bytes.iter().all(|&byte| byte == 7));
        }
    });
}

#[test]
fn a_write_to_an_areas_descriptor_fails_and_changes_nothing() {
    alone(|| {
        let area = area(100);
        let is_area = |link: &_| {
            fs::read_link(link).is_ok_and(|to| to.to_string_lossy().contains("orbit-area"))
        };
        let link = entries("/proc/self/fd").into_iter().find(is_area).unwrap();
        let fd = link.file_name().unwrap().to_str().unwrap().parse().unwrap();
        // SAFETY: the call only reads the bytes.
        assert_eq!(unsafe { libc::write(fd, b"hi".as_ptr().cast(), 2) }, -1);
        assert_same(&words(&area), &[0; 100]);
    });
}
