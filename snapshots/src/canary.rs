//! Noticing `mlockall(MCL_CURRENT)` without a system call.
//!
//! That call gives every writable private mapping its own copy of each page, after which a view no
//! longer follows its file. A canary is such a mapping of a counter: it has been copied if it lags
//! behind. The kernel goes through the mappings in address order while other threads run on, so one
//! canary lies below the views and shows the start, and one lies above them and shows the end.

use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Weak};

use orbit_process::fork::{Generation, Lock};

use crate::file::File;
use crate::mapping::{Backing, Mapping};
use crate::{PAGE, Result};

/// Far below where the kernel puts mappings, and far above the program's break.
const LOW: usize = 0x1800_0000_0000;

/// The counter's own page, and the two canaries. All views of a process share them.
#[derive(Debug)]
pub(crate) struct Canaries {
    counter: Mapping,
    copies: [Mapping; 2],
    /// Grows whenever views may have been copied.
    epoch: AtomicU64,
    made_in: Generation,
}

impl Canaries {
    /// Call this before mapping a view, since the kernel hands out addresses downwards.
    pub(crate) fn get() -> Result<Arc<Self>> {
        static CURRENT: Lock<Weak<Canaries>> = Lock::new(Weak::new());
        let current = CURRENT.lock().upgrade();
        if let Some(current) = current.filter(|it| it.made_in.is_current()) {
            return Ok(current);
        }
        let new = Arc::new(Self::new()?);
        *CURRENT.lock() = Arc::downgrade(&new);
        Ok(new)
    }

    fn new() -> Result<Self> {
        let file = File::new(c"orbit-canary", PAGE, false)?;
        let map = |backing| Mapping::new(PAGE, backing);
        let private = Backing::Private(&file, 0);
        Ok(Self {
            copies: [map(private)?.moved_near(LOW), map(private)?].map(Mapping::hidden),
            counter: map(Backing::Shared(&file, 0))?.hidden(),
            epoch: AtomicU64::new(0),
            made_in: Generation::current(),
        })
    }

    /// A number that differs from all earlier answers if views may have been copied since.
    pub(crate) fn epoch(&self) -> u64 {
        let count = word(&self.counter).fetch_add(1, SeqCst) + 1;
        let copied = (self.copies.each_ref()).map(|copy| word(copy).load(SeqCst) < count);
        if copied != [false; 2] {
            // This comes first, for a thread that finds the canaries mended.
            self.epoch.fetch_add(1, SeqCst);
        }
        if copied == [true; 2] {
            self.copies.iter().for_each(|it| _ = it.discard(0..PAGE));
        }
        self.epoch.load(SeqCst)
    }
}

fn word(page: &Mapping) -> &AtomicUsize {
    // SAFETY: the page is readable and writable while it is borrowed, and is reached only so.
    unsafe { AtomicUsize::from_ptr(page.base() as *mut usize) }
}
