//! The life of the host's process: its start, its privileges and its end.

use std::io::{BufRead, BufReader, Read};
use std::os::unix::process::ExitStatusExt;
use std::process::Stdio;

use orbit::{Area, Error, Orbit};
use orbit_tests_containment::Usage;

use crate::support::*;

#[test]
fn an_unused_library_leaves_no_thread_descriptor_or_handler() {
    fresh(|| {
        assert!(
            !std::fs::read_to_string("/proc/self/maps")
                .unwrap()
                .contains("200000000000-")
        );
        // Rust's own start-up handles these two, and glibc takes 33 with the first thread.
        let expected = [libc::SIGSEGV, libc::SIGBUS, 33]
            .map(|signal| 1_u64 << (signal - 1))
            .iter()
            .sum::<u64>();
        let status = std::fs::read_to_string("/proc/self/status").unwrap();
        let caught = status
            .split_once("SigCgt:\t")
            .unwrap()
            .1
            .lines()
            .next()
            .unwrap();
        assert_eq!(u64::from_str_radix(caught, 16).unwrap() & !expected, 0);
        let is_ours = |target: &String| {
            ["kvm", "memfd", "anon_inode", "/proc/"]
                .iter()
                .any(|kind| target.contains(kind))
        };
        assert!(!descriptors().values().any(is_ours));
        // The harness has its main thread, and perhaps one for the test.
        let on_main = unsafe { libc::gettid() == libc::getpid() };
        assert_eq!(
            (Usage::now().threads, Usage::now().timers),
            (2 - usize::from(on_main), 0)
        );
    });
}

/// Gives up root, if this process has it.
pub(crate) fn drop_root() {
    const NOBODY: u32 = 65_534;
    unsafe {
        if libc::geteuid() == 0 {
            assert_eq!(
                (
                    libc::setgroups(0, std::ptr::null()),
                    libc::setgid(NOBODY),
                    libc::setuid(NOBODY)
                ),
                (0, 0, 0)
            );
        }
    }
}

#[test]
fn orbits_work_after_the_host_drops_root() {
    fresh(|| {
        orbit::prepare().unwrap();
        let early = orbit();
        let busy = running(&early, spin);
        drop_root();
        busy.cancel();
        let mut area = Area::new(|alloc| alloc.vec(&vec![0_u8; 4 * MIB])).unwrap();
        let late = Orbit::builder("late")
            .cpu_percent(50)
            .memory_limit(8 << 20)
            .spawn()
            .unwrap();
        for (orbit, value) in [(&early, 1), (&late, 2), (&late, 3)] {
            area[MIB] = value;
            let call = orbit
                .call_async(&area, |bytes| (bytes[MIB], unsafe { libc::geteuid() }))
                .unwrap();
            area[MIB] = 0;
            assert_eq!(call.wait().unwrap(), (value, unsafe { libc::geteuid() }));
            assert!(occupy(orbit).cancel());
            crash(orbit);
        }
    });
}

#[test]
#[ignore = "needs KVM"]
fn a_host_that_drops_root_unprepared_is_told_the_remedy() {
    fresh(|| {
        drop_root();
        let allowed = unsafe { libc::access(c"/dev/kvm".as_ptr(), libc::R_OK | libc::W_OK) } == 0;
        match Orbit::builder("late").backend(orbit::Backend::Kvm).spawn() {
            Ok(_) => assert!(allowed),
            Err(error) => assert!(
                matches!(&error, Error::Unavailable(why) if why.contains("before the program drops")),
                "{error}"
            ),
        }
    });
}

#[test]
fn a_host_that_locks_its_memory_does_not_lock_our_reservations() {
    fresh(|| {
        unsafe extern "C" {
            fn pthread_setattr_default_np(attributes: *const libc::pthread_attr_t) -> i32;
        }
        unsafe {
            // Threads' stacks are locked too, and must fit an ordinary user's allowance.
            let mut small = std::mem::zeroed();
            libc::pthread_attr_init(&mut small);
            libc::pthread_attr_setstacksize(&mut small, MIB);
            assert_eq!(pthread_setattr_default_np(&small), 0);
            // With `MCL_ONFAULT` a failure shows in the count, and does not fill the machine.
            assert_eq!(libc::mlockall(libc::MCL_FUTURE | libc::MCL_ONFAULT), 0);
        }
        let orbit = orbit();
        orbit
            .call((), |()| {
                drop(std::hint::black_box(Vec::<u8>::with_capacity(512 * MIB)))
            })
            .unwrap();
        crash(&orbit);
        assert_works(&orbit);
        assert!(Usage::status("VmLck:") < 256 << 10);
    });
}

/// `mlockall(MCL_CURRENT)` fills every accessible mapping, and so does Redis after a crash.
#[test]
fn reservations_are_inaccessible_until_they_are_used() {
    fn accessible_bytes() -> usize {
        let maps = std::fs::read_to_string("/proc/self/maps").unwrap();
        let open = maps.lines().filter(|line| !line.contains(" ---"));
        let size = |line: &str| {
            let (start, end) = line.split_once(' ').unwrap().0.split_once('-').unwrap();
            usize::from_str_radix(end, 16).unwrap() - usize::from_str_radix(start, 16).unwrap()
        };
        open.map(size).sum()
    }
    fresh(|| {
        let before = accessible_bytes();
        let (orbit, area) = (orbit(), Area::new(|_| 1_u8).unwrap());
        let call = orbit.prepare(&area).start(|_, task| {
            // A task's `munmap` of addresses that it never used opens nothing either.
            let block = std::hint::black_box(vec![1_u8; 3 * MIB]);
            let far = (block.as_ptr() as usize + 1024 * MIB).next_multiple_of(MIB);
            assert_eq!(unsafe { libc::munmap(far as _, 8192 * MIB) }, 0);
            task.push(&block).unwrap();
        });
        let call = call.unwrap();
        let pushed: Vec<u8> = call.pull().unwrap().unwrap().decode().unwrap();
        assert_eq!(pushed.len(), 3 * MIB);
        call.wait().unwrap();
        crash(&orbit);
        assert_works(&orbit);
        let added = accessible_bytes() - before;
        assert!(added < 256 * MIB, "{} MiB", added / MIB);
    });
}

#[test]
fn a_host_that_exits_or_is_killed_leaves_nothing_behind() {
    let mut command = rerun(|| {
        let orbits = [orbit(), orbit()];
        let calls = [running(&orbits[0], spin), occupy(&orbits[1])];
        let child = unsafe { libc::waitpid(-1, std::ptr::null_mut(), libc::WNOHANG) };
        assert_eq!((child, errno()), (-1, libc::ECHILD));
        std::mem::forget((orbits, calls));
        println!("stuck");
        std::io::stdin().read_to_end(&mut Vec::new()).unwrap();
    });
    for killed in [false, true] {
        let mut child = command
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let mut lines = BufReader::new(child.stdout.take().unwrap()).lines();
        assert!(lines.any(|line| line.unwrap() == "stuck"));
        if killed {
            child.kill().unwrap();
        }
        drop(child.stdin.take());
        let status = reap(&mut child);
        assert_eq!(
            (status.success(), status.signal()),
            (!killed, killed.then_some(libc::SIGKILL))
        );
        // The orbits had this pipe open too, so it ends only if they are gone.
        assert!(lines.count() <= 1);
    }
}

#[test]
fn a_core_dump_leaves_out_our_reservations() {
    fresh(|| {
        let (orbit, area) = (
            orbit(),
            Area::new(|alloc| alloc.vec(&vec![1_u8; 4 * MIB])).unwrap(),
        );
        let call = orbit.prepare(&area).start(|bytes, task| {
            bytes.fill(2);
            drop(std::hint::black_box(Vec::<u8>::with_capacity(900 * MIB)));
            let mut update = task.update();
            update.reserve(300 * MIB).unwrap();
            update.push().unwrap();
        });
        call.unwrap().wait().unwrap();

        // The kernel dumps no mapping that is marked `dd`, and of those that cannot be read only
        // the few that were ever written.
        let (mut size, mut dumped) = (0, 0);
        for line in std::fs::read_to_string("/proc/self/smaps").unwrap().lines() {
            let words: Vec<_> = line.split_whitespace().collect();
            match words[0] {
                "Size:" => size = words[1].parse::<usize>().unwrap() << 10,
                "VmFlags:" if words.contains(&"rd") && !words.contains(&"dd") => dumped += size,
                _ => {}
            }
        }
        assert!(dumped < 256 * MIB, "{} MiB", dumped / MIB);
        assert!(Usage::status("VmSize:") > 64 << 20);
    });
}
