//! Reading the plan, and leaving the environment as it was before `orbit-vmm run`.
//!
//! This edits the array itself, since a program such as bash has an `unsetenv` of its own.

use std::ffi::{CStr, c_char};

use orbit_vmm_core::control::run_plan::{RESTORE, VARIABLE};

unsafe extern "C" {
    static environ: *mut *const c_char;
}

/// The value of `entry`, if that is the variable `name`.
fn value_of<'a>(entry: &'a CStr, name: &str) -> Option<&'a CStr> {
    let rest = entry.to_bytes_with_nul().strip_prefix(name.as_bytes())?;
    CStr::from_bytes_with_nul(rest.strip_prefix(b"=")?).ok()
}

/// The plan's text. The caller is a constructor, beside which nothing changes the environment.
pub(super) fn take_plan() -> Option<String> {
    // SAFETY: the array is null or ends with null, and holds C strings that stay.
    let entries = unsafe {
        // A setuid program takes no orders from its caller.
        if environ.is_null() || libc::getauxval(libc::AT_SECURE) != 0 {
            return None;
        }
        let all = (0..).map(|index| *environ.add(index));
        Vec::from_iter((all.take_while(|it| !it.is_null())).map(|it| CStr::from_ptr(it)))
    };
    let find = |name| entries.iter().find_map(|entry| value_of(entry, name));
    let plan = find(VARIABLE)?.to_string_lossy().into_owned();
    if let Some(preloads) = find(RESTORE) {
        let is_ours = |entry| [VARIABLE, RESTORE].map(|it| value_of(entry, it)) != [None; 2];
        let kept = (entries.iter().copied().filter(|entry| !is_ours(entry)))
            .map(|entry| value_of(entry, "LD_PRELOAD").map_or(entry, |_| preloads))
            .filter(|entry| !std::ptr::eq(*entry, preloads) || !preloads.is_empty());
        let pointers = kept
            .map(CStr::as_ptr)
            .chain(std::iter::repeat(std::ptr::null()));
        for (index, pointer) in pointers.take(entries.len()).enumerate() {
            // SAFETY: the array has this many entries.
            unsafe { environ.add(index).write(pointer) };
        }
    }
    Some(plan)
}
