//! Makes a program's whole heap an area, so that a task can read plain `std` types.
//!
//! ```standalone_crate
//! use std::collections::HashMap;
//! use std::sync::{Arc, Mutex};
//!
//! #[global_allocator]
//! static HEAP: orbit_heap::Heap = orbit_heap::Heap;
//!
//! let names = Arc::new(Mutex::new(HashMap::from([(1, String::from("one"))])));
//! let orbit = orbit::Orbit::builder("census").spawn()?;
//!
//! let mut guard = names.lock().unwrap();
//! let name = orbit.call_async(HEAP.share(&*guard)?, |names| names[&1].clone())?;
//! guard.clear(); // The call does not see this.
//! assert_eq!(name.wait()?, "one");
//! # Ok::<(), orbit::Error>(())
//! ```
//!
//! The allocator is mimalloc. `docs/whole-heap.md` has the rules, and the library for C and C++.

mod child;
mod growth;
mod pages;
mod ranges;
#[doc(hidden)]
pub mod raw;

pub use child::Child;
#[doc(hidden)]
pub use pages::{area, fit_address_limit, start, zero_pages};

use std::alloc::{GlobalAlloc, Layout};

use orbit::{AreaStats, Error, OnHeap, Result, Roots};
use orbit_snapshots::Area;

/// A global allocator whose memory is an area.
///
/// If the area cannot be made, glibc serves the program, and the methods here say what went wrong.
#[derive(Clone, Copy, Debug, Default)]
pub struct Heap;

impl Heap {
    fn area(self) -> Result<&'static Area> {
        if orbit::is_inside() {
            return Err(Error::Invalid(
                "this works only in the host, and not inside an orbit".into(),
            ));
        }
        area()
    }

    /// Names the heap and the globals in a call, whose task gets `roots`.
    ///
    /// The task sees all that it reaches from them as of the call, as long as nothing changes it
    /// while the call is being made. The borrow ensures that for plain data. For data behind a lock,
    /// share what the guard points at and not the lock, which the task would find held for good.
    ///
    /// Each such call starts its orbit afresh, as [`Call::with_globals`](orbit::Call::with_globals)
    /// does.
    ///
    /// # Errors
    ///
    /// [`Error::Invalid`] if a root lies on a stack, or if this is not the global allocator.
    pub fn share<R: Roots>(self, roots: R) -> Result<OnHeap<R>> {
        OnHeap::new(self.global_area()?, roots)
    }

    /// Runs `work` in an orbit, as a child of `fork` would run it, and returns at once.
    ///
    /// The child has the heap, the statics, the stacks and the descriptors as of the call, so `work` may
    /// borrow anything. It exits with what `work` returns, and a panic ends it as `SIGABRT` does. The
    /// parent only drops `work`. `docs/fork.md` has the rules.
    ///
    /// ```standalone_crate
    /// #[global_allocator]
    /// static HEAP: orbit_heap::Heap = orbit_heap::Heap;
    ///
    /// let mut numbers = vec![1, 2, 3];
    /// let mut child = HEAP.fork(|| numbers.iter().sum())?;
    /// numbers.clear(); // The child does not see this.
    /// assert_eq!(child.wait()?.code(), Some(6));
    /// # Ok::<(), orbit::Error>(())
    /// ```
    ///
    /// # Errors
    ///
    /// If this is not the global allocator, or if the child could not be as after `fork`.
    pub fn fork(self, work: impl FnOnce() -> i32) -> Result<Child> {
        orbit_vmm_core::fork::fork_with(self.global_area()?, false, work).map(Child::new)
    }

    fn global_area(self) -> Result<&'static Area> {
        let area = self.area()?;
        let probe = std::hint::black_box(Box::new(0_u8));
        if (&raw const *probe as usize).wrapping_sub(area.base()) >= area.len() {
            return Err(Error::Invalid(
                "the heap is not an area: make orbit_heap::Heap the #[global_allocator]".into(),
            ));
        }
        Ok(area)
    }

    /// The area's present figures.
    pub fn stats(self) -> Result<AreaStats> {
        Ok(self.area()?.stats())
    }

    /// Works for about a millisecond on giving back what finished snapshots cost, and says whether
    /// that is complete. It is not while a call holds a snapshot, or a forked child lives.
    /// Where there is a [hold on writers](orbit::Hold), the heap also thaws by itself.
    ///
    /// # Safety
    ///
    /// Where there is no hold, no other thread of the program writes the heap, allocates or frees
    /// during this function, and no signal handler does. Such a write could be lost.
    pub unsafe fn thaw(self) -> Result<bool> {
        // SAFETY: as the caller promises.
        Ok(unsafe { self.area()?.try_thaw_held() }?)
    }

    /// Does all the work of [`thaw`](Self::thaw) at once, and then [trims](Self::trim).
    ///
    /// # Safety
    ///
    /// As for `thaw`.
    pub unsafe fn settle(self) -> Result<()> {
        // SAFETY: as the caller promises.
        unsafe { self.area()?.settle_held() }?;
        self.trim();
        Ok(())
    }

    /// Gives the kernel the free memory that no snapshot holds. Otherwise that happens as the
    /// program goes on allocating.
    pub fn trim(self) {
        if !orbit::is_inside() {
            raw::orbit_heap_collect();
            pages::free_all_idle();
        }
    }
}

/// Whether `malloc` aligns well enough for this.
fn is_plain(align: usize, size: usize) -> bool {
    align <= 16 && align <= size
}

/// Keeps a thread that a task has started out of mimalloc. Unlike the first, it began in no bypass.
#[inline]
fn bypass_if_inside() {
    if orbit::is_inside() {
        // SAFETY: the word is this thread's own.
        unsafe { *raw::orbit_heap_depth() = 1 };
    }
}

// SAFETY: the functions of `raw` are those of C, and get the alignment where it is not implied.
unsafe impl GlobalAlloc for Heap {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        bypass_if_inside();
        if is_plain(layout.align(), layout.size()) {
            return raw::orbit_heap_malloc(layout.size());
        }
        // SAFETY: a layout's alignment is a power of two.
        unsafe { raw::orbit_heap_memalign(layout.align(), layout.size()) }
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        bypass_if_inside();
        if is_plain(layout.align(), layout.size()) {
            return raw::orbit_heap_calloc(1, layout.size());
        }
        // SAFETY: as the caller promises, and the new block has this size.
        unsafe {
            let block = self.alloc(layout);
            if !block.is_null() {
                block.write_bytes(0, layout.size());
            }
            block
        }
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, _: Layout) {
        bypass_if_inside();
        // SAFETY: as the caller promises.
        unsafe { raw::orbit_heap_free(block) }
    }

    #[inline]
    unsafe fn realloc(&self, block: *mut u8, old: Layout, size: usize) -> *mut u8 {
        bypass_if_inside();
        // SAFETY: as the caller promises; no more is copied than either block holds.
        unsafe {
            if is_plain(old.align(), size) {
                return raw::orbit_heap_realloc(block, size, old.size());
            }
            let moved = raw::orbit_heap_memalign(old.align(), size);
            if !moved.is_null() {
                block.copy_to_nonoverlapping(moved, old.size().min(size));
                raw::orbit_heap_free(block);
            }
            moved
        }
    }
}
