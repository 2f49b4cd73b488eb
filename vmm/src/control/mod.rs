//! What tools see of a process's orbits, and how they steer them.
//!
//! ```text
//! orbit-vmm --socket--> supervisor --lock--> State::tools ----jobs--> the orbit's thread
//!                       requests.rs          hooks.rs                 agent.rs
//! ```
//!
//! The supervisor is one thread with an event loop. It never waits for a client or for an orbit's
//! thread, and an orbit's thread never touches a socket: they meet in bounded queues. Whatever a
//! client holds, be it a pause, breakpoints or a trace, ends with its connection.

mod agent;
mod client;
mod debugger;
mod dump;
mod hooks;
mod link;
mod metrics;
mod options;
mod poller;
pub mod protocol;
pub(crate) mod registry;
mod requests;
pub mod run_plan;
mod socket;
mod supervisor;

pub use crate::crash::{backtrace_of, frames_at, frames_in};
pub(crate) use agent::Agent;
pub use dump::{Note, NoteArea};
pub(crate) use hooks::{Hooks, snapshot_event};
pub use metrics::{metrics, render_metrics};
pub(crate) use options::{Options, apply_environment};
pub use options::{parse_size, socket_prefix};
pub use socket::peer_of;
