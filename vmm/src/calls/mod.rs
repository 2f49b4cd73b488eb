//! Calls, from the caller's side: the queue, the mailbox and futures.

mod clock;
pub(crate) mod dispatch;
mod future;
mod garbage;
pub(crate) mod mailbox;
mod orbit;
mod patience;
pub(crate) mod shared;
mod ticket;

pub(crate) use clock::ClockRate;
pub use future::Future;
pub use orbit::{Admission, Orbit, Request};
pub use ticket::Reply;
pub(crate) use ticket::Ticket;
