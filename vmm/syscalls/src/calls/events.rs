//! `epoll` and `timerfd`.
//!
//! Both are the kernel's own objects. An event's data means something only to whoever registered it,
//! so a task may neither add to an `epoll` of the host's nor take from one.

use std::time::Duration;

use syscalls::{Errno, Sysno};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes};

use super::Call;
use crate::description::Owner;
use crate::outcome::Result;
use crate::raw::syscall;
use crate::refusal::Why;

/// The most events that one wait reports. The rest stay for the next.
const MAX_EVENTS: usize = 1024;

const OTHER_CLOCK: Why = Why::Rule(
    "a task's timer may not wake the machine; use CLOCK_MONOTONIC, CLOCK_REALTIME or CLOCK_BOOTTIME",
);

/// `struct epoll_event`.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Event {
    kinds: i32,
    _data: [u32; 2],
}

/// `struct itimerspec`.
type Schedule = [u64; 4];

impl Call<'_> {
    pub(super) fn epoll(&mut self, flags: i32) -> Result {
        // SAFETY: no pointers, and the descriptor is new.
        unsafe {
            self.make(flags & libc::EPOLL_CLOEXEC != 0, || {
                syscall!(Sysno::epoll_create1, flags | libc::EPOLL_CLOEXEC)
            })
        }
    }

    pub(super) fn epoll_change(&mut self, epoll: i32, change: i32, fd: i32, event: u64) -> Result {
        let mut event = match change {
            libc::EPOLL_CTL_DEL => Event::new_zeroed(),
            _ => self.guest.get(event)?,
        };
        let table = &mut self.process.table;
        let (epoll, watched) = (table.get(epoll)?, table.get(fd)?);
        // The first would keep the machine awake, and the second take wake-ups from the host.
        event.kinds &= !libc::EPOLLWAKEUP;
        if watched.owner == Owner::Host {
            event.kinds &= !libc::EPOLLEXCLUSIVE;
        }
        let (epoll, watched) = (epoll.unshared_fd()?, table.distinct_fd(fd)?);
        // SAFETY: `event` is a `struct epoll_event`.
        Ok(unsafe { syscall!(Sysno::epoll_ctl, epoll, change, watched, &raw const event) }?)
    }

    /// It waits as `poll` does and then takes what is ready, so an interruption loses no event.
    pub(super) fn epoll_wait(
        &mut self,
        fd: i32,
        (into, room): (u64, i32),
        wait: Option<Duration>,
    ) -> Result {
        let epoll = self.hold(fd, None)?;
        let room = usize::try_from(room).map_err(|_| Errno::EINVAL)?;
        let mut events = vec![Event::new_zeroed(); room.min(MAX_EVENTS)];
        loop {
            let (host, buffer) = (epoll.unshared_fd()?, events.as_mut_ptr());
            // SAFETY: the length is that of `events`.
            let count = unsafe { syscall!(Sysno::epoll_wait, host, buffer, events.len(), 0) }?;
            if count > 0 || wait == Some(Duration::ZERO) || !self.wait_for_input(&epoll, wait)? {
                self.guest
                    .put(into, events.get(..count).ok_or(Errno::EIO)?)?;
                return Ok(count);
            }
        }
    }

    pub(super) fn timer(&mut self, clock: i32, flags: i32) -> Result {
        if ![
            libc::CLOCK_REALTIME,
            libc::CLOCK_MONOTONIC,
            libc::CLOCK_BOOTTIME,
        ]
        .contains(&clock)
        {
            return self.refuse(OTHER_CLOCK, Errno::EINVAL);
        }
        // SAFETY: no pointers, and the descriptor is new.
        unsafe {
            self.make(flags & libc::TFD_CLOEXEC != 0, || {
                syscall!(Sysno::timerfd_create, clock, flags | libc::TFD_CLOEXEC)
            })
        }
    }

    pub(super) fn set_timer(&mut self, fd: i32, flags: i32, new: u64, old_into: u64) -> Result {
        let (new, mut old) = (self.guest.get::<Schedule>(new)?, Schedule::default());
        let host = self.process.table.get(fd)?.unshared_fd()?;
        // SAFETY: both are a `struct itimerspec`.
        unsafe {
            syscall!(
                Sysno::timerfd_settime,
                host,
                flags,
                &raw const new,
                &raw mut old
            )
        }?;
        self.guest.put_optional(old_into, &old)
    }

    pub(super) fn read_timer(&mut self, fd: i32, into: u64) -> Result {
        let (host, mut left) = (self.host_fd(fd)?, Schedule::default());
        // SAFETY: `left` is a `struct itimerspec`.
        unsafe { syscall!(Sysno::timerfd_gettime, host, &raw mut left) }?;
        self.guest.put(into, &left)
    }
}
