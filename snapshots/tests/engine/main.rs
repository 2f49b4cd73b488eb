//! The snapshot engine's behaviour, through its public interface and without a guest.

mod allocation;
mod exactness;
mod forks;
mod memory;
mod model;
mod process;
mod support;
mod views;
