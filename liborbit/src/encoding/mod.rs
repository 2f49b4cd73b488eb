//! How values and closures cross between host and guest.

mod access;
mod buffer;
mod decoder;
mod encoder;
mod format;
mod shapes;
mod stack;
#[cfg(test)]
mod tests;

use std::any::type_name;
use std::mem::{ManuallyDrop, MaybeUninit};

use orbit_vmm_core::guest::Refusal;
use serde::{Deserialize, Serialize, de::DeserializeOwned};

use self::buffer::Buffer;
use crate::limits::MAX_ARGUMENT;
use crate::{Error, Result};

/// Appends an argument or a saved state to `bytes`. Its tags and names do not count towards
/// [`MAX_ARGUMENT`], so what does is measured in a format that has none.
#[inline]
pub(crate) fn encode_argument<T: Serialize + ?Sized>(
    what: &'static str,
    value: &T,
    bytes: Vec<u8>,
) -> Result<Vec<u8>> {
    let before = bytes.len();
    let bytes = write(value, Buffer::after(bytes), |out| out.take_vec())?;
    if bytes.len() > MAX_ARGUMENT {
        let data = postcard::serialize_with_flavor(value, postcard::ser_flavors::Size::default());
        let size = data.map_or(bytes.len(), |data| before + data);
        if size > MAX_ARGUMENT {
            return Err(Refusal::TooLarge(what, size, MAX_ARGUMENT).into());
        }
    }
    Ok(bytes)
}

/// The bytes that [`resume`](crate::Builder::resume) reads.
pub(crate) fn encode_state<T: Serialize + ?Sized>(state: &T) -> Result<Vec<u8>> {
    encode_argument("the saved state's size in bytes", &Some(state), Vec::new())
}

/// Lends the bytes of `value` to `send`. A short value takes no allocation.
#[inline]
pub(crate) fn with_encoded<T: Serialize + ?Sized>(
    value: &T,
    send: impl FnOnce(&[u8]) -> Result<()>,
) -> Result<()> {
    let mut short = [MaybeUninit::uninit(); 256];
    write(value, Buffer::starting_in(&mut short), |out| {
        send(out.written())
    })?
}

#[inline]
fn write<T: Serialize + ?Sized, R>(
    value: &T,
    out: Buffer<'_>,
    then: impl FnOnce(&mut Buffer<'_>) -> R,
) -> Result<R> {
    encoder::write(value, out, then)
        .map_err(|error| Error::Encoding(format!("cannot encode a {}: {error}", type_name::<T>())))
}

/// Decodes bytes that hold one value and nothing else. They may come from a broken task.
///
/// All the work is done on a spare stack, and what is refused is dropped there.
pub(crate) fn decode<'a, T: Deserialize<'a>>(bytes: &'a [u8]) -> Result<T> {
    decode_checked(bytes, |_| true)
}

/// The same for a type that can be written too. Within one type, a field that is renamed one way looks
/// like two that are skipped in opposite ways. Only the first is written again as it was sent.
pub(crate) fn decode_result<T: Serialize + DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    // A map's entries may come in another order.
    let census = |bytes: &[u8]| {
        let mut counts = vec![0_usize; 256];
        (bytes.iter()).for_each(|&byte| counts[usize::from(byte)] += 1);
        counts
    };
    decode_checked(bytes, |value| {
        write(value, Buffer::after(Vec::new()), |out| {
            census(out.written())
        })
        .is_ok_and(|again| again == census(bytes))
    })
}

#[inline]
fn decode_checked<'a, T: Deserialize<'a>>(
    bytes: &'a [u8],
    is_renamed: impl FnOnce(&T) -> bool,
) -> Result<T> {
    stack::on_spare(|| {
        decoder::read(bytes).or_else(|problem| {
            let renamed = decoder::read_as_renamed(bytes).ok().filter(is_renamed);
            let name = type_name::<T>();
            renamed
                .ok_or_else(|| Error::Encoding(format!("what was sent is not a {name}: {problem}")))
        })
    })?
}

/// A decoded value that the program may never be given. Dropping it recurses as deeply as it nests,
/// so that too is done on a spare stack.
pub(crate) struct Undelivered<T>(ManuallyDrop<T>);

impl<T> Undelivered<T> {
    pub(crate) fn new(value: T) -> Self {
        Self(ManuallyDrop::new(value))
    }

    pub(crate) fn deliver(self) -> T {
        // SAFETY: `self` is not dropped, so the value is taken only here.
        unsafe { ManuallyDrop::take(&mut ManuallyDrop::new(self).0) }
    }
}

impl<T> Drop for Undelivered<T> {
    fn drop(&mut self) {
        // SAFETY: this is the value's last use. If there is no stack to be had, it leaks.
        let _ = stack::on_spare(|| unsafe { ManuallyDrop::drop(&mut self.0) });
    }
}

/// Appends the bytes of a closure. Only the host does this: no closure comes back from a guest.
pub(crate) fn put_closure<F: Copy>(closure: &F, bytes: &mut Vec<u8>) {
    let size = size_of::<F>();
    if size == 0 {
        return;
    }
    let start = bytes.len();
    bytes.reserve(size);
    // SAFETY: there is room for `size` bytes. A copy in assembly gives padding a definite value,
    // which one in Rust would not.
    unsafe {
        std::arch::asm!(
            "rep movsb",
            inout("rsi") std::ptr::from_ref(closure) => _,
            inout("rdi") bytes.as_mut_ptr().add(start) => _,
            inout("rcx") size => _,
            options(nostack, preserves_flags),
        );
        bytes.set_len(start + size);
    }
}

/// Takes a closure off the front of `bytes`.
///
/// # Safety
///
/// [`put_closure`] wrote an `F` there.
pub(crate) unsafe fn take_closure<F: Copy>(bytes: &mut &[u8]) -> F {
    let (closure, rest) = bytes.split_at(size_of::<F>());
    *bytes = rest;
    // SAFETY: as the caller promises, and a `Copy` value may be duplicated.
    unsafe { closure.as_ptr().cast::<F>().read_unaligned() }
}

/// For code inside the guest, where a panic is the way to fail the call.
#[track_caller]
pub(crate) fn or_crash<T>(result: Result<T, impl Into<Error>>) -> T {
    result.unwrap_or_else(|error| panic!("{}", error.into()))
}
