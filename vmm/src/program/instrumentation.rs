//! Sanitizers and valgrind, which change how the program runs.

use std::ffi::CStr;

use crate::guest::sanitizer::SHADOW;
use crate::os::copy_fragile;
use crate::{Error, Result};

/// What watches over the program's memory.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Instrumentation {
    None,
    AddressSanitizer,
    /// Its name, and what to do about it.
    Unsupported(&'static str, &'static str),
}

impl Instrumentation {
    /// `is_defined` says whether the program exports a symbol.
    pub(super) fn find(is_defined: impl Fn(&CStr) -> bool) -> Self {
        const REMEDY: &str = "use AddressSanitizer, or make no orbit in such runs";
        if is_under_valgrind() {
            Self::Unsupported("valgrind", REMEDY)
        } else if is_defined(c"__tsan_init") {
            Self::Unsupported("ThreadSanitizer", REMEDY)
        } else if is_defined(c"__msan_init") {
            Self::Unsupported("MemorySanitizer", REMEDY)
        } else if !has_shadow() {
            Self::None
        } else if is_defined(c"__asan_handle_no_return") {
            Self::AddressSanitizer
        } else {
            let name = "an AddressSanitizer that hides its symbols";
            Self::Unsupported(name, "link with -rdynamic, or without -static-libasan")
        }
    }

    pub(crate) fn check(self) -> Result<()> {
        match self {
            Self::Unsupported(name, remedy) => Err(Error::Unsupported(format!(
                "orbits cannot run under {name}: {remedy}"
            ))),
            _ => Ok(()),
        }
    }
}

/// Whether both ends of each part of AddressSanitizer's shadow are mapped.
fn has_shadow() -> bool {
    let mut byte = 0_u8;
    let mut ends = SHADOW.iter().flat_map(|part| [part.start, part.end - 1]);
    // SAFETY: the target is a local.
    ends.all(|address| unsafe { copy_fragile(address, (&raw mut byte) as u64, 1) })
}

fn is_under_valgrind() -> bool {
    const RUNNING_ON_VALGRIND: u64 = 0x1001;
    let (request, mut depth) = ([RUNNING_ON_VALGRIND, 0, 0, 0, 0, 0], 0_u64);
    // SAFETY: to a processor this sequence is nothing: it turns a register twice around. Valgrind
    // takes it for a client request, reads that and answers in `rdx`.
    unsafe {
        std::arch::asm!(
            "rol rdi, 3", "rol rdi, 13", "rol rdi, 61", "rol rdi, 51", "xchg rbx, rbx",
            in("rax") &request, inout("rdx") depth, options(nostack, readonly),
        )
    };
    depth != 0
}
