//! The ways in which a program ends without its exit handlers. Each ends its children in orbits too,
//! so it first waits for them as `exit` does.

use std::ffi::{CStr, c_void};
use std::sync::atomic::{AtomicPtr, Ordering::Relaxed};

/// A function that one of ours stands before.
struct Next {
    name: &'static CStr,
    action: &'static str,
    address: AtomicPtr<c_void>,
}

impl Next {
    fn find(&self) -> *mut c_void {
        if self.address.load(Relaxed).is_null() {
            // SAFETY: the name is a C string.
            let found = unsafe { libc::dlsym(libc::RTLD_NEXT, self.name.as_ptr()) };
            self.address.store(found, Relaxed);
        }
        self.address.load(Relaxed)
    }
}

extern "C" fn before(next: &Next) -> *mut c_void {
    orbit_vmm_core::fork::await_children(next.action);
    next.find()
}

/// Some take any number of arguments, so each keeps the registers and jumps.
macro_rules! stand_before {
    ($($action:literal: $($name:ident)*;)*) => {
        $($(#[allow(non_snake_case, reason = "C has named it")]
        mod $name {
            pub(super) static NEXT: super::Next = super::Next {
                name: match std::ffi::CStr::from_bytes_with_nul(concat!(stringify!($name), "\0").as_bytes()) {
                    Ok(name) => name,
                    Err(_) => c"",
                },
                action: $action,
                address: super::AtomicPtr::new(std::ptr::null_mut()),
            };

            #[unsafe(naked)]
            #[unsafe(no_mangle)]
            unsafe extern "C" fn $name() {
                std::arch::naked_asm!(
                    ".cfi_startproc",
                    ".irp register, rax, rdi, rsi, rdx, rcx, r8, r9",
                    "push \\register",
                    ".cfi_adjust_cfa_offset 8",
                    ".endr",
                    "lea rdi, [rip + {next}]",
                    "call {before}",
                    "mov r11, rax",
                    ".irp register, r9, r8, rcx, rdx, rsi, rdi, rax",
                    "pop \\register",
                    ".cfi_adjust_cfa_offset -8",
                    ".endr",
                    "jmp r11",
                    ".cfi_endproc",
                    next = sym NEXT,
                    before = sym super::before,
                )
            }
        })*)*

        /// A signal handler or a child of `vfork` may call them, and could not look them up.
        pub(crate) fn find_next() {
            $($($name::NEXT.find();)*)*
        }
    };
}

stand_before! {
    "exits": _exit _Exit;
    "executes another program": execve execv execvp execvpe execl execlp execle fexecve execveat;
}
