//! What an orbit's thread and its callers have in common, and the lock over it.

use std::collections::VecDeque;
use std::ops::{Deref, DerefMut};
use std::os::fd::RawFd;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use orbit_process::{Thread, alarm::Alarm, fork::Generation};
use orbit_snapshots::Snapshot;
use orbit_snapshots::aside::Aside;
use orbit_syscalls::{Grant, Inheritance};

use super::garbage::Garbage;
use super::patience::{Crowding, Patience};
use super::{ClockRate, Ticket};
use crate::control::{Hooks, Identity};
use crate::machine::{Binding, System};
use crate::program::Image;
use crate::updates::{Extent, Scratch, wire::Flaw};
use crate::{Entry, Error, Limits, Observer, Restart, Stats, lock};

#[derive(Debug)]
pub(crate) struct Shared {
    pub(crate) name: String,
    pub(crate) identity: Identity,
    pub(crate) privileged: bool,
    pub(crate) inherit_memory: bool,
    pub(crate) generation: Generation,
    pub(crate) system: Arc<System>,
    pub(crate) scratch: Arc<Scratch>,
    /// Whether `State::descriptor_changes` has any.
    pub(crate) descriptors_changed: AtomicBool,
    pub(crate) state: Mutex<State>,
    /// The orbit's thread sleeps on this.
    pub(crate) wake: Condvar,
}

/// Whose code a call runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Purpose {
    Boot,
    Init,
    Task,
}

#[derive(Debug)]
pub(crate) struct Call {
    pub(crate) purpose: Purpose,
    /// Counts the callers' calls from 1, for tools.
    pub(crate) number: u64,
    pub(crate) ticket: Arc<Ticket>,
    pub(crate) code: (Entry, u64),
    pub(crate) argument: Vec<u8>,
    /// Sorted by area.
    pub(crate) snapshots: Vec<Snapshot>,
    /// Newer globals, with which the orbit starts afresh before this call.
    pub(crate) image: Option<Box<Image>>,
    /// The bytes in that copy.
    pub(crate) globals_size: u64,
    /// Whether to drop the views of its areas afterwards.
    pub(crate) unbind: bool,
    /// Under an audit, the heap as it was when the call was made.
    pub(crate) moment: Option<Box<crate::audit::Moment>>,
}

/// Why the running call must not go on.
#[derive(Clone, Debug)]
pub(crate) enum Stop {
    Error(Error),
    Deadline(Duration),
    MemoryLimit,
    Flaw(Flaw),
}

/// The call whose turn it is.
#[derive(Debug)]
pub(crate) struct Running {
    pub(crate) call: Call,
    /// Its number in the mailbox, and since when it has been there.
    pub(crate) published: Option<(u64, Instant)>,
    /// Once this is set, only the orbit's thread ends the call.
    pub(crate) stop: Option<Stop>,
    pub(crate) grants: Vec<Extent>,
    pub(crate) outbox_read: bool,
    pub(crate) large_result: Option<Vec<u8>>,
}

/// How far the present life has got.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Stage {
    Reset,
    Booted,
    Ready,
}

/// What decides who polls.
#[derive(Debug, Default)]
pub(crate) struct Polling {
    pub(crate) guest: Patience,
    pub(crate) callers: Patience,
    /// Whether the guest may poll after the call in the mailbox.
    pub(crate) guest_may: bool,
    /// The guest's present allowance, in ticks.
    pub(crate) allowance: u64,
    /// Whether the guest has been told to exit for a push.
    pub(crate) listening: bool,
    pub(crate) ticks_per_milli: u64,
    pub(crate) pollers: usize,
    pub(crate) sleepers: usize,
    pub(crate) guest_cpu: i32,
    pub(crate) crowding: Crowding,
}

#[derive(Debug)]
pub(crate) struct State {
    pub(crate) queue: VecDeque<Call>,
    pub(crate) queued_bytes: usize,
    /// The bytes in the queued calls' copies of the globals.
    pub(crate) queued_globals: u64,
    pub(crate) running: Option<Running>,
    pub(crate) stage: Stage,
    /// Why the orbit takes no more calls.
    pub(crate) closed: Option<Error>,

    /// The areas that the guest can see, sorted by id. `None` leaves the next call to its thread.
    pub(crate) shown: Option<Vec<Arc<Binding>>>,
    /// The orbit's thread has something to clean up before the next call.
    pub(crate) untidy: bool,
    pub(crate) to_unbind: Vec<u64>,
    pub(crate) garbage: Garbage,
    pub(crate) last_number: u64,
    pub(crate) spare: Option<Extent>,
    /// Set once a task has read the clock.
    pub(crate) clock: Option<ClockRate>,

    pub(crate) thread: Option<Thread>,
    pub(crate) asleep: bool,
    pub(crate) alarm: Option<Alarm>,
    pub(crate) alarm_at: Option<Instant>,
    pub(crate) polling: Polling,

    pub(crate) limits: Limits,
    pub(crate) restart: Restart,
    pub(crate) saved_state: Vec<u8>,
    pub(crate) observer: Option<Observer>,
    /// `None` once the orbit is closed.
    pub(crate) inheritance: Option<Inheritance>,
    /// Descriptors to install or to remove in the present life.
    pub(crate) descriptor_changes: Vec<(RawFd, Option<Grant>)>,

    pub(crate) stats: Stats,
    pub(crate) borrowed: Vec<u64>,
    pub(crate) control: Hooks,
}

/// The state, locked. Wake-ups wait until it is unlocked.
#[derive(Debug)]
pub(crate) struct Locked<'a> {
    pub(crate) shared: &'a Shared,
    // Fields drop in order, which is what puts the wake-ups last.
    state: MutexGuard<'a, State>,
    wakeups: Wakeups<'a>,
    aside: Aside,
}

#[derive(Debug, Default)]
struct Wakeups<'a> {
    thread: Option<&'a Condvar>,
    tickets: Vec<Arc<Ticket>>,
}

impl Drop for Wakeups<'_> {
    fn drop(&mut self) {
        if let Some(thread) = self.thread {
            thread.notify_one();
        }
        self.tickets.iter().for_each(|ticket| ticket.announce());
    }
}

impl Shared {
    pub(crate) fn lock(&self) -> Locked<'_> {
        Locked {
            shared: self,
            aside: Aside::enter(),
            state: lock(&self.state),
            wakeups: Wakeups::default(),
        }
    }
}

impl Locked<'_> {
    /// Tells a call's watchers, if it has any, that there is news.
    pub(crate) fn announce(&mut self, ticket: &Arc<Ticket>) {
        if ticket.is_watched() {
            self.wakeups.tickets.push(ticket.clone());
        }
    }

    /// Wakes the orbit's thread if it sleeps.
    pub(crate) fn rouse(&mut self) {
        if std::mem::take(&mut self.state.asleep) {
            self.wakeups.thread = Some(&self.shared.wake);
        }
    }

    /// Has the orbit's thread look at the state soon, wherever it is.
    pub(crate) fn interrupt(&mut self) {
        if self.asleep {
            self.rouse();
        } else {
            self.set_alarm(Some(Instant::now()));
        }
    }

    pub(crate) fn set_alarm(&mut self, at: Option<Instant>) {
        if let Some(alarm) = self.alarm.as_ref().filter(|_| at != self.alarm_at) {
            alarm.set(at.map(|at| at.saturating_duration_since(Instant::now())));
            self.alarm_at = at;
        }
    }

    /// An earlier alarm is left alone, so a hot call makes no system call.
    pub(crate) fn set_alarm_by(&mut self, at: Instant) {
        if self.alarm_at.is_none_or(|set| at < set) {
            self.set_alarm(Some(at));
        }
    }

    /// Puts the orbit's thread to sleep. It may wake early.
    pub(crate) fn sleep(mut self, until: Option<Instant>) -> Self {
        let shared = self.shared;
        self.set_alarm(None);
        self.asleep = true;
        if !self.wakeups.tickets.is_empty() {
            drop(self);
            self = shared.lock();
        }
        let Self {
            state,
            wakeups,
            aside,
            ..
        } = self;
        let left = until.map_or(Duration::MAX, |until| {
            until.saturating_duration_since(Instant::now())
        });
        let woken = shared
            .wake
            .wait_timeout_while(state, left, |state| state.asleep);
        let (mut state, _) = woken.unwrap_or_else(PoisonError::into_inner);
        state.asleep = false;
        Self {
            shared,
            state,
            wakeups,
            aside,
        }
    }
}

impl Deref for Locked<'_> {
    type Target = State;
    fn deref(&self) -> &State {
        &self.state
    }
}

impl DerefMut for Locked<'_> {
    fn deref_mut(&mut self) -> &mut State {
        &mut self.state
    }
}
