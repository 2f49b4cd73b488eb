//! Lets a task only append to a file that it has [borrowed](crate::loans).
//!
//! The host may keep the file's contents or its position in memory, as a database does. What a task
//! changes there is undone after the call, so a change to the file would leave the two at odds.

use std::os::fd::RawFd;

use syscalls::Sysno;

use crate::description::{Description, Tenure};
use crate::kernel::{self, Stat};
use crate::refusal::{Refusal, Why};
use crate::{Process, guard, locks};

/// How the host has a borrowed file open.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Writing {
    /// With `O_APPEND`, so that the position does not matter.
    appends: bool,
    /// With a lock, which says that it counts on being the only writer.
    is_locked: bool,
}

impl Writing {
    /// `None` unless it is a regular file that is open for writing.
    pub(crate) fn of(fd: RawFd, stat: &Stat) -> Option<Self> {
        let flags = kernel::status_flags(fd).ok()?;
        (stat.format() == libc::S_IFREG && guard::opens_for_writing(flags)).then(|| Self {
            appends: flags & libc::O_APPEND != 0,
            is_locked: locks::are_held_through(fd).unwrap_or(false),
        })
    }
}

/// What a system call does to a file.
#[derive(Clone, Copy)]
pub(crate) enum Change {
    /// It writes at the shared position.
    Write,
    /// The offset and the origin of an `lseek`.
    Seek(i64, i32),
    /// Anything that can alter what the file holds already.
    Rewrite,
}

impl Change {
    /// The change that a call makes, and the descriptor that it makes it through.
    pub(crate) fn of(call: Sysno, [a, b, c, d, e, f]: [u64; 6]) -> Option<(RawFd, Self)> {
        const RWF_NOAPPEND: u64 = 0x20;
        let int = |register: u64| (register as u32).cast_signed();
        let (fd, change) = match call {
            Sysno::write | Sysno::writev | Sysno::sendfile => (a, Self::Write),
            Sysno::pwritev2 if d == u64::MAX && f & RWF_NOAPPEND == 0 => (a, Self::Write),
            Sysno::copy_file_range if d == 0 => (c, Self::Write),
            Sysno::copy_file_range => (c, Self::Rewrite),
            Sysno::lseek => (a, Self::Seek(b.cast_signed(), int(c))),
            Sysno::fallocate if int(b) == libc::FALLOC_FL_KEEP_SIZE => return None,
            Sysno::pwrite64
            | Sysno::pwritev
            | Sysno::pwritev2
            | Sysno::ftruncate
            | Sysno::fallocate => (a, Self::Rewrite),
            // `mprotect` could make it writable later.
            Sysno::mmap
                if int(d) & (libc::MAP_SHARED | libc::MAP_ANONYMOUS) == libc::MAP_SHARED =>
            {
                (e, Self::Rewrite)
            }
            _ => return None,
        };
        Some((int(fd), change))
    }

    pub(crate) fn is_allowed(self, file: &Description) -> bool {
        let (Tenure::Borrowed(Some(writing)), Ok(fd)) = (file.tenure, file.fd()) else {
            return true;
        };
        let position = || kernel::seek(fd, 0, libc::SEEK_CUR).map(|it| it as u64);
        // The size comes first, since the host may append between the two.
        let is_at_end =
            || kernel::stat(fd).is_ok_and(|it| position().is_ok_and(|at| at >= it.size));
        match self {
            Self::Write => !writing.is_locked && (writing.appends || is_at_end()),
            Self::Seek(..) if writing.appends => true,
            Self::Seek(0, libc::SEEK_CUR) => true,
            Self::Seek(0, libc::SEEK_END) => is_at_end(),
            Self::Seek(to, libc::SEEK_SET) => position() == Ok(to.cast_unsigned()),
            Self::Seek(..) | Self::Rewrite => false,
        }
    }

    /// Why a task may not make it to what it has as `fd`, if it may not.
    pub(crate) fn objection(self, fd: RawFd, file: &Description) -> Option<Why> {
        (!self.is_allowed(file)).then(|| Why::Borrowed {
            fd,
            name: file.name(),
        })
    }
}

impl Process {
    pub(crate) fn objection(&self, number: u64, args: [u64; 6]) -> Option<Why> {
        let (fd, change) = Change::of(Sysno::new(number as usize)?, args)?;
        change.objection(fd, &*self.table.find(fd)?)
    }

    /// Whether an `mmap` with these arguments must get `EPERM`. If so, that is the last refusal.
    pub fn refuses_mapping(&mut self, args: [u64; 6]) -> bool {
        let number = Sysno::mmap as u64;
        self.refusal = (self.objection(number, args)).map(|why| Refusal { number, why });
        self.refusal.is_some()
    }
}
