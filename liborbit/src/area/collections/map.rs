//! A hash map in an area, over hashbrown's table.
//!
//! It is built on the table, not on hashbrown's map, because only the table can lead from an
//! address to its entry in constant time, which checking a modification needs.

use std::borrow::Borrow;
use std::hash::{BuildHasher, Hash, RandomState};
use std::ops::Index;
use std::{fmt, ptr};

use allocator_api2::collections::TryReserveErrorKind;
use hashbrown::{HashTable, hash_table};
use serde::{Serialize, Serializer};

use super::TryReserveError;
use super::entry::{Entry, OccupiedEntry, VacantEntry};
use super::iter::{Drain, IntoIter, Iter, IterMut, Keys, Values, ValuesMut};
use crate::area::walk::{Owner, Walk};
use crate::{Alloc, AreaSafe};

// The hasher must be its two keys and nothing else, since a task has only what is in the map.
const _: () = assert!(size_of::<RandomState>() == 16 && !std::mem::needs_drop::<RandomState>());

/// A hash map in an area. Like the standard one, it hashes with a random key of its own.
///
/// ```
/// use orbit::{Area, collections::HashMap};
///
/// let mut counts = Area::new(HashMap::new_in)?;
/// let alloc = counts.alloc();
/// for word in b"to be or not to be".split(u8::is_ascii_whitespace) {
///     match counts.get_mut(word) {
///         Some(count) => *count += 1,
///         None => drop(counts.insert(alloc.vec(word), 1)),
///     }
/// }
/// assert_eq!(counts[&b"be"[..]], 2);
/// # Ok::<(), orbit::AreaError>(())
/// ```
#[derive(Clone)]
pub struct HashMap<K, V> {
    table: HashTable<(K, V), Alloc>,
    hasher: RandomState,
}

impl<K, V> HashMap<K, V> {
    /// Makes an empty map, which takes no memory until it grows.
    pub fn new_in(alloc: Alloc) -> Self {
        Self::with_capacity_in(0, alloc)
    }

    /// Makes an empty map with room for `capacity` entries.
    pub fn with_capacity_in(capacity: usize, alloc: Alloc) -> Self {
        Self {
            table: HashTable::with_capacity_in(capacity, alloc),
            hasher: RandomState::new(),
        }
    }

    /// The map's allocator.
    pub fn allocator(&self) -> &Alloc {
        self.table.allocator()
    }

    /// How many entries fit before the map must grow.
    pub fn capacity(&self) -> usize {
        self.table.capacity()
    }

    /// The number of entries.
    pub fn len(&self) -> usize {
        self.table.len()
    }

    /// Whether there are no entries.
    pub fn is_empty(&self) -> bool {
        self.table.is_empty()
    }

    /// Iterates over the entries, in no particular order.
    pub fn iter(&self) -> Iter<'_, K, V> {
        Iter(self.table.iter())
    }

    /// Iterates over the entries, with the values mutable.
    pub fn iter_mut(&mut self) -> IterMut<'_, K, V> {
        IterMut(self.table.iter_mut())
    }

    /// Iterates over the keys.
    pub fn keys(&self) -> Keys<'_, K, V> {
        Keys(self.table.iter())
    }

    /// Iterates over the values.
    pub fn values(&self) -> Values<'_, K, V> {
        Values(self.table.iter())
    }

    /// Iterates over the values, mutably.
    pub fn values_mut(&mut self) -> ValuesMut<'_, K, V> {
        ValuesMut(self.table.iter_mut())
    }

    /// Removes all entries and yields them. The capacity stays.
    pub fn drain(&mut self) -> Drain<'_, K, V> {
        Drain(self.table.drain())
    }

    /// Removes the entries for which `keep` is false.
    pub fn retain(&mut self, mut keep: impl FnMut(&K, &mut V) -> bool) {
        self.table.retain(|(key, value)| keep(key, value));
    }

    /// Removes all entries. The capacity stays.
    pub fn clear(&mut self) {
        self.table.clear();
    }

    /// The entry that `address` would fall in, given that buckets lie at descending addresses.
    /// Were they laid out otherwise, this would be a wrong entry, which accepts nothing.
    fn entry_at(&self, address: usize) -> Option<&(K, V)> {
        let size = size_of::<(K, V)>();
        let known = self.table.iter_buckets().next()?;
        let end = ptr::from_ref(self.table.get_bucket(known)?).addr() + (known + 1) * size;
        self.table.get_bucket(
            end.checked_sub(address)?
                .checked_sub(1)?
                .checked_div(size)?,
        )
    }
}

fn hash_key<K: Hash, V>(hasher: &RandomState) -> impl Fn(&(K, V)) -> u64 {
    |(key, _)| hasher.hash_one(key)
}

fn has_key<K: Borrow<Q>, V, Q: Eq + ?Sized>(wanted: &Q) -> impl Fn(&(K, V)) -> bool {
    move |(key, _)| key.borrow() == wanted
}

impl<K: Eq + Hash, V> HashMap<K, V> {
    /// Makes room for `additional` more entries.
    pub fn reserve(&mut self, additional: usize) {
        self.table.reserve(additional, hash_key(&self.hasher));
    }

    /// Makes room for `additional` more entries.
    ///
    /// # Errors
    ///
    /// Fails if the area has no room for them.
    pub fn try_reserve(&mut self, additional: usize) -> Result<(), TryReserveError> {
        let reserved = self.table.try_reserve(additional, hash_key(&self.hasher));
        reserved.map_err(|error| match error {
            hashbrown::TryReserveError::AllocError { layout } => TryReserveErrorKind::AllocError {
                layout,
                non_exhaustive: (),
            }
            .into(),
            hashbrown::TryReserveError::CapacityOverflow => {
                TryReserveErrorKind::CapacityOverflow.into()
            }
        })
    }

    /// Returns spare capacity to the area.
    pub fn shrink_to_fit(&mut self) {
        self.table.shrink_to_fit(hash_key(&self.hasher));
    }

    /// The place for `key`, to inspect, fill or change.
    pub fn entry(&mut self, key: K) -> Entry<'_, K, V> {
        let hash = self.hasher.hash_one(&key);
        match self
            .table
            .entry(hash, has_key(&key), hash_key(&self.hasher))
        {
            hash_table::Entry::Occupied(place) => Entry::Occupied(OccupiedEntry(place)),
            hash_table::Entry::Vacant(place) => Entry::Vacant(VacantEntry { key, place }),
        }
    }

    /// Sets the value for `key`, and returns the one it had.
    pub fn insert(&mut self, key: K, value: V) -> Option<V> {
        match self.entry(key) {
            Entry::Occupied(mut entry) => Some(entry.insert(value)),
            Entry::Vacant(entry) => {
                entry.insert(value);
                None
            }
        }
    }

    /// The stored key that equals `key`, and its value.
    pub fn get_key_value<Q: Eq + Hash + ?Sized>(&self, key: &Q) -> Option<(&K, &V)>
    where
        K: Borrow<Q>,
    {
        let (key, value) = self.table.find(self.hasher.hash_one(key), has_key(key))?;
        Some((key, value))
    }

    /// The value for `key`.
    pub fn get<Q: Eq + Hash + ?Sized>(&self, key: &Q) -> Option<&V>
    where
        K: Borrow<Q>,
    {
        Some(self.get_key_value(key)?.1)
    }

    /// The value for `key`, mutably.
    pub fn get_mut<Q: Eq + Hash + ?Sized>(&mut self, key: &Q) -> Option<&mut V>
    where
        K: Borrow<Q>,
    {
        Some(
            &mut self
                .table
                .find_mut(self.hasher.hash_one(key), has_key(key))?
                .1,
        )
    }

    /// Whether there is a value for `key`.
    pub fn contains_key<Q: Eq + Hash + ?Sized>(&self, key: &Q) -> bool
    where
        K: Borrow<Q>,
    {
        self.get(key).is_some()
    }

    /// Removes the entry for `key` and returns it.
    pub fn remove_entry<Q: Eq + Hash + ?Sized>(&mut self, key: &Q) -> Option<(K, V)>
    where
        K: Borrow<Q>,
    {
        Some(
            self.table
                .find_entry(self.hasher.hash_one(key), has_key(key))
                .ok()?
                .remove()
                .0,
        )
    }

    /// Removes the entry for `key` and returns its value.
    pub fn remove<Q: Eq + Hash + ?Sized>(&mut self, key: &Q) -> Option<V>
    where
        K: Borrow<Q>,
    {
        Some(self.remove_entry(key)?.1)
    }
}

// SAFETY: the table points to a block from an `Alloc` or, while it has none, to a constant. The
// hasher points nowhere. Neither the map's own fields nor its keys accept anything.
unsafe impl<K: AreaSafe, V: AreaSafe> AreaSafe for HashMap<K, V> {
    const __OWNS_BLOCKS: bool = true;

    fn __walk<'a>(&'a self, walk: &mut Walk<'a>) {
        walk.container(self);
    }
}

impl<K: AreaSafe, V: AreaSafe> Owner for HashMap<K, V> {
    fn block(&self) -> Option<&Alloc> {
        (self.table.allocation_size() > 0).then(|| self.allocator())
    }

    fn address(&self) -> Option<usize> {
        self.table
            .iter()
            .next()
            .map(|entry| std::ptr::from_ref(entry).addr())
    }

    fn accepts(&self, address: usize, bytes: &[u8]) -> bool {
        self.entry_at(address)
            .is_some_and(|(_, value)| value.__accepts(address, bytes))
    }

    fn descend<'a>(&'a self, walk: &mut Walk<'a>) {
        // Iterating also scans the empty buckets, sixteen at a time.
        if <(K, V)>::__OWNS_BLOCKS && walk.spend(self.table.num_buckets() / 16) {
            walk.each(self.iter(), |(key, value), walk| {
                walk.read_only(key);
                value.__walk(walk);
            });
        }
    }
}

impl<K: Eq + Hash + Borrow<Q>, V, Q: Eq + Hash + ?Sized> Index<&Q> for HashMap<K, V> {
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

impl<K: Eq + Hash, V> Extend<(K, V)> for HashMap<K, V> {
    fn extend<I: IntoIterator<Item = (K, V)>>(&mut self, entries: I) {
        let entries = entries.into_iter();
        if self.is_empty() {
            self.reserve(entries.size_hint().0);
        }
        entries.for_each(|(key, value)| drop(self.insert(key, value)));
    }
}

impl<K, V> IntoIterator for HashMap<K, V> {
    type Item = (K, V);
    type IntoIter = IntoIter<K, V>;

    fn into_iter(self) -> Self::IntoIter {
        IntoIter(self.table.into_iter())
    }
}

impl<'a, K, V> IntoIterator for &'a HashMap<K, V> {
    type Item = (&'a K, &'a V);
    type IntoIter = Iter<'a, K, V>;

    fn into_iter(self) -> Self::IntoIter {
        self.iter()
    }
}

impl<'a, K, V> IntoIterator for &'a mut HashMap<K, V> {
    type Item = (&'a K, &'a mut V);
    type IntoIter = IterMut<'a, K, V>;

    fn into_iter(self) -> Self::IntoIter {
        self.iter_mut()
    }
}

impl<K: Eq + Hash, V: PartialEq> PartialEq for HashMap<K, V> {
    fn eq(&self, other: &Self) -> bool {
        self.len() == other.len()
            && self
                .iter()
                .all(|(key, value)| other.get(key) == Some(value))
    }
}

impl<K: Eq + Hash, V: Eq> Eq for HashMap<K, V> {}

impl<K: fmt::Debug, V: fmt::Debug> fmt::Debug for HashMap<K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_map().entries(self).finish()
    }
}

impl<K: Serialize, V: Serialize> Serialize for HashMap<K, V> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(self)
    }
}
