//! Making, connecting and finishing sockets.
//!
//! Every call here that waits can be made again after an interruption: Linux goes on with a TCP
//! connection that is under way, and has done nothing yet in the other cases.

mod address;
mod messages;
mod options;

use std::os::fd::RawFd;

use libc::{AF_INET, AF_INET6, AF_UNIX, SOCK_CLOEXEC, SOCK_DGRAM, SOCK_SEQPACKET, SOCK_STREAM};
use syscalls::{Errno, Sysno};

pub use self::address::CONTROL_SOCKET_PREFIX;
pub(crate) use self::address::leads_to_syslog;
pub(crate) use self::options::socket_type;
pub(super) use self::options::{low_water, time_limit, timed_out};
use super::{Call, waiting};
use crate::description::Description;
use crate::outcome::{Result, fail};
use crate::raw::syscall;
use crate::refusal::Why;
use crate::{Access, kernel};

const CREATION_FLAGS: i32 = SOCK_CLOEXEC | libc::SOCK_NONBLOCK;

const FORBIDDEN: Why = Why::Rule(
    "this orbit forbids sockets; allow them (Builder::network, ORBIT_NO_NETWORK), or connect in \
     the host and grant the socket",
);
const OTHER_KIND: Why = Why::Rule(
    "a task can make only TCP, UDP and Unix sockets; make any other in the host and grant it",
);
const NOT_GRANTED: Why = Why::Rule(
    "the socket is the host's; grant it by itself (Orbit::grant, orbit_grant_fd) to let tasks \
     accept on it, set its options or shut it down",
);

/// A socket address or the value of an option.
struct Value {
    bytes: [u8; 256],
    len: u32,
}

impl Value {
    const ROOM: Self = Self {
        bytes: [0; 256],
        len: 256,
    };

    fn used(&self) -> &[u8] {
        self.bytes.get(..self.len as usize).unwrap_or(&self.bytes)
    }
}

impl Call<'_> {
    fn check_kind(&mut self, domain: i32, kind: i32, protocol: i32) -> Result<()> {
        #[cfg(any(test, feature = "fuzzing"))]
        if self.process.confined && domain != AF_UNIX {
            return fail(Errno::EXDEV);
        }
        match (domain, kind & !CREATION_FLAGS, protocol) {
            (AF_UNIX, SOCK_STREAM | SOCK_DGRAM | SOCK_SEQPACKET, _)
            | (AF_INET | AF_INET6, SOCK_STREAM, 0 | libc::IPPROTO_TCP)
            | (AF_INET | AF_INET6, SOCK_DGRAM, 0 | libc::IPPROTO_UDP) => Ok(()),
            (AF_UNIX | AF_INET | AF_INET6, ..) => self.refuse(OTHER_KIND, Errno::EPROTONOSUPPORT),
            _ => self.refuse(OTHER_KIND, Errno::EAFNOSUPPORT),
        }
    }

    fn check_network(&mut self) -> Result<()> {
        match self.process.table.terms.network {
            true => Ok(()),
            false => self.refuse(FORBIDDEN, Errno::EPERM),
        }
    }

    pub(super) fn socket(&mut self, domain: i32, kind: i32, protocol: i32) -> Result {
        self.check_network()?;
        self.check_kind(domain, kind, protocol)?;
        // SAFETY: no pointers, and the descriptor is new.
        unsafe {
            self.make(kind & SOCK_CLOEXEC != 0, || {
                syscall!(Sysno::socket, domain, kind | SOCK_CLOEXEC, protocol)
            })
        }
    }

    /// A pair leads nowhere, so it needs no permission.
    pub(super) fn socket_pair(&mut self, [domain, kind, protocol]: [i32; 3], into: u64) -> Result {
        self.check_kind(domain, kind, protocol)?;
        // SAFETY: `ends` holds two `int`s, and both descriptors are new.
        unsafe {
            self.make_pair(into, kind & SOCK_CLOEXEC != 0, |ends| {
                syscall!(
                    Sysno::socketpair,
                    domain,
                    kind | SOCK_CLOEXEC,
                    protocol,
                    ends
                )
            })
        }
    }

    pub(super) fn connect(&mut self, fd: i32, to: (u64, u32)) -> Result {
        let socket = self.hold(fd, None)?;
        socket.unshared_fd()?;
        let peer = self.address(to)?;
        // What Linux answers when the socket's time-out passes.
        let late = if peer.is_unix() {
            Errno::EAGAIN
        } else {
            Errno::EINPROGRESS
        };
        self.wait_on(&socket, Access::Read, late, |host| {
            // SAFETY: the address has this length.
            unsafe {
                syscall!(
                    Sysno::connect,
                    host,
                    &raw const peer.value.bytes,
                    peer.value.len
                )
            }
        })
    }

    pub(super) fn bind(&mut self, fd: i32, to: (u64, u32)) -> Result {
        let socket = self.process.table.get(fd)?;
        socket.unshared_fd()?;
        let name = self.address(to)?;
        if name.is_unix() {
            // SAFETY: no pointers. The socket's file gets this mode, less the host's umask.
            unsafe { syscall!(Sysno::fchmod, socket.fd()?, self.creation_mode(0o777).0) }?;
        }
        // SAFETY: the address has this length.
        self.guest.retry(|| unsafe {
            syscall!(
                Sysno::bind,
                socket.fd()?,
                &raw const name.value.bytes,
                name.value.len
            )
        })
    }

    pub(super) fn listen(&mut self, fd: i32, backlog: i32) -> Result {
        let host = self.process.table.get(fd)?.unshared_fd()?;
        // SAFETY: no pointers.
        Ok(unsafe { syscall!(Sysno::listen, host, backlog) }?)
    }

    pub(super) fn accept(&mut self, fd: i32, peer_into: (u64, u64), flags: i32) -> Result {
        let listener = self.hold(fd, None)?;
        self.check_control(&listener)?;
        if peer_into.0 != 0 {
            // Finds a bad address while there is no connection to lose.
            let room: u32 = self.guest.get(peer_into.1)?;
            self.put_value(peer_into, &Value::ROOM)?;
            self.guest.put(peer_into.1, &room)?;
        }
        self.process.table.check_room(1)?;
        if self.must_not_wait_for(&listener)?
            && options::is_listening(listener.fd()?)
            && !waiting::is_ready(&listener, Access::Write)?
        {
            return self.block_on(&listener, Access::Write);
        }
        let (mut peer, host_flags) = (Value::ROOM, flags | SOCK_CLOEXEC);
        let accepted = self.wait_on(&listener, Access::Write, Errno::EAGAIN, |host| {
            let (name, len) = (&raw mut peer.bytes, &raw mut peer.len);
            // SAFETY: `len` is the size of `bytes`, and the descriptor is new.
            unsafe {
                syscall!(Sysno::accept4, host, name, len, host_flags).map(|fd| kernel::own(fd))
            }
        })?;
        if peer_into.0 != 0 {
            self.put_value(peer_into, &peer)?;
        }
        self.adopt(accepted, flags & SOCK_CLOEXEC != 0)
    }

    pub(super) fn shut_down(&mut self, fd: i32, how: i32) -> Result {
        let socket = self.process.table.get(fd)?;
        self.check_control(&socket)?;
        // SAFETY: no pointers.
        Ok(unsafe { syscall!(Sysno::shutdown, socket.fd()?, how) }?)
    }

    /// Fails unless the socket is the task's own, or the host has handed it over.
    fn check_control(&mut self, socket: &Description) -> Result<()> {
        if socket.stat.format() != libc::S_IFSOCK {
            fail(Errno::ENOTSOCK)
        } else if socket.is_controlled_by_task() {
            Ok(())
        } else {
            self.refuse(NOT_GRANTED, Errno::EPERM)
        }
    }

    /// Makes a call that may wait. Each new attempt would restart the socket's own time-out.
    fn wait_on<T>(
        &mut self,
        socket: &Description,
        access: Access,
        late: Errno,
        mut call: impl FnMut(RawFd) -> Result<T, Errno>,
    ) -> Result<T> {
        let started = self.began();
        self.guest.retry(|| match call(socket.fd()?) {
            Err(Errno::EINTR) if timed_out(socket.fd()?, access, started) => Err(late),
            result => result,
        })
    }

    fn get_value(&mut self, (address, len): (u64, u32)) -> Result<Value> {
        let mut value = Value { len, ..Value::ROOM };
        let bytes = value.bytes.get_mut(..len as usize).ok_or(Errno::EINVAL)?;
        self.guest.copy_in(address, bytes)?;
        Ok(value)
    }

    /// Stores as much as the length at `len_at` allows, and the full length there.
    fn put_value(&mut self, (address, len_at): (u64, u64), value: &Value) -> Result {
        let room = usize::try_from(self.guest.get::<i32>(len_at)?).map_err(|_| Errno::EINVAL)?;
        self.guest
            .put(address, value.used().get(..room).unwrap_or(value.used()))?;
        self.guest.put(len_at, &value.len)
    }
}
