//! Keeps the heap's fork handlers inside all others.
//!
//! They hold the allocator's locks, so any handler that ran within them, and allocated or waited for
//! a thread that does, would deadlock. The first allocation installs ours, and a library's
//! constructor may install its own before that.

use std::ffi::{c_int, c_void};

type Handler = Option<unsafe extern "C" fn()>;
type Register = unsafe extern "C" fn(Handler, Handler, Handler, *mut c_void) -> c_int;

/// Each module's `pthread_atfork` leads here.
#[unsafe(no_mangle)]
unsafe extern "C" fn __register_atfork(
    prepare: Handler,
    parent: Handler,
    child: Handler,
    module: *mut c_void,
) -> c_int {
    orbit_heap::start();
    // SAFETY: the next definition is glibc's, or stands in for it.
    unsafe {
        let next = libc::dlsym(libc::RTLD_NEXT, c"__register_atfork".as_ptr());
        std::mem::transmute::<*mut c_void, Option<Register>>(next)
            .map_or(libc::ENOSYS, |register| {
                register(prepare, parent, child, module)
            })
    }
}
