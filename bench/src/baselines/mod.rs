//! What a program would use in the place of an orbit.

mod fork;
mod workers;

pub(crate) use fork::{Forker, fork, reap, serve_forks};
pub(crate) use workers::{PipeWorker, SleepingThread, serve_echo, with_polling_thread};
