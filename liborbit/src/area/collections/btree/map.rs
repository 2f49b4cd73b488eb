//! An ordered map in an area.

use std::borrow::Borrow;
use std::ops::{Index, RangeBounds};
use std::{fmt, mem};

use serde::{Serialize, Serializer};

use super::entry::{Entry, OccupiedEntry, VacantEntry};
use super::iter::{IntoIter, Iter, IterMut, Keys, Range, RangeMut, Runs, Values, ValuesMut};
use super::node::{Node, Pair, Path};
use crate::collections::{TryReserveError, by_items, or_abort};
use crate::{Alloc, AreaSafe};

/// A map in an area that keeps its keys in order.
///
/// Towards [thawing](crate::Area#thawing), it counts as one container for every 15 to 31 entries.
///
/// ```
/// use orbit::{Area, collections::BTreeMap};
///
/// let mut deadlines = Area::new(BTreeMap::new_in)?;
/// deadlines.extend([(30, 'c'), (10, 'a'), (20, 'b')]);
/// assert!(deadlines.range(..25).eq([(&10, &'a'), (&20, &'b')]));
/// assert_eq!(deadlines.pop_first(), Some((10, 'a')));
/// # Ok::<(), orbit::AreaError>(())
/// ```
#[derive(AreaSafe, Clone)]
pub struct BTreeMap<K, V> {
    pub(super) root: Node<K, V>,
    #[area_safe(read_only)]
    len: usize,
}

impl<K, V> BTreeMap<K, V> {
    /// Makes an empty map, which takes no memory until it grows.
    pub fn new_in(alloc: Alloc) -> Self {
        Self {
            root: Node::new_in(alloc),
            len: 0,
        }
    }

    /// The map's allocator.
    pub fn allocator(&self) -> &Alloc {
        self.root.entries.allocator()
    }

    /// The number of entries.
    pub fn len(&self) -> usize {
        self.len
    }

    /// Whether there are no entries.
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// Iterates over the entries, from the least key on.
    pub fn iter(&self) -> Iter<'_, K, V> {
        Iter(Runs::all(&self.root, self.len))
    }

    /// Iterates over the entries, with the values mutable.
    pub fn iter_mut(&mut self) -> IterMut<'_, K, V> {
        IterMut(Runs::all(&mut self.root, self.len))
    }

    /// Iterates over the keys.
    pub fn keys(&self) -> Keys<'_, K, V> {
        Keys(self.iter().0)
    }

    /// Iterates over the values, in the order of their keys.
    pub fn values(&self) -> Values<'_, K, V> {
        Values(self.iter().0)
    }

    /// Iterates over the values, mutably.
    pub fn values_mut(&mut self) -> ValuesMut<'_, K, V> {
        ValuesMut(self.iter_mut().0)
    }

    /// The entry with the least key.
    pub fn first_key_value(&self) -> Option<(&K, &V)> {
        (!self.is_empty()).then(|| self.at(&self.root.first()))
    }

    /// The entry with the greatest key.
    pub fn last_key_value(&self) -> Option<(&K, &V)> {
        (!self.is_empty()).then(|| self.at(&self.root.last()))
    }

    /// The place of the least key.
    pub fn first_entry(&mut self) -> Option<OccupiedEntry<'_, K, V>> {
        let path = (!self.is_empty()).then(|| self.root.first())?;
        Some(OccupiedEntry { map: self, path })
    }

    /// The place of the greatest key.
    pub fn last_entry(&mut self) -> Option<OccupiedEntry<'_, K, V>> {
        let path = (!self.is_empty()).then(|| self.root.last())?;
        Some(OccupiedEntry { map: self, path })
    }

    /// Removes the entry with the least key and returns it.
    pub fn pop_first(&mut self) -> Option<(K, V)> {
        self.first_entry().map(OccupiedEntry::remove_entry)
    }

    /// Removes the entry with the greatest key and returns it.
    pub fn pop_last(&mut self) -> Option<(K, V)> {
        self.last_entry().map(OccupiedEntry::remove_entry)
    }

    /// Removes the entries for which `keep` is false. If there are any, the map is built anew.
    pub fn retain(&mut self, mut keep: impl FnMut(&K, &mut V) -> bool) {
        let kept: Vec<bool> = (self.iter_mut().map(|(key, value)| keep(key, value))).collect();
        if kept.contains(&false) {
            for ((key, value), _) in self.take().into_iter().zip(kept).filter(|(_, kept)| *kept) {
                or_abort(self.insert_at(&self.root.end(), key, value));
            }
        }
    }

    /// Removes all entries, and returns their memory to the area.
    pub fn clear(&mut self) {
        self.take();
    }

    fn take(&mut self) -> Self {
        mem::replace(self, Self::new_in(self.allocator().clone()))
    }

    fn at(&self, path: &Path) -> (&K, &V) {
        let Pair { key, value } = self.root.at(path);
        (key, value)
    }

    pub(super) fn insert_at(
        &mut self,
        gap: &Path,
        key: K,
        value: V,
    ) -> Result<&mut V, TryReserveError> {
        let value = self.root.insert(gap, Pair { key, value })?;
        self.len += 1;
        Ok(value)
    }

    pub(super) fn remove_at(&mut self, path: &Path) -> (K, V) {
        let Pair { key, value } = self.root.remove(path);
        self.len -= 1;
        (key, value)
    }

    /// Checks the tree's shape, and gives its height.
    #[cfg(test)]
    pub(crate) fn check(&self) -> usize {
        self.root.check()
    }
}

impl<K: Ord, V> BTreeMap<K, V> {
    /// The place for `key`, to inspect, fill or change.
    pub fn entry(&mut self, key: K) -> Entry<'_, K, V> {
        match self.root.search(&key) {
            Ok(path) => Entry::Occupied(OccupiedEntry { map: self, path }),
            Err(gap) => Entry::Vacant(VacantEntry {
                map: self,
                gap,
                key,
            }),
        }
    }

    /// Sets the value for `key`, and returns the one it had.
    pub fn insert(&mut self, key: K, value: V) -> Option<V> {
        or_abort(self.insert_within_area(key, value))
    }

    /// As [`insert`](Self::insert).
    ///
    /// # Errors
    ///
    /// Fails if the area has no room for the entry. The map keeps those that it had.
    pub fn insert_within_area(&mut self, key: K, value: V) -> Result<Option<V>, TryReserveError> {
        match self.root.search(&key) {
            Ok(path) => Ok(Some(mem::replace(
                &mut self.root.at_mut(&path).value,
                value,
            ))),
            Err(gap) => self.insert_at(&gap, key, value).map(|_| None),
        }
    }

    /// The stored key that equals `key`, and its value.
    pub fn get_key_value<Q: Ord + ?Sized>(&self, key: &Q) -> Option<(&K, &V)>
    where
        K: Borrow<Q>,
    {
        Some(self.at(&self.root.search(key).ok()?))
    }

    /// The value for `key`.
    pub fn get<Q: Ord + ?Sized>(&self, key: &Q) -> Option<&V>
    where
        K: Borrow<Q>,
    {
        Some(self.get_key_value(key)?.1)
    }

    /// The value for `key`, mutably.
    pub fn get_mut<Q: Ord + ?Sized>(&mut self, key: &Q) -> Option<&mut V>
    where
        K: Borrow<Q>,
    {
        let path = self.root.search(key).ok()?;
        Some(&mut self.root.at_mut(&path).value)
    }

    /// Whether there is a value for `key`.
    pub fn contains_key<Q: Ord + ?Sized>(&self, key: &Q) -> bool
    where
        K: Borrow<Q>,
    {
        self.root.search(key).is_ok()
    }

    /// Removes the entry for `key` and returns it.
    pub fn remove_entry<Q: Ord + ?Sized>(&mut self, key: &Q) -> Option<(K, V)>
    where
        K: Borrow<Q>,
    {
        Some(self.remove_at(&self.root.search(key).ok()?))
    }

    /// Removes the entry for `key` and returns its value.
    pub fn remove<Q: Ord + ?Sized>(&mut self, key: &Q) -> Option<V>
    where
        K: Borrow<Q>,
    {
        Some(self.remove_entry(key)?.1)
    }

    /// Iterates over the entries whose keys are in `range`. One that ends before it starts is empty.
    pub fn range<Q: Ord + ?Sized, R: RangeBounds<Q>>(&self, range: R) -> Range<'_, K, V>
    where
        K: Borrow<Q>,
    {
        let bounds = (range.start_bound(), range.end_bound());
        Range(Runs::between::<K, V, Q>(&self.root, self.len, bounds))
    }

    /// As [`range`](Self::range), with the values mutable.
    pub fn range_mut<Q: Ord + ?Sized, R: RangeBounds<Q>>(&mut self, range: R) -> RangeMut<'_, K, V>
    where
        K: Borrow<Q>,
    {
        let bounds = (range.start_bound(), range.end_bound());
        RangeMut(Runs::between::<K, V, Q>(&mut self.root, self.len, bounds))
    }

    /// Moves all the entries of `other` here, where they replace those with the same keys.
    pub fn append(&mut self, other: &mut Self) {
        self.extend(other.take());
    }

    /// Moves the entries from `key` on into a new map, one by one.
    #[must_use = "use `retain` to drop the entries"]
    pub fn split_off<Q: Ord + ?Sized>(&mut self, key: &Q) -> Self
    where
        K: Borrow<Q>,
    {
        let mut upper = Self::new_in(self.allocator().clone());
        while let Some(last) = self.last_entry().filter(|last| last.key().borrow() >= key) {
            let (key, value) = last.remove_entry();
            or_abort(upper.insert_at(&upper.root.first(), key, value));
        }
        upper
    }
}

impl<K: Ord + Borrow<Q>, V, Q: Ord + ?Sized> Index<&Q> for BTreeMap<K, V> {
    type Output = V;

    /// The value for `key`.
    ///
    /// # Panics
    ///
    /// Panics if there is none, as indexing the standard map does.
    #[track_caller]
    fn index(&self, key: &Q) -> &V {
        self.get(key).expect("the map has no entry for this key")
    }
}

impl<K: Ord, V> Extend<(K, V)> for BTreeMap<K, V> {
    fn extend<I: IntoIterator<Item = (K, V)>>(&mut self, entries: I) {
        (entries.into_iter()).for_each(|(key, value)| drop(self.insert(key, value)));
    }
}

impl<K, V> IntoIterator for BTreeMap<K, V> {
    type Item = (K, V);
    type IntoIter = IntoIter<K, V>;

    fn into_iter(self) -> Self::IntoIter {
        IntoIter(Runs::all(self.root, self.len))
    }
}

impl<'a, K, V> IntoIterator for &'a BTreeMap<K, V> {
    type Item = (&'a K, &'a V);
    type IntoIter = Iter<'a, K, V>;

    fn into_iter(self) -> Self::IntoIter {
        self.iter()
    }
}

impl<'a, K, V> IntoIterator for &'a mut BTreeMap<K, V> {
    type Item = (&'a K, &'a mut V);
    type IntoIter = IterMut<'a, K, V>;

    fn into_iter(self) -> Self::IntoIter {
        self.iter_mut()
    }
}

by_items!(BTreeMap<K, V>);

impl<K: fmt::Debug, V: fmt::Debug> fmt::Debug for BTreeMap<K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_map().entries(self).finish()
    }
}

impl<K: Serialize, V: Serialize> Serialize for BTreeMap<K, V> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(self)
    }
}
