//! What a task has done to its areas. In the host these functions do nothing, and find nothing.

use std::sync::atomic::Ordering::Relaxed;

use crate::abi::{self, hypercall};
use crate::call::Inside;

/// A page. It is compared and copied without libc, whose routines read globals.
type Words = [u64; abi::PAGE as usize / 8];

fn has_opened_pages(request: &abi::Request) -> bool {
    request.wrote.load(Relaxed) == request.ticket.load(Relaxed)
}

/// The pages that were open before the running call, each with its original.
fn open_pages(request: &abi::Request) -> impl Iterator<Item = (*mut u64, &'static Words)> {
    let open = (request.open.iter()).take(request.open_count.load(Relaxed) as usize);
    // SAFETY: the originals are mapped in every guest, and stay as they are during a call.
    let originals = unsafe { &*(abi::ORIGINALS as *const [Words; abi::OPEN_PAGES]) };
    open.map(|page| page.load(Relaxed) as *mut u64)
        .zip(originals)
}

/// # Safety
///
/// As many words as `original` has can be read at `words`.
unsafe fn differ(words: *const u64, original: &[u64]) -> bool {
    // SAFETY: as the caller promises.
    let changes = |(index, old): (usize, &u64)| unsafe { words.add(index).read() } ^ old;
    (original.iter().enumerate()).fold(0, |bits, word| bits | changes(word)) != 0
}

/// Whether the running call has written to an area.
pub fn has_written_areas() -> bool {
    let request = Inside::require().map(Inside::request);
    // SAFETY: the host lists only pages of the call's areas.
    let is_changed = |(page, original): (*mut u64, &Words)| unsafe { differ(page, original) };
    request.is_ok_and(|it| has_opened_pages(it) || open_pages(it).any(is_changed))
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
    let Ok(inside) = Inside::require() else {
        return;
    };
    if has_opened_pages(inside.request()) {
        inside.hypercall(hypercall::REVERT, 0, 0);
        return;
    }
    for (page, original) in open_pages(inside.request()) {
        for (index, line) in original.as_chunks::<8>().0.iter().enumerate() {
            // SAFETY: the line is in an open page, and as the caller promises no reference covers it.
            unsafe {
                let place = page.add(8 * index);
                if differ(place, line) {
                    place.cast::<[u64; 8]>().write(*line);
                }
            }
        }
    }
}

/// Says that blocks of an area are missing. The call fails if anything still points at one.
pub fn report_kept_blocks() {
    if let Ok(inside) = Inside::require() {
        inside.hypercall(hypercall::KEPT_BLOCKS, 0, 0);
    }
}
