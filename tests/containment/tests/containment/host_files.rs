//! A task's use of descriptors that it was not granted: a fresh orbit borrows files, and any other
//! loss is reported.

use std::fs::File;
use std::io::{Read, Seek, Write};
use std::os::fd::AsRawFd;
use std::os::unix::net::{UnixDatagram, UnixStream};

use orbit::Orbit;

use crate::support::*;

/// Writes as a logger does, and yields the error that a logger would drop.
fn log(orbit: &Orbit, fd: i32) -> Option<i32> {
    let write =
        move |()| (unsafe { libc::write(fd, c"task ".as_ptr().cast(), 5) } != 5).then(errno);
    orbit.call((), write).unwrap()
}

fn text(mut file: &File) -> String {
    file.rewind().unwrap();
    std::io::read_to_string(file).unwrap()
}

#[test]
fn a_write_to_an_ungranted_descriptor_is_counted_with_its_remedy() {
    let (orbit, file) = (orbit(), tempfile::NamedTempFile::new().unwrap());
    assert_eq!(log(&orbit, 1 << 29), Some(libc::EBADF));
    assert_eq!(orbit.stats().unwrap().lost_writes, 0);
    assert_eq!(
        [(); 2].map(|()| log(&orbit, file.as_raw_fd())),
        [Some(libc::EBADF); 2]
    );
    let stats = orbit.stats().unwrap();
    let warning = stats.last_lost_write.unwrap();
    assert_eq!(stats.lost_writes, 2);
    assert!(warning.contains(file.path().to_str().unwrap()), "{warning}");
    assert!(warning.contains("Orbit::grant"), "{warning}");
    let is_count = |line: &str| line.starts_with("orbit_lost_writes_total") && line.ends_with(" 2");
    assert!(orbit::metrics().lines().any(is_count));
}

#[test]
fn each_call_of_a_fresh_orbit_has_the_hosts_present_files() {
    fresh(|| {
        let orbit = Orbit::new("fresh").unwrap();
        let [mut first, second] = [(); 2].map(|()| tempfile::tempfile().unwrap());
        let fd = first.as_raw_fd();
        first.write_all(b"host ").unwrap();
        assert_eq!(log(&orbit, fd), None);
        first.write_all(b"host").unwrap();
        assert_eq!(text(&first), "host task host");

        // The log is rotated, and standard error follows it.
        let errors = unsafe { libc::dup(2) };
        unsafe { (libc::dup2(second.as_raw_fd(), fd), libc::dup2(fd, 2)) };
        let answers = [log(&orbit, fd), log(&orbit, 2)];
        unsafe { libc::dup2(errors, 2) };
        assert_eq!((answers, text(&second).as_str()), ([None; 2], "task task "));
        drop(first);
        assert_eq!(log(&orbit, fd), Some(libc::EBADF));
    });
}

#[test]
fn a_borrowed_file_is_let_go_before_the_result_comes() {
    fresh(|| {
        let orbit = Orbit::new("fresh").unwrap();
        for _ in 0..count(50, 3) {
            let (mut reader, writer) = std::io::pipe().unwrap();
            unsafe { libc::fcntl(reader.as_raw_fd(), libc::F_SETFL, libc::O_NONBLOCK) };
            assert_eq!(log(&orbit, writer.as_raw_fd()), None);
            drop(writer);
            assert_eq!(reader.read_to_end(&mut Vec::new()).unwrap(), 5);
        }
    });
}

#[test]
fn a_fresh_orbit_cannot_disturb_the_hosts_descriptors_or_reach_orbits_own() {
    fresh(|| {
        // What started the tests may have left descriptors open.
        let mut foreign = [false; 1000];
        for fd in 0..1000_i32 {
            foreign[fd.unsigned_abs() as usize] = unsafe { libc::fcntl(fd, libc::F_GETFD) } >= 0;
        }
        let (file, (reader, mut writer)) =
            (tempfile::tempfile().unwrap(), std::io::pipe().unwrap());
        let (connection, _peer) = UnixStream::pair().unwrap();
        let (socket, sender) = UnixDatagram::pair().unwrap();
        writer.write_all(b"input").unwrap();
        sender.send(b"input").unwrap();
        let hosts: Vec<i32> = descriptors().into_keys().collect();
        let orbit = Orbit::new("fresh").unwrap();
        let _area = orbit::Area::new(|_| 1_u64).unwrap();
        assert_works(&orbit);
        let (before, datagrams) = (descriptors(), socket.as_raw_fd());

        let reached = orbit.call((), move |()| unsafe {
            assert_eq!(
                libc::recv(datagrams, [0_u8; 8].as_mut_ptr().cast(), 8, 0),
                -1
            );
            let open: Vec<i32> = (3..1000_i32)
                .filter(|&fd| {
                    !foreign[fd.unsigned_abs() as usize] && libc::fcntl(fd, libc::F_GETFL) >= 0
                })
                .collect();
            for &fd in &open {
                assert_eq!(libc::fcntl(fd, libc::F_SETFL, libc::O_NONBLOCK), -1);
                assert_eq!(libc::flock(fd, libc::LOCK_EX), -1);
                assert_eq!(libc::shutdown(fd, libc::SHUT_RDWR), -1);
                assert_eq!([libc::close(fd), libc::close(fd)], [0, -1]);
            }
            open
        });
        let mut lent = [&file as &dyn AsRawFd, &writer, &socket, &sender].map(AsRawFd::as_raw_fd);
        lent.sort_unstable();
        assert_eq!(reached.unwrap(), lent, "the host has {hosts:?}");
        assert_eq!(descriptors(), before);
        assert_eq!(socket.recv(&mut [0; 8]).unwrap(), 5);
        assert_eq!((&reader).read(&mut [0; 8]).unwrap(), 5);

        assert_eq!(log(&orbit, file.as_raw_fd()), None);
        assert_eq!(log(&orbit, connection.as_raw_fd()), Some(libc::EBADF));
        assert_eq!(orbit.stats().unwrap().lost_writes, 1);
    });
}

#[test]
fn a_revoked_file_is_not_borrowed() {
    let (orbit, file) = (Orbit::new("fresh").unwrap(), tempfile::tempfile().unwrap());
    let fd = orbit.grant(&file).unwrap();
    orbit.revoke(fd).unwrap();
    assert_eq!(log(&orbit, fd), Some(libc::EBADF));
    crash(&orbit);
    assert_eq!(log(&orbit, fd), Some(libc::EBADF));
}

#[test]
fn a_task_can_only_append_to_a_borrowed_file() {
    /// Each way to change what the file holds, or where the host's next write goes.
    const CHANGES: [fn(i32) -> i64; 9] = [
        |fd| unsafe { libc::pwrite(fd, c"task".as_ptr().cast(), 4, 0) as i64 },
        |fd| unsafe { libc::pwrite(libc::dup(fd), c"task".as_ptr().cast(), 4, 0) as i64 },
        |fd| unsafe { libc::ftruncate(fd, 1).into() },
        |fd| unsafe { libc::truncate(format!("/dev/fd/{fd}\0").as_ptr().cast(), 1).into() },
        |fd| unsafe { libc::fallocate(fd, 3, 0, 2).into() },
        |fd| unsafe { libc::lseek(fd, 1, libc::SEEK_SET) },
        |fd| unsafe { libc::lseek(fd, -1, libc::SEEK_END) },
        |fd| unsafe { libc::mmap(std::ptr::null_mut(), 4, 3, libc::MAP_SHARED, fd, 0) as i64 },
        |fd| unsafe { libc::copy_file_range(fd, &mut 2, fd, &mut 0, 2, 0) as i64 },
    ];
    fresh(|| {
        let (orbit, mut file) = (Orbit::new("fresh").unwrap(), tempfile::tempfile().unwrap());
        let fd = file.as_raw_fd();
        file.write_all(b"host ").unwrap();
        for (index, change) in CHANGES.into_iter().enumerate() {
            // Enough calls come first for the caller to take over the quick ones.
            let answer = orbit.call((), move |()| {
                (0..20).for_each(|_| assert_eq!(unsafe { libc::lseek(fd, 0, libc::SEEK_END) }, 5));
                (change(fd), errno())
            });
            assert_eq!(answer.unwrap(), (-1, libc::EPERM), "{index}");
            let refusal = orbit.stats().unwrap().last_refusal.unwrap();
            assert!(refusal.contains("open the file anew"), "{refusal}");
        }
        assert_eq!(log(&orbit, fd), None);

        let lost = orbit.stats().unwrap().lost_writes;
        file.lock().unwrap();
        assert_eq!(log(&orbit, fd), Some(libc::EPERM));
        file.unlock().unwrap();
        file.rewind().unwrap();
        assert_eq!(log(&orbit, fd), Some(libc::EPERM));
        assert_eq!(orbit.stats().unwrap().lost_writes, lost + 2);
        assert_eq!(text(&file), "host task ");

        orbit.grant(&file).unwrap();
        assert_eq!(orbit.call((), move |()| CHANGES[0](fd)).unwrap(), 4);
        assert_eq!(text(&file), "task task ");
    });
}

/// Leaves a thread asleep with a lock on the file, which it or the task's first thread has taken.
fn abandon_lock(path: std::path::PathBuf, in_thread: bool) {
    let file = File::options().write(true).open(path).unwrap();
    let lock =
        |file: &File| assert_eq!(unsafe { libc::lockf(file.as_raw_fd(), libc::F_LOCK, 0) }, 0);
    if !in_thread {
        lock(&file);
    }
    std::thread::spawn(move || {
        if in_thread {
            lock(&file);
        }
        std::thread::sleep(std::time::Duration::from_secs(1000));
    });
}

#[test]
fn the_locks_of_threads_end_with_them() {
    fresh(|| {
        let file = tempfile::NamedTempFile::new().unwrap();
        let is_free = || unsafe {
            [libc::F_TLOCK, libc::F_ULOCK].map(|it| libc::lockf(file.as_raw_fd(), it, 0)) == [0; 2]
        };
        let argument = |in_thread| (file.path().to_owned(), in_thread);
        let plain = Orbit::new("plain").unwrap();
        let keeper = Orbit::builder("keeper")
            .fresh(true)
            .init(|| 1_u64)
            .spawn()
            .unwrap();
        for in_thread in [true, false] {
            let call = plain.prepare(()).arg(argument(in_thread));
            call.run(|(), task| abandon_lock(task.arg.0, task.arg.1))
                .unwrap();
            assert!(is_free());

            // A store might still count on the lock.
            let call = keeper.prepare(()).arg(argument(in_thread));
            let error = call
                .run(|(), task| abandon_lock(task.arg.0, task.arg.1))
                .unwrap_err();
            assert!(error.to_string().contains("a lock on"), "{error}");
            keeper.call((), |()| ()).unwrap();
            assert!(is_free());
        }

        // A lock that the task keeps is not the concern of a later call's threads.
        let call = plain.prepare(()).arg(file.path().to_owned());
        call.run(|(), task| {
            Box::leak(Box::new(File::open(task.arg).unwrap()))
                .lock()
                .unwrap()
        })
        .unwrap();
        let sleep = || std::thread::sleep(std::time::Duration::from_secs(1000));
        plain
            .call((), move |()| drop(std::thread::spawn(sleep)))
            .unwrap();
        assert!(file.as_file().try_lock().is_err());
    });
}
