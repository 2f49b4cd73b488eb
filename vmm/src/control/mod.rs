//! What tools see of a process's orbits, and how they steer them.
//!
//! ```text
//! orbit-vmm --socket--> supervisor --lock--> State::control --jobs--> the orbit's thread
//!                       requests.rs          hooks.rs                 attend.rs
//! ```
//!
//! The supervisor is one thread with an event loop. It never waits for a client or for an orbit's
//! thread, and an orbit's thread never touches a socket: they meet in bounded queues. Whatever a
//! client holds, be it a pause, breakpoints or a trace, ends with its connection.

mod attend;
mod client;
mod debugger;
mod dump;
mod hooks;
mod latency;
mod link;
mod metrics;
mod options;
mod poller;
pub mod protocol;
pub(crate) mod registry;
mod requests;
mod socket;
mod supervisor;

pub use crate::crash::{backtrace_of, frames_in};
pub(crate) use attend::{Attendant, Place};
pub use dump::{Note, NoteArea};
pub(crate) use hooks::{Hooks, snapshot_event};
pub use latency::Latency;
pub use metrics::{metrics, render_metrics};
pub use options::{CrashDumps, parse_size, socket_prefix};
pub(crate) use options::{Identity, apply_environment};
pub use socket::peer_of;

/// Nanoseconds on the monotonic clock, which all processes share.
pub(crate) fn now() -> u64 {
    crate::os::read_clock(libc::CLOCK_MONOTONIC).as_nanos() as u64
}

/// Emits a `tracing` event about an orbit. A subscriber is the host's own code, and is run as that.
macro_rules! log {
    ($level:ident, $shared:expr, $($rest:tt)*) => {
        if tracing::Level::$level <= tracing::level_filters::LevelFilter::current() {
            let (orbit, id) = (&$shared.name, $shared.identity.id);
            let emit = || tracing::event!(target: "orbit", tracing::Level::$level, orbit, id, $($rest)*);
            let shielded = std::panic::AssertUnwindSafe(|| orbit_snapshots::aside::as_program(emit));
            drop(std::panic::catch_unwind(shielded));
        }
    };
}
pub(crate) use log;
