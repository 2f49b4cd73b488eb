//! The ordered map and set. They are safe code over the area's own vectors.

pub(super) mod entry;
pub(super) mod iter;
pub(super) mod map;
mod node;
pub(super) mod set;
