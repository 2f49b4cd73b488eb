//! How a call waits: in the kernel if its thread is alone, and otherwise by leaving the processor.

use std::os::fd::RawFd;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::{Call, sockets};
use crate::description::Description;
use crate::outcome::{Failure, Result, WAITS_FOR_NOTHING};
use crate::threads::{Progress, Wait};
use crate::{Access, kernel};

/// How often a call is repeated that waits for something which `poll` cannot tell.
const RECHECK: Duration = Duration::from_millis(2);

impl Call<'_> {
    pub(super) fn progress(&mut self) -> &mut Progress {
        &mut self.process.threads.current_mut().progress
    }

    /// The file behind `fd`, for a call that may wait. When the call is repeated it gets the same one,
    /// whatever other threads have done to the number. `access` is that of a transfer.
    pub(super) fn hold(&mut self, fd: RawFd, access: Option<Access>) -> Result<Arc<Description>> {
        if let Some((_, file)) = self.progress().files.iter().find(|held| held.0 == fd) {
            return Ok(Arc::clone(file));
        }
        let file = match access {
            Some(access) => self.process.table.get_for(fd, access)?,
            None => self.process.table.get(fd)?,
        };
        if self.has_company() {
            self.progress().files.push((fd, Arc::clone(&file)));
        }
        Ok(file)
    }

    pub(super) fn has_company(&self) -> bool {
        self.process.threads.others() > 0
    }

    /// Whether another thread or a signal could end a wait that nothing else would.
    pub(super) fn can_be_woken(&self) -> bool {
        self.has_company() || self.process.child.is_some()
    }

    /// When the task made this call. A time-out runs from here, however often the call is repeated.
    pub(super) fn began(&mut self) -> Instant {
        *self.progress().began.get_or_insert_with(Instant::now)
    }

    /// The end of a time-out, unless that is too far off to tell.
    pub(super) fn deadline(&mut self, limit: Option<Duration>) -> Option<Instant> {
        limit.and_then(|limit| self.began().checked_add(limit))
    }

    /// Gives up the call, which is repeated when the wait is over.
    pub(super) fn block<T>(&mut self, wait: Wait) -> Result<T> {
        self.process.threads.block(wait);
        Err(Failure::Blocked)
    }

    /// Gives up the call for a moment, or until `file` has its events. It fails once `until` has passed.
    pub(super) fn block_briefly<T>(
        &mut self,
        file: Option<(Arc<Description>, i16)>,
        until: Option<Instant>,
    ) -> Result<T> {
        let now = Instant::now();
        if until.is_some_and(|at| at <= now) {
            return Err(syscalls::Errno::EAGAIN.into());
        }
        self.block(Wait {
            files: file.into_iter().collect(),
            until: Some(now + RECHECK),
            busy: true,
            ..Wait::default()
        })
    }

    pub(super) fn wait_for_ever(&mut self) -> Result {
        match self.can_be_woken() {
            true => self.block(Wait::default()),
            false => Err(WAITS_FOR_NOTHING),
        }
    }

    /// Whether a wait for `file` in the kernel would hold up other threads.
    pub(super) fn must_not_wait_for(&self, file: &Description) -> Result<bool> {
        Ok(self.has_company()
            && !self.process.exclusive
            && !matches!(file.stat.format(), libc::S_IFREG | libc::S_IFBLK)
            && kernel::status_flags(file.fd()?)? & libc::O_NONBLOCK == 0)
    }

    /// Gives up a call until `file` is ready for it, or its socket's own time-out has passed.
    pub(super) fn block_on<T>(&mut self, file: &Arc<Description>, access: Access) -> Result<T> {
        let until = self.deadline(sockets::time_limit(file.fd()?, access));
        // With a part taken, `poll` would wait for the whole low-water mark again.
        if access == Access::Write
            && self.progress().bytes > 0
            && sockets::low_water(file.fd()?) > 1
        {
            return self.block_briefly(Some((Arc::clone(file), libc::POLLIN)), until);
        }
        if until.is_some_and(|at| at <= Instant::now()) {
            return Err(syscalls::Errno::EAGAIN.into());
        }
        self.block(Wait {
            files: vec![(Arc::clone(file), event_for(access))],
            until,
            busy: true,
            ..Wait::default()
        })
    }
}

fn event_for(access: Access) -> i16 {
    match access {
        Access::Read => libc::POLLOUT,
        Access::Write => libc::POLLIN,
    }
}

/// Whether `file` has room or data for a call, or an error to report.
pub(super) fn is_ready(file: &Description, access: Access) -> Result<bool, syscalls::Errno> {
    Ok(events(file, event_for(access))? != 0)
}

/// Whether this is input from a socket that is shut down for it. One for datagrams then gives `EAGAIN`
/// to a call that may not wait, and the end, at once, to one that may.
pub(super) fn is_shut(file: &Description, access: Access) -> Result<bool, syscalls::Errno> {
    Ok(access == Access::Write
        && file.stat.format() == libc::S_IFSOCK
        && events(file, libc::POLLRDHUP)? & libc::POLLRDHUP != 0)
}

/// Those of the `wanted` events that `file` has now, and any error or hang-up.
pub(super) fn events(file: &Description, wanted: i16) -> Result<i16, syscalls::Errno> {
    let mut watch = [libc::pollfd {
        fd: file.fd()?,
        events: wanted,
        revents: 0,
    }];
    match kernel::poll(&mut watch, Some(Duration::ZERO)) {
        // The kernel looks for a signal only once it has found nothing.
        Err(syscalls::Errno::EINTR) => Ok(0),
        polled => polled.map(|_| watch[0].revents),
    }
}
