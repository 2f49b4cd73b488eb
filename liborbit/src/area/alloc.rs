//! The allocator handle that containers in areas carry.
//!
//! In the host a handle is a counted reference to its area's `Memory`. Inside an orbit that pointer
//! leads to a stale borrowed page and is never followed. The handle itself says which addresses
//! are the area's, so it keeps working in calls that do not name the area.

use std::alloc::Layout;
use std::mem::ManuallyDrop;
use std::ptr::{self, NonNull};
use std::sync::Arc;
use std::{fmt, ops::Range};

use allocator_api2::alloc::{AllocError, Allocator, Global};
use orbit_snapshots::Options;

use super::collections::{Box, String, Vec};
use super::memory::{Memory, is_inside};
use super::{AreaError, AreaSafe};

/// A handle states its area's addresses in MiB, which fits them in one word.
const MIB: usize = 1 << 20;

/// Allocates from one area. Each container of [`collections`](crate::collections) holds one.
///
/// Handles are cheap to clone, work from any thread, and keep the area's memory alive. Holding one
/// does not stop the area from thawing. `Alloc` implements the `Allocator` trait of
/// [`allocator_api2`](crate::allocator_api2).
///
/// Inside an orbit it allocates from the orbit's heap instead, and ignores frees of the area's
/// memory, which the next snapshot restores anyway.
pub struct Alloc {
    memory: ManuallyDrop<Arc<Memory>>,
    /// The area's addresses, rounded outwards to MiB.
    extent: Range<u32>,
}

impl Alloc {
    /// Makes an area and its first handle.
    pub(super) fn create(options: &Options) -> Result<Self, AreaError> {
        let memory = Memory::new(options)?;
        let (base, reserved) = (memory.area().base(), memory.area().reserved());
        // User addresses have 47 bits.
        let extent = (base / MIB) as u32..(base + reserved).div_ceil(MIB) as u32;
        Ok(Self {
            memory: ManuallyDrop::new(Arc::new(memory)),
            extent,
        })
    }

    /// Copies `text` into the area.
    pub fn string(&self, text: &str) -> String {
        let mut string = String::with_capacity_in(text.len(), self.clone());
        string.push_str(text);
        string
    }

    /// Clones `items` into the area.
    pub fn vec<T: Clone>(&self, items: &[T]) -> Vec<T> {
        let mut vec = Vec::with_capacity_in(items.len(), self.clone());
        vec.extend_from_slice(items);
        vec
    }

    /// Moves `value` into the area, and says why if that fails.
    pub(super) fn try_box<T>(&self, value: T) -> Result<Box<T>, AreaError> {
        let place = match size_of::<T>() {
            0 => NonNull::dangling(),
            _ => self.memory.allocate(Layout::new::<T>(), false)?.cast(),
        };
        // SAFETY: the place is new, fits a `T`, and comes from this allocator.
        unsafe {
            place.write(value);
            Ok(Box::from_raw_in(place.as_ptr(), self.clone()))
        }
    }

    #[inline]
    pub(super) fn memory(&self) -> &Memory {
        &self.memory
    }

    #[inline]
    pub(super) fn covers(&self, address: usize) -> bool {
        u32::try_from(address / MIB).is_ok_and(|mib| self.extent.contains(&mib))
    }

    fn obtain(&self, layout: Layout, zeroed: bool) -> Result<NonNull<[u8]>, AllocError> {
        // The global allocator answers a size of zero with a dangling pointer, and allocates nothing.
        if is_inside() || layout.size() == 0 {
            return if zeroed {
                Global.allocate_zeroed(layout)
            } else {
                Global.allocate(layout)
            };
        }
        let block = self
            .memory
            .allocate(layout, zeroed)
            .map_err(|_| AllocError)?;
        Ok(NonNull::slice_from_raw_parts(block, layout.size()))
    }

    /// # Safety
    ///
    /// `block` came from this allocator with layout `old`, and is given up if this succeeds.
    unsafe fn resize(
        &self,
        block: NonNull<u8>,
        old: Layout,
        new: Layout,
    ) -> Result<NonNull<[u8]>, AllocError> {
        let same_kind = old.size() > 0 && new.size() > 0 && old.align() == new.align();
        let resized = if same_kind && !is_inside() {
            // SAFETY: in the host, a block with a size is the area's.
            unsafe { self.memory.area().reallocate(block, old, new.size()) }.ok()
        } else if same_kind && !self.covers(block.addr().get()) {
            // SAFETY: in an orbit, a block outside the area is the global allocator's.
            NonNull::new(unsafe { std::alloc::realloc(block.as_ptr(), old, new.size()) })
        } else {
            let moved = self.allocate(new)?.cast();
            // SAFETY: the blocks are distinct, both hold that many bytes, and the old is given up.
            unsafe {
                block.copy_to_nonoverlapping(moved, old.size().min(new.size()));
                self.deallocate(block, old);
            }
            Some(moved)
        };
        Ok(NonNull::slice_from_raw_parts(
            resized.ok_or(AllocError)?,
            new.size(),
        ))
    }
}

// SAFETY: a block stays valid until it is freed, since the memory outlives handles and blocks alike,
// and clones of a handle share that memory.
unsafe impl Allocator for Alloc {
    #[inline]
    fn allocate(&self, layout: Layout) -> Result<NonNull<[u8]>, AllocError> {
        self.obtain(layout, false)
    }

    #[inline]
    fn allocate_zeroed(&self, layout: Layout) -> Result<NonNull<[u8]>, AllocError> {
        self.obtain(layout, true)
    }

    #[inline]
    unsafe fn deallocate(&self, block: NonNull<u8>, layout: Layout) {
        if layout.size() == 0 {
            return;
        }
        if !is_inside() {
            // SAFETY: in the host, a block with a size is the area's.
            unsafe { self.memory.deallocate(block, layout) };
        } else if !self.covers(block.addr().get()) {
            // SAFETY: in an orbit, a block outside the area is the global allocator's.
            unsafe { Global.deallocate(block, layout) };
        } else {
            orbit_guest_runtime::note_block_freed();
        }
    }

    unsafe fn grow(
        &self,
        block: NonNull<u8>,
        old: Layout,
        new: Layout,
    ) -> Result<NonNull<[u8]>, AllocError> {
        // SAFETY: the trait asks the same of the caller.
        unsafe { self.resize(block, old, new) }
    }

    unsafe fn shrink(
        &self,
        block: NonNull<u8>,
        old: Layout,
        new: Layout,
    ) -> Result<NonNull<[u8]>, AllocError> {
        // SAFETY: the trait asks the same of the caller.
        unsafe { self.resize(block, old, new) }
    }
}

// SAFETY: a task never follows the handle's one pointer.
unsafe impl AreaSafe for Alloc {}

impl Clone for Alloc {
    #[inline]
    fn clone(&self) -> Self {
        if is_inside() {
            // SAFETY: handles are not counted inside an orbit, and none leaves it.
            return unsafe { ptr::read(self) };
        }
        Self {
            memory: self.memory.clone(),
            extent: self.extent.clone(),
        }
    }
}

impl Drop for Alloc {
    #[inline]
    fn drop(&mut self) {
        if !is_inside() {
            // SAFETY: the field is not used again.
            unsafe { ManuallyDrop::drop(&mut self.memory) };
        }
    }
}

/// Handles are equal when they belong to the same area.
impl PartialEq for Alloc {
    #[inline]
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.memory, &other.memory)
    }
}

impl Eq for Alloc {}

impl fmt::Debug for Alloc {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Alloc({:#x})", self.extent.start as usize * MIB)
    }
}
