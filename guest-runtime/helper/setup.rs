//! What a new helper does to itself before it first waits for the VMM.

use core::arch::asm;
use core::sync::atomic::Ordering::Relaxed;

use crate::helper::{self, fd, kernel, stage};
use crate::linux::*;
use crate::{control, exit, filter::FILTER, receive};

const HANDLED: [u64; 7] = [SIGILL, SIGTRAP, SIGBUS, SIGFPE, SIGSEGV, SIGIO, SIGSYS];

fn check(result: i64) {
    if result < 0 {
        control().errno.store(result.unsigned_abs() as u32, Relaxed);
        exit();
    }
}

/// Runs on the signal stack, with every signal blocked.
pub(crate) extern "C" fn set_up() -> ! {
    control().stage.store(stage::CONFINING, Relaxed);
    become_private();
    listen();
    handle_signals();
    confine();
    // SAFETY: the handler takes over, and the VMM never returns here.
    unsafe { asm!("ud2", options(noreturn)) }
}

fn become_private() {
    const SET_DUMPABLE: u64 = 4;
    const SET_NAME: u64 = 15;
    const CORE: u64 = 4;
    // With a limit of one byte the kernel dumps no core, not even into a pipe.
    static NO_CORE: [u64; 2] = [1, 1];
    let dumpable = control().dumpable.load(Relaxed).into();
    // SAFETY: the kernel only reads the name and the limit.
    unsafe {
        kernel(PRCTL, [SET_NAME, c"orbit-helper".as_ptr() as u64]);
        kernel(PRLIMIT, [0, CORE, NO_CORE.as_ptr() as u64]);
        check(kernel(PRCTL, [SET_DUMPABLE, dumpable]));
    }
}

/// Has each socket raise its signal. That needs no permission, which a host may give up.
fn listen() {
    const SET_PDEATHSIG: u64 = 1;
    const SETFL: u64 = 4;
    const SETOWN: u64 = 8;
    const SETSIG: u64 = 10;
    const ASYNC: u64 = 0x2000;
    // SAFETY: none of the calls takes a pointer.
    unsafe {
        let pid = kernel(GETPID, []);
        control().pid.store(pid as i32, Relaxed);
        check(kernel(PRCTL, [SET_PDEATHSIG, SIGKILL]));
        check(kernel(FCNTL, [fd::LIFELINE, SETSIG, SIGKILL]));
        for socket in [fd::CHANNEL, fd::LIFELINE] {
            check(kernel(FCNTL, [socket, SETOWN, pid.cast_unsigned()]));
            check(kernel(FCNTL, [socket, SETFL, ASYNC]));
        }
    }
    if receive(fd::LIFELINE).0 == 0 {
        exit();
    }
}

/// Every other signal stays blocked for good, those of the terminal among them.
fn handle_signals() {
    const AUTODISARM: u64 = 1 << 31;
    const SIGINFO_ONSTACK_RESTORER: u64 = 0x0c00_0004;
    const SETMASK: u64 = 2;
    unsafe extern "C" {
        fn on_signal();
        fn return_from_signal();
    }
    let stack = [helper::STACK, AUTODISARM, helper::END - helper::STACK];
    let action = [
        on_signal as *const () as u64,
        SIGINFO_ONSTACK_RESTORER,
        return_from_signal as *const () as u64,
        u64::MAX,
    ];
    let mut blocked = u64::MAX;
    // SAFETY: the records have the kernel's layouts, and it only reads them.
    unsafe {
        check(kernel(SIGALTSTACK, [stack.as_ptr() as u64]));
        for signal in HANDLED {
            check(kernel(SIGACTION, [signal, action.as_ptr() as u64, 0, 8]));
            blocked &= !(1 << (signal - 1));
        }
        let blocked = &raw const blocked as u64;
        check(kernel(SIGPROCMASK, [SETMASK, blocked, 0, 8]));
    }
}

fn confine() {
    const SET_SYSCALL_USER_DISPATCH: u64 = 59;
    let size = helper::CODE_END - helper::CODE;
    // The filter alone would turn the task's calls into signals. But one that the host has passed on
    // may kill for a call, and that verdict would win. Dispatch comes before every filter.
    // SAFETY: the call takes no pointer.
    unsafe { kernel(PRCTL, [SET_SYSCALL_USER_DISPATCH, 1, helper::CODE, size]) };
    check(helper::install(&FILTER));
}
