//! What a helper process and the VMM agree on.
//!
//! The helper's own code runs only in its signal handler, where it waits for the VMM. The task's
//! registers are then in the signal's frame, and the VMM reads and changes them there.
//!
//! ```text
//! CODE       +--------------+
//!            | code         |  the only place from which a system call reaches the kernel
//! CONTROL    | Control      |  the start of the orbit's file, which the VMM maps too
//! STACK      | signal stack |
//! END        +--------------+
//! ```

use core::sync::atomic::{AtomicI32, AtomicU32, AtomicU64};

use crate::abi::{BASE, PAGE};

/// The helper's code. Its `link.ld` repeats the address.
pub const CODE: u64 = BASE + (511 << 20);
/// The end of the code.
pub const CODE_END: u64 = CODE + 4 * PAGE;
/// Where the [`Control`] is.
pub const CONTROL: u64 = CODE + 16 * PAGE;
/// The bottom of the signal stack.
pub const STACK: u64 = CONTROL + PAGE;
/// The top of the signal stack, and the end of the helper's own addresses.
pub const END: u64 = STACK + 8 * PAGE;

/// The helper's descriptors.
pub mod fd {
    /// The orbit's file.
    pub const MEMORY: u64 = 0;
    /// A socket that brings files to map, and interrupts.
    pub const CHANNEL: u64 = 1;
    /// A socket whose end kills the helper.
    pub const LIFELINE: u64 = 2;
    /// Where the first file of a message lands. No later one may be mapped shared, so a file that
    /// must never be written travels second.
    pub const SHAREABLE: u64 = 3;
}

/// The values of [`Control::turn`].
pub mod turn {
    /// The kernel writes this when the helper's keeper ends.
    pub const GONE: u32 = 0;
    /// The helper waits in its handler. Like the next, this is hard to write by accident.
    pub const VMM: u32 = 0x0b17_5700;
    /// The helper carries out commands, or runs the task.
    pub const HELPER: u32 = 0x0b17_6000;
    /// Added by the side that waits, before it sleeps.
    pub const SLEEPER: u32 = 1;
}

/// The values of [`Command::action`].
pub mod action {
    /// Maps the orbit's file.
    pub const MAP_OWN: u64 = 1;
    /// Maps the next file from the channel, privately.
    pub const MAP_PRIVATE: u64 = 2;
    /// Maps the next file from the channel, so that writes reach it.
    pub const MAP_SHARED: u64 = 3;
    /// Changes the protection.
    pub const PROTECT: u64 = 4;
    /// Unmaps.
    pub const UNMAP: u64 = 5;
    /// Moves a mapping there from the address in [`position`](super::Command::position).
    pub const MOVE: u64 = 6;
}

/// The values of [`Control::stage`]: how far a new helper has got.
pub mod stage {
    /// Its processes are being made.
    pub const FORKING: u32 = 0;
    /// Its code is being loaded.
    pub const EXECUTING: u32 = 1;
    /// It sets up its signals and its filter.
    pub const CONFINING: u32 = 2;
    /// It drops the mappings that it was born with.
    pub const EMPTYING: u32 = 3;
}

/// A change to the helper's address space.
#[derive(Debug)]
#[repr(C)]
pub struct Command {
    /// One of [`action`].
    pub action: AtomicU64,
    /// The first address.
    pub start: AtomicU64,
    /// The size in bytes.
    pub size: AtomicU64,
    /// As `mmap` takes it.
    pub protection: AtomicU64,
    /// Where the first page is in the file.
    pub position: AtomicU64,
}

/// The most commands in one turn.
pub const COMMANDS: usize = 64;

/// The record through which the two take turns. The task can overwrite it, so the VMM checks all of it.
#[derive(Debug)]
#[repr(C, align(64))]
pub struct Control {
    /// One of [`turn`].
    pub turn: AtomicU32,
    /// How many of `commands` to carry out.
    pub count: AtomicU32,
    /// Not zero if the task goes on after them, provided that none fails.
    pub resume: AtomicU32,
    /// The `errno` of the first that failed, or of a new helper's `stage`.
    pub errno: AtomicU32,
    /// Not zero while the VMM wants the task to stop.
    pub interrupt: AtomicU32,
    /// Not zero if the mailbox is mapped, so that system calls can be relayed.
    pub relays: AtomicU32,
    /// The signal that stopped the task.
    pub signal: AtomicU32,
    /// The processor that the VMM last ran on.
    pub vmm_cpu: AtomicI32,
    /// The address of the signal's `ucontext_t`.
    pub frame: AtomicU64,
    /// The task's `fs` and `gs` bases, which are not in the frame.
    pub bases: [AtomicU64; 2],
    /// For how many ticks the helper polls for its turn.
    pub poll_ticks: AtomicU64,
    /// The commands.
    pub commands: [Command; COMMANDS],
    /// The processor that the helper last ran on.
    pub helper_cpu: AtomicI32,
    /// The helper's process id.
    pub pid: AtomicI32,
    /// One of [`stage`].
    pub stage: AtomicU32,
    /// Not zero if the host is dumpable, and so the helper may be.
    pub dumpable: AtomicU32,
}

const _: () = assert!(size_of::<Control>() as u64 <= PAGE);

/// The start of the kernel's `ucontext`.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct Frame {
    /// The flags, the link and the signal stack.
    pub header: [u64; 5],
    /// In the order of glibc's `REG_` constants.
    pub registers: [u64; 23],
    /// The address of what `xsave` wrote.
    pub extended: u64,
}

/// One instruction of a seccomp filter.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct Instruction(u16, u8, u8, u32);

impl Instruction {
    /// Lets the system call through.
    pub const ALLOW: Self = Self(0x06, 0, 0, 0x7fff_0000);
    /// Raises `SIGSYS` instead.
    pub const TRAP: Self = Self(0x06, 0, 0, 0x0003_0000);
    /// Loads the call's number.
    pub const NUMBER: Self = Self::load(0);
    /// Loads its architecture.
    pub const ARCHITECTURE: Self = Self::load(4);

    /// Loads the word at this offset of `seccomp_data`.
    pub const fn load(offset: u32) -> Self {
        Self(0x20, 0, 0, offset)
    }

    /// Loads the low half of an argument.
    pub const fn argument(index: u32) -> Self {
        Self::load(16 + 8 * index)
    }

    /// Skips `yes` instructions if the word is `value`, and otherwise `no`.
    pub const fn equals(value: u64, yes: u8, no: u8) -> Self {
        Self(0x15, yes, no, value as u32)
    }

    /// The same if it is at least `value`.
    pub const fn reaches(value: u64, yes: u8, no: u8) -> Self {
        Self(0x35, yes, no, value as u32)
    }

    /// The same if it has any of `bits`.
    pub const fn has(bits: u64, yes: u8, no: u8) -> Self {
        Self(0x45, yes, no, bits as u32)
    }
}

/// Runs a filter on the words of a `seccomp_data`, as the kernel would.
#[cfg(test)]
pub(crate) fn allows(filter: &[Instruction], data: &[u64]) -> bool {
    let (mut next, mut word) = (0, 0);
    loop {
        let Instruction(code, yes, no, value) = filter[next];
        let holds = match code {
            0x06 => return value == Instruction::ALLOW.3,
            0x15 => word == value,
            0x35 => word >= value,
            0x45 => word & value != 0,
            _ => {
                word = (data[value as usize / 8] >> (value % 8 * 8)) as u32;
                true
            }
        };
        next += 1 + usize::from(if holds { yes } else { no });
    }
}

/// `AUDIT_ARCH_X86_64`.
pub const X86_64: u64 = 0xc000_003e;

/// Makes a system call without libc, which would write the thread's `errno`. Failure is a negated one.
///
/// # Safety
///
/// Whatever the call does with these arguments is sound.
#[inline(always)]
pub unsafe fn kernel<const N: usize>(number: i64, given: [u64; N]) -> i64 {
    let at = |index| given.get(index).copied().unwrap_or(0);
    let arguments = [at(0), at(1), at(2), at(3), at(4), at(5)];
    // SAFETY: as the caller promises. Outside a guest, the instruction leads to the kernel.
    unsafe { crate::gate::call(number.cast_unsigned(), arguments) }
}

/// Puts the calling process under `filter` for good. Failure is a negated `errno`.
#[inline(always)]
pub fn install(filter: &[Instruction]) -> i64 {
    const PRCTL: i64 = 157;
    const SET_SECCOMP: u64 = 22;
    const MODE_FILTER: u64 = 2;
    let program = [filter.len() as u64, filter.as_ptr() as u64];
    // SAFETY: the two words are a `sock_fprog`, which the kernel only reads. A service may make this
    // call, but not `seccomp`.
    unsafe { kernel(PRCTL, [SET_SECCOMP, MODE_FILTER, program.as_ptr() as u64]) }
}
