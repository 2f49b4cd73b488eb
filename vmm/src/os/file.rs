//! The file that holds all of an orbit's own memory, if another process must map that.

use std::ops::Range;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use orbit_process::{Descriptor, Lost};

use crate::ranges::size;
use crate::{Error, PAGE, Result, lock};

const SIZE: u64 = 1 << 47;

/// A sparse memfd as large as an address space. A page's position in it is the page's address in the
/// host, so its [mappings](super::Mapping::in_file) never overlap, and need no ledger.
#[derive(Debug)]
pub(crate) struct OrbitFile {
    descriptor: Mutex<Option<Descriptor>>,
    /// It has missed a change, because the program has closed it or forbidden a call.
    out_of_step: AtomicBool,
}

impl OrbitFile {
    pub(crate) fn new() -> Result<Self> {
        Ok(Self {
            descriptor: Mutex::new(Some(create()?)),
            out_of_step: AtomicBool::new(false),
        })
    }

    pub(crate) fn with<T>(&self, work: impl FnOnce(BorrowedFd<'_>) -> T) -> Result<T, Lost> {
        let descriptor = lock(&self.descriptor);
        let done = (descriptor.as_ref().ok_or(Lost)).and_then(|it| it.get().map(work));
        done.inspect_err(|_| self.out_of_step.store(true, Relaxed))
    }

    /// Fails if a use of it has. No task may run in it then.
    pub(crate) fn check(&self) -> Result<(), Lost> {
        (!self.out_of_step.load(Relaxed)).then_some(()).ok_or(Lost)
    }

    /// Takes a new, empty file. Every mapping of the old one must then be made again.
    pub(crate) fn replace(&self) -> Result<()> {
        let new = create()?;
        *lock(&self.descriptor) = Some(new);
        self.out_of_step.store(false, Relaxed);
        Ok(())
    }

    /// Frees all pages but those `kept`, and closes the file. Any mapping of it would keep them all.
    pub(crate) fn retire(&self, kept: Range<u64>) {
        self.punch(0..kept.start);
        self.punch(kept.end..SIZE);
        *lock(&self.descriptor) = None;
    }

    /// Frees pages, which then read as zeros in every process.
    pub(crate) fn punch(&self, positions: Range<u64>) {
        if let Ok(Err(_)) = self.with(|file| punch(file, positions)) {
            self.out_of_step.store(true, Relaxed);
        }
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
    super::check_file_size(
        "the size of the orbit's file, which `ulimit -f` bounds,",
        SIZE,
    )?;
    let file = Descriptor::memory(c"orbit-memory", SIZE);
    let file = file.map_err(|error| Error::os("create a memfd for the orbit", error))?;
    punch(file.get()?, 0..PAGE)?;
    Ok(file)
}

fn punch(file: BorrowedFd<'_>, positions: Range<u64>) -> Result<()> {
    let mode = libc::FALLOC_FL_PUNCH_HOLE | libc::FALLOC_FL_KEEP_SIZE;
    let [start, length] = [positions.start, size(&positions)].map(u64::cast_signed);
    // SAFETY: the call takes no pointer, and the pages are never reached through references.
    if length == 0 || unsafe { libc::fallocate(file.as_raw_fd(), mode, start, length) } == 0 {
        return Ok(());
    }
    Err(Error::last_os("free the orbit's memory with `fallocate`"))
}
