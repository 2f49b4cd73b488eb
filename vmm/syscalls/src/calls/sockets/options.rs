//! Socket options. They are listed one by one, because others hold pointers or descriptors, map pages,
//! or take traffic from the host's sockets.

use std::os::fd::RawFd;
use std::time::{Duration, Instant};

use libc::{IPPROTO_IP, IPPROTO_IPV6, IPPROTO_TCP, SOL_SOCKET};
use syscalls::{Errno, Sysno};
use zerocopy::FromBytes;

use super::{Call, Value};
use crate::Access;
use crate::outcome::Result;
use crate::raw::syscall;
use crate::refusal::Why;

/// A level and a name.
type Key = (i32, i32);

fn can_be_set(key: Key) -> bool {
    use libc::*;
    match key {
        (SOL_SOCKET, name) => [
            SO_BROADCAST,
            SO_KEEPALIVE,
            SO_LINGER,
            SO_OOBINLINE,
            SO_PRIORITY,
            SO_RCVBUF,
            SO_RCVLOWAT,
            SO_RCVTIMEO,
            SO_REUSEADDR,
            SO_SNDBUF,
            SO_SNDTIMEO,
        ]
        .contains(&name),
        (IPPROTO_TCP, name) => [
            TCP_CONGESTION,
            TCP_CORK,
            TCP_DEFER_ACCEPT,
            TCP_KEEPCNT,
            TCP_KEEPIDLE,
            TCP_KEEPINTVL,
            TCP_MAXSEG,
            TCP_NODELAY,
            TCP_NOTSENT_LOWAT,
            TCP_QUICKACK,
            TCP_SYNCNT,
            TCP_USER_TIMEOUT,
        ]
        .contains(&name),
        (IPPROTO_IP, name) => [
            IP_ADD_MEMBERSHIP,
            IP_BIND_ADDRESS_NO_PORT,
            IP_DROP_MEMBERSHIP,
            IP_MTU_DISCOVER,
            IP_MULTICAST_IF,
            IP_MULTICAST_LOOP,
            IP_MULTICAST_TTL,
            IP_RECVERR,
            IP_TOS,
            IP_TTL,
        ]
        .contains(&name),
        (IPPROTO_IPV6, name) => [
            IPV6_ADD_MEMBERSHIP,
            IPV6_DROP_MEMBERSHIP,
            IPV6_MTU_DISCOVER,
            IPV6_MULTICAST_HOPS,
            IPV6_MULTICAST_IF,
            IPV6_MULTICAST_LOOP,
            IPV6_RECVERR,
            IPV6_TCLASS,
            IPV6_UNICAST_HOPS,
            IPV6_V6ONLY,
        ]
        .contains(&name),
        _ => false,
    }
}

const READ_ONLY: [Key; 10] = [
    (SOL_SOCKET, libc::SO_ACCEPTCONN),
    (SOL_SOCKET, libc::SO_DOMAIN),
    (SOL_SOCKET, libc::SO_ERROR),
    (SOL_SOCKET, libc::SO_PEERCRED),
    (SOL_SOCKET, libc::SO_PROTOCOL),
    (SOL_SOCKET, libc::SO_REUSEPORT),
    (SOL_SOCKET, libc::SO_TYPE),
    (IPPROTO_TCP, libc::TCP_INFO),
    (IPPROTO_IP, libc::IP_MTU),
    (IPPROTO_IPV6, libc::IPV6_MTU),
];

/// `key` is one of those above. Some options take the room as a hint of the value's type.
fn read(fd: RawFd, (level, name): Key, room: u32) -> Result<Value, Errno> {
    let mut value = Value::ROOM;
    value.len = value.len.min(room);
    let (bytes, len) = (&raw mut value.bytes, &raw mut value.len);
    // SAFETY: the option is a plain value, and `len` is at most the size of `bytes`.
    unsafe { syscall!(Sysno::getsockopt, fd, level, name, bytes, len) }?;
    Ok(value)
}

fn read_as<T: FromBytes>(fd: RawFd, name: i32) -> Result<T, Errno> {
    let value = read(fd, (SOL_SOCKET, name), size_of::<T>() as u32)?;
    T::read_from_bytes(value.used()).map_err(|_| Errno::EINVAL)
}

pub(crate) fn socket_type(fd: RawFd) -> Result<i32, Errno> {
    read_as(fd, libc::SO_TYPE)
}

/// How many bytes a read waits for. Only streams heed their mark.
pub(in crate::calls) fn low_water(fd: RawFd) -> usize {
    match read_as::<u32>(fd, libc::SO_RCVLOWAT) {
        Ok(mark @ 2..) if socket_type(fd) == Ok(libc::SOCK_STREAM) => mark as usize,
        _ => 1,
    }
}

pub(super) fn is_tcp(fd: RawFd) -> bool {
    read_as(fd, libc::SO_PROTOCOL) == Ok(libc::IPPROTO_TCP)
}

pub(super) fn is_listening(fd: RawFd) -> bool {
    read_as::<i32>(fd, libc::SO_ACCEPTCONN) == Ok(1)
}

/// The socket's time-out for this direction.
pub(in crate::calls) fn time_limit(fd: RawFd, access: Access) -> Option<Duration> {
    let name = if access == Access::Read {
        libc::SO_SNDTIMEO
    } else {
        libc::SO_RCVTIMEO
    };
    let [seconds, micros] = read_as::<[u64; 2]>(fd, name).ok()?;
    Some(Duration::from_secs(seconds) + Duration::from_micros(micros)).filter(|it| !it.is_zero())
}

/// Whether the socket has a time-out for this direction, and it has passed.
pub(in crate::calls) fn timed_out(fd: RawFd, access: Access, started: Instant) -> bool {
    time_limit(fd, access).is_some_and(|limit| started.elapsed() >= limit)
}

impl Call<'_> {
    pub(in crate::calls) fn socket_option(
        &mut self,
        fd: i32,
        key: Key,
        into: (u64, u64),
    ) -> Result {
        let socket = self.process.table.get(fd)?;
        if !can_be_set(key) && !READ_ONLY.contains(&key) {
            return self.refuse(Why::SocketOption(key.0, key.1), Errno::ENOPROTOOPT);
        }
        // Reading the error clears it.
        if key == (SOL_SOCKET, libc::SO_ERROR) {
            self.check_control(&socket)?;
        }
        let value = read(socket.fd()?, key, self.guest.get(into.1)?)?;
        self.put_value(into, &value)
    }

    pub(in crate::calls) fn set_socket_option(
        &mut self,
        fd: i32,
        key: Key,
        at: (u64, u32),
    ) -> Result {
        let socket = self.process.table.get(fd)?;
        self.check_control(&socket)?;
        let (host, value) = (socket.fd()?, self.get_value(at)?);
        let allowed = match key {
            // A lingering `close` could hold up a restart for as long as the peer likes.
            (SOL_SOCKET, libc::SO_LINGER) => !<[i32; 2]>::read_from_prefix(value.used())
                .is_ok_and(|([on, seconds], _)| on != 0 && seconds != 0),
            // With UDP it lets a second socket take over a port.
            (SOL_SOCKET, libc::SO_REUSEADDR) => socket_type(host)? != libc::SOCK_DGRAM,
            _ => can_be_set(key),
        };
        if !allowed {
            return self.refuse(Why::SocketOption(key.0, key.1), Errno::ENOPROTOOPT);
        }
        let bytes = &raw const value.bytes;
        // SAFETY: the option is a plain value, and `bytes` holds `len` of them.
        Ok(unsafe { syscall!(Sysno::setsockopt, host, key.0, key.1, bytes, value.len) }?)
    }
}
