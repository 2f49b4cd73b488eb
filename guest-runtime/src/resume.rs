//! How a forked child goes on where its parent made the call, on its copy of the parent's stack.

use std::arch::naked_asm;

/// Saves the registers that a C function keeps, and calls `body(context, place)`. Returns `true`
/// when that does, and `false` in a guest that is sent to [`resume`] with that place.
///
/// # Safety
///
/// `body` accepts `context`.
#[unsafe(naked)]
pub unsafe extern "C" fn save(context: *mut (), body: unsafe extern "C" fn(*mut (), u64)) -> bool {
    naked_asm!(
        ".cfi_startproc",
        ".irp register, rbp, rbx, r12, r13, r14, r15",
        "push \\register",
        ".cfi_adjust_cfa_offset 8",
        ".endr",
        "push rax",
        ".cfi_adjust_cfa_offset 8",
        "stmxcsr [rsp]",
        "fnstcw [rsp + 4]",
        "mov rax, rsi",
        "mov rsi, rsp",
        "call rax",
        "add rsp, 56",
        ".cfi_adjust_cfa_offset -56",
        "mov eax, 1",
        "ret",
        ".cfi_endproc",
    )
}

/// The [entry](crate::abi::Entry) that returns from [`save`].
///
/// # Safety
///
/// The guest's memory was copied during the `body` that was given `place`.
#[unsafe(naked)]
pub unsafe extern "C" fn resume(place: u64) -> i64 {
    naked_asm!(
        "mov rsp, rdi",
        "ldmxcsr [rsp]",
        "fldcw [rsp + 4]",
        ".irp register, rax, r15, r14, r13, r12, rbx, rbp",
        "pop \\register",
        ".endr",
        "xor eax, eax",
        "ret",
    )
}
