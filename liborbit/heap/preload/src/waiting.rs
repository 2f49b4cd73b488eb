//! The functions that wait for children or signal them, for real ones and those in orbits alike.
//!
//! `pthread_cancel` unwinds through a wait, and a handler may leave one by `siglongjmp`. So no frame
//! here has anything to drop while it sleeps.

use std::ffi::{c_int, c_long};
use std::ptr::null_mut;
use std::sync::atomic::Ordering::Acquire;
use std::time::Duration;

use libc::{WEXITED, WNOHANG, id_t, idtype_t, pid_t, rusage, siginfo_t};
use orbit_vmm_core::children::{self, Change, Found};

use crate::malloc::set_errno;

/// Linux gives no process an id from here on.
const FIRST_ID: pid_t = 1 << 22;
/// A wait for any child looks for real ones after this long, and ever more rarely up to the second figure.
const LOOKS: (Duration, Duration) = (Duration::from_micros(200), Duration::from_millis(20));
/// The options that `wait4` and `waitid` both have.
const OPTIONS: c_int =
    WNOHANG | libc::WSTOPPED | libc::WCONTINUED | libc::__WNOTHREAD | libc::__WALL;

unsafe extern "C-unwind" {
    fn syscall(number: c_long, ...) -> c_long;
    fn pthread_setcanceltype(kind: c_int, old: *mut c_int) -> c_int;
    fn pthread_testcancel();
}

fn errno() -> c_int {
    // SAFETY: glibc gives this thread's own word.
    unsafe { *libc::__errno_location() }
}

fn fail(errno: c_int) -> c_int {
    set_errno(errno);
    -1
}

/// Makes a system call that is a cancellation point, as glibc does.
unsafe fn cancellable(number: c_long, [a, b, c, d, e]: [usize; 5]) -> c_int {
    const ASYNCHRONOUS: c_int = 1;
    let mut old = 0;
    // SAFETY: the caller vouches for the call, and the thread can be cancelled only within it.
    unsafe {
        pthread_setcanceltype(ASYNCHRONOUS, &mut old);
        let result = syscall(number, a, b, c, d, e);
        pthread_setcanceltype(old, null_mut());
        result as c_int
    }
}

fn word(number: c_int) -> usize {
    number.cast_unsigned() as usize
}

/// Whether no process or group of processes can have this id.
fn is_of_orbit(pid: pid_t) -> bool {
    pid.unsigned_abs() >= FIRST_ID.unsigned_abs()
}

/// The children in orbits that a `pid` of `wait4` or `kill` names: one, a group, with zero the
/// caller's group, or with `Some(None)` all.
fn named_by(pid: pid_t) -> Option<Option<pid_t>> {
    match pid {
        _ if !children::are_used() => None,
        _ if is_of_orbit(pid) => Some(Some(pid)),
        1.. => None,
        0 => Some(Some(0)),
        -1 => Some(None),
        // SAFETY: it has no preconditions.
        _ => (pid.checked_neg() == Some(unsafe { libc::getpgrp() })).then_some(Some(0)),
    }
}

/// Waits until `id`, or any child, has something to report. `real` makes the program's own call with
/// more options, and answers as `wait4` does. So does this, unless the news is an orbit's.
fn wait_for(
    id: Option<pid_t>,
    options: c_int,
    real: impl Fn(c_int) -> c_int + Copy,
) -> Result<Change, c_int> {
    let (errno_before, mut delay, mut was_interrupted) = (errno(), LOOKS.0, false);
    let only_orbits = id.is_some_and(is_of_orbit);
    loop {
        // SAFETY: it has no preconditions.
        unsafe { pthread_testcancel() };
        set_errno(errno_before);
        let seen = children::EVENTS.load(Acquire);
        let has_orbits = match children::look(id, options) {
            Found::Change(change) => return Ok(change),
            Found::Nothing => true,
            Found::Nobody => false,
        };
        // Another thread could fork into an orbit while this one sleeps in the kernel.
        let is_alone = orbit_process::is_only_thread();
        if !has_orbits && (only_orbits || is_alone) && !was_interrupted {
            return Err(real(0));
        }
        let has_real = match real(WNOHANG) {
            0 => true,
            -1 if errno() == libc::ECHILD && has_orbits => false,
            answer => return Err(answer),
        };
        set_errno(errno_before);
        if options & WNOHANG != 0 {
            return Err(0);
        } else if was_interrupted {
            return Err(fail(libc::EINTR));
        }
        let must_look = !only_orbits && (has_real || !is_alone);
        let time = orbit_process::timespec(delay);
        let limit = if must_look && !children::wake_after(delay) {
            (&raw const time).addr()
        } else {
            0
        };
        delay = LOOKS.1.min(2 * delay);
        // With no limit the kernel restarts this after the same handlers as it does a real wait.
        let operation = word(libc::FUTEX_WAIT | libc::FUTEX_PRIVATE_FLAG);
        let arguments = [
            children::EVENTS.as_ptr().addr(),
            operation,
            seen as usize,
            limit,
            0,
        ];
        // SAFETY: the kernel only reads the word and the limit.
        was_interrupted =
            unsafe { cancellable(libc::SYS_futex, arguments) } != 0 && errno() == libc::EINTR;
    }
}

/// Stores a value where a caller asked for it, if it did.
unsafe fn store<T>(place: *mut T, value: T) {
    if !place.is_null() {
        // SAFETY: as the caller promises.
        unsafe { place.write_unaligned(value) };
    }
}

#[unsafe(no_mangle)]
unsafe extern "C-unwind" fn wait4(
    pid: pid_t,
    status: *mut c_int,
    options: c_int,
    usage: *mut rusage,
) -> pid_t {
    // SAFETY: the program asked for it.
    let real = |more| unsafe {
        cancellable(
            libc::SYS_wait4,
            [
                word(pid),
                status as usize,
                word(options | more),
                usage as usize,
                0,
            ],
        )
    };
    let Some(id) = named_by(pid).filter(|_| options & !OPTIONS == 0) else {
        return real(0);
    };
    match wait_for(id, options | WEXITED, real) {
        // SAFETY: each place is null, or one for its answer.
        Ok(change) => unsafe {
            store(status, change.status);
            store(usage.cast(), change.usage);
            change.id
        },
        Err(answer) => answer,
    }
}

#[unsafe(no_mangle)]
unsafe extern "C-unwind" fn wait3(status: *mut c_int, options: c_int, usage: *mut rusage) -> pid_t {
    // SAFETY: it is the same call.
    unsafe { wait4(-1, status, options, usage) }
}

#[unsafe(no_mangle)]
unsafe extern "C-unwind" fn waitpid(pid: pid_t, status: *mut c_int, options: c_int) -> pid_t {
    // SAFETY: it is the same call.
    unsafe { wait4(pid, status, options, null_mut()) }
}

#[unsafe(no_mangle)]
unsafe extern "C-unwind" fn wait(status: *mut c_int) -> pid_t {
    // SAFETY: it is the same call.
    unsafe { wait4(-1, status, 0, null_mut()) }
}

#[unsafe(no_mangle)]
unsafe extern "C-unwind" fn waitid(
    kind: idtype_t,
    id: id_t,
    info: *mut siginfo_t,
    options: c_int,
) -> c_int {
    const EVENTS: c_int = WEXITED | libc::WSTOPPED | libc::WCONTINUED;
    let mut own = [0_u64; 16];
    let info = if info.is_null() {
        (&raw mut own).cast()
    } else {
        info
    };
    // SAFETY: the program asked for it, and on success the kernel has filled in the id.
    let real = |more| unsafe {
        let arguments = [
            kind as usize,
            id as usize,
            info as usize,
            word(options | more),
            0,
        ];
        match cancellable(libc::SYS_waitid, arguments) {
            0 => (*info).si_pid(),
            _ => -1,
        }
    };
    let pid = match (kind, id.cast_signed()) {
        (libc::P_ALL, _) => Some(-1),
        (libc::P_PID, id @ 1..) => Some(id),
        (libc::P_PGID, id @ (0 | 2..)) => Some(-id),
        // To `wait4` the first group's number means all.
        // SAFETY: it has no preconditions.
        (libc::P_PGID, 1) if unsafe { libc::getpgrp() } == 1 => Some(0),
        _ => None,
    };
    let is_valid = options & EVENTS != 0 && options & !(OPTIONS | WEXITED | libc::WNOWAIT) == 0;
    let Some(id) = pid.and_then(named_by).filter(|_| is_valid) else {
        return real(0).min(0);
    };
    let record = match wait_for(id, options, real) {
        Ok(change) => change.record(),
        Err(0) => [0; 16],
        Err(answer) => return answer.min(0),
    };
    // SAFETY: it is a place for a `siginfo_t`.
    unsafe { store(info.cast(), record) };
    0
}

/// Such a signal stops the orbits with their process. If each got it too, the `SIGCONT` that a shell
/// sends the group would not reach them.
fn stops_process(signal: c_int) -> bool {
    let is_default = || {
        // SAFETY: all zeros is a valid `sigaction`, and the call only fills it.
        unsafe {
            let mut action: libc::sigaction = std::mem::zeroed();
            libc::sigaction(signal, std::ptr::null(), &mut action);
            action.sa_sigaction == libc::SIG_DFL
        }
    };
    (libc::SIGSTOP..=libc::SIGTTOU).contains(&signal) && is_default()
}

#[unsafe(no_mangle)]
extern "C" fn setpgid(pid: pid_t, group: pid_t) -> c_int {
    if pid < FIRST_ID || children::leads_group(pid, None).is_none() {
        // SAFETY: no pointers.
        return unsafe { libc::syscall(libc::SYS_setpgid, pid, group) as c_int };
    }
    let is_own = group == 0 || group == pid;
    if !is_own && group != getpgid(0) {
        return fail(libc::EPERM);
    }
    children::leads_group(pid, Some(is_own));
    0
}

#[unsafe(no_mangle)]
extern "C" fn getpgid(pid: pid_t) -> pid_t {
    // SAFETY: no pointers.
    let real = |pid: pid_t| unsafe { libc::syscall(libc::SYS_getpgid, pid) as pid_t };
    match (pid >= FIRST_ID).then(|| children::leads_group(pid, None)) {
        Some(Some(true)) => pid,
        Some(Some(false)) => real(0),
        _ => real(pid),
    }
}

#[unsafe(no_mangle)]
extern "C" fn kill(pid: pid_t, signal: c_int) -> c_int {
    // The orbits come first, since the signal may end this process.
    let named = named_by(pid).filter(|id| *id != Some(0) || !stops_process(signal));
    let sent = named.and_then(|id| children::send(id, signal, libc::SI_USER, 0));
    if let Some(outcome) = sent.filter(|_| is_of_orbit(pid)) {
        return outcome.map_or_else(fail, |()| 0);
    }
    // SAFETY: no pointers.
    match unsafe { libc::syscall(libc::SYS_kill, pid, signal) } {
        -1 if sent != Some(Ok(())) => -1,
        _ => 0,
    }
}

#[unsafe(no_mangle)]
extern "C" fn killpg(group: pid_t, signal: c_int) -> c_int {
    match group {
        ..0 => fail(libc::EINVAL),
        _ => kill(-group, signal),
    }
}

#[unsafe(no_mangle)]
extern "C" fn sigqueue(pid: pid_t, signal: c_int, value: u64) -> c_int {
    if let Some(id @ Some(1..)) = named_by(pid)
        && let Some(outcome) = children::send(id, signal, libc::SI_QUEUE, value)
    {
        return outcome.map_or_else(fail, |()| 0);
    }
    let sender = std::process::id().cast_signed();
    let record = children::Signal::sent(signal, libc::SI_QUEUE, sender, value).record();
    // SAFETY: the kernel only reads the record, which has the size that it expects.
    unsafe { libc::syscall(libc::SYS_rt_sigqueueinfo, pid, signal, record.as_ptr()) as c_int }
}
