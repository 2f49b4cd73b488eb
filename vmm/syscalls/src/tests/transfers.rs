//! Data arrives whole, and only in the guest's own memory.

use std::fs;
use std::io::{Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::net::{UnixDatagram, UnixStream};

use libc::*;

use super::{CREATE, Task, alone};
use crate::Outcome;
use crate::fuzzing::fake::{READ_ONLY, Ticker};

/// More than two slices, and more than `IOV_MAX` pages.
const LARGE: u64 = (5 << 20) + 123;

fn noise(len: u64) -> Vec<u8> {
    let mut bytes = vec![0; len as usize];
    fastrand::Rng::with_seed(len).fill(&mut bytes);
    bytes
}

#[test]
fn addresses_outside_the_guest_are_faults() {
    let mut task = Task::new();
    let fd = ok!(task, open, "file", CREATE, 0o600);
    ok!(task, write, fd, "overwritten", 11);
    let host = std::hint::black_box([7_u8; 256]);
    for address in [host.as_ptr() as u64, 0, READ_ONLY, u64::MAX - 3] {
        assert_eq!(call!(task, pread64, fd, address, 8, 0), Err(EFAULT));
        assert_eq!(call!(task, preadv, fd, [address, 8], 1, 0), Err(EFAULT));
        assert_eq!(call!(task, fstat, fd, address), Err(EFAULT));
        assert_eq!(call!(task, getrandom, address, 8, 0), Err(EFAULT));
        assert_eq!(call!(task, pipe, address), Err(EFAULT));
    }
    assert_eq!(call!(task, write, fd, host.as_ptr() as u64, 8), Err(EFAULT));
    assert_eq!(call!(task, readv, fd, READ_ONLY, 1025), Err(EINVAL));
    assert_eq!(call!(task, write, fd, READ_ONLY, 8), Ok(8));
    assert!(*std::hint::black_box(&host) == [7; 256] && task.guest.is_intact());
}

#[test]
fn large_transfers_are_whole_and_can_be_stopped() {
    let (mut task, data) = (Task::new(), noise(LARGE));
    let (from, into) = (task.put(data.as_slice()), task.room(LARGE as usize + 99));
    let (fd, copy) = (
        ok!(task, open, "file", CREATE, 0o600),
        ok!(task, creat, "copy", 0o600),
    );
    assert_eq!(
        call!(
            task,
            pwritev,
            fd,
            [from, 10, 0, 0, from + 10, LARGE - 10],
            3,
            0
        ),
        Ok(LARGE)
    );
    assert_eq!(call!(task, read, fd, into, LARGE + 99), Ok(LARGE));
    assert!(task.bytes(into, LARGE) == data);

    let offset = task.put(&0_u64);
    assert_eq!(call!(task, sendfile, copy, fd, offset, 100), Ok(100));
    assert_eq!(
        call!(task, copy_file_range, fd, offset, copy, 0, 1 << 30, 0),
        Ok(LARGE - 100)
    );
    assert!(task.get::<u64>(offset) == LARGE && fs::read(task.path("copy")).unwrap() == data);
    assert_eq!(call!(task, getrandom, into, LARGE, 0), Ok(LARGE));
    assert_ne!(task.bytes(into + LARGE - 16, 16), data[data.len() - 16..]);

    task.guest.patience = 0;
    assert_eq!(outcome!(task, write, fd, from, LARGE), Outcome::Stopped);
    assert_eq!(
        outcome!(task, sendfile, copy, fd, [0], LARGE),
        Outcome::Stopped
    );
}

#[test]
fn signals_do_not_shorten_a_blocking_transfer() {
    alone(|| {
        let (mut peer, socket) = UnixStream::pair().unwrap();
        let (mut task, data) = (Task::with(&[socket.as_raw_fd()]), noise(LARGE));
        let echo = std::thread::spawn(move || {
            let mut received = vec![0; LARGE as usize];
            std::thread::sleep(std::time::Duration::from_millis(20));
            peer.read_exact(&mut received).unwrap();
            std::thread::sleep(std::time::Duration::from_millis(20));
            peer.write_all(&received).unwrap();
        });
        let (from, into) = (task.put(data.as_slice()), task.room(LARGE as usize));
        let _ticker = Ticker::start();
        assert_eq!(call!(task, write, 1, from, LARGE), Ok(LARGE));
        assert_eq!(
            call!(task, recvfrom, 1, into, LARGE, MSG_WAITALL),
            Ok(LARGE)
        );
        assert!(task.bytes(into, LARGE) == data);
        echo.join().unwrap();
    });
}

#[test]
fn scattered_datagram_stays_one_datagram() {
    let pair = UnixDatagram::pair().unwrap();
    let mut task = Task::with(&[pair.0.as_raw_fd(), pair.1.as_raw_fd()]);
    // Each of these straddles two pages, which makes twice as many ranges as a vector may hold.
    let first = task.room(1026 * 4096).next_multiple_of(4096) + 4095;
    let pieces: Vec<_> = (0..1024).map(|page| [first + page * 4096, 2]).collect();
    let (vector, data) = (task.put(pieces.as_slice()), noise(2048));
    let from = task.put(data.as_slice());
    assert_eq!(call!(task, sendto, 1, from, 2048, 0), Ok(2048));
    assert_eq!(
        call!(task, recvmsg, 2, [0, 0, vector, 1024, 0, 0, 0], 0),
        Ok(2048)
    );
    assert_eq!(
        call!(task, sendmsg, 1, [0, 0, vector, 1024, 0, 0, 0], 0),
        Ok(2048)
    );
    let mut received = [0; 4096];
    assert_eq!(pair.1.recv(&mut received).unwrap(), 2048);
    assert_eq!(received[..2048], data);
}

#[test]
fn descriptors_do_not_travel_over_sockets() {
    alone(|| {
        let pair = UnixStream::pair().unwrap();
        let mut task = Task::with(&[pair.0.as_raw_fd()]);
        let rights = |fd: i32| {
            [
                20,
                SOL_SOCKET as u64 | (SCM_RIGHTS as u64) << 32,
                fd.cast_unsigned().into(),
            ]
        };
        let (byte, control) = (task.put(b"x"), task.put(&rights(1)));
        let vector = task.put(&[byte, 1]);
        let message = task.put(&[0, 0, vector, 1, control, 24, 0]);
        assert_eq!(call!(task, sendmsg, 1, message, 0), Err(EPERM));

        let (control, vector) = (rights(pair.1.as_raw_fd()), [b"y".as_ptr() as u64, 1]);
        let sent = [
            0,
            0,
            vector.as_ptr() as u64,
            1,
            control.as_ptr() as u64,
            24,
            0,
        ];
        // SAFETY: `sent` is a `struct msghdr` that points to locals.
        let len = unsafe { sendmsg(pair.1.as_raw_fd(), sent.as_ptr().cast(), 0) };
        assert_eq!(len, 1);
        let before = super::count_descriptors();
        assert_eq!(call!(task, recvmsg, 1, message, 0), Ok(1));
        assert_eq!(task.get::<[u64; 7]>(message)[5..], [0, MSG_CTRUNC as u64]);
        assert_eq!(
            (task.get::<u8>(byte), super::count_descriptors()),
            (b'y', before)
        );
    });
}

#[test]
fn socket_reports_its_name_and_type() {
    let mut task = Task::new();
    let fd = task.grant(&UnixDatagram::bind(task.path("socket")).unwrap());
    let (into, len) = (task.room(16), task.put(&3_u32));
    ok!(task, getsockname, fd, into, len);
    assert_eq!(task.bytes(into, 4), [AF_UNIX as u8, 0, b'/', 0]);
    assert_eq!(
        task.get::<u32>(len) as usize,
        task.path("socket").as_os_str().len() + 3
    );
    ok!(task, getsockopt, fd, SOL_SOCKET, SO_TYPE, into, len);
    assert_eq!(
        (task.get::<i32>(into), task.get::<u32>(len)),
        (SOCK_DGRAM, 4)
    );
}

#[test]
fn muted_output_is_neither_read_nor_written() {
    let log = tempfile::tempfile().unwrap();
    let mut task = Task::with(&[log.as_raw_fd(), log.as_raw_fd()]);
    task.process.set_muted(true);
    assert_eq!(call!(task, write, 1, 0, 500), Ok(500));
    assert_eq!(call!(task, writev, 2, [0, 3, 0, 4], 2), Ok(7));
    task.process.set_muted(false);
    ok!(task, write, 1, "heard", 5);
    assert_eq!(
        (
            log.metadata().unwrap().len(),
            task.process.take_last_words()
        ),
        (5, String::new())
    );
}

#[test]
fn last_words_are_kept_even_without_a_descriptor() {
    let mut task = Task::new();
    let (long, end) = (task.put("é".repeat(1000).as_str()), task.put("failed\n"));
    assert_eq!(call!(task, write, 2, long, 2000), Err(EBADF));
    assert_eq!(call!(task, writev, 2, [end, 3, end + 3, 4], 2), Err(EBADF));
    assert_eq!(task.process.take_last_words(), "é".repeat(252) + "failed\n");
    assert_eq!(task.process.take_last_words(), "");
}
