//! A server with a heap of small objects, and a thread that never stops writing them at random.
//! It makes no thaw call and no promise.

use std::alloc::{GlobalAlloc, Layout, System};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed, Ordering::SeqCst};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use orbit::Orbit;
use orbit_heap::Heap;
use serde::{Deserialize, Serialize};

use crate::baselines::{fork, reap};
use crate::measure::timed;
use crate::memory::{Pages, footprint};
use crate::process;

/// glibc's allocator until [`USE_HEAP`] is set, and then that of `liborbit_malloc.so`.
struct Either;

#[global_allocator]
static ALLOCATOR: Either = Either;
static USE_HEAP: AtomicBool = AtomicBool::new(false);

fn allocator() -> &'static dyn GlobalAlloc {
    if USE_HEAP.load(Relaxed) {
        &Heap
    } else {
        &System
    }
}

// SAFETY: both are allocators. `Heap` takes over glibc's blocks, and none of its own reaches `System`.
unsafe impl GlobalAlloc for Either {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: as the caller promises.
        unsafe { allocator().alloc(layout) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: as the caller promises.
        unsafe { allocator().dealloc(block, layout) }
    }

    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        // SAFETY: as the caller promises.
        unsafe { allocator().realloc(block, layout, size) }
    }
}

/// Either allocator spends 256 bytes on one.
type Object = Box<[AtomicU64; 30]>;

static WRITES: AtomicU64 = AtomicU64::new(0);
/// In nanoseconds, since it was last taken.
static LONGEST_STALL: AtomicU64 = AtomicU64::new(0);

/// The figures of one save and the time until the next.
#[derive(Serialize, Deserialize)]
pub(crate) struct Cycle {
    pub(crate) pause: Duration,
    pub(crate) stall: Duration,
    pub(crate) save: Duration,
    pub(crate) memory: f64,
    pub(crate) first_memory: f64,
}

fn write_for_ever(objects: &[Object]) {
    let (mut random, mut last) = (fastrand::Rng::with_seed(1), Instant::now());
    loop {
        objects[random.usize(..objects.len())][0].fetch_add(1, SeqCst);
        WRITES.fetch_add(1, SeqCst);
        let stall = std::mem::replace(&mut last, Instant::now());
        LONGEST_STALL.fetch_max((last - stall).as_nanos() as u64, Relaxed);
    }
}

/// Reads every object, and says whether they are of the same moment as the count of writes.
fn is_one_moment(objects: &[Object]) -> bool {
    let counted: u64 = objects.iter().map(|object| object[0].load(Relaxed)).sum();
    counted.wrapping_sub(WRITES.load(Relaxed)) <= 1
}

/// Saves by `fork` in the given pages, or else by an orbit. A question is a cycle's length.
pub(crate) fn serve(bytes: usize, pages: Option<Pages>) -> Result<()> {
    USE_HEAP.store(pages.is_none(), SeqCst);
    if pages == Some(Pages::Small) {
        // SAFETY: the call takes no pointer.
        unsafe { libc::prctl(libc::PR_SET_THP_DISABLE, 1, 0, 0, 0) };
    }
    orbit::allow_parking();
    let empty = pages.is_none().then(|| Heap.stats()).transpose()?;
    let orbit = empty.map(|_| Orbit::new("save")).transpose()?;
    let object = |_| Box::new(std::array::from_fn(|word| AtomicU64::new(word as u64)));
    let objects: &[Object] = Vec::from_iter((0..bytes / 256).map(object)).leak();
    thread::spawn(|| write_for_ever(objects));
    empty.inspect(|empty| crate::cases::rest(|| Heap.stats().unwrap_or(*empty)));
    let first_memory = footprint()?;

    process::serve(|period: Duration| {
        let started = Instant::now();
        LONGEST_STALL.store(0, Relaxed);
        let pause = if let Some(orbit) = &orbit {
            let shared = Heap.share(objects)?;
            let (call, pause) = timed(|| orbit.call_async(shared, is_one_moment));
            ensure!(call?.wait()?, "the task saw objects of different moments");
            pause
        } else {
            let (child, pause) = timed(|| fork(|| is_one_moment(objects)));
            reap(child?).map(|()| pause)?
        };
        let save = started.elapsed();
        thread::sleep(period.saturating_sub(save));
        Ok(Cycle {
            pause,
            stall: Duration::from_nanos(LONGEST_STALL.load(Relaxed)),
            save,
            memory: footprint()?,
            first_memory,
        })
    })
}
