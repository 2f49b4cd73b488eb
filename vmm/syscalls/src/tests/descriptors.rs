//! An orbit's descriptors are its own.

use std::fs::{self, File};
use std::io::{ErrorKind, Read, Write};
use std::os::fd::{AsRawFd, FromRawFd};
use std::os::unix::net::UnixStream;

use libc::*;

use super::{CREATE, Task, alone, count_descriptors};
use crate::{DEFAULT_DESCRIPTORS, Inheritance, Process, kernel};

#[test]
fn closing_and_replacing_everything_affects_only_this_life() {
    let mut log = tempfile::NamedTempFile::new().unwrap();
    let mut task = Task::with(&[log.as_raw_fd(), log.as_raw_fd()]);
    assert_eq!(call!(task, close, log.as_raw_fd()), Err(EBADF));
    ok!(task, close_range, 0, -1, 0);
    assert_eq!(call!(task, write, 1, "lost", 4), Err(EBADF));
    assert_eq!(call!(task, creat, "other", 0o600), Ok(1));
    ok!(task, dup2, 1, log.as_raw_fd());
    ok!(task, write, log.as_raw_fd(), "other", 5);
    log.write_all(b"host ").unwrap();
    task.restart();
    ok!(task, write, 2, "task", 4);
    assert_eq!(fs::read_to_string(log.path()).unwrap(), "host task");
    assert_eq!(fs::read_to_string(task.path("other")).unwrap(), "other");
}

#[test]
fn close_on_exec_is_recorded_but_always_set_in_the_host() {
    let mut task = Task::new();
    let fd = ok!(task, creat, "file", 0o600);
    let copy = ok!(task, fcntl, fd, F_DUPFD_CLOEXEC, 200);
    assert!(copy >= 200);
    assert_eq!([fd, copy].map(|fd| ok!(task, fcntl, fd, F_GETFD)), [0, 1]);
    ok!(task, fcntl, copy, F_SETFD, 0);
    assert_eq!(call!(task, fcntl, copy, F_GETFD), Ok(0));
    let host = task
        .process
        .host_fd(super::number(copy))
        .unwrap()
        .unwrap()
        .as_raw_fd();
    // SAFETY: no pointers.
    assert_eq!(unsafe { fcntl(host, F_GETFD) }, FD_CLOEXEC);
}

#[test]
fn grant_survives_restarts_and_revoking_it_closes_the_socket() {
    alone(|| {
        let (mut task, (mut peer, socket)) = (Task::new(), UnixStream::pair().unwrap());
        let fd = task.grant(&socket);
        drop(socket);
        task.restart();
        let copy = ok!(task, dup, fd);
        ok!(task, write, copy, "hello", 5);
        assert!(task.inheritance.revoke(fd) && !task.inheritance.revoke(fd));
        task.process.remove(fd);
        assert_eq!(call!(task, write, copy, "again", 5), Err(EBADF));
        let mut received = String::new();
        peer.read_to_string(&mut received).unwrap();
        assert_eq!(received, "hello");
        let error = task.inheritance.grant(-100).unwrap_err().to_string();
        assert!(
            error.starts_with("cannot grant descriptor -100: Bad file"),
            "{error}"
        );
    });
}

#[test]
fn grant_never_lands_on_a_file_of_the_task() {
    let mut task = Task::new();
    let stale = task.grant(&tempfile::tempfile().unwrap());
    let fd = ok!(task, open, "log", CREATE, 0o600);
    let copy = ok!(task, dup, fd);
    assert!(![fd, copy].map(super::number).contains(&stale));
    let files: Vec<_> = (0..40).map(|_| tempfile::tempfile().unwrap()).collect();
    for file in &files {
        task.grant(file);
    }
    ok!(task, write, fd, "a", 1);
    ok!(task, write, copy, "b", 1);
    assert_eq!(fs::read_to_string(task.path("log")).unwrap(), "ab");
}

#[test]
fn all_descriptors_means_all_but_orbits_own() {
    alone(|| {
        let (plain, marked) = (tempfile::tempfile().unwrap(), tempfile::tempfile().unwrap());
        // SAFETY: the name is a C string, and the descriptor is new.
        let area = unsafe { File::from_raw_fd(memfd_create(c"orbit-area".as_ptr(), 0)) };
        let pagemap = File::open("/proc/self/pagemap").unwrap();
        let _mark = orbit_process::Mark::new(marked.as_raw_fd());
        let mut few = Inheritance::capture(false).unwrap();
        assert_eq!(few.descriptors.keys().collect::<Vec<_>>(), [&1, &2]);
        let all = Inheritance::capture(true).unwrap();
        let has = |fd| all.descriptors.contains_key(&fd);
        assert!(has(0) && has(plain.as_raw_fd()) && !has(few.descriptors[&1].fd().unwrap()));
        for fd in [&marked, &area, &pagemap].map(AsRawFd::as_raw_fd) {
            assert!(!has(fd));
            assert_eq!(
                few.grant(fd).unwrap_err().kind(),
                ErrorKind::PermissionDenied
            );
        }
    });
}

#[test]
fn shared_descriptions_cannot_be_altered() {
    let (socket, file) = (UnixStream::pair().unwrap(), tempfile::tempfile().unwrap());
    let mut task = Task::with(&[socket.0.as_raw_fd(), file.as_raw_fd()]);
    let (copy, before) = (
        ok!(task, dup, 1),
        kernel::status_flags(socket.0.as_raw_fd()).unwrap(),
    );
    assert_eq!(call!(task, fcntl, copy, F_SETFL, before | O_ASYNC), Ok(0));
    assert_eq!(call!(task, fcntl, copy, F_SETFL, O_NONBLOCK), Err(EPERM));
    assert_eq!(call!(task, ioctl, 1, FIONBIO, [1]), Err(EPERM));
    assert_eq!(call!(task, ioctl, 1, FIOASYNC, [1]), Err(ENOTTY));
    assert_eq!(call!(task, fcntl, 1, F_SETOWN, 0), Err(EINVAL));
    assert_eq!(
        call!(task, setsockopt, 1, SOL_SOCKET, SO_RCVTIMEO, [1, 0], 16),
        Err(EPERM)
    );
    assert_eq!(call!(task, shutdown, 1, SHUT_RDWR), Err(EPERM));
    assert_eq!(call!(task, flock, 2, LOCK_UN), Err(EPERM));
    assert_eq!(call!(task, fcntl, 2, F_SETLK, [1, 0, 0, 0]), Err(EPERM));
    assert_eq!(kernel::status_flags(socket.0.as_raw_fd()), Ok(before));

    let [own, _] = task.pipe();
    ok!(task, fcntl, own, F_SETFL, O_NONBLOCK | O_ASYNC);
    assert_eq!(call!(task, fcntl, own, F_GETFL), Ok(O_NONBLOCK as u64));
}

#[test]
fn leaking_task_is_stopped_before_it_starves_the_host() {
    alone(|| {
        let mut task = Task::new();
        let before = count_descriptors();
        let leak = |task: &mut Task| {
            task.restart();
            let count = (0..)
                .take_while(|_| call!(*task, open, ".", O_RDONLY).is_ok())
                .count();
            assert_eq!(call!(*task, creat, "late", 0o600), Err(EMFILE));
            assert!(!task.path("late").exists());
            count
        };
        assert_eq!(leak(&mut task), DEFAULT_DESCRIPTORS);
        let limit = rlimit {
            rlim_cur: 100,
            rlim_max: 100,
        };
        // SAFETY: the pointer is to a local.
        assert_eq!(unsafe { setrlimit(RLIMIT_NOFILE, &limit) }, 0);
        assert!(leak(&mut task) > 8);
        assert_eq!(File::open("/dev/null").unwrap().as_raw_fd(), 75);

        task.restart();
        let crowd: Vec<_> = (0..80).map(|_| File::open("/dev/null").unwrap()).collect();
        assert_eq!(leak(&mut task), 8);
        drop(crowd);
        task.process = Process::new(&task.inheritance);
        assert_eq!(count_descriptors(), before);
    });
}

#[test]
fn revoking_a_grant_takes_it_from_a_call_that_waits_on_a_duplicate() {
    let (mut task, (reader, _writer)) = (Task::new(), std::io::pipe().unwrap());
    let granted = task.grant(&reader);
    let (fd, into) = (ok!(task, dup, granted), task.room(8));
    let other = task.process.threads.new_id().unwrap();
    task.process.threads.add(other, 0, 0);
    assert_eq!(outcome!(task, read, fd, into, 8), crate::Outcome::Blocked);
    task.process.remove(granted);
    task.process.threads.current_mut().repeats = true;
    assert_eq!(call!(task, read, fd, into, 8), Err(libc::EBADF));
}
