//! How values and closures cross between host and guest.

use std::any::type_name;

use postcard::de_flavors::{Flavor, Slice};
use serde::{Deserialize, Serialize};

use crate::{Error, Result};

/// The most stack that decoding may take. A task has more stack than most threads, so it can send a
/// value whose decoding would overflow the host's.
const DECODING_STACK: usize = 512 << 10;
/// Stands for that limit. Decoding gives this error for no other reason.
const TOO_DEEP: postcard::Error = postcard::Error::SerializeBufferFull;

/// Bytes that run out when the stack is below `floor`. Each level of a recursive type reads a tag
/// or a length, and so passes through `pop`.
struct Shallow<'a> {
    bytes: Slice<'a>,
    floor: usize,
}

impl<'a> Flavor<'a> for Shallow<'a> {
    type Remainder = &'a [u8];
    type Source = &'a [u8];

    #[inline]
    fn pop(&mut self) -> postcard::Result<u8> {
        if stack_pointer() < self.floor {
            return Err(TOO_DEEP);
        }
        self.bytes.pop()
    }

    #[inline]
    fn size_hint(&self) -> Option<usize> {
        self.bytes.size_hint()
    }

    #[inline]
    fn try_take_n(&mut self, count: usize) -> postcard::Result<&'a [u8]> {
        self.bytes.try_take_n(count)
    }

    fn finalize(self) -> postcard::Result<&'a [u8]> {
        self.bytes.finalize()
    }
}

#[inline(always)]
fn stack_pointer() -> usize {
    let pointer;
    // SAFETY: it only reads a register.
    unsafe {
        std::arch::asm!("mov {}, rsp", out(reg) pointer, options(nomem, nostack, preserves_flags))
    };
    pointer
}

/// Appends `value` to `bytes`.
pub(crate) fn encode<T: Serialize + ?Sized>(value: &T, bytes: Vec<u8>) -> Result<Vec<u8>> {
    postcard::to_extend(value, bytes)
        .map_err(|error| Error::Encoding(format!("cannot encode a {}: {error}", type_name::<T>())))
}

/// Decodes bytes that hold one value and nothing else. They may come from a broken task.
pub(crate) fn decode<'a, T: Deserialize<'a>>(bytes: &'a [u8]) -> Result<T> {
    let mut decoder = postcard::Deserializer::from_flavor(Shallow {
        bytes: Slice::new(bytes),
        floor: stack_pointer().saturating_sub(DECODING_STACK),
    });
    let problem =
        match T::deserialize(&mut decoder).and_then(|value| Ok((value, decoder.finalize()?))) {
            Ok((value, [])) => return Ok(value),
            Ok((_, rest)) => format!("{} bytes are left over", rest.len()),
            Err(TOO_DEEP) => format!(
                "it nests so deeply that decoding takes over {} KiB of stack: flatten it",
                DECODING_STACK >> 10
            ),
            Err(error) => error.to_string(),
        };
    Err(Error::Encoding(format!(
        "what was sent is not a {}: {problem}",
        type_name::<T>()
    )))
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
pub(crate) fn or_crash<T>(result: Result<T>) -> T {
    result.unwrap_or_else(|error| panic!("{error}"))
}
