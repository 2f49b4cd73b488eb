//! The one background thread.
//!
//! It starts when an area first books it, sleeps while nothing is due, and ends with the last
//! area. All signals are blocked on it.

use std::mem::MaybeUninit;
use std::os::unix::thread::JoinHandleExt;
use std::sync::{Condvar, Mutex, PoisonError, Weak};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use crate::aside::{Aside, Pass};
use crate::shared::Shared;
use crate::sys::lock;

/// The thread yields after this much work. On a busy machine it would otherwise use up its time
/// slice while it holds an area's lock, and callers would wait for its next turn.
const TURN: Duration = Duration::from_micros(400);

/// When work should be done. Sooner is less.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Due {
    Now,
    At(Instant),
    #[default]
    Never,
}

#[derive(Debug)]
pub(crate) struct Agenda {
    /// At most one for each area, oldest first.
    bookings: Vec<(Due, Weak<Shared>)>,
    areas: usize,
    thread: Option<JoinHandle<()>>,
    /// A thread ends when this is no longer the value that it started with.
    term: u64,
}

pub(crate) static AGENDA: Mutex<Agenda> = Mutex::new(Agenda {
    bookings: Vec::new(),
    areas: 0,
    thread: None,
    term: 0,
});
static CHANGED: Condvar = Condvar::new();

pub(crate) fn add_area() {
    lock(&AGENDA).areas += 1;
}

/// Returns the thread, told to end, if that was the last area.
pub(crate) fn remove_area() -> Option<JoinHandle<()>> {
    let mut agenda = lock(&AGENDA);
    agenda.areas -= 1;
    if agenda.areas > 0 {
        return None;
    }
    agenda.term += 1;
    agenda.bookings = Vec::new();
    CHANGED.notify_all();
    agenda.thread.take()
}

/// Waits for a thread that was told to end, unless it is the caller.
pub(crate) fn join(thread: Option<JoinHandle<()>>) {
    // SAFETY: `pthread_self` has no precondition.
    let caller = unsafe { libc::pthread_self() };
    if let Some(thread) = thread.filter(|thread| thread.as_pthread_t() != caller) {
        let _ = thread.join();
    }
}

/// Has `area` do a chore no later than `due`. Says whether there is a thread to do it.
pub(crate) fn book(area: &Weak<Shared>, due: Due) -> bool {
    let mut agenda = lock(&AGENDA);
    if agenda.thread.is_none() {
        agenda.thread = spawn(agenda.term);
    }
    if agenda.thread.is_none() {
        return false;
    }
    match agenda
        .bookings
        .iter_mut()
        .find(|booking| booking.1.ptr_eq(area))
    {
        Some(booking) => booking.0 = due.min(booking.0),
        None => agenda.bookings.push((due, area.clone())),
    }
    drop(agenda);
    CHANGED.notify_all();
    true
}

/// The thread did not survive the fork.
pub(crate) fn after_fork_in_child() {
    let mut agenda = lock(&AGENDA);
    agenda.bookings.clear();
    std::mem::forget(agenda.thread.take());
}

fn spawn(term: u64) -> Option<JoinHandle<()>> {
    let (mut all, mut old) = (MaybeUninit::uninit(), MaybeUninit::uninit());
    // The thread inherits this mask, so there is no moment at which it could take a signal.
    // SAFETY: `sigfillset` initializes `all`, and `old` is valid for writing.
    unsafe {
        libc::sigfillset(all.as_mut_ptr());
        libc::pthread_sigmask(libc::SIG_SETMASK, all.as_ptr(), old.as_mut_ptr());
    }
    // `std` allocates as the thread starts.
    let pass = Pass::take();
    let thread = std::thread::Builder::new()
        .name("orbit-snapshots".into())
        .spawn(move || {
            Aside::for_good();
            drop(pass);
            run(term);
        });
    // SAFETY: the call above initialized `old`.
    unsafe { libc::pthread_sigmask(libc::SIG_SETMASK, old.as_ptr(), std::ptr::null_mut()) };
    thread.ok()
}

fn run(term: u64) {
    // A batch thread does not preempt the caller that wakes it.
    // SAFETY: the parameter is valid for the call, which affects this thread only.
    unsafe {
        libc::sched_setscheduler(
            0,
            libc::SCHED_BATCH,
            &libc::sched_param { sched_priority: 0 },
        )
    };
    let mut worked = Duration::ZERO;
    while let Some(area) = next_due(term) {
        let start = Instant::now();
        if let Some(area) = area.upgrade() {
            area.do_chore();
        }
        worked += start.elapsed();
        if worked >= TURN {
            worked = Duration::ZERO;
            std::thread::yield_now();
        }
    }
}

fn next_due(term: u64) -> Option<Weak<Shared>> {
    let mut agenda = lock(&AGENDA);
    while agenda.term == term {
        let now = Instant::now();
        if let Some(index) = agenda
            .bookings
            .iter()
            .position(|booking| booking.0 <= Due::At(now))
        {
            return Some(agenda.bookings.remove(index).1);
        }
        agenda = match agenda.bookings.iter().map(|booking| booking.0).min() {
            Some(Due::At(due)) => {
                CHANGED
                    .wait_timeout(agenda, due - now)
                    .unwrap_or_else(PoisonError::into_inner)
                    .0
            }
            _ => CHANGED.wait(agenda).unwrap_or_else(PoisonError::into_inner),
        };
    }
    None
}
