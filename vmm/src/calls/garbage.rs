//! What takes long to free, on its way to the orbit's thread.
//!
//! Unmapping takes time by the size. No caller may spend that time, or wait for the lock while another
//! thread does, so anything large that is dropped under the lock comes here.

use std::fmt::Debug;

use super::Globals;

/// Up to this many bytes are freed on the spot, which is cheaper than fetching the orbit's thread.
pub(super) const SMALL: usize = 1 << 20;

#[derive(Debug, Default)]
pub(crate) struct Garbage {
    /// A call that makes another copy of the globals frees these itself, so that they cannot pile up.
    pub(crate) globals: Vec<Globals>,
    others: Vec<Box<dyn Debug + Send>>,
}

impl Garbage {
    /// All of it, if there is any, for the orbit's thread to drop without the lock.
    pub(crate) fn take(&mut self) -> Option<Self> {
        (!self.globals.is_empty() || !self.others.is_empty()).then(|| std::mem::take(self))
    }

    pub(super) fn add(&mut self, item: impl Debug + Send + 'static) {
        self.others.push(Box::new(item));
    }
}
