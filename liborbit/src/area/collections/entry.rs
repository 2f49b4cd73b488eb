//! The place of one key in a map.

use std::mem;

use hashbrown::hash_table;

use crate::Alloc;

/// The place of one key in a map, from [`HashMap::entry`](super::HashMap::entry).
#[derive(Debug)]
pub enum Entry<'a, K, V> {
    /// The key has a value.
    Occupied(OccupiedEntry<'a, K, V>),
    /// The key has none.
    Vacant(VacantEntry<'a, K, V>),
}

/// The place of a key that has a value.
#[derive(Debug)]
pub struct OccupiedEntry<'a, K, V>(pub(super) hash_table::OccupiedEntry<'a, (K, V), Alloc>);

/// The place of a key that has no value.
#[derive(Debug)]
pub struct VacantEntry<'a, K, V> {
    pub(super) key: K,
    pub(super) place: hash_table::VacantEntry<'a, (K, V), Alloc>,
}

/// Defines the methods of the `Entry` that is in scope.
macro_rules! entry_methods {
    () => {
        impl<'a, K, V> Entry<'a, K, V> {
            /// The key.
            pub fn key(&self) -> &K {
                match self {
                    Self::Occupied(entry) => entry.key(),
                    Self::Vacant(entry) => entry.key(),
                }
            }

            /// The value, which is set to `value` if there was none.
            pub fn or_insert(self, value: V) -> &'a mut V {
                self.or_insert_with(|| value)
            }

            /// The value, which `make` supplies if there was none.
            pub fn or_insert_with(self, make: impl FnOnce() -> V) -> &'a mut V {
                match self {
                    Self::Occupied(entry) => entry.into_mut(),
                    Self::Vacant(entry) => entry.insert(make()),
                }
            }

            /// The value, which is set to the default if there was none.
            pub fn or_default(self) -> &'a mut V
            where
                V: Default,
            {
                self.or_insert_with(V::default)
            }

            /// Calls `change` on the value, if there is one.
            pub fn and_modify(mut self, change: impl FnOnce(&mut V)) -> Self {
                if let Self::Occupied(entry) = &mut self {
                    change(entry.get_mut());
                }
                self
            }
        }
    };
}
pub(super) use entry_methods;

entry_methods!();

impl<'a, K, V> OccupiedEntry<'a, K, V> {
    /// The stored key.
    pub fn key(&self) -> &K {
        &self.0.get().0
    }

    /// The value.
    pub fn get(&self) -> &V {
        &self.0.get().1
    }

    /// The value, mutably.
    pub fn get_mut(&mut self) -> &mut V {
        &mut self.0.get_mut().1
    }

    /// The value, for as long as the map is borrowed.
    pub fn into_mut(self) -> &'a mut V {
        &mut self.0.into_mut().1
    }

    /// Replaces the value and returns the old one.
    pub fn insert(&mut self, value: V) -> V {
        mem::replace(self.get_mut(), value)
    }

    /// Removes the entry and returns its value.
    pub fn remove(self) -> V {
        self.remove_entry().1
    }

    /// Removes the entry and returns it.
    pub fn remove_entry(self) -> (K, V) {
        self.0.remove().0
    }
}

impl<'a, K, V> VacantEntry<'a, K, V> {
    /// The key.
    pub fn key(&self) -> &K {
        &self.key
    }

    /// Gives the key back.
    pub fn into_key(self) -> K {
        self.key
    }

    /// Gives the key a value.
    pub fn insert(self, value: V) -> &'a mut V {
        &mut self.place.insert((self.key, value)).into_mut().1
    }
}
