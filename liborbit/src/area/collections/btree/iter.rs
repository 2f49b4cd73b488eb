//! The iterators of ordered maps and sets.

use std::borrow::Borrow;
use std::collections::VecDeque;
use std::iter::FusedIterator;
use std::ops::Bound::{self, Excluded, Included, Unbounded};
use std::{fmt, slice};

use allocator_api2::vec;

use super::node::{Node, Pair};
use crate::Alloc;
use crate::collections::iter::cloneable;

/// A node that is shared, borrowed mutably, or owned.
pub(super) trait Handle: Sized {
    type Entries: DoubleEndedIterator + ExactSizeIterator;
    type Children: DoubleEndedIterator<Item = Self>;

    fn open(self) -> (Self::Entries, Self::Children);
}

macro_rules! handles {
    ($([$($life:tt)?] $handle:ty: $entries:ty, $children:ty, $open:ident;)+) => {$(
        impl<$($life,)? K, V> Handle for $handle {
            type Entries = $entries;
            type Children = $children;

            fn open(self) -> ($entries, $children) {
                (self.entries.$open(), self.children.$open())
            }
        }
    )+};
}

handles! {
    ['a] &'a Node<K, V>: slice::Iter<'a, Pair<K, V>>, slice::Iter<'a, Node<K, V>>, iter;
    ['a] &'a mut Node<K, V>: slice::IterMut<'a, Pair<K, V>>, slice::IterMut<'a, Node<K, V>>, iter_mut;
    [] Node<K, V>: vec::IntoIter<Pair<K, V>, Alloc>, vec::IntoIter<Node<K, V>, Alloc>, into_iter;
}

/// What is left of one node, in which children and entries alternate.
struct Run<H: Handle> {
    entries: H::Entries,
    children: H::Children,
    starts_with_child: bool,
    ends_with_child: bool,
}

impl<H: Handle> Run<H> {
    fn new((entries, children): (H::Entries, H::Children), has_outer_children: bool) -> Self {
        Self {
            entries,
            children,
            starts_with_child: has_outer_children,
            ends_with_child: has_outer_children,
        }
    }
}

/// The entries that are left, as runs in order. Each end opens children as it meets them.
pub(super) struct Runs<H: Handle> {
    runs: VecDeque<Run<H>>,
    /// At least as many as there are entries left.
    left: usize,
}

impl<H: Handle> Runs<H> {
    pub(super) fn all(root: H, len: usize) -> Self {
        Self {
            runs: [Run::new(root.open(), true)].into(),
            left: len,
        }
    }

    pub(super) fn between<K: Borrow<Q>, V, Q: Ord + ?Sized>(
        root: H,
        len: usize,
        bounds: (Bound<&Q>, Bound<&Q>),
    ) -> Self
    where
        H: Borrow<Node<K, V>>,
    {
        let mut runs = Self {
            runs: VecDeque::new(),
            left: len,
        };
        runs.add(root, bounds);
        runs
    }

    fn add<K: Borrow<Q>, V, Q: Ord + ?Sized>(
        &mut self,
        node: H,
        (low, high): (Bound<&Q>, Bound<&Q>),
    ) where
        H: Borrow<Node<K, V>>,
    {
        let all = &node.borrow().entries;
        let start = all.partition_point(|entry| match low {
            Included(low) => entry.key.borrow() < low,
            Excluded(low) => entry.key.borrow() <= low,
            Unbounded => false,
        });
        let end = all.partition_point(|entry| match high {
            Included(high) => entry.key.borrow() <= high,
            Excluded(high) => entry.key.borrow() < high,
            Unbounded => true,
        });
        let (is_empty, beyond) = (start >= end, all.len() - end);
        let (mut entries, mut children) = node.open();
        let first = children.nth(start);
        if is_empty {
            return first
                .into_iter()
                .for_each(|only| self.add(only, (low, high)));
        }
        let last = children.nth_back(beyond);
        start.checked_sub(1).map(|last| entries.nth(last));
        beyond.checked_sub(1).map(|last| entries.nth_back(last));
        (first.into_iter()).for_each(|first| self.add(first, (low, Unbounded)));
        self.runs.push_back(Run::new((entries, children), false));
        (last.into_iter()).for_each(|last| self.add(last, (Unbounded, high)));
    }
}

/// Defines the step of one end.
macro_rules! step {
    ($next:ident, $run:ident, $is_at_child:ident, $push:ident, $pop:ident) => {
        #[inline]
        fn $next(&mut self) -> Option<Self::Item> {
            loop {
                let run = self.runs.$run()?;
                if std::mem::take(&mut run.$is_at_child)
                    && let Some(child) = run.children.$next()
                {
                    self.runs.$push(Run::new(child.open(), true));
                } else if let Some(entry) = run.entries.$next() {
                    run.$is_at_child = true;
                    self.left -= 1;
                    return Some(entry);
                } else {
                    self.runs.$pop();
                }
            }
        }
    };
}

impl<H: Handle> Iterator for Runs<H> {
    type Item = <H::Entries as Iterator>::Item;

    step!(next, front_mut, starts_with_child, push_front, pop_front);
}

impl<H: Handle> DoubleEndedIterator for Runs<H> {
    step!(next_back, back_mut, ends_with_child, push_back, pop_back);
}

impl<K, V> Clone for Runs<&Node<K, V>> {
    fn clone(&self) -> Self {
        let runs = self.runs.iter().map(|run| Run {
            entries: run.entries.clone(),
            children: run.children.clone(),
            ..*run
        });
        Self {
            runs: runs.collect(),
            left: self.left,
        }
    }
}

macro_rules! iterators {
    ($is_exact:literal: $(
        #[$doc:meta] $name:ident[$($generics:tt)*]($handle:ty) -> $item:ty = |$entry:ident| $project:expr;
    )+) => {$(
        #[$doc]
        pub struct $name<$($generics)*>(pub(super) Runs<$handle>);

        impl<$($generics)*> Iterator for $name<$($generics)*> {
            type Item = $item;

            #[inline]
            fn next(&mut self) -> Option<$item> {
                self.0.next().map(|$entry| $project)
            }

            fn size_hint(&self) -> (usize, Option<usize>) {
                (if $is_exact { self.0.left } else { 0 }, Some(self.0.left))
            }

            fn last(mut self) -> Option<$item> {
                self.next_back()
            }
        }

        impl<$($generics)*> DoubleEndedIterator for $name<$($generics)*> {
            #[inline]
            fn next_back(&mut self) -> Option<$item> {
                self.0.next_back().map(|$entry| $project)
            }
        }

        impl<$($generics)*> FusedIterator for $name<$($generics)*> {}

        impl<$($generics)*> fmt::Debug for $name<$($generics)*> {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.debug_struct(stringify!($name)).finish_non_exhaustive()
            }
        }
    )+};
}

iterators! { true:
    /// The entries of an ordered map.
    Iter['a, K, V](&'a Node<K, V>) -> (&'a K, &'a V) = |entry| (&entry.key, &entry.value);
    /// The entries of an ordered map, with the values mutable.
    IterMut['a, K, V](&'a mut Node<K, V>) -> (&'a K, &'a mut V) = |entry| (&entry.key, &mut entry.value);
    /// The keys of an ordered map.
    Keys['a, K, V](&'a Node<K, V>) -> &'a K = |entry| &entry.key;
    /// The values of an ordered map.
    Values['a, K, V](&'a Node<K, V>) -> &'a V = |entry| &entry.value;
    /// The values of an ordered map, mutably.
    ValuesMut['a, K, V](&'a mut Node<K, V>) -> &'a mut V = |entry| &mut entry.value;
    /// The entries of an ordered map that was consumed.
    IntoIter[K, V](Node<K, V>) -> (K, V) = |entry| (entry.key, entry.value);
    /// The members of an ordered set.
    SetIter['a, T](&'a Node<T, ()>) -> &'a T = |entry| &entry.key;
    /// The members of an ordered set that was consumed.
    SetIntoIter[T](Node<T, ()>) -> T = |entry| entry.key;
}

iterators! { false:
    /// The entries of an ordered map between two bounds.
    Range['a, K, V](&'a Node<K, V>) -> (&'a K, &'a V) = |entry| (&entry.key, &entry.value);
    /// The entries of an ordered map between two bounds, with the values mutable.
    RangeMut['a, K, V](&'a mut Node<K, V>) -> (&'a K, &'a mut V) = |entry| (&entry.key, &mut entry.value);
    /// The members of an ordered set between two bounds.
    SetRange['a, T](&'a Node<T, ()>) -> &'a T = |entry| &entry.key;
}

impl<K, V> ExactSizeIterator for Iter<'_, K, V> {}
impl<K, V> ExactSizeIterator for IterMut<'_, K, V> {}
impl<K, V> ExactSizeIterator for Keys<'_, K, V> {}
impl<K, V> ExactSizeIterator for Values<'_, K, V> {}
impl<K, V> ExactSizeIterator for ValuesMut<'_, K, V> {}
impl<K, V> ExactSizeIterator for IntoIter<K, V> {}
impl<T> ExactSizeIterator for SetIter<'_, T> {}
impl<T> ExactSizeIterator for SetIntoIter<T> {}

cloneable!(Iter<K, V>, Keys<K, V>, Values<K, V>, Range<K, V>, SetIter<T>, SetRange<T>);
