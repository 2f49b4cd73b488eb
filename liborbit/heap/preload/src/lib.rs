//! `liborbit_malloc.so`: the `malloc` family over the heap's area, `orbit_heap.h`, and all of
//! `orbit.h`.
//!
//! It holds the whole of liborbit because the first `malloc` needs the area, and calls need the same
//! engine. Being first in the search order, it takes the place of a `liborbit.so`.

mod children;
mod ending;
mod fork;
mod jemalloc;
mod kernel;
mod malloc;
mod run;
mod waiting;

use std::ffi::{c_int, c_void};
use std::ptr::null_mut;
use std::sync::atomic::AtomicPtr;
use std::sync::atomic::Ordering::{AcqRel, Acquire};

use orbit::{Error, at_boundary};
use orbit_heap::{Heap, raw};

/// The heap's area, if `malloc` is ours.
fn area() -> orbit::Result<&'static orbit_snapshots::Area> {
    let area = orbit_heap::area()?;
    // SAFETY: glibc allocates the copy as the program would. Ours is freed, and another's is left.
    unsafe {
        let probe = libc::strdup(c"".as_ptr()).cast();
        if raw::orbit_heap_size(probe) == 0 {
            return Err(Error::Invalid(
                "malloc does not come from liborbit_malloc.so: preload it, or link it before libc \
                 and any other allocator"
                    .into(),
            ));
        }
        raw::orbit_heap_free(probe);
    }
    Ok(area)
}

#[unsafe(export_name = "orbit_heap")]
extern "C" fn handle() -> *mut c_void {
    static HANDLE: AtomicPtr<c_void> = AtomicPtr::new(null_mut());
    at_boundary(null_mut(), || {
        if HANDLE.load(Acquire).is_null() {
            let new = orbit::adopt_area(area()?.clone())?;
            let _ = HANDLE.compare_exchange(null_mut(), new, AcqRel, Acquire);
        }
        Ok(HANDLE.load(Acquire))
    })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn orbit_heap_thaw() -> c_int {
    // SAFETY: the header asks the same of its caller.
    at_boundary(-1, || Ok(unsafe { Heap.thaw() }?.into()))
}
