//! The sparse file in memory behind an area.
//!
//! The program may close its descriptor. So it also keeps two *seeds*, a shared and a private
//! mapping of its first page, from which `mremap` can grow a mapping of any part. Only the search
//! for holes needs the descriptor.

use std::ffi::CStr;
use std::ops::Range;
use std::os::fd::{AsRawFd, RawFd};

use orbit_process::Descriptor;

use crate::mapping::{Backing, Mapping};
use crate::{Error, PAGE, Result};

const CREATE: &str = "create a file in memory";

#[derive(Debug)]
pub(crate) struct File {
    descriptor: Descriptor,
    inode: u64,
    seeds: Option<[Mapping; 2]>,
}

impl File {
    /// One without seeds. A forked child keeps its descriptor if it is `inherited`.
    pub(crate) fn new(name: &CStr, len: usize, inherited: bool) -> Result<Self> {
        if len > crate::soft_limit(libc::RLIMIT_FSIZE) {
            // `ftruncate` would raise SIGXFSZ.
            return Err(Error::System {
                action: CREATE,
                errno: libc::EFBIG,
            });
        }
        let mut file = Self {
            descriptor: Descriptor::memory(name, len as u64)
                .map_err(|error| Error::of(CREATE, &error))?,
            inode: 0,
            seeds: None,
        };
        if inherited {
            file.descriptor.keep_in_children();
        }
        file.inode = file.status().ok_or_else(|| Error::last(CREATE))?.st_ino;
        Ok(file)
    }

    /// The file of an area.
    pub(crate) fn for_area(len: usize) -> Result<Self> {
        let mut file = Self::new(c"orbit-area", len, true)?;
        // A program can take the descriptor for its own, as bash does. Its writes must then fail.
        // SAFETY: neither call takes a pointer.
        file.raw().map(|raw| unsafe {
            libc::fcntl(
                raw,
                libc::F_ADD_SEALS,
                libc::F_SEAL_GROW | libc::F_SEAL_SHRINK,
            );
            libc::fcntl(raw, libc::F_SETFL, libc::O_APPEND)
        });
        let seed = |backing| Mapping::inaccessible(PAGE, backing).map(Mapping::undumped);
        let seeds = [
            seed(Backing::Shared(&file, 0))?,
            seed(Backing::Private(&file, 0))?,
        ];
        file.seeds = Some(seeds);
        Ok(file)
    }

    /// The descriptor, unless the program has closed it.
    pub(crate) fn raw(&self) -> Option<RawFd> {
        self.descriptor.get().ok().map(|fd| fd.as_raw_fd())
    }

    pub(crate) fn inode(&self) -> u64 {
        self.inode
    }

    pub(crate) fn seed(&self, shared: bool) -> Option<&Mapping> {
        self.seeds
            .as_ref()
            .map(|seeds| &seeds[usize::from(!shared)])
    }

    fn status(&self) -> Option<libc::stat> {
        let raw = self.descriptor.unverified().ok()?;
        // SAFETY: all zeros is a valid `stat`, which the kernel only fills in.
        unsafe {
            let mut status = std::mem::zeroed();
            (libc::fstat(raw, &mut status) == 0).then_some(status)
        }
    }

    /// The pages that take memory.
    pub(crate) fn pages_in_use(&self) -> Option<usize> {
        let status = self.status().filter(|status| status.st_ino == self.inode)?;
        usize::try_from(status.st_blocks / 8).ok()
    }

    /// The first page from `page` on that may not be a hole, or `usize::MAX`.
    pub(crate) fn data_from(&self, page: usize) -> Option<usize> {
        // SAFETY: the call takes no pointer, and nobody uses the file's position.
        let found = unsafe { libc::lseek(self.raw()?, file_offset(page * PAGE), libc::SEEK_DATA) };
        match usize::try_from(found) {
            Ok(offset) => Some((offset / PAGE).max(page)),
            Err(_) => (Error::last(CREATE).errno() == libc::ENXIO).then_some(usize::MAX),
        }
    }

    /// Copies the memory at `from` to these offsets, and says whether it could.
    pub(crate) fn write(&self, offsets: Range<usize>, from: usize) -> bool {
        let (len, at) = (offsets.len(), file_offset(offsets.start));
        // SAFETY: the kernel checks the memory, and only reads it. A sanitizer would judge `pwrite`.
        let write = |raw: i32| unsafe { libc::syscall(libc::SYS_pwrite64, raw, from, len, at) };
        self.raw()
            .is_some_and(|raw| usize::try_from(write(raw)) == Ok(len))
    }

    /// Copies pages to memory at `to`, and says whether it could.
    pub(crate) fn read(&self, pages: Range<usize>, to: usize) -> bool {
        let (len, at) = (pages.len() * PAGE, file_offset(pages.start * PAGE));
        // SAFETY: callers pass so much memory of their own.
        let read = |raw| unsafe { libc::pread(raw, to as _, len, at) } >= 0;
        self.raw().is_some_and(read)
    }

    /// Forbids writing, which the kernel refuses while any process has a shared mapping.
    pub(crate) fn seal(&self) -> bool {
        // SAFETY: the call takes no pointer.
        let seal = |raw| unsafe { libc::fcntl(raw, libc::F_ADD_SEALS, libc::F_SEAL_WRITE) } == 0;
        self.raw().is_some_and(seal)
    }
}

pub(crate) fn file_offset(offset: usize) -> libc::off_t {
    libc::off_t::try_from(offset).unwrap_or(libc::off_t::MAX)
}
