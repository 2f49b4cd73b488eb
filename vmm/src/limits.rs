//! The limits of one orbit, and the fixed ones of all.

use std::time::Duration;

pub use orbit_guest_runtime::wire::{MAX_RECORDS, MAX_RESULT, MAX_UPDATE};
pub use orbit_syscalls::MAX_THREADS;

use crate::{Error, Result};

/// The most bytes in a call's argument, and in a saved state.
pub const MAX_ARGUMENT: usize = 1 << 20;
/// The most bytes in a Rust argument or saved state together with the tags and names that describe it.
pub const MAX_DESCRIBED_ARGUMENT: usize = 2 * MAX_ARGUMENT;
/// The most bytes of arguments that may wait in one orbit's queue. A call with globals is refused
/// once the copies that wait there take this much, or the orbit's memory limit if that is more.
pub const MAX_QUEUED_BYTES: usize = 256 << 20;
/// The most areas that one call may name.
pub const MAX_AREAS: usize = 1024;
/// The most bytes in an orbit's name.
pub const MAX_NAME: usize = 255;

/// What one orbit may use. All of it can be changed while the orbit runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Limits {
    /// How long one call, or the init function, may run. Time in the queue does not count.
    /// The default is five minutes.
    pub timeout: Option<Duration>,
    /// The bytes that the task may map, borrow, and write in its areas. Past it the orbit crashes.
    /// Updates that are not yet released may take as much again. The default is 1 GiB.
    pub memory: u64,
    /// The share of one core, from 1 to 100 percent. The default is 100.
    pub cpu_percent: u32,
    /// How many calls may wait behind the one whose turn it is. The default is 16,384.
    pub queue_length: usize,
    /// The longest that the guest polls for its next call, and a caller for its result, before it
    /// sleeps. Both poll less where it does not pay. The default of 200 µs covers waking a thread and
    /// entering a guest. The most is ten seconds. A caller that polls also carries out the task's quick
    /// system calls, and polls on while they come this close together.
    pub polling: Duration,
    /// How many descriptors tasks may have open, besides those of the host. They count toward the
    /// host's `RLIMIT_NOFILE`, whose last quarter an orbit leaves alone. The default is 256.
    pub descriptors: usize,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            timeout: Some(Duration::from_secs(300)),
            memory: 1 << 30,
            cpu_percent: 100,
            queue_length: 16_384,
            polling: Duration::from_micros(200),
            descriptors: orbit_syscalls::DEFAULT_DESCRIPTORS,
        }
    }
}

impl Limits {
    const LEAST_MEMORY: u64 = 2 << 20;

    pub(crate) fn check(&self) -> Result<()> {
        let problem = if !(1..=100).contains(&self.cpu_percent) {
            format!(
                "the CPU share is {}%: it must be from 1 to 100",
                self.cpu_percent
            )
        } else if self.memory < Self::LEAST_MEMORY {
            format!(
                "the memory limit is {} bytes: an orbit needs 2 MiB",
                self.memory
            )
        } else if self.polling > Duration::from_secs(10) {
            format!(
                "the polling time is {:?}: it may be at most 10s",
                self.polling
            )
        } else if self.timeout == Some(Duration::ZERO) {
            "the deadline is zero: no call could meet it".to_owned()
        } else {
            return Ok(());
        };
        Err(Error::Invalid(problem))
    }
}

/// Refuses a `size` over `limit`.
#[doc(hidden)]
pub fn within(what: &'static str, size: usize, limit: usize) -> Result<()> {
    if size <= limit {
        return Ok(());
    }
    Err(Error::TooLarge {
        what,
        size: size as u64,
        limit: limit as u64,
    })
}
