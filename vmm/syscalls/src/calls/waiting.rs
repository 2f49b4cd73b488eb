//! How a call waits: in the kernel if its thread is alone, and otherwise by leaving the processor.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::{Call, sockets};
use crate::description::Description;
use crate::outcome::{Failure, Result, WAITS_FOR_NOTHING};
use crate::threads::Wait;
use crate::{Access, kernel};

impl Call<'_> {
    pub(super) fn has_company(&self) -> bool {
        self.process.threads.others() > 0
    }

    /// When the task made this call. A time-out runs from here, however often the call is repeated.
    pub(super) fn began(&mut self) -> Instant {
        let progress = &mut self.process.threads.current_mut().progress;
        *progress.began.get_or_insert_with(Instant::now)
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

    pub(super) fn wait_for_ever(&mut self) -> Result {
        match self.has_company() {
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
    let watch = libc::pollfd {
        fd: file.fd()?,
        events: event_for(access),
        revents: 0,
    };
    Ok(kernel::poll(&mut [watch], Some(Duration::ZERO))? != 0)
}
