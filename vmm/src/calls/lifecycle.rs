//! How far the guest has started, and whether and when it starts again.
//!
//! A start is a reset, our boot call, the init function, and then the callers' tasks. After a failure
//! the first two follow at once. Init waits for the next call, so that the host has time to save a
//! state for it, and so that an idle orbit with a broken init does not crash in a loop.

use std::time::{Duration, Instant};

use super::{Call, Purpose, Ticket};
use crate::{Config, Error, Init, Observer, Restart, Result};

/// The wait after init's first crash in a row. It doubles with each, up to the second figure.
const BACK_OFF: (Duration, Duration) = (Duration::from_millis(10), Duration::from_secs(1));

#[derive(Debug, Default)]
enum Stage {
    #[default]
    Reset,
    Booted,
    Ready,
    /// It takes no more calls, for this reason. No stage follows.
    Closed(Error),
}

/// What the guest needs before it can run a task.
pub(crate) enum Startup {
    Boot,
    Init(Call),
    Wait(Option<Instant>),
    Done,
}

#[derive(Debug, Default)]
pub(crate) struct Lifecycle {
    pub(crate) policy: Restart,
    pub(crate) saved_state: Vec<u8>,
    pub(crate) observer: Option<Observer>,
    /// A tool wants the orbit started afresh, whatever its policy.
    pub(crate) restart_requested: bool,
    init: Option<Init>,
    stage: Stage,
    /// Failures that count against [`Restart::Times`].
    failures: u32,
    /// Failures in a row before the first task, and when the next try may be.
    failed_starts: u32,
    not_before: Option<Instant>,
}

impl Lifecycle {
    pub(super) fn new(config: &mut Config) -> Self {
        Self {
            policy: config.restart,
            saved_state: std::mem::take(&mut config.saved_state),
            observer: config.observer.take().map(Observer::for_our_threads),
            init: config.init.take(),
            ..Self::default()
        }
    }

    pub(crate) fn check_open(&self) -> Result<()> {
        match &self.stage {
            Stage::Closed(reason) => Err(reason.clone()),
            _ => Ok(()),
        }
    }

    pub(crate) fn is_closed(&self) -> bool {
        matches!(self.stage, Stage::Closed(_))
    }

    pub(super) fn is_reset(&self) -> bool {
        matches!(self.stage, Stage::Reset)
    }

    pub(crate) fn is_starting(&self) -> bool {
        matches!(self.stage, Stage::Reset | Stage::Booted)
    }

    /// The first reason stands, until the orbit is destroyed.
    fn enter(&mut self, stage: Stage) {
        if !self.is_closed() || matches!(stage, Stage::Closed(Error::Destroyed)) {
            self.stage = stage;
        }
    }

    pub(super) fn close(&mut self, reason: Error) {
        self.enter(Stage::Closed(reason));
    }

    /// No task starts from now until the guest has been started again.
    pub(crate) fn reset(&mut self) {
        self.enter(Stage::Reset);
    }

    pub(crate) fn returned(&mut self, purpose: Purpose) {
        match purpose {
            Purpose::Boot => self.enter(Stage::Booted),
            Purpose::Init => self.enter(Stage::Ready),
            Purpose::Task => {}
        }
    }

    /// `wanted` says that a call waits, and `first` that the orbit has never restarted.
    pub(crate) fn next_startup(&mut self, wanted: bool, first: bool) -> Startup {
        if (self.not_before).is_some_and(|at| !wanted || Instant::now() < at) {
            return Startup::Wait(self.not_before.filter(|_| wanted));
        }
        if self.is_reset() {
            return Startup::Boot;
        }
        self.not_before = None;
        match self.init.as_ref().filter(|_| self.is_starting()) {
            Some(init) if wanted || first => {
                let argument = [&init.argument[..], &self.saved_state].concat();
                let code = (init.entry, init.function);
                Startup::Init(Call::new(Purpose::Init, Ticket::new(false), code, argument))
            }
            Some(_) => Startup::Wait(None),
            None => {
                self.enter(Stage::Ready);
                Startup::Done
            }
        }
    }

    /// Counts a failure, and says whether the orbit starts again.
    pub(crate) fn survives(&mut self, error: &Error, starting: bool) -> bool {
        self.failed_starts = if starting { self.failed_starts + 1 } else { 0 };
        let pause = BACK_OFF.0 * (1 << self.failed_starts.saturating_sub(1).min(16));
        self.not_before = starting.then(|| Instant::now() + pause.min(BACK_OFF.1));
        self.failures = (self.failures).saturating_add((!matches!(error, Error::Cancelled)).into());
        match self.policy {
            _ if self.is_closed() => false,
            Restart::Always => true,
            Restart::Never => self.restart_requested,
            Restart::Times(times) => self.failures <= times || self.restart_requested,
        }
    }
}
