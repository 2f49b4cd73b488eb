//! Owned address space, and the list of all that lasts.
//!
//! Every address that this crate maps lies in a [`Mapping`]. Its methods take offsets, which the
//! caller keeps in bounds. One that fails has changed nothing, and none leaves a hole that another
//! thread's `mmap` could fill. That rules out `MREMAP_FIXED` with anything that needs more address
//! space, because the kernel unmaps the target before it checks the limit.

use std::collections::BTreeMap;
use std::ops::Range;

use libc::{MREMAP_DONTUNMAP, MREMAP_FIXED, MREMAP_MAYMOVE};
use orbit_process::fork::{Generation, Guard, Lock};
use orbit_process::heap_bypass::HeapBypass;
use orbit_process::hold::Writers;

use crate::file::{File, file_offset};
use crate::{Error, GIB, HUGE_PAGE, MIB, PAGE, Result};

/// The bytes whose pages are dropped under one hold of the address-space lock.
pub(crate) const GENTLE_STEP: usize = 4 * MIB;
pub(crate) const READ_WRITE: i32 = libc::PROT_READ | libc::PROT_WRITE;

#[derive(Debug)]
pub(crate) struct Listed {
    end: usize,
    area: Option<u64>,
    inherited: bool,
}

/// Every listed [`Mapping`], by its start.
static LIST: Lock<BTreeMap<usize, Listed>> = Lock::new(BTreeMap::new());

pub(crate) fn list() -> Guard<'static, BTreeMap<usize, Listed>> {
    LIST.lock()
}

fn listed_at(address: usize) -> Option<(Option<u64>, Range<usize>)> {
    let list = list();
    let (&start, found) = list.range(..=address).next_back()?;
    (address < found.end).then_some((found.area, start..found.end))
}

/// The id and the reservation of the area that covers `address`, unless that is the heap.
pub fn area_at(address: usize) -> Option<(u64, Range<usize>)> {
    listed_at(address).and_then(|(area, range)| Some((area?, range)))
}

pub(crate) fn is_own(address: usize) -> bool {
    listed_at(address).is_some()
}

/// This crate's lasting mappings, in address order.
pub fn own_ranges() -> Vec<Range<usize>> {
    let _bypass = HeapBypass::enter();
    (list().iter())
        .map(|(&start, listed)| start..listed.end)
        .collect()
}

/// Strikes out the mappings that a forked child did not get.
pub(crate) fn after_fork_in_child() {
    list().retain(|_, listed| listed.inherited);
}

/// What stands behind some addresses.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Backing<'a> {
    Anonymous,
    /// A file from this offset on; writes reach it.
    Shared(&'a File, usize),
    /// A file from this offset on; writes are copied.
    Private(&'a File, usize),
}

/// A range of addresses, unmapped on drop. Until it is listed, it allocates and locks nothing.
#[derive(Debug)]
pub(crate) struct Mapping {
    base: usize,
    len: usize,
    listed: bool,
    /// Set if forked children do not get this mapping.
    only_in: Option<Generation>,
}

impl Mapping {
    fn of(base: usize, len: usize) -> Self {
        Self {
            base,
            len,
            listed: false,
            only_in: None,
        }
    }

    /// Reserves inaccessible addresses that start at a multiple of `align`.
    pub(crate) fn reserve(len: usize, align: usize) -> Result<Self> {
        let mut padded = Self::inaccessible(len + align - PAGE, Backing::Anonymous)?;
        let mut aligned = padded.split_off(padded.base.next_multiple_of(align) - padded.base);
        aligned.split_off(len);
        Ok(aligned)
    }

    /// Reserves these very addresses, unless somebody has one of them.
    pub(crate) fn reserve_at(base: usize, len: usize) -> Result<Self> {
        let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_FIXED_NOREPLACE;
        // SAFETY: this replaces nothing.
        match unsafe { libc::mmap(base as _, len, 0, flags | libc::MAP_NORESERVE, -1, 0) } {
            libc::MAP_FAILED => Err(Error::last("reserve address space")),
            _ => Ok(Self::of(base, len)),
        }
    }

    /// Maps `backing` where the kernel likes, with no access.
    pub(crate) fn inaccessible(len: usize, backing: Backing<'_>) -> Result<Self> {
        // SAFETY: nothing is replaced.
        unsafe { map(None, len, backing) }.map(|base| Self::of(base, len))
    }

    /// Maps `backing` where the kernel likes, readable and writable.
    pub(crate) fn new(len: usize, backing: Backing<'_>) -> Result<Self> {
        let mapping = Self::inaccessible(len, backing)?;
        mapping.open(0..len, READ_WRITE).map(|()| mapping)
    }

    /// As [`Self::new`], at an address where the kernel can map the file's huge pages whole.
    pub(crate) fn for_huge_pages(len: usize, backing: Backing<'_>) -> Result<Self> {
        let (Backing::Shared(_, offset) | Backing::Private(_, offset)) = backing else {
            return Self::new(len, backing);
        };
        let skew = offset % HUGE_PAGE;
        let room = (len >= HUGE_PAGE).then(|| Self::reserve(skew + len, HUGE_PAGE));
        match room {
            Some(Ok(mut room)) => {
                let mapping = room.split_off(skew);
                mapping.fill(0..len, backing).map(|()| mapping)
            }
            _ => Self::new(len, backing),
        }
    }

    /// Lists this mapping, as the reservation of an area if one is named.
    pub(crate) fn listed(mut self, area: Option<u64>) -> Self {
        let (end, inherited) = (self.base + self.len, self.only_in.is_none());
        let entry = Listed {
            end,
            area,
            inherited,
        };
        list().insert(self.base, entry);
        self.listed = true;
        self
    }

    /// Keeps this mapping out of core dumps.
    pub(crate) fn undumped(self) -> Self {
        self.advise(0..self.len, libc::MADV_DONTDUMP);
        self
    }

    /// Lists this mapping, and keeps it out of core dumps and forked children.
    pub(crate) fn hidden(mut self) -> Self {
        let generation = Generation::current();
        self.only_in = (self.advise(0..self.len, libc::MADV_DONTFORK)).then_some(generation);
        self.undumped().listed(None)
    }

    pub(crate) fn base(&self) -> usize {
        self.base
    }

    pub(crate) fn len(&self) -> usize {
        self.len
    }

    /// Gives the bytes from `at` on to a mapping of their own.
    pub(crate) fn split_off(&mut self, at: usize) -> Self {
        let rest = Self::of(self.base + at, self.len - at);
        self.truncate(at, self.listed.then(list));
        rest
    }

    fn truncate(&mut self, len: usize, list: Option<Guard<'_, BTreeMap<usize, Listed>>>) {
        self.len = len;
        match list {
            Some(mut list) if len == 0 => drop(list.remove(&self.base)),
            Some(mut list) => drop(
                list.entry(self.base)
                    .and_modify(|it| it.end = self.base + len),
            ),
            None => {}
        }
    }

    /// Replaces `range` with `backing`. It is inaccessible for a moment, or after a failure.
    pub(crate) fn fill(&self, range: Range<usize>, backing: Backing<'_>) -> Result<()> {
        // SAFETY: the addresses are ours, and are never reached through references.
        unsafe { map(Some(self.base + range.start), range.len(), backing) }?;
        self.open(range, READ_WRITE)
    }

    /// Makes `range` a bare reservation again, and says whether it could.
    pub(crate) fn clear(&self, range: Range<usize>) -> bool {
        let at = Some(self.base + range.start);
        // SAFETY: as in `fill`.
        let cleared = unsafe { map(at, range.len(), Backing::Anonymous) }.is_ok();
        self.advise(range, libc::MADV_DONTDUMP);
        cleared
    }

    /// Leaves a hole at `range`, so this mapping must never be dropped.
    pub(crate) fn give_up(&self, range: Range<usize>) {
        drop(Self::of(self.base + range.start, range.len()));
    }

    /// Reserves part of such a hole again, unless somebody else has it now.
    pub(crate) fn reclaim(&self, range: Range<usize>) -> Result<()> {
        Self::reserve_at(self.base + range.start, range.len()).map(std::mem::forget)
    }

    /// Opens a range that was mapped inaccessible. Under `mlockall(MCL_FUTURE)` the kernel would
    /// otherwise fill it at once, and fill a private mapping with copies that then go stale.
    pub(crate) fn open(&self, range: Range<usize>, protection: i32) -> Result<()> {
        let at = (self.base + range.start) as *mut libc::c_void;
        // SAFETY: the addresses are ours, and neither call changes their contents.
        let opened = unsafe {
            libc::munlock(at, range.len());
            libc::mprotect(at, range.len(), protection) == 0
        };
        opened
            .then_some(())
            .ok_or_else(|| Error::last("map memory"))
    }

    /// Moves the page tables of `range` to a new mapping. `range` stays mapped, with no pages.
    pub(crate) fn lift(&self, range: Range<usize>) -> Result<Self> {
        // Whole page tables move only between addresses with the same alignment. The room is
        // given up before the move, whose target is a mere hint.
        let align = [GIB, HUGE_PAGE]
            .into_iter()
            .find(|&align| range.len() >= align);
        let room = align.and_then(|align| {
            let at = range.start % align;
            Some(Self::reserve(at + range.len(), align).ok()?.base + at)
        });
        let (from, flags) = (self.base + range.start, MREMAP_MAYMOVE | MREMAP_DONTUNMAP);
        // SAFETY: the range is ours, and nothing is replaced.
        let base = unsafe { remap(from, range.len(), range.len(), flags, room.unwrap_or(0)) }?;
        Ok(Self::of(base, range.len()))
    }

    /// Moves the bytes from `from` on to offset `at` of `to` in one step, so that other threads may
    /// be using those addresses. They must be one mapping to the kernel.
    pub(crate) fn move_tail(&mut self, from: usize, to: &Self, at: usize) -> Result<()> {
        self.move_tail_by(from, to.base + at, |remap| remap())
    }

    /// As [`Self::move_tail`], but fails with `EINTR` unless the writers are held throughout.
    pub(crate) fn move_tail_held(
        &mut self,
        from: usize,
        to: &Self,
        at: usize,
        writers: &Writers,
    ) -> Result<()> {
        let broken = Err(Error::System {
            action: "hold an area's writers",
            errno: libc::EINTR,
        });
        self.move_tail_by(from, to.base + at, |remap| {
            writers.while_held(remap).unwrap_or(broken)
        })
    }

    fn move_tail_by(
        &mut self,
        from: usize,
        to: usize,
        run: impl FnOnce(&dyn Fn() -> Result<usize>) -> Result<usize>,
    ) -> Result<()> {
        let (len, list) = (self.len - from, self.listed.then(list));
        // SAFETY: both ranges are ours, and are never reached through references.
        run(&|| unsafe {
            remap(
                self.base + from,
                len,
                len,
                MREMAP_MAYMOVE | MREMAP_FIXED,
                to,
            )
        })?;
        self.truncate(from, list);
        Ok(())
    }

    /// Moves `range` to offset `at`, and says whether it could. That leaves a hole.
    pub(crate) fn move_within(&self, range: Range<usize>, at: usize) -> bool {
        let mut piece = std::mem::ManuallyDrop::new(Self::of(self.base + range.start, range.len()));
        piece.move_tail(0, self, at).is_ok()
    }

    /// Whether the kernel has all of `range` in one mapping, whatever that is.
    pub(crate) fn is_unsplit(&self, range: Range<usize>) -> bool {
        // The kernel checks that first, and only then finds that it cannot grow so far in place.
        // SAFETY: the call always fails.
        let grown = unsafe { remap(self.base + range.start, range.len(), 1 << 46, 0, 0) };
        grown.is_err_and(|error| error.errno() != libc::EFAULT)
    }

    pub(crate) fn advise(&self, range: Range<usize>, advice: i32) -> bool {
        // SAFETY: as in `fill`.
        unsafe { libc::madvise((self.base + range.start) as _, range.len(), advice) == 0 }
    }

    /// Drops the pages of `range`, and says whether it could. The program may have locked them.
    pub(crate) fn discard(&self, range: Range<usize>) -> bool {
        self.advise(range.clone(), libc::MADV_DONTNEED) || {
            // SAFETY: the addresses are ours, and unlocking changes no contents.
            unsafe { libc::munlock(self.base as _, self.len) };
            self.advise(range, libc::MADV_DONTNEED)
        }
    }

    /// Moves a mapping that is not listed to `hint`, or if that is taken, to wherever there is room.
    pub(crate) fn moved_near(self, hint: usize) -> Self {
        let flags = MREMAP_MAYMOVE | MREMAP_DONTUNMAP;
        // SAFETY: the range is ours, and nothing is replaced.
        match unsafe { remap(self.base, self.len, self.len, flags, hint) } {
            Ok(base) => Self::of(base, self.len),
            Err(_) => self,
        }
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
        if self.len > 0 && self.only_in.is_none_or(Generation::is_current) {
            if self.listed {
                let _bypass = HeapBypass::enter();
                list().remove(&self.base);
            }
            // SAFETY: we own the addresses.
            unsafe { libc::munmap(self.base as _, self.len) };
        }
    }
}

/// # Safety
/// As for `mremap`, whose wrapper in glibc does not pass a hint on.
unsafe fn remap(from: usize, len: usize, new_len: usize, flags: i32, to: usize) -> Result<usize> {
    // SAFETY: as the caller promises.
    let moved =
        unsafe { libc::syscall(libc::SYS_mremap, from, len, new_len, i64::from(flags), to) };
    usize::try_from(moved).map_err(|_| Error::last("remap an area"))
}

/// Maps `backing` with no access.
///
/// # Safety
/// Whatever is `at` that address must be ours to replace.
unsafe fn map(at: Option<usize>, len: usize, backing: Backing<'_>) -> Result<usize> {
    let by_descriptor = |kind: i32, fd, offset| {
        let flags = kind | libc::MAP_NORESERVE | at.map_or(0, |_| libc::MAP_FIXED);
        // SAFETY: the caller vouches for the address.
        match unsafe { libc::mmap(at.unwrap_or(0) as _, len, 0, flags, fd, file_offset(offset)) } {
            libc::MAP_FAILED => Err(Error::last("reserve address space")),
            address => Ok(address as usize),
        }
    };
    let (file, offset, kind) = match backing {
        Backing::Anonymous => return by_descriptor(libc::MAP_PRIVATE | libc::MAP_ANONYMOUS, -1, 0),
        Backing::Shared(file, offset) => (file, offset, libc::MAP_SHARED),
        Backing::Private(file, offset) => (file, offset, libc::MAP_PRIVATE),
    };
    if let Some(raw) = file.raw() {
        let mapped = by_descriptor(kind, raw, offset);
        // Another thread may have closed it in between.
        if file.raw().is_some() {
            return mapped;
        }
        drop(mapped.map(|base| at.is_none().then(|| Mapping::of(base, len))));
    }
    let mut grown = grow_seed(file, kind == libc::MAP_SHARED, offset + len)?.split_off(offset);
    grown.advise(0..len, libc::MADV_DODUMP);
    let base = at.unwrap_or(grown.base);
    match at {
        Some(at) => grown.move_tail(0, &Mapping::of(at, 0), 0)?,
        None => grown.len = 0,
    }
    Ok(base)
}

/// Maps the first `len` bytes of `file` without its descriptor.
fn grow_seed(file: &File, shared: bool, len: usize) -> Result<Mapping> {
    let seed = file.seed(shared).ok_or(Error::System {
        action: "map a file whose descriptor the program has closed",
        errno: libc::EBADF,
    })?;
    let mut copy = seed.lift(0..PAGE)?;
    copy.open(0..PAGE, libc::PROT_NONE)?;
    // SAFETY: the copy is ours, and nothing is replaced.
    copy.base = unsafe { remap(copy.base, PAGE, len, MREMAP_MAYMOVE, 0) }?;
    copy.len = len;
    Ok(copy)
}
