//! How an orbit is made.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::{fmt, os::fd::RawFd, path::PathBuf, sync::Arc};

use orbit_process::heap_bypass::{HeapBypass, as_program};

use crate::{Backend, Entry, Error, Limits};

/// What happens after a crash, a missed deadline or the cancellation of a running call.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Restart {
    /// The orbit starts afresh, and runs its init function before the next call.
    #[default]
    Always,
    /// The orbit stays dead.
    Never,
    /// As `Always` for this many failures, then as `Never`. Cancellations do not count.
    Times(u32),
}

/// What happens when a task touches host memory that is neither an area, a global nor code.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Borrowing {
    /// The page is copied at that moment, kept until the orbit restarts, and recorded.
    #[default]
    Record,
    /// The call crashes. Much of the standard library needs borrowed pages, `println!` included.
    Refuse,
}

/// A crash, a restart or the death of an orbit.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Event {
    /// A call or the init function ended in a way that costs the orbit its state.
    Crashed(Error),
    /// The orbit has been reset after a crash. Its init function runs before the next call.
    Restarted,
    /// The orbit will not restart.
    Died,
}

/// Hears of each [`Event`], on the orbit's thread and before the failed call's caller does.
#[derive(Clone)]
pub struct Observer(pub Arc<dyn Fn(&Event) + Send + Sync>);

impl Observer {
    /// Wraps it for an orbit's thread, which must take care in writing the program's heap.
    pub(crate) fn for_our_threads(self) -> Self {
        struct Foreign(Option<Observer>);
        impl Foreign {
            fn tell(&self, event: &Event) {
                let tell = || self.0.iter().for_each(|observer| observer.0(event));
                drop(catch_unwind(AssertUnwindSafe(|| as_program(tell))));
            }
        }
        impl Drop for Foreign {
            fn drop(&mut self) {
                as_program(|| self.0 = None);
            }
        }
        let (foreign, _bypass) = (Foreign(Some(self)), HeapBypass::enter());
        Self(Arc::new(move |event| foreign.tell(event)))
    }
}

impl fmt::Debug for Observer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Observer")
    }
}

/// The function that runs before the first call of each start.
#[derive(Clone, Debug)]
pub struct Init {
    /// Runs in the guest, and should call [`crate::guest::set_store`].
    pub entry: Entry,
    /// The entry's parameter.
    pub function: u64,
    /// The start of its argument. The saved state follows.
    pub argument: Vec<u8>,
}

/// Where an orbit writes a core when a task crashes or misses its deadline.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct CrashDumps {
    /// The directory. It is made at the first crash if it is not there.
    pub directory: PathBuf,
    /// The most bytes that orbits' cores may take in it. The oldest are deleted to make room, and a
    /// core that is larger by itself is not written.
    pub limit: u64,
}

impl CrashDumps {
    /// The limit where none is given: 1 GiB.
    pub const DEFAULT_LIMIT: u64 = 1 << 30;

    /// Cores in `directory`, which take at most `limit` bytes together.
    pub fn new(directory: impl Into<PathBuf>, limit: u64) -> Self {
        Self {
            directory: directory.into(),
            limit,
        }
    }
}

/// Everything that is settled when an orbit is made.
#[derive(Clone, Debug, Default)]
pub struct Config {
    /// The name that tools show.
    pub name: String,
    /// Where its tasks run. `None` leaves that to `ORBIT_BACKEND`, or else to Orbit.
    pub backend: Option<Backend>,
    /// The init function.
    pub init: Option<Init>,
    /// The first limits.
    pub limits: Limits,
    /// The first restart policy.
    pub restart: Restart,
    /// The first saved state.
    pub saved_state: Vec<u8>,
    /// Whether updates may hold modifications and operations.
    pub privileged: bool,
    /// Whether nothing that a call reads of the host may be older than the call.
    pub fresh: bool,
    /// Whether to copy all private memory now, and keep shared mappings shared.
    pub inherit_memory: bool,
    /// Whether to duplicate all descriptors, and not only 1 and 2.
    pub inherit_descriptors: bool,
    /// Whether tasks may make no socket but a pair.
    pub forbid_network: bool,
    /// More descriptors to duplicate.
    pub grants: Vec<RawFd>,
    /// What to do about other host memory.
    pub borrowing: Borrowing,
    /// The directory of a cgroup for the orbit's thread.
    pub cgroup: Option<PathBuf>,
    /// The first observer.
    pub observer: Option<Observer>,
    /// Whether it is the one life of a forked child.
    pub is_child: bool,
    /// Whether to keep it off the control socket.
    pub hidden: bool,
    /// Where to write a core at each crash.
    pub crash_dumps: Option<CrashDumps>,
}
