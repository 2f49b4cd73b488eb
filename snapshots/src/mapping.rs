//! Owned address space, and the list of all of it.
//!
//! Every address that this crate maps lies in a [`Mapping`]. Its methods take offsets, which the
//! caller keeps in bounds, and never leave a hole that another thread's `mmap` could fill.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Mutex;

use crate::aside::Aside;
use crate::sys::{Epoch, Fd, file_offset, lock};
use crate::{Error, MIB, PAGE, Result, register_fork_handlers};

/// The bytes whose pages are dropped under one hold of the address-space lock.
pub(crate) const GENTLE_STEP: usize = 4 * MIB;

const READ_WRITE: i32 = libc::PROT_READ | libc::PROT_WRITE;
const ANONYMOUS: i32 = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS;

#[derive(Debug)]
pub(crate) struct Listed {
    end: usize,
    area: Option<u64>,
    inherited: bool,
}

/// Every [`Mapping`], by its start.
pub(crate) static LIST: Mutex<BTreeMap<usize, Listed>> = Mutex::new(BTreeMap::new());

/// The id and the reservation of the area that covers `address`, unless that is the heap.
pub fn area_at(address: usize) -> Option<(u64, Range<usize>)> {
    register_fork_handlers();
    let list = lock(&LIST);
    let (&start, found) = list.range(..=address).next_back()?;
    (address < found.end).then_some((found.area?, start..found.end))
}

/// All of this crate's mappings, in address order.
pub fn own_ranges() -> Vec<Range<usize>> {
    let _aside = Aside::enter();
    register_fork_handlers();
    lock(&LIST)
        .iter()
        .map(|(&start, listed)| start..listed.end)
        .collect()
}

/// Strikes out the mappings that a forked child did not get.
pub(crate) fn after_fork_in_child() {
    lock(&LIST).retain(|_, listed| listed.inherited);
}

/// What stands behind some addresses.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Backing<'a> {
    Anonymous,
    /// A file from this offset on; writes reach it.
    Shared(&'a Fd, usize),
    /// A file from this offset on; writes are copied.
    Private(&'a Fd, usize),
}

/// A range of addresses, unmapped on drop.
#[derive(Debug)]
pub(crate) struct Mapping {
    base: usize,
    len: usize,
    /// Set if forked children do not get this mapping.
    only_in: Option<Epoch>,
}

impl Mapping {
    /// Reserves inaccessible addresses that start at a multiple of `align`.
    pub(crate) fn reserve(len: usize, align: usize) -> Result<Self> {
        let padded = len + align - PAGE;
        // SAFETY: the kernel picks a free address.
        let raw = unsafe { mmap(0, padded, 0, Backing::Anonymous) }?;
        let base = raw.next_multiple_of(align);
        for spare in [raw..base, base + len..raw + padded] {
            if !spare.is_empty() {
                // SAFETY: the padding was just mapped, and nothing points into it.
                unsafe { libc::munmap(spare.start as _, spare.len()) };
            }
        }
        let mapping = Self::listed(base, len);
        mapping.advise(0..len, libc::MADV_DONTDUMP);
        Ok(mapping)
    }

    /// Maps `backing`, readable and writable, where the kernel likes.
    pub(crate) fn new(len: usize, backing: Backing<'_>) -> Result<Self> {
        // SAFETY: the kernel picks a free address.
        let mapping = Self::listed(unsafe { mmap(0, len, 0, backing) }?, len);
        mapping.open(&(0..len))?;
        Ok(mapping)
    }

    fn listed(base: usize, len: usize) -> Self {
        lock(&LIST).insert(
            base,
            Listed {
                end: base + len,
                area: None,
                inherited: true,
            },
        );
        Self {
            base,
            len,
            only_in: None,
        }
    }

    /// Lists this mapping as an area's reservation.
    pub(crate) fn of_area(self, id: u64) -> Self {
        lock(&LIST)
            .entry(self.base)
            .and_modify(|listed| listed.area = Some(id));
        self
    }

    /// Keeps this mapping out of core dumps and forked children.
    pub(crate) fn hidden(mut self) -> Self {
        self.advise(0..self.len, libc::MADV_DONTDUMP);
        let mut list = lock(&LIST);
        if self.advise(0..self.len, libc::MADV_DONTFORK) {
            list.entry(self.base)
                .and_modify(|listed| listed.inherited = false);
            self.only_in = Some(Epoch::now());
        }
        drop(list);
        self
    }

    pub(crate) fn base(&self) -> usize {
        self.base
    }

    pub(crate) fn len(&self) -> usize {
        self.len
    }

    /// Replaces `range` with `backing`. It is inaccessible for a moment on the way.
    pub(crate) fn fill(&self, range: Range<usize>, backing: Backing<'_>) -> Result<()> {
        // SAFETY: the addresses are ours, and are never reached through references.
        unsafe {
            mmap(
                self.base + range.start,
                range.len(),
                libc::MAP_FIXED,
                backing,
            )
        }?;
        self.open(&range)
    }

    /// Replaces `range` with `backing` in one step, so that other threads may be using it.
    pub(crate) fn swap(&self, range: Range<usize>, backing: Backing<'_>) -> Result<()> {
        // What can fail for lack of memory happens here, before `range` is touched.
        let mut fresh = Self::new(range.len(), backing)?;
        let (to, flags) = (
            self.base + range.start,
            libc::MREMAP_MAYMOVE | libc::MREMAP_FIXED,
        );
        let mut list = lock(&LIST);
        // SAFETY: both ranges are ours, and are never reached through references.
        if unsafe { libc::mremap(fresh.base as _, fresh.len, fresh.len, flags, to) } as usize != to
        {
            let error = Error::last("remap an area");
            drop(list);
            return Err(error);
        }
        list.remove(&fresh.base);
        fresh.len = 0;
        Ok(())
    }

    /// Makes `range` a bare reservation again.
    pub(crate) fn clear(&self, range: Range<usize>) {
        let at = self.base + range.start;
        // SAFETY: as in `fill`.
        if unsafe { mmap(at, range.len(), libc::MAP_FIXED, Backing::Anonymous) }.is_ok() {
            self.advise(range, libc::MADV_DONTDUMP);
        }
    }

    /// Opens a range that was mapped inaccessible. Under `mlockall(MCL_FUTURE)` the kernel would
    /// otherwise fill it at once, and fill a private mapping with copies that then go stale.
    fn open(&self, range: &Range<usize>) -> Result<()> {
        let at = (self.base + range.start) as *mut libc::c_void;
        // SAFETY: the addresses are ours, and neither call changes their contents.
        let opened = unsafe {
            libc::munlock(at, range.len());
            libc::mprotect(at, range.len(), READ_WRITE) == 0
        };
        opened
            .then_some(())
            .ok_or_else(|| Error::last("map memory"))
    }

    /// Moves the mapping of `range`, page tables included, to offset `at` of `to`. `range` stays
    /// mapped, with no pages. On failure `to` may be left inaccessible there.
    pub(crate) fn move_tables(&self, range: Range<usize>, to: &Self, at: usize) -> bool {
        let flags = libc::MREMAP_MAYMOVE | libc::MREMAP_FIXED | libc::MREMAP_DONTUNMAP;
        let (from, to, len) = (self.base + range.start, to.base + at, range.len());
        // SAFETY: both ranges are ours, and are never reached through references.
        if unsafe { libc::mremap(from as _, len, len, flags, to) } as usize == to {
            return true;
        }
        // The kernel may unmap the target before it refuses.
        // SAFETY: this replaces nothing.
        let _ = unsafe { mmap(to, len, libc::MAP_FIXED_NOREPLACE, Backing::Anonymous) };
        false
    }

    pub(crate) fn advise(&self, range: Range<usize>, advice: i32) -> bool {
        // SAFETY: as in `fill`.
        unsafe { libc::madvise((self.base + range.start) as _, range.len(), advice) == 0 }
    }

    /// Unmaps in small steps, so that no other thread waits long for the address-space lock.
    pub(crate) fn drop_gently(self) {
        for start in (0..self.len).step_by(GENTLE_STEP) {
            self.advise(
                start..self.len.min(start + GENTLE_STEP),
                libc::MADV_DONTNEED,
            );
        }
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        if self.len > 0 && self.only_in.is_none_or(Epoch::is_current) {
            let _aside = Aside::enter();
            lock(&LIST).remove(&self.base);
            // SAFETY: we own the addresses.
            unsafe { libc::munmap(self.base as _, self.len) };
        }
    }
}

/// Maps `backing` with no access.
///
/// # Safety
/// Whatever `placement` replaces at `at` must be ours to replace.
unsafe fn mmap(at: usize, len: usize, placement: i32, backing: Backing<'_>) -> Result<usize> {
    let (kind, fd, offset) = match backing {
        Backing::Anonymous => (ANONYMOUS, -1, 0),
        Backing::Shared(file, offset) => (libc::MAP_SHARED, file.raw(), offset),
        Backing::Private(file, offset) => (libc::MAP_PRIVATE, file.raw(), offset),
    };
    let flags = kind | placement | libc::MAP_NORESERVE;
    // SAFETY: the caller vouches for the address.
    match unsafe {
        libc::mmap(
            at as _,
            len,
            libc::PROT_NONE,
            flags,
            fd,
            file_offset(offset),
        )
    } {
        libc::MAP_FAILED => Err(Error::last("reserve address space")),
        address => Ok(address as usize),
    }
}
