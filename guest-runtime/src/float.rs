//! The floating-point modes that a new thread takes from its creator, such as the rounding.

use std::arch::asm;

/// The calling thread's modes: MXCSR without its flags, and above it the x87 control word.
pub fn modes() -> u64 {
    let (mut sse, mut x87) = (0_u32, 0_u16);
    // SAFETY: each instruction fills the variable that it is given.
    unsafe {
        asm!("stmxcsr [{}]", "fnstcw [{}]", in(reg) &mut sse, in(reg) &mut x87, options(nostack));
    }
    // The top bit keeps the whole from being zero.
    1 << 63 | u64::from(x87) << 32 | u64::from(sse & !0x3f)
}

/// Takes over what [`modes`] gave. Zero changes nothing.
pub(crate) fn set_modes(wanted: u64) {
    if wanted != 0 && wanted != modes() {
        let (sse, x87) = (wanted as u32, (wanted >> 32) as u16);
        // SAFETY: the values are a thread's own, and only the task that follows computes with them.
        unsafe {
            asm!("fnclex", "ldmxcsr [{}]", "fldcw [{}]", in(reg) &sse, in(reg) &x87, options(nostack));
        }
    }
}
