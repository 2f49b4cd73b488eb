//! Starts a helper so that the host does not notice it.
//!
//! Only `exec` makes an address space without copying one, and a process that has called it always sends
//! its parent `SIGCHLD`. An orphan would go back to a host that is a subreaper or the first process. So
//! the helper has a parent of its own, the *keeper*. That shares the host's memory, never calls `exec`
//! and has no exit signal, which hides it from `wait`. It does nothing but wait for the helper.
//!
//! Only a `fork` passes on anonymous shared memory. So where a task needs that, the keeper forks instead,
//! and the child maps the helper's code by itself.
//!
//! Both start with the thread-locals of the thread that made them, so they call nothing of libc's.

use std::arch::asm;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::sync::atomic::Ordering::Relaxed;
use std::{io, mem::MaybeUninit, sync::Arc};

use orbit_guest_runtime::HELPER_ELF;
use orbit_guest_runtime::helper::{self, Control, Instruction, kernel, stage};
use orbit_process::{Descriptor, signal};

use super::Station;
use crate::os::Mapping;
use crate::{Error, Result};

/// The stack of each of the two.
const STACK: u64 = 32 << 10;
/// Where the helper's ELF is, after the descriptors that it keeps.
const PROGRAM: u64 = helper::fd::SHAREABLE;

/// The keeper keeps the rights that the host had, and shares its memory. So it may do nothing with them.
static FILTER: [Instruction; 8] = [
    Instruction::ARCHITECTURE,
    Instruction::equals(helper::X86_64, 0, 5),
    Instruction::NUMBER,
    Instruction::equals(libc::SYS_rt_sigtimedwait as u64, 2, 0),
    Instruction::equals(libc::SYS_wait4 as u64, 1, 0),
    Instruction::equals(libc::SYS_exit as u64, 0, 1),
    Instruction::ALLOW,
    Instruction::TRAP,
];

/// What the two are told. It stays where it is until the keeper has ended.
#[derive(Debug)]
struct Orders {
    station: Arc<Station>,
    /// The host's descriptors that become the helper's first four.
    descriptors: [u64; 4],
    stacks: Mapping,
    host: i64,
    forks: bool,
}

#[derive(Debug)]
pub(super) struct Keeper {
    pid: i32,
    orders: Option<Box<Orders>>,
    /// The signal that ended the helper, or zero, once the keeper has been reaped.
    ending: Option<i32>,
}

impl Keeper {
    /// Returns at once. The helper gets these descriptors, and then takes the first turn.
    pub(super) fn start(
        station: &Arc<Station>,
        descriptors: [BorrowedFd<'_>; 3],
        forks: bool,
    ) -> Result<Self> {
        let (program, stacks) = (program()?, Mapping::sparse(2 * STACK)?);
        stacks.open(0..2 * STACK)?;
        let [memory, channel, lifeline] = descriptors;
        let descriptors = [memory, channel, lifeline, program.get()?];
        let orders = Box::new(Orders {
            station: station.clone(),
            descriptors: descriptors.map(|it| it.as_raw_fd().unsigned_abs().into()),
            stacks,
            host: std::process::id().into(),
            forks,
        });
        // The kernel clears the turn and wakes us when the keeper ends. A debugger of the host would
        // take it for a thread.
        let flags = libc::CLONE_VM | libc::CLONE_CHILD_CLEARTID | libc::CLONE_UNTRACED;
        let mask = signal::set_mask(u64::MAX);
        // SAFETY: the orders, with the stack and the turn, last until the keeper has been reaped.
        let pid = unsafe { start_process(flags, orders.stacks.start() + STACK, keep, &orders) };
        signal::set_mask(mask);
        if pid < 0 {
            return Err(failure(stage::FORKING, pid.unsigned_abs() as u32));
        }
        Ok(Self {
            pid: pid as i32,
            orders: Some(orders),
            ending: None,
        })
    }

    /// The signal that ended the helper, or zero if it exited. `None` while the keeper lives.
    pub(super) fn ending(&mut self) -> Option<i32> {
        self.reap(libc::WNOHANG)
    }

    /// The same, for a keeper that is known to be ending.
    pub(super) fn await_ending(&mut self) -> i32 {
        self.reap(0).unwrap_or(0)
    }

    fn reap(&mut self, options: i32) -> Option<i32> {
        let (mut status, options) = (0, (options | libc::__WCLONE).cast_unsigned().into());
        while self.ending.is_none() {
            let arguments = [
                self.pid.unsigned_abs().into(),
                &raw mut status as u64,
                options,
            ];
            // SAFETY: `status` is a place for the answer.
            self.ending = match unsafe { kernel(libc::SYS_wait4, arguments) } {
                0 => return None,
                1.. if libc::WIFSIGNALED(status) => Some(libc::WTERMSIG(status)),
                1.. => Some(libc::WEXITSTATUS(status)),
                error if error == (-libc::EINTR).into() => None,
                // The program has reaped it, with `__WALL`.
                _ => Some(libc::SIGKILL),
            };
        }
        self.ending
    }

    /// Ends the keeper, and with it the helper, if this process still has the right.
    pub(super) fn kill(&mut self) -> bool {
        // SAFETY: the id is that of our child, which has not been reaped.
        self.ending().is_some() || unsafe { libc::kill(self.pid, libc::SIGKILL) } == 0
    }
}

impl Drop for Keeper {
    fn drop(&mut self) {
        if self.ending().is_none() {
            std::mem::forget(self.orders.take());
        }
    }
}

/// The error of a new helper that got no further than `stage`.
pub(super) fn failure(stage: u32, errno: u32) -> Error {
    let error = io::Error::from_raw_os_error(errno.cast_signed());
    let shortages = [libc::EAGAIN, libc::ENOMEM, libc::EMFILE, libc::ENFILE];
    let (step, remedy) = match stage {
        _ if shortages.contains(&errno.cast_signed()) => {
            return Error::os("start the orbit's helper process", error);
        }
        stage::FORKING => ("be started", "allow `clone` and `prctl`"),
        stage::EXECUTING => (
            "run its code from a memfd",
            "allow `execveat`, and keep vm.memfd_noexec below 2",
        ),
        stage::EMPTYING => (
            "unmap what it was born with",
            "seal no mapping, as CONFIG_MSEAL_SYSTEM_MAPPINGS does",
        ),
        _ => ("confine itself", "use a kernel with seccomp filters"),
    };
    let cause = match errno {
        0 => "it was killed".into(),
        _ => error.to_string(),
    };
    Error::Unavailable(format!(
        "the orbit's helper process cannot {step}: {cause}: {remedy}, or use KVM"
    ))
}

/// A file with the helper's code. Nobody may read it, so the helper is not dumpable until it says so.
fn program() -> Result<Descriptor> {
    let create = |flags| {
        // SAFETY: the name is a C string, and the descriptor is new.
        unsafe { Descriptor::from_result(libc::memfd_create(c"orbit-helper".as_ptr(), flags)) }
    };
    let failed = |error: io::Error| {
        let errno = error.raw_os_error().unwrap_or(libc::EIO);
        failure(stage::EXECUTING, errno.unsigned_abs())
    };
    // Linux before 6.3 does not know the flag, and needs none.
    let file = match create(libc::MFD_CLOEXEC | libc::MFD_EXEC) {
        Err(error) if error.raw_os_error() == Some(libc::EINVAL) => create(libc::MFD_CLOEXEC),
        file => file,
    };
    let file = file.map_err(failed)?;
    let (raw, size) = (file.get()?.as_raw_fd(), HELPER_ELF.len());
    // SAFETY: the kernel only reads the bytes.
    let is_ready = unsafe {
        libc::pwrite(raw, HELPER_ELF.as_ptr().cast(), size, 0).cast_unsigned() == size
            && libc::fchmod(raw, 0o100) == 0
    };
    is_ready
        .then_some(file)
        .ok_or_else(|| failed(io::Error::last_os_error()))
}

/// Runs `body` in a new process on the stack that ends at `stack`, and exits with its result.
///
/// # Safety
///
/// The stack and the orders last for as long as the process shares our memory.
unsafe fn start_process(
    flags: i32,
    stack: u64,
    body: extern "C" fn(&Orders) -> i32,
    orders: &Orders,
) -> i64 {
    let result;
    // SAFETY: the parent only makes the call. The child never comes back to our frames.
    unsafe {
        asm!(
            "syscall", "test rax, rax", "jnz 2f",
            "xor ebp, ebp", "mov rdi, r13", "call r12",
            "mov edi, eax", "mov eax, {exit}", "syscall",
            "2:",
            exit = const libc::SYS_exit,
            inlateout("rax") libc::SYS_clone => result,
            in("rdi") u64::from(flags.cast_unsigned()), in("rsi") stack, in("rdx") 0_u64,
            in("r10") orders.station.control().turn.as_ptr(), in("r8") 0_u64,
            in("r12") body, in("r13") orders,
            out("rcx") _, out("r11") _,
        );
    }
    result
}

/// Notes a failure for the VMM.
fn checked(control: &Control, result: i64) -> Option<u64> {
    let noted = |_| control.errno.store(result.unsigned_abs() as u32, Relaxed);
    u64::try_from(result).map_err(noted).ok()
}

/// The keeper. Its status is the signal that ended the helper.
extern "C" fn keep(orders: &Orders) -> i32 {
    let Some(helper) = start_helper(orders, orders.station.control()) else {
        return 0;
    };
    close_from(0);
    helper::install(&FILTER);
    await_helper(helper)
}

/// Reaping the helper would add its time to that of the host's children. So the kernel reaps it, and only
/// `SIGCHLD` tells how it ended.
fn await_helper(helper: u64) -> i32 {
    static SIGNALS: u64 = 1 << (libc::SIGCHLD - 1);
    // The words of a `siginfo_t`, and the places of its code and its status.
    let (mut info, [code, status]) = (MaybeUninit::<[i32; 32]>::uninit(), [2, 6]);
    let arguments = [&raw const SIGNALS as u64, info.as_mut_ptr() as u64, 0, 8];
    // SAFETY: the kernel reads the set, and fills all of `info` when it returns a signal.
    unsafe {
        loop {
            match kernel(libc::SYS_rt_sigtimedwait, arguments) {
                error if error == i64::from(-libc::EINTR) => {}
                // Another process has sent it.
                1.. if kernel(libc::SYS_wait4, [helper, 0, libc::WNOHANG as u64]) == 0 => {}
                1.. => {
                    let info = info.assume_init_ref();
                    let was_killed = matches!(info[code], libc::CLD_KILLED | libc::CLD_DUMPED);
                    return if was_killed { info[status] } else { 0 };
                }
                // The host's filter refuses that call.
                _ => {
                    kernel(libc::SYS_wait4, [helper]);
                    return 0;
                }
            }
        }
    }
}

fn start_helper(orders: &Orders, control: &Control) -> Option<u64> {
    let option = |option: i32, value: u64| {
        // SAFETY: of our options only one takes a pointer, to a C string.
        let result = unsafe { kernel(libc::SYS_prctl, [option.unsigned_abs().into(), value]) };
        checked(control, result)
    };
    option(libc::PR_SET_PDEATHSIG, libc::SIGKILL as u64)?;
    option(libc::PR_SET_NAME, c"orbit-keeper".as_ptr() as u64)?;
    option(libc::PR_SET_NO_NEW_PRIVS, 1)?;
    static ON_CHILD: [u64; 4] = [0, (libc::SA_NOCLDWAIT | libc::SA_NOCLDSTOP) as u64, 0, 0];
    // SAFETY: the kernel only reads the path and the action. The descriptors and the directory are
    // this process's own, and the orders last as they did for it.
    unsafe {
        (kernel(libc::SYS_getppid, []) == orders.host).then_some(())?;
        kernel(libc::SYS_chdir, [c"/".as_ptr() as u64]);
        // If the host ignores the signal, the helper's status would be thrown away.
        let action = [libc::SIGCHLD as u64, ON_CHILD.as_ptr() as u64, 0, 8];
        kernel(libc::SYS_rt_sigaction, action);
        // Ours are never among the standard three, so none is overwritten before it has moved.
        for (to, from) in (0..).zip(orders.descriptors) {
            checked(control, kernel(libc::SYS_dup2, [from, to]))?;
        }
        close_from(PROGRAM + 1);
        let close_on_exec = [PROGRAM, libc::F_SETFD as u64, libc::FD_CLOEXEC as u64];
        checked(control, kernel(libc::SYS_fcntl, close_on_exec))?;
        if orders.forks {
            return checked(control, fork_helper());
        }
        let flags = libc::CLONE_VM | libc::CLONE_VFORK | libc::SIGCHLD;
        let stack = orders.stacks.start() + 2 * STACK;
        checked(control, start_process(flags, stack, execute, orders))
    }
}

extern "C" fn execute(orders: &Orders) -> i32 {
    let control = orders.station.control();
    control.stage.store(stage::EXECUTING, Relaxed);
    let words = [c"orbit-helper".as_ptr() as u64, 0];
    let (path, list) = (c"".as_ptr() as u64, words.as_ptr() as u64);
    let arguments = [PROGRAM, path, list, list + 8, libc::AT_EMPTY_PATH as u64];
    // SAFETY: both lists end with null, and the kernel only reads them.
    checked(control, unsafe { kernel(libc::SYS_execveat, arguments) });
    1
}

/// The child has no stack, since ours is not inherited.
fn fork_helper() -> i64 {
    const ENTRY_IN_HEADER: usize = 24;
    let entry = HELPER_ELF
        .get(ENTRY_IN_HEADER..)
        .and_then(<[u8]>::first_chunk);
    let result;
    // SAFETY: the parent only makes the call. The child changes its own address space, where the ELF's
    // file is also its image, and never comes back.
    unsafe {
        asm!(
            "syscall", "test rax, rax", "jnz 2f",
            "mov eax, {mmap}", "mov rdi, r13", "mov esi, {size}", "syscall",
            "mov eax, {close}", "mov edi, r8d", "syscall",
            "jmp r12",
            "2:",
            mmap = const libc::SYS_mmap, close = const libc::SYS_close,
            size = const helper::CODE_END - helper::CODE,
            inlateout("rax") libc::SYS_clone => result,
            in("rdi") libc::SIGCHLD as u64, in("rsi") 0_u64,
            in("rdx") (libc::PROT_READ | libc::PROT_EXEC) as u64,
            in("r10") (libc::MAP_PRIVATE | libc::MAP_FIXED) as u64, in("r8") PROGRAM, in("r9") 0_u64,
            in("r12") entry.map_or(0, |it| u64::from_le_bytes(*it)), in("r13") helper::CODE,
            out("rcx") _, out("r11") _,
        );
    }
    result
}

fn close_from(first: u64) {
    let mut limit = [0_u64; 2];
    // SAFETY: the descriptors are this process's own, and `limit` is a place for the answer.
    unsafe {
        // An older container's filter does not know this call.
        if kernel(libc::SYS_close_range, [first, u32::MAX.into()]) != 0 {
            let resource = libc::RLIMIT_NOFILE.into();
            kernel(libc::SYS_prlimit64, [0, resource, 0, &raw mut limit as u64]);
            (first..limit[0]).for_each(|fd| _ = kernel(libc::SYS_close, [fd]));
        }
    }
}
