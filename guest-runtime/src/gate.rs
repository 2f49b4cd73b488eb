//! The guest's ways to the VMM. Everything here is valid inside an orbit only.

use crate::abi;

/// The running call.
///
/// # Safety
///
/// The caller runs inside an orbit.
#[inline]
pub unsafe fn request() -> &'static abi::Request {
    // SAFETY: every guest has the record mapped there, and it holds only atomics.
    unsafe { &*(abi::REQUEST as *const abi::Request) }
}

/// The answer to the running call.
///
/// # Safety
///
/// The caller runs inside an orbit.
#[inline]
pub unsafe fn reply() -> &'static abi::Reply {
    // SAFETY: every guest has the record mapped there, and it holds only atomics.
    unsafe { &*(abi::REPLY as *const abi::Reply) }
}

/// Makes a system call or one of [`abi::hypercall`]. Failure is a negated `errno`.
///
/// # Safety
///
/// The caller runs inside an orbit, and the arguments are what `number` takes.
#[inline(always)]
pub unsafe fn call(number: u64, arguments: [u64; 6]) -> i64 {
    let result;
    // SAFETY: Linux's calling convention, which the VMM follows.
    unsafe {
        core::arch::asm!(
            "syscall",
            inlateout("rax") number => result,
            in("rdi") arguments[0], in("rsi") arguments[1], in("rdx") arguments[2],
            in("r10") arguments[3], in("r8") arguments[4], in("r9") arguments[5],
            out("rcx") _, out("r11") _,
            options(nostack),
        );
    }
    result
}
