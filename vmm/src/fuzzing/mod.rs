//! The bodies of the fuzz targets for what the VMM reads from a guest. They need no KVM, and panic
//! if a rule is broken.

mod queue;
mod updates;

pub use queue::queue;
pub use updates::updates;
