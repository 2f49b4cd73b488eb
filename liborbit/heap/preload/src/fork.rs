//! The ways of making a process, none of which may leave a child with its parent's heap.

use std::ffi::{c_int, c_void};
use std::sync::atomic::{AtomicPtr, Ordering::Relaxed};

use orbit_process::fork;

use crate::children::{Handler, add_handlers};
use crate::malloc::set_errno;

type Register = unsafe extern "C" fn(Handler, Handler, Handler, *mut c_void) -> c_int;

/// Each module's `pthread_atfork` leads here. The heap's handlers hold the allocator's locks, so one
/// that ran within them, and allocated or waited for a thread that does, would deadlock. The first
/// allocation installs them, and a library's constructor may come here before that.
#[unsafe(no_mangle)]
unsafe extern "C" fn __register_atfork(
    prepare: Handler,
    parent: Handler,
    child: Handler,
    module: *mut c_void,
) -> c_int {
    orbit_heap::start();
    add_handlers([prepare, parent, child], module);
    // SAFETY: the next definition is glibc's, or stands in for it.
    unsafe {
        let next = libc::dlsym(libc::RTLD_NEXT, c"__register_atfork".as_ptr());
        std::mem::transmute::<*mut c_void, Option<Register>>(next)
            .map_or(libc::ENOSYS, |register| {
                register(prepare, parent, child, module)
            })
    }
}

/// glibc's `_Fork`. A signal handler may call that, and could not look it up.
static GLIBC_FORK: AtomicPtr<c_void> = AtomicPtr::new(std::ptr::null_mut());

/// glibc's `__cxa_finalize`. It is called under the loader's lock, or as the process exits.
pub(crate) fn glibc_finalize() -> Option<unsafe extern "C-unwind" fn(*mut c_void)> {
    static FOUND: AtomicPtr<c_void> = AtomicPtr::new(std::ptr::null_mut());
    // SAFETY: the name is a C string, and that of a function of this type.
    unsafe {
        if FOUND.load(Relaxed).is_null() {
            FOUND.store(
                libc::dlsym(libc::RTLD_NEXT, c"__cxa_finalize".as_ptr()),
                Relaxed,
            );
        }
        std::mem::transmute(FOUND.load(Relaxed))
    }
}

pub(crate) fn find_glibc_fork() {
    glibc_finalize();
    // SAFETY: the name is a C string.
    GLIBC_FORK.store(
        unsafe { libc::dlsym(libc::RTLD_NEXT, c"_Fork".as_ptr()) },
        Relaxed,
    );
}

#[unsafe(no_mangle)]
extern "C" fn _Fork() -> c_int {
    // SAFETY: it is null, or a function of this type.
    match unsafe {
        std::mem::transmute::<*mut c_void, Option<extern "C" fn() -> c_int>>(
            GLIBC_FORK.load(Relaxed),
        )
    } {
        Some(real) if !orbit::is_inside() => fork::around_raw(|| real()),
        _ => {
            set_errno(libc::ENOSYS);
            -1
        }
    }
}

type Start = Option<unsafe extern "C" fn(*mut c_void) -> c_int>;

unsafe extern "C" {
    fn __clone(start: Start, stack: *mut c_void, flags: c_int, argument: *mut c_void, ...)
    -> c_int;
}

/// The last three parameters are optional in C, and are passed on unread.
#[unsafe(no_mangle)]
unsafe extern "C" fn clone(
    start: Start,
    stack: *mut c_void,
    flags: c_int,
    argument: *mut c_void,
    parent_id: usize,
    thread_pointer: usize,
    child_id: usize,
) -> c_int {
    unsafe extern "C" fn begin(work: *mut c_void) -> c_int {
        // SAFETY: `clone` passes these, of which the child has a copy.
        unsafe {
            let (start, argument, flags) = work.cast::<(Start, *mut c_void, c_int)>().read();
            fork::in_raw_child(flags & libc::CLONE_FILES != 0);
            start.map_or(0, |start| start(argument))
        }
    }
    // SAFETY: the program asked for it.
    let real = |start, argument| unsafe {
        __clone(
            start,
            stack,
            flags,
            argument,
            parent_id,
            thread_pointer,
            child_id,
        )
    };
    if flags & libc::CLONE_VM != 0 || start.is_none() || orbit::is_inside() {
        return real(start, argument);
    }
    let mut work = (start, argument, flags);
    fork::around_raw(|| real(Some(begin), (&raw mut work).cast()))
}
