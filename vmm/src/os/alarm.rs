//! The timer that gets an orbit's thread out of its guest, or out of a blocking system call.
//!
//! It sends the one signal that Orbit uses, to that thread alone. Once due it repeats every
//! millisecond until it is set again, so a signal that lands just before the thread blocks is not
//! lost.

use std::ffi::c_void;
use std::sync::atomic::{AtomicBool, AtomicI32, AtomicUsize, Ordering::Relaxed};
use std::{mem, panic, ptr, time::Duration};

use orbit_process::{fork, timespec};

use crate::{Error, Result};

const REPEAT: Duration = Duration::from_millis(1);

/// Zero until it is chosen or first used.
static SIGNAL: AtomicI32 = AtomicI32::new(0);
/// The handler that the host had, and whether it takes three parameters.
static PREVIOUS: AtomicUsize = AtomicUsize::new(libc::SIG_DFL);
static PREVIOUS_TAKES_INFO: AtomicBool = AtomicBool::new(false);

type Handler = extern "C" fn(i32, *mut libc::siginfo_t, *mut c_void);

/// Chooses the signal, unless another is in use already.
pub(crate) fn choose_signal(signal: i32) -> Result<()> {
    let spare = [libc::SIGUSR1, libc::SIGUSR2, libc::SIGURG];
    if !spare.contains(&signal) && !(libc::SIGRTMIN()..=libc::SIGRTMAX()).contains(&signal) {
        return Err(Error::Invalid(format!(
            "signal {signal} cannot serve orbits: choose SIGUSR1, SIGUSR2, SIGURG or a real-time one"
        )));
    }
    match SIGNAL.compare_exchange(0, signal, Relaxed, Relaxed) {
        Err(used) if used != signal => Err(Error::Invalid(format!(
            "orbits use signal {used} already: choose the signal once, before the first orbit"
        ))),
        _ => Ok(()),
    }
}

/// The signal that is in use, or would be.
pub(crate) fn signal() -> i32 {
    match SIGNAL.load(Relaxed) {
        0 => libc::SIGRTMAX() - 2,
        chosen => chosen,
    }
}

/// What our timers carry, to tell them from other senders of the signal.
fn mark() -> *mut c_void {
    SIGNAL.as_ptr().cast()
}

extern "C" fn on_signal(signal: i32, info: *mut libc::siginfo_t, context: *mut c_void) {
    // SAFETY: the kernel passes a filled record.
    if unsafe { (*info).si_code == libc::SI_TIMER && (*info).si_value().sival_ptr == mark() } {
        return;
    }
    let previous = PREVIOUS.load(Relaxed);
    if previous == libc::SIG_DFL || previous == libc::SIG_IGN {
        return;
    }
    // SAFETY: the host installed it as a handler of this shape.
    unsafe {
        if PREVIOUS_TAKES_INFO.load(Relaxed) {
            mem::transmute::<usize, Handler>(previous)(signal, info, context);
        } else {
            mem::transmute::<usize, extern "C" fn(i32)>(previous)(signal);
        }
    }
}

/// Makes sure that our handler is in place. Servers reset their signals at times, and the default
/// action would end the process.
fn claim_signal() {
    let _ = SIGNAL.compare_exchange(0, signal(), Relaxed, Relaxed);
    let ours = on_signal as Handler as usize;
    let current = || {
        // SAFETY: all zeros is a valid `sigaction`, which the kernel only fills in.
        unsafe {
            let mut action: libc::sigaction = mem::zeroed();
            libc::sigaction(signal(), ptr::null(), &mut action);
            action
        }
    };
    if current().sa_sigaction == ours {
        return;
    }
    fork::without_forks(|| {
        let mut action = current();
        // Another copy of this library may hold the signal. It passes on what is not its own, and
        // taking the signal back would chain the two in a circle.
        let flags = libc::SA_SIGINFO | libc::SA_ONSTACK | libc::SA_NODEFER;
        static CLAIMED: AtomicBool = AtomicBool::new(false);
        if CLAIMED.swap(true, Relaxed) && action.sa_flags & (flags | libc::SA_RESTART) == flags {
            return;
        }
        PREVIOUS_TAKES_INFO.store(action.sa_flags & libc::SA_SIGINFO != 0, Relaxed);
        PREVIOUS.store(action.sa_sigaction, Relaxed);
        (action.sa_sigaction, action.sa_flags) = (ours, flags);
        // SAFETY: the handler only reads atomics and calls the host's own.
        unsafe { libc::sigaction(signal(), &action, ptr::null_mut()) };
    });
}

/// Blocks or unblocks the signal on this thread.
fn mask(how: i32) {
    // SAFETY: all zeros is an empty set.
    unsafe {
        let mut only: libc::sigset_t = mem::zeroed();
        libc::sigaddset(&mut only, signal());
        libc::pthread_sigmask(how, &only, ptr::null_mut());
    }
}

/// Runs the host's code on an orbit's thread, where a ringing alarm would fail its waits with `EINTR`.
pub(crate) fn undisturbed(work: impl FnOnce()) {
    mask(libc::SIG_BLOCK);
    drop(panic::catch_unwind(panic::AssertUnwindSafe(work)));
    mask(libc::SIG_UNBLOCK);
}

/// A timer aimed at the thread that made it. Any thread may set it.
#[derive(Debug)]
pub(crate) struct Alarm(usize);

impl Alarm {
    pub(crate) fn for_this_thread() -> Result<Self> {
        claim_signal();
        mask(libc::SIG_UNBLOCK);
        let mut timer = ptr::null_mut();
        // SAFETY: all zeros is a valid `sigevent`, and `timer` is a place for the answer.
        let status = unsafe {
            let mut event: libc::sigevent = mem::zeroed();
            event.sigev_notify = libc::SIGEV_THREAD_ID;
            event.sigev_notify_thread_id = libc::gettid();
            event.sigev_signo = signal();
            event.sigev_value.sival_ptr = mark();
            libc::timer_create(libc::CLOCK_MONOTONIC, &mut event, &mut timer)
        };
        match status {
            0 => Ok(Self(timer as usize)),
            _ => Err(Error::last_os("create the orbit's timer")),
        }
    }

    /// Rings after `delay`, or never.
    pub(crate) fn set(&self, delay: Option<Duration>) {
        if delay.is_some() {
            claim_signal();
        }
        let first = delay.map_or(Duration::ZERO, |delay| delay.max(Duration::from_nanos(1)));
        let times = libc::itimerspec {
            it_value: timespec(first),
            it_interval: timespec(REPEAT),
        };
        // SAFETY: the timer exists until `drop`.
        unsafe { libc::timer_settime(self.0 as _, 0, &times, ptr::null_mut()) };
    }
}

impl Drop for Alarm {
    fn drop(&mut self) {
        // SAFETY: the timer exists, and is not used again.
        unsafe { libc::timer_delete(self.0 as _) };
    }
}
