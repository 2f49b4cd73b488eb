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
//!
//! They serialize as their namesakes do, and deserialize within [`Area::load`](crate::Area::load).

mod btree;
mod deque;
mod entry;
mod iter;
mod map;
mod set;
mod string;
mod vec;

pub use allocator_api2::collections::TryReserveError;
pub use btree::{map::BTreeMap, set::BTreeSet};
pub use deque::VecDeque;
pub use map::HashMap;
pub use set::HashSet;
pub use string::String;
pub use vec::Vec;

pub use super::load::load_box;

/// The entries and iterators of a [`HashMap`].
pub mod hash_map {
    pub use super::entry::{Entry, OccupiedEntry, VacantEntry};
    pub use super::iter::{Drain, IntoIter, Iter, IterMut, Keys, Values, ValuesMut};
}

/// The iterators of a [`HashSet`].
pub mod hash_set {
    pub use super::iter::{SetDrain as Drain, SetIntoIter as IntoIter, SetIter as Iter};
}

/// The entries and iterators of a [`BTreeMap`].
pub mod btree_map {
    pub use super::btree::entry::{Entry, OccupiedEntry, VacantEntry};
    pub use super::btree::iter::{
        IntoIter, Iter, IterMut, Keys, Range, RangeMut, Values, ValuesMut,
    };
}

/// The iterators of a [`BTreeSet`].
pub mod btree_set {
    pub use super::btree::iter::{SetIntoIter as IntoIter, SetIter as Iter, SetRange as Range};
}

/// The iterators of a [`VecDeque`].
pub mod vec_deque {
    pub use super::deque::{Drain, IntoIter, Iter, IterMut};
}

use allocator_api2::collections::TryReserveErrorKind;

use super::walk::{Owner, Walk};
use super::{Alloc, AreaSafe};

/// Fails as the containers of `std` do when they cannot grow.
#[inline]
#[track_caller]
fn or_abort<T>(outcome: Result<T, TryReserveError>) -> T {
    match outcome.map_err(|error| error.kind()) {
        Ok(value) => value,
        Err(TryReserveErrorKind::AllocError { layout, .. }) => {
            std::alloc::handle_alloc_error(layout)
        }
        Err(TryReserveErrorKind::CapacityOverflow) => panic!("capacity overflow"),
    }
}

/// Compares and hashes a container by its items, in order.
macro_rules! by_items {
    ($name:ident<$($param:ident),+>) => {
        impl<$($param: PartialEq),+> PartialEq for $name<$($param),+> {
            fn eq(&self, other: &Self) -> bool {
                self.len() == other.len() && self.iter().eq(other)
            }
        }

        impl<$($param: Eq),+> Eq for $name<$($param),+> {}

        impl<$($param: PartialOrd),+> PartialOrd for $name<$($param),+> {
            fn partial_cmp(&self, other: &Self) -> Option<std::cmp::Ordering> {
                self.iter().partial_cmp(other)
            }
        }

        impl<$($param: Ord),+> Ord for $name<$($param),+> {
            fn cmp(&self, other: &Self) -> std::cmp::Ordering {
                self.iter().cmp(other)
            }
        }

        impl<$($param: std::hash::Hash),+> std::hash::Hash for $name<$($param),+> {
            fn hash<H: std::hash::Hasher>(&self, state: &mut H) {
                state.write_usize(self.len());
                self.iter().for_each(|item| item.hash(state));
            }
        }
    };
}
use by_items;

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
