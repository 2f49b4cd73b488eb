//! Making, duplicating and controlling descriptors.
//!
//! Commands are listed one by one, because others take pointers or direct signals at the host.

use std::os::fd::OwnedFd;
use std::sync::{Arc, atomic::Ordering::Relaxed};

use syscalls::{Errno, Sysno};

use super::{Call, int};
use crate::description::{Description, Owner};
use crate::kernel::{self, Lock};
use crate::outcome::{Result, fail};
use crate::raw::syscall;
use crate::refusal::Why;

const OTHER_COMMAND: Why =
    Why::Rule("orbits do not support this command; set the descriptor up in the host and grant it");

const CHANGEABLE_FLAGS: i32 = libc::O_APPEND | libc::O_NONBLOCK | libc::O_DIRECT | libc::O_NOATIME;

/// Requests that only read, with the size of their answer.
const QUERIES: [(libc::Ioctl, usize); 5] = [
    (libc::TCGETS, 36),
    (libc::TCGETS2, 44),
    (libc::TIOCGWINSZ, 8),
    (libc::FIONREAD, 4),
    (libc::TIOCOUTQ, 4),
];

impl Call<'_> {
    pub(super) fn duplicate(&mut self, fd: i32, lowest: i32, close_on_exec: bool) -> Result {
        let table = &mut self.process.table;
        let file = table.get(fd)?;
        if lowest < 0 {
            return fail(Errno::EINVAL);
        }
        table.check_room(1)?;
        Ok(table.add(file, lowest, close_on_exec)?)
    }

    pub(super) fn duplicate_onto(&mut self, fd: i32, onto: i32, flags: i32) -> Result {
        if fd == onto || flags & !libc::O_CLOEXEC != 0 {
            return fail(Errno::EINVAL);
        }
        let table = &mut self.process.table;
        Ok(table.replace(onto, table.get(fd)?, flags != 0)?)
    }

    pub(super) fn close_range(&mut self, first: u32, last: u32, flags: u32) -> Result {
        if first > last || flags & !(libc::CLOSE_RANGE_CLOEXEC | libc::CLOSE_RANGE_UNSHARE) != 0 {
            return fail(Errno::EINVAL);
        }
        let table = &mut self.process.table;
        let chosen = table
            .numbers()
            .filter(|fd| (first..=last).contains(&fd.cast_unsigned()));
        for fd in chosen.collect::<Vec<_>>() {
            if flags & libc::CLOSE_RANGE_CLOEXEC != 0 {
                table.set_close_on_exec(fd, true);
            } else {
                table.close(fd)?;
            }
        }
        Ok(0)
    }

    pub(super) fn pipe(&mut self, address: u64, flags: i32) -> Result {
        if flags & !(libc::O_CLOEXEC | libc::O_NONBLOCK | libc::O_DIRECT) != 0 {
            return fail(Errno::EINVAL);
        }
        // SAFETY: `ends` holds two `int`s, and both descriptors are new.
        unsafe {
            self.make_pair(address, flags & libc::O_CLOEXEC != 0, |ends| {
                syscall!(Sysno::pipe2, ends, flags | libc::O_CLOEXEC)
            })
        }
    }

    pub(super) fn event_counter(&mut self, initial: u32, flags: i32) -> Result {
        // SAFETY: no pointers, and the descriptor is new.
        unsafe {
            self.make(flags & libc::O_CLOEXEC != 0, || {
                syscall!(Sysno::eventfd2, initial, flags | libc::O_CLOEXEC)
            })
        }
    }

    /// Gives the task a descriptor that was opened for it.
    pub(super) fn adopt(&mut self, fd: OwnedFd, close_on_exec: bool) -> Result {
        let description = Arc::new(Description::new(fd, Owner::Task)?);
        Ok(self.process.table.add(description, 0, close_on_exec)?)
    }

    /// Gives the task a new descriptor, if it has room for one.
    ///
    /// # Safety
    ///
    /// `open` must return a descriptor that nothing else owns.
    pub(super) unsafe fn make(
        &mut self,
        close_on_exec: bool,
        open: impl FnOnce() -> Result<usize, Errno>,
    ) -> Result {
        self.process.table.check_room(1)?;
        // SAFETY: the caller's promise.
        self.adopt(unsafe { kernel::own(open()?) }, close_on_exec)
    }

    /// Gives the task two new descriptors or none, and stores their numbers at `into`.
    ///
    /// # Safety
    ///
    /// If `open` succeeds, it must have stored two descriptors that nothing else owns.
    pub(super) unsafe fn make_pair(
        &mut self,
        into: u64,
        close_on_exec: bool,
        open: impl FnOnce(*mut [u32; 2]) -> Result<usize, Errno>,
    ) -> Result {
        let mut ends = [0_u32; 2];
        // Finds a bad address while there is nothing to undo.
        self.guest.put(into, &ends)?;
        self.process.table.check_room(2)?;
        open(&raw mut ends)?;
        // SAFETY: the caller's promise.
        let [first, second] = ends.map(|fd| unsafe { kernel::own(fd as usize) });
        let first = int(self.adopt(first, close_on_exec)? as u64);
        let second = self.adopt(second, close_on_exec).inspect_err(|_| {
            let _ = self.process.table.close(first);
        })?;
        self.guest.put(into, &[first, int(second as u64)])
    }

    pub(super) fn fcntl(&mut self, fd: i32, command: i32, argument: u64) -> Result {
        let file = self.hold(fd, None)?;
        match command {
            libc::F_DUPFD => self.duplicate(fd, int(argument), false),
            libc::F_DUPFD_CLOEXEC => self.duplicate(fd, int(argument), true),
            libc::F_GETFD => Ok(self.process.table.closes_on_exec(fd).into()),
            libc::F_SETFD => {
                self.process
                    .table
                    .set_close_on_exec(fd, int(argument) & libc::FD_CLOEXEC != 0);
                Ok(0)
            }
            libc::F_SETFL => change_flags(&file, |_| int(argument)),
            // A POSIX lock would belong to the host, and merge with or release the host's own.
            libc::F_GETLK | libc::F_OFD_GETLK => {
                let mut lock = Lock::for_description(self.guest.get(argument)?);
                lock.apply(file.fd()?, libc::F_OFD_GETLK)?;
                self.guest.put(argument, &lock)
            }
            libc::F_SETLK | libc::F_OFD_SETLK | libc::F_SETLKW | libc::F_OFD_SETLKW => {
                let waits = matches!(command, libc::F_SETLKW | libc::F_OFD_SETLKW);
                let command = if waits {
                    libc::F_OFD_SETLKW
                } else {
                    libc::F_OFD_SETLK
                };
                let mut lock = Lock::for_description(self.guest.get(argument)?);
                file.takes_locks.store(file.owner == Owner::Task, Relaxed);
                self.process.note_locking(&file);
                self.guest
                    .retry(|| lock.apply(file.unshared_fd()?, command))
            }
            libc::F_GETFL | libc::F_GETPIPE_SZ | libc::F_GET_SEALS => {
                // SAFETY: these commands take no argument.
                Ok(unsafe { syscall!(Sysno::fcntl, file.fd()?, command) }?)
            }
            libc::F_SETPIPE_SZ => {
                let host = file.unshared_fd()?;
                // SAFETY: the argument is an integer.
                Ok(unsafe { syscall!(Sysno::fcntl, host, command, argument) }?)
            }
            _ => self.refuse(OTHER_COMMAND, Errno::EINVAL),
        }
    }

    pub(super) fn flock(&mut self, fd: i32, operation: i32) -> Result {
        let file = self.hold(fd, None)?;
        self.process.note_locking(&file);
        self.guest
            .retry(|| kernel::flock(file.unshared_fd()?, operation))
    }

    pub(super) fn ioctl(&mut self, fd: i32, request: u32, argument: u64) -> Result {
        let file = self.process.table.get(fd)?;
        match libc::Ioctl::from(request) {
            libc::FIOCLEX => self.fcntl(fd, libc::F_SETFD, 1),
            libc::FIONCLEX => self.fcntl(fd, libc::F_SETFD, 0),
            libc::FIONBIO => {
                let wanted = if self.guest.get::<i32>(argument)? == 0 {
                    0
                } else {
                    libc::O_NONBLOCK
                };
                change_flags(&file, |flags| flags & !libc::O_NONBLOCK | wanted)
            }
            request => {
                let Some(&(_, len)) = QUERIES.iter().find(|query| query.0 == request) else {
                    return self.refuse(OTHER_COMMAND, Errno::ENOTTY);
                };
                let mut answer = [0_u8; 64];
                // SAFETY: the request writes `len` bytes, and `answer` is larger.
                unsafe { syscall!(Sysno::ioctl, file.fd()?, request, &raw mut answer) }?;
                self.guest.put(argument, &answer[..len])
            }
        }
    }
}

/// Asking for the flags that are already set succeeds even on a shared description.
fn change_flags(file: &Description, change: impl FnOnce(i32) -> i32) -> Result {
    let old = kernel::status_flags(file.fd()?)?;
    let new = change(old);
    if (old ^ new) & CHANGEABLE_FLAGS == 0 {
        return Ok(0);
    }
    Ok(kernel::set_status_flags(file.unshared_fd()?, new)?)
}
