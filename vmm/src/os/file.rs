//! The file that holds all of an orbit's own memory, if another process must map that.

use std::ops::Range;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use orbit_process::{Descriptor, Lost};

use crate::ranges::size;
use crate::{Error, Result, lock};

/// A sparse memfd as large as an address space. A page's position in it is the page's address in the
/// host, so its [mappings](super::Mapping::in_file) never overlap, and need no ledger.
#[derive(Debug)]
pub(crate) struct OrbitFile {
    descriptor: Mutex<Descriptor>,
    /// It has missed a change, because the program closed it.
    out_of_step: AtomicBool,
}

impl OrbitFile {
    pub(crate) fn new() -> Result<Self> {
        Ok(Self {
            descriptor: Mutex::new(create()?),
            out_of_step: AtomicBool::new(false),
        })
    }

    pub(crate) fn with<T>(&self, work: impl FnOnce(BorrowedFd<'_>) -> T) -> Result<T, Lost> {
        let done = lock(&self.descriptor).get().map(work);
        done.inspect_err(|_| self.out_of_step.store(true, Relaxed))
    }

    /// Fails if a use of it has. No task may run in it then.
    pub(crate) fn check(&self) -> Result<(), Lost> {
        (!self.out_of_step.load(Relaxed)).then_some(()).ok_or(Lost)
    }

    /// Takes a new, empty file. Every mapping of the old one must then be made again.
    pub(crate) fn replace(&self) -> Result<()> {
        let new = create()?;
        *lock(&self.descriptor) = new;
        self.out_of_step.store(false, Relaxed);
        Ok(())
    }

    /// Frees pages, which then read as zeros in every process.
    pub(crate) fn punch(&self, positions: Range<u64>) {
        let mode = libc::FALLOC_FL_PUNCH_HOLE | libc::FALLOC_FL_KEEP_SIZE;
        let [start, length] = [positions.start, size(&positions)].map(u64::cast_signed);
        // SAFETY: the call takes no pointer, and the pages are never reached through references.
        let _ = self.with(|file| unsafe { libc::fallocate(file.as_raw_fd(), mode, start, length) });
    }

    /// Copies the host's memory at `from` to these positions, up to the first page that cannot be
    /// read. Returns how many bytes that was.
    pub(crate) fn write(&self, positions: Range<u64>, from: u64) -> Result<u64> {
        let (length, at) = (size(&positions), positions.start);
        self.with(|file| {
            loop {
                // SAFETY: the kernel checks the range, and only reads it. A sanitizer would judge
                // libc's `pwrite`.
                let written = unsafe {
                    libc::syscall(libc::SYS_pwrite64, file.as_raw_fd(), from, length, at)
                };
                match u64::try_from(written)
                    .map_err(|_| Error::last_os("copy memory for the orbit"))
                {
                    Err(error) if error.errno() == libc::EINTR => {}
                    Err(error) if error.errno() == libc::EFAULT => return Ok(0),
                    written => return written,
                }
            }
        })?
    }
}

fn create() -> Result<Descriptor> {
    const SIZE: u64 = 1 << 47;
    super::check_file_size(
        "the size of the orbit's file, which `ulimit -f` bounds,",
        SIZE,
    )?;
    let file = Descriptor::memory(c"orbit-memory", SIZE);
    file.map_err(|error| Error::os("create a memfd for the orbit", error))
}
