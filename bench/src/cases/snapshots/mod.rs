//! What snapshots cost the host, in time and in memory.

mod background;
mod cycle;
mod first_pass;
mod pause;
mod subject;

pub(super) use background::background;
pub(super) use cycle::{extra_memory, stall, write_speed};
pub(super) use first_pass::first_pass;
pub(super) use pause::{by_size, growing, rewritten, synchronous};
pub(crate) use subject::rest;
pub(super) use subject::{Kind, Subject, Written};
