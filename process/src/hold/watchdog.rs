//! The timer that breaks a hold whose holder is stuck. It rings on the holder's own thread, since
//! any other might be held.

use std::cell::Cell;
use std::sync::atomic::{AtomicPtr, Ordering::Relaxed};
use std::time::Duration;
use std::{io, ptr};

use super::Held;
use crate::signal::{self, Reason};
use crate::threads::cpu_time;

/// A holder that uses less processor time than this between two rings is stuck.
const LEAST_WORK: Duration = Duration::from_millis(1);

/// What the handler uses. It is not among the globals, which may be held.
#[derive(Debug)]
struct Watched {
    held: *const Held,
    thread: libc::pid_t,
    /// The holder's processor time and progress at the last ring.
    last: Cell<(Duration, u64)>,
}

static WATCHED: AtomicPtr<Watched> = AtomicPtr::new(ptr::null_mut());

#[derive(Debug)]
pub(super) struct Watchdog {
    timer: libc::timer_t,
    mask: u64,
    signal_stack: libc::stack_t,
    _watched: Box<Watched>,
}

impl Watchdog {
    /// Also blocks the program's signals, whose handlers could write what is held.
    ///
    /// # Safety
    /// [`forget_hold`] is called on this thread before `held` or the watchdog goes.
    pub(super) unsafe fn start(held: &Held, period: Duration) -> io::Result<Self> {
        // SAFETY: it has no preconditions.
        let thread = unsafe { libc::gettid() };
        let last = Cell::new((cpu_time(thread).unwrap_or_default(), 0));
        let mut watched = Box::new(Watched { held, thread, last });
        let timer = signal::timer_for_this_thread(Reason::Watchdog)?;
        // The handler would run on that stack, which may lie in held memory.
        let signal_stack = exchange_signal_stack(&NO_STACK);
        WATCHED.store(&raw mut *watched, Relaxed);
        let (it_value, it_interval) = (crate::timespec(period), crate::timespec(period));
        // SAFETY: the timer exists until `drop`.
        unsafe {
            libc::timer_settime(
                timer,
                0,
                &libc::itimerspec {
                    it_interval,
                    it_value,
                },
                ptr::null_mut(),
            )
        };
        Ok(Self {
            timer,
            mask: signal::set_mask(!(1 << (signal::NUMBER - 1))),
            signal_stack,
            _watched: watched,
        })
    }
}

const NO_STACK: libc::stack_t = libc::stack_t {
    ss_sp: ptr::null_mut(),
    ss_flags: libc::SS_DISABLE,
    ss_size: 0,
};

fn exchange_signal_stack(new: &libc::stack_t) -> libc::stack_t {
    let mut old = NO_STACK;
    // SAFETY: `new` is no stack, or the one that this thread had.
    unsafe { libc::sigaltstack(new, &mut old) };
    old
}

pub(super) fn forget_hold() {
    WATCHED.store(ptr::null_mut(), Relaxed);
}

impl Drop for Watchdog {
    fn drop(&mut self) {
        // SAFETY: the timer exists, and is not used again.
        unsafe { libc::timer_delete(self.timer) };
        exchange_signal_stack(&self.signal_stack);
        signal::set_mask(self.mask);
    }
}

pub(crate) fn tick() {
    // SAFETY: only the holder's thread has a timer, and it clears this before the two go.
    let Some((watched, held)) =
        (unsafe { WATCHED.load(Relaxed).as_ref().map(|it| (it, &*it.held)) })
    else {
        return;
    };
    let now = (
        cpu_time(watched.thread).unwrap_or_default(),
        held.progress.load(Relaxed),
    );
    let last = watched.last.replace(now);
    if now.0 < last.0 + LEAST_WORK && now.1 == last.1 {
        held.broken.store(true, Relaxed);
        held.release_all();
    }
}
