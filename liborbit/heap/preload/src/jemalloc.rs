//! jemalloc's own ways to allocate, for a program that is linked with it. Such a program may get a
//! block from `malloc` and free it with `sdallocx`, so both must serve from the same heap.
//!
//! Flags that choose an arena or a cache mean nothing here.

use std::ffi::c_int;

use orbit_heap::raw;

use crate::malloc::malloc_usable_size;

const ALIGNMENT_BITS: c_int = 0x3f;
const ZEROED: c_int = 0x40;

#[unsafe(no_mangle)]
extern "C" fn mallocx(size: usize, flags: c_int) -> *mut u8 {
    // SAFETY: the alignment is a power of two, and no more is cleared than the block holds.
    unsafe {
        let block = match flags & ALIGNMENT_BITS {
            0 => raw::orbit_heap_malloc(size),
            bits => raw::orbit_heap_memalign(1 << bits, size),
        };
        if flags & ZEROED != 0 && !block.is_null() {
            block.write_bytes(0, malloc_usable_size(block));
        }
        block
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn rallocx(block: *mut u8, size: usize, flags: c_int) -> *mut u8 {
    // SAFETY: the caller passes a live block, and no more is copied than either block holds.
    unsafe {
        if flags & (ALIGNMENT_BITS | ZEROED) == 0 {
            return raw::orbit_heap_realloc(block, size, 0);
        }
        let moved = mallocx(size, flags);
        if !moved.is_null() {
            block.copy_to_nonoverlapping(moved, malloc_usable_size(block).min(size));
            raw::orbit_heap_free(block);
        }
        moved
    }
}

/// Resizing in place may always fail, and the answer is then the old size.
#[unsafe(no_mangle)]
unsafe extern "C" fn xallocx(block: *mut u8, _size: usize, _extra: usize, _flags: c_int) -> usize {
    // SAFETY: the caller passes a live block.
    unsafe { malloc_usable_size(block) }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn sallocx(block: *mut u8, _flags: c_int) -> usize {
    // SAFETY: the caller passes a live block.
    unsafe { malloc_usable_size(block) }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn dallocx(block: *mut u8, _flags: c_int) {
    // SAFETY: the caller passes a live block.
    unsafe { raw::orbit_heap_free(block) }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn sdallocx(block: *mut u8, _size: usize, _flags: c_int) {
    // SAFETY: the caller passes a live block.
    unsafe { raw::orbit_heap_free(block) }
}

/// Callers use as many bytes as this promises, so it promises only what was asked for.
#[unsafe(no_mangle)]
extern "C" fn nallocx(size: usize, _flags: c_int) -> usize {
    size
}
