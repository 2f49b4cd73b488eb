//! What a guest runs in the place of parts of AddressSanitizer.
//!
//! The host's shadow memory would be borrowed at another time than what it describes. So a guest has
//! a shadow of its own, which starts clean and in which only the task's stack is ever poisoned.

use std::ffi::{c_char, c_void};
use std::ops::Range;

use crate::{abi, heap};

/// The shadows of low and of high memory.
pub const SHADOW: [Range<u64>; 2] = [
    shadow_of(0)..shadow_of(0x7fff_8000),
    shadow_of(0x1000_7fff_8000)..shadow_of(1 << 47),
];

const fn shadow_of(address: u64) -> u64 {
    address / 8 + 0x7fff_8000
}

/// Unpoisons the frames that a `throw` or a `longjmp` may leave without returning.
pub(super) unsafe extern "C" fn handle_no_return() {
    let here = 0_u8;
    let here = (&raw const here) as u64;
    if (abi::TASK_START..abi::STACK_TOP).contains(&here) {
        let (start, end) = (shadow_of(here), shadow_of(abi::STACK_TOP));
        // SAFETY: this is the guest's own shadow. The sanitizer's `memset` would refuse to write it.
        unsafe {
            std::arch::asm!(
                "rep stosb",
                inout("rdi") start => _, inout("rcx") end - start => _, in("al") 0_u8,
            )
        };
    }
}

/// Ends the call before the sanitizer prints its report, for which it would need the host's mappings
/// and a child process. The crash has a backtrace of its own.
pub extern "C" fn on_error() -> ! {
    const WORDS: &str = "AddressSanitizer found a bad use of the task's stack\n";
    // SAFETY: the kernel only reads the text.
    unsafe { libc::syscall(libc::SYS_write, 2, WORDS.as_ptr(), WORDS.len()) };
    std::process::abort()
}

/// Poison that the program asks for would outlast the call, although the memory does not.
pub(super) extern "C" fn ignore_poison() {}

pub(super) unsafe extern "C" fn strdup(text: *const c_char) -> *mut u8 {
    // SAFETY: as for the original.
    unsafe { strndup(text, usize::MAX) }
}

pub(super) unsafe extern "C" fn strndup(text: *const c_char, most: usize) -> *mut u8 {
    // SAFETY: replacements run in a guest, and the copy has room for the text and its zero.
    unsafe {
        let size = libc::strnlen(text, most);
        let copy = heap::malloc(size + 1);
        if !copy.is_null() {
            copy.copy_from_nonoverlapping(text.cast(), size);
            copy.add(size).write(0);
        }
        copy
    }
}

pub(super) unsafe extern "C" fn reallocarray(
    old: *mut c_void,
    count: usize,
    size: usize,
) -> *mut u8 {
    // SAFETY: replacements run in a guest.
    unsafe { heap::realloc(old.cast(), count.saturating_mul(size)) }
}
