//! The C interface. `include/orbit.h` documents each function, and what it asks of its pointers.
//!
//! Every function runs its body through [`boundary`], takes handles through [`table`], and reads the
//! caller's memory through [`foreign`]. Inside an orbit the host's tables are stale copies, so
//! nothing there looks at them: the guest keeps its own state, in [`task`].

mod apply;
mod area;
mod boundary;
mod call;
mod failure;
mod foreign;
mod orbit;
mod ranges;
mod stats;
mod table;
mod task;
mod update;

pub use area::adopt_area;
pub use boundary::at_boundary;

use std::ffi::{c_char, c_int};

#[unsafe(no_mangle)]
extern "C" fn orbit_version() -> *const c_char {
    concat!(env!("CARGO_PKG_VERSION"), "\0").as_ptr().cast()
}

#[unsafe(no_mangle)]
extern "C" fn orbit_is_inside() -> bool {
    crate::is_inside()
}

#[unsafe(no_mangle)]
extern "C" fn orbit_prepare() -> c_int {
    boundary::status(crate::prepare)
}

#[unsafe(no_mangle)]
extern "C" fn orbit_set_signal(signal: c_int) -> c_int {
    boundary::status(|| crate::set_signal(signal))
}
