//! The system calls whose effect on the heap would differ from that on glibc's.

use std::ffi::{c_int, c_void};

fn is_in_heap(address: *mut c_void) -> bool {
    orbit_heap::raw::orbit_heap_contains(address.addr())
}

/// Shared memory keeps its contents when its pages are dropped, and cannot be freed lazily.
#[unsafe(no_mangle)]
unsafe extern "C" fn madvise(start: *mut c_void, size: usize, advice: c_int) -> c_int {
    let drops = matches!(advice, libc::MADV_DONTNEED | libc::MADV_FREE);
    if matches!(advice, libc::MADV_WIPEONFORK | libc::MADV_DONTFORK)
        && !orbit_process::heap_bypass::is_active()
    {
        orbit_vmm_core::fork::note_marks();
    }
    // A child that gives back what it has saved would pay an exit for each refusal.
    if advice == libc::MADV_DONTNEED && orbit::is_inside() && is_in_heap(start) {
        crate::malloc::set_errno(libc::EINVAL);
        return -1;
    }
    // SAFETY: the program asked for it.
    unsafe {
        match drops && orbit_heap::zero_pages(start.addr(), size) {
            true => 0,
            false => libc::syscall(libc::SYS_madvise, start, size, advice) as c_int,
        }
    }
}

/// The heap's reservation alone is past most limits on address space.
#[unsafe(no_mangle)]
unsafe extern "C" fn prlimit64(
    process: libc::pid_t,
    resource: c_int,
    new: *const c_void,
    old: *mut c_void,
) -> c_int {
    // SAFETY: the program asked for it.
    let status = unsafe { libc::syscall(libc::SYS_prlimit64, process, resource, new, old) };
    if status == 0 && !new.is_null() {
        orbit_heap::fit_address_limit();
    }
    status as c_int
}

#[unsafe(no_mangle)]
unsafe extern "C" fn prlimit(
    process: libc::pid_t,
    resource: c_int,
    new: *const c_void,
    old: *mut c_void,
) -> c_int {
    // SAFETY: it is the same function.
    unsafe { prlimit64(process, resource, new, old) }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn setrlimit64(resource: c_int, new: *const c_void) -> c_int {
    // SAFETY: the program asked for it.
    unsafe { prlimit64(0, resource, new, std::ptr::null_mut()) }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn setrlimit(resource: c_int, new: *const c_void) -> c_int {
    // SAFETY: it is the same function.
    unsafe { setrlimit64(resource, new) }
}
