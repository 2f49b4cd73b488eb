//! The heap's area, and the pages that mimalloc takes from it and gives back.
//!
//! A page that mimalloc gives back is *idle* until its memory is freed, which has to wait while a
//! snapshot holds it. A vacant page that is not idle reads as zeros.
//!
//! All of this runs inside the allocator, and so allocates only in a bypass.

use std::cell::UnsafeCell;
use std::ops::Range;
use std::ptr::null_mut;
use std::sync::{Mutex, MutexGuard, OnceLock, PoisonError};
use std::time::Instant;

use orbit::{Error, Result};
use orbit_process::{fork, heap_bypass, is_single_threaded, signal, uncancellable};
use orbit_snapshots::{Area, MAX_RESERVE, Options, PAGE};

use crate::growth::{Growth, Plan};
use crate::{ranges::Ranges, raw};

const GIB: usize = 1 << 30;
/// The most that one hold of the lock frees.
const PIECE: usize = 1 << 20;

static AREA: OnceLock<Result<Area>> = OnceLock::new();
static PAGES: Mutex<Pages> = Mutex::new(Pages {
    vacant: Ranges::new(),
    idle: Ranges::new(),
    growth: Growth::new(),
});

struct Pages {
    vacant: Ranges,
    idle: Ranges,
    growth: Growth,
}

fn lock() -> MutexGuard<'static, Pages> {
    PAGES.lock().unwrap_or_else(PoisonError::into_inner)
}

fn add_depth(change: isize) {
    let depth = raw::orbit_heap_depth();
    // SAFETY: the word is this thread's own.
    unsafe { *depth = (*depth).wrapping_add_signed(change) };
}

/// Runs `work` in a bypass, and keeps `errno`. Unlike a `HeapBypass`, it never enters mimalloc.
fn within_allocator<T>(work: impl FnOnce() -> T) -> T {
    // SAFETY: glibc gives this thread's own word.
    let errno = unsafe { *libc::__errno_location() };
    // With one thread, glibc's allocator lets a signal handler fork, and shells rely on that.
    let mask = is_single_threaded().then(|| signal::set_mask(!0));
    add_depth(1);
    let result = uncancellable(work);
    add_depth(-1);
    mask.map(signal::set_mask);
    // SAFETY: as above.
    unsafe { *libc::__errno_location() = errno };
    result
}

/// The area, which the first use makes.
pub fn area() -> Result<&'static Area> {
    made().as_ref().map_err(Error::clone)
}

/// Makes the area, unless the caller is doing so or is otherwise in a bypass.
pub fn start() {
    if !heap_bypass::is_active() {
        made();
    }
}

fn made() -> &'static Result<Area> {
    AREA.get()
        .unwrap_or_else(|| within_allocator(|| AREA.get_or_init(make)))
}

fn make() -> Result<Area> {
    let hooks = heap_bypass::Hooks {
        depth: || raw::orbit_heap_depth(),
        returned: || raw::orbit_heap_free_postponed(),
    };
    // SAFETY: the depth is a thread-local of `allocator.c`.
    unsafe { heap_bypass::install(hooks) };
    let mut options = Options::default();
    (options.heap, options.reserve) = (true, reservation()?);
    let area = Area::new(&options)?;
    lock().vacant.insert(0..area.reserved());
    fork::lock_allocator(fork::Allocator {
        lock: before_fork,
        unlock: after_fork,
    });
    // SAFETY: there is no block in the area yet.
    unsafe { raw::orbit_heap_set_range(area.base(), area.reserved()) };
    Ok(area)
}

fn reservation() -> Result<usize> {
    let Some(text) = std::env::var_os("ORBIT_HEAP_GIB") else {
        // SAFETY: it has no preconditions.
        let pages = usize::try_from(unsafe { libc::sysconf(libc::_SC_PHYS_PAGES) });
        return Ok((4 * pages.unwrap_or(0) * PAGE).clamp(64 * GIB, MAX_RESERVE));
    };
    let most = MAX_RESERVE / GIB;
    match text.to_str().and_then(|text| text.parse::<usize>().ok()) {
        Some(count) if (1..=most).contains(&count) => Ok(count * GIB),
        _ => Err(Error::Invalid(format!(
            "ORBIT_HEAP_GIB is {text:?}: it must be a whole number from 1 to {most}"
        ))),
    }
}

/// The lock, from one fork handler to the next.
struct HeldOverFork(UnsafeCell<Option<MutexGuard<'static, Pages>>>);

// SAFETY: only the thread that holds the lock touches it.
unsafe impl Sync for HeldOverFork {}

static HELD: HeldOverFork = HeldOverFork(UnsafeCell::new(None));

fn before_fork() {
    add_depth(1);
    fit_address_limit();
    // The only thread may be in a signal handler, under mimalloc's locks.
    if is_single_threaded() {
        return;
    }
    // SAFETY: `after_fork` drops these locks, and `HELD` is written under the last.
    unsafe {
        raw::orbit_heap_hold_locks(true);
        let pages = lock();
        *HELD.0.get() = Some(pages);
    }
}

fn after_fork() {
    // SAFETY: `before_fork` ran on this thread.
    unsafe {
        if let Some(pages) = (*HELD.0.get()).take() {
            drop(pages);
            raw::orbit_heap_hold_locks(false);
        }
    }
    add_depth(-1);
}

/// Frees the idle pages in `within`, a piece at a time, as far as snapshots allow. Unless it
/// `may_wait`, it passes over those for which it finds the area in use.
fn free_idle(area: &Area, mut within: Range<usize>, may_wait: bool) {
    loop {
        let mut pages = lock();
        let Some(run) = pages.idle.first_from(within.start) else {
            return;
        };
        let piece = run.start..run.end.min(run.start + PIECE).min(within.end);
        if piece.is_empty() {
            return;
        }
        // SAFETY: mimalloc does not use idle pages, and the lock keeps them idle.
        match unsafe { area.try_discard(piece.clone()) } {
            Ok(Some(true)) => _ = pages.idle.remove(piece.clone()),
            Ok(None) if may_wait => {
                drop(pages);
                area.give_way();
                continue;
            }
            _ => {}
        }
        within.start = piece.end;
    }
}

/// Frees all idle pages that no snapshot holds.
pub(crate) fn free_all_idle() {
    if let Ok(area) = made() {
        // Within Orbit, this very thread may be the one that is using the area.
        let may_wait = !heap_bypass::is_active();
        within_allocator(|| free_idle(area, 0..usize::MAX, may_wait));
    }
}

/// Runs `work` on the offsets of some pages that mimalloc has.
fn with_offsets(start: *mut u8, size: usize, work: impl FnOnce(&Area, Range<usize>)) {
    if let Ok(area) = made() {
        let offset = start as usize - area.base();
        within_allocator(|| work(area, offset..offset + size));
    }
}

fn make_idle(area: &Area, range: Range<usize>) {
    let backlog = {
        let mut pages = lock();
        let backlog = pages.idle.first_from(0);
        pages.idle.insert(range.clone());
        backlog
    };
    free_idle(area, range, false);
    // What a snapshot held back goes little by little, so that no call of `free` pays for it all.
    if let Some(run) = backlog {
        free_idle(area, run.start..run.start + PIECE, false);
    }
}

/// Does what `MADV_DONTNEED` does to private memory, if these whole pages lie in the area.
///
/// # Safety
/// The pages are the caller's own.
pub unsafe fn zero_pages(start: usize, size: usize) -> bool {
    let Some(Ok(area)) = AREA.get().filter(|_| !heap_bypass::is_active()) else {
        return false;
    };
    let offset = start.wrapping_sub(area.base());
    let end = offset.saturating_add(size).checked_next_multiple_of(PAGE);
    // SAFETY: as the caller promises.
    end.is_some_and(|end| within_allocator(|| unsafe { area.discard(offset..end) }.is_ok()))
}

/// Gives up the addresses that the heap has reserved and does not use, if a limit has no room for
/// them. Says whether it did so now.
pub fn fit_address_limit() -> bool {
    let Some(Ok(area)) = AREA.get().filter(|_| !orbit::is_inside()) else {
        return false;
    };
    // The kernel gives out addresses from the top down, so the lower half stays free for us.
    within_allocator(|| {
        area.give_up_reservation(|kept| {
            // SAFETY: every block lies below that.
            unsafe { raw::orbit_heap_set_range(area.base(), kept) }
        })
    })
}

#[unsafe(no_mangle)]
extern "C" fn orbit_heap_start() -> bool {
    made().is_ok()
}

#[unsafe(no_mangle)]
extern "C" fn orbit_heap_is_inside() -> bool {
    orbit::is_inside()
}

#[unsafe(no_mangle)]
extern "C" fn orbit_heap_map(size: usize, align: usize, zeroed: &mut bool) -> *mut u8 {
    let place = within_allocator(|| {
        let area = made().as_ref().ok()?;
        let mut pages = lock();
        let range = pages.vacant.take(size, align.clamp(PAGE, GIB))?;
        let grows = || area.grow(range.end).is_ok();
        if !(grows() || fit_address_limit() && grows()) {
            pages.vacant.insert(range);
            return None;
        }
        *zeroed = !pages.idle.remove(range.clone());
        Some(area.base() + range.start)
    });
    place.map_or(null_mut(), std::ptr::with_exposed_provenance_mut)
}

#[unsafe(no_mangle)]
extern "C" fn orbit_heap_unmap(start: *mut u8, size: usize) {
    with_offsets(start, size, |area, range| {
        make_idle(area, range.clone());
        lock().vacant.insert(range);
    });
}

#[unsafe(no_mangle)]
extern "C" fn orbit_heap_use(start: *mut u8, size: usize) {
    with_offsets(start, size, |area, range| {
        lock().idle.remove(range);
        area.stir();
    });
}

/// Readies pages for small blocks, which are about to be filled. The first touch of shared memory is
/// slow, and cheaper for many pages at once. In a heap that grows quickly, it is cheapest for a huge one.
#[unsafe(no_mangle)]
extern "C" fn orbit_heap_fill(start: *mut u8, size: usize) {
    with_offsets(start, size, |area, range| {
        let plan = lock().growth.plan(range.start, Instant::now());
        let is_huge = plan == Plan::Huge && area.make_huge(range.start);
        if is_huge {
            lock().growth.made_huge(range.start);
        } else if plan != Plan::Done {
            // SAFETY: the advice changes no contents.
            unsafe { libc::syscall(libc::SYS_madvise, start, size, libc::MADV_POPULATE_WRITE) };
        }
    });
}

#[unsafe(no_mangle)]
extern "C" fn orbit_heap_idle(start: *mut u8, size: usize) {
    with_offsets(start, size, make_idle);
}
