//! The functions that glibc asks of an allocator which takes the place of its own.

use std::ffi::c_int;
use std::ptr::null_mut;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use orbit_heap::{Heap, raw};
use orbit_snapshots::PAGE;

pub(crate) fn set_errno(errno: c_int) {
    // SAFETY: glibc gives this thread's own word.
    unsafe { *libc::__errno_location() = errno };
}

#[unsafe(no_mangle)]
extern "C" fn malloc(size: usize) -> *mut u8 {
    raw::orbit_heap_malloc(size)
}

#[unsafe(no_mangle)]
extern "C" fn calloc(count: usize, size: usize) -> *mut u8 {
    raw::orbit_heap_calloc(count, size)
}

#[unsafe(no_mangle)]
unsafe extern "C" fn free(block: *mut u8) {
    // SAFETY: the caller passes null or a live block.
    unsafe { raw::orbit_heap_free(block) }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn realloc(block: *mut u8, size: usize) -> *mut u8 {
    if block.is_null() {
        return malloc(size);
    }
    // SAFETY: the caller passes a live block.
    unsafe {
        if size != 0 {
            return raw::orbit_heap_realloc(block, size, 0);
        }
        raw::orbit_heap_free(block);
    }
    null_mut()
}

#[unsafe(no_mangle)]
extern "C" fn memalign(align: usize, size: usize) -> *mut u8 {
    let Some(align) = align.checked_next_power_of_two() else {
        set_errno(libc::EINVAL);
        return null_mut();
    };
    // SAFETY: it is a power of two.
    unsafe { raw::orbit_heap_memalign(align, size) }
}

#[unsafe(no_mangle)]
extern "C" fn aligned_alloc(align: usize, size: usize) -> *mut u8 {
    memalign(align, size)
}

#[unsafe(no_mangle)]
unsafe extern "C" fn posix_memalign(out: *mut *mut u8, align: usize, size: usize) -> c_int {
    if align < size_of::<usize>() || !align.is_power_of_two() {
        return libc::EINVAL;
    }
    std::ptr::NonNull::new(memalign(align, size)).map_or(libc::ENOMEM, |block| {
        // SAFETY: the caller passes a place for the answer.
        unsafe { out.write(block.as_ptr()) };
        0
    })
}

#[unsafe(no_mangle)]
extern "C" fn valloc(size: usize) -> *mut u8 {
    memalign(PAGE, size)
}

#[unsafe(no_mangle)]
extern "C" fn pvalloc(size: usize) -> *mut u8 {
    valloc(size.checked_next_multiple_of(PAGE).unwrap_or(size))
}

#[unsafe(no_mangle)]
extern "C" fn malloc_trim(_padding: usize) -> c_int {
    Heap.trim();
    1
}

/// glibc's `malloc_usable_size`, which it exports under no other name.
static GLIBC_SIZE: AtomicUsize = AtomicUsize::new(0);

/// Neither a task nor `malloc` could ask the loader, so that is done at start-up.
#[used]
#[unsafe(link_section = ".init_array")]
static LOOK_UP: extern "C" fn() = {
    extern "C" fn find() {
        let (name, version) = (c"malloc_usable_size", c"GLIBC_2.2.5");
        // SAFETY: the names are C strings, and nothing new is loaded.
        let found = unsafe {
            let glibc = libc::dlopen(c"libc.so.6".as_ptr(), libc::RTLD_LAZY | libc::RTLD_NOLOAD);
            libc::dlvsym(glibc, name.as_ptr(), version.as_ptr())
        };
        GLIBC_SIZE.store(found as usize, Relaxed);
        crate::fork::find_glibc_fork();
        crate::ending::find_next();
        orbit_process::stay_loaded();
        crate::run::start();
    }
    find
};

#[unsafe(no_mangle)]
pub(crate) unsafe extern "C" fn malloc_usable_size(block: *mut u8) -> usize {
    type Size = Option<unsafe extern "C" fn(*mut u8) -> usize>;
    // SAFETY: the caller passes null or a live block, which is glibc's if it is not in the area.
    unsafe {
        match raw::orbit_heap_size(block) {
            0 => std::mem::transmute::<usize, Size>(GLIBC_SIZE.load(Relaxed))
                .map_or(0, |size| size(block)),
            size => size,
        }
    }
}
