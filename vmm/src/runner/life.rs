//! How a life of the guest begins and ends.
//!
//! A life is a reset, our boot call, the init function, and then the callers' tasks. After a failure
//! the first two follow at once. Init waits for the next call, so that the host has time to save a
//! state for it, and so that an idle orbit with a broken init does not crash in a loop.

use std::sync::{Arc, atomic::Ordering};
use std::time::{Duration, Instant};

use zerocopy::IntoBytes;

use super::{Runner, exits::Ending, footprint::Footprint};
use crate::calls::Ticket;
use crate::calls::shared::{Call, Locked, Purpose, Stage, Stop};
use crate::control::{log, protocol::EventKind};
use crate::guest::boot::{Settings, boot};
use crate::program::Image;
use crate::{Cause, Crash, Entry, Error, Event, Init, Observer, Restart, Result};

/// The wait after init's first crash in a row. It doubles with each, up to the second figure.
const BACK_OFF: (Duration, Duration) = (Duration::from_millis(10), Duration::from_secs(1));

#[derive(Debug)]
pub(super) struct Life {
    init: Option<Init>,
    /// The ticket of the first boot, until that has an outcome.
    first_boot: Option<Arc<Ticket>>,
    keep_panic_hook: bool,
    /// Failures that count against [`Restart::Times`].
    failures: u32,
    /// Failures in a row before the first task, and when the next try may be.
    failed_starts: u32,
    not_before: Option<Instant>,
}

/// What a life that is not ready needs.
pub(super) enum Next {
    Call(Call),
    Ready,
    Wait(Option<Instant>),
}

impl Life {
    pub(super) fn new(init: Option<Init>, first_boot: Arc<Ticket>) -> Self {
        Self {
            init,
            first_boot: Some(first_boot),
            keep_panic_hook: false,
            failures: 0,
            failed_starts: 0,
            not_before: None,
        }
    }

    pub(super) fn next_call(&mut self, state: &mut Locked<'_>, image: &Image) -> Next {
        let wanted = !state.queue.is_empty();
        if self
            .not_before
            .is_some_and(|at| !wanted || Instant::now() < at)
        {
            return Next::Wait(self.not_before.filter(|_| wanted));
        }
        self.first_boot.take_if(|ticket| ticket.outcome().is_some());
        if state.stage == Stage::Booted {
            self.not_before = None;
        }
        let call = |purpose, ticket, code: (Entry, u64), argument| {
            Next::Call(Call {
                purpose,
                number: 0,
                ticket,
                code,
                argument,
                snapshots: Vec::new(),
                image: None,
                globals_size: 0,
                unbind: false,
                moment: None,
            })
        };
        match (state.stage, &self.init) {
            (Stage::Reset, _) => {
                let settings = Settings {
                    usable_size: image.program.symbols.usable_size,
                    whole_image: image.whole.into(),
                    keep_panic_hook: self.keep_panic_hook.into(),
                };
                call(
                    Purpose::Boot,
                    self.first_boot.clone().unwrap_or_default(),
                    (boot, 0),
                    settings.as_bytes().to_vec(),
                )
            }
            (_, Some(init)) if wanted || state.stats.restarts == 0 => {
                let argument = [&init.argument[..], &state.saved_state].concat();
                call(
                    Purpose::Init,
                    Ticket::new(false),
                    (init.entry, init.function),
                    argument,
                )
            }
            (_, Some(_)) => Next::Wait(None),
            (_, None) => {
                state.stage = Stage::Ready;
                Next::Ready
            }
        }
    }

    /// Counts a failure, and says whether the policy allows another life.
    fn survives(&mut self, error: &Error, starting: bool, policy: Restart) -> bool {
        self.failed_starts = if starting { self.failed_starts + 1 } else { 0 };
        let pause = BACK_OFF.0 * (1 << self.failed_starts.saturating_sub(1).min(16));
        self.not_before = starting.then(|| Instant::now() + pause.min(BACK_OFF.1));
        self.failures = self
            .failures
            .saturating_add((!matches!(error, Error::Cancelled)).into());
        match policy {
            Restart::Always => true,
            Restart::Never => false,
            Restart::Times(times) => self.failures <= times,
        }
    }
}

impl Runner<'_> {
    /// Puts an ending in the caller's terms. The guest is still as it was.
    fn explain(&mut self, ending: Ending, in_init: bool, memory_limit: u64) -> Error {
        let (cause, address, message) = match ending {
            Ending::Stopped(Stop::Error(error)) => return error,
            Ending::Stopped(Stop::Deadline(limit)) => {
                return Error::TimedOut {
                    limit,
                    backtrace: Arc::new(self.machine.backtrace()),
                };
            }
            Ending::Stopped(Stop::MemoryLimit) => (
                Cause::MemoryLimit,
                None,
                format!("the limit is {memory_limit} bytes"),
            ),
            Ending::Stopped(Stop::Flaw(flaw)) => (Cause::Corruption, None, flaw.to_owned()),
            Ending::PanicHookLocked => (Cause::Deadlock, None, String::new()),
            Ending::Crashed {
                cause,
                address,
                message,
            } => (cause, address, message),
        };
        // A panic ends in an abort where it cannot unwind, and unwinding needs borrowed pages.
        let from_panic = matches!(cause, Cause::Panic | Cause::Abort | Cause::BorrowRefused);
        let call = self.current_call();
        let (cause, address, message, backtrace) = match self.serving.panic.take() {
            Some((number, message, backtrace)) if from_panic && number == call => {
                (Cause::Panic, None, message, backtrace)
            }
            _ => (cause, address, message, self.machine.backtrace()),
        };
        let address = address.map(|address| address as usize);
        Error::Crashed(Arc::new(Crash {
            cause,
            address,
            message,
            in_init,
            backtrace,
        }))
    }

    /// Fails the running call, and restarts the orbit or closes it.
    pub(super) fn end_life(&mut self, mut ending: Ending) -> Result<()> {
        let mut state = self.shared.lock();
        self.serving.report(&mut state);
        // Updates that were pushed before the end still count. From here on nobody else publishes.
        state.hide_areas();
        state.advance();
        let starting = state.stage != Stage::Ready;
        state.stage = Stage::Reset;
        if let Some(running) = &mut state.running {
            // Whoever stopped the call was promised that it would end that way.
            let earlier = running.stop.replace(Stop::Error(Error::Destroyed));
            ending = earlier.map_or(ending, Ending::Stopped);
        }
        if matches!(ending, Ending::PanicHookLocked) {
            self.life.keep_panic_hook = true;
            state.running = None;
            drop(state);
            return self.reset();
        }
        let (limits, policy, observer) = (state.limits, state.restart, state.observer.clone());
        drop(state);

        let error = self.explain(ending, starting, limits.memory);
        self.attendant
            .failed(self.shared, &mut self.machine, &error);
        let mut state = self.shared.lock();
        let destroyed = state.closed.is_some();
        let forced = state.control.restart;
        let survives = !destroyed && (self.life.survives(&error, starting, policy) || forced);
        state.stats.crashes += u64::from(matches!(error, Error::Crashed(_)));
        state.stats.timeouts += u64::from(matches!(error, Error::TimedOut { .. }));
        state.stats.restarts += u64::from(survives);
        drop(state);
        if !destroyed {
            let fate = if survives {
                Event::Restarted
            } else {
                Event::Died
            };
            self.tell(observer.as_ref(), &Event::Crashed(error.clone()));
            self.tell(observer.as_ref(), &fate);
        }

        let mut state = self.shared.lock();
        // A call that waits for a failed init fails with it, or it might wait for ever.
        let waiting = if starting { state.dequeue(0) } else { None };
        if !survives {
            state.close(&Error::Dead(Arc::new(error.clone())));
        }
        if let Some(call) = waiting {
            state.conclude(call, Err(error.clone()));
        }
        state.finish(Err(error));
        if survives {
            state.trace(None, || EventKind::Restart);
        }
        drop(state);
        if survives { self.reset() } else { Ok(()) }
    }

    /// Tells the host of a turn in the orbit's life.
    fn tell(&self, observer: Option<&Observer>, event: &Event) {
        match event {
            // A subscriber may need the loader's lock, which the orbit's maker may hold until then.
            _ if self.life.first_boot.is_some() => {}
            Event::Restarted => log!(INFO, self.shared, "restarted"),
            Event::Died => log!(ERROR, self.shared, "died"),
            Event::Crashed(_) => {}
        }
        if let Some(observer) = observer {
            observer.0(event);
        }
    }

    /// Starts an idle orbit afresh, because a tool asked.
    pub(super) fn restart(&mut self) -> Result<()> {
        let mut state = self.shared.lock();
        state.stats.restarts += 1;
        state.trace(None, || EventKind::Restart);
        let observer = state.observer.clone();
        drop(state);
        self.tell(observer.as_ref(), &Event::Restarted);
        self.reset()
    }

    /// Makes the guest as it was when new. No call is running, and none can start.
    pub(super) fn reset(&mut self) -> Result<()> {
        self.attendant.withdraw(&mut self.machine);
        // The cause may be a `closefrom`.
        crate::control::registry::check_socket();
        let mut state = self.shared.lock();
        state.hide_areas();
        state.control.restart = false;
        state.borrowed.clear();
        let process = state.new_process()?;
        drop(state);
        self.process = process;
        self.serving.panic = None;
        self.watch.footprint = Footprint::of(self.machine.space.image());
        self.shared
            .system
            .request()
            .ticket
            .store(0, Ordering::Relaxed);
        self.machine.space.reset()?;
        self.machine.start()
    }
}
