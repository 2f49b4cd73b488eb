//! The iterators of maps and sets. They wrap hashbrown's, which stay out of the public API.

use std::iter::FusedIterator;

use hashbrown::hash_table;

use crate::Alloc;

macro_rules! iterators {
    ($(#[$doc:meta] $name:ident[$($generics:tt)*]($inner:ty) -> $item:ty = $project:expr;)+) => {$(
        #[$doc]
        #[derive(Debug)]
        pub struct $name<$($generics)*>(pub(super) $inner);

        impl<$($generics)*> Iterator for $name<$($generics)*> {
            type Item = $item;

            #[inline]
            fn next(&mut self) -> Option<$item> {
                self.0.next().map($project)
            }

            fn size_hint(&self) -> (usize, Option<usize>) {
                self.0.size_hint()
            }

            fn fold<B, F: FnMut(B, $item) -> B>(self, first: B, step: F) -> B {
                self.0.map($project).fold(first, step)
            }
        }

        impl<$($generics)*> ExactSizeIterator for $name<$($generics)*> {}
        impl<$($generics)*> FusedIterator for $name<$($generics)*> {}
    )+};
}

iterators! {
    /// The entries of a map.
    Iter['a, K, V](hash_table::Iter<'a, (K, V)>) -> (&'a K, &'a V) = |entry| (&entry.0, &entry.1);
    /// The entries of a map, with the values mutable.
    IterMut['a, K, V](hash_table::IterMut<'a, (K, V)>) -> (&'a K, &'a mut V) =
        |entry| (&entry.0, &mut entry.1);
    /// The keys of a map.
    Keys['a, K, V](hash_table::Iter<'a, (K, V)>) -> &'a K = |entry| &entry.0;
    /// The values of a map.
    Values['a, K, V](hash_table::Iter<'a, (K, V)>) -> &'a V = |entry| &entry.1;
    /// The values of a map, mutably.
    ValuesMut['a, K, V](hash_table::IterMut<'a, (K, V)>) -> &'a mut V = |entry| &mut entry.1;
    /// The entries removed from a map.
    Drain['a, K, V](hash_table::Drain<'a, (K, V), Alloc>) -> (K, V) = std::convert::identity;
    /// The entries of a map that was consumed.
    IntoIter[K, V](hash_table::IntoIter<(K, V), Alloc>) -> (K, V) = std::convert::identity;
    /// The members of a set.
    SetIter['a, T](Iter<'a, T, ()>) -> &'a T = |entry| entry.0;
    /// The members removed from a set.
    SetDrain['a, T](Drain<'a, T, ()>) -> T = |entry| entry.0;
    /// The members of a set that was consumed.
    SetIntoIter[T](IntoIter<T, ()>) -> T = |entry| entry.0;
}

/// Deriving `Clone` would ask it of the keys and values too.
macro_rules! cloneable {
    ($($name:ident<$($param:ident),+>),+) => {$(
        impl<$($param),+> Clone for $name<'_, $($param),+> {
            fn clone(&self) -> Self {
                Self(self.0.clone())
            }
        }
    )+};
}
pub(super) use cloneable;

cloneable!(Iter<K, V>, Keys<K, V>, Values<K, V>, SetIter<T>);
