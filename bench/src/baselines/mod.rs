//! What a program would use in the place of an orbit.

mod fork;
mod workers;

pub(crate) use fork::{Forker, Forkers, Work, fork, fork_times, reap, serve_forks};
pub(crate) use workers::{PipeWorker, SleepingThread, serve_echo, with_polling_thread};
