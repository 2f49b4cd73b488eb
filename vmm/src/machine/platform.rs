//! The seam between a machine and the way that its task runs: an [`AddressSpace`], a [`Context`] to
//! run in it, and the [`Exit`] that says why it stopped. All that knows of KVM, or of the
//! helper process, is behind it.

use std::{fmt::Debug, ops::Range, os::fd::BorrowedFd, sync::Arc};

use zerocopy::IntoBytes;

use super::{System, helper, kvm, locate::Run};
use crate::{Backend, Error, Result};

pub(crate) fn open(backend: Backend) -> Result<Box<dyn Platform>> {
    match backend {
        Backend::Kvm => Ok(Box::new(kvm::Device::open_usable()?)),
        Backend::Process => Ok(Box::new(helper::Helpers::open()?)),
    }
}

/// Opens the platform that is wanted, or else KVM if it can be used, or else the other. In that last
/// case it also gives what is wrong with KVM.
pub(crate) fn choose(wanted: Option<Backend>) -> Result<(Box<dyn Platform>, Option<Error>)> {
    if let Some(backend) = wanted {
        return Ok((open(backend)?, None));
    }
    match open(Backend::Kvm) {
        Err(error) if rules_out_kvm(&error) => Ok((open(Backend::Process)?, Some(error))),
        opened => Ok((opened?, None)),
    }
}

/// Whether a failure to open KVM is the machine's, and not a passing shortage.
pub(crate) fn rules_out_kvm(error: &Error) -> bool {
    ![libc::EMFILE, libc::ENFILE, libc::ENOMEM].contains(&error.errno())
}

pub(super) type Guest = (Box<dyn Context>, Box<dyn AddressSpace>);

pub(crate) trait Platform: Debug + Send {
    fn backend(&self) -> Backend;
    /// Makes a guest with nothing mapped. `system` has the runtime in it.
    fn create(&self, system: &Arc<System>) -> Result<Guest>;
}

/// What the guest can reach without a fault. It is a cache, which may be cleared at any exit.
pub(crate) trait AddressSpace: Debug {
    /// Maps those of `pages` that are not mapped. They are part of `run`.
    ///
    /// # Safety
    ///
    /// A writable block is the orbit's own until this is cleared or dropped.
    unsafe fn map(&mut self, run: &Run, pages: Range<u64>) -> Result<()>;
    /// Changes the rights of those of `pages` that are mapped, or unmaps them, and says if there were
    /// any. To take rights away, the caller must also discard or protect the pages in the host.
    fn change(&mut self, owner: Owner, pages: Range<u64>, rights: Option<Rights>) -> bool;
    /// Takes a file that the task maps, and whether it is shared. Runs that are
    /// [attached](super::locate::Source::Attached) lead there, even after this has been cleared.
    fn attach(
        &mut self,
        _pages: Range<u64>,
        _file: (BorrowedFd<'_>, bool),
        _position: u64,
        _: Option<Rights>,
    ) -> Result<()> {
        Ok(())
    }
    /// Attaches exactly these mappings, which a forked child would get, and unmaps all else.
    fn inherit(&mut self, _mappings: &[Inherited]) -> Result<()> {
        Ok(())
    }
    fn is_attached(&self, _pages: &Range<u64>) -> bool {
        true
    }
    /// Lets go of the files that were attached at `pages`.
    fn detach(&mut self, _pages: Range<u64>) {}
    /// Shows exactly these areas, which are sorted ids with their addresses.
    fn select(&mut self, areas: &[(u64, Range<u64>)]) -> Result<()>;
    /// Lets go of an area of `size` bytes, but not yet of its blocks. [`Self::select`] must follow.
    fn forget(&mut self, area: u64, size: u64);
    /// Lets go of everything. [`Self::select`] must follow.
    fn clear(&mut self) -> Result<()>;
    /// Whether enough is wasted to be worth clearing it.
    fn is_wasteful(&self) -> bool;
    /// Makes the changes so far ready to run with, and returns the root that a context needs.
    fn commit(&mut self) -> Result<u64>;
    /// Makes way for a new guest. This one never runs again.
    fn end(&mut self) {}
    /// Whether the guest is gone, so that only a new one can run.
    fn is_lost(&self) -> bool;
}

/// A mapping of the host's, and where the task has it.
#[derive(Debug)]
pub(crate) struct Inherited {
    pub(super) host: u64,
    pub(super) guest: Range<u64>,
}

/// The guest's one processor.
pub(crate) trait Context: Debug {
    /// Puts it at the runtime's first instruction, whatever state it was in.
    fn start(&mut self, root: u64, thread_pointer: u64) -> Result<()>;
    /// Runs until the guest needs the VMM, or this thread's alarm rings.
    fn run(&mut self, root: u64) -> Result<Exit>;
    /// Sets the answer to the system call that the guest stopped for.
    fn answer(&mut self, value: i64);
    /// Whether it is in an exception's or a system call's stub. Unless it stopped there of its own
    /// accord, the task's registers may be half saved.
    fn is_in_stub(&mut self) -> bool;
    /// The task's [`Registers::general`], as they were before any stub ran.
    fn task_registers(&mut self) -> [u64; 18];
    /// Returns to the task with these registers, and skips the rest of any stub.
    fn set_task_registers(&mut self, registers: [u64; 18]) -> Result<()>;
    fn all_registers(&mut self) -> Result<Registers> {
        Ok(self.suspend()?.registers())
    }
    /// The thread pointer stays as it is.
    fn set_all_registers(&mut self, registers: &Registers) -> Result<()> {
        let mut state = self.suspend()?;
        state.set_registers(registers);
        self.resume(&state)
    }
    /// Whether the task has raised an exception that has not reached its stub yet.
    fn has_pending_trap(&mut self) -> bool;
    /// All that the task has in the processor. It is not half way through a stub.
    fn suspend(&mut self) -> Result<Suspended>;
    /// Puts that back, and skips the rest of any stub.
    fn resume(&mut self, state: &Suspended) -> Result<()>;
    /// The time-stamp counter's ticks in a millisecond, and whether the counter is the host's.
    fn counter(&self) -> (u64, bool);
    /// As [`AddressSpace::is_lost`].
    fn is_lost(&self) -> bool;
}

/// An exception that the guest raised.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Trap {
    pub(crate) vector: u8,
    pub(crate) error_code: u64,
    /// The address of the last page fault.
    pub(crate) address: u64,
}

/// Why the guest stopped.
#[derive(Debug)]
pub(crate) enum Exit {
    SystemCall {
        number: u64,
        arguments: [u64; 6],
    },
    /// Running on retries the instruction.
    Trap(Trap),
    /// The alarm rang.
    Interrupted,
    /// The host cannot supply a page that the guest has mapped.
    BusError,
    /// The processor cannot go on.
    Broken,
    /// Somebody has killed the helper process.
    Killed,
    /// The helper has not answered the alarm for some seconds: it may be stopped, or wait for a disk. If
    /// one `may_wait`, it is still there, and must be run again or [ended](AddressSpace::end) at once.
    Unanswered {
        may_wait: bool,
    },
}

/// A stopped task's registers.
#[derive(Clone, Debug, Default, PartialEq, serde::Serialize, serde::Deserialize)]
#[allow(missing_docs)]
pub struct Registers {
    /// `rax`, `rbx`, `rcx`, `rdx`, `rsi`, `rdi`, `rbp`, `rsp`, `r8` to `r15`, `rip`, `rflags`.
    pub general: [u64; 18],
    pub thread_pointer: u64,
    /// The 512 bytes that `fxsave` writes.
    pub float: Vec<u8>,
}

#[allow(missing_docs)]
impl Registers {
    pub const RSP: usize = 7;
    pub const RIP: usize = 16;
    pub const RFLAGS: usize = 17;
}

/// A thread that does not have the processor.
#[derive(Debug)]
pub(crate) struct Suspended {
    /// As in [`Registers`].
    pub(super) general: [u64; 18],
    pub(super) thread_pointer: u64,
    /// What `xsave` writes.
    pub(super) extended: Box<[u32; 1024]>,
}

impl Suspended {
    /// The size of the part of the extended state that `fxsave` writes. The header follows it.
    const LEGACY: usize = 512;

    pub(super) fn registers(&self) -> Registers {
        Registers {
            general: self.general,
            thread_pointer: self.thread_pointer,
            float: self.extended.as_bytes()[..Self::LEGACY].to_vec(),
        }
    }

    /// Takes the vector registers from a signal's frame, which `read` gives from an offset on.
    pub(crate) fn load_frame(&mut self, mut read: impl FnMut(usize, &mut [u8])) {
        /// Linux puts these in the legacy part's spare bytes, and after all that `xsave` wrote.
        const MARKS: [u32; 2] = [0x4650_5853, 0x4650_5845];
        /// The first of those spare bytes.
        const SPARE: usize = 464;
        /// x87, SSE, AVX and AVX-512.
        const VECTORS: u32 = 0xe7;
        const HEADER: usize = 64;
        let (mut frame, mut end) = (Box::new([0_u32; 1024]), 0_u32);
        read(0, &mut frame.as_mut_bytes()[..Self::LEGACY]);
        let size = frame[SPARE / 4 + 4] as usize;
        read(size, end.as_mut_bytes());
        self.extended[..SPARE / 4].copy_from_slice(&frame[..SPARE / 4]);
        let (header, rest) = (Self::LEGACY / 4, (Self::LEGACY + HEADER) / 4);
        if [frame[SPARE / 4], end] != MARKS || size < Self::LEGACY + HEADER {
            self.extended[header] |= 3;
            return;
        }
        let words = (size / 4).min(frame.len());
        read(0, frame[..words].as_mut_bytes());
        self.extended[header] = self.extended[header] & !VECTORS | frame[header] & VECTORS;
        self.extended[rest..words].copy_from_slice(&frame[rest..words]);
    }

    /// The thread pointer stays as it is.
    pub(super) fn set_registers(&mut self, new: &Registers) {
        let bytes = self.extended.as_mut_bytes();
        if new.float.len() == Self::LEGACY && bytes[..Self::LEGACY] != new.float {
            bytes[..Self::LEGACY].copy_from_slice(&new.float);
            // The x87 and SSE registers are no longer in their initial state.
            bytes[Self::LEGACY] |= 3;
        }
        self.general = new.general;
    }
}

/// What the guest may do with a page, beyond reading it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Rights {
    pub(super) write: bool,
    pub(super) execute: bool,
    /// Whether the task has these rights, and not just the platform's stubs.
    pub(super) user: bool,
}

impl Rights {
    pub(super) const CONSTANT: Self = Self::task(false, false);
    pub(super) const DATA: Self = Self::task(true, false);
    pub(super) const CODE: Self = Self::task(false, true);

    pub(super) const fn task(write: bool, execute: bool) -> Self {
        let user = true;
        Self {
            write,
            execute,
            user,
        }
    }

    pub(super) const fn in_ring_0(mut self) -> Self {
        self.user = false;
        self
    }
}

/// When a page is shown.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Owner {
    Everyone,
    /// While this area is selected. Areas are whole, aligned GiBs.
    Area(u64),
}
