//! The host's handle on an orbit.

use std::hash::{BuildHasher, RandomState};
use std::os::fd::RawFd;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Condvar, Mutex};
use std::time::Duration;

use orbit_process::{Thread, fork::Generation};
use orbit_snapshots::{Snapshot, aside::Aside};
use orbit_syscalls::{Grant, Inheritance};

use super::shared::{Call, Locked, Polling, Purpose, Shared, Stage, State};
use super::{Future, Ticket};
use crate::limits::{MAX_AREAS, MAX_ARGUMENT, MAX_NAME, MAX_QUEUED_BYTES, within};
use crate::machine::System;
use crate::os::cpu;
use crate::program::Image;
use crate::{
    Activity, Config, Entry, Error, Limits, Observer, Restart, Result, Stats, control, host, runner,
};

/// How long destroying waits for a thread that is stuck in the kernel, as on a dead file server.
const JOIN_LIMIT: Duration = Duration::from_secs(5);

/// What a call does about the calls before it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Admission {
    /// Fail if a call is running or queued.
    pub skip_if_busy: bool,
    /// Fail if such a call has the same code and argument.
    pub skip_if_same: bool,
    /// Cancel the calls that have not started.
    pub replace_queued: bool,
}

/// A call, but for its snapshots.
#[derive(Debug)]
pub struct Request {
    /// Runs in the guest, and should wrap its work in [`crate::guest::run`].
    pub entry: Entry,
    /// The entry's parameter.
    pub function: u64,
    /// What [`crate::guest::with_argument`] gives.
    pub argument: Vec<u8>,
    /// What to do about earlier calls.
    pub admission: Admission,
    /// Whether to drop the orbit's views of the areas after the call.
    pub unbind: bool,
    /// Whether the orbit starts afresh for this call, with the globals as they are now.
    pub globals: bool,
    /// Whether its updates are kept for pulling, or dropped as they come.
    pub keeps_updates: bool,
}

/// An orbit. Dropping it destroys it.
#[derive(Debug)]
pub struct Orbit {
    pub(crate) shared: Arc<Shared>,
}

fn check_side() -> Result<()> {
    if crate::is_inside() {
        return Err(Error::Invalid(
            "this works only in the host, and not inside an orbit".into(),
        ));
    }
    Ok(())
}

impl Shared {
    /// Refuses callers whose copy of this is not the real one.
    pub(super) fn check_caller(&self) -> Result<()> {
        check_side()?;
        if self.generation.is_current() {
            Ok(())
        } else {
            Err(Error::Forked)
        }
    }
}

fn grant(inheritance: &mut Inheritance, fd: RawFd) -> Result<Grant> {
    inheritance
        .grant(fd)
        .map_err(|error| Error::os("grant a descriptor", error))
}

impl Shared {
    /// The state of an orbit that has no thread yet.
    pub(crate) fn new(config: &mut Config, inheritance: Option<Inheritance>) -> Result<Arc<Self>> {
        let state = State {
            queue: Default::default(),
            queued_bytes: 0,
            queued_globals: 0,
            running: None,
            stage: Stage::Reset,
            closed: None,
            shown: None,
            untidy: false,
            to_unbind: Vec::new(),
            garbage: Default::default(),
            last_number: RandomState::new().hash_one(0),
            spare: None,
            clock: None,
            thread: None,
            asleep: false,
            alarm: None,
            alarm_at: None,
            polling: Polling {
                guest_cpu: -1,
                ..Polling::default()
            },
            limits: config.limits,
            restart: config.restart,
            saved_state: std::mem::take(&mut config.saved_state),
            observer: config.observer.take().map(Observer::for_our_threads),
            inheritance,
            descriptor_changes: Vec::new(),
            stats: Stats::default(),
            borrowed: Vec::new(),
            control: Default::default(),
        };
        let (system, scratch) = System::with_scratch()?;
        Ok(Arc::new(Self {
            identity: control::apply_environment(config)?,
            name: config.name.clone(),
            privileged: config.privileged,
            inherit_memory: config.inherit_memory,
            generation: Generation::current(),
            system,
            scratch,
            descriptors_changed: AtomicBool::new(false),
            state: Mutex::new(state),
            wake: Condvar::new(),
        }))
    }
}

impl Orbit {
    /// Copies the globals and starts the orbit's thread, which makes the guest and runs init.
    ///
    /// The first orbit of a process waits for its guest, so that a program or machine that cannot
    /// run one is refused here. Later ones return at once.
    pub fn spawn(mut config: Config) -> Result<Self> {
        static PROVEN: AtomicBool = AtomicBool::new(false);
        check_side()?;
        let _aside = Aside::enter();
        crate::audit::detect();
        config.limits.check()?;
        within("the name's size in bytes", config.name.len(), MAX_NAME)?;
        within(
            "the saved state's size in bytes",
            config.saved_state.len(),
            MAX_ARGUMENT,
        )?;
        let init_size = config.init.as_ref().map_or(0, |init| init.argument.len());
        within("the init function's size in bytes", init_size, MAX_ARGUMENT)?;
        host::check_process()?;

        let descriptors = Inheritance::capture(config.inherit_descriptors);
        let mut inheritance =
            descriptors.map_err(|error| Error::os("duplicate the orbit's descriptors", error))?;
        config
            .grants
            .iter()
            .try_for_each(|&fd| grant(&mut inheritance, fd).map(drop))?;
        let platform = crate::machine::platform::open()?;
        let image = Image::capture(config.inherit_memory)?;
        let shared = Shared::new(&mut config, Some(inheritance))?;

        let booted = Future {
            shared: shared.clone(),
            ticket: Arc::default(),
        };
        let must_wait = config.cgroup.is_some() || !PROVEN.load(Ordering::Relaxed);
        let parts = runner::Parts {
            platform,
            image,
            init: config.init,
            borrowing: config.borrowing,
            cgroup: config.cgroup,
            booted: booted.ticket.clone(),
        };
        let orbit = Self {
            shared: shared.clone(),
        };
        let name = format!("orbit:{}", shared.name);
        let thread = Thread::spawn(&name, move || runner::run(&shared, parts))
            .map_err(|error| Error::os("start the orbit's thread", error))?;
        orbit.shared.lock().thread = Some(thread);
        if must_wait {
            booted.wait(None)?;
            PROVEN.store(true, Ordering::Relaxed);
        }
        control::log!(DEBUG, orbit.shared, "created");
        Ok(orbit)
    }

    /// The name that it was given.
    pub fn name(&self) -> &str {
        &self.shared.name
    }

    /// Fails inside an orbit, and in a forked child.
    pub fn check_caller(&self) -> Result<()> {
        self.shared.check_caller()
    }

    fn lock(&self) -> Result<Locked<'_>> {
        self.shared.check_caller()?;
        Ok(self.shared.lock())
    }

    /// Queues a call. `snapshots` is asked for one of each of its `areas` areas, unless the call is
    /// refused first.
    pub fn call(
        &self,
        request: Request,
        areas: usize,
        snapshots: impl FnOnce() -> Result<Vec<Snapshot>>,
    ) -> Result<Future> {
        self.shared.check_caller()?;
        let _aside = Aside::enter();
        within(
            "the argument's size in bytes",
            request.argument.len(),
            MAX_ARGUMENT,
        )?;
        within("the number of areas in the call", areas, MAX_AREAS)?;
        let mut traced_from = None;
        if areas > 0 || request.globals {
            let mut state = self.shared.lock();
            state.admit(&request)?;
            traced_from = state.control.is_traced().then(control::now);
            let dropped = (request.globals).then(|| std::mem::take(&mut state.garbage.images));
            drop(state);
            drop(dropped);
        }
        let mut snapshots = snapshots()?;
        snapshots.sort_unstable_by_key(Snapshot::area_id);
        if snapshots
            .windows(2)
            .any(|pair| pair[0].area_id() == pair[1].area_id())
        {
            return Err(Error::Invalid("the call names the same area twice".into()));
        }
        let image = request
            .globals
            .then(|| {
                Image::capture(self.shared.inherit_memory)?
                    .map()
                    .map(Box::new)
            })
            .transpose()?;
        let globals_size = image.as_ref().map_or(0, |image| image.copied_bytes());
        let moment = crate::audit::Moment::now().map(Box::new);
        let ticket = Ticket::new(request.keeps_updates);
        let traced = traced_from.map(|start| control::snapshot_event(start, &snapshots));
        control::log!(TRACE, self.shared, areas, "call");

        let mut state = self.shared.lock();
        state.admit(&request)?;
        while let Some(call) = request
            .admission
            .replace_queued
            .then(|| state.dequeue(0))
            .flatten()
        {
            state.conclude(call, Err(Error::Cancelled));
        }
        state.stats.calls += 1;
        state.queued_bytes += request.argument.len();
        state.queued_globals += globals_size;
        if !state.asleep && state.running.is_none() && state.polling.allowance != 0 {
            state.polling.guest.succeeded();
            state.polling.crowding.helped();
        }
        if state.control.is_traced() {
            state.trace_queued(traced);
        }
        let number = state.stats.calls;
        state.queue.push_back(Call {
            purpose: Purpose::Task,
            number,
            ticket: ticket.clone(),
            code: (request.entry, request.function),
            argument: request.argument,
            snapshots,
            image,
            globals_size,
            unbind: request.unbind,
            moment,
        });
        state.advance();
        Ok(Future {
            shared: self.shared.clone(),
            ticket,
        })
    }

    /// The limits in force.
    pub fn limits(&self) -> Result<Limits> {
        Ok(self.lock()?.limits)
    }

    /// Changes the limits, for the running call too.
    pub fn set_limits(&self, change: impl FnOnce(&mut Limits)) -> Result<()> {
        let mut state = self.lock()?;
        let mut limits = state.limits;
        change(&mut limits);
        limits.check()?;
        state.limits = limits;
        state.interrupt();
        Ok(())
    }

    /// Changes what happens after the next failure.
    pub fn set_restart(&self, restart: Restart) -> Result<()> {
        self.lock()?.restart = restart;
        Ok(())
    }

    /// Sets the bytes that the init function gets at every later start.
    pub fn set_saved_state(&self, bytes: Vec<u8>) -> Result<()> {
        within("the saved state's size in bytes", bytes.len(), MAX_ARGUMENT)?;
        self.lock()?.saved_state = bytes;
        Ok(())
    }

    /// Sets who hears of crashes and restarts.
    pub fn set_observer(&self, observer: Option<Observer>) -> Result<()> {
        let observer = observer.map(Observer::for_our_threads);
        let old = std::mem::replace(&mut self.lock()?.observer, observer);
        drop(old);
        Ok(())
    }

    /// Duplicates `fd` into the orbit under the same number, for this life and later ones.
    pub fn grant(&self, fd: RawFd) -> Result<()> {
        self.change_descriptor(fd, |inheritance| grant(inheritance, fd).map(Some))
    }

    /// Closes the orbit's duplicate of `fd`.
    pub fn revoke(&self, fd: RawFd) -> Result<()> {
        self.change_descriptor(fd, |inheritance| match inheritance.revoke(fd) {
            true => Ok(None),
            false => Err(Error::Invalid(format!(
                "descriptor {fd} was not granted to this orbit"
            ))),
        })
    }

    fn change_descriptor(
        &self,
        fd: RawFd,
        change: impl FnOnce(&mut Inheritance) -> Result<Option<Grant>>,
    ) -> Result<()> {
        let mut state = self.lock()?;
        state.check_open()?;
        let granted = change(state.inheritance.as_mut().ok_or(Error::Destroyed)?)?;
        state.descriptor_changes.push((fd, granted));
        self.shared
            .descriptors_changed
            .store(true, Ordering::Release);
        state.interrupt();
        Ok(())
    }

    /// The counters.
    pub fn stats(&self) -> Result<Stats> {
        let mut state = self.lock()?;
        state.advance();
        Ok(state.read_stats())
    }

    /// The address of each host page that was borrowed since the last restart, oldest first.
    pub fn borrowed_pages(&self) -> Result<Vec<usize>> {
        Ok(self
            .lock()?
            .borrowed
            .iter()
            .map(|&page| page as usize)
            .collect())
    }

    /// Stops a running task, fails all calls, and waits until the guest is gone.
    pub fn destroy(&self) -> Result<()> {
        let mut state = self.lock()?;
        state.advance();
        state.close(&Error::Destroyed);
        state.closed = Some(Error::Destroyed);
        let thread = state.thread.take();
        drop(state);
        if let Some(thread) = thread {
            thread.join(JOIN_LIMIT);
            control::registry::leave(&self.shared);
            control::log!(DEBUG, self.shared, "destroyed");
        }
        Ok(())
    }
}

impl Drop for Orbit {
    fn drop(&mut self) {
        // In a forked child there is nothing to destroy, and the locks may be held for good.
        if self.destroy().is_err() {
            std::mem::forget(self.shared.clone());
        }
    }
}

impl Locked<'_> {
    fn check_open(&self) -> Result<()> {
        self.closed.clone().map_or(Ok(()), Err)
    }

    fn admit(&mut self, request: &Request) -> Result<()> {
        self.check_open()?;
        if self.running.is_some() {
            self.advance();
        }
        let Admission {
            skip_if_busy,
            skip_if_same,
            replace_queued,
        } = request.admission;
        let running = self
            .running
            .as_ref()
            .map(|running| &running.call)
            .filter(|call| call.purpose == Purpose::Task);
        let same = |call: &Call| {
            (call.code.0 as usize, call.code.1) == (request.entry as usize, request.function)
                && call.argument == request.argument
        };
        let calls = usize::from(running.is_some()) + self.queue.len();
        if skip_if_busy && calls > 0
            || skip_if_same && running.into_iter().chain(&self.queue).any(same)
        {
            self.stats.cancelled += 1;
            return Err(Error::Skipped);
        }
        let full = calls > self.limits.queue_length
            || self.queued_bytes + request.argument.len() > MAX_QUEUED_BYTES
            || request.globals
                && self.queued_globals >= self.limits.memory.max(MAX_QUEUED_BYTES as u64);
        if full && (!replace_queued || self.queue.is_empty()) {
            return Err(Error::QueueFull {
                calls: self.queue.len(),
                bytes: self.queued_bytes,
                globals: self.queued_globals,
            });
        }
        Ok(())
    }

    pub(crate) fn read_stats(&self) -> Stats {
        let activity = match self.running.as_ref().map(|running| running.call.purpose) {
            _ if self.closed.is_some() => Activity::Dead,
            _ if self.control.is_paused() => Activity::Paused,
            Some(Purpose::Task) => Activity::Running,
            None if self.stage != Stage::Reset => Activity::Idle,
            _ => Activity::Starting,
        };
        Stats {
            activity,
            latency: self.control.stopwatch.read(),
            queued: self.queue.len(),
            copied_memory: self.stats.copied_memory + self.queued_globals,
            borrowed_pages: self.borrowed.len(),
            cpu_time: self
                .thread
                .as_ref()
                .map(cpu::cpu_time)
                .unwrap_or_default()
                .max(self.stats.cpu_time),
            ..self.stats.clone()
        }
    }
}
