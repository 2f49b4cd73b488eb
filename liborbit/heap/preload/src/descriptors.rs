//! Shields the area's descriptors, which are opened before `main`, from a program that closes or
//! replaces all that it does not know. The heap would otherwise grow into whichever file came next.

use std::ffi::{c_int, c_long, c_uint};

use crate::malloc::set_errno;

/// Past every descriptor that the engine can tell is its own.
const KNOWN: c_uint = 1024;

unsafe extern "C-unwind" {
    /// glibc's `close`, from which `pthread_cancel` may unwind.
    fn __close(fd: c_int) -> c_int;
}

/// A task has a table of its own, without ours.
fn is_ours(fd: c_int) -> bool {
    orbit_snapshots::is_own_descriptor(fd) && !orbit::is_inside()
}

fn refuse(errno: c_int) -> c_int {
    set_errno(errno);
    -1
}

/// # Safety
///
/// The call takes only numbers, and the program asked for it.
unsafe fn forward(call: c_long, numbers: [c_uint; 3]) -> c_int {
    // SAFETY: as the caller promises.
    unsafe { libc::syscall(call, numbers[0], numbers[1], numbers[2]) as c_int }
}

#[unsafe(no_mangle)]
unsafe extern "C-unwind" fn close(fd: c_int) -> c_int {
    match is_ours(fd) {
        true => refuse(libc::EBADF),
        // SAFETY: the program asked for it.
        false => unsafe { __close(fd) },
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn close_range(mut first: c_uint, last: c_uint, flags: c_uint) -> c_int {
    // SAFETY: the program asked for these descriptors, and more.
    let close = |from, to| unsafe { forward(libc::SYS_close_range, [from, to, flags]) };
    for spared in (first..last.saturating_add(1).min(KNOWN)).filter(|fd| is_ours(fd.cast_signed()))
    {
        if first < spared && close(first, spared - 1) != 0 {
            return -1;
        }
        if spared == last {
            return 0;
        }
        first = spared + 1;
    }
    close(first, last)
}

#[unsafe(no_mangle)]
unsafe extern "C" fn closefrom(first: c_int) {
    // SAFETY: the program asked for it.
    unsafe {
        if close_range(first.max(0).cast_unsigned(), c_uint::MAX, 0) != 0 {
            // A seccomp profile may refuse that call.
            for fd in (first..libc::getdtablesize()).filter(|&fd| !is_ours(fd)) {
                forward(libc::SYS_close, [fd.cast_unsigned(), 0, 0]);
            }
        }
    }
}

/// # Safety
///
/// As for [`forward`].
unsafe fn duplicate(call: c_long, numbers: [c_int; 3]) -> c_int {
    match is_ours(numbers[1]) {
        true => refuse(libc::EBUSY),
        // SAFETY: as the caller promises.
        false => unsafe { forward(call, numbers.map(c_int::cast_unsigned)) },
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn dup2(from: c_int, to: c_int) -> c_int {
    // SAFETY: the program asked for it.
    unsafe { duplicate(libc::SYS_dup2, [from, to, 0]) }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn dup3(from: c_int, to: c_int, flags: c_int) -> c_int {
    // SAFETY: the program asked for it.
    unsafe { duplicate(libc::SYS_dup3, [from, to, flags]) }
}
