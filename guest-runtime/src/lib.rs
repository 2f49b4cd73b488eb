//! What runs inside an orbit's guest, and the layouts that it shares with the VMM.
#![no_std]

use core::sync::atomic::{AtomicBool, Ordering};

/// False in the host. An orbit sets it in its own copy of the globals.
static INSIDE: AtomicBool = AtomicBool::new(false);

/// Whether the caller runs inside an orbit.
#[inline]
pub fn is_inside() -> bool {
    INSIDE.load(Ordering::Relaxed)
}
