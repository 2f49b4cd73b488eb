//! Data on sockets.
//!
//! Control messages are refused on the way out and dropped on the way in, so no descriptor ever
//! travels.

use syscalls::{Errno, Sysno};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::address::Address;
use super::{Call, Value, options, socket_type};
use crate::Access;
use crate::calls::transfer::{Buffers, Persist};
use crate::calls::waiting;
use crate::outcome::Result;
use crate::raw::syscall;
use crate::refusal::Why;

const CONTROL_MESSAGE: Why =
    Why::Rule("a task cannot send descriptors or other control messages; send them from the host");
const OTHER_FLAGS: Why =
    Why::Rule("a task cannot use MSG_ZEROCOPY, MSG_FASTOPEN or MSG_ERRQUEUE; leave the flag out");

/// The size of `struct mmsghdr`, which is a header and then the length that was moved.
const BATCH_ENTRY: u64 = 64;
const MAX_BATCH: u32 = 1024;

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

impl Call<'_> {
    pub(in crate::calls) fn send_to(
        &mut self,
        fd: i32,
        data: Buffers,
        flags: i32,
        to: (u64, u32),
    ) -> Result {
        let mut peer = match to {
            (0, _) | (_, 0) => Address::plain(self.get_value((0, 0))?),
            _ => self.address(to)?,
        };
        let flags = flags | libc::MSG_NOSIGNAL;
        let (len, _) = self.exchange(fd, Access::Read, data, flags, &mut peer.value)?;
        Ok(len)
    }

    /// `sendmmsg` or `recvmmsg`. Only the first message is waited for, as both allow, so a call that
    /// is interrupted has moved none.
    pub(in crate::calls) fn batch(
        &mut self,
        fd: i32,
        access: Access,
        (first, count): (u64, u32),
        flags: i32,
    ) -> Result {
        let (count, mut flags) = (count.min(MAX_BATCH), flags & !libc::MSG_WAITFORONE);
        for index in 0..count {
            let address = first.saturating_add(u64::from(index) * BATCH_ENTRY);
            let moved = match access {
                Access::Read => self.send_message(fd, address, flags),
                Access::Write => self.receive_message(fd, address, flags),
            };
            let len_at = address.saturating_add(size_of::<Header>() as u64);
            match moved.and_then(|len| self.guest.put(len_at, &(len as u32))) {
                Ok(_) => flags |= libc::MSG_DONTWAIT,
                Err(failure) if index == 0 => return Err(failure),
                Err(_) => return Ok(index as usize),
            }
            // Part of a stream's message may be left, which the next must not overtake.
            if socket_type(self.hold(fd, None)?.fd()?)? == libc::SOCK_STREAM {
                return Ok(1);
            }
        }
        Ok(count as usize)
    }

    pub(in crate::calls) fn send_message(&mut self, fd: i32, address: u64, flags: i32) -> Result {
        let header: Header = self.guest.get(address)?;
        if header.control_len != 0 {
            return self.refuse(CONTROL_MESSAGE, Errno::EPERM);
        }
        let data = Buffers::Vector(header.vector, header.count);
        self.send_to(fd, data, flags, (header.name, header.name_len))
    }

    pub(in crate::calls) fn receive_from(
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

    pub(in crate::calls) fn receive_message(
        &mut self,
        fd: i32,
        address: u64,
        flags: i32,
    ) -> Result {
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
        let socket = self.hold(fd, Some(access))?;
        if flags & !ALLOWED_FLAGS != 0 {
            return self.refuse(OTHER_FLAGS, Errno::EOPNOTSUPP);
        }
        let ranges = self.ranges(data)?;
        let has = |wanted| flags & wanted == wanted;
        // Urgent data is never waited for.
        let as_it_is = has(libc::MSG_DONTWAIT) || access == Access::Write && has(libc::MSG_OOB);
        let wants_all = flags & (libc::MSG_WAITALL | libc::MSG_PEEK) == libc::MSG_WAITALL
            && socket_type(socket.fd()?)? == libc::SOCK_STREAM;
        let persist = if access == Access::Read || wants_all {
            Persist::Yes
        } else if as_it_is {
            Persist::No
        } else if !has(libc::MSG_PEEK) {
            Persist::ToMark
        } else if options::is_tcp(socket.fd()?) {
            Persist::Peek {
                all: has(libc::MSG_WAITALL),
            }
        } else {
            Persist::No
        };
        let call = if access == Access::Read {
            Sysno::sendmsg
        } else {
            Sysno::recvmsg
        };
        let (name_len, mut message_flags) = (peer.len, 0);
        let shares = !as_it_is && self.must_not_wait_for(&socket)?;
        let at_once = if shares { libc::MSG_DONTWAIT } else { 0 };
        let len = self.pump(
            Some((&socket, shares)),
            &ranges,
            access,
            persist,
            |host, _| {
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
                let mut step =
                    |flags| unsafe { syscall!(call, socket.fd()?, &raw mut header, flags) };
                let len = match step(flags | at_once) {
                    Err(Errno::EAGAIN) if shares && waiting::is_shut(&socket, access)? => {
                        step(flags)
                    }
                    result => result,
                }?;
                (peer.len, message_flags) = (header.name_len, header.flags);
                Ok(len)
            },
        )?;
        Ok((len, message_flags))
    }
}
