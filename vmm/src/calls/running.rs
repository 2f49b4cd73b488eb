//! The call whose turn it is: whether the guest has it, its deadline, and why it must stop.

use std::time::{Duration, Instant};

use super::{Call, Purpose};
use crate::updates::{Extent, wire::Flaw};
use crate::{Error, Limits};

/// The deadline of our own start-up code.
const BOOT_DEADLINE: Duration = Duration::from_secs(60);

/// Why the running call must not go on.
#[derive(Clone, Debug)]
pub(crate) enum Stop {
    Error(Error),
    Deadline(Duration),
    MemoryLimit,
    Flaw(Flaw),
}

#[derive(Debug)]
pub(crate) struct Running {
    pub(crate) call: Call,
    /// Scratch that the task was given, and has not pushed.
    pub(crate) grants: Vec<Extent>,
    /// A result that does not fit the mailbox.
    pub(crate) large_result: Option<Vec<u8>>,
    /// When it went into the mailbox, later by each pause that has ended, and when the present one began.
    clock: Option<(Instant, Option<Instant>)>,
    /// What the task returned, while the orbit's thread reviews what it has left.
    pub(super) returned: Option<crate::Reply>,
    /// Once this is set, only the orbit's thread ends the call.
    stop: Option<Box<Stop>>,
}

impl Running {
    pub(crate) fn new(call: Call) -> Self {
        Self {
            call,
            grants: Vec::new(),
            large_result: None,
            clock: None,
            returned: None,
            stop: None,
        }
    }

    pub(super) fn start_clock(&mut self) {
        self.clock = Some((Instant::now(), None));
    }

    pub(super) fn started(&self) -> Option<Instant> {
        Some(self.clock?.0)
    }

    /// Whether what the mailbox holds is this call's, and may be collected.
    pub(super) fn awaits_reply(&self) -> bool {
        self.clock.is_some() && self.stop.is_none() && self.returned.is_none()
    }

    pub(crate) fn awaits_review(&self) -> bool {
        self.returned.is_some()
    }

    pub(crate) fn stop_reason(&self) -> Option<&Stop> {
        self.stop.as_deref()
    }

    /// The first reason stands, since whoever gave it was promised that the call would end that way.
    pub(crate) fn stop(&mut self, reason: Stop) {
        self.stop.get_or_insert_with(|| Box::new(reason));
    }

    pub(crate) fn stop_if_revoked(&mut self) {
        if let Some(error) =
            (self.call.snapshots.iter()).find_map(|snapshot| snapshot.check().err())
        {
            self.stop(Stop::Error(error.into()));
        }
    }

    /// Marks it to stop if a snapshot was revoked, or its time is up.
    pub(crate) fn stop_if_due(&mut self, limits: &Limits, now: Instant) {
        self.stop_if_revoked();
        if let Some((limit, _)) = self.deadline(limits).filter(|(_, at)| *at <= now) {
            self.stop(Stop::Deadline(limit));
        }
    }

    /// Its allowance of time, and when that ends.
    pub(crate) fn deadline(&self, limits: &Limits) -> Option<(Duration, Instant)> {
        let limit = match self.call.purpose {
            Purpose::Boot => BOOT_DEADLINE,
            Purpose::Init | Purpose::Task => limits.timeout?,
        };
        let (started, _) = self
            .clock
            .filter(|(_, paused)| paused.is_none() && !self.awaits_review())?;
        Some((limit, started.checked_add(limit)?))
    }

    pub(crate) fn time_used(&self) -> Duration {
        let used =
            |(started, paused): (_, Option<_>)| paused.unwrap_or_else(Instant::now) - started;
        self.clock.map_or(Duration::ZERO, used)
    }

    /// Holds the deadline still. Returns whether it stood still already.
    pub(crate) fn pause_clock(&mut self) -> bool {
        let already = matches!(self.clock, Some((_, Some(_))));
        if let Some((_, paused)) = &mut self.clock {
            paused.get_or_insert_with(Instant::now);
        }
        already
    }

    pub(crate) fn resume_clock(&mut self) {
        if let Some((started, Some(paused))) = self.clock {
            self.clock = Some((started + paused.elapsed(), None));
        }
    }
}
