//! Huge pages for the dense blocks of an area's file.
//!
//! They spare the host and the guest a fault for each 4 KiB. `MADV_COLLAPSE` makes one whatever
//! `shmem_enabled` says, short of `deny`, but it fills the block's holes. So while the file changes,
//! the background *scans* it for blocks that are nearly all data. The bytes stay as they are.

use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use orbit_process::fork;

use crate::file::File;
use crate::mapping::{Backing, Mapping};
use crate::pages::Bits;
use crate::{BLOCK, HUGE_PAGE, MIB, PAGE};

/// A shorter area keeps small pages.
pub const HUGE_FROM: usize = 8 * MIB;
/// A block with more pages of zeros than this is sparse.
const MOST_ZEROS: usize = BLOCK / 8;
/// Over all blocks, each may add this many on average, which is 1.4%.
const MEAN_ZEROS: usize = 7;
/// The pause between two looks at the file's size. It doubles while that stays, and then they end.
const PAUSE: (Duration, Duration) = (Duration::from_millis(4), Duration::from_secs(2));
/// The pause after a scan is at least this many times the work that it gained nothing new by.
const REST: u32 = 200;
const MADV_COLLAPSE: i32 = 25;

/// Whether the environment lets areas have huge pages. Allocates nothing.
pub(crate) fn are_wanted() -> bool {
    // SAFETY: the name is a C string, and so is the value, which is read at once.
    unsafe {
        let value = libc::getenv(c"ORBIT_HUGE_PAGES".as_ptr());
        value.is_null() || std::ffi::CStr::from_ptr(value) != c"0"
    }
}

/// Makes one huge page of a block of the file, and otherwise returns the kernel's reason. A mapping
/// of our own serves whatever the host's is. Allocates nothing.
pub(crate) fn collapse(file: &File, block: usize) -> Result<(), i32> {
    let mapping = Mapping::for_huge_pages(HUGE_PAGE, Backing::Shared(file, block * HUGE_PAGE));
    let mapping = mapping.map_err(|error| error.errno())?;
    mapping.advise(0..HUGE_PAGE, libc::MADV_DONTFORK);
    // The kernel refuses a block with no page at all.
    mapping.advise(0..PAGE, libc::MADV_POPULATE_READ);
    match mapping.advise(0..HUGE_PAGE, MADV_COLLAPSE) {
        true => Ok(()),
        false => Err(std::io::Error::last_os_error().raw_os_error().unwrap_or(0)),
    }
}

/// Takes a huge page and frees it, so that the kernel has one at hand. A hypervisor can take
/// milliseconds to supply one, and a block's users wait for as long as its collapse lasts.
fn warm_a_huge_page() {
    if let Ok(page) = Mapping::reserve(HUGE_PAGE, HUGE_PAGE)
        && page.fill(0..HUGE_PAGE, Backing::Anonymous).is_ok()
        && page.advise(0..HUGE_PAGE, libc::MADV_HUGEPAGE)
    {
        page.advise(0..PAGE, libc::MADV_POPULATE_WRITE);
    }
}

/// One block to look at, which needs no lock.
#[derive(Debug)]
pub(crate) struct Candidate {
    file: Arc<File>,
    block: usize,
    most_zeros: usize,
}

/// What became of it.
#[derive(Debug)]
pub(crate) struct Verdict {
    pub(crate) block: usize,
    outcome: Outcome,
    work: Duration,
}

#[derive(Debug)]
enum Outcome {
    Huge {
        zeros: usize,
    },
    /// The next block that may have data.
    Sparse {
        next: usize,
    },
    Refused(i32),
}

impl Candidate {
    /// Before Linux 6.4 a block passes for a hole while it collapses. So that must not happen while the
    /// file `is_shared` with a forked child, which skips holes as it copies it.
    pub(crate) fn examine(self, is_shared: impl FnOnce() -> bool) -> Verdict {
        // SAFETY: it has no preconditions.
        let clock = || orbit_process::threads::cpu_time(unsafe { libc::gettid() });
        let started = clock().unwrap_or_default();
        let outcome = match self.count_zeros() {
            Ok(zeros) => {
                warm_a_huge_page();
                fork::without_forks(|| match is_shared() {
                    true => Err(libc::EAGAIN),
                    false => collapse(&self.file, self.block),
                })
                .map_or_else(Outcome::Refused, |()| Outcome::Huge { zeros })
            }
            Err(next) => Outcome::Sparse { next },
        };
        Verdict {
            block: self.block,
            outcome,
            work: clock().unwrap_or_default().saturating_sub(started),
        }
    }

    /// Pages that a reader has filled in count as holes. Reading through the descriptor fills none.
    fn count_zeros(&self) -> Result<usize, usize> {
        const PIECE: usize = 16;
        let (mut page, end) = (self.block * BLOCK, (self.block + 1) * BLOCK);
        let (mut zeros, mut buffer) = (0, vec![0_u64; PIECE * PAGE / 8]);
        while page < end {
            let data = self.file.data_from(page).ok_or(usize::MAX)?;
            let pages = data.min(end)..data.saturating_add(PIECE).min(end);
            zeros += pages.start - page;
            if zeros <= self.most_zeros
                && self.file.read(pages.clone(), buffer.as_mut_ptr() as usize)
            {
                let read = buffer.chunks(PAGE / 8).take(pages.len());
                zeros += read.filter(|words| **words == [0; PAGE / 8]).count();
            } else {
                return Err((data / BLOCK).max(self.block + 1));
            }
            page = pages.end;
        }
        (zeros <= self.most_zeros)
            .then_some(zeros)
            .ok_or(self.block + 1)
    }
}

#[derive(Debug, Default)]
pub(crate) struct Huge {
    /// The blocks that are huge, and those that ever were.
    now: Bits,
    ever: Bits,
    zeros: usize,
    due: Option<Instant>,
    pause: Duration,
    /// The file's pages and the writes to it, when the last scan began.
    scanned: (usize, u64),
    /// The next block, during a scan.
    next: Option<usize>,
    /// The block of the [`Candidate`] that is out.
    examined: Option<usize>,
    vain_work: Duration,
    rested_at: Option<Instant>,
    refused: bool,
}

impl Huge {
    pub(crate) fn bytes(&self) -> usize {
        self.now.len() * HUGE_PAGE
    }

    pub(crate) fn covers(&self, page: usize) -> bool {
        self.now.contains(page / BLOCK)
    }

    /// Notes that the file of an area of `len` bytes may be changing.
    pub(crate) fn watch(&mut self, len: usize) {
        if self.due.is_none() && len >= HUGE_FROM && !self.refused {
            self.refused = !are_wanted();
            self.pause = PAUSE.0;
            self.due = (!self.refused).then(|| Instant::now() + PAUSE.0);
        }
    }

    pub(crate) fn stop(&mut self) {
        (self.due, self.next, self.scanned.0) = (None, None, 0);
    }

    /// Whether more stirring would be news.
    pub(crate) fn is_dormant(&self) -> bool {
        self.due.is_none() && !self.refused
    }

    pub(crate) fn due(&self) -> Option<Instant> {
        self.due.max(self.due.and(self.rested_at))
    }

    /// Whether some of these pages may be about to collapse, which would fill them again if freed now.
    pub(crate) fn may_fill(&self, pages: &Range<usize>) -> bool {
        let blocks = pages.start / BLOCK..pages.end.div_ceil(BLOCK);
        self.examined.is_some_and(|block| blocks.contains(&block))
    }

    /// Freeing these pages has split their huge ones. Allocates nothing.
    pub(crate) fn discard(&mut self, pages: &Range<usize>) {
        (self.now).remove_all(pages.start / BLOCK..pages.end.div_ceil(BLOCK));
    }

    /// Does the work that is due, for a file of `len` bytes that has had so many `writes`.
    pub(crate) fn work(&mut self, file: &Arc<File>, len: usize, writes: u64) -> Option<Candidate> {
        let now = Instant::now();
        if self.next.is_none() {
            let (used, last) = (file.pages_in_use().unwrap_or(0), self.scanned);
            if used.abs_diff(last.0) < BLOCK / 8 && writes - last.1 < BLOCK as u64 / 2 {
                self.pause *= 2;
                self.due = (self.pause < PAUSE.1).then(|| now + self.pause);
                return None;
            }
            (self.scanned, self.next) = ((used, writes), Some(0));
        }
        let block = self.next.map(|next| self.now.first_absent(next));
        self.next = block.filter(|&block| block < len / HUGE_PAGE);
        if self.next.is_none() {
            self.rested_at = Some(now + std::mem::take(&mut self.vain_work) * REST);
            (self.pause, self.due) = (PAUSE.0, Some(now + PAUSE.0));
        }
        self.examined = self.next;
        let allowed = (self.ever.len() + 1) * MEAN_ZEROS;
        Some(Candidate {
            file: file.clone(),
            block: self.next?,
            most_zeros: allowed
                .saturating_sub(self.zeros)
                .clamp(MEAN_ZEROS, MOST_ZEROS),
        })
    }

    /// Learns the verdict, and says whether the block is huge.
    pub(crate) fn record(
        &mut self,
        Verdict {
            block,
            outcome,
            work,
        }: Verdict,
    ) -> bool {
        self.examined = None;
        let next = match outcome {
            Outcome::Huge { zeros } => {
                self.now.insert(block);
                match self.ever.insert(block) {
                    true => self.zeros += zeros,
                    false => self.vain_work += work,
                }
                self.next = self.next.map(|_| block + 1);
                return true;
            }
            Outcome::Sparse { next } => next,
            // An old kernel says this, and so does one that is set against huge pages.
            Outcome::Refused(libc::EINVAL) if self.ever.len() == 0 => {
                self.refused = true;
                self.stop();
                return false;
            }
            // With no huge page to be had, the rest would fare no better.
            Outcome::Refused(libc::ENOMEM | libc::EBUSY) => usize::MAX,
            // A page was in use by the kernel, so the next scan need not wait for a change.
            Outcome::Refused(libc::EAGAIN) => {
                self.scanned.0 = 0;
                block + 1
            }
            Outcome::Refused(_) => block + 1,
        };
        self.vain_work += work;
        self.next = self.next.map(|_| next);
        false
    }
}
