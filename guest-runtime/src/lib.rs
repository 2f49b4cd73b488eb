//! What runs inside an orbit's guest, and the layouts that it shares with the VMM.
//!
//! [`ELF`] is the code that a guest starts in. The rest is linked into the host like any library,
//! and so is in every guest at its usual address.
#![no_std]

pub mod abi;
pub mod gate;
pub mod heap;

use core::sync::atomic::{AtomicBool, AtomicU64, Ordering};

/// The trap stubs, call loop and clock, linked at [`abi::BASE`].
pub static ELF: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/runtime.elf"));

/// False in the host. An orbit sets it in its own copy of the globals.
static INSIDE: AtomicBool = AtomicBool::new(false);

/// Whether the caller runs inside an orbit.
#[inline]
pub fn is_inside() -> bool {
    INSIDE.load(Ordering::Relaxed)
}

/// What the guest keeps at [`abi::STATE`].
#[repr(C)]
struct State {
    words: Words,
    heap: heap::Heap,
}

const _: () = assert!(size_of::<State>() as u64 <= abi::PAGE);

/// Words that last from one call to the next.
#[derive(Debug)]
#[repr(C)]
pub struct Words {
    /// What the init function returned.
    pub store: AtomicU64,
    /// The ticket of the last call that took its spare page of scratch.
    pub spare_taken: AtomicU64,
    /// A second copy of [`abi::Reply::posted`].
    pub posted: AtomicU64,
}

/// The words that last from one call to the next.
///
/// # Safety
///
/// The caller runs inside an orbit.
#[inline]
pub unsafe fn words() -> &'static Words {
    // SAFETY: the page is mapped in every guest and starts with these atomics.
    unsafe { &*(abi::STATE as *const Words) }
}

/// Makes [`is_inside`] true and sets up the heap.
///
/// # Safety
///
/// The caller is the first code to run in a new guest.
pub unsafe fn enter() {
    INSIDE.store(true, Ordering::Relaxed);
    // SAFETY: the page is mapped in every guest, and nothing uses it yet.
    unsafe { (&raw mut (*(abi::STATE as *mut State)).heap).write(heap::Heap::new()) };
}
