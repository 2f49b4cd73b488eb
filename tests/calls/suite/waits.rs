//! Calls that wait among threads, which must end as they do in a process.

use std::ffi::CString;
use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::net::{TcpListener, TcpStream, UdpSocket};
use std::os::fd::{AsRawFd, OwnedFd, RawFd};
use std::os::unix::net::UnixStream;
use std::thread::{self, scope};
use std::time::Duration;

use orbit::{Cause, Error, Orbit};
use orbit_test_support::alone;

/// Checks what `work` gives in both kinds of orbit.
fn gives(expected: &str, work: fn() -> String) {
    alone(|| {
        for fresh in [true, false] {
            let builder = Orbit::builder("waits").fresh(fresh);
            let orbit = builder.timeout(Duration::from_secs(10)).spawn().unwrap();
            assert_eq!(orbit.call((), move |()| work()).unwrap(), expected);
        }
    });
}

/// Does `then` once `wait` has begun to wait on another thread.
fn during<T: Send>(wait: impl FnOnce() -> T + Send, then: impl FnOnce()) -> T {
    let (begins, begun) = std::sync::mpsc::channel();
    scope(|scope| {
        let waiter = scope.spawn(move || {
            begins.send(()).unwrap();
            wait()
        });
        begun.recv().unwrap();
        for _ in 0..20 {
            thread::sleep(Duration::from_millis(1));
        }
        then();
        waiter.join().unwrap()
    })
}

/// What `recv` gives with these flags, or else `read`.
fn input(fd: RawFd, flags: Option<i32>) -> String {
    let mut bytes = [0_u8; 8];
    // SAFETY: the length is that of `bytes`.
    let len = unsafe {
        match flags {
            Some(flags) => libc::recv(fd, bytes.as_mut_ptr().cast(), 8, flags),
            None => libc::read(fd, bytes.as_mut_ptr().cast(), 8),
        }
    };
    let len = usize::try_from(len).map_err(|_| io::Error::last_os_error());
    String::from_utf8_lossy(&bytes[..len.unwrap()]).into_owned()
}

fn shut_down(fd: RawFd) {
    // SAFETY: no pointers.
    unsafe { libc::shutdown(fd, libc::SHUT_RDWR) };
}

fn tcp_pair() -> [File; 2] {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let near = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
    [near, listener.accept().unwrap().0].map(|end| OwnedFd::from(end).into())
}

fn unix_pair() -> [File; 2] {
    <[_; 2]>::from(UnixStream::pair().unwrap()).map(|end| OwnedFd::from(end).into())
}

#[test]
fn shutdown_wakes_a_reader_of_datagrams() {
    gives("", || {
        let one = |flags| {
            let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
            let fd = socket.as_raw_fd();
            during(|| input(fd, flags), || shut_down(fd))
        };
        one(None) + &one(Some(0))
    });
}

#[test]
fn blocked_call_keeps_its_file_and_then_lets_go_of_it() {
    gives("mine", || {
        let [near, _far] = unix_pair();
        let fd = near.as_raw_fd();
        let close = move || shut_down(near.as_raw_fd());
        let end = during(|| input(fd, Some(0)), close);

        let ((old, mut to_old), (new, mut to_new)) = (io::pipe().unwrap(), io::pipe().unwrap());
        let replace = || {
            // SAFETY: both descriptors are ours.
            unsafe { libc::dup2(new.as_raw_fd(), old.as_raw_fd()) };
            to_new.write_all(b"other").unwrap();
            to_old.write_all(b"mine").unwrap();
        };
        let data = during(|| input(old.as_raw_fd(), None), replace);
        assert!(to_old.write(b"x").is_err());
        end + &data
    });
}

#[test]
fn peek_for_all_waits_for_all_or_for_the_end() {
    gives("abcdefgh abcd", || {
        let peek = |rest: &[u8]| {
            let [near, mut far] = tcp_pair();
            far.write_all(b"abcd").unwrap();
            let all = Some(libc::MSG_PEEK | libc::MSG_WAITALL);
            let finish = move || far.write_all(rest).unwrap();
            during(|| input(near.as_raw_fd(), all), finish)
        };
        peek(b"efgh") + " " + &peek(b"")
    });
}

#[test]
fn reader_waits_for_the_low_water_mark() {
    gives(&"abcdef".repeat(5), || {
        let cases = [
            (tcp_pair(), None),
            (tcp_pair(), Some(0)),
            (tcp_pair(), Some(libc::MSG_PEEK)),
            (unix_pair(), None),
            (unix_pair(), Some(0)),
        ];
        let read = |([near, mut far], flags): ([File; 2], _)| {
            let (fd, mark) = (near.as_raw_fd(), std::ptr::from_ref(&6_i32).cast());
            // SAFETY: the value is an `int`.
            unsafe { libc::setsockopt(fd, libc::SOL_SOCKET, libc::SO_RCVLOWAT, mark, 4) };
            far.write_all(b"abcd").unwrap();
            during(|| input(fd, flags), || far.write_all(b"ef").unwrap())
        };
        cases.map(read).concat()
    });
}

#[test]
fn threads_open_both_ends_of_a_fifo_in_either_order() {
    alone(|| {
        let path = std::env::temp_dir().join(format!("orbit-fifo-{}", std::process::id()));
        let name = CString::new(path.to_str().unwrap()).unwrap();
        // SAFETY: the name is a C string.
        assert_eq!(unsafe { libc::mkfifo(name.as_ptr(), 0o600) }, 0);
        let builder = Orbit::builder("fifo").timeout(Duration::from_secs(10));
        let orbit = builder.spawn().unwrap();
        let texts = orbit.prepare(()).arg(path.clone()).run(|(), task| {
            let path = &task.arg;
            let read = || fs::read_to_string(path).unwrap();
            let mut texts = vec![during(read, || fs::write(path, "first").unwrap())];
            during(|| fs::write(path, "second").unwrap(), || texts.push(read()));
            texts.push(during(read, || fs::write(path, "").unwrap()));

            // The opening ends before any data comes, and the reader then waits for it.
            let mut writer = None;
            let open = || writer = File::create(path).ok();
            let mut reader = during(|| File::open(path).unwrap(), open);
            let late = move || writer.unwrap().write_all(b"late").unwrap();
            let mut text = String::new();
            during(|| reader.read_to_string(&mut text).unwrap(), late);
            texts.push(text);
            texts
        });
        fs::remove_file(path).unwrap();
        assert_eq!(texts.unwrap(), ["first", "second", "", "late"]);
    });
}

#[test]
fn asynchronous_write_reports_its_success() {
    gives("0 5", || {
        let file = File::create("/dev/null").unwrap();
        // SAFETY: zero is valid for the request, which with its data outlives the write.
        unsafe {
            let mut request: libc::aiocb = std::mem::zeroed();
            (request.aio_fildes, request.aio_nbytes) = (file.as_raw_fd(), 5);
            request.aio_buf = c"hello".as_ptr().cast_mut().cast();
            let request = &raw mut request;
            libc::aio_write(request);
            libc::aio_suspend(&request.cast_const(), 1, std::ptr::null());
            format!("{} {}", libc::aio_error(request), libc::aio_return(request))
        }
    });
}

#[test]
fn thread_reads_its_scheduling_and_may_set_what_it_has() {
    gives(&format!("[0, 0, 0, {}, 1, 99]", libc::EPERM), || {
        // SAFETY: the pointers lead to locals.
        let ask = || unsafe {
            let (me, mut policy) = (libc::pthread_self(), -1);
            let mut priority = libc::sched_param { sched_priority: -1 };
            let urgent = libc::sched_param { sched_priority: 1 };
            [
                libc::pthread_getschedparam(me, &raw mut policy, &raw mut priority),
                libc::pthread_setschedparam(me, policy, &raw const priority),
                libc::sched_setparam(0, &raw const priority),
                libc::pthread_setschedparam(me, libc::SCHED_FIFO, &raw const urgent),
                libc::sched_get_priority_min(libc::SCHED_FIFO),
                libc::sched_get_priority_max(libc::SCHED_RR),
            ]
        };
        format!("{:?}", thread::spawn(ask).join().unwrap())
    });
}

#[test]
fn missed_deadline_says_whether_every_thread_was_waiting() {
    fn wait() {
        let [near, _far] = unix_pair();
        input(near.as_raw_fd(), None);
    }
    fn spin() {
        loop {
            std::hint::black_box(());
        }
    }
    let cases: [(fn(), bool); 4] = [
        (wait, true),
        (|| during(wait, wait), true),
        (spin, false),
        (|| during(spin, wait), false),
    ];
    alone(|| {
        for (work, waits) in cases {
            // On a busy machine the task may not come to its wait in time.
            let is_told = |limit| {
                let builder = Orbit::builder("late").timeout(Duration::from_millis(limit));
                let outcome = builder.spawn().and_then(|it| it.call((), move |()| work()));
                let error = outcome.unwrap_err();
                assert!(matches!(error, Error::TimedOut { .. }), "{error}");
                error.to_string().contains("every thread was waiting")
            };
            assert_eq!(is_told(200) || waits && is_told(3000), waits);
        }
    });
}

#[test]
fn memory_limit_names_the_stacks_of_threads() {
    alone(|| {
        let builder = Orbit::builder("many").memory_limit(64 << 20);
        let outcome = builder.spawn().unwrap().call((), |()| {
            for _ in 0..100 {
                thread::spawn(|| thread::sleep(Duration::from_secs(100)));
            }
        });
        let error = outcome.unwrap_err();
        assert_eq!(error.crash().unwrap().cause, Cause::MemoryLimit);
        assert!(
            error.to_string().contains("stack counts in full"),
            "{error}"
        );
    });
}
