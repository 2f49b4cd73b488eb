//! How to get hold of the orbit's thread: a wake-up while it sleeps, and otherwise its alarm.

use std::sync::{Arc, PoisonError};
use std::time::{Duration, Instant};

use orbit_process::{Thread, alarm::Alarm};

use super::Locked;
use crate::{machine::Station, os::cpu};

/// How long a guest may take to leave by itself when its thread is wanted.
const GRACE: Duration = Duration::from_millis(100);

#[derive(Debug, Default)]
pub(crate) struct OrbitThread {
    pub(crate) handle: Option<Thread>,
    pub(crate) alarm: Option<Alarm>,
    /// The helper process that runs the task in its place, on that back end.
    station: Option<Arc<Station>>,
    alarm_at: Option<Instant>,
    asleep: bool,
}

impl OrbitThread {
    pub(super) fn new(station: Option<Arc<Station>>) -> Self {
        Self {
            station,
            ..Self::default()
        }
    }

    /// Its processor time and that of its helpers, while it has a handle.
    pub(super) fn cpu_time(&self) -> Duration {
        let own = self.handle.as_ref().map(cpu::cpu_time);
        let of_helpers = self.station.as_ref().map(|it| it.cpu_time());
        own.map_or(Duration::ZERO, |own| own + of_helpers.unwrap_or_default())
    }

    /// The processor that the task last ran on, if that is not this thread's.
    pub(super) fn helper_cpu(&self) -> Option<i32> {
        self.station.as_ref().map(|it| it.cpu())
    }

    /// Moves whatever runs the task off processor `here`, and says whether it could.
    pub(super) fn move_task_off(&self, here: i32) -> bool {
        match (&self.station, &self.handle) {
            (Some(station), _) => station
                .pid()
                .is_some_and(|it| cpu::move_process_off(it, here)),
            (_, thread) => thread.as_ref().is_some_and(|it| cpu::move_off(it, here)),
        }
    }

    pub(super) fn is_current(&self) -> bool {
        self.handle.as_ref().is_some_and(Thread::is_current)
    }

    pub(super) fn is_asleep(&self) -> bool {
        self.asleep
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

    /// Replaces an alarm that has rung. One that is still to come, and soon enough, stays.
    pub(crate) fn renew_alarm(&mut self, now: Instant, at: Option<Instant>) {
        if !(self.alarm_at).is_some_and(|set| now < set && at.is_none_or(|at| set <= at)) {
            self.set_alarm(at);
        }
    }
}

impl Locked<'_> {
    /// Wakes the orbit's thread. Returns whether it was asleep.
    pub(super) fn wake_thread(&mut self) -> bool {
        let asleep = std::mem::take(&mut self.thread.asleep);
        if asleep {
            self.wakeups.thread = Some(&self.shared.wake);
        }
        asleep
    }

    /// Has the orbit's thread check the state soon, wherever it is.
    pub(crate) fn interrupt(&mut self) {
        if !self.wake_thread() {
            self.thread.set_alarm(Some(Instant::now()));
        }
    }

    /// Gets the orbit's thread to come. If it is in the guest, the guest should be about to leave,
    /// but a task that has written its own reply may run on for ever.
    pub(super) fn expect_thread(&mut self) {
        if !self.wake_thread() && !self.thread.is_current() {
            self.thread.set_alarm_by(Instant::now() + GRACE);
        }
    }

    /// Puts the orbit's thread to sleep. It may wake early.
    pub(crate) fn sleep(mut self, until: Option<Instant>) -> Self {
        self.thread.set_alarm(None);
        self.thread.asleep = true;
        if !self.wakeups.tickets.is_empty() {
            self = self.unlocked(|| ());
        }
        let left = until.map_or(Duration::MAX, |until| until - Instant::now());
        let wake = &self.shared.wake;
        let woken = wake.wait_timeout_while(self.state, left, |state| state.thread.asleep);
        self.state = woken.unwrap_or_else(PoisonError::into_inner).0;
        self.thread.asleep = false;
        self
    }
}
