//! Runs a program's own functions in tiny KVM guests, on snapshots of its memory.

// The derive macros name this crate `::orbit`, here as anywhere else.
extern crate self as orbit;

mod area;

pub use area::*;
