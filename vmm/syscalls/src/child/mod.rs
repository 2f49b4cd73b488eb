//! A life that stands for a forked child of the host.
//!
//! It starts with the host's descriptors, signal actions and umask, and unlike a task it gets signals.
//! The VMM calls [`Process::attend`] before each entry to the guest, which wakes the threads that have
//! a handler to run. Such a thread makes its system call again, only to have it
//! [interrupted](Process::interruption), and then the VMM asks for its [`Handler`].

mod frame;
mod legacy;
mod signals;

use std::time::{Duration, Instant};

pub use frame::General;
pub use legacy::Legacy;
pub(crate) use signals::{ChildSignals, Mask};
pub use signals::{Fate, Handler, MAX_QUEUED, RESTART, Signal};

use crate::Process;

#[derive(Debug, Default)]
pub(crate) struct Child {
    /// The signals that wait, oldest first.
    pub(crate) queue: Vec<Signal>,
    /// The signal that has stopped it.
    stopped_by: Option<i32>,
    /// When `SIGALRM` is next due, and how often after that.
    pub(crate) timer: Option<(Instant, Duration)>,
    /// The `RLIMIT_CORE` that it has set. The kernel dumps no core of it in any case.
    pub(crate) core_limit: Option<[u64; 2]>,
    /// The host's anonymous memory at the fork.
    pub(crate) anonymous_kib: Option<u64>,
}

impl Process {
    /// When a child must next be [attended](Self::attend) to, if nothing else happens.
    pub fn timer_due(&self) -> Option<Instant> {
        Some(self.child.as_ref()?.timer?.0)
    }

    /// Closes every descriptor, as the end of a process does.
    pub fn close_all(&mut self) {
        self.threads = crate::Threads::new(self.pid);
        self.table = crate::table::Table::new(Default::default(), Default::default());
        self.directory = None;
    }
}
