//! An orbit's counters.

use std::{collections::BTreeMap, time::Duration};

use crate::{Backend, Hold, Latency};

/// What an orbit is doing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Activity {
    /// It is being made, or runs its init function.
    #[default]
    Starting,
    /// It waits for a call.
    Idle,
    /// It runs a call.
    Running,
    /// It will run no more calls.
    Dead,
    /// `orbit-vmm` or a debugger has stopped it. Calls wait, and their deadlines do not run.
    Paused,
}

/// An orbit's counters. Totals run from its creation, across restarts.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Stats {
    /// What it is doing.
    pub activity: Activity,
    /// Calls that were accepted.
    pub calls: u64,
    /// Calls that returned.
    pub returned: u64,
    /// Calls that wait for their turn.
    pub queued: usize,
    /// Crashes, of calls and of the init function.
    pub crashes: u64,
    /// Calls that ran past their deadline.
    pub timeouts: u64,
    /// Calls that were cancelled, replaced or skipped.
    pub cancelled: u64,
    /// Restarts.
    pub restarts: u64,
    /// Times that a fresh orbit gave back what it had read of the host.
    pub renewals: u64,
    /// Calls that ended with [`Changes`](crate::Changes).
    pub disturbed: u64,
    /// Updates that were pushed.
    pub updates: u64,
    /// Times that the guest stopped for the VMM.
    pub exits: u64,
    /// System calls that the host carried out.
    pub system_calls: u64,
    /// Those of them that a waiting caller carried out, which spares them an exit.
    pub relayed_system_calls: u64,
    /// System calls that were answered with `ENOSYS`, by name.
    pub unsupported_system_calls: BTreeMap<&'static str, u64>,
    /// System calls that the orbit refused and a process could have made, those above included.
    pub refused_system_calls: u64,
    /// The last of them, with the reason and the way round it.
    pub last_refusal: Option<String>,
    /// Those of them that wrote to a descriptor of the host which the orbit was not granted.
    pub lost_writes: u64,
    /// The last of those, with its file and the remedy.
    pub last_lost_write: Option<String>,
    /// The bytes that count toward the memory limit.
    pub memory: u64,
    /// The bytes besides in copies of the host's globals or inherited memory: the orbit's own, and
    /// those of queued calls.
    pub copied_memory: u64,
    /// Host pages that were borrowed since the last restart.
    pub borrowed_pages: usize,
    /// The processor time of the orbit's thread, in the guest and outside it.
    pub cpu_time: Duration,
    /// How long its calls ran.
    pub latency: Latency,
    /// How this process can hold its writers for a call. [`Hold::advice`] tells of a better way.
    pub hold: Hold,
    /// Where its tasks run.
    pub backend: Backend,
}
