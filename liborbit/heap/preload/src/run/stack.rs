//! The calling thread's stack, and the modules that its code lies in.

use std::ffi::{c_int, c_void};
use std::ops::Range;

use libc::dl_phdr_info;
use orbit_vmm_core::control::run_plan::fingerprint;

type Trace = unsafe extern "C" fn(*mut c_void, *mut c_void) -> c_int;

unsafe extern "C" {
    fn _Unwind_Backtrace(each: Trace, argument: *mut c_void) -> c_int;
    fn _Unwind_GetIP(frame: *mut c_void) -> usize;
}

/// Whether `test` holds for any return address. It gets them from the innermost on. Allocates nothing.
pub(super) fn any_return_address(mut test: impl FnMut(u64) -> bool) -> bool {
    const STOP: c_int = 4;
    unsafe extern "C" fn each(frame: *mut c_void, visit: *mut c_void) -> c_int {
        // SAFETY: the unwinder passes its frame and our pointer.
        let ends = unsafe {
            let address = _Unwind_GetIP(frame) as u64;
            address == 0 || (*visit.cast::<&mut dyn FnMut(u64) -> bool>())(address)
        };
        if ends { STOP } else { 0 }
    }
    let mut found = false;
    let mut visit: &mut dyn FnMut(u64) -> bool = &mut |address| {
        found = test(address);
        found
    };
    // SAFETY: `visit` outlives the call.
    unsafe { _Unwind_Backtrace(each, (&raw mut visit).cast()) };
    found
}

/// A module that is loaded.
pub(super) struct Module {
    pub(super) fingerprint: u64,
    /// What its addresses in memory exceed those in its file by.
    pub(super) bias: u64,
    /// Its readable code.
    pub(super) code: Vec<Range<u64>>,
}

impl Module {
    pub(super) fn code_at(&self, address: u64) -> Option<&Range<u64>> {
        self.code.iter().find(|code| code.contains(&address))
    }
}

pub(super) fn modules() -> Vec<Module> {
    unsafe extern "C" fn each(module: *mut dl_phdr_info, _: usize, all: *mut c_void) -> c_int {
        // SAFETY: the loader passes our pointer, and the record of a module that stays meanwhile.
        unsafe { (*all.cast::<Vec<Module>>()).push(describe(&*module)) };
        0
    }
    let mut all = Vec::<Module>::new();
    // SAFETY: `all` outlives the call.
    let list = || unsafe { libc::dl_iterate_phdr(Some(each), (&raw mut all).cast()) };
    orbit_process::fork::without_forks(list);
    all
}

/// # Safety
/// The record describes a module that is loaded.
unsafe fn describe(module: &dl_phdr_info) -> Module {
    // SAFETY: as the caller promises.
    let headers = unsafe { std::slice::from_raw_parts(module.dlpi_phdr, module.dlpi_phnum.into()) };
    let segments = |kind, flags| {
        let chosen =
            (headers.iter()).filter(move |it| it.p_type == kind && it.p_flags & flags == flags);
        chosen.map(|it| module.dlpi_addr + it.p_vaddr..module.dlpi_addr + it.p_vaddr + it.p_filesz)
    };
    let is_mapped = |note: &Range<u64>| {
        segments(libc::PT_LOAD, libc::PF_R).any(|it| it.start <= note.start && note.end <= it.end)
    };
    let table = module.dlpi_phdr as u64..module.dlpi_phdr as u64 + size_of_val(headers) as u64;
    let parts = std::iter::once(table).chain(segments(libc::PT_NOTE, 0).filter(is_mapped));
    // SAFETY: each part is mapped, and constant.
    let bytes = |it: Range<u64>| unsafe {
        std::slice::from_raw_parts(it.start as *const u8, (it.end - it.start) as usize)
    };
    Module {
        fingerprint: fingerprint(parts.map(bytes)),
        bias: module.dlpi_addr,
        code: segments(libc::PT_LOAD, libc::PF_R | libc::PF_X).collect(),
    }
}
