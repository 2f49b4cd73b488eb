//! Host memory that the VMM owns.

use std::io;
use std::ops::Range;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::sync::Arc;

use orbit_process::fork::Generation;

use super::OrbitFile;
use crate::{Error, HUGE_PAGE, PAGE, Result};

const READ_WRITE: i32 = libc::PROT_READ | libc::PROT_WRITE;
const SPARSE: i32 = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE;
const REPLACE: i32 = libc::MREMAP_MAYMOVE | libc::MREMAP_FIXED;
const MAPPING: &str = "map memory for the orbit";

/// A range of addresses that is ours until dropped, and left out of core dumps.
///
/// It is only ever reached through raw pointers and atomics, so replacing its pages is safe. Methods
/// take offsets, and refuse those outside the mapping.
#[derive(Debug)]
pub(crate) struct Mapping {
    start: u64,
    size: u64,
    /// The process that has the mapping, if a forked child does not.
    only_in: Option<Generation>,
    /// Where its pages are, if another process can map them too.
    file: Option<Arc<OrbitFile>>,
}

impl Mapping {
    /// Addresses for zeroed memory, aligned to a huge page and closed until [`Self::open`].
    ///
    /// Some hosts touch all their writable mappings, with `mlockall` or to test memory after a
    /// crash. They must not find gigabytes of ours.
    pub(crate) fn sparse(size: u64) -> Result<Self> {
        Ok(Self::sparse_inherited(size)?.not_inherited())
    }

    /// As [`Self::sparse`], and a forked child gets a copy.
    pub(crate) fn sparse_inherited(size: u64) -> Result<Self> {
        // Linux aligns large mappings by itself since 6.7, and trimming one is slow.
        let mut mapping = Self::anywhere(size, libc::PROT_NONE, SPARSE, -1)?;
        if !mapping.start.is_multiple_of(HUGE_PAGE) {
            mapping = Self::anywhere(size + HUGE_PAGE, libc::PROT_NONE, SPARSE, -1)?;
            let start = mapping.start.next_multiple_of(HUGE_PAGE);
            let end = mapping.start + mapping.size;
            for (from, to) in [(mapping.start, start), (start + size, end)] {
                // SAFETY: this is padding of the mapping just made. An empty range is refused.
                unsafe { libc::munmap(from as _, (to - from) as usize) };
            }
            (mapping.start, mapping.size) = (start, size);
        }
        super::own::add(mapping.start..mapping.start + size);
        mapping.set_attributes(0..size);
        Ok(mapping)
    }

    /// Has sparse memory that is still closed keep its pages in `file`, if there is one.
    pub(crate) fn in_file(mut self, file: &Option<Arc<OrbitFile>>) -> Result<Self> {
        self.file.clone_from(file);
        if file.is_some() {
            self.put_zeros(0..self.size, libc::PROT_NONE)?;
        }
        Ok(self)
    }

    pub(crate) fn is_in_file(&self) -> bool {
        self.file.is_some()
    }

    /// Follows its file, which was replaced. The first `kept` bytes stay, and the rest is closed.
    pub(crate) fn move_to_new_file(&self, kept: u64) -> Result<()> {
        let open = kept.next_multiple_of(HUGE_PAGE).min(self.size);
        if kept != 0 {
            self.fill(0..kept, self.start)?;
            self.put_zeros(0..open, READ_WRITE)?;
        }
        if open < self.size {
            self.put_zeros(open..self.size, libc::PROT_NONE)?;
        }
        Ok(())
    }

    /// Copies the host's memory at `from` to these open pages, and returns how much could be read.
    pub(crate) fn fill(&self, offsets: Range<u64>, from: u64) -> Result<u64> {
        let positions = self.positions(&offsets);
        match (self.file.as_ref()).map(|file| file.write(positions.clone(), from)) {
            // The host has lowered `ulimit -f` since, which does not bound a mapping.
            Some(Err(error)) if error.errno() == libc::EFBIG => {}
            Some(written) => return written,
            None => {}
        }
        let pages = positions
            .step_by(PAGE as usize)
            .zip((from..).step_by(PAGE as usize));
        // SAFETY: the target is a page of ours.
        let is_copied = |&(to, from): &_| unsafe { copy_fragile(from, to, PAGE as usize) };
        Ok(pages.take_while(is_copied).count() as u64 * PAGE)
    }

    fn positions(&self, offsets: &Range<u64>) -> Range<u64> {
        let (address, size) = self.span(offsets);
        address as u64..address as u64 + size as u64
    }

    /// Opens sparse memory whose used part grows from `used.start` to `used.end`, in whole huge pages.
    pub(crate) fn open(&self, used: Range<u64>) -> Result<()> {
        let [from, to] = [used.start, used.end].map(|end| end.next_multiple_of(HUGE_PAGE));
        if from >= to {
            return Ok(());
        }
        self.protect(from..to.min(self.size), READ_WRITE)
    }

    /// A mapping at an unused address.
    fn anywhere(size: u64, protection: i32, flags: i32, fd: i32) -> Result<Self> {
        let seed = Self::seed(0, protection, flags, fd, 0)?;
        Ok(Self {
            start: seed.grow(size, libc::MREMAP_MAYMOVE, 0)?,
            size,
            only_in: None,
            file: None,
        })
    }

    /// One page, at an unused address, from which a mapping is grown.
    ///
    /// After the host's `mlockall(MCL_FUTURE)`, `mmap` would fill all of a large mapping with pages,
    /// or refuse it. One that grows from an unlocked page stays unlocked.
    fn seed(at: u64, protection: i32, flags: i32, fd: i32, position: i64) -> Result<Self> {
        let flags = flags
            | if at == 0 {
                0
            } else {
                libc::MAP_FIXED_NOREPLACE
            };
        // SAFETY: no mapping is replaced.
        let start = unsafe { libc::mmap(at as _, PAGE as usize, 0, flags, fd, position) };
        if start == libc::MAP_FAILED {
            return Err(Error::last_os(MAPPING));
        }
        let seed = Self {
            start: start as u64,
            size: PAGE,
            only_in: None,
            file: None,
        };
        // SAFETY: the page is ours.
        unsafe { libc::munlock(start, PAGE as usize) };
        if protection != libc::PROT_NONE {
            seed.protect(0..PAGE, protection)?;
        }
        Ok(seed)
    }

    /// Grows a seed, and leaves it mapped for the caller. `target` is zero, or a range of ours.
    fn grow(self, size: u64, flags: i32, target: u64) -> Result<u64> {
        // SAFETY: the seed is ours, and so is anything that it replaces.
        let start = unsafe { libc::mremap(self.start as _, PAGE as _, size as _, flags, target) };
        if start == libc::MAP_FAILED {
            return Err(Error::last_os(MAPPING));
        }
        std::mem::forget(self);
        Ok(start as u64)
    }

    /// Keeps unused `addresses` from any other use, for good.
    pub(crate) fn reserve(addresses: Range<u64>) -> Result<()> {
        let seed = Self::seed(addresses.start, libc::PROT_NONE, SPARSE, -1, 0)?;
        seed.advise(0..PAGE, libc::MADV_DONTDUMP);
        seed.grow(addresses.end - addresses.start, 0, 0).map(drop)
    }

    /// A private mapping of the start of `file`.
    pub(crate) fn private(file: BorrowedFd<'_>, size: u64) -> Result<Self> {
        let flags = libc::MAP_PRIVATE | libc::MAP_NORESERVE;
        let mapping = Self::anywhere(size, READ_WRITE, flags, file.as_raw_fd())?;
        mapping.set_attributes(0..size);
        Ok(mapping.not_inherited())
    }

    /// A shared mapping of the start of `file`.
    pub(crate) fn shared(file: BorrowedFd<'_>, size: u64) -> Result<Self> {
        let mapping = Self::anywhere(size, READ_WRITE, libc::MAP_SHARED, file.as_raw_fd())?;
        mapping.advise(0..size, libc::MADV_DONTDUMP);
        Ok(mapping.not_inherited())
    }

    /// A second mapping of the pages of a shared one, which outlives it.
    pub(crate) fn duplicate(shared: &Range<u64>) -> Result<Self> {
        let size = shared.end - shared.start;
        // SAFETY: with an old size of zero, nothing is unmapped.
        let start = unsafe { libc::mremap(shared.start as _, 0, size as _, libc::MREMAP_MAYMOVE) };
        if start == libc::MAP_FAILED {
            return Err(Error::last_os("share a mapping with the orbit"));
        }
        super::own::add(start as u64..start as u64 + size);
        Ok(Self {
            start: start as u64,
            size,
            only_in: None,
            file: None,
        }
        .not_inherited())
    }

    /// Takes over what another has mapped.
    ///
    /// # Safety
    ///
    /// Nobody else unmaps it, or uses it once this is dropped.
    pub(crate) unsafe fn adopt(start: u64, size: u64) -> Self {
        Self {
            start,
            size,
            only_in: None,
            file: None,
        }
    }

    /// The first `size` bytes, and the rest.
    pub(crate) fn split(mut self, size: u64) -> (Self, Self) {
        let size = size.min(self.size);
        let rest = Self {
            start: self.start + size,
            size: self.size - size,
            only_in: self.only_in,
            file: self.file.clone(),
        };
        self.size = size;
        (self, rest)
    }

    /// Keeps it from forked children.
    pub(crate) fn not_inherited(mut self) -> Self {
        self.only_in = Some(Generation::current());
        self.advise(0..self.size, libc::MADV_DONTFORK);
        self
    }

    fn set_attributes(&self, offsets: Range<u64>) {
        self.advise(offsets.clone(), libc::MADV_DONTDUMP);
        // Where huge pages are the default, one touched stack page would cost 2 MiB.
        self.advise(offsets.clone(), libc::MADV_NOHUGEPAGE);
        if self.only_in.is_some() {
            self.advise(offsets, libc::MADV_DONTFORK);
        }
    }

    pub(crate) fn start(&self) -> u64 {
        self.start
    }

    pub(crate) fn size(&self) -> u64 {
        self.size
    }

    /// The address and size of `offsets`. The size is zero if they are not all inside.
    fn span(&self, offsets: &Range<u64>) -> (*mut libc::c_void, usize) {
        if offsets.start > offsets.end || offsets.end > self.size {
            return (self.start as _, 0);
        }
        (
            (self.start + offsets.start) as _,
            (offsets.end - offsets.start) as usize,
        )
    }

    /// Gives advice whose failure costs nothing but speed or tidiness.
    pub(crate) fn advise(&self, offsets: Range<u64>, advice: i32) {
        let (address, size) = self.span(&offsets);
        // SAFETY: the range is ours.
        unsafe { libc::madvise(address, size, advice) };
    }

    /// Drops the pages, so that they read as zeros or as their file. KVM forgets them too.
    pub(crate) fn discard(&self, offsets: Range<u64>) {
        (self.file.iter()).for_each(|file| file.punch(self.positions(&offsets)));
        let (address, size) = self.span(&offsets);
        // SAFETY: the range is ours.
        unsafe {
            if libc::madvise(address, size, libc::MADV_DONTNEED) != 0 {
                // The host has called `mlockall`, and locked pages cannot be dropped.
                libc::munlock(self.start as _, self.size as usize);
                libc::madvise(address, size, libc::MADV_DONTNEED);
            }
        }
    }

    /// Sets the protection. Passing through none makes KVM forget the pages.
    pub(crate) fn protect(&self, offsets: Range<u64>, protection: i32) -> Result<()> {
        let (address, size) = self.span(&offsets);
        // SAFETY: the range is ours.
        match unsafe { libc::mprotect(address, size, protection) } {
            0 => Ok(()),
            _ => Err(Error::last_os("protect the orbit's memory")),
        }
    }

    /// Puts zeroed memory in the place of whatever is at `offsets`.
    pub(crate) fn renew(&self, offsets: Range<u64>) -> Result<()> {
        (self.file.iter()).for_each(|file| file.punch(self.positions(&offsets)));
        self.put_zeros(offsets, READ_WRITE)
    }

    /// Maps what it has where nothing else was put: anonymous memory, or its own part of its file.
    fn put_zeros(&self, offsets: Range<u64>, protection: i32) -> Result<()> {
        let (address, size) = self.span(&offsets);
        let seed = match &self.file {
            Some(file) => file.with(|file| {
                let position = (address as u64).cast_signed();
                Self::seed(0, protection, libc::MAP_SHARED, file.as_raw_fd(), position)
            })?,
            None => Self::seed(0, protection, SPARSE, -1, 0),
        };
        seed?.grow(size as u64, REPLACE, address as u64)?;
        self.set_attributes(offsets);
        Ok(())
    }

    /// Puts part of a file in the place of whatever is at `offsets`.
    pub(crate) fn map_file(
        &self,
        offsets: Range<u64>,
        (protection, sharing): (i32, i32),
        file: BorrowedFd<'_>,
        position: i64,
    ) -> Result<()> {
        let (address, size) = self.span(&offsets);
        let seed = Self::seed(0, protection, sharing, file.as_raw_fd(), position)?;
        seed.grow(size as u64, REPLACE, address as u64)?;
        self.set_attributes(offsets);
        Ok(())
    }

    /// Moves all of `other` to `offset`.
    pub(crate) fn absorb(&self, offset: u64, other: Self) -> Result<()> {
        let range = other.start..other.start + other.size;
        super::own::remove(range, || other.remap(0..other.size, self, offset, 0))?;
        std::mem::forget(other);
        Ok(())
    }

    /// Moves the pages at `offsets` to the same offsets in `to`, and leaves zeros behind.
    pub(crate) fn give_pages(&self, offsets: Range<u64>, to: &Self) -> Result<()> {
        self.remap(offsets.clone(), to, offsets.start, libc::MREMAP_DONTUNMAP)?;
        if to.only_in.is_none() {
            to.advise(offsets, libc::MADV_DOFORK);
        }
        Ok(())
    }

    fn remap(&self, offsets: Range<u64>, to: &Self, offset: u64, flags: i32) -> Result<()> {
        let (from, size) = self.span(&offsets);
        let (target, room) = to.span(&(offset..offset + size as u64));
        let flags = flags | REPLACE;
        // SAFETY: both ranges are ours. If one is out of bounds `room` is zero, which is refused.
        if unsafe { libc::mremap(from, size, room, flags, target) } == libc::MAP_FAILED {
            return Err(Error::last_os("move the orbit's pages"));
        }
        Ok(())
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        if self.only_in.is_none_or(Generation::is_current) {
            // SAFETY: the range is ours, and no reference points into it.
            let unmap = || unsafe { libc::munmap(self.start as _, self.size as usize) };
            super::own::remove(self.start..self.start + self.size, unmap);
        }
    }
}

/// Copies through the kernel, so that a missing page on either side is a failure and not a signal.
///
/// # Safety
///
/// Whatever is mapped at `to` may be overwritten.
pub(crate) unsafe fn copy_fragile(from: u64, to: u64, size: usize) -> bool {
    let [from_vector, to_vector] = [from, to].map(|address| libc::iovec {
        iov_base: address as _,
        iov_len: size,
    });
    // SAFETY: the kernel checks both ranges, and the caller allows the write.
    let copied =
        unsafe { libc::process_vm_readv(libc::gettid(), &to_vector, 1, &from_vector, 1, 0) };
    if copied >= 0 || io::Error::last_os_error().raw_os_error() == Some(libc::EFAULT) {
        return usize::try_from(copied) == Ok(size);
    }

    // Some seccomp profiles forbid that call. A pipe does the same, a page at a time.
    let Ok((reader, writer)) = io::pipe() else {
        return false;
    };
    (0..size).step_by(PAGE as usize).all(|done| {
        let step = (size - done).min(PAGE as usize);
        let (from, to) = (from + done as u64, to + done as u64);
        let size = (step as u64).cast_signed();
        // SAFETY: as above. A sanitizer would intercept libc's `write`, and judge the range.
        unsafe {
            libc::syscall(libc::SYS_write, writer.as_raw_fd(), from, step) == size
                && libc::syscall(libc::SYS_read, reader.as_raw_fd(), to, step) == size
        }
    })
}
