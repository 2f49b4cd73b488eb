//! What an [`abi::Entry`] calls. In the host these functions fail, or find nothing.

use std::any::Any;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::Ordering::Relaxed;

use crate::{Persistent, abi, abi::hypercall, flush, gate, is_inside, wire};

/// Why a task cannot do what it asked.
#[derive(Clone, Copy, Debug)]
pub enum Refusal {
    /// It makes no sense here, for this reason.
    Invalid(&'static str),
    /// The orbit may only observe.
    NotPermitted,
    /// A quantity, its value and its limit.
    TooLarge(&'static str, usize, usize),
    /// There is no scratch left.
    ScratchFull,
}

pub(crate) fn within(what: &'static str, size: usize, limit: usize) -> Result<(), Refusal> {
    let refusal = Refusal::TooLarge(what, size, limit);
    (size <= limit).then_some(()).ok_or(refusal)
}

/// Proof that the holder runs inside an orbit.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Inside(pub(crate) ());

impl Inside {
    fn check() -> Option<Self> {
        is_inside().then_some(Self(()))
    }

    pub(crate) fn require() -> Result<Self, Refusal> {
        Self::check().ok_or(Refusal::Invalid("this works only inside an orbit"))
    }

    pub(crate) fn request(self) -> &'static abi::Request {
        // SAFETY: `self` is the proof.
        unsafe { gate::request() }
    }

    pub(crate) fn reply(self) -> &'static abi::Reply {
        // SAFETY: `self` is the proof.
        unsafe { gate::reply() }
    }

    pub(crate) fn persistent(self) -> &'static Persistent {
        // SAFETY: `self` proves that the page is mapped, and it starts with these atomics.
        unsafe { &*(abi::STATE as *const Persistent) }
    }

    pub(crate) fn hypercall(self, number: u64, first: u64, second: u64) -> i64 {
        // SAFETY: `self` is the proof, and no hypercall changes memory that a reference covers.
        unsafe { gate::call(number, [first, second, 0, 0, 0, 0]) }
    }

    pub(crate) fn send(self, number: u64, bytes: &[u8]) -> i64 {
        self.hypercall(number, bytes.as_ptr() as u64, bytes.len() as u64)
    }
}

/// Hands `read` the running call's argument, which is aligned to 64 bytes and cannot be written.
pub fn with_argument<T>(read: impl FnOnce(&[u8]) -> T) -> T {
    let Some(inside) = Inside::check() else {
        return read(&[]);
    };
    let size = inside.request().argument_size.load(Relaxed) as usize;
    let start = match size <= abi::SHORT_ARGUMENT {
        true => inside.request().short_argument.as_ptr().cast(),
        false => abi::ARGUMENT as *const u8,
    };
    // SAFETY: the host put this many bytes there, and leaves them until the call returns.
    read(unsafe { std::slice::from_raw_parts(start, size) })
}

/// A number that differs for each call, or zero in the host.
pub fn current_call() -> u64 {
    Inside::check().map_or(0, |inside| inside.request().ticket.load(Relaxed))
}

/// The word that [`set_store`] left in this life, or zero.
pub fn store() -> u64 {
    Inside::check().map_or(0, |inside| inside.persistent().store.load(Relaxed))
}

/// Keeps a word for later calls.
pub fn set_store(word: u64) {
    if let Some(inside) = Inside::check() {
        inside.persistent().store.store(word, Relaxed);
    }
}

/// A word for the C interface, which lasts as the store does.
pub fn library_word() -> Option<&'static std::sync::atomic::AtomicU64> {
    Inside::check().map(|inside| &inside.persistent().library)
}

/// Sets the bytes that the caller gets beside the entry's return value. Do it last.
pub fn set_result(bytes: &[u8]) -> Result<(), Refusal> {
    let inside = Inside::require()?;
    within("the result's size in bytes", bytes.len(), wire::MAX_RESULT)?;
    if bytes.len() > abi::INLINE_RESULT {
        inside.send(hypercall::RESULT, bytes);
        return Ok(());
    }
    let (first, rest) = bytes.split_at(bytes.len().min(abi::SHORT_RESULT));
    wire::store_bytes(&inside.persistent().short_result, first);
    wire::store_bytes(&inside.reply().result[abi::SHORT_RESULT / 8..], rest);
    (inside.persistent().result_size).store(bytes.len() as u64, Relaxed);
    Ok(())
}

/// Runs the body of an entry. A panic in it ends the call, and buffered output is flushed after it.
pub fn run(body: impl FnOnce() -> i64) -> i64 {
    let Some(inside) = Inside::check() else {
        return -1;
    };
    inside.persistent().result_size.store(0, Relaxed);
    crate::float::set_modes(inside.request().float_modes.load(Relaxed));
    let garbage = &inside.persistent().garbage;
    while let block @ 1.. = garbage.load(Relaxed) {
        // SAFETY: the VMM has chained live blocks that nothing points to.
        unsafe {
            garbage.store((block as *const u64).read(), Relaxed);
            crate::heap::free(block as *mut u8);
        }
    }
    match catch_unwind(AssertUnwindSafe(body)) {
        Ok(value) => {
            crate::threads::settle(inside);
            flush::after_call(inside);
            // A task that overwrote the reply must not lose its update unnoticed.
            let posted = inside.persistent().posted.load(Relaxed);
            inside.reply().posted.store(posted, Relaxed);
            let size = inside.persistent().result_size.load(Relaxed);
            inside.reply().result_size.store(size, Relaxed);
            for (to, from) in (inside.reply().result.iter()).zip(&inside.persistent().short_result)
            {
                to.store(from.load(Relaxed), Relaxed);
            }
            value
        }
        Err(payload) => inside.send(hypercall::PANICKED, panic_text(&*payload).as_bytes()),
    }
}

pub(crate) fn panic_text(payload: &dyn Any) -> &str {
    let owned = payload.downcast_ref::<String>().map(String::as_str);
    owned
        .or_else(|| payload.downcast_ref::<&str>().copied())
        .unwrap_or("a value that is not text")
}
