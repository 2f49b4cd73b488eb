//! The allocator inside an area.
//!
//! dlmalloc takes pages from the start of the area upwards, as it would from `sbrk`. Its own
//! state lies outside the area. It holds pointers into itself, so a used [`Heap`] must not move.

use std::alloc::Layout;
use std::cell::Cell;
use std::fmt;
use std::ptr::{NonNull, null_mut};
use std::sync::Arc;

use dlmalloc::Dlmalloc;

use crate::pages::Bits;
use crate::space::Space;
use crate::{Error, PAGE, Result};

/// The alignment of `malloc`.
const GRAIN: usize = 16;

struct Source {
    space: Arc<Space>,
    /// The bytes handed to dlmalloc so far. Those beyond are still zero.
    used: Cell<usize>,
    failure: Cell<Option<Error>>,
}

// SAFETY: `alloc` hands out each accessible byte of the area once, and nothing is taken back.
unsafe impl dlmalloc::Allocator for Source {
    fn alloc(&self, size: usize) -> (*mut u8, usize, u32) {
        let start = self.used.get();
        if let Err(error) = self.space.grow(start.saturating_add(size)) {
            self.failure.set(Some(error));
            return (null_mut(), 0, 0);
        }
        self.used.set(start + size);
        ((self.space.base() + start) as _, size, 0)
    }

    fn remap(&self, _: *mut u8, _: usize, _: usize, _: bool) -> *mut u8 {
        null_mut()
    }

    fn free_part(&self, _: *mut u8, _: usize, _: usize) -> bool {
        false
    }

    fn free(&self, _: *mut u8, _: usize) -> bool {
        false
    }

    fn can_release_part(&self, _: u32) -> bool {
        false
    }

    fn allocates_zeros(&self) -> bool {
        false
    }

    fn page_size(&self) -> usize {
        PAGE
    }
}

pub(crate) struct Heap {
    inner: Dlmalloc<Source>,
    /// Where each live C allocation starts, in grains. A stray write cannot reach this.
    live: Bits,
}

impl Heap {
    pub(crate) fn new(space: Arc<Space>) -> Self {
        let source = Source {
            space,
            used: Cell::new(0),
            failure: Cell::new(None),
        };
        let mut inner = Dlmalloc::new_with_allocator(source);
        // A snapshot of a small area compares all of it, so take no more than is needed.
        inner.set_granularity(PAGE);
        Self {
            inner,
            live: Bits::default(),
        }
    }

    fn outcome(&self, pointer: *mut u8, wanted: usize) -> Result<NonNull<u8>> {
        let source = self.inner.allocator();
        NonNull::new(pointer).ok_or_else(|| match source.failure.take() {
            Some(error @ Error::System { .. }) => error,
            _ => Error::Full {
                wanted,
                reserved: source.space.reserved(),
            },
        })
    }

    /// The address from which on the area has never been used.
    pub(crate) fn untouched(&self) -> usize {
        let source = self.inner.allocator();
        source.space.base() + source.used.get()
    }

    pub(crate) fn allocate(&mut self, layout: Layout) -> Result<NonNull<u8>> {
        // SAFETY: a layout's alignment is a power of two.
        let pointer = unsafe { self.inner.malloc(layout.size(), layout.align()) };
        self.outcome(pointer, layout.size())
    }

    /// # Safety
    /// `pointer` is a live allocation of this heap, made with `old`.
    pub(crate) unsafe fn reallocate(
        &mut self,
        pointer: NonNull<u8>,
        old: Layout,
        size: usize,
    ) -> Result<NonNull<u8>> {
        // SAFETY: the caller vouches for the pointer and its layout.
        let moved = unsafe {
            self.inner
                .realloc(pointer.as_ptr(), old.size(), old.align(), size)
        };
        self.outcome(moved, size)
    }

    /// # Safety
    /// `pointer` is a live allocation of this heap.
    pub(crate) unsafe fn deallocate(&mut self, pointer: NonNull<u8>) {
        // SAFETY: the caller vouches for the pointer.
        unsafe { self.inner.c_free(pointer.as_ptr()) };
    }

    fn grain(&self, pointer: *mut u8) -> usize {
        (pointer as usize).wrapping_sub(self.inner.allocator().space.base()) / GRAIN
    }

    fn check(&self, pointer: *mut u8) -> Result<()> {
        let address = pointer as usize;
        let live = address.is_multiple_of(GRAIN) && self.live.contains(self.grain(pointer));
        (live || pointer.is_null())
            .then_some(())
            .ok_or(Error::BadPointer { address })
    }

    pub(crate) fn realloc(&mut self, pointer: *mut u8, size: usize) -> Result<NonNull<u8>> {
        self.check(pointer)?;
        // SAFETY: the pointer is null or live.
        let moved = unsafe { self.inner.c_realloc(pointer, size) };
        let moved = self.outcome(moved, size)?;
        self.live.remove(self.grain(pointer));
        self.live.insert(self.grain(moved.as_ptr()));
        Ok(moved)
    }

    pub(crate) fn free(&mut self, pointer: *mut u8) -> Result<()> {
        self.check(pointer)?;
        self.live.remove(self.grain(pointer));
        // SAFETY: the pointer is null or was live.
        unsafe { self.inner.c_free(pointer) };
        Ok(())
    }
}

impl fmt::Debug for Heap {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Heap")
            .field("used", &self.inner.allocator().used)
            .finish_non_exhaustive()
    }
}
