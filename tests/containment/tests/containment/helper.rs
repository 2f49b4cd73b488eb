//! The process back end's helper is out of the host's way, and out of reach of its memory.

use std::collections::BTreeSet;
use std::fs;
use std::io::{BufRead, BufReader, Read};
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::process::Stdio;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use libc::{MAP_PRIVATE, MAP_SHARED, PROT_READ, PROT_WRITE};
use orbit::{Area, Backend, Builder, Cause, Orbit};
use orbit_guest_runtime::{HELPER_ELF, abi, helper};
use orbit_tests_containment::Canaries;

use crate::support::*;

fn builder() -> Builder<'static> {
    let builder = Orbit::builder("helped").backend(Backend::Process);
    builder.timeout(FOR_EVER)
}

fn helped() -> Orbit {
    let orbit = builder().spawn().unwrap();
    assert_works(&orbit);
    orbit
}

fn field(pid: i32, label: &str) -> Option<String> {
    let status = fs::read_to_string(format!("/proc/{pid}/status")).ok()?;
    let value = status.lines().find_map(|line| line.strip_prefix(label))?;
    Some(value.trim().to_owned())
}

fn children_of(parent: i32) -> Vec<i32> {
    let names = fs::read_dir("/proc").unwrap().flatten();
    let pids = names.filter_map(|entry| entry.file_name().to_str()?.parse().ok());
    (pids.filter(|pid| field(*pid, "PPid:") == Some(parent.to_string()))).collect()
}

/// The keeper and the helper of this process's one orbit.
pub(crate) fn processes() -> [i32; 2] {
    let [keeper] = children_of(unsafe { libc::getpid() }).try_into().unwrap();
    let [helper] = children_of(keeper).try_into().unwrap();
    let names = [keeper, helper].map(|pid| field(pid, "Name:").unwrap());
    assert_eq!(names, ["orbit-keeper", "orbit-helper"]);
    [keeper, helper]
}

fn has_ended(pid: i32) -> bool {
    field(pid, "State:").is_none_or(|state| state.starts_with(['Z', 'X']))
}

fn mappings_of(pid: i32) -> String {
    fs::read_to_string(format!("/proc/{pid}/maps")).unwrap()
}

/// The file with the memory of this process's one orbit, if that is open.
fn orbits_file() -> Option<fs::File> {
    let (fd, _) = (descriptors().into_iter()).find(|(_, name)| name.contains("orbit-memory"))?;
    Some(fs::File::open(format!("/proc/self/fd/{fd}")).unwrap())
}

fn bytes_in(file: &fs::File) -> usize {
    file.metadata().unwrap().blocks() as usize * 512
}

#[test]
fn a_helper_has_none_of_the_hosts_mappings_or_descriptors() {
    fresh(|| {
        let _inheritable = unsafe { libc::fcntl(1, libc::F_DUPFD, 200) };
        let (orbit, area) = (
            helped(),
            Area::new(|alloc| alloc.vec(&[1_u8; 9999])).unwrap(),
        );
        orbit.call(&area, |bytes| bytes[0] += bytes[9998]).unwrap();
        let [keeper, helper] = processes();
        let mappings = mappings_of(helper);
        for line in mappings.lines().filter(|it| !it.ends_with("[vsyscall]")) {
            assert!(line.contains("/memfd:orbit-"), "{line}");
            assert_eq!(
                line.contains("orbit-area"),
                line.contains(" r--p "),
                "{line}"
            );
        }
        assert!(mappings.contains("orbit-area"), "{mappings}");
        let open = |pid| {
            let entries = fs::read_dir(format!("/proc/{pid}/fd")).unwrap().flatten();
            let targets = entries.flat_map(|entry| fs::read_link(entry.path()));
            Vec::from_iter(targets.map(|it| it.display().to_string()[..7].to_owned()))
        };
        assert_eq!(open(helper), ["/memfd:", "socket:", "socket:"]);
        eventually(|| open(keeper).is_empty() && field(keeper, "Seccomp:").unwrap() == "2");
        let directory = fs::read_link(format!("/proc/{helper}/cwd")).unwrap();
        assert_eq!(directory.to_str(), Some("/"));
    });
}

/// After a `fork`, each of the host's pages would fault at its next write.
#[test]
fn making_a_helper_leaves_the_hosts_page_tables_alone() {
    const SIZE: usize = 16 * MIB;
    fresh(|| {
        let memory = map(SIZE, PROT_READ | PROT_WRITE, MAP_PRIVATE);
        let faults_of_a_pass = || unsafe {
            let [mut before, mut after]: [libc::rusage; 2] = std::mem::zeroed();
            libc::getrusage(libc::RUSAGE_THREAD, &mut before);
            memory.write_bytes(1, SIZE);
            libc::getrusage(libc::RUSAGE_THREAD, &mut after);
            after.ru_minflt - before.ru_minflt
        };
        unsafe { libc::madvise(memory, SIZE, libc::MADV_NOHUGEPAGE) };
        assert!(faults_of_a_pass() >= 4096);
        let _orbit = helped();
        assert!(faults_of_a_pass() < 1024);
    });
}

#[test]
fn a_subreaper_hears_nothing_of_helpers_however_they_end() {
    static SIGNALS: AtomicU64 = AtomicU64::new(0);
    extern "C" fn count(_: i32) {
        SIGNALS.fetch_add(1, Relaxed);
    }
    fresh(|| unsafe {
        assert_eq!(libc::prctl(libc::PR_SET_CHILD_SUBREAPER, 1), 0);
        libc::signal(libc::SIGCHLD, count as *const () as usize);
        let has_no_child = |options| {
            let child = libc::waitpid(-1, std::ptr::null_mut(), libc::WNOHANG | options);
            (child, errno()) == (-1, libc::ECHILD)
        };
        let orbit = helped();
        crash(&orbit);
        libc::kill(processes()[1], libc::SIGKILL);
        assert!(orbit.call((), |()| ()).is_err());
        let _busy = running(&orbit, spin);
        assert!(has_no_child(0));
        drop(orbit);
        assert!(has_no_child(libc::__WALL));
        assert_eq!(SIGNALS.load(Relaxed), 0);
    });
}

#[test]
fn a_helper_ignores_every_signal_that_can_be_ignored() {
    fresh(|| {
        let (orbit, (reader, writer)) = (helped(), std::io::pipe().unwrap());
        let (before, fd) = (processes(), orbit.grant(&reader).unwrap());
        let send_all = || {
            let signals = (1..=64).filter(|it| ![libc::SIGKILL, libc::SIGSTOP].contains(it));
            for (signal, pid) in signals.flat_map(|it| before.map(|pid| (it, pid))) {
                assert_eq!(unsafe { libc::kill(pid, signal) }, 0);
            }
        };
        send_all();
        let read = move || unsafe { libc::read(fd, [0_u8].as_mut_ptr().cast(), 1) };
        let call = running(&orbit, move || assert_eq!(read(), 0));
        send_all();
        drop(writer);
        promptly(&call).unwrap();
        let call = running(&orbit, spin);
        send_all();
        assert!(call.cancel());
        assert_works(&orbit);
        assert_eq!((processes(), orbit.stats().unwrap().crashes), (before, 0));
    });
}

#[test]
fn a_killed_helper_fails_one_call_and_is_replaced() {
    fresh(|| {
        // The helper's status must not depend on this.
        unsafe { libc::signal(libc::SIGCHLD, libc::SIG_IGN) };
        let (orbit, area) = (helped(), Area::new(|_| 7_u8).unwrap());
        for (victim, is_busy) in [(1, true), (1, false), (0, true), (0, false)] {
            let (old, busy) = (processes(), is_busy.then(|| running(&orbit, spin)));
            unsafe { libc::kill(old[victim], libc::SIGKILL) };
            eventually(|| old.into_iter().all(has_ended));
            let call = busy.unwrap_or_else(|| orbit.call_async((), |()| ()).unwrap());
            let error = promptly(&call).unwrap_err();
            assert_eq!(error.crash().unwrap().cause, Cause::Signal(libc::SIGKILL));
            assert!(error.to_string().contains("helper process was killed"));
            assert_eq!(orbit.call(&area, |number| *number).unwrap(), 7);
        }
        assert_eq!(orbit.stats().unwrap().restarts, 4);
    });
}

#[test]
fn a_stopped_helper_does_not_hold_up_a_cancellation() {
    fresh(|| {
        let orbit = helped();
        let call = running(&orbit, spin);
        let [_, helper] = processes();
        unsafe { libc::kill(helper, libc::SIGSTOP) };
        assert!(call.cancel());
        assert!(matches!(promptly(&call), Err(orbit::Error::Cancelled)));
        // The call may have ended before the helper was needed.
        unsafe { libc::kill(helper, libc::SIGCONT) };
        assert_works(&orbit);
    });
}

#[test]
fn a_helper_that_is_held_up_is_killed_only_when_its_call_must_end() {
    fresh(|| {
        let orbit = helped();
        // This limit interrupts the task all the time.
        change_limits(&orbit, |limits| limits.cpu_percent = 90);
        let [_, helper] = processes();
        let call = running(&orbit, spin);
        unsafe { libc::kill(helper, libc::SIGSTOP) };
        let outcome = call.wait_timeout(Duration::from_secs(5));
        assert!(outcome.is_none(), "{outcome:?}");
        unsafe { libc::kill(helper, libc::SIGCONT) };
        assert!(call.cancel());
        assert_works(&orbit);

        let [_, helper] = processes();
        unsafe { libc::kill(helper, libc::SIGSTOP) };
        let limit = Some(Duration::from_millis(200));
        change_limits(&orbit, |limits| limits.timeout = limit);
        let error = orbit.call((), |()| spin()).unwrap_err();
        assert!(matches!(error, orbit::Error::TimedOut { .. }), "{error}");
        // The call may have ended before the helper was needed.
        unsafe { libc::kill(helper, libc::SIGCONT) };
        change_limits(&orbit, |limits| limits.timeout = None);
        assert_works(&orbit);
    });
}

#[test]
fn a_helper_outlives_its_creating_thread_and_not_its_host() {
    let mut command = rerun(|| {
        let orbit = std::thread::spawn(helped).join().unwrap();
        let _busy = running(&orbit, spin);
        let [keeper, helper] = processes();
        // A host that is no longer root may not signal them.
        crate::process::drop_root();
        println!("helped by {keeper} {helper}");
        let mut ending = [0];
        if std::io::stdin().read(&mut ending).unwrap() == 1 {
            use std::os::unix::process::CommandExt;
            panic!("{}", std::process::Command::new("/bin/cat").exec());
        }
        std::process::exit(0);
    });
    for ending in ["exit", "kill", "exec"] {
        let piped = command.stdin(Stdio::piped()).stdout(Stdio::piped());
        let mut host = piped.spawn().unwrap();
        let mut lines = BufReader::new(host.stdout.take().unwrap()).lines();
        let line = lines.find_map(|it| Some(it.ok()?.strip_prefix("helped by ")?.to_owned()));
        let pids: Vec<i32> = line.unwrap().split(' ').flat_map(str::parse).collect();
        assert!(pids.len() == 2 && !pids.iter().copied().any(has_ended));
        match ending {
            "exit" => drop(host.stdin.take()),
            "kill" => host.kill().unwrap(),
            _ => std::io::Write::write_all(host.stdin.as_mut().unwrap(), b"x").unwrap(),
        }
        eventually(|| pids.iter().copied().all(has_ended));
        drop(host.stdin.take());
        assert_eq!(reap(&mut host).success(), ending != "kill");
    }
}

#[test]
fn helpers_work_in_a_host_that_is_neither_root_nor_dumpable() {
    fresh(|| {
        let early = helped();
        crate::process::drop_root();
        assert_eq!(unsafe { libc::prctl(libc::PR_SET_DUMPABLE, 0) }, 0);
        let area = Area::new(|_| 5_u8).unwrap();
        for orbit in [early, helped()] {
            assert!(running(&orbit, spin).cancel());
            assert_eq!(orbit.call(&area, |number| *number).unwrap(), 5);
        }
        assert_eq!(children_of(unsafe { libc::getpid() }), []);
        let _orbit = helped();
        // The entries of a process that is not dumpable belong to root.
        let entry = fs::metadata(format!("/proc/{}/fd", processes()[1])).unwrap();
        assert_eq!(entry.uid(), 0);
    });
}

#[test]
fn a_helper_gets_shared_memory_that_has_no_file_in_the_middle_of_a_call() {
    fresh(|| {
        crate::process::drop_root();
        let word = map(4096, PROT_READ | PROT_WRITE, MAP_SHARED).cast::<AtomicU64>();
        let word = unsafe { &*word };
        let (file, area) = (
            unsafe { libc::memfd_create(c"file".as_ptr(), 0) },
            Area::new(|_| 2_u64),
        );
        assert_eq!(unsafe { libc::write(file, [3_u8].as_ptr().cast(), 1) }, 1);
        let everything = builder().inherit_memory(true).inherit_descriptors(true);
        let (orbit, area) = (everything.spawn().unwrap(), area.unwrap());
        for round in 1..=2 {
            let sum = orbit.call(&area, move |number| unsafe {
                let own = libc::mmap(std::ptr::null_mut(), 1, PROT_READ, MAP_SHARED, file, 0);
                let half = std::hint::black_box(0.5);
                *number += 10;
                word.fetch_add(1, Relaxed);
                f64::from(*own.cast::<u8>()) + *number as f64 + half
            });
            assert_eq!((sum.unwrap(), word.load(Relaxed)), (15.5, round));
            crash(&orbit);
        }
    });
}

/// A helper that takes over has no mailbox at first.
#[test]
fn a_system_call_never_gets_the_answer_that_was_relayed_for_an_earlier_one() {
    fresh(|| {
        crate::process::drop_root();
        let word = map(4096, PROT_READ | PROT_WRITE, MAP_SHARED).cast::<AtomicU64>();
        let (word, orbit) = (unsafe { &*word }, builder().inherit_memory(true).spawn());
        let answer = orbit.unwrap().call((), move |()| unsafe {
            // This is what a caller leaves there.
            let relay = &(*(abi::REPLY as *const abi::Reply)).relay;
            relay.value.store(77, Relaxed);
            relay.state.store(abi::Relay::ANSWERED, Relaxed);
            word.fetch_add(1, Relaxed);
            libc::syscall(libc::SYS_close, -1)
        });
        assert_eq!(answer.unwrap(), -1);
    });
}

#[test]
fn reading_memory_that_was_never_writable_takes_none() {
    const SIZE: usize = 64 * MIB;
    fresh(|| {
        let orbit = builder().memory_limit(8 * MIB as u64).spawn().unwrap();
        let sum = orbit.call((), |()| unsafe {
            let zeros = map(SIZE, PROT_READ, MAP_PRIVATE).cast::<u8>();
            let read = |offset| zeros.add(offset).read_volatile();
            let sum = || (0..SIZE).step_by(4096).map(read).sum::<u8>();
            let (before, page) = (sum(), zeros.add(3 * MIB));
            assert_eq!(libc::mprotect(page.cast(), 1, PROT_READ | PROT_WRITE), 0);
            page.write_volatile(1);
            assert_eq!(libc::mprotect(page.cast(), 1, PROT_READ), 0);
            (before, sum())
        });
        assert_eq!(sum.unwrap(), (0, 1));
        assert!(bytes_in(&orbits_file().unwrap()) < SIZE / 2);
    });
}

#[test]
fn a_result_that_outlasts_its_orbit_keeps_neither_its_memory_nor_its_file() {
    const SIZE: usize = 16 * MIB;
    fresh(|| {
        let orbit = helped();
        let call = orbit.call_async((), |()| Vec::leak(vec![1_u8; SIZE]).as_ptr() as usize);
        let (call, file) = (call.unwrap(), orbits_file().unwrap());
        eventually(|| bytes_in(&file) >= SIZE);
        drop(orbit);
        assert!(bytes_in(&file) < SIZE / 4);
        drop(file);
        assert!(orbits_file().is_none());
        drop(call);
    });
}

#[test]
fn a_task_never_runs_in_memory_that_could_not_be_cleared() {
    fresh(|| {
        let orbit = helped();
        crate::systemd::refuse_in_all_threads(syscalls::Sysno::fallocate);
        let seen = orbit.call((), |()| unsafe {
            let page = map(4096, PROT_READ | PROT_WRITE, MAP_PRIVATE).cast::<u8>();
            page.write_volatile(1);
            libc::madvise(page.cast(), 4096, libc::MADV_DONTNEED);
            page.read_volatile()
        });
        assert!(seen.is_err(), "{seen:?}");
        let error = builder().spawn().unwrap_err();
        assert!(error.to_string().contains("fallocate"), "{error}");
    });
}

#[test]
fn an_orbit_whose_descriptors_are_closed_says_so_and_gets_new_ones() {
    fresh(|| {
        for part in ["orbit-memory", "socket:", "orbit-"] {
            let (before, mut area) = (descriptors(), Area::new(|_| 1_u64).unwrap());
            let (orbit, file) = (helped(), tempfile::tempfile().unwrap());
            let mut ours = descriptors();
            ours.retain(|fd, name| !before.contains_key(fd) && name.contains(part));
            assert!(!ours.is_empty());
            for fd in ours.keys() {
                assert_eq!(unsafe { libc::dup2(file.as_raw_fd(), *fd) }, *fd);
            }
            let error = orbit.call(&area, |number| *number).unwrap_err();
            assert!(error.to_string().contains("has closed"), "{error}");
            for value in 2..5 {
                *area = value;
                assert_eq!(orbit.call(&area, |number| *number).unwrap(), value);
                assert_works(&orbit);
            }
            drop(orbit);
            assert_eq!(file.metadata().unwrap().len(), 0);
            ours.keys()
                .for_each(|fd| assert_eq!(unsafe { libc::close(*fd) }, 0));
        }
    });
}

/// Runs the `syscall` at `address` in the helper's own code, as a wild jump might.
fn jump(address: u64, number: i64, arguments: [u64; 6]) {
    let [a, b, c, d, e, f] = arguments;
    unsafe {
        std::arch::asm!(
            "call r12", in("r12") address, in("rax") number,
            in("rdi") a, in("rsi") b, in("rdx") c, in("r10") d, in("r8") e, in("r9") f,
            clobber_abi("C"),
        );
    }
}

#[test]
fn no_jump_into_the_helpers_code_or_write_to_its_data_reaches_the_host() {
    fresh(|| {
        let limit = Duration::from_millis(100);
        let (orbit, area) = (
            helped(),
            Area::new(|alloc| alloc.vec(&[7_u8; 4096])).unwrap(),
        );
        let (code, page) = (
            &HELPER_ELF[..HELPER_ELF.len().min(0x4000)],
            area.as_ptr() as u64,
        );
        let is_call = |offset: &usize| code[*offset..].starts_with(&[0x0f, 0x05]);
        let calls: BTreeSet<_> = (0..code.len()).filter(is_call).collect();
        assert!(calls.len() > 10);
        let shared = (MAP_SHARED | libc::MAP_FIXED) as u64;
        let attempts = [
            (libc::SYS_mprotect, [page, 4096, 3, 0, 0, 0]),
            (libc::SYS_mmap, [page, 4096, 3, shared, 4, 0]),
            (libc::SYS_kill, [std::process::id().into(), 15, 0, 0, 0, 0]),
        ];
        let check = |task: &dyn Fn() -> orbit::Future<()>| {
            let call = task();
            if call.wait_timeout(limit).is_none() {
                call.cancel();
            }
            // The helper may be found broken only by the next call.
            let read = || orbit.call(&area, |bytes| bytes[0]);
            assert_eq!((read().or_else(|_| read()).unwrap(), area[0]), (7, 7));
        };
        Canaries::with(|canaries| {
            for (offset, (number, arguments)) in calls
                .into_iter()
                .step_by(count(1, 8))
                .zip(attempts.into_iter().cycle())
            {
                check(&|| {
                    let call = orbit.call_async(&area, move |bytes| {
                        std::hint::black_box(bytes[0]);
                        jump(helper::CODE + offset as u64, number, arguments);
                        bytes[0] = 8;
                    });
                    call.unwrap()
                });
            }
            for byte in [0, 1, 0xff] {
                let size = (helper::END - helper::CONTROL) as usize;
                let fill =
                    move |()| unsafe { (helper::CONTROL as *mut u8).write_bytes(byte, size) };
                check(&|| orbit.call_async((), fill).unwrap());
            }
            assert!(canaries.are_intact());
        });
    });
}

#[test]
fn a_helpers_time_counts_as_the_orbits_and_the_tasks_and_not_as_a_childs() {
    fresh(|| {
        let (orbit, wanted) = (helped(), Duration::from_millis(300));
        let used = orbit.call((), move |()| {
            let mut time: libc::timespec = unsafe { std::mem::zeroed() };
            let mut rounds = 0;
            // With the thread's time alone, this would take thousands of rounds.
            while Duration::new(
                time.tv_sec.unsigned_abs(),
                time.tv_nsec.unsigned_abs() as u32,
            ) < wanted
            {
                (0..5_000_000).for_each(|it| _ = std::hint::black_box(it));
                unsafe { libc::clock_gettime(libc::CLOCK_PROCESS_CPUTIME_ID, &mut time) };
                rounds += 1;
            }
            rounds
        });
        assert!(used.unwrap() < 500);
        assert!(orbit.stats().unwrap().cpu_time >= wanted);
        drop(orbit);
        let mut usage: libc::rusage = unsafe { std::mem::zeroed() };
        unsafe { libc::getrusage(libc::RUSAGE_CHILDREN, &mut usage) };
        let time = usage.ru_utime;
        assert!(time.tv_sec == 0 && time.tv_usec < 150_000, "{time:?}");
    });
}

#[test]
fn a_helper_follows_an_area_whose_older_snapshot_is_still_in_use() {
    let mut area = Area::new(|alloc| alloc.vec(&vec![0_u32; 400 * 1024])).unwrap();
    let (slow, orbit, mut random) = (helped(), helped(), fastrand::Rng::with_seed(8));
    let _older = slow
        .call_async(&area, |_| std::thread::sleep(FOR_EVER))
        .unwrap();
    let sum = |words: &[u32]| words.iter().step_by(1024).sum::<u32>();
    let mut round = |pages: &[usize], scribble: Option<usize>| {
        pages.iter().for_each(|page| area[page * 1024] += 1);
        let seen = orbit.call(&area, move |words| {
            let seen = sum(words);
            scribble.inspect(|page| words[page * 1024] += 1000);
            seen
        });
        assert_eq!(seen.unwrap(), sum(&area));
    };
    (0..3).for_each(|_| round(&[1, 7], None));
    // The same few pages are renewed in place, so a call takes no more than the exit that ends it.
    let before = orbit.stats().unwrap().exits;
    (0..100).for_each(|_| round(&[1, 7], None));
    assert!(orbit.stats().unwrap().exits - before < 200);
    for _ in 0..count(300, 30) {
        let (most, few) = ([3, 12, 400][random.usize(..3)], random.usize(..4));
        let count = if random.u8(..20) == 0 { 350 } else { few };
        let pages = Vec::from_iter((0..count).map(|_| random.usize(..most)));
        round(&pages, (random.u8(..4) == 0).then(|| random.usize(..most)));
    }
}
