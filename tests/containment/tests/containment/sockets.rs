//! Tasks use sockets through `std`, and failures name what was refused.

use std::fs::File;
use std::io::Write;
use std::net::{Shutdown, TcpListener, TcpStream};
use std::time::Duration;

use orbit::Orbit;

use crate::support::*;

#[test]
fn a_task_uploads_over_tcp() {
    let server = TcpListener::bind("127.0.0.1:0").unwrap();
    let (orbit, address) = (orbit(), server.local_addr().unwrap());
    let upload = orbit.prepare(()).start(move |(), _| {
        let mut stream = TcpStream::connect_timeout(&address, PATIENCE).unwrap();
        stream.set_nodelay(true).unwrap();
        stream.set_write_timeout(Some(PATIENCE)).unwrap();
        stream.write_all(&vec![b'x'; 8 * MIB]).unwrap();
        stream.shutdown(Shutdown::Write).unwrap();
        std::io::read_to_string(stream).unwrap()
    });
    let mut peer = server.accept().unwrap().0;
    assert!(std::io::read_to_string(&peer).unwrap() == "x".repeat(8 * MIB));
    peer.write_all(b"stored").unwrap();
    drop(peer);
    assert_eq!(promptly(&upload.unwrap()).unwrap(), "stored");
}

#[test]
fn a_stopped_task_leaves_no_connection_open() {
    let server = TcpListener::bind("127.0.0.1:0").unwrap();
    let (orbit, address) = (orbit(), server.local_addr().unwrap());
    let call = running(&orbit, move || {
        drop(std::io::read_to_string(
            TcpStream::connect(address).unwrap(),
        ))
    });
    let peer = server.accept().unwrap().0;
    call.cancel();
    peer.set_read_timeout(Some(PATIENCE)).unwrap();
    assert_eq!(std::io::read_to_string(peer).unwrap(), "");
}

#[test]
fn a_crash_names_the_refusals_of_its_own_call() {
    let orbit = Orbit::builder("offline").network(false).spawn().unwrap();
    let report = |task: fn()| orbit.call((), move |()| task()).unwrap_err().to_string();
    let cases: [(fn(), &str); 7] = [
        (
            || assert!(unsafe { libc::wait(std::ptr::null_mut()) } >= 0),
            "`wait4` was refused: a task has no children",
        ),
        (
            || drop(File::open("/proc/self/ns/net").unwrap()),
            "`openat` was refused: the path leads through a magic link",
        ),
        (
            || drop(TcpListener::bind("127.0.0.1:0").unwrap()),
            "`socket` was refused: this orbit forbids sockets; allow",
        ),
        (
            || assert!(unsafe { libc::fork() } >= 0),
            "`fork` was refused: a task cannot start a process; start",
        ),
        (
            || assert!(unsafe { libc::inotify_init1(0) } >= 0),
            "`inotify_init1` was refused: orbits do not support it; make",
        ),
        (
            || assert!(unsafe { libc::mlockall(libc::MCL_CURRENT) } >= 0),
            "`mlockall` was refused: a task cannot lock",
        ),
        (
            || assert!(unsafe { libc::flock(1, libc::LOCK_UN) } >= 0),
            "`flock` was refused: it would change",
        ),
    ];
    for (task, expected) in cases {
        let report = report(task);
        assert!(report.contains(expected), "{report}");
        assert_eq!(report.matches("before that").count(), 1, "{report}");
    }
    assert_eq!(orbit.call((), |()| unsafe { libc::fork() }).unwrap(), -1);
    assert!(
        orbit
            .stats()
            .unwrap()
            .last_refusal
            .unwrap()
            .contains("`fork`")
    );
    let report = report(|| drop(File::open("/no/such/file").unwrap()));
    assert!(!report.contains("refused"), "{report}");
}

#[test]
fn an_error_that_a_task_returns_names_the_refusals_of_its_own_call() {
    let orbit = Orbit::builder("offline").network(false).spawn().unwrap();
    let listen = |()| TcpListener::bind("127.0.0.1:0").map(drop);
    let refused = orbit.try_call_async((), listen).unwrap();
    let missing = orbit.try_call((), |()| File::open("/no/such/file").map(drop));
    assert!(!missing.unwrap_err().to_string().contains("refused"));
    for error in [refused.wait(), orbit.try_call((), listen)].map(Result::unwrap_err) {
        assert_eq!(error.errno(), libc::EPERM);
        for text in [error.to_string(), format!("{error:?}")] {
            assert!(text.contains("`socket` was refused: this orbit"), "{text}");
        }
    }
}

#[test]
fn mapping_a_file_that_was_not_granted_is_explained() {
    let (orbit, file) = (orbit(), tempfile::tempfile().unwrap());
    let fd = std::os::fd::AsRawFd::as_raw_fd(&file);
    let map = move |()| unsafe {
        let mapped = libc::mmap(std::ptr::null_mut(), 1, 0, libc::MAP_SHARED, fd, 0);
        assert_ne!(mapped, libc::MAP_FAILED);
    };
    let report = orbit.call((), map).unwrap_err().to_string();
    let expected = format!("`mmap` was refused: descriptor {fd} is the host's");
    assert!(report.contains(&expected), "{report}");
}

#[test]
fn a_missed_deadline_names_the_refusal_that_was_retried() {
    let orbit = orbit();
    let call = running(&orbit, || while unsafe { libc::inotify_init1(0) } < 0 {});
    eventually(|| orbit.stats().unwrap().refused_system_calls > 1);
    change_limits(&orbit, |limits| {
        limits.timeout = Some(Duration::from_millis(1))
    });
    let report = promptly(&call).unwrap_err().to_string();
    assert_eq!(
        report.matches("`inotify_init1` was refused").count(),
        1,
        "{report}"
    );
}

#[test]
fn getrlimit_tells_how_many_descriptors_a_task_can_open() {
    fresh(|| {
        let set_hosts = |rlim_cur| unsafe {
            let mut limit = std::mem::zeroed();
            libc::getrlimit(libc::RLIMIT_NOFILE, &mut limit);
            assert_eq!(
                libc::setrlimit(libc::RLIMIT_NOFILE, &libc::rlimit { rlim_cur, ..limit }),
                0
            );
        };
        let measure = |orbit: &Orbit| {
            let task = |()| {
                let promised = unsafe { libc::sysconf(libc::_SC_OPEN_MAX) }.unsigned_abs() as usize;
                let files: Vec<_> = (0..).map_while(|_| File::open("/dev/null").ok()).collect();
                (promised, files.len())
            };
            orbit.call((), task).unwrap()
        };
        set_hosts(1024);
        let orbit = Orbit::builder("many")
            .descriptor_limit(400)
            .spawn()
            .unwrap();
        assert_eq!(measure(&orbit), (400, 400));
        let refusal = orbit.stats().unwrap().last_refusal.unwrap();
        assert!(refusal.contains("limit of 400 descriptors"), "{refusal}");
        change_limits(&orbit, |limits| limits.descriptors = 20);
        assert_eq!(measure(&orbit), (20, 20));

        change_limits(&orbit, |limits| limits.descriptors = usize::MAX);
        let (promised, opened) = measure(&orbit);
        assert!(
            (700..768).contains(&opened) && promised == opened,
            "{promised} {opened}"
        );
    });
}
