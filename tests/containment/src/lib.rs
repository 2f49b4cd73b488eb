//! What the containment tests and the `soak` command share: faults to commit, and ways to see that
//! the host is as it was.

mod canaries;
mod faults;
pub mod plugin;
mod usage;

pub use canaries::{Canaries, Targets};
pub use faults::{FAULTS, Fate, Fault, overwrite_the_orbit};
pub use usage::{Usage, allow_many_descriptors};
