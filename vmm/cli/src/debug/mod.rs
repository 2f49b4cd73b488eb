//! The commands that talk to a running process.
//!
//! What a process says is not trusted: root may be asking, and anybody may answer. Its text is
//! escaped before a terminal sees it.

mod connection;
pub(crate) mod dump;
pub(crate) mod examine;
pub(crate) mod gdb;
pub(crate) mod inspect;
pub(crate) mod list;
mod perfetto;
pub(crate) mod steer;
mod symbols;
mod target;
pub(crate) mod text;
pub(crate) mod trace;

use orbit_vmm_core::control::protocol;
