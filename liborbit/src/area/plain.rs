//! Plain data: the only values that an update can modify in place.

use std::{ptr, slice};

use super::AreaSafe;

/// A value that a task can send as a modification: an integer, a float, a `bool`, a `char`, or an
/// array or slice of those.
///
/// The trait is sealed. To modify a struct, modify its fields one by one.
///
/// ```
/// use orbit::Plain;
///
/// assert_eq!([1u16, 2].plain_bytes(), [1, 0, 2, 0]);
/// ```
#[diagnostic::on_unimplemented(
    message = "an update cannot modify `{Self}` in place",
    note = "modify integers, floats, `bool`, `char`, or arrays and slices of them",
    note = "for any other change, send the host data or an operation"
)]
pub trait Plain: AreaSafe + Sealed {
    /// The value's bytes, as they lie in memory.
    fn plain_bytes(&self) -> &[u8] {
        // SAFETY: no implementor has padding or interior mutability.
        unsafe { slice::from_raw_parts(ptr::from_ref(self).cast(), size_of_val(self)) }
    }
}

mod sealed {
    pub trait Sealed {}
}
use sealed::Sealed;

impl<T: Plain> Sealed for [T] {}
impl<T: Plain> Plain for [T] {}
impl<T: Plain, const N: usize> Sealed for [T; N] {}
impl<T: Plain, const N: usize> Plain for [T; N] {}

/// Where in `value` the `len` bytes at `address` begin, if they lie wholly within it.
#[inline]
pub(super) fn offset_in<T: ?Sized>(value: &T, address: usize, len: usize) -> Option<usize> {
    let offset = address.checked_sub(ptr::from_ref(value).addr())?;
    (offset.checked_add(len)? <= size_of_val(value)).then_some(offset)
}

macro_rules! scalars {
    ($($ty:ty),*: any bytes = $any:literal, valid = $valid:expr) => {$(
        impl Sealed for $ty {}
        impl Plain for $ty {}

        // SAFETY: a scalar points nowhere, and only valid bytes are accepted.
        unsafe impl AreaSafe for $ty {
            const __ANY_BYTES: bool = $any;

            #[inline]
            fn __accepts(&self, address: usize, bytes: &[u8]) -> bool {
                let valid: fn(&[u8]) -> bool = $valid;
                offset_in(self, address, bytes.len()).is_some() && valid(bytes)
            }
        }
    )*};
}

scalars!(u8, u16, u32, u64, u128, usize, f32: any bytes = true, valid = |_| true);
scalars!(i8, i16, i32, i64, i128, isize, f64: any bytes = true, valid = |_| true);
scalars!(bool: any bytes = false, valid = |bytes| matches!(bytes, [0 | 1]));
// A `char` is replaced whole: two partial writes, each valid alone, could add up to a surrogate.
scalars!(char: any bytes = false, valid = |bytes| {
    bytes.try_into().is_ok_and(|bytes| char::from_u32(u32::from_ne_bytes(bytes)).is_some())
});
