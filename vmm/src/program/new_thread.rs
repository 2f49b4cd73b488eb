//! The thread-locals that a fresh orbit's tasks start with.
//!
//! Only glibc knows how to set them up. So a real thread is started for each [`Setup`],
//! and its copy of itself is moved to addresses that the host never uses.

use std::ops::Range;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use orbit_guest_runtime::abi;
use orbit_process::{Thread, fork};

use super::image::{move_thread_vector, thread_pointer};
use super::{Patch, Symbols, module_changes};
use crate::os::copy_fragile;
use crate::{Error, HUGE_PAGE, PAGE, Result, lock};

/// The addresses of the vector of thread-local blocks, and then of the blocks and the descriptor.
pub(crate) const THREAD_PAGES: Range<u64> = abi::THREAD_VECTOR..orbit_guest_runtime::helper::CODE;
const BLOCKS: u64 = THREAD_PAGES.start + HUGE_PAGE / 2;
const START_LIMIT: Duration = Duration::from_secs(60);

/// What a new thread's thread-locals depend on.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Setup {
    module_changes: u64,
    /// The global locale's table of character classes. Each thread keeps pointers to such tables.
    classes: usize,
}

impl Setup {
    pub(crate) fn current() -> Self {
        const GLOBAL: libc::locale_t = -1_isize as libc::locale_t;
        const CLASSES: libc::nl_item = 0;
        // SAFETY: a null locale only asks, the thread gets its own back, and the table is not read.
        let classes = unsafe {
            let own = libc::uselocale(std::ptr::null_mut());
            let switch = |to| (own != GLOBAL).then(|| libc::uselocale(to));
            switch(GLOBAL);
            let classes = libc::nl_langinfo(CLASSES).addr();
            switch(own);
            classes
        };
        Self {
            module_changes: module_changes(),
            classes,
        }
    }
}

#[derive(Debug)]
pub(crate) struct NewThread {
    pub(super) pointer: u64,
    pub(super) contents: Vec<Patch>,
    /// As it was before the thread began.
    pub(super) setup: Setup,
}

impl NewThread {
    /// One for the current setup. The caller holds no lock of the loader's.
    pub(crate) fn current() -> Result<Arc<Self>> {
        static LAST: Mutex<Option<Arc<NewThread>>> = Mutex::new(None);
        let (symbols, setup) = (Symbols::get(), Setup::current());
        let last = fork::without_forks(|| lock(&LAST).clone());
        if let Some(last) = last.filter(|last| last.setup == setup) {
            return Ok(last);
        }
        let slot = Arc::new(Mutex::new(None));
        let filled = slot.clone();
        let work = move || *lock(&filled) = Self::of_this_thread(symbols, setup);
        Thread::spawn("orbit-locals", work)
            .map_err(|error| Error::os("start a thread to copy its thread-locals", error))?
            .join(START_LIMIT);
        let new = lock(&slot)
            .take()
            .map(Arc::new)
            .ok_or_else(|| Error::Unsupported("cannot copy a new thread's thread-locals".into()))?;
        fork::without_forks(|| *lock(&LAST) = Some(new.clone()));
        Ok(new)
    }

    fn of_this_thread(symbols: &Symbols, setup: Setup) -> Option<Self> {
        let pointer = thread_pointer();
        let old = symbols.thread_block(pointer);
        let start = BLOCKS + old.start % PAGE;
        let mut bytes = vec![0; crate::ranges::size(&old) as usize];
        // SAFETY: the target is our buffer, which has this size.
        let copied = unsafe { copy_fragile(old.start, bytes.as_mut_ptr() as u64, bytes.len()) };
        let [mut vector, link] = move_thread_vector(pointer);
        // The descriptor, the vector and some thread-locals point into the block.
        let words = [&mut bytes, &mut vector.bytes].map(|bytes| bytes.as_chunks_mut::<8>().0);
        for word in words.into_iter().flatten() {
            let value = u64::from_ne_bytes(*word);
            if old.contains(&value) {
                *word = (value - old.start + start).to_ne_bytes();
            }
        }
        let pointer = pointer - old.start + start;
        // SAFETY: it has no preconditions.
        let id = unsafe { libc::gettid() }.to_ne_bytes();
        // A later thread with this id would make its recursive locks look like the task's own.
        let fields = bytes[(pointer - start) as usize..].as_chunks_mut::<4>().0;
        for field in fields.iter_mut().filter(|field| **field == id) {
            *field = orbit_syscalls::NEW_THREAD_ID.to_ne_bytes();
        }
        let (address, link) = (start, link.bytes);
        bytes[(pointer - start) as usize + 8..][..8].copy_from_slice(&link);
        copied.then(|| Self {
            pointer,
            contents: vec![vector, Patch { address, bytes }],
            setup,
        })
    }
}
