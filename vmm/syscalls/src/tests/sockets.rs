//! Sockets, `epoll` and timers.

use std::io::{Read, Write};
use std::net::{TcpListener, UdpSocket};
use std::os::fd::AsRawFd;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram, UnixListener, UnixStream};
use std::time::Duration;

use libc::*;

use super::{Task, alone};
use crate::Outcome;
use crate::fuzzing::fake::Ticker;

impl Task {
    /// A `struct sockaddr_in` of 16 bytes.
    fn loopback(&mut self, port: u16) -> u64 {
        let [high, low] = port.to_be_bytes();
        self.put(&[[2, 0, high, low, 127, 0, 0, 1], [0; 8]])
    }

    fn unix(&mut self, path: &str) -> (u64, u64) {
        (
            self.put(format!("\x01\0{path}").as_bytes()),
            path.len() as u64 + 2,
        )
    }

    fn pair(&mut self, kind: i32) -> [u64; 2] {
        let ends = self.room(8);
        ok!(*self, socketpair, AF_UNIX, kind, 0, ends);
        self.get::<[u32; 2]>(ends).map(u64::from)
    }

    fn watch(&mut self, epoll: u64, fd: u64, data: u32) -> Result<u64, i32> {
        let event = self.put(&[EPOLLIN as u32, data, 0]);
        call!(*self, epoll_ctl, epoll, EPOLL_CTL_ADD, fd, event)
    }

    /// The data of the events that come within `wait` milliseconds, sorted.
    fn events(&mut self, epoll: u64, wait: i32) -> Vec<u32> {
        let into = self.room(96);
        let count = ok!(*self, epoll_wait, epoll, into, 8, wait);
        let mut data: Vec<u32> = (0..count).map(|at| self.get(into + 12 * at + 4)).collect();
        data.sort_unstable();
        data
    }
}

#[test]
fn tcp_connects_takes_options_and_shuts_down() {
    let (mut task, server) = (Task::new(), TcpListener::bind("127.0.0.1:0").unwrap());
    let to = task.loopback(server.local_addr().unwrap().port());
    let fd = ok!(task, socket, AF_INET, SOCK_STREAM, 0);
    ok!(task, setsockopt, fd, IPPROTO_TCP, TCP_NODELAY, [1], 4);
    let (value, len) = (task.room(4), task.put(&4_u32));
    ok!(task, getsockopt, fd, IPPROTO_TCP, TCP_NODELAY, value, len);
    assert_eq!(task.get::<u32>(value), 1);
    ok!(task, connect, fd, to, 16);
    ok!(task, write, fd, "upload", 6);
    ok!(task, shutdown, fd, SHUT_WR);
    let (mut peer, mut received) = (server.accept().unwrap().0, String::new());
    peer.read_to_string(&mut received).unwrap();
    peer.write_all(b"thanks").unwrap();
    assert_eq!([received, task.read(fd)], ["upload", "thanks"]);
}

#[test]
fn datagrams_go_out_singly_and_in_batches() {
    let (mut task, server) = (Task::new(), UdpSocket::bind("127.0.0.1:0").unwrap());
    let to = task.loopback(server.local_addr().unwrap().port());
    let fd = ok!(task, socket, AF_INET, SOCK_DGRAM, 0);
    ok!(task, sendto, fd, "a", 1, 0, to, 16);
    let text = task.put("bcd");
    let vectors = [task.put(&[text, 1]), task.put(&[text + 1, 2])];
    let batch = task.put(&vectors.map(|vector| [to, 16, vector, 1, 0, 0, 0, 0]));
    assert_eq!(call!(task, sendmmsg, fd, batch, 2, 0), Ok(2));
    assert_eq!([56, 120].map(|at| task.get::<u32>(batch + at)), [1, 2]);
    for expected in ["a", "b", "cd"] {
        let mut bytes = [0; 8];
        let (len, from) = server.recv_from(&mut bytes).unwrap();
        assert_eq!(&bytes[..len], expected.as_bytes());
        server.send_to(&bytes[..len], from).unwrap();
    }
    assert_eq!(call!(task, recvmmsg, fd, batch, 1, 0, 0), Ok(1));
    assert_eq!(task.bytes(text, 3), b"acd");
}

#[test]
fn socket_paths_start_at_the_orbits_directory() {
    let mut task = Task::new();
    let log = UnixDatagram::bind(task.path("log")).unwrap();
    let (to, len) = task.unix("log");
    let fd = ok!(task, socket, AF_UNIX, SOCK_DGRAM, 0);
    ok!(task, sendto, fd, "line", 4, 0, to, len);
    assert_eq!(log.recv(&mut [0; 8]).unwrap(), 4);

    let (name, len) = task.unix("server");
    let listener = ok!(task, socket, AF_UNIX, SOCK_STREAM, 0);
    ok!(task, bind, listener, name, len);
    ok!(task, listen, listener, 1);
    let mut client = UnixStream::connect(task.path("server")).unwrap();
    client.write_all(b"hello").unwrap();
    assert_eq!(call!(task, accept, listener, 8, [16]), Err(EFAULT));
    let accepted = ok!(task, accept4, listener, 0, 0, SOCK_CLOEXEC);
    assert_eq!(task.read(accepted), "hello");
}

#[test]
fn waits_on_sockets_stop_resume_and_keep_their_time_outs() {
    alone(|| {
        let (mut task, _ticker) = (Task::new(), Ticker::start());
        let (name, len) = task.unix("server");
        let [listener, first, second] =
            [(); 3].map(|()| ok!(task, socket, AF_UNIX, SOCK_STREAM, 0));
        ok!(task, bind, listener, name, len);
        ok!(task, listen, listener, 0);
        ok!(
            task,
            setsockopt,
            listener,
            SOL_SOCKET,
            SO_RCVTIMEO,
            [0, 30_000],
            16
        );
        assert_eq!(call!(task, accept, listener, 0, 0), Err(EAGAIN));
        ok!(task, connect, first, name, len);

        // The backlog is full now.
        task.guest.patience = 2;
        assert_eq!(outcome!(task, connect, second, name, len), Outcome::Stopped);
        task.guest.patience = usize::MAX;
        ok!(
            task,
            setsockopt,
            second,
            SOL_SOCKET,
            SO_SNDTIMEO,
            [0, 30_000],
            16
        );
        assert_eq!(call!(task, connect, second, name, len), Err(EAGAIN));
        ok!(task, accept, listener, 0, 0);
        ok!(task, connect, second, name, len);
    });
}

#[test]
fn what_could_reach_into_the_host_is_refused() {
    let mut task = Task::new();
    assert_eq!(
        call!(task, socket, AF_NETLINK, SOCK_DGRAM, 0),
        Err(EAFNOSUPPORT)
    );
    assert_eq!(
        call!(task, socket, AF_INET, SOCK_RAW, IPPROTO_ICMP),
        Err(EPROTONOSUPPORT)
    );
    let fd = ok!(task, socket, AF_INET, SOCK_DGRAM, 0);
    for name in [SO_ATTACH_FILTER, SO_REUSEPORT, SO_REUSEADDR, SO_LINGER] {
        let set = call!(task, setsockopt, fd, SOL_SOCKET, name, [1 | 1 << 32, 0], 16);
        assert_eq!(set, Err(ENOPROTOOPT));
        assert!(task.refusal().contains(&format!("socket option {name} ")));
    }
    let name = format!("orbit-vmm/mock/{}", std::process::id());
    let _mock = UnixListener::bind_addr(&SocketAddr::from_abstract_name(&name).unwrap()).unwrap();
    let (to, len) = task.unix(&format!("\0{name}"));
    let fd = ok!(task, socket, AF_UNIX, SOCK_STREAM, 0);
    assert_eq!(call!(task, connect, fd, to, len), Err(EACCES));
}

#[test]
fn without_the_network_only_pairs_and_grants_work() {
    let mut task = Task::new();
    task.inheritance.forbid_network();
    task.restart();
    assert_eq!(call!(task, socket, AF_UNIX, SOCK_DGRAM, 0), Err(EPERM));
    assert!(task.refusal().contains("forbids sockets"));
    let _log = UnixDatagram::bind(task.path("log")).unwrap();
    let ([one, other], (to, len)) = (task.pair(SOCK_DGRAM), task.unix("log"));
    assert_eq!(call!(task, sendto, one, "a", 1, 0, to, len), Err(EPERM));
    assert_eq!(call!(task, connect, one, to, len), Err(EPERM));
    ok!(task, sendto, one, "b", 1, 0, 0, 0);
    assert_eq!(task.read(other), "b");
}

#[test]
fn a_granted_socket_can_be_finished() {
    let (mut task, (ours, mut peer)) = (Task::new(), UnixStream::pair().unwrap());
    let fd = task.grant(&ours);
    ok!(task, setsockopt, fd, SOL_SOCKET, SO_SNDTIMEO, [1, 0], 16);
    ok!(task, write, fd, "all", 3);
    ok!(task, shutdown, fd, SHUT_WR);
    peer.set_read_timeout(Some(Duration::from_secs(60)))
        .unwrap();
    assert_eq!(std::io::read_to_string(&mut peer).unwrap(), "all");
}

#[test]
fn epoll_tells_duplicates_apart_and_forgets_closed_files() {
    alone(|| {
        let mut task = Task::new();
        let (epoll, [one, other]) = (ok!(task, epoll_create1, 0), task.pair(SOCK_STREAM));
        let copy = ok!(task, dup, one);
        assert_eq!(
            [task.watch(epoll, one, 1), task.watch(epoll, copy, 2)],
            [Ok(0); 2]
        );
        assert_eq!(task.watch(epoll, copy, 3), Err(EEXIST));
        assert_eq!(task.events(epoll, 5), []);
        ok!(task, write, other, "x", 1);
        assert_eq!(task.events(epoll, -1), [1, 2]);
        ok!(task, epoll_ctl, epoll, EPOLL_CTL_DEL, one, 0);
        assert_eq!(task.events(epoll, -1), [2]);
        ok!(task, close, one);
        ok!(task, close, copy);
        assert_eq!(task.events(epoll, 0), []);
    });
}

#[test]
fn a_timer_wakes_epoll_through_interruptions() {
    alone(|| {
        let (mut task, _ticker) = (Task::new(), Ticker::start());
        let epoll = ok!(task, epoll_create, 1);
        let timer = ok!(task, timerfd_create, CLOCK_MONOTONIC, 0);
        task.watch(epoll, timer, 7).unwrap();
        let into = task.room(32);
        task.guest.patience = 2;
        assert_eq!(
            outcome!(task, epoll_wait, epoll, into, 1, -1),
            Outcome::Stopped
        );
        task.guest.patience = usize::MAX;
        ok!(task, timerfd_settime, timer, 0, [900, 0, 0, 20_000_000], 0);
        assert_eq!(task.events(epoll, -1), [7]);
        assert_eq!(task.read(timer), "\x01\0\0\0\0\0\0\0");
        ok!(task, timerfd_gettime, timer, into);
        assert_eq!(task.get::<u64>(into), 900);
    });
}

#[test]
fn the_hosts_epoll_is_neither_changed_nor_drained() {
    // SAFETY: no pointers, and the descriptor is new.
    let hosts = unsafe { crate::kernel::own(epoll_create1(0).cast_unsigned() as usize) };
    let mut task = Task::with(&[hosts.as_raw_fd()]);
    let ([own, _], into) = (task.pipe(), task.room(12));
    assert_eq!(task.watch(1, own, 0xbad), Err(EPERM));
    assert_eq!(call!(task, epoll_wait, 1, into, 1, 0), Err(EPERM));
    assert!(
        task.refusal()
            .starts_with("`epoll_wait` was refused: it would change")
    );
}
