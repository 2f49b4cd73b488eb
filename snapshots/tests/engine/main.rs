//! The snapshot engine's behaviour, through its public interface and without a guest.

mod allocation;
mod exactness;
mod forks;
mod futexes;
mod injection;
mod memory;
mod model;
mod process;
mod remapping;
mod support;
mod thawing;
mod views;
