//! Whether the program may have locks with priority inheritance.
//!
//! The kernel writes such a lock's word itself, and does not wait for a userfaultfd: the system call
//! fails, and glibc aborts. Nothing says where the locks are, but a module that makes one imports
//! the function that asks for it.

use std::ffi::{CStr, c_void};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use libc::dl_phdr_info;

const FUNCTION: &[u8] = b"pthread_mutexattr_setprotocol\0";
const DT_NULL: u64 = 0;
const DT_STRTAB: u64 = 5;
const DT_STRSZ: u64 = 10;

static FOUND: AtomicBool = AtomicBool::new(false);
/// How many modules had ever been loaded at the last search.
static SEARCHED: AtomicU64 = AtomicU64::new(0);

/// What the last [`search`] found. A lock can outlive the module that made it.
pub(super) fn may_be_inherited() -> bool {
    FOUND.load(Relaxed)
}

/// Looks through the modules if there are new ones. The caller holds off forks.
pub(super) fn search() {
    unsafe extern "C" fn each(module: *mut dl_phdr_info, _: usize, loads: *mut c_void) -> i32 {
        // SAFETY: the loader passes a filled record of a module that stays, and our pointer.
        unsafe {
            *loads.cast::<u64>() = (*module).dlpi_adds;
            let is_known = (*module).dlpi_adds == SEARCHED.load(Relaxed);
            if !is_known && imports_function(&*module) {
                FOUND.store(true, Relaxed);
            }
            is_known.into()
        }
    }
    let mut loads = 0_u64;
    // SAFETY: `loads` outlives the call.
    unsafe { libc::dl_iterate_phdr(Some(each), (&raw mut loads).cast()) };
    SEARCHED.store(loads, Relaxed);
}

/// # Safety
/// The record describes a module that is loaded.
unsafe fn imports_function(module: &dl_phdr_info) -> bool {
    // SAFETY: its name, headers, dynamic section and string table are mapped.
    unsafe {
        let path = CStr::from_ptr(module.dlpi_name).to_bytes();
        let name = path.rsplit(|&byte| byte == b'/').next().unwrap_or(path);
        let defines_it =
            [&b"libc.so"[..], b"libc-2.", b"libpthread"].map(|it| name.starts_with(it));
        let headers = std::slice::from_raw_parts(module.dlpi_phdr, module.dlpi_phnum.into());
        let dynamic = headers.iter().find(|it| it.p_type == libc::PT_DYNAMIC);
        let Some(dynamic) = dynamic.filter(|_| !defines_it.contains(&true)) else {
            return false;
        };
        let first = (module.dlpi_addr + dynamic.p_vaddr) as *const [u64; 2];
        let value = |wanted| {
            let entries = (0..).map(|index| *first.add(index));
            let mut entries = entries.take_while(|[tag, _]| *tag != DT_NULL);
            entries
                .find(|[tag, _]| *tag == wanted)
                .map(|[_, value]| value)
        };
        value(DT_STRTAB)
            .zip(value(DT_STRSZ))
            .is_some_and(|(mut strings, len)| {
                // The loader leaves a read-only section's addresses relative.
                if strings < module.dlpi_addr {
                    strings += module.dlpi_addr;
                }
                let (function, function_len) = (FUNCTION.as_ptr().cast(), FUNCTION.len());
                !libc::memmem(strings as _, len as usize, function, function_len).is_null()
            })
    }
}
