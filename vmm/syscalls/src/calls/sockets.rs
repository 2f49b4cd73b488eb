//! Data on sockets that the host granted.
//!
//! Control messages are refused on the way out and dropped on the way in, so no descriptor ever
//! travels. Every socket is shared with the host, so nothing here changes one.

use std::os::fd::RawFd;
use std::time::{Duration, Instant};

use syscalls::{Errno, Sysno};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::Call;
use super::transfer::{Buffers, Persist};
use crate::Access;
use crate::outcome::{Result, fail};
use crate::raw::syscall;

/// Left out: `MSG_ZEROCOPY` keeps pages after the call, `MSG_FASTOPEN` connects, and
/// `MSG_ERRQUEUE` takes the host's notifications.
const ALLOWED_FLAGS: i32 = libc::MSG_OOB
    | libc::MSG_PEEK
    | libc::MSG_DONTROUTE
    | libc::MSG_TRUNC
    | libc::MSG_DONTWAIT
    | libc::MSG_EOR
    | libc::MSG_WAITALL
    | libc::MSG_CONFIRM
    | libc::MSG_NOSIGNAL
    | libc::MSG_MORE
    | libc::MSG_CMSG_CLOEXEC;

/// Options that are plain values. Reading others can clear an error, map pages or make a descriptor.
const READABLE_OPTIONS: [(i32, i32); 11] = [
    (libc::SOL_SOCKET, libc::SO_TYPE),
    (libc::SOL_SOCKET, libc::SO_DOMAIN),
    (libc::SOL_SOCKET, libc::SO_PROTOCOL),
    (libc::SOL_SOCKET, libc::SO_ACCEPTCONN),
    (libc::SOL_SOCKET, libc::SO_KEEPALIVE),
    (libc::SOL_SOCKET, libc::SO_SNDBUF),
    (libc::SOL_SOCKET, libc::SO_RCVBUF),
    (libc::SOL_SOCKET, libc::SO_SNDTIMEO),
    (libc::SOL_SOCKET, libc::SO_RCVTIMEO),
    (libc::SOL_SOCKET, libc::SO_PEERCRED),
    (libc::IPPROTO_TCP, libc::TCP_NODELAY),
];

/// `struct msghdr`.
#[derive(Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Header {
    name: u64,
    name_len: u32,
    _padding: u32,
    vector: u64,
    count: u64,
    _control: u64,
    control_len: u64,
    flags: i32,
    _end_padding: u32,
}

/// A socket address or the value of an option.
struct Value {
    bytes: [u8; 128],
    len: u32,
}

impl Value {
    const ROOM: Self = Self {
        bytes: [0; 128],
        len: 128,
    };

    fn used(&self) -> &[u8] {
        self.bytes.get(..self.len as usize).unwrap_or(&self.bytes)
    }
}

fn option(fd: RawFd, (level, name): (i32, i32)) -> Result<Value, Errno> {
    if !READABLE_OPTIONS.contains(&(level, name)) {
        return Err(Errno::ENOPROTOOPT);
    }
    let mut value = Value::ROOM;
    // SAFETY: the option is a plain value, and `len` is the size of `bytes`.
    unsafe {
        syscall!(
            Sysno::getsockopt,
            fd,
            level,
            name,
            &raw mut value.bytes,
            &raw mut value.len
        )
    }?;
    Ok(value)
}

/// Whether the socket has a time-out for this direction, and it has passed.
pub(super) fn timed_out(fd: RawFd, access: Access, started: Instant) -> bool {
    let name = if access == Access::Read {
        libc::SO_SNDTIMEO
    } else {
        libc::SO_RCVTIMEO
    };
    let value = option(fd, (libc::SOL_SOCKET, name)).ok();
    match value.and_then(|value| <[u64; 2]>::read_from_bytes(value.used()).ok()) {
        None | Some([0, 0]) => false,
        Some([seconds, micros]) => {
            started.elapsed() >= Duration::from_secs(seconds) + Duration::from_micros(micros)
        }
    }
}

impl Call<'_> {
    pub(super) fn send_to(&mut self, fd: i32, data: Buffers, flags: i32, to: (u64, u32)) -> Result {
        let mut peer = Value {
            len: if to.0 == 0 { 0 } else { to.1 },
            ..Value::ROOM
        };
        self.guest.copy_in(
            to.0,
            peer.bytes
                .get_mut(..peer.len as usize)
                .ok_or(Errno::EINVAL)?,
        )?;
        Ok(self
            .exchange(
                fd,
                Access::Read,
                data,
                flags | libc::MSG_NOSIGNAL,
                &mut peer,
            )?
            .0)
    }

    pub(super) fn send_message(&mut self, fd: i32, address: u64, flags: i32) -> Result {
        let header: Header = self.guest.get(address)?;
        if header.control_len != 0 {
            return fail(Errno::EPERM);
        }
        let data = Buffers::Vector(header.vector, header.count);
        self.send_to(fd, data, flags, (header.name, header.name_len))
    }

    pub(super) fn receive_from(
        &mut self,
        fd: i32,
        data: Buffers,
        flags: i32,
        from: (u64, u64),
    ) -> Result {
        let mut peer = Value::ROOM;
        let (len, _) = self.exchange(fd, Access::Write, data, flags, &mut peer)?;
        if from.0 != 0 {
            self.put_value(from, &peer)?;
        }
        Ok(len)
    }

    pub(super) fn receive_message(&mut self, fd: i32, address: u64, flags: i32) -> Result {
        let header: Header = self.guest.get(address)?;
        let (data, mut peer) = (Buffers::Vector(header.vector, header.count), Value::ROOM);
        let (len, flags) = self.exchange(fd, Access::Write, data, flags, &mut peer)?;
        self.guest.put(
            address,
            &Header {
                control_len: 0,
                flags,
                ..header
            },
        )?;
        if header.name != 0 {
            let name_len = address + std::mem::offset_of!(Header, name_len) as u64;
            self.put_value((header.name, name_len), &peer)?;
        }
        Ok(len)
    }

    /// Sends or receives. Yields the length and the flags of the message.
    fn exchange(
        &mut self,
        fd: i32,
        access: Access,
        data: Buffers,
        flags: i32,
        peer: &mut Value,
    ) -> Result<(usize, i32)> {
        let socket = self.process.table.get(fd)?;
        if flags & !ALLOWED_FLAGS != 0 {
            return fail(Errno::EOPNOTSUPP);
        }
        let ranges = self.ranges(data)?;
        let wants_all = flags & (libc::MSG_WAITALL | libc::MSG_PEEK) == libc::MSG_WAITALL
            && option(socket.fd()?, (libc::SOL_SOCKET, libc::SO_TYPE))?.used()
                == libc::SOCK_STREAM.as_bytes();
        let persist = if access == Access::Read || wants_all {
            Persist::Yes
        } else {
            Persist::No
        };
        let call = if access == Access::Read {
            Sysno::sendmsg
        } else {
            Sysno::recvmsg
        };
        let (name_len, mut message_flags) = (peer.len, 0);
        let len = self.pump(Some(&socket), &ranges, access, persist, |host, _| {
            let mut header = Header {
                name: if name_len == 0 {
                    0
                } else {
                    peer.bytes.as_mut_ptr() as u64
                },
                name_len,
                vector: host.as_ptr() as u64,
                count: host.len() as u64,
                ..Header::default()
            };
            // SAFETY: the header points to `peer` and to the ranges that `pump` supplies.
            let len = unsafe { syscall!(call, socket.fd()?, &raw mut header, flags) }?;
            (peer.len, message_flags) = (header.name_len, header.flags);
            Ok(len)
        })?;
        Ok((len, message_flags))
    }

    pub(super) fn socket_name(&mut self, fd: i32, of_peer: bool, into: (u64, u64)) -> Result {
        let (host, mut name) = (self.host_fd(fd)?, Value::ROOM);
        let call = if of_peer {
            Sysno::getpeername
        } else {
            Sysno::getsockname
        };
        // SAFETY: `len` is the size of `bytes`.
        unsafe { syscall!(call, host, &raw mut name.bytes, &raw mut name.len) }?;
        self.put_value(into, &name)
    }

    pub(super) fn socket_option(&mut self, fd: i32, which: (i32, i32), into: (u64, u64)) -> Result {
        let mut value = option(self.host_fd(fd)?, which)?;
        // Unlike an address, an option reports the length that was stored.
        value.len = value.len.min(self.guest.get(into.1)?);
        self.put_value(into, &value)
    }

    /// Stores as much as the length at `len_at` allows, and the full length there.
    fn put_value(&mut self, (address, len_at): (u64, u64), value: &Value) -> Result {
        let room = usize::try_from(self.guest.get::<i32>(len_at)?).map_err(|_| Errno::EINVAL)?;
        self.guest
            .put(address, value.used().get(..room).unwrap_or(value.used()))?;
        self.guest.put(len_at, &value.len)
    }
}
