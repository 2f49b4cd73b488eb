//! The first call of every life.
//!
//! The guest's globals were copied while the host's other threads ran, so a library may have been
//! caught with a lock held or a buffer half full. This mends what tasks commonly use.

use std::sync::atomic::Ordering::Relaxed;
use std::{hint::black_box, mem, panic};

use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::abi::{self, hypercall, repair};
use crate::call::{Inside, panic_text, with_argument};
use crate::{State, heap, stdio};

/// The argument of [`boot`].
#[derive(Clone, Copy, Debug, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Settings {
    /// The host's `malloc_usable_size`.
    pub usable_size: u64,
    /// Not zero if the panic hook is locked for good, and must be left alone.
    pub keep_panic_hook: u64,
    /// Not zero if the VMM has kept the mends of an earlier boot.
    pub mended: u64,
}

/// Sets up the heap, and mends the libraries.
///
/// # Safety
///
/// This is the first code that a new guest runs.
pub unsafe extern "C" fn boot(_: u64) -> i64 {
    let inside = Inside(());
    let settings = with_argument(|bytes| Settings::read_from_bytes(bytes).unwrap_or_default());
    // SAFETY: the loader gave this address for a function of this type, or it is zero. The page of
    // state is mapped in every guest, and nothing uses it yet.
    unsafe {
        let usable_size = mem::transmute::<u64, heap::UsableSize>(settings.usable_size);
        (&raw mut (*(abi::STATE as *mut State)).heap).write(heap::Heap::new(usable_size));
    }

    if settings.mended != 0 {
        return 0;
    }
    let stage = &inside.reply().repair;
    stage.store(repair::OUTPUT, Relaxed);
    if !heap::owns(&raw const **black_box(&Box::new(0u8))) {
        inside.hypercall(hypercall::FOREIGN_ALLOCATOR, 0, 0);
    }
    // SAFETY: this is the guest's only thread, and nothing has used stdio yet.
    unsafe { stdio::repair() };

    if settings.keep_panic_hook == 0 && !std::thread::panicking() {
        stage.store(repair::PANIC_HOOK, Relaxed);
        // The host's hook may log, report or exit, and what it owns is on the host's heap.
        mem::forget(panic::take_hook());
        panic::set_hook(hook());
    }
    stage.store(repair::NONE, Relaxed);
    0
}

#[inline(never)]
fn hook() -> Box<dyn Fn(&panic::PanicHookInfo<'_>) + Send + Sync> {
    black_box(Box::new(note_panic))
}

/// The bytes by which our panic hook can be found among `std`'s statics.
pub fn panic_hook_bytes() -> [u8; 16] {
    // SAFETY: the box is two pointers, and owns no memory.
    unsafe { mem::transmute(hook()) }
}

/// Has the VMM take a backtrace while the stack is still whole.
fn note_panic(info: &panic::PanicHookInfo<'_>) {
    let text = panic_text(info.payload());
    let message = match info.location() {
        Some(place) => format!("{text}, at {place}"),
        None => text.to_owned(),
    };
    Inside(()).send(hypercall::PANIC_BEGINS, message.as_bytes());
}
