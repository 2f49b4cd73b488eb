//! Reading and writing what the caller's pointers point at.

use std::ffi::{CStr, c_char, c_uint};
use std::{mem::MaybeUninit, slice};

use orbit_vmm_core::limits::within;

use super::boundary::invalid;
use crate::Result;

/// No version of any struct is larger, so a size past this is a mistake.
const MAX_STRUCT: usize = 4096;

/// # Safety
///
/// `start` is null or points at `count` values, unless that is over `limit`.
pub(super) unsafe fn array<'a, T>(
    what: &'static str,
    start: *const T,
    count: usize,
    limit: usize,
) -> Result<&'a [T]> {
    within(what, count, limit)?;
    match (count, start.is_null()) {
        (0, _) => Ok(&[]),
        (_, true) => Err(invalid(format!(
            "{what} is {count}, but the pointer is NULL"
        ))),
        // SAFETY: as the caller promises.
        _ => Ok(unsafe { slice::from_raw_parts(start, count) }),
    }
}

/// # Safety
///
/// `start` is null or a C string.
pub(super) unsafe fn text<'a>(start: *const c_char) -> Option<&'a [u8]> {
    // SAFETY: as the caller promises.
    (!start.is_null()).then(|| unsafe { CStr::from_ptr(start) }.to_bytes())
}

pub(super) fn check_flags(what: &str, flags: c_uint, known: c_uint) -> Result<()> {
    match flags & !known {
        0 => Ok(()),
        unknown => Err(invalid(format!("{unknown:#x} is not a flag of {what}"))),
    }
}

fn check_struct<T>(place: *const T, size: usize) -> Result<()> {
    if place.is_null() {
        return Err(invalid("the struct's pointer is NULL"));
    }
    if size == 0 || !size.is_multiple_of(align_of::<T>()) {
        return Err(invalid(format!(
            "{size} is not the size of any version of the struct: pass its sizeof"
        )));
    }
    within("the struct's size in bytes", size, MAX_STRUCT)
}

/// Reads an older or newer version of `T`. Fields that it lacks are zero, and those that we lack
/// must be.
///
/// # Safety
///
/// `place` is null or has `size` bytes, and any bytes make a valid `T`.
pub(super) unsafe fn read_versioned<T>(place: *const T, size: usize) -> Result<T> {
    check_struct(place, size)?;
    let known = size.min(size_of::<T>());
    // SAFETY: these are the last of the caller's bytes.
    let newer = unsafe { slice::from_raw_parts(place.cast::<u8>().add(known), size - known) };
    if newer.iter().any(|&byte| byte != 0) {
        return Err(invalid(
            "the struct sets an option that this version of liborbit lacks: upgrade the library",
        ));
    }
    let mut value = MaybeUninit::<T>::zeroed();
    // SAFETY: both have `known` bytes, and the caller promises that the result is valid.
    unsafe {
        (value.as_mut_ptr().cast::<u8>()).copy_from_nonoverlapping(place.cast(), known);
        Ok(value.assume_init())
    }
}

/// Writes as much of `value` as the caller's version of `T` has room for, and zeros the rest.
///
/// # Safety
///
/// `place` is null or has `size` bytes.
pub(super) unsafe fn write_versioned<T>(place: *mut T, size: usize, value: &T) -> Result<()> {
    check_struct(place, size)?;
    let (place, known) = (place.cast::<u8>(), size.min(size_of::<T>()));
    // SAFETY: together these are the caller's `size` bytes.
    unsafe {
        place.copy_from_nonoverlapping(std::ptr::from_ref(value).cast(), known);
        place.add(known).write_bytes(0, size - known);
    }
    Ok(())
}
