//! The part of `orbit-vmm audit` that runs in the audited program.
//!
//! The command preloads a `malloc` that gives each object pages of its own (`heap.rs`), so a borrowed
//! page is an object. Before each call the guest loses its mappings of those pages, so the call's
//! first touch of each one stops it. `ledger.rs` judges that touch, and `recorder.rs` writes it, with
//! the task's stack, to a log that the command reads when the program has ended.
//!
//! Without the preloaded library nothing here runs.

mod baseline;
mod heap;
mod ledger;
pub mod log;
mod recorder;

use std::sync::{Arc, Mutex, Weak};
use std::time::Instant;

use orbit_process::fork::{self, Generation};

use crate::{Result, lock, machine::PageWatcher};
pub(crate) use baseline::Baseline;
use heap::Heap;
use ledger::{Ledger, Touch};
use recorder::Recorder;

#[derive(Debug)]
struct Books {
    ledger: Ledger,
    recorder: Recorder,
}

impl Books {
    fn scan_for_changes(&mut self) {
        for serial in self.ledger.newly_changed() {
            self.recorder.changed(serial);
        }
    }
}

/// The books of orbits that may still be there when the process exits.
static OPEN: Mutex<Vec<(Generation, Weak<Mutex<Books>>)>> = Mutex::new(Vec::new());

extern "C" fn at_exit() {
    let open = fork::without_forks(|| lock(&OPEN).clone());
    // A forked child has copies of its parent's books, and perhaps of their locks.
    let ours = open.iter().filter(|(owner, _)| owner.is_current());
    for books in ours.filter_map(|(_, books)| books.upgrade()) {
        lock(&books).scan_for_changes();
    }
}

/// The audit of one orbit.
#[derive(Debug)]
pub(crate) struct Auditor {
    heap: &'static Heap,
    books: Arc<Mutex<Books>>,
    /// What the present exit has touched.
    touches: Vec<Touch>,
    pages: u64,
    /// When it is worth scanning for changes again.
    next_scan: Instant,
}

/// Finds out whether the program is being audited. That takes the loader's lock, which an orbit's
/// thread must never wait for: its creator holds it in a constructor under `dlopen`.
pub(crate) fn detect() {
    Heap::get();
}

impl Auditor {
    /// `None` unless the program is being audited.
    pub(crate) fn begin(orbit: &str) -> Result<Option<Box<dyn PageWatcher>>> {
        let Some(heap) = Heap::get() else {
            return Ok(None);
        };
        let books = Arc::new(Mutex::new(Books {
            ledger: Ledger::new(heap)?,
            recorder: Recorder::new(heap, orbit),
        }));
        let entry = (Generation::current(), Arc::downgrade(&books));
        let first = fork::without_forks(|| {
            let mut open = lock(&OPEN);
            let first = open.is_empty();
            open.retain(|(_, books)| books.strong_count() > 0);
            open.push(entry);
            first
        });
        if first {
            // SAFETY: the library that holds the handler is never unloaded.
            unsafe { libc::atexit(at_exit) };
        }
        Ok(Some(Box::new(Self {
            heap,
            books,
            touches: Vec::new(),
            pages: 0,
            next_scan: Instant::now(),
        })))
    }
}

impl PageWatcher for Auditor {
    fn covers(&self, address: u64) -> bool {
        self.heap.addresses().contains(&address)
    }

    fn pages(&self) -> u64 {
        self.pages
    }

    fn borrowed(&mut self, page: u64, copy: u64) {
        self.pages += u64::from(lock(&self.books).ledger.add(page, copy));
    }

    fn touched(&mut self, page: u64, write: bool) {
        self.touches
            .extend(lock(&self.books).ledger.touch(page, write));
    }

    fn begin_call(&mut self, memo: Option<Box<dyn std::any::Any + Send>>) -> Vec<u64> {
        let mut books = lock(&self.books);
        // The last scan is at the end. These are for a process that is killed, or a change that is
        // undone, and get a tenth of the time.
        let began = Instant::now();
        if began >= self.next_scan {
            books.scan_for_changes();
            self.next_scan = began + 10 * began.elapsed();
        }
        let baseline = memo.and_then(|memo| Some(*memo.downcast().ok()?));
        books.ledger.begin_call(baseline)
    }

    fn has_touches(&self) -> bool {
        !self.touches.is_empty()
    }

    fn record(&mut self, calls: &[usize]) {
        let mut books = lock(&self.books);
        for touch in self.touches.drain(..) {
            books.recorder.touch(&touch, calls);
        }
    }

    fn forget(&mut self) {
        lock(&self.books).ledger.clear();
        self.touches.clear();
        self.pages = 0;
    }
}

impl Drop for Auditor {
    fn drop(&mut self) {
        lock(&self.books).scan_for_changes();
    }
}
