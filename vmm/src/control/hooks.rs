//! The part of an orbit's state that belongs to tools, under the orbit's lock.

use std::{any::Any, collections::VecDeque, sync::Arc, time::Duration};

use orbit_process::Descriptor;
use orbit_snapshots::Snapshot;

use super::link::Link;
use super::protocol::{CallInfo, Event, EventKind, Halt, Job, LastCrash, Message};
use crate::calls::{Call, Locked, tools::Tools};
use crate::os::now;

/// A job that waits for the orbit's thread.
#[derive(Debug)]
pub(super) struct QueuedJob {
    pub(super) job: Job,
    pub(super) link: Arc<Link>,
    pub(super) file: Option<Descriptor>,
}

#[derive(Debug, Default)]
pub(crate) struct Hooks {
    orbit: u64,
    /// The orbit's thread has jobs, is running one, or is paused.
    pub(super) want_thread: bool,
    pub(super) jobs: VecDeque<QueuedJob>,
    /// The clients that pause it, and whether one has left its pause behind on purpose.
    pub(super) holds: Vec<Arc<Link>>,
    pub(super) kept: bool,
    pub(super) debugger: Option<Arc<Link>>,
    pub(super) tracers: Vec<Arc<Link>>,
    pub(super) last_crash: Option<LastCrash>,
}

impl Hooks {
    pub(crate) fn boxed(orbit: u64) -> Box<dyn Tools> {
        Box::new(Self {
            orbit,
            ..Self::default()
        })
    }

    pub(super) fn of<'a>(state: &'a mut Locked<'_>) -> &'a mut Self {
        let tools: &mut dyn Any = &mut *state.tools;
        tools
            .downcast_mut()
            .expect("every orbit is made with hooks")
    }

    pub(super) fn is_held_by(&self, link: &Arc<Link>) -> bool {
        self.holds.iter().any(|holder| Arc::ptr_eq(holder, link))
    }

    pub(super) fn is_debugged_by(&self, link: &Arc<Link>) -> bool {
        self.debugger
            .as_ref()
            .is_some_and(|known| Arc::ptr_eq(known, link))
    }

    /// Returns whether the hold is new.
    pub(super) fn hold(&mut self, link: &Arc<Link>) -> bool {
        let new = !link.is_cut() && !self.is_held_by(link);
        self.holds.extend(new.then(|| link.clone()));
        self.want_thread = true;
        new
    }

    /// Stops the orbit for its debugger, if it has one that is waiting.
    pub(super) fn halt(&mut self, why: Halt) {
        if let Some(link) = self.debugger.clone().filter(|link| self.hold(link)) {
            link.send(Message::Stopped(why));
        }
    }
}

impl Tools for Hooks {
    fn want_thread(&self) -> bool {
        self.want_thread
    }

    fn have_paused(&self) -> bool {
        self.kept || !self.holds.is_empty()
    }

    fn are_tracing(&self) -> bool {
        !self.tracers.is_empty()
    }

    fn record(&self, call: u64, (start, end): (u64, u64), kind: &EventKind) {
        for link in &self.tracers {
            link.record(Event {
                orbit: self.orbit,
                call,
                start,
                nanos: end.saturating_sub(start),
                kind: kind.clone(),
            });
        }
    }

    fn dismiss(&mut self) {
        for job in self.jobs.drain(..) {
            job.link.send(Message::Failed("the orbit has ended".into()));
        }
        if let Some(link) = self.debugger.take() {
            link.send(Message::Stopped(Halt::Ended));
        }
        (self.holds, self.tracers, self.kept) = (Vec::new(), Vec::new(), false);
    }
}

pub(super) fn call_info(call: &Call) -> CallInfo {
    CallInfo {
        number: call.number,
        code: (call.code.0 as usize as u64, call.code.1),
        argument_size: call.argument.len() as u64,
        areas: call.snapshots.iter().map(Snapshot::area_id).collect(),
    }
}

/// Describes snapshots that were begun at `start` and have just been taken.
pub(crate) fn snapshot_event(start: u64, snapshots: &[Snapshot]) -> ((u64, u64), EventKind) {
    let times = (start, now());
    let sum = |figure: fn(&Snapshot) -> usize| snapshots.iter().map(figure).sum::<usize>() as u64;
    let kind = EventKind::Snapshot {
        areas: snapshots.len() as u64,
        bytes: sum(Snapshot::len),
        written_pages: sum(|snapshot| snapshot.stats().written_pages),
    };
    (times, kind)
}

/// Has the orbit's thread see to what tools want.
pub(super) fn ask_thread(state: &mut Locked<'_>) {
    Hooks::of(state).want_thread = true;
    state.interrupt();
}

/// Drops all that clients which are gone have left.
pub(super) fn forget_cut_links(state: &mut Locked<'_>) {
    let hooks = Hooks::of(state);
    let was_paused = hooks.have_paused();
    hooks.jobs.retain(|job| !job.link.is_cut());
    hooks.holds.retain(|link| !link.is_cut());
    hooks.tracers.retain(|link| !link.is_cut());
    if hooks.debugger.take_if(|link| link.is_cut()).is_some() || was_paused {
        ask_thread(state);
    }
}

/// The running call, and how much of its deadline it has used.
pub(super) fn running_info(state: &Locked<'_>) -> Option<(CallInfo, Duration)> {
    (state.running.as_ref()).map(|running| (call_info(&running.call), running.time_used()))
}
