//! The pages that the guest has read of the host, each with what the host had in it then.
//!
//! A comparison with the host tells whether the guest's view is out of date, and one with the guest's
//! page tells whether a task wrote it. Any thread may compare, while no task runs.

use std::ops::Range;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use crate::os::{GATHERED, gather_pages};
use crate::program::Program;
use crate::ranges::overlap;
use crate::{PAGE, lock};

const SIZE: usize = PAGE as usize;
/// Up to this many pages are compared by whichever thread moves a call along, under the orbit's lock.
const FEW: usize = 64;

pub(super) type Bytes = [u8; SIZE];

/// Copies the page at `address`.
///
/// # Safety
///
/// It is a page of the orbit's own, and is mapped.
pub(super) unsafe fn copy_of(address: u64) -> Arc<Bytes> {
    // SAFETY: as the caller promises.
    Arc::new(unsafe { (address as *const Bytes).read() })
}

#[derive(Debug)]
pub(super) struct Page {
    pub(super) address: u64,
    /// Where the guest's page is in the host. It stays mapped while this is listed.
    pub(super) frame: u64,
    /// What the host had, and what the guest was given after our changes to that.
    pub(super) original: Arc<Bytes>,
    pub(super) given: Arc<Bytes>,
}

impl Page {
    fn is_written(&self) -> bool {
        // SAFETY: the frame is mapped, and both have this size.
        unsafe { libc::memcmp(self.frame as _, self.given.as_ptr().cast(), SIZE) != 0 }
    }

    /// Whether the host's page, which holds `now`, has changed outside `ignored`.
    fn has_changed<'a>(
        &self,
        now: &mut Bytes,
        ignored: impl Iterator<Item = &'a Range<u64>>,
    ) -> bool {
        if *now == *self.original {
            return false;
        }
        for range in ignored.map(|range| overlap(range, &(self.address..self.address + PAGE))) {
            if !range.is_empty() {
                let part =
                    (range.start - self.address) as usize..(range.end - self.address) as usize;
                now[part.clone()].copy_from_slice(&self.original[part]);
            }
        }
        *now != *self.original
    }
}

#[derive(Debug, Default)]
struct Pages {
    borrowed: Vec<Page>,
    /// The pages of a new thread's thread-locals that tasks have touched.
    locals: Vec<Page>,
    /// Bytes whose changes mean nothing to a task.
    ignored: Vec<Range<u64>>,
    /// Room for a batch of the host's pages. It shares no page with anything that a task may read.
    buffer: Vec<Aligned>,
}

#[derive(Debug)]
#[repr(C, align(4096))]
struct Aligned(Bytes);

impl Pages {
    /// Those of `count` borrowed pages, from the one at `from`, that the host has changed outside `ours`.
    fn changed(&mut self, (from, count): (usize, usize), ours: &[Range<u64>]) -> Vec<u64> {
        let rest = &self.borrowed[from..];
        let (mut rest, mut changed) = (&rest[..count.min(rest.len())], Vec::new());
        while !rest.is_empty() {
            let batch = &rest[..rest.len().min(self.buffer.len())];
            let addresses = batch.iter().map(|page| page.address);
            // SAFETY: the target is our buffer, which has room for the batch.
            let copied = unsafe { gather_pages(addresses, self.buffer.as_mut_ptr() as u64) };
            for (page, now) in batch[..copied].iter().zip(&mut self.buffer) {
                let differs = page.has_changed(&mut now.0, self.ignored.iter().chain(ours));
                changed.extend(differs.then_some(page.address));
            }
            // The host no longer has this one.
            let missing = batch.get(copied).map(|page| page.address);
            changed.extend(missing);
            rest = &rest[copied + usize::from(missing.is_some())..];
        }
        changed
    }
}

/// A word of a borrowed page that a task has changed.
#[derive(Clone, Copy, Debug)]
pub(super) struct Write {
    pub(super) address: u64,
    pub(super) old: u64,
    pub(super) new: u64,
}

#[derive(Debug, Default)]
pub(crate) struct Reads {
    pages: Mutex<Pages>,
    /// The lengths of the two lists, for those who must not wait for a long comparison.
    borrowed: AtomicUsize,
    locals: AtomicUsize,
}

impl Reads {
    /// How many pages are borrowed.
    pub(crate) fn len(&self) -> usize {
        self.borrowed.load(Relaxed)
    }

    pub(crate) fn are_many(&self) -> bool {
        self.len() > FEW
    }

    pub(crate) fn has_locals(&self) -> bool {
        self.locals.load(Relaxed) != 0
    }

    pub(super) fn add(&self, page: Page) {
        let mut pages = lock(&self.pages);
        pages.borrowed.push(page);
        let room = pages.borrowed.len().min(GATHERED).max(pages.buffer.len());
        pages.buffer.resize_with(room, || Aligned([0; SIZE]));
        self.borrowed.fetch_add(1, Relaxed);
    }

    /// Notes a page of thread-locals before a task touches it, unless it is known.
    ///
    /// # Safety
    ///
    /// `frame` is a page of the orbit's own, and stays mapped until [`Self::forget_locals`].
    pub(super) unsafe fn add_locals(&self, address: u64, frame: u64) {
        let locals = &mut lock(&self.pages).locals;
        if locals.iter().all(|page| page.address != address) {
            // SAFETY: as the caller promises.
            let given = unsafe { copy_of(frame) };
            locals.push(Page {
                address,
                frame,
                original: given.clone(),
                given,
            });
            self.locals.store(locals.len(), Relaxed);
        }
    }

    /// Makes the thread-locals those of a new thread again.
    pub(crate) fn restore_locals(&self) {
        for page in lock(&self.pages).locals.iter().filter(|it| it.is_written()) {
            // SAFETY: the frame is a mapped page of the orbit's own.
            unsafe { (page.frame as *mut Bytes).copy_from_nonoverlapping(&*page.given, 1) };
        }
    }

    pub(super) fn forget_borrowed(&self) {
        lock(&self.pages).borrowed = Vec::new();
        self.borrowed.store(0, Relaxed);
    }

    pub(super) fn forget_locals(&self) {
        lock(&self.pages).locals.clear();
        self.locals.store(0, Relaxed);
    }

    pub(super) fn ignore(&self, program: &Program, also: impl Iterator<Item = Range<u64>>) {
        let of_program = program.lazy_slots.iter().chain(&program.malloc_state);
        lock(&self.pages).ignored = of_program.cloned().chain(also).collect();
    }

    pub(crate) fn addresses(&self) -> Vec<u64> {
        (lock(&self.pages).borrowed.iter().map(|page| page.address)).collect()
    }

    /// The borrowed pages that the host has changed outside `ours`, which is Orbit's own memory.
    pub(crate) fn changed(&self, ours: &[Range<u64>]) -> Vec<u64> {
        lock(&self.pages).changed((0, usize::MAX), ours)
    }

    /// The same for a few pages from the one at `next`, without a wait. It moves `next` on.
    pub(crate) fn sample(&self, next: &mut usize, ours: &[Range<u64>]) -> Option<u64> {
        let mut pages = self.pages.try_lock().ok()?;
        let from = if *next < pages.borrowed.len() {
            *next
        } else {
            0
        };
        *next = from + FEW;
        pages.changed((from, FEW), ours).first().copied()
    }

    pub(crate) fn are_written(&self) -> bool {
        lock(&self.pages).borrowed.iter().any(Page::is_written)
    }

    /// All that tasks have changed in borrowed pages.
    pub(super) fn writes(&self) -> Vec<Write> {
        let mut writes = Vec::new();
        for page in lock(&self.pages)
            .borrowed
            .iter()
            .filter(|it| it.is_written())
        {
            // SAFETY: the frame is a mapped page of the orbit's own.
            let now = unsafe { copy_of(page.frame) };
            let [old, new] = [&page.given, &now].map(|bytes| bytes.as_chunks::<8>().0.iter());
            for (address, (old, new)) in (page.address..).step_by(8).zip(old.zip(new)) {
                let (old, new) = (u64::from_ne_bytes(*old), u64::from_ne_bytes(*new));
                writes.extend((old != new).then_some(Write { address, old, new }));
            }
        }
        writes
    }
}

/// The address space's hold on its reads. It empties them before their frames are unmapped.
#[derive(Debug, Default)]
pub(super) struct Recorder(pub(super) Arc<Reads>);

impl Drop for Recorder {
    fn drop(&mut self) {
        self.0.forget_borrowed();
        self.0.forget_locals();
    }
}
