//! What runs inside an orbit's guest, and the layouts that it shares with the VMM.
//!
//! [`ELF`] is the code that a guest starts in. The rest is linked into the host like any library,
//! and so is in every guest at its usual address. The host runs only [`wire`], and reads tables.

pub mod abi;
pub mod boot;
mod call;
pub mod float;
mod flush;
pub mod gate;
pub mod heap;
pub mod helper;
pub mod replacements;
pub mod resume;
pub mod sanitizer;
pub mod stdio;
mod stream_list;
mod threads;
mod update;
mod views;
pub mod wire;

// The helper's filter, for its test.
#[cfg(test)]
#[path = "../helper/filter.rs"]
mod filter;
#[cfg(test)]
#[allow(dead_code)]
#[path = "../helper/linux.rs"]
mod linux;

pub use call::{
    Refusal, current_call, library_word, run, set_result, set_store, store, with_argument,
};
pub use threads::{Exclusive, is_other_thread};
pub use update::UpdateBuilder;
pub use views::{
    blocks_freed, has_written_areas, note_block_freed, report_kept_blocks, revert_areas,
};

use std::sync::atomic::AtomicU64;

/// The trap stubs, call loop and clock, linked at [`abi::BASE`].
pub static ELF: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/runtime.elf"));

/// The code of a helper process, linked at [`helper::CODE`].
pub static HELPER_ELF: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/helper.elf"));

/// Zero in the host. It is a constant that the VMM patches, so that asking reads no global.
pub static INSIDE: u8 = 0;

/// Whether the caller runs inside an orbit.
#[inline]
pub fn is_inside() -> bool {
    // SAFETY: it is a static, which does not change while anything runs.
    unsafe { (&raw const INSIDE).read_volatile() != 0 }
}

/// What the guest keeps at [`abi::STATE`].
#[repr(C)]
struct State {
    persistent: Persistent,
    heap: heap::Heap,
}

const _: () = assert!(size_of::<State>() as u64 <= abi::PAGE);

/// The words from which all lasting blocks can be reached. The first is the store.
pub const ROOTS: std::ops::Range<u64> = abi::STATE..GARBAGE;
/// Where the VMM leaves the first block to free. Each starts with the address of the next.
pub const GARBAGE: u64 = abi::STATE + std::mem::offset_of!(Persistent, garbage) as u64;
/// The word that is not zero while the current thread must keep the processor.
pub const EXCLUSIVE: u64 = abi::STATE + std::mem::offset_of!(Persistent, exclusive) as u64;

/// Words that last from one call to the next.
#[repr(C)]
struct Persistent {
    /// What the init function returned.
    store: AtomicU64,
    /// The C interface's own state.
    library: AtomicU64,
    /// A chain of blocks that the VMM has found unreachable.
    garbage: AtomicU64,
    /// The ticket of the last call that took its spare page of scratch.
    spare_taken: AtomicU64,
    /// A second copy of [`abi::Reply::posted`].
    posted: AtomicU64,
    /// What the reply's first cache line will say of the result. A caller polls that line, and would
    /// take it back after each early write.
    result_size: AtomicU64,
    short_result: [AtomicU64; abi::SHORT_RESULT / 8],
    /// How many blocks of areas the tasks have freed.
    blocks_freed: AtomicU64,
    /// Not zero while there is an [`Exclusive`].
    exclusive: AtomicU64,
}
