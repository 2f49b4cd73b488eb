//! The parent's handle on a closure that was forked into an orbit.

use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;
use std::time::Duration;

use orbit::{Error, Result};
use orbit_vmm_core::children::{self, Found};

/// A child of [`Heap::fork`](crate::Heap::fork). Dropping it lets the child go on.
#[derive(Debug)]
pub struct Child {
    id: i32,
    status: Option<ExitStatus>,
}

impl Child {
    pub(crate) fn new(id: i32) -> Self {
        Self { id, status: None }
    }

    /// What [`std::process::id`] gives in the child. No process has this id.
    pub fn id(&self) -> u32 {
        self.id.cast_unsigned()
    }

    /// Waits for the child to end.
    ///
    /// # Errors
    ///
    /// [`Error::Forked`] in any process or child but its parent.
    pub fn wait(&mut self) -> Result<ExitStatus> {
        self.wait_for(None)?.ok_or(Error::Forked)
    }

    /// The same for at most `limit`. `None` means that it goes on.
    pub fn wait_timeout(&mut self, limit: Duration) -> Result<Option<ExitStatus>> {
        self.wait_for(Some(limit))
    }

    /// The same without waiting.
    pub fn try_wait(&mut self) -> Result<Option<ExitStatus>> {
        self.wait_for(Some(Duration::ZERO))
    }

    fn wait_for(&mut self, limit: Option<Duration>) -> Result<Option<ExitStatus>> {
        if self.status.is_none() {
            self.status = match children::wait(self.id, limit) {
                Found::Nobody => return Err(Error::Forked),
                Found::Nothing => None,
                Found::Change(change) => Some(ExitStatus::from_raw(change.status)),
            };
        }
        Ok(self.status)
    }

    /// Ends the child, as `SIGKILL` does.
    pub fn kill(&mut self) -> Result<()> {
        self.signal(libc::SIGKILL)
    }

    /// Sends the child a signal. Nothing happens if it has ended.
    pub fn signal(&mut self, signal: i32) -> Result<()> {
        if self.status.is_some() {
            return Ok(());
        }
        let sent = children::send(Some(self.id), signal, libc::SI_USER, 0);
        sent.ok_or(Error::Forked)?.map_err(|errno| {
            let cause = std::io::Error::from_raw_os_error(errno);
            Error::Invalid(format!("cannot send signal {signal}: {cause}"))
        })
    }
}

impl Drop for Child {
    fn drop(&mut self) {
        if self.status.is_none() {
            children::forget(self.id);
        }
    }
}
