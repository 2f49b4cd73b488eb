//! The virtual machine monitor behind `liborbit`. Its interface is untyped and not stable: programs
//! use `liborbit`.
//!
//! One call goes from `orbit.rs` through `calls/dispatch.rs` to the guest, whose exits `runner/` serves,
//! and comes back through `calls/dispatch.rs` to `calls/future.rs`. `docs/design.md` draws the way.
//!
//! Memory that a guest can write is never reached through a Rust reference, atomics aside. It is
//! copied out first, and checked afterwards.
//!
//! # Lock order
//!
//! 1. The registry of orbits, or the table of forked children.
//! 2. One orbit's state. No waker, observer or log subscriber runs under it.
//! 3. One of: a ticket's inbox, the ledger of scratch, a client's queue, the supervisor's bell, an
//!    audit's books, or a binding's view and then the locks of `orbit-snapshots`.
//!
//! Caches of the whole process are locked only inside `orbit_process::fork::without_forks`.

pub mod audit;
mod backend;
mod calls;
mod changes;
pub mod children;
mod config;
pub mod control;
mod crash;
mod error;
pub mod fork;
#[cfg(any(test, feature = "fuzzing"))]
pub mod fuzzing;
mod host;
mod latency;
pub mod limits;
mod machine;
mod moment;
mod orbit;
mod os;
mod program;
mod ranges;
mod runner;
mod stats;
mod task_error;
mod updates;

pub use backend::Backend;
pub use calls::{Admission, Future, Reply, Request};
pub use changes::Changes;
pub use config::{Borrowing, Config, CrashDumps, Event, Init, Observer, Restart};
pub use control::metrics;
pub use crash::{Access, Backtrace, Cause, Crash, Frame, ThreadName};
pub use error::{Error, Result};
pub use host::{HostReport, check_host, prepare, set_signal};
pub use latency::Latency;
pub use limits::Limits;
pub use machine::BareGuest;
pub use moment::Snapshots;
pub use orbit::Orbit;
pub use orbit_guest_runtime::{self as guest, abi::Entry, is_inside, wire::RecordKind};
pub use orbit_process::hold::{Hold, allow_parking};
pub use program::host_function;
pub use stats::{Activity, Stats};
pub use task_error::TaskError;
pub use updates::{Record, Update};

use std::sync::{Mutex, MutexGuard, PoisonError};

const PAGE: u64 = orbit_guest_runtime::abi::PAGE;
const HUGE_PAGE: u64 = 512 * PAGE;
const GIB: u64 = 512 * HUGE_PAGE;

const fn page_of(address: u64) -> u64 {
    address & !(PAGE - 1)
}

/// The whole pages that cover `range`.
const fn pages_of(range: std::ops::Range<u64>) -> std::ops::Range<u64> {
    page_of(range.start)..range.end.next_multiple_of(PAGE)
}

/// Locks without passing on another thread's panic.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Emits a `tracing` event about an orbit. A subscriber is the host's own code, and is run as that.
macro_rules! log {
    ($level:ident, $shared:expr, $($rest:tt)*) => {
        if tracing::Level::$level <= tracing::level_filters::LevelFilter::current() {
            let (orbit, id) = (&$shared.name, $shared.id);
            let emit = || tracing::event!(target: "orbit", tracing::Level::$level, orbit, id, $($rest)*);
            let shielded = std::panic::AssertUnwindSafe(|| orbit_process::heap_bypass::as_program(emit));
            drop(std::panic::catch_unwind(shielded));
        }
    };
}
use log;
