//! A vector in an area.
//!
//! It wraps that of `allocator-api2`, which lacks `Borrow<[T]>` and so cannot be looked up by slice
//! when it is a map's key.

use std::borrow::{Borrow, BorrowMut};
use std::ops::{Deref, DerefMut, Index, IndexMut, RangeBounds};
use std::slice::{self, SliceIndex};
use std::{fmt, io};

use allocator_api2::vec::{self, Drain, IntoIter};
use serde::{Serialize, Serializer};

use super::{Box, TryReserveError};
use crate::area::walk::{Owner, Walk};
use crate::{Alloc, AreaSafe};

/// A growable array in an area. It dereferences to a slice.
///
/// A method panics on an index out of range just where its namesake in `std` does.
///
/// ```
/// use orbit::{Area, collections::Vec};
///
/// let mut primes = Area::new(Vec::new_in)?;
/// primes.extend([5, 2, 3]);
/// primes.sort();
/// assert_eq!(*primes, [2, 3, 5]);
/// # Ok::<(), orbit::AreaError>(())
/// ```
#[derive(Clone, Eq, PartialOrd, Ord, Hash)]
pub struct Vec<T>(vec::Vec<T, Alloc>);

/// Defines methods that call their namesakes on the inner vector.
macro_rules! forward {
    ($($(#[$doc:meta])+ fn $name:ident($($arg:ident: $ty:ty),*) $(-> $result:ty)?;)+) => {$(
        $(#[$doc])+
        #[inline]
        #[track_caller]
        pub fn $name(&mut self, $($arg: $ty),*) $(-> $result)? {
            self.0.$name($($arg),*)
        }
    )+};
}

impl<T> Vec<T> {
    /// Makes an empty vector, which takes no memory until it grows.
    pub fn new_in(alloc: Alloc) -> Self {
        Self(vec::Vec::new_in(alloc))
    }

    /// Makes an empty vector with room for `capacity` elements.
    pub fn with_capacity_in(capacity: usize, alloc: Alloc) -> Self {
        Self(vec::Vec::with_capacity_in(capacity, alloc))
    }

    /// The vector's allocator.
    pub fn allocator(&self) -> &Alloc {
        self.0.allocator()
    }

    /// How many elements fit before the vector must grow.
    pub fn capacity(&self) -> usize {
        self.0.capacity()
    }

    /// The elements.
    pub fn as_slice(&self) -> &[T] {
        &self.0
    }

    forward! {
        /// The elements, mutably.
        fn as_mut_slice() -> &mut [T];
        /// Makes room for at least `additional` more elements.
        fn reserve(additional: usize);
        /// Makes room for `additional` more elements, and no spare.
        fn reserve_exact(additional: usize);
        /// Makes room for at least `additional` more elements.
        ///
        /// # Errors
        ///
        /// Fails if the area has no room for them.
        fn try_reserve(additional: usize) -> Result<(), TryReserveError>;
        /// Returns spare capacity to the area.
        fn shrink_to_fit();
        /// Appends an element.
        fn push(value: T);
        /// Removes the last element and returns it.
        fn pop() -> Option<T>;
        /// Puts `value` at `index`, and moves the later elements up.
        fn insert(index: usize, value: T);
        /// Takes out the element at `index`, and moves the later ones down.
        fn remove(index: usize) -> T;
        /// Takes out the element at `index`, and puts the last one in its place.
        fn swap_remove(index: usize) -> T;
        /// Takes out the elements in `range` and yields them.
        fn drain(range: impl RangeBounds<usize>) -> Drain<'_, T, Alloc>;
        /// Removes the elements for which `keep` is false.
        fn retain(keep: impl FnMut(&T) -> bool);
        /// Removes the elements for which `keep`, which may change them, is false.
        fn retain_mut(keep: impl FnMut(&mut T) -> bool);
        /// Sets the length, with new elements from `make`.
        fn resize_with(len: usize, make: impl FnMut() -> T);
        /// Keeps at most `len` elements.
        fn truncate(len: usize);
        /// Removes all elements. The capacity stays.
        fn clear();
    }

    /// Moves all the elements of `other` to the end.
    pub fn append(&mut self, other: &mut Self) {
        self.0.append(&mut other.0);
    }

    /// Moves the elements from `index` on into a new vector.
    #[must_use = "use `truncate` to drop the elements"]
    pub fn split_off(&mut self, index: usize) -> Self {
        Self(self.0.split_off(index))
    }

    /// Turns the vector into a box, and returns spare capacity to the area.
    pub fn into_boxed_slice(self) -> Box<[T]> {
        self.0.into_boxed_slice()
    }
}

impl<T: Clone> Vec<T> {
    forward! {
        /// Appends clones of `items`.
        fn extend_from_slice(items: &[T]);
        /// Sets the length, with clones of `value` as new elements.
        fn resize(len: usize, value: T);
    }
}

impl<T: PartialEq> Vec<T> {
    forward! {
        /// Keeps only the first of each run of equal elements.
        fn dedup();
    }
}

// SAFETY: a vector points only to a block from an `Alloc`, and its own fields accept nothing.
unsafe impl<T: AreaSafe> AreaSafe for Vec<T> {
    const __OWNS_BLOCKS: bool = true;

    fn __walk<'a>(&'a self, walk: &mut Walk<'a>) {
        walk.container(self);
    }
}

impl<T: AreaSafe> Owner for Vec<T> {
    fn block(&self) -> Option<&Alloc> {
        (size_of::<T>() > 0 && self.capacity() > 0).then(|| self.allocator())
    }

    fn address(&self) -> Option<usize> {
        Some(self.as_slice().as_ptr().addr())
    }

    fn accepts(&self, address: usize, bytes: &[u8]) -> bool {
        self.as_slice().__accepts(address, bytes)
    }

    fn descend<'a>(&'a self, walk: &mut Walk<'a>) {
        self.as_slice().__walk(walk);
    }
}

impl<T> Deref for Vec<T> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        &self.0
    }
}

impl<T> DerefMut for Vec<T> {
    fn deref_mut(&mut self) -> &mut [T] {
        &mut self.0
    }
}

impl<T, I: SliceIndex<[T]>> Index<I> for Vec<T> {
    type Output = I::Output;

    fn index(&self, index: I) -> &I::Output {
        &self.as_slice()[index]
    }
}

impl<T, I: SliceIndex<[T]>> IndexMut<I> for Vec<T> {
    fn index_mut(&mut self, index: I) -> &mut I::Output {
        &mut self.as_mut_slice()[index]
    }
}

impl<T> Borrow<[T]> for Vec<T> {
    fn borrow(&self) -> &[T] {
        self
    }
}

impl<T> BorrowMut<[T]> for Vec<T> {
    fn borrow_mut(&mut self) -> &mut [T] {
        self
    }
}

impl<T> AsRef<[T]> for Vec<T> {
    fn as_ref(&self) -> &[T] {
        self
    }
}

impl<T> AsMut<[T]> for Vec<T> {
    fn as_mut(&mut self) -> &mut [T] {
        self
    }
}

impl<T> From<Box<[T]>> for Vec<T> {
    fn from(items: Box<[T]>) -> Self {
        Self(items.into())
    }
}

macro_rules! comparable_with {
    ($([$($generics:tt)*] $other:ty),+) => {$(
        impl<T: PartialEq<U>, U, $($generics)*> PartialEq<$other> for Vec<T> {
            fn eq(&self, other: &$other) -> bool {
                self[..] == other[..]
            }
        }
    )+};
}

comparable_with!([] Vec<U>, [] std::vec::Vec<U>, [] [U], [] &[U]);
comparable_with!([const N: usize] [U; N], [const N: usize] &[U; N]);

impl<T> Extend<T> for Vec<T> {
    fn extend<I: IntoIterator<Item = T>>(&mut self, items: I) {
        self.0.extend(items);
    }
}

impl<'a, T: Copy + 'a> Extend<&'a T> for Vec<T> {
    fn extend<I: IntoIterator<Item = &'a T>>(&mut self, items: I) {
        self.0.extend(items);
    }
}

impl<T> IntoIterator for Vec<T> {
    type Item = T;
    type IntoIter = IntoIter<T, Alloc>;

    fn into_iter(self) -> Self::IntoIter {
        self.0.into_iter()
    }
}

impl<'a, T> IntoIterator for &'a Vec<T> {
    type Item = &'a T;
    type IntoIter = slice::Iter<'a, T>;

    fn into_iter(self) -> Self::IntoIter {
        self.iter()
    }
}

impl<'a, T> IntoIterator for &'a mut Vec<T> {
    type Item = &'a mut T;
    type IntoIter = slice::IterMut<'a, T>;

    fn into_iter(self) -> Self::IntoIter {
        self.iter_mut()
    }
}

/// Appends the bytes. A full area gives [`io::ErrorKind::OutOfMemory`].
impl io::Write for Vec<u8> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.try_reserve(bytes.len())
            .map_err(|_| io::ErrorKind::OutOfMemory)?;
        self.extend_from_slice(bytes);
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl<T: fmt::Debug> fmt::Debug for Vec<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.as_slice().fmt(f)
    }
}

impl<T: Serialize> Serialize for Vec<T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_seq(self)
    }
}
