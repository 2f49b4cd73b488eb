//! What a task has done to its areas. In the host these functions do nothing, and find nothing.

use std::sync::atomic::Ordering::Relaxed;

use crate::abi::hypercall;
use crate::call::Inside;

/// Whether the running call has written to an area.
pub fn has_written_areas() -> bool {
    let request = Inside::require().map(Inside::request);
    request.is_ok_and(|it| it.wrote.load(Relaxed) == it.ticket.load(Relaxed))
}

/// Counts a block of an area that the task has given up.
pub fn note_block_freed() {
    if let Ok(inside) = Inside::require() {
        inside.persistent().blocks_freed.fetch_add(1, Relaxed);
    }
}

/// How many those are in this life.
pub fn blocks_freed() -> u64 {
    Inside::require().map_or(0, |inside| inside.persistent().blocks_freed.load(Relaxed))
}

/// Makes the call's areas read as its snapshots again.
///
/// # Safety
///
/// No reference into them is live.
pub unsafe fn revert_areas() {
    if let Ok(inside) = Inside::require() {
        inside.hypercall(hypercall::REVERT, 0, 0);
    }
}

/// Says that blocks of an area are missing. The call fails if anything still points at one.
pub fn report_kept_blocks() {
    if let Ok(inside) = Inside::require() {
        inside.hypercall(hypercall::KEPT_BLOCKS, 0, 0);
    }
}
