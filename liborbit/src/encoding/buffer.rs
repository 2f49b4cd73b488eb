//! Growable bytes that can start on the stack, so that a short result takes no allocation.

use std::marker::PhantomData;
use std::mem::MaybeUninit;
use std::slice;

/// `start` points to `capacity` bytes, of which `len` are written. They are the borrowed ones, or else
/// those of `heap`, whose own length is stale.
pub(super) struct Buffer<'a> {
    start: *mut u8,
    len: usize,
    capacity: usize,
    heap: Vec<u8>,
    borrowed: PhantomData<&'a mut [u8]>,
}

impl<'a> Buffer<'a> {
    #[inline]
    pub(super) fn starting_in(place: &'a mut [MaybeUninit<u8>]) -> Self {
        Self {
            start: place.as_mut_ptr().cast(),
            capacity: place.len(),
            ..Self::after(Vec::new())
        }
    }

    #[inline]
    pub(super) fn after(mut heap: Vec<u8>) -> Self {
        Self {
            start: heap.as_mut_ptr(),
            len: heap.len(),
            capacity: heap.capacity(),
            heap,
            borrowed: PhantomData,
        }
    }

    #[inline]
    pub(super) fn len(&self) -> usize {
        self.len
    }

    #[inline]
    pub(super) fn written(&mut self) -> &mut [u8] {
        // SAFETY: so many bytes are written, and `self` is borrowed with them.
        unsafe { slice::from_raw_parts_mut(self.start, self.len) }
    }

    #[inline]
    pub(super) fn truncate(&mut self, len: usize) {
        self.len = self.len.min(len);
    }

    #[inline]
    pub(super) fn put(&mut self, bytes: &[u8]) {
        let (place, len) = (self.room(bytes.len()), self.len);
        // SAFETY: there is room for them, and nothing else borrows it.
        unsafe { place.copy_from_nonoverlapping(bytes.as_ptr(), bytes.len()) };
        self.len = len + bytes.len();
    }

    /// Appends `tag`, and `count` of `bytes`. It is quicker to copy them all.
    #[inline]
    pub(super) fn put_tagged<const N: usize>(&mut self, tag: u8, bytes: [u8; N], count: usize) {
        let (place, len) = (self.room(1 + N), self.len);
        // SAFETY: there is room for them all, and nothing else borrows it.
        unsafe {
            place.write(tag);
            place.add(1).cast::<[u8; N]>().write(bytes);
        }
        self.len = len + 1 + count.min(N);
    }

    /// The end of what is written, with room for `more` bytes behind it.
    #[inline]
    fn room(&mut self, more: usize) -> *mut u8 {
        if self.capacity - self.len < more {
            self.grow(more);
        }
        self.start.wrapping_add(self.len)
    }

    #[cold]
    fn grow(&mut self, more: usize) {
        let mut heap = self.take_vec();
        heap.reserve(more.max(64));
        *self = Self::after(heap);
    }

    /// Leaves the buffer empty.
    #[inline]
    pub(super) fn take_vec(&mut self) -> Vec<u8> {
        let mut old = std::mem::replace(self, Self::after(Vec::new()));
        if old.start != old.heap.as_mut_ptr() {
            return old.written().to_vec();
        }
        // SAFETY: so many of the vector's bytes are written.
        unsafe { old.heap.set_len(old.len) };
        old.heap
    }
}
