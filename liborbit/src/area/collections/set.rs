//! A hash set in an area: a map without values.

use std::borrow::Borrow;
use std::fmt;
use std::hash::Hash;

use serde::{Serialize, Serializer};

use super::hash_set::{Drain, IntoIter, Iter};
use super::{HashMap, TryReserveError};
use crate::{Alloc, AreaSafe};

/// A hash set in an area.
///
/// ```
/// use orbit::{Area, collections::HashSet};
///
/// let mut seen = Area::new(HashSet::new_in)?;
/// assert!(seen.insert(7));
/// assert!(!seen.insert(7));
/// # Ok::<(), orbit::AreaError>(())
/// ```
#[derive(AreaSafe, Clone)]
pub struct HashSet<T>(HashMap<T, ()>);

impl<T> HashSet<T> {
    /// Makes an empty set, which takes no memory until it grows.
    pub fn new_in(alloc: Alloc) -> Self {
        Self(HashMap::new_in(alloc))
    }

    /// Makes an empty set with room for `capacity` members.
    pub fn with_capacity_in(capacity: usize, alloc: Alloc) -> Self {
        Self(HashMap::with_capacity_in(capacity, alloc))
    }

    /// The set's allocator.
    pub fn allocator(&self) -> &Alloc {
        self.0.allocator()
    }

    /// How many members fit before the set must grow.
    pub fn capacity(&self) -> usize {
        self.0.capacity()
    }

    /// The number of members.
    pub fn len(&self) -> usize {
        self.0.len()
    }

    /// Whether there are no members.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Iterates over the members, in no particular order.
    pub fn iter(&self) -> Iter<'_, T> {
        Iter(self.0.iter())
    }

    /// Removes all members and yields them. The capacity stays.
    pub fn drain(&mut self) -> Drain<'_, T> {
        Drain(self.0.drain())
    }

    /// Removes the members for which `keep` is false.
    pub fn retain(&mut self, mut keep: impl FnMut(&T) -> bool) {
        self.0.retain(|member, ()| keep(member));
    }

    /// Removes all members. The capacity stays.
    pub fn clear(&mut self) {
        self.0.clear();
    }
}

impl<T: Eq + Hash> HashSet<T> {
    /// Makes room for `additional` more members.
    pub fn reserve(&mut self, additional: usize) {
        self.0.reserve(additional);
    }

    /// Makes room for `additional` more members.
    ///
    /// # Errors
    ///
    /// Fails if the area has no room for them.
    pub fn try_reserve(&mut self, additional: usize) -> Result<(), TryReserveError> {
        self.0.try_reserve(additional)
    }

    /// Returns spare capacity to the area.
    pub fn shrink_to_fit(&mut self) {
        self.0.shrink_to_fit();
    }

    /// Adds `value`, and says whether it is new.
    pub fn insert(&mut self, value: T) -> bool {
        self.0.insert(value, ()).is_none()
    }

    /// The member that equals `value`.
    pub fn get<Q: Eq + Hash + ?Sized>(&self, value: &Q) -> Option<&T>
    where
        T: Borrow<Q>,
    {
        Some(self.0.get_key_value(value)?.0)
    }

    /// Whether `value` is a member.
    pub fn contains<Q: Eq + Hash + ?Sized>(&self, value: &Q) -> bool
    where
        T: Borrow<Q>,
    {
        self.0.contains_key(value)
    }

    /// Removes the member that equals `value` and returns it.
    pub fn take<Q: Eq + Hash + ?Sized>(&mut self, value: &Q) -> Option<T>
    where
        T: Borrow<Q>,
    {
        Some(self.0.remove_entry(value)?.0)
    }

    /// Removes `value`, and says whether it was a member.
    pub fn remove<Q: Eq + Hash + ?Sized>(&mut self, value: &Q) -> bool
    where
        T: Borrow<Q>,
    {
        self.take(value).is_some()
    }

    /// Whether every member is also in `other`.
    pub fn is_subset(&self, other: &Self) -> bool {
        self.len() <= other.len() && self.iter().all(|member| other.contains(member))
    }
}

impl<T: Eq + Hash> Extend<T> for HashSet<T> {
    fn extend<I: IntoIterator<Item = T>>(&mut self, values: I) {
        self.0.extend(values.into_iter().map(|value| (value, ())));
    }
}

impl<T> IntoIterator for HashSet<T> {
    type Item = T;
    type IntoIter = IntoIter<T>;

    fn into_iter(self) -> Self::IntoIter {
        IntoIter(self.0.into_iter())
    }
}

impl<'a, T> IntoIterator for &'a HashSet<T> {
    type Item = &'a T;
    type IntoIter = Iter<'a, T>;

    fn into_iter(self) -> Self::IntoIter {
        self.iter()
    }
}

impl<T: Eq + Hash> PartialEq for HashSet<T> {
    fn eq(&self, other: &Self) -> bool {
        self.0 == other.0
    }
}

impl<T: Eq + Hash> Eq for HashSet<T> {}

impl<T: fmt::Debug> fmt::Debug for HashSet<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_set().entries(self).finish()
    }
}

impl<T: Serialize> Serialize for HashSet<T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_seq(self)
    }
}
