//! The host keeps its locks, its signals and its freedom to fork.

use std::collections::BTreeSet;
use std::fs::File;
use std::os::fd::AsRawFd;

use libc::*;
use orbit_process::{Descriptor, Mark};

use super::{CREATE, Task, alone, count_descriptors};
use crate::fuzzing::fake::Ticker;
use crate::kernel::{self, Lock};
use crate::{Inheritance, Process};

const WRITE_LOCK: [u64; 4] = [F_WRLCK as u64, 0, 0, 0];

fn set_posix_lock(file: &File, kind: i32) {
    let lock = Lock::whole_file(kind);
    // SAFETY: `lock` is a `struct flock`.
    let result = unsafe { fcntl(file.as_raw_fd(), F_SETLK, &raw const lock) };
    assert_eq!(result, 0);
}

fn is_locked(file: &File) -> bool {
    let mut lock = Lock::whole_file(F_WRLCK);
    lock.apply(file.as_raw_fd(), F_OFD_GETLK).unwrap();
    i32::from(lock.kind) != F_UNLCK
}

fn close_standard_input() {
    // SAFETY: nothing in this process reads its standard input.
    assert_eq!(unsafe { close(0) }, 0);
}

#[test]
fn posix_lock_of_the_host_survives_every_close_in_an_orbit() {
    alone(|| {
        let mut task = Task::new();
        let file = File::create_new(task.path("LOCK")).unwrap();
        set_posix_lock(&file, F_WRLCK);
        close_standard_input();
        let before = count_descriptors();
        for _ in 0..100 {
            let fd = ok!(task, open, "LOCK", O_RDWR | O_TRUNC | O_APPEND);
            assert_eq!(call!(task, fcntl, fd, F_SETLK, WRITE_LOCK), Err(EAGAIN));
            ok!(task, fcntl, fd, F_SETLK, [F_UNLCK as u64, 0, 0, 0]);
            ok!(task, write, fd, "once", 4);
            ok!(task, close, fd);
            let fd = ok!(task, open, "LOCK", O_RDONLY);
            assert_eq!(task.read(fd), "once");
            assert_eq!(call!(task, write, fd, "no", 2), Err(EBADF));
            ok!(task, truncate, "LOCK", 2);
            task.restart();
            Inheritance::capture(false)
                .unwrap()
                .grant(file.as_raw_fd())
                .unwrap();
            assert!(is_locked(&file));
        }
        // One for each access mode, one for the grant, and its witness.
        assert_eq!(count_descriptors(), before + 5);
        set_posix_lock(&file, F_UNLCK);
        ok!(task, access, "LOCK", F_OK);
        ok!(task, chmod, "LOCK", 0o600);
        // The one that the task locked is left.
        assert_eq!(count_descriptors(), before + 1);
    });
}

#[test]
fn file_that_a_task_locked_is_not_closed_while_the_host_could_lock_it() {
    alone(|| {
        let mut task = Task::new();
        let before = count_descriptors();
        let file = File::create_new(task.path("LOCK")).unwrap();
        for _ in 0..3 {
            let fd = ok!(task, open, "LOCK", O_RDWR);
            ok!(task, fcntl, fd, F_SETLK, WRITE_LOCK);
            ok!(task, close, fd);
            // Had it been closed, a lock that the host took just before would be gone.
            assert!(kernel::status_flags(super::number(fd)).is_ok() && !is_locked(&file));
            assert_eq!(count_descriptors(), before + 2);
        }
        let other = file.try_clone().unwrap();
        drop(file);
        ok!(task, chmod, "LOCK", 0o600);
        assert_eq!(count_descriptors(), before + 2);
        drop(other);
        ok!(task, chmod, "LOCK", 0o600);
        assert_eq!(count_descriptors(), before);
    });
}

#[test]
fn lock_that_the_host_takes_as_a_loan_ends_is_kept() {
    alone(|| {
        let (file, mut inheritance) = (tempfile::tempfile().unwrap(), Task::new().inheritance);
        inheritance.lend(false);
        let (mut process, before) = (Process::new(&inheritance), count_descriptors());
        let mut call = || {
            assert!(process.host_fd(file.as_raw_fd()).unwrap().is_some());
            process.return_loans();
        };
        let keeps_lock = |pause: u32| {
            (0..pause % 64).for_each(|_| _ = kernel::stat(1));
            // SAFETY: no pointers.
            assert_eq!(unsafe { lockf(file.as_raw_fd(), F_LOCK, 0) }, 0);
            let kept = (0..4).all(|_| is_locked(&file));
            set_posix_lock(&file, F_UNLCK);
            kept
        };
        std::thread::scope(|scope| {
            let host = scope.spawn(|| (0..20_000).filter(|it| !keeps_lock(*it)).count());
            while !host.is_finished() {
                call();
            }
            assert_eq!(host.join().unwrap(), 0);
        });
        // A duplicate that stayed would keep the description's locks past the host's `close`.
        for kind in [F_UNLCK, F_WRLCK] {
            (Lock::whole_file(kind).apply(file.as_raw_fd(), F_OFD_SETLK)).unwrap();
            call();
            assert_eq!(count_descriptors(), before);
        }
    });
}

#[test]
fn locks_of_a_task_end_with_it() {
    let mut task = Task::new();
    let fd = ok!(task, open, "LOCK", CREATE, 0o600);
    ok!(task, fcntl, fd, F_SETLKW, WRITE_LOCK);
    ok!(task, flock, fd, LOCK_EX);
    let file = File::open(task.path("LOCK")).unwrap();
    assert!(is_locked(&file) && file.try_lock().is_err());
    task.restart();
    assert!(!is_locked(&file) && file.try_lock().is_ok());
}

#[test]
fn closed_standard_stream_of_the_host_stays_closed() {
    alone(|| {
        let mut task = Task::new();
        close_standard_input();
        ok!(task, creat, "file", 0o600);
        task.pipe();
        ok!(task, chdir, ".");
        let all = Inheritance::capture(true).unwrap();
        assert!(!all.descriptors.contains_key(&0) && kernel::status_flags(0).is_err());
    });
}

#[test]
fn closed_pipe_gives_epipe_and_no_signal() {
    alone(|| {
        let _ticker = Ticker::start();
        // SAFETY: no handler is involved.
        unsafe { signal(SIGPIPE, SIG_DFL) };
        let mut task = Task::new();
        let [reader, writer] = task.pipe();
        ok!(task, close, reader);
        assert_eq!(call!(task, write, writer, "x", 1), Err(EPIPE));
    });
}

#[test]
fn forked_child_has_no_descriptor_of_an_orbit_and_loses_none_of_its_own() {
    alone(|| {
        let (marked, released) = (tempfile::tempfile().unwrap(), tempfile::tempfile().unwrap());
        let before = count_descriptors();
        let mark = Mark::new(marked.as_raw_fd());
        drop(Mark::new(released.as_raw_fd()));
        let owned = Descriptor::new(tempfile::tempfile().unwrap().into()).unwrap();
        let mut task = Task::new();
        let granted = task.grant(&released);
        let fd = ok!(task, creat, "file", 0o600);
        // SAFETY: the only other thread waits for this one and holds no lock.
        let child = unsafe { fork() };
        if child == 0 {
            let checks = std::panic::catch_unwind(move || {
                assert_eq!(count_descriptors(), before - 1);
                assert!(!mark.holds() && owned.get().is_err());
                let files: Vec<_> = (0..20).map(|_| File::open("/dev/null").unwrap()).collect();
                assert!(task.process.host_fd(super::number(fd)).is_err());
                task.directory.disable_cleanup(true);
                drop((task, mark, owned));
                assert_eq!(count_descriptors(), before - 1 + files.len());
                assert!(
                    Process::new(&Inheritance::capture(false).unwrap())
                        .host_fd(1)
                        .is_ok_and(|fd| fd.is_some())
                );
            });
            // SAFETY: the child has nothing to clean up.
            unsafe { _exit(checks.is_err().into()) };
        }
        let mut status = -1;
        // SAFETY: the pointer is to a local.
        let reaped = unsafe { waitpid(child, &mut status, 0) };
        assert_eq!((reaped, status), (child, 0));
        assert_eq!(call!(task, write, fd, "parent", 6), Ok(6));
        assert_eq!(call!(task, write, granted, "parent", 6), Ok(6));
    });
}

#[test]
fn random_calls_leave_no_trace_in_the_host() {
    alone(|| {
        let mut succeeded = BTreeSet::new();
        for seed in 0..orbit_test_support::count(60, 15) as u64 {
            let mut input = vec![0; 4096];
            fastrand::Rng::with_seed(seed).fill(&mut input);
            println!("seed {seed}");
            succeeded.extend(crate::fuzzing::run(&input).unwrap());
        }
        assert!(
            succeeded.len() > 50,
            "only {} kinds of call got through",
            succeeded.len()
        );
    });
}
