//! All that the core knows of tools: the traits that they implement, and the events that they get.

use std::{any::Any, fmt::Debug};

use serde::{Deserialize, Serialize};

use crate::machine::{Machine, PageWatcher, Trap};
use crate::{Error, Result};

/// What a tool notes when a call is made, and gets back when the call's turn comes.
pub(crate) type Memo = Box<dyn Any + Send>;
/// Makes the watcher of the named orbit's borrowed pages, if a tool wants one.
pub(crate) type WatchPages = fn(&str) -> Result<Option<Box<dyn PageWatcher>>>;

/// The tools' share of an orbit's state. Any thread may ask it, under the orbit's lock.
pub(crate) trait Tools: Any + Debug + Send {
    /// Whether the orbit's thread should [serve](Inspector::serve) them. Until then no call starts.
    fn want_thread(&self) -> bool;
    fn have_paused(&self) -> bool;
    fn are_tracing(&self) -> bool;
    /// Takes an event of a call, with its start and end on [`now`](crate::os::now)'s clock.
    fn record(&self, call: u64, times: (u64, u64), kind: &EventKind);
    /// The orbit's thread is gone.
    fn dismiss(&mut self);
}

/// The tools' share of the orbit's thread. It is called with the guest stopped, and no lock held.
pub(crate) trait Inspector {
    /// Does what tools ask, and waits for as long as they pause the orbit and its host has no other need.
    fn serve(&mut self, machine: &mut Machine, place: Place);
    fn before_entry(&mut self, machine: &mut Machine) -> Result<()>;
    /// Returns whether the trap was a tool's doing, and has been dealt with.
    fn claim_trap(&mut self, machine: &mut Machine, trap: Trap) -> Result<bool>;
    /// Whether the next system call must come to this thread, for [`Self::after_system_call`].
    fn awaits_system_call(&self) -> bool;
    /// The thread with this number has had its system call answered.
    fn after_system_call(&mut self, thread: u32);
    /// The thread that should run whenever it can.
    fn favourite(&self) -> Option<u32>;
    /// The task has panicked, and not yet unwound.
    fn panic_begins(&mut self, machine: &mut Machine);
    /// The running call has failed. The guest is still as it was.
    fn failed(&mut self, machine: &mut Machine, error: &Error);
    /// The guest's memory is about to be reset or replaced.
    fn before_reset(&mut self, machine: &mut Machine);
}

/// Where the guest stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Place {
    BetweenInstructions,
    /// In the middle of the system call with this number.
    SystemCall(u64),
    Crash,
}

/// What happens to a call. It is part of the control socket's protocol.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[allow(missing_docs)]
#[rustfmt::skip]
pub enum EventKind {
    /// Tells an orbit's name, before its other events.
    Orbit(String),
    Snapshot { areas: u64, bytes: u64, written_pages: u64 },
    Queued,
    Started,
    Call { code: (u64, u64), outcome: Result<i64, String> },
    SystemCall { name: String, arguments: [u64; 6], result: Option<i64> },
    Push { records: u64, bytes: u64 },
    Fault { address: u64, access: String, served: bool },
    Restart,
}
