//! The part of an orbit's state that belongs to tools, under the orbit's lock.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use orbit_process::Descriptor;
use orbit_snapshots::Snapshot;

use super::latency::Stopwatch;
use super::link::Link;
use super::now;
use super::protocol::{CallInfo, Event, EventKind, Halt, Job, LastCrash, Message, Summary};
use crate::calls::shared::{Call, Locked, Purpose, Running};
use crate::{Activity, Reply, Result};

/// A job that waits for the orbit's thread.
#[derive(Debug)]
pub(super) struct Errand {
    pub(super) job: Job,
    pub(super) link: Arc<Link>,
    pub(super) file: Option<Descriptor>,
}

#[derive(Debug, Default)]
pub(crate) struct Hooks {
    /// The orbit's thread has errands, is running one, or is paused. Nobody may publish a call.
    pub(crate) attention: bool,
    /// A tool wants the orbit started afresh, whatever its policy.
    pub(crate) restart: bool,
    pub(crate) stopwatch: Stopwatch,
    pub(super) errands: VecDeque<Errand>,
    /// The clients that pause it, and whether one has left its pause behind on purpose.
    pub(super) holds: Vec<Arc<Link>>,
    pub(super) kept: bool,
    pub(super) debugger: Option<Arc<Link>>,
    pub(super) tracers: Vec<Arc<Link>>,
    /// The mailbox number of a call whose deadline stands still, and since when.
    pub(super) frozen: Option<(u64, Instant)>,
    pub(super) last_crash: Option<LastCrash>,
}

impl Hooks {
    #[inline]
    pub(crate) fn is_traced(&self) -> bool {
        !self.tracers.is_empty()
    }

    pub(crate) fn is_paused(&self) -> bool {
        self.kept || !self.holds.is_empty()
    }

    /// Whether the deadline of the call with this mailbox number stands still.
    pub(crate) fn is_frozen(&self, number: u64) -> bool {
        self.frozen.is_some_and(|(frozen, _)| frozen == number)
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
        self.attention = true;
        new
    }

    /// Stops the orbit for its debugger, if it has one that is waiting.
    pub(super) fn halt(&mut self, why: Halt) {
        if let Some(link) = self.debugger.clone().filter(|link| self.hold(link)) {
            link.send(Message::Stopped(why));
        }
    }

    /// Answers all who wait, once the orbit's thread is gone.
    pub(crate) fn dismiss(&mut self) {
        for errand in self.errands.drain(..) {
            errand
                .link
                .send(Message::Failed("the orbit has ended".into()));
        }
        if let Some(link) = self.debugger.take() {
            link.send(Message::Stopped(Halt::Ended));
        }
        (self.holds, self.tracers, self.kept) = (Vec::new(), Vec::new(), false);
    }
}

impl Call {
    pub(super) fn info(&self) -> CallInfo {
        CallInfo {
            number: self.number,
            code: (self.code.0 as usize as u64, self.code.1),
            argument_size: self.argument.len() as u64,
            areas: self.snapshots.iter().map(Snapshot::area_id).collect(),
        }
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

/// The first line of an error. The rest would be a backtrace, whose names are costly to find.
pub(super) fn headline(error: &crate::Error) -> String {
    struct FirstLine(String);
    impl std::fmt::Write for FirstLine {
        fn write_str(&mut self, text: &str) -> std::fmt::Result {
            let end = text.find('\n');
            self.0.push_str(&text[..end.unwrap_or(text.len())]);
            end.map_or(Ok(()), |_| Err(std::fmt::Error))
        }
    }
    let mut line = FirstLine(String::new());
    let _ = std::fmt::write(&mut line, format_args!("{error}"));
    line.0
}

impl Locked<'_> {
    /// Whether the orbit's thread should attend to tools now. What the host wants comes first.
    pub(crate) fn needs_attention(&self) -> bool {
        self.control.attention && !self.must_move_on()
    }

    pub(super) fn must_move_on(&self) -> bool {
        self.closed.is_some()
            || (self.running.as_ref())
                .map_or(self.control.restart, |running| running.stop.is_some())
    }

    /// Has the orbit's thread look at what tools want.
    pub(super) fn ask_attention(&mut self) {
        self.control.attention = true;
        self.interrupt();
    }

    /// Drops all that clients which are gone have left.
    pub(super) fn forget_cut_links(&mut self) {
        let hooks = &mut self.control;
        let was_paused = hooks.is_paused();
        hooks.errands.retain(|errand| !errand.link.is_cut());
        hooks.holds.retain(|link| !link.is_cut());
        hooks.tracers.retain(|link| !link.is_cut());
        if hooks.debugger.take_if(|link| link.is_cut()).is_some() || was_paused {
            self.ask_attention();
        }
    }

    /// The running call, and how much of its deadline it has used.
    pub(super) fn running_info(&self) -> Option<(CallInfo, Duration)> {
        let running = self.running.as_ref()?;
        let used = running
            .published
            .map(|(number, since)| match self.control.frozen {
                Some((frozen, at)) if frozen == number => at.saturating_duration_since(since),
                _ => since.elapsed(),
            });
        Some((running.call.info(), used.unwrap_or_default()))
    }

    pub(super) fn running_number(&self) -> u64 {
        self.running
            .as_ref()
            .map_or(0, |running| running.call.number)
    }

    pub(super) fn summary(&self) -> Summary {
        let stats = self.read_stats();
        let state = match stats.activity {
            Activity::Starting => "starting",
            Activity::Idle => "idle",
            Activity::Running => "running",
            Activity::Paused => "paused",
            Activity::Dead => "dead",
        };
        Summary {
            pid: std::process::id(),
            id: self.shared.identity.id,
            name: self.shared.name.clone(),
            state: state.into(),
            age: self.shared.identity.born.elapsed(),
            calls: stats.calls,
            returned: stats.returned,
            queued: stats.queued as u64,
            crashes: stats.crashes,
            timeouts: stats.timeouts,
            cancelled: stats.cancelled,
            restarts: stats.restarts,
            updates: stats.updates,
            exits: stats.exits,
            system_calls: stats.system_calls,
            memory: stats.memory,
            copied_memory: stats.copied_memory,
            borrowed_pages: stats.borrowed_pages as u64,
            cpu_time: stats.cpu_time,
            latency: stats.latency.0,
        }
    }

    fn emit(&self, call: u64, (start, end): (u64, u64), kind: &EventKind) {
        for link in &self.control.tracers {
            link.record(Event {
                orbit: self.shared.identity.id,
                call,
                start,
                nanos: end.saturating_sub(start),
                kind: kind.clone(),
            });
        }
    }

    /// Records an event of the running call that ends now, if anybody traces.
    #[inline]
    pub(crate) fn trace(&self, start: Option<u64>, kind: impl FnOnce() -> EventKind) {
        if self.control.is_traced() {
            let end = now();
            self.emit(self.running_number(), (start.unwrap_or(end), end), &kind());
        }
    }

    /// Records a call that was just accepted, with its [`snapshot_event`].
    #[cold]
    pub(crate) fn trace_queued(&self, snapshots: Option<((u64, u64), EventKind)>) {
        let (call, now) = (self.stats.calls, now());
        if let Some((times, kind)) = snapshots {
            self.emit(call, times, &kind);
        }
        self.emit(call, (now, now), &EventKind::Queued);
    }

    /// Counts and records a call whose turn has ended.
    #[inline]
    pub(crate) fn account(&mut self, running: &Running, outcome: &Result<Reply>) {
        let started = running.published.map(|(_, at)| at);
        if let (Some(started), Purpose::Task, Ok(_)) = (started, running.call.purpose, outcome) {
            self.control.stopwatch.count(started);
        }
        if self.control.is_traced() {
            self.trace_end(&running.call, started, outcome);
        }
    }

    #[cold]
    pub(crate) fn trace_end(&self, call: &Call, started: Option<Instant>, outcome: &Result<Reply>) {
        let (took, end) = (
            started.map_or(0, |at| at.elapsed().as_nanos() as u64),
            now(),
        );
        let kind = EventKind::Call {
            code: call.info().code,
            outcome: outcome.as_ref().map(|reply| reply.value).map_err(headline),
        };
        self.emit(call.number, (end.saturating_sub(took), end), &kind);
    }
}
