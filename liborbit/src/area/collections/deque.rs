//! A double-ended queue in an area: a ring of slots.

use std::iter::{Chain, FusedIterator};
use std::mem::MaybeUninit;
use std::ops::{Bound, Index, IndexMut, Range, RangeBounds};
use std::{fmt, ptr, slice};

use allocator_api2::vec::Vec;
use serde::{Serialize, Serializer};

use super::{TryReserveError, by_items, or_abort};
use crate::area::walk::{Owner, Walk};
use crate::{Alloc, AreaSafe};

/// The elements of a deque.
pub type Iter<'a, T> = Chain<slice::Iter<'a, T>, slice::Iter<'a, T>>;
/// The elements of a deque, mutably.
pub type IterMut<'a, T> = Chain<slice::IterMut<'a, T>, slice::IterMut<'a, T>>;

/// A queue in an area that grows and shrinks at both ends.
///
/// A method panics on an index out of range just where its namesake in `std` does.
///
/// ```
/// use orbit::{Area, collections::VecDeque};
///
/// let mut jobs = Area::new(VecDeque::new_in)?;
/// jobs.extend([2, 3]);
/// jobs.push_front(1);
/// assert_eq!((jobs.pop_front(), jobs.pop_back()), (Some(1), Some(3)));
/// # Ok::<(), orbit::AreaError>(())
/// ```
pub struct VecDeque<T> {
    /// The `len` slots from `head` on, which wrap round, hold the elements.
    slots: Vec<MaybeUninit<T>, Alloc>,
    /// Below the number of slots, or 0.
    head: usize,
    len: usize,
}

impl<T> VecDeque<T> {
    /// Makes an empty deque, which takes no memory until it grows.
    pub fn new_in(alloc: Alloc) -> Self {
        Self {
            slots: Vec::new_in(alloc),
            head: 0,
            len: 0,
        }
    }

    /// Makes an empty deque with room for `capacity` elements.
    pub fn with_capacity_in(capacity: usize, alloc: Alloc) -> Self {
        let mut deque = Self::new_in(alloc);
        deque.reserve(capacity);
        deque
    }

    /// The deque's allocator.
    pub fn allocator(&self) -> &Alloc {
        self.slots.allocator()
    }

    /// How many elements fit before the deque must grow.
    pub fn capacity(&self) -> usize {
        self.slots.len()
    }

    /// The number of elements.
    pub fn len(&self) -> usize {
        self.len
    }

    /// Whether there are no elements.
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// The slot of the element at `index`, which is at most the capacity.
    fn slot(&self, index: usize) -> usize {
        (index.checked_sub(self.capacity() - self.head)).unwrap_or_else(|| self.head + index)
    }

    /// How many elements lie before the ring wraps.
    fn unwrapped(&self) -> usize {
        self.len.min(self.capacity() - self.head)
    }

    /// The elements, in two parts.
    pub fn as_slices(&self) -> (&[T], &[T]) {
        let (start, first) = (self.slots.as_ptr().cast::<T>(), self.unwrapped());
        // SAFETY: these are the slots that hold elements.
        unsafe {
            (
                slice::from_raw_parts(start.add(self.head), first),
                slice::from_raw_parts(start, self.len - first),
            )
        }
    }

    /// The elements, in two parts, mutably.
    pub fn as_mut_slices(&mut self) -> (&mut [T], &mut [T]) {
        let (first, start) = (self.unwrapped(), self.slots.as_mut_ptr().cast::<T>());
        // SAFETY: these are the slots that hold elements, and the parts do not overlap.
        unsafe {
            (
                slice::from_raw_parts_mut(start.add(self.head), first),
                slice::from_raw_parts_mut(start, self.len - first),
            )
        }
    }

    /// Moves the elements into one part, and returns that.
    pub fn make_contiguous(&mut self) -> &mut [T] {
        if self.unwrapped() < self.len {
            self.slots.rotate_left(std::mem::take(&mut self.head));
        }
        self.as_mut_slices().0
    }

    /// Makes room for at least `additional` more elements.
    #[track_caller]
    pub fn reserve(&mut self, additional: usize) {
        or_abort(self.try_reserve(additional));
    }

    /// Makes room for at least `additional` more elements.
    ///
    /// # Errors
    ///
    /// Fails if the area has no room for them.
    pub fn try_reserve(&mut self, additional: usize) -> Result<(), TryReserveError> {
        let Some(missing @ 1..) = additional.checked_sub(self.capacity() - self.len) else {
            return Ok(());
        };
        let first = self.unwrapped();
        self.slots.try_reserve(missing)?;
        // SAFETY: a slot needs no value.
        unsafe { self.slots.set_len(self.slots.capacity()) };
        if first < self.len {
            let (head, start) = (self.capacity() - first, self.slots.as_mut_ptr());
            // SAFETY: the first part moves from the old end of the slots to their new end.
            unsafe { ptr::copy(start.add(self.head), start.add(head), first) };
            self.head = head;
        }
        Ok(())
    }

    /// Returns spare capacity to the area.
    pub fn shrink_to_fit(&mut self) {
        self.slots.rotate_left(std::mem::take(&mut self.head));
        self.slots.truncate(self.len);
        self.slots.shrink_to_fit();
    }

    /// Appends an element.
    pub fn push_back(&mut self, value: T) {
        self.reserve(1);
        let slot = self.slot(self.len);
        self.slots[slot].write(value);
        self.len += 1;
    }

    /// Puts an element before all others.
    pub fn push_front(&mut self, value: T) {
        self.reserve(1);
        self.head = self.slot(self.capacity() - 1);
        self.slots[self.head].write(value);
        self.len += 1;
    }

    /// Removes the last element and returns it.
    pub fn pop_back(&mut self) -> Option<T> {
        self.len = self.len.checked_sub(1)?;
        // SAFETY: the slot held an element, and now counts as empty.
        Some(unsafe { self.slots[self.slot(self.len)].assume_init_read() })
    }

    /// Removes the first element and returns it.
    pub fn pop_front(&mut self) -> Option<T> {
        self.len = self.len.checked_sub(1)?;
        let first = self.head;
        self.head = self.slot(1);
        // SAFETY: the slot held an element, and now counts as empty.
        Some(unsafe { self.slots[first].assume_init_read() })
    }

    /// The element at `index`, counted from the front.
    pub fn get(&self, index: usize) -> Option<&T> {
        let (first, second) = self.as_slices();
        (first.get(index)).or_else(|| second.get(index - first.len()))
    }

    /// The element at `index`, mutably.
    pub fn get_mut(&mut self, index: usize) -> Option<&mut T> {
        let (first, second) = self.as_mut_slices();
        match index.checked_sub(first.len()) {
            None => first.get_mut(index),
            Some(index) => second.get_mut(index),
        }
    }

    /// The first element.
    pub fn front(&self) -> Option<&T> {
        self.get(0)
    }

    /// The first element, mutably.
    pub fn front_mut(&mut self) -> Option<&mut T> {
        self.get_mut(0)
    }

    /// The last element.
    pub fn back(&self) -> Option<&T> {
        self.get(self.len.checked_sub(1)?)
    }

    /// The last element, mutably.
    pub fn back_mut(&mut self) -> Option<&mut T> {
        self.get_mut(self.len.checked_sub(1)?)
    }

    /// Iterates from the front to the back.
    pub fn iter(&self) -> Iter<'_, T> {
        let (first, second) = self.as_slices();
        first.iter().chain(second)
    }

    /// Iterates from the front to the back, mutably.
    pub fn iter_mut(&mut self) -> IterMut<'_, T> {
        let (first, second) = self.as_mut_slices();
        first.iter_mut().chain(second)
    }

    /// Whether an element equals `value`.
    pub fn contains(&self, value: &T) -> bool
    where
        T: PartialEq,
    {
        self.iter().any(|element| element == value)
    }

    /// Exchanges two elements.
    #[track_caller]
    pub fn swap(&mut self, one: usize, other: usize) {
        assert!(one.max(other) < self.len, "{OUT_OF_RANGE}");
        let (one, other) = (self.slot(one), self.slot(other));
        self.slots.swap(one, other);
    }

    /// Puts `value` at `index`, and moves the elements on the shorter side.
    #[track_caller]
    pub fn insert(&mut self, index: usize, value: T) {
        assert!(index <= self.len, "{OUT_OF_RANGE}");
        if index < self.len / 2 {
            self.push_front(value);
            (0..index).for_each(|at| self.swap(at, at + 1));
        } else {
            self.push_back(value);
            ((index + 1..self.len).rev()).for_each(|at| self.swap(at, at - 1));
        }
    }

    /// Takes out the element at `index`, and moves those on the shorter side.
    pub fn remove(&mut self, index: usize) -> Option<T> {
        (index < self.len).then(|| self.drain(index..=index).next())?
    }

    /// Takes out the elements in `range` and yields them.
    #[track_caller]
    pub fn drain(&mut self, range: impl RangeBounds<usize>) -> Drain<'_, T> {
        let Range { start, end } = within(range, self.len);
        let (left, is_at_front) = (end - start, start <= self.len - end);
        // The elements move to the nearer end.
        if is_at_front {
            self.rotate(0..end, start);
        } else {
            self.rotate(start..self.len, left);
            self.reverse(self.len - left..self.len);
        }
        Drain {
            deque: self,
            left,
            is_at_front,
        }
    }

    /// Moves the first `count` elements of `range` to its end.
    fn rotate(&mut self, Range { start, end }: Range<usize>, count: usize) {
        if count > 0 && count < end - start {
            for part in [start..start + count, start + count..end, start..end] {
                self.reverse(part);
            }
        }
    }

    fn reverse(&mut self, range: Range<usize>) {
        (0..range.len() / 2).for_each(|at| self.swap(range.start + at, range.end - 1 - at));
    }

    /// Removes the elements for which `keep` is false.
    pub fn retain(&mut self, mut keep: impl FnMut(&T) -> bool) {
        self.retain_mut(|element| keep(element));
    }

    /// Removes the elements for which `keep`, which may change them, is false.
    pub fn retain_mut(&mut self, mut keep: impl FnMut(&mut T) -> bool) {
        let mut kept = 0;
        for index in 0..self.len {
            if keep(&mut self[index]) {
                if kept < index {
                    self.swap(kept, index);
                }
                kept += 1;
            }
        }
        self.truncate(kept);
    }

    /// Moves all the elements of `other` to the back.
    pub fn append(&mut self, other: &mut Self) {
        self.extend(other.drain(..));
    }

    /// Keeps at most the first `len` elements.
    pub fn truncate(&mut self, len: usize) {
        while std::mem::needs_drop::<T>() && self.len > len {
            self.pop_back();
        }
        self.len = self.len.min(len);
    }

    /// Removes all elements. The capacity stays.
    pub fn clear(&mut self) {
        self.truncate(0);
    }
}

const OUT_OF_RANGE: &str = "the index is beyond the deque's end";

#[track_caller]
fn within(range: impl RangeBounds<usize>, len: usize) -> Range<usize> {
    let start = match range.start_bound() {
        Bound::Included(start) => *start,
        Bound::Excluded(start) => start.checked_add(1).expect(OUT_OF_RANGE),
        Bound::Unbounded => 0,
    };
    let end = match range.end_bound() {
        Bound::Included(end) => end.checked_add(1).expect(OUT_OF_RANGE),
        Bound::Excluded(end) => *end,
        Bound::Unbounded => len,
    };
    assert!(
        start <= end && end <= len,
        "{start}..{end} is not within a deque of {len}"
    );
    start..end
}

impl<T> Drop for VecDeque<T> {
    fn drop(&mut self) {
        while std::mem::needs_drop::<T>() && self.pop_front().is_some() {}
    }
}

// SAFETY: a deque points only to a block from an `Alloc`. Neither its own fields nor its empty slots
// accept anything.
unsafe impl<T: AreaSafe> AreaSafe for VecDeque<T> {
    const __OWNS_BLOCKS: bool = true;

    fn __walk<'a>(&'a self, walk: &mut Walk<'a>) {
        walk.container(self);
    }
}

impl<T: AreaSafe> Owner for VecDeque<T> {
    fn block(&self) -> Option<&Alloc> {
        (size_of::<T>() > 0 && self.slots.capacity() > 0).then(|| self.allocator())
    }

    fn address(&self) -> Option<usize> {
        Some(self.slots.as_ptr().addr())
    }

    fn accepts(&self, address: usize, bytes: &[u8]) -> bool {
        let (first, second) = self.as_slices();
        first.__accepts(address, bytes) || second.__accepts(address, bytes)
    }

    fn descend<'a>(&'a self, walk: &mut Walk<'a>) {
        let (first, second) = self.as_slices();
        first.__walk(walk);
        second.__walk(walk);
    }
}

impl<T: Clone> Clone for VecDeque<T> {
    fn clone(&self) -> Self {
        let mut clone = Self::new_in(self.allocator().clone());
        clone.extend(self.iter().cloned());
        clone
    }
}

impl<T> Index<usize> for VecDeque<T> {
    type Output = T;

    #[track_caller]
    fn index(&self, index: usize) -> &T {
        self.get(index).expect(OUT_OF_RANGE)
    }
}

impl<T> IndexMut<usize> for VecDeque<T> {
    #[track_caller]
    fn index_mut(&mut self, index: usize) -> &mut T {
        self.get_mut(index).expect(OUT_OF_RANGE)
    }
}

impl<T> Extend<T> for VecDeque<T> {
    fn extend<I: IntoIterator<Item = T>>(&mut self, items: I) {
        let items = items.into_iter();
        self.reserve(items.size_hint().0);
        items.for_each(|item| self.push_back(item));
    }
}

/// The elements removed from a deque.
#[derive(Debug)]
pub struct Drain<'a, T> {
    /// They wait at one of its ends, with the next one outermost.
    deque: &'a mut VecDeque<T>,
    left: usize,
    is_at_front: bool,
}

impl<T> Iterator for Drain<'_, T> {
    type Item = T;

    fn next(&mut self) -> Option<T> {
        self.left = self.left.checked_sub(1)?;
        match self.is_at_front {
            true => self.deque.pop_front(),
            false => self.deque.pop_back(),
        }
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        (self.left, Some(self.left))
    }
}

impl<T> ExactSizeIterator for Drain<'_, T> {}
impl<T> FusedIterator for Drain<'_, T> {}

impl<T> Drop for Drain<'_, T> {
    fn drop(&mut self) {
        self.for_each(drop);
    }
}

/// The elements of a deque that was consumed.
#[derive(Clone, Debug)]
pub struct IntoIter<T>(VecDeque<T>);

impl<T> Iterator for IntoIter<T> {
    type Item = T;

    fn next(&mut self) -> Option<T> {
        self.0.pop_front()
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        (self.0.len, Some(self.0.len))
    }
}

impl<T> DoubleEndedIterator for IntoIter<T> {
    fn next_back(&mut self) -> Option<T> {
        self.0.pop_back()
    }
}

impl<T> ExactSizeIterator for IntoIter<T> {}
impl<T> FusedIterator for IntoIter<T> {}

impl<T> IntoIterator for VecDeque<T> {
    type Item = T;
    type IntoIter = IntoIter<T>;

    fn into_iter(self) -> IntoIter<T> {
        IntoIter(self)
    }
}

impl<'a, T> IntoIterator for &'a VecDeque<T> {
    type Item = &'a T;
    type IntoIter = Iter<'a, T>;

    fn into_iter(self) -> Iter<'a, T> {
        self.iter()
    }
}

impl<'a, T> IntoIterator for &'a mut VecDeque<T> {
    type Item = &'a mut T;
    type IntoIter = IterMut<'a, T>;

    fn into_iter(self) -> IterMut<'a, T> {
        self.iter_mut()
    }
}

by_items!(VecDeque<T>);

impl<T: fmt::Debug> fmt::Debug for VecDeque<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self).finish()
    }
}

impl<T: Serialize> Serialize for VecDeque<T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_seq(self)
    }
}
