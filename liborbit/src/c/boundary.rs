//! The crossing between C and Rust. Nothing unwinds over it, in either direction.

use std::ffi::c_int;
use std::panic::{AssertUnwindSafe, catch_unwind};

use super::failure::{self, Failure};
use crate::{Error, Result, is_inside};

pub(super) fn invalid(problem: impl Into<String>) -> Error {
    Error::Invalid(problem.into())
}

pub(super) fn errno() -> c_int {
    // SAFETY: glibc gives this thread's own word.
    unsafe { *libc::__errno_location() }
}

pub(super) fn set_errno(value: c_int) {
    // SAFETY: glibc gives this thread's own word.
    unsafe { *libc::__errno_location() = value };
}

/// Runs `body` where a panic stops, and where `pthread_cancel` cannot unwind through it.
pub(super) fn shielded<T>(body: impl FnOnce() -> T) -> Option<T> {
    orbit_process::uncancellable(|| catch_unwind(AssertUnwindSafe(body)).ok())
}

/// Runs a function of either side. Success leaves `errno` as it was, and failure gives `failed`.
pub(super) fn anywhere<T>(failed: T, body: impl FnOnce() -> Result<T, Failure>) -> T {
    let before = errno();
    let (value, after) = match shielded(body).unwrap_or(Err(Failure::Bug)) {
        Ok(value) => (value, before),
        Err(problem) => (failed, failure::record(problem)),
    };
    set_errno(after);
    value
}

/// Runs a function that only the host may call.
pub(super) fn host<T>(failed: T, body: impl FnOnce() -> Result<T, Failure>) -> T {
    anywhere(failed, || match is_inside() {
        true => Err(invalid("this works only in the host, and not inside an orbit").into()),
        false => body(),
    })
}

/// Runs a C function of the host that another crate defines, so that it fails as ours do.
pub fn at_boundary<T>(failed: T, body: impl FnOnce() -> Result<T>) -> T {
    host(failed, || Ok(body()?))
}

/// Runs a function of the host that answers 0 or -1.
pub(super) fn status(body: impl FnOnce() -> Result<()>) -> c_int {
    host(-1, || Ok(body().map(|()| 0)?))
}

/// Calls the program's `function(first, second)` as if it were the first frame of its thread.
///
/// The unwinder finds nothing above it. So a C++ exception that leaves `function` has no handler and
/// ends in `std::terminate`, with the thrower still on the stack, and backtraces omit our frames.
///
/// # Safety
///
/// `function` is a C function of up to two integer or pointer parameters, and accepts these.
#[unsafe(naked)]
pub(super) unsafe extern "C" fn call_program(first: usize, second: usize, function: usize) -> i64 {
    std::arch::naked_asm!(
        ".cfi_startproc",
        ".cfi_undefined rip",
        "push rax",
        ".cfi_adjust_cfa_offset 8",
        "call rdx",
        "pop rcx",
        ".cfi_adjust_cfa_offset -8",
        "ret",
        ".cfi_endproc",
    )
}
