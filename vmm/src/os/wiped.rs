//! Which of the host's pages a forked child would find zeroed, as `MADV_WIPEONFORK` asks.
//!
//! Only `smaps` tells, and reading it takes time in proportion to resident memory. But the mark
//! belongs to a whole mapping, so marking part of one splits it, and one cheap system call shows
//! whether a range is still in one piece. `smaps` is read only when that leaves doubt.

use std::ops::Range;

use orbit_process::fork::Lock;
use orbit_process::maps::{self, Mapped};

use crate::PAGE;

/// The mappings that had no mark when the kernel was last asked, in address order.
static UNMARKED: Lock<Vec<Range<u64>>> = Lock::new(Vec::new());

/// The marked mapping that holds `page`.
pub(crate) fn around(page: u64) -> Option<Range<u64>> {
    let pages = page..page + PAGE;
    if is_known_unmarked(&pages) {
        return None;
    }
    // Only private anonymous memory can be marked, and the short list says which that is.
    let all = maps::all().ok()?;
    let found = all.iter().find(|it| it.range.contains(&page))?;
    // The top of `malloc`'s heap is free, so nobody has marked it, nor what is in one piece with it.
    // SAFETY: an increment of zero only reads the break.
    let top = (unsafe { libc::sbrk(0) } as u64).wrapping_sub(1);
    if found.shared || !found.is_anonymous() || found.range.contains(&top) {
        let mut known = UNMARKED.lock();
        known.retain(|it| it.end <= found.range.start || found.range.end <= it.start);
        let index = known.partition_point(|it| it.start < found.range.start);
        known.insert(index, found.range.clone());
        return None;
    }
    ask_kernel().into_iter().find(|it| it.contains(&page))
}

/// The marked mappings in a module's zeroed data. Data that is in one piece is taken to have none.
pub(crate) fn in_data(data: &Range<u64>) -> Vec<Range<u64>> {
    if data.is_empty() || is_unsplit(data) {
        return Vec::new();
    }
    let mut pieces = maps::all().unwrap_or_default();
    pieces.retain(|it| it.is_anonymous() && it.range.start < data.end && data.start < it.range.end);
    let marked = |piece: Mapped| around(piece.range.start.max(data.start));
    pieces.into_iter().filter_map(marked).collect()
}

/// Whether `pages` are in one piece with all of an unmarked mapping, which may have grown to them.
fn is_known_unmarked(pages: &Range<u64>) -> bool {
    let known = UNMARKED.lock();
    let above = known.partition_point(|it| it.start <= pages.start);
    let near = [above.checked_sub(1), Some(above)].map(|index| known.get(index?).cloned());
    drop(known);
    (near.into_iter().flatten())
        .any(|it| is_unsplit(&(it.start.min(pages.start)..it.end.max(pages.end))))
}

/// The marked mappings. They are never remembered, lest other data in their place read as zeros.
fn ask_kernel() -> Vec<Range<u64>> {
    let all = maps::with_flags().unwrap_or_default();
    let ranges = |wiped| -> Vec<_> {
        let chosen = all.iter().filter(|it| it.has("wf") == wiped);
        chosen.map(|it| it.range.clone()).collect()
    };
    *UNMARKED.lock() = ranges(false);
    ranges(true)
}

/// The kernel checks that a range is in one mapping before it finds that it cannot grow so far.
fn is_unsplit(range: &Range<u64>) -> bool {
    const USER_SPACE: u64 = (1 << 47) - PAGE;
    let size = range.end - range.start;
    // SAFETY: no mapping can grow in place to the size of user space, so the call changes nothing.
    unsafe {
        libc::syscall(
            libc::SYS_mremap,
            range.start,
            size,
            USER_SPACE,
            0_u64,
            0_u64,
        )
    };
    std::io::Error::last_os_error().raw_os_error() != Some(libc::EFAULT)
}
