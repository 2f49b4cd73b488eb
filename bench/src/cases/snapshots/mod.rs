//! What snapshots cost the host, in time and in memory.

mod cycle;
mod pause;
mod subject;

pub(super) use cycle::{extra_memory, stall, write_speed};
pub(super) use pause::{by_size, growing, rewritten, synchronous};
