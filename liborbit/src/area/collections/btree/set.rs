//! An ordered set in an area: an ordered map without values.

use std::borrow::Borrow;
use std::fmt;
use std::ops::RangeBounds;

use serde::{Serialize, Serializer};

use super::iter::{SetIntoIter as IntoIter, SetIter as Iter, SetRange as Range};
use crate::collections::{BTreeMap, TryReserveError, by_items};
use crate::{Alloc, AreaSafe};

/// A set in an area that keeps its members in order.
///
/// ```
/// use orbit::{Area, collections::BTreeSet};
///
/// let mut free_pages = Area::new(BTreeSet::new_in)?;
/// free_pages.extend([9, 2, 5]);
/// assert_eq!(free_pages.range(3..).next(), Some(&5));
/// # Ok::<(), orbit::AreaError>(())
/// ```
#[derive(AreaSafe, Clone)]
pub struct BTreeSet<T>(BTreeMap<T, ()>);

impl<T> BTreeSet<T> {
    /// Makes an empty set, which takes no memory until it grows.
    pub fn new_in(alloc: Alloc) -> Self {
        Self(BTreeMap::new_in(alloc))
    }

    /// The set's allocator.
    pub fn allocator(&self) -> &Alloc {
        self.0.allocator()
    }

    /// The number of members.
    pub fn len(&self) -> usize {
        self.0.len()
    }

    /// Whether there are no members.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Iterates over the members, from the least on.
    pub fn iter(&self) -> Iter<'_, T> {
        Iter(self.0.iter().0)
    }

    /// The least member.
    pub fn first(&self) -> Option<&T> {
        Some(self.0.first_key_value()?.0)
    }

    /// The greatest member.
    pub fn last(&self) -> Option<&T> {
        Some(self.0.last_key_value()?.0)
    }

    /// Removes the least member and returns it.
    pub fn pop_first(&mut self) -> Option<T> {
        Some(self.0.pop_first()?.0)
    }

    /// Removes the greatest member and returns it.
    pub fn pop_last(&mut self) -> Option<T> {
        Some(self.0.pop_last()?.0)
    }

    /// Removes the members for which `keep` is false.
    pub fn retain(&mut self, mut keep: impl FnMut(&T) -> bool) {
        self.0.retain(|member, ()| keep(member));
    }

    /// Removes all members, and returns their memory to the area.
    pub fn clear(&mut self) {
        self.0.clear();
    }
}

impl<T: Ord> BTreeSet<T> {
    /// Adds `value`, and says whether it is new.
    pub fn insert(&mut self, value: T) -> bool {
        self.0.insert(value, ()).is_none()
    }

    /// As [`insert`](Self::insert).
    ///
    /// # Errors
    ///
    /// Fails if the area has no room for the value. The set keeps its members.
    pub fn insert_within_area(&mut self, value: T) -> Result<bool, TryReserveError> {
        Ok(self.0.insert_within_area(value, ())?.is_none())
    }

    /// The member that equals `value`.
    pub fn get<Q: Ord + ?Sized>(&self, value: &Q) -> Option<&T>
    where
        T: Borrow<Q>,
    {
        Some(self.0.get_key_value(value)?.0)
    }

    /// Whether `value` is a member.
    pub fn contains<Q: Ord + ?Sized>(&self, value: &Q) -> bool
    where
        T: Borrow<Q>,
    {
        self.0.contains_key(value)
    }

    /// Removes the member that equals `value` and returns it.
    pub fn take<Q: Ord + ?Sized>(&mut self, value: &Q) -> Option<T>
    where
        T: Borrow<Q>,
    {
        Some(self.0.remove_entry(value)?.0)
    }

    /// Removes `value`, and says whether it was a member.
    pub fn remove<Q: Ord + ?Sized>(&mut self, value: &Q) -> bool
    where
        T: Borrow<Q>,
    {
        self.take(value).is_some()
    }

    /// Iterates over the members in `range`. One that ends before it starts is empty.
    pub fn range<Q: Ord + ?Sized, R: RangeBounds<Q>>(&self, range: R) -> Range<'_, T>
    where
        T: Borrow<Q>,
    {
        Range(self.0.range(range).0)
    }

    /// Whether every member is also in `other`.
    pub fn is_subset(&self, other: &Self) -> bool {
        self.len() <= other.len() && self.iter().all(|member| other.contains(member))
    }

    /// Moves all the members of `other` here.
    pub fn append(&mut self, other: &mut Self) {
        self.0.append(&mut other.0);
    }

    /// Moves the members from `value` on into a new set, one by one.
    #[must_use = "use `retain` to drop the members"]
    pub fn split_off<Q: Ord + ?Sized>(&mut self, value: &Q) -> Self
    where
        T: Borrow<Q>,
    {
        Self(self.0.split_off(value))
    }
}

impl<T: Ord> Extend<T> for BTreeSet<T> {
    fn extend<I: IntoIterator<Item = T>>(&mut self, values: I) {
        self.0.extend(values.into_iter().map(|value| (value, ())));
    }
}

impl<T> IntoIterator for BTreeSet<T> {
    type Item = T;
    type IntoIter = IntoIter<T>;

    fn into_iter(self) -> Self::IntoIter {
        IntoIter(self.0.into_iter().0)
    }
}

impl<'a, T> IntoIterator for &'a BTreeSet<T> {
    type Item = &'a T;
    type IntoIter = Iter<'a, T>;

    fn into_iter(self) -> Self::IntoIter {
        self.iter()
    }
}

by_items!(BTreeSet<T>);

impl<T: fmt::Debug> fmt::Debug for BTreeSet<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_set().entries(self).finish()
    }
}

impl<T: Serialize> Serialize for BTreeSet<T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_seq(self)
    }
}
