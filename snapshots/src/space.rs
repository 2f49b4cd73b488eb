//! An area's addresses, and its growth.
//!
//! Growth has a lock of its own, under which nothing is allocated and no other lock is taken, so
//! the process's global allocator may grow an area. `len <= mapped <= reserved`, and the first
//! `mapped` bytes stay accessible until the area is destroyed.

use std::ops::Range;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::sync::{Arc, Mutex};

use crate::mapping::{Backing, Mapping};
use crate::pages::{Page, bytes};
use crate::sys::{Fd, lock};
use crate::{Error, GIB, MAX_RESERVE, PAGE, Result};

static NEXT_ID: AtomicU64 = AtomicU64::new(1);

#[derive(Debug, Default)]
pub(crate) struct Growth {
    pub(crate) mapped: usize,
    /// The file that new pages share. Without one they are anonymous.
    pub(crate) file: Option<Arc<Fd>>,
}

#[derive(Debug)]
pub(crate) struct Space {
    pub(crate) id: u64,
    pub(crate) mapping: Mapping,
    pub(crate) growth: Mutex<Growth>,
    len: AtomicUsize,
}

impl Space {
    pub(crate) fn reserve(wanted: usize, heap: bool) -> Result<Self> {
        if wanted > MAX_RESERVE {
            return Err(Error::TooLarge {
                wanted,
                limit: MAX_RESERVE,
            });
        }
        let id = NEXT_ID.fetch_add(1, Relaxed);
        // At this alignment `mremap` moves a GiB of page tables by rewriting one entry.
        let mapping = Mapping::reserve(wanted.max(1).next_multiple_of(GIB), GIB)?;
        let mapping = if heap { mapping } else { mapping.of_area(id) };
        Ok(Self {
            id,
            mapping,
            growth: Mutex::default(),
            len: AtomicUsize::new(0),
        })
    }

    pub(crate) fn base(&self) -> usize {
        self.mapping.base()
    }

    pub(crate) fn reserved(&self) -> usize {
        self.mapping.len()
    }

    pub(crate) fn len(&self) -> usize {
        self.len.load(Acquire)
    }

    /// The host's page with this index, which must be mapped.
    pub(crate) fn page(&self, index: usize) -> Page {
        // SAFETY: callers pass pages below `mapped`, and none once the area is destroyed.
        unsafe { Page::at(self.base() + index * PAGE) }
    }

    pub(crate) fn addresses(&self, pages: &Range<usize>) -> Range<usize> {
        let offsets = bytes(pages);
        self.base() + offsets.start..self.base() + offsets.end
    }

    pub(crate) fn pages(&self, addresses: &Range<usize>) -> Range<usize> {
        (addresses.start - self.base()) / PAGE..(addresses.end - self.base()) / PAGE
    }

    pub(crate) fn grow(&self, len: usize) -> Result<()> {
        let (old, reserved) = (self.len(), self.reserved());
        if len <= old {
            return Ok(());
        }
        if len > reserved {
            return Err(Error::Full {
                wanted: len - old,
                reserved,
            });
        }
        let len = len.next_multiple_of(PAGE);
        let mut growth = lock(&self.growth);
        if len > growth.mapped {
            let start = growth.mapped;
            let end = len
                .max(start + start / 8)
                .next_multiple_of(16 * PAGE)
                .min(reserved);
            let file = growth.file.as_deref();
            let backing = file.map_or(Backing::Anonymous, |file| Backing::Shared(file, start));
            self.mapping.fill(start..end, backing)?;
            growth.mapped = end;
        }
        self.len.fetch_max(len, Release);
        Ok(())
    }
}
