//! What checkers and checkpointers need works in a real guest, and the rest fails cleanly.

use std::fs::{self, File};
use std::io::{IoSlice, Read, Seek, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, PermissionsExt};
use std::time::{Duration, Instant};

use orbit::Area;
use orbit_tests_containment::Canaries;

use crate::support::*;

fn write_a_checkpoint(bytes: &[u8]) -> std::io::Result<Vec<String>> {
    fs::create_dir("new")?;
    let mut file = File::create_new("new/temporary")?;
    assert_eq!(
        file.write_vectored(&[IoSlice::new(b"head"), IoSlice::new(bytes)])?,
        4 + bytes.len()
    );
    file.write_all_at(b"H", 0)?;
    file.set_len(4000)?;
    file.rewind()?;
    let mut start = [0; 5];
    file.read_exact(&mut start)?;
    assert_eq!(&start, b"Headx");
    unsafe {
        let protection = libc::PROT_READ | libc::PROT_WRITE;
        let page = libc::mmap(
            std::ptr::null_mut(),
            4000,
            protection,
            libc::MAP_SHARED,
            file.as_raw_fd(),
            0,
        );
        page.cast::<u8>().add(3).write(b'p');
        assert_eq!(
            (
                libc::msync(page, 4000, libc::MS_SYNC),
                libc::munmap(page, 4000)
            ),
            (0, 0)
        );
    }
    file.sync_all()?;
    file.set_permissions(fs::Permissions::from_mode(0o400))?;
    fs::hard_link("new/temporary", "new/link")?;
    fs::rename("new/link", "new/checkpoint")?;
    fs::remove_file("new/temporary")?;
    fs::read_dir("new")?
        .map(|entry| Ok(entry?.file_name().display().to_string()))
        .collect()
}

#[test]
fn a_task_writes_a_checkpoint() {
    let (orbit, directory) = (orbit(), tempfile::tempdir_in("/dev/shm").unwrap());
    let area = Area::new(|alloc| alloc.vec(&[b'x'; 20_000])).unwrap();
    let names = orbit
        .prepare(&area)
        .arg(directory.path().to_owned())
        .run(|bytes, task| {
            std::env::set_current_dir(task.arg).unwrap();
            write_a_checkpoint(bytes).unwrap()
        });
    assert_eq!(names.unwrap(), ["checkpoint"]);
    let path = directory.path().join("new/checkpoint");
    assert_eq!(
        fs::read(&path).unwrap(),
        [&b"Heap"[..], &[b'x'; 3996]].concat()
    );
    assert_eq!(path.metadata().unwrap().permissions().mode() & 0o777, 0o400);
    assert_eq!(orbit.stats().unwrap().unsupported_system_calls.len(), 0);
}

#[test]
fn a_task_sleeps_and_has_randomness_and_an_identity() {
    let (orbit, start) = (orbit(), Instant::now());
    let ask = |()| unsafe {
        std::thread::sleep(Duration::from_millis(10));
        let mut random = 0_u128;
        assert_eq!(libc::getrandom((&raw mut random).cast(), 16, 0), 16);
        (random, std::process::id(), libc::getuid())
    };
    let first = orbit.call((), ask).unwrap();
    assert!(start.elapsed() >= Duration::from_millis(10));
    assert_ne!(first.1, std::process::id());
    assert_eq!(first.2, unsafe { libc::getuid() });
    crash(&orbit);
    assert_ne!(orbit.call((), ask).unwrap().0, first.0);
}

#[test]
fn a_tasks_clock_lies_between_the_hosts_readings() {
    fn read() -> [i64; 7] {
        let clock = |id| {
            let mut time = libc::timespec {
                tv_sec: 0,
                tv_nsec: 0,
            };
            assert_eq!(unsafe { libc::clock_gettime(id, &mut time) }, 0);
            time.tv_sec * 1_000_000_000 + time.tv_nsec
        };
        let mut day = libc::timeval {
            tv_sec: 0,
            tv_usec: 0,
        };
        unsafe { libc::gettimeofday(&mut day, std::ptr::null_mut()) };
        [
            clock(libc::CLOCK_REALTIME),
            clock(libc::CLOCK_MONOTONIC),
            clock(libc::CLOCK_REALTIME_COARSE),
            clock(libc::CLOCK_MONOTONIC_COARSE),
            clock(libc::CLOCK_BOOTTIME),
            day.tv_sec * 1_000_000 + day.tv_usec,
            unsafe { libc::time(std::ptr::null_mut()) },
        ]
    }
    let orbit = orbit();
    for round in 0..count(3000, 200) {
        if round % 100 == 0 {
            std::thread::sleep(Duration::from_millis(12));
        }
        let (before, [first, second], after) = (
            read(),
            orbit.call((), |()| [read(), read()]).unwrap(),
            read(),
        );
        for clock in 0..7 {
            let readings = [before, first, second, after].map(|all| all[clock]);
            assert!(readings.is_sorted(), "clock {clock}: {readings:?}");
        }
    }
}

#[test]
fn other_system_calls_get_enosys_and_are_counted_by_name() {
    let orbit = orbit();
    let answers = orbit.call((), |()| {
        [
            libc::SYS_msgget,
            libc::SYS_msgget,
            libc::SYS_inotify_init1,
            9999,
        ]
        .map(|number| (unsafe { libc::syscall(number, -1, 0, 0) }, errno()))
    });
    assert_eq!(answers.unwrap(), [(-1, libc::ENOSYS); 4]);
    let counts = orbit.stats().unwrap().unsupported_system_calls;
    assert_eq!(
        Vec::from_iter(counts),
        [("inotify_init1", 1), ("msgget", 2), ("unknown", 1)]
    );
}

#[test]
fn fork_and_exec_fail_cleanly() {
    use std::os::unix::process::CommandExt;
    use std::process::Command;
    fresh(|| {
        let orbit = orbit();
        let failed = orbit.call((), |()| {
            [
                unsafe { libc::fork() } == -1,
                unsafe { libc::popen(c"true".as_ptr(), c"r".as_ptr()) }.is_null(),
                Command::new("/bin/false").spawn().is_err(),
                Command::new("/bin/false").exec().raw_os_error() == Some(libc::EPERM),
            ]
        });
        assert_eq!(failed.unwrap(), [true; 4]);
        assert_eq!(
            (unsafe { libc::wait(std::ptr::null_mut()) }, errno()),
            (-1, libc::ECHILD)
        );
        assert_works(&orbit);
    });
}

#[test]
fn proc_is_no_way_to_the_hosts_memory_or_descriptors() {
    let (orbit, file) = (orbit(), tempfile::tempfile().unwrap());
    let (pid, fd) = (std::process::id(), file.as_raw_fd());
    Canaries::with(|canaries| {
        let shared = canaries.targets().pages()[4] as usize;
        let paths = [
            "/proc/self/mem".to_owned(),
            "/proc/thread-self/mem".to_owned(),
            format!("/proc/{pid}/task/{pid}/mem"),
            format!("/proc/self/map_files/{shared:x}-{:x}", shared + 4096),
            format!("/proc/self/fd/{fd}"),
            format!("/proc/{pid}/fd/{fd}"),
        ];
        let opened = orbit.prepare(()).arg(paths).run(|(), task| {
            task.arg
                .map(|path| File::options().write(true).open(path).is_ok())
        });
        assert_eq!(opened.unwrap(), [false; 6]);
        let written = orbit.call((), move |()| {
            let [from, to] = [c"x".as_ptr() as usize, shared].map(|address| libc::iovec {
                iov_base: address as _,
                iov_len: 1,
            });
            unsafe { libc::process_vm_writev(libc::getpid(), &from, 1, &to, 1, 0) }
        });
        assert_eq!(written.unwrap(), -1);
        assert!(canaries.are_intact());
    });
}
