//! What takes long to free, on its way to the orbit's thread.
//!
//! Unmapping takes time by the size. No caller may spend that time, or wait for the lock while another
//! thread does, so anything large that is dropped under the lock comes here.

use std::fmt::Debug;

use super::shared::Locked;
use crate::program::Image;

/// Up to this many bytes are freed on the spot, which is cheaper than fetching the orbit's thread.
pub(super) const SMALL: usize = 1 << 20;

#[derive(Debug, Default)]
pub(crate) struct Garbage {
    /// A call that makes another copy of the globals frees these itself, so that they cannot pile up.
    pub(super) images: Vec<Image>,
    others: Vec<Box<dyn Debug + Send>>,
}

impl Garbage {
    pub(crate) fn is_empty(&self) -> bool {
        self.images.is_empty() && self.others.is_empty()
    }

    pub(super) fn add(&mut self, item: impl Debug + Send + 'static) {
        self.others.push(Box::new(item));
    }
}

impl Locked<'_> {
    /// Frees the garbage, without the lock. This is for the orbit's thread.
    pub(crate) fn free_garbage(mut self) -> Self {
        let (shared, garbage) = (self.shared, std::mem::take(&mut self.garbage));
        drop(self);
        drop(garbage);
        shared.lock()
    }
}
