//! Boots the guest, and after a failure explains it and starts the guest again.

use std::sync::{Arc, atomic::Ordering};

use zerocopy::IntoBytes;

use super::{Runner, descriptors, exits::Ending, footprint::Footprint};
use crate::calls::{Call, Purpose, Stop, tools::EventKind};
use crate::guest::boot::{Settings, boot};
use crate::{Cause, Crash, Error, Event, Observer, Result, log};

impl Runner<'_> {
    pub(super) fn boot_call(&self) -> Call {
        let image = self.machine.space.image();
        let settings = Settings {
            usable_size: image.program.symbols.usable_size,
            keep_panic_hook: self.keep_panic_hook.into(),
            mended: (self.machine.space.is_mended()
                || self.child.as_ref().is_some_and(super::Child::resumes))
            .into(),
        };
        let first = self.booted.outcome().is_none().then(|| self.booted.clone());
        let argument = settings.as_bytes().to_vec();
        Call::new(
            Purpose::Boot,
            first.unwrap_or_default(),
            (boot, 0),
            argument,
        )
    }

    /// Puts an ending in the caller's terms. The guest is still as it was.
    pub(super) fn explain(&mut self, ending: Ending, in_init: bool, memory_limit: u64) -> Error {
        let refusals = self.refusals();
        let (cause, address, message) = match ending {
            Ending::Stopped(Stop::Error(error)) => return error,
            Ending::Stopped(Stop::Deadline(limit)) => {
                return Error::TimedOut {
                    limit,
                    all_waiting: self.child.is_none() && self.process.threads().all_wait(),
                    backtrace: Arc::new(self.machine.backtrace()),
                    refusals,
                };
            }
            Ending::Stopped(Stop::MemoryLimit) => {
                let mut message = format!("the limit is {memory_limit} bytes");
                if let threads @ 2.. = self.process.threads().others() + 1 {
                    message += &format!(
                        ". The task has {threads} threads, and each new one's stack counts in full, \
                         by default 8 MiB in C and 2 MiB in Rust: start fewer, give them smaller \
                         stacks, or raise the limit"
                    );
                }
                (Cause::MemoryLimit, None, message)
            }
            Ending::Stopped(Stop::Flaw(flaw)) => (Cause::Corruption, None, flaw.to_owned()),
            Ending::Over(_) => return Error::Destroyed,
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
        let (cause, address, mut message, backtrace) = match self.exits.panic.take() {
            Some(mut panic)
                if from_panic
                    && panic.call == call
                    && (cause == Cause::Panic || panic.thread == self.machine.threads.number) =>
            {
                if let Some((thread, first)) = panic.origin.filter(|it| it.0 != panic.thread) {
                    panic.message += &format!("; thread {thread} had panicked: {first}");
                }
                (Cause::Panic, None, panic.message, panic.backtrace)
            }
            _ => (cause, address, message, self.machine.backtrace()),
        };
        if let Some(remedy) = self.table_remedy(cause) {
            message += if message.is_empty() { "" } else { "; " };
            message += remedy;
        }
        let address = address.map(|address| address as usize);
        Error::Crashed(Arc::new(Crash {
            cause,
            address,
            message,
            in_init,
            backtrace,
            refusals,
        }))
    }

    /// Fails the running call, and restarts the orbit or closes it.
    pub(super) fn recover(&mut self, mut ending: Ending) -> Result<()> {
        if let Ending::Over(status) = ending {
            return Err(self.end_child(status));
        }
        let mut state = self.shared.lock();
        self.exits.report(&mut state);
        // Updates that were pushed before the end still count. From here on nobody else publishes.
        state.views.shown = None;
        state.advance();
        let starting = state.lifecycle.is_starting();
        state.lifecycle.reset();
        if let Some(running) = &mut state.running {
            ending = (running.stop_reason().cloned()).map_or(ending, Ending::Stopped);
            // This keeps others from collecting or cancelling it.
            running.stop(Stop::Error(Error::Destroyed));
        }
        if matches!(ending, Ending::PanicHookLocked) && self.child.is_none() {
            self.keep_panic_hook = true;
            state.running = None;
            drop(state);
            return self.reset();
        }
        let (limits, observer) = (state.limits, state.lifecycle.observer.clone());
        drop(state);

        let error = self.explain(ending, starting, limits.memory);
        self.inspector.failed(&mut self.machine, &error);
        if self.child.is_some() {
            return Err(self.bury_child(error));
        }
        let mut state = self.shared.lock();
        let destroyed = state.lifecycle.is_closed();
        let survives = state.lifecycle.survives(&error, starting);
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
        let waiting = if starting { state.queue.pop() } else { None };
        if !survives {
            state.close(&Error::Dead(Arc::new(error.clone())));
        }
        if let Some(call) = waiting {
            state.fail(call, error.clone());
        }
        state.finish(Err(error));
        if survives {
            state.trace(None, || EventKind::Restart);
        }
        drop(state);
        if survives { self.reset() } else { Ok(()) }
    }

    /// Tells the host of a crash, a restart or the orbit's death.
    fn tell(&self, observer: Option<&Observer>, event: &Event) {
        match event {
            // A subscriber may need the loader's lock, which the orbit's maker may hold until then.
            _ if self.booted.outcome().is_none() => {}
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
        let observer = state.lifecycle.observer.clone();
        drop(state);
        self.tell(observer.as_ref(), &Event::Restarted);
        self.reset()
    }

    /// Callers write the mailbox under the lock.
    pub(super) fn replace_lost_file(&mut self) -> Result<()> {
        let _state = self.shared.lock();
        self.machine.replace_lost_file()
    }

    /// Makes the guest as it was when new. No call is running, and none can start.
    pub(super) fn reset(&mut self) -> Result<()> {
        self.inspector.before_reset(&mut self.machine);
        let mut state = self.shared.lock();
        (state.views.shown, state.lifecycle.restart_requested) = (None, false);
        state.borrowed.clear();
        state.freshness.heap_kept = 0;
        let process = descriptors(&mut state)?.new_process();
        drop(state);
        self.process = process;
        (self.exits.panic, self.company) = Default::default();
        self.watchdog.footprint = Footprint::of(self.machine.space.image());
        (self.shared.system.request().ticket).store(0, Ordering::Relaxed);
        self.replace_lost_file()?;
        self.machine.space.reset()?;
        self.machine.start()
    }
}
