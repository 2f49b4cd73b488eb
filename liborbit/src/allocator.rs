//! A way into the orbit's heap for programs with their own global allocator.

use std::alloc::{GlobalAlloc, Layout, System};

use crate::is_inside;

/// Wraps a global allocator, so that tasks allocate from their orbit's heap.
///
/// Orbit redirects `malloc` by itself. An allocator that is compiled into the program and does not
/// call `malloc`, such as mimalloc or jemalloc, needs this wrapper. Without it,
/// [`spawn`](crate::Builder::spawn) refuses.
///
/// ```
/// # use std::alloc::System as MiMalloc;
/// #[global_allocator]
/// static ALLOCATOR: orbit::Allocator<MiMalloc> = orbit::Allocator::new(MiMalloc);
///
/// let orbit = orbit::Orbit::builder("echo").spawn()?;
/// assert_eq!(orbit.call((), |()| "ab".repeat(2))?, "abab");
/// # Ok::<(), orbit::Error>(())
/// ```
#[derive(Debug, Default)]
pub struct Allocator<A>(A);

impl<A> Allocator<A> {
    /// The host goes on using `inner`.
    pub const fn new(inner: A) -> Self {
        Self(inner)
    }

    /// The allocator that it wraps.
    pub const fn inner(&self) -> &A {
        &self.0
    }
}

// SAFETY: each side keeps to one allocator. A task can also free or grow a block from the host: the
// orbit's `free` passes over such blocks, and `realloc` below does not ask `System` about them.
unsafe impl<A: GlobalAlloc> GlobalAlloc for Allocator<A> {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: as the caller promises.
        unsafe {
            if is_inside() {
                System.alloc(layout)
            } else {
                self.0.alloc(layout)
            }
        }
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: as the caller promises.
        unsafe {
            if is_inside() {
                System.alloc_zeroed(layout)
            } else {
                self.0.alloc_zeroed(layout)
            }
        }
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: as the caller promises.
        unsafe {
            if is_inside() {
                System.dealloc(block, layout)
            } else {
                self.0.dealloc(block, layout)
            }
        }
    }

    #[inline]
    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        // SAFETY: as the caller promises; no more is copied than either block holds.
        unsafe {
            if !is_inside() {
                return self.0.realloc(block, layout, size);
            }
            if orbit_guest_runtime::heap::owns(block) {
                return System.realloc(block, layout, size);
            }
            let new = System.alloc(Layout::from_size_align_unchecked(size, layout.align()));
            if !new.is_null() {
                new.copy_from_nonoverlapping(block, layout.size().min(size));
            }
            new
        }
    }
}
