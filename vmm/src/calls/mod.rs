//! The state that an orbit's thread and its callers share, and the way of a call through it.
//!
//! Each part of [`State`](shared::State) has a file with its fields and rules. `dispatch.rs` alone moves
//! a call from one part to the next.

mod backoff;
mod call;
mod clock;
mod descriptors;
mod dispatch;
mod freshness;
mod future;
mod garbage;
mod lifecycle;
pub(crate) mod mailbox;
mod polling;
mod queue;
pub(crate) mod relay;
mod running;
mod shared;
mod thread;
mod ticket;
pub(crate) mod tools;
mod views;

pub use call::{Admission, Request};
pub(crate) use call::{Call, Globals, Purpose};
pub(crate) use clock::ClockRate;
pub(crate) use descriptors::Descriptors;
pub(crate) use freshness::{changed_by_host, our_memory};
pub use future::Future;
pub(crate) use lifecycle::Startup;
pub(crate) use running::{Running, Stop};
pub(crate) use shared::{Locked, Shared, check_side};
pub use ticket::Reply;
pub(crate) use ticket::Ticket;
