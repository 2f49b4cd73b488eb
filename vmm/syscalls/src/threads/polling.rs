//! The one wait that stands for those of all threads.

use std::os::fd::RawFd;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::{Resume, State, Threads};
use crate::description::{Description, Owner};
use crate::{kernel, raw};

impl Threads {
    /// Readies the threads whose time has come.
    pub(super) fn expire(&mut self, now: Instant) {
        for thread in &mut self.all {
            if thread
                .wait()
                .and_then(|it| it.until)
                .is_some_and(|at| at <= now)
            {
                thread.state = State::Ready(Resume::Repeat);
            }
        }
    }

    /// Has the threads that wait for files look them up again, so that none keeps one of the host's
    /// open that `is_revoked`.
    pub(crate) fn release_files(&mut self, is_revoked: impl Fn(RawFd, &Arc<Description>) -> bool) {
        for thread in &mut self.all {
            (thread.progress.files)
                .retain(|(fd, file)| file.owner == Owner::Task || !is_revoked(*fd, file));
            if thread.wait().is_some_and(|wait| !wait.files.is_empty()) {
                thread.state = State::Ready(Resume::Repeat);
            }
        }
    }

    pub(super) fn next_expiry(&self) -> Option<Instant> {
        self.all.iter().filter_map(|it| it.wait()?.until).min()
    }

    pub(super) fn waits_for_files(&self) -> bool {
        let mut waits = self.all.iter().filter_map(|thread| thread.wait());
        waits.any(|wait| !wait.files.is_empty())
    }

    /// Readies the threads whose files are, and waits up to `limit` for one. The alarm ends the wait.
    pub(super) fn poll(&mut self, mut limit: Option<Duration>) {
        let (mut watches, mut owners) = (Vec::new(), Vec::new());
        for (index, thread) in self.all.iter().enumerate() {
            for (file, events) in thread.wait().iter().flat_map(|wait| &wait.files) {
                // The thread's own call will find that the descriptor is lost.
                let fd = file.fd().inspect_err(|_| limit = Some(Duration::ZERO));
                watches.push(libc::pollfd {
                    fd: fd.unwrap_or(-1),
                    events: *events,
                    revents: 0,
                });
                owners.push(index);
            }
        }
        let polled = raw::interruptibly(|| kernel::poll(&mut watches, limit));
        // After any other failure, each thread must find out for itself.
        let failed = polled.is_err_and(|errno| errno != syscalls::Errno::EINTR);
        for (watch, index) in watches.iter().zip(owners) {
            if failed || watch.revents != 0 || watch.fd < 0 {
                self.all[index].state = State::Ready(Resume::Repeat);
            }
        }
        self.polled_at = Instant::now();
    }
}
