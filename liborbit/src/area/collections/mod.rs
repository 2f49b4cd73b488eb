//! Containers that live in areas.
//!
//! They work like their namesakes in `std`, except that each is made with an [`Alloc`]. A task can
//! change, clone and drop them; the memory for that comes from its orbit's heap.
//!
//! ```
//! use orbit::Area;
//! use orbit::collections::{HashMap, Vec};
//!
//! let mut scores = Area::new(HashMap::new_in)?;
//! let alloc = scores.alloc();
//! scores.entry(alloc.string("red")).or_insert_with(|| Vec::new_in(alloc.clone())).push(3);
//! assert_eq!(scores["red"], [3]);
//! # Ok::<(), orbit::AreaError>(())
//! ```
//!
//! When an area's reservation is used up, its containers abort the process, as those of `std` do
//! without memory. `try_reserve` and `Box::try_new_in` return an error instead.

mod entry;
mod iter;
mod map;
mod set;
mod string;
mod vec;

pub use allocator_api2::collections::TryReserveError;
pub use map::HashMap;
pub use set::HashSet;
pub use string::String;
pub use vec::Vec;

/// The entries and iterators of a [`HashMap`].
pub mod hash_map {
    pub use super::entry::{Entry, OccupiedEntry, VacantEntry};
    pub use super::iter::{Drain, IntoIter, Iter, IterMut, Keys, Values, ValuesMut};
}

/// The iterators of a [`HashSet`].
pub mod hash_set {
    pub use super::iter::{SetDrain as Drain, SetIntoIter as IntoIter, SetIter as Iter};
}

use super::walk::{Owner, Walk};
use super::{Alloc, AreaSafe};

/// An owned value in an area. Make one with `Box::new_in`.
pub type Box<T> = allocator_api2::boxed::Box<T, Alloc>;

// SAFETY: a box points only to a block from an `Alloc`, and its own fields accept nothing.
unsafe impl<T: AreaSafe + ?Sized> AreaSafe for Box<T> {
    const __OWNS_BLOCKS: bool = true;

    fn __walk<'a>(&'a self, walk: &mut Walk<'a>) {
        walk.container(self);
    }
}

impl<T: AreaSafe + ?Sized> Owner for Box<T> {
    fn block(&self) -> Option<&Alloc> {
        (size_of_val::<T>(self) > 0).then(|| Self::allocator(self))
    }

    fn address(&self) -> Option<usize> {
        Some(std::ptr::from_ref::<T>(self).addr())
    }

    fn accepts(&self, address: usize, bytes: &[u8]) -> bool {
        T::__accepts(self, address, bytes)
    }

    fn descend<'a>(&'a self, walk: &mut Walk<'a>) {
        T::__walk(self, walk);
    }
}
