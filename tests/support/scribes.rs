//! Threads that never stop writing some pages, and that notice a write which is lost.

use std::io::{self, Read, Write};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::thread::{self, JoinHandle};

const PAGE: usize = 4096;

/// One thread counts in the first word of each page by stores, and one in the second by `read`.
#[derive(Debug)]
pub struct Scribes {
    stop: Arc<AtomicBool>,
    threads: Vec<JoinHandle<Result<(), String>>>,
}

/// The sum of what the storing thread has counted in `pages`. It never falls.
///
/// # Safety
/// The pages are readable.
pub unsafe fn tally(pages: Range<usize>) -> u64 {
    // SAFETY: as the caller promises.
    let count = |page| unsafe { (page as *const u64).read_volatile() };
    pages.step_by(PAGE).map(count).sum()
}

impl Scribes {
    /// Fills the pages, so that none is zeros, and starts.
    ///
    /// # Safety
    /// The pages are writable, and nobody else writes them until this is dropped.
    pub unsafe fn start(pages: Range<usize>) -> Self {
        // SAFETY: as the caller promises.
        let word = |address| unsafe { AtomicU64::from_ptr(address as *mut u64) };
        for page in pages.clone().step_by(PAGE) {
            word(page).store(1, SeqCst);
            word(page + 8).store(1, SeqCst);
        }
        let stop = Arc::<AtomicBool>::default();
        let threads = [0, 8].map(|offset| {
            let (pages, stop) = (pages.clone(), stop.clone());
            thread::spawn(move || {
                let (mut reader, mut writer) = io::pipe().map_err(|error| error.to_string())?;
                let mut counts = vec![1_u64; pages.len() / PAGE];
                let check = |index: usize, count: u64| {
                    let place = pages.start + index * PAGE + offset;
                    match word(place).load(SeqCst) {
                        found if found == count => Ok(place),
                        found => Err(format!("{place:#x} holds {found}, not {count}")),
                    }
                };
                for turn in (0_usize..).take_while(|_| !stop.load(SeqCst)) {
                    let index = turn * 7919 % counts.len();
                    let place = check(index, counts[index])?;
                    counts[index] += 1;
                    if offset == 0 {
                        word(place).store(counts[index], SeqCst);
                    } else {
                        // SAFETY: only this thread uses the word.
                        let place = unsafe { &mut *(place as *mut [u8; 8]) };
                        (writer.write_all(&counts[index].to_ne_bytes()))
                            .and_then(|()| reader.read_exact(place))
                            .map_err(|error| format!("a system call failed: {error}"))?;
                    }
                    if turn % 64 == 0 {
                        thread::yield_now();
                    }
                }
                (counts.iter().enumerate())
                    .try_for_each(|(index, count)| check(index, *count).map(drop))
            })
        });
        let threads = threads.into();
        Self { stop, threads }
    }

    /// Stops, and fails if a write was lost or refused.
    pub fn finish(mut self) -> Result<(), String> {
        self.stop.store(true, SeqCst);
        let outcomes = Vec::from_iter(self.threads.drain(..).map(JoinHandle::join));
        (outcomes.into_iter()).try_for_each(|it| it.unwrap_or(Err("a writer panicked".into())))
    }
}

impl Drop for Scribes {
    fn drop(&mut self) {
        self.stop.store(true, SeqCst);
        self.threads
            .drain(..)
            .for_each(|thread| drop(thread.join()));
    }
}
