//! Moving bulk data between guest memory and descriptors.
//!
//! Data moves in slices, between which the VMM can stop the call. Slices and the VMM's signals are
//! invisible to the task: a transfer is short only where it would be short in a process.

use std::sync::Arc;
use std::time::Instant;

use syscalls::{Errno, Sysno};
use zerocopy::IntoBytes;

use super::{Call, sockets, waiting};
use crate::description::Description;
use crate::guest::check_range;
use crate::outcome::{Failure, Result, fail};
use crate::raw::{interruptibly, syscall};
use crate::{Access, guard, kernel};

/// Small enough that its pages always fit in one vector.
const SLICE: usize = 2 << 20;
const IOV_MAX: usize = 1024;
/// The most that Linux moves in one call.
const MAX_TRANSFER: usize = 0x7fff_f000;
const LAST_WORDS: usize = 512;
/// A peek goes no further than the end of a stream, or than urgent data.
const PEEK_ENDS: i16 = libc::POLLRDHUP | libc::POLLPRI;

/// How a call names its memory.
#[derive(Clone, Copy)]
pub(super) enum Buffers {
    /// An address and a length.
    One(u64, u64),
    /// The address and length of an array of `struct iovec`.
    Vector(u64, u64),
}

/// Guest ranges that do not wrap around, taken as one run of bytes.
pub(super) struct Ranges(Vec<[u64; 2]>);

impl Ranges {
    fn len(&self) -> usize {
        self.0.iter().map(|&[_, len]| len as usize).sum()
    }

    /// The address and length of each piece of `len` bytes that follow the first `skip`.
    fn window(&self, mut skip: usize, mut len: usize) -> impl Iterator<Item = (u64, usize)> {
        self.0.iter().filter_map(move |&[address, size]| {
            let skipped = skip.min(size as usize);
            let taken = len.min(size as usize - skipped);
            skip -= skipped;
            len -= taken;
            (taken > 0).then_some((address + skipped as u64, taken))
        })
    }
}

/// When a transfer goes on after a step that left work to do.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Persist {
    /// Never: another read could block.
    No,
    /// Until a socket's low-water mark is reached, if the call may wait.
    ToMark,
    /// From the start again, until a TCP socket holds that much, or all that is asked for.
    Peek { all: bool },
    /// If the step filled its slice. Anything less is the end of the file.
    WhileFull,
    /// If the step moved anything, since a signal may have cut it short.
    Yes,
}

/// Whether Linux would keep a reader of `socket` waiting that has `done` bytes and room for more.
fn waits_for_more(socket: &Description, done: usize, wants_all: bool) -> Result<bool> {
    Ok((wants_all || done < sockets::low_water(socket.fd()?))
        && kernel::status_flags(socket.fd()?)? & libc::O_NONBLOCK == 0)
}

/// The result of a transfer that failed after moving `done` bytes.
fn cut_short(done: usize, failure: Failure) -> Result {
    if done > 0 && matches!(failure, Failure::Errno(_)) {
        Ok(done)
    } else {
        Err(failure)
    }
}

impl Call<'_> {
    pub(super) fn ranges(&mut self, buffers: Buffers) -> Result<Ranges> {
        let mut ranges = match buffers {
            Buffers::One(address, len) => vec![[address, len]],
            Buffers::Vector(_, count) if count > IOV_MAX as u64 => return fail(Errno::EINVAL),
            Buffers::Vector(address, count) => {
                let mut ranges = vec![[0; 2]; count as usize];
                self.guest.copy_in(address, ranges.as_mut_bytes())?;
                ranges
            }
        };
        let mut room = MAX_TRANSFER as u64;
        for [address, len] in &mut ranges {
            if len.cast_signed() < 0 {
                return fail(Errno::EINVAL);
            }
            check_range(*address, *len as usize)?;
            *len = room.min(*len);
            room -= *len;
        }
        Ok(Ranges(ranges))
    }

    /// Every form of `read` and `write`.
    pub(super) fn transfer(
        &mut self,
        fd: i32,
        access: Access,
        buffers: Buffers,
        offset: Option<u64>,
        flags: i32,
    ) -> Result {
        let ranges = self.ranges(buffers)?;
        if access == Access::Read && self.process.muted && matches!(fd, 1 | 2) {
            return Ok(ranges.len());
        }
        if access == Access::Read && fd == 2 && *self.moved_so_far() == 0 {
            self.note_last_words(&ranges);
        }
        let file = self.hold(fd, Some(access))?;
        let persist = match file.stat.format() {
            _ if access == Access::Read || guard::is_plain_device(&file.stat) => Persist::Yes,
            libc::S_IFREG | libc::S_IFBLK => Persist::WhileFull,
            libc::S_IFSOCK if flags & libc::RWF_NOWAIT == 0 => Persist::ToMark,
            _ => Persist::No,
        };
        let call = if access == Access::Read {
            Sysno::pwritev2
        } else {
            Sysno::preadv2
        };
        let shares = flags & libc::RWF_NOWAIT == 0 && self.must_not_wait_for(&file)?;
        let end = Some((&file, shares));
        self.pump(end, &ranges, access, persist, |host, done| {
            let position = offset.map_or(u64::MAX, |offset| offset + done as u64);
            let (vector, count) = (host.as_ptr(), host.len());
            // SAFETY: `pump` supplies ranges that the kernel may access in this direction.
            let step =
                |flags| unsafe { syscall!(call, file.fd()?, vector, count, position, 0, flags) };
            if !shares {
                return step(flags);
            }
            let reads_socket = access == Access::Write && file.stat.format() == libc::S_IFSOCK;
            let at_once = match step(flags | libc::RWF_NOWAIT) {
                // Before Linux 6.4. A plain read would wait for the socket's low-water mark.
                Err(Errno::EOPNOTSUPP) if reads_socket && flags == 0 && offset.is_none() => {
                    // SAFETY: all zeros is a header with no address, and the ranges are as above.
                    unsafe {
                        let mut header: libc::msghdr = std::mem::zeroed();
                        (header.msg_iov, header.msg_iovlen) = (vector.cast_mut().cast(), count);
                        let (fd, header) = (file.fd()?, &raw mut header);
                        syscall!(Sysno::recvmsg, fd, header, libc::MSG_DONTWAIT)
                    }
                }
                result => result,
            };
            match at_once {
                // A terminal, or a pipe before Linux 6.4. A long write lasts until the turn ends.
                Err(Errno::EOPNOTSUPP) if waiting::is_ready(&file, access)? => step(flags),
                Err(Errno::EOPNOTSUPP) => Err(Errno::EAGAIN),
                Err(Errno::EAGAIN) if waiting::is_shut(&file, access)? => step(flags),
                result => result,
            }
        })
    }

    pub(super) fn random(&mut self, address: u64, len: u64, flags: i32) -> Result {
        let ranges = self.ranges(Buffers::One(address, len))?;
        self.pump(None, &ranges, Access::Write, Persist::Yes, |host, _| {
            let mut filled = 0;
            for range in host {
                // SAFETY: `pump` supplies ranges that the kernel may write.
                match unsafe { syscall!(Sysno::getrandom, range.iov_base, range.iov_len, flags) } {
                    Ok(len) if len == range.iov_len => filled += len,
                    Ok(len) => return Ok(filled + len),
                    Err(errno) if filled == 0 => return Err(errno),
                    Err(_) => break,
                }
            }
            Ok(filled)
        })
    }

    /// Runs `step` on the host ranges of one slice after another, with the count moved so far.
    /// If the flag beside the file is set, `step` does not wait where the task's call would.
    pub(super) fn pump(
        &mut self,
        file: Option<(&Arc<Description>, bool)>,
        ranges: &Ranges,
        access: Access,
        persist: Persist,
        mut step: impl FnMut(&[libc::iovec], usize) -> Result<usize, Errno>,
    ) -> Result {
        let socket = file.filter(|(file, _)| file.stat.format() == libc::S_IFSOCK);
        let started = socket.map(|(socket, _)| (socket, self.began()));
        let total = ranges.len();
        // Another thread may have changed the vector since the call was last made.
        let mut done = std::mem::take(self.moved_so_far()).min(total);
        let mut is_over = false;
        loop {
            let len = SLICE.min(total - done);
            let step = |host: &[_]| interruptibly(|| step(host, done));
            match self.slice(ranges, (done, len), access, step) {
                Ok(moved) => {
                    done += moved;
                    if moved == 0 || done >= total {
                        return Ok(done);
                    }
                    let more = match (persist, socket) {
                        (Persist::Yes, _) => true,
                        (Persist::WhileFull, _) => moved == len,
                        (Persist::ToMark, Some((socket, _))) => {
                            waits_for_more(socket, done, false)?
                        }
                        (Persist::Peek { all }, Some((socket, shares))) if moved < len => {
                            let until = self.deadline(sockets::time_limit(socket.fd()?, access));
                            if is_over
                                || until.is_some_and(|at| at <= Instant::now())
                                || !waits_for_more(socket, done, all)?
                            {
                                return Ok(done);
                            }
                            // What came just before the end takes one more peek.
                            (is_over, done) = (waiting::events(socket, PEEK_ENDS)? != 0, 0);
                            if shares && !is_over {
                                return self
                                    .block_briefly(Some((Arc::clone(socket), PEEK_ENDS)), None);
                            }
                            self.guest.check_in()?;
                            continue;
                        }
                        _ => false,
                    };
                    if !more {
                        return Ok(done);
                    }
                }
                Err(Failure::Errno(Errno::EINTR)) => {}
                Err(failure) => {
                    *self.moved_so_far() = done;
                    let failure = match file {
                        Some((file, true)) if failure == Errno::EAGAIN.into() => {
                            self.block_on::<()>(file, access).err().unwrap_or(failure)
                        }
                        _ => failure,
                    };
                    return cut_short(done, failure);
                }
            }
            // Each new attempt would restart the socket's own time-out.
            if let Some((socket, at)) = started
                && sockets::timed_out(socket.fd()?, access, at)
            {
                return cut_short(done, Errno::EAGAIN.into());
            }
            (self.guest.check_in()).inspect_err(|_| *self.moved_so_far() = done)?;
        }
    }

    /// Where a call that gives up notes the bytes that it has moved, for when it is repeated.
    fn moved_so_far(&mut self) -> &mut usize {
        &mut self.progress().bytes
    }

    fn slice(
        &mut self,
        ranges: &Ranges,
        (skip, len): (usize, usize),
        access: Access,
        mut step: impl FnMut(&[libc::iovec]) -> Result<usize, Errno>,
    ) -> Result {
        let mut host = Vec::new();
        for (address, len) in ranges.window(skip, len) {
            self.guest.translate(address, len, access, &mut host)?;
        }
        if host.len() <= IOV_MAX {
            return Ok(step(&host)?);
        }
        // Two steps would tear a datagram, so scattered memory goes through one buffer.
        let mut buffer = match access {
            Access::Read => self.gather(ranges, skip, len)?,
            Access::Write => vec![0; len],
        };
        let moved = step(&[libc::iovec {
            iov_base: buffer.as_mut_ptr().cast(),
            iov_len: len,
        }])?;
        if access == Access::Write {
            let mut from = 0;
            for (address, len) in ranges.window(skip, moved.min(len)) {
                self.guest.write(address, &buffer[from..from + len])?;
                from += len;
            }
        }
        Ok(moved)
    }

    fn gather(&mut self, ranges: &Ranges, skip: usize, len: usize) -> Result<Vec<u8>> {
        let (mut buffer, mut from) = (vec![0; len], 0);
        for (address, len) in ranges.window(skip, len) {
            self.guest.read(address, &mut buffer[from..from + len])?;
            from += len;
        }
        Ok(buffer)
    }

    /// Done before the write, which may block or fail.
    fn note_last_words(&mut self, ranges: &Ranges) {
        let len = ranges.len().min(LAST_WORDS);
        if let Ok(tail) = self.gather(ranges, ranges.len() - len, len) {
            let words = &mut self.process.last_words;
            words.extend(tail);
            words.drain(..words.len().saturating_sub(LAST_WORDS));
        }
    }

    /// `sendfile` and `copy_file_range`. Each side is a descriptor and the address of its offset.
    pub(super) fn copy_between(
        &mut self,
        call: Sysno,
        from: (i32, u64),
        to: (i32, u64),
        len: u64,
    ) -> Result {
        let source = self.hold(from.0, Some(Access::Write))?;
        let sink = self.hold(to.0, None)?;
        let mut offsets = [
            self.guest.get_optional::<u64>(from.1)?,
            self.guest.get_optional(to.1)?,
        ];
        let total = MAX_TRANSFER.min(len as usize);
        let mut done = std::mem::take(self.moved_so_far());
        let result = loop {
            let len = SLICE.min(total - done);
            let [read_at, write_at] = offsets.each_mut().map(|offset| {
                offset
                    .as_mut()
                    .map_or(std::ptr::null_mut(), std::ptr::from_mut)
            });
            // SAFETY: the only pointers are null or lead to `offsets`.
            let moved = self.guest.retry(|| unsafe {
                let (source, sink) = (source.fd()?, sink.fd()?);
                match call {
                    Sysno::sendfile => syscall!(Sysno::sendfile, sink, source, read_at, len),
                    _ => syscall!(
                        Sysno::copy_file_range,
                        source,
                        read_at,
                        sink,
                        write_at,
                        len,
                        0
                    ),
                }
            });
            match moved {
                Ok(moved) if moved == 0 || done + moved >= total => break Ok(done + moved),
                Ok(moved) => done += moved,
                Err(failure) => break cut_short(done, failure),
            }
            if let Err(failure) = self.guest.check_in() {
                break Err(failure);
            }
        };
        *self.moved_so_far() = done;
        for (address, offset) in [from.1, to.1].into_iter().zip(offsets) {
            self.guest.put_optional(address, &offset.unwrap_or(0))?;
        }
        result
    }
}
