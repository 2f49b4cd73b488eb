//! `orbit-vmm` against a real host process, without gdb.

mod cores;
mod looking;
mod socket;
mod steering;
#[path = "../support/mod.rs"]
mod support;
