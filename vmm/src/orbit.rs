//! The host's handle on an orbit. This file alone knows both the core and its tools, and joins them.

use std::os::fd::RawFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use orbit_process::Thread;
use orbit_process::heap_bypass::HeapBypass;

use crate::calls::{Call, Descriptors, Globals, Locked, Purpose, Shared, Ticket, check_side};
use crate::control::{self, Agent, Hooks, registry};
use crate::limits::{MAX_AREAS, MAX_ARGUMENT, MAX_DESCRIBED_ARGUMENT, MAX_NAME, within};
use crate::moment::{Snapshots, Wish};
use crate::{
    Backend, Config, Error, Future, Hold, Limits, Observer, Request, Restart, Result, Stats,
};
use crate::{audit, host, log, machine::platform, os, program::Image, runner};

/// How long destroying waits for a thread that is stuck in the kernel, as on a dead file server.
const JOIN_LIMIT: Duration = Duration::from_secs(5);

/// An orbit. Dropping it destroys it.
#[derive(Debug)]
pub struct Orbit {
    pub(crate) shared: Arc<Shared>,
}

fn check_saved_state(bytes: &[u8]) -> Result<()> {
    within(
        "the saved state's size in bytes",
        bytes.len(),
        MAX_DESCRIBED_ARGUMENT,
    )
}

impl Orbit {
    /// Copies the globals and starts the orbit's thread, which makes the guest and runs init.
    ///
    /// The first orbit on each back end waits for its guest, so that a program or machine that cannot
    /// run one is refused here. Later ones return at once.
    pub fn spawn(mut config: Config) -> Result<Self> {
        static PROVEN: [AtomicBool; 2] = [const { AtomicBool::new(false) }; 2];
        static TOLD_OF_FALLBACK: AtomicBool = AtomicBool::new(false);
        check_side()?;
        let _bypass = HeapBypass::enter();
        audit::detect();
        config.limits.check()?;
        within("the name's size in bytes", config.name.len(), MAX_NAME)?;
        check_saved_state(&config.saved_state)?;
        let init_size = config.init.as_ref().map_or(0, |init| init.argument.len());
        within("the init function's size in bytes", init_size, MAX_ARGUMENT)?;
        host::check_process()?;
        orbit_process::fork::without_forks(orbit_process::hold::examine_modules);

        let descriptors = Descriptors::capture(&config)?;
        let (platform, kvm_problem) = platform::choose(Backend::wanted(config.backend)?)?;
        let backend = platform.backend();
        config.backend = Some(backend);
        let image = match config.fresh {
            true => Image::lazy()?,
            false => Image::capture(config.inherit_memory, None)?,
        };
        let control::Options { socket, dumps } = control::apply_environment(&config)?;
        let shared = Shared::new(&mut config, Hooks::boxed)?;
        shared.lock().descriptors = Some(descriptors);

        let booted = Future {
            shared: shared.clone(),
            ticket: Arc::default(),
        };
        let must_wait =
            config.cgroup.is_some() || !PROVEN[backend as usize].load(Ordering::Relaxed);
        let parts = runner::Parts {
            platform,
            image,
            borrowing: config.borrowing,
            cgroup: config.cgroup,
            watch_pages: audit::Auditor::begin,
            booted: booted.ticket.clone(),
            child: None,
        };
        let orbit = Self {
            shared: shared.clone(),
        };
        let name = format!("orbit:{}", shared.name);
        let work = move || {
            runner::run(&shared, parts, || {
                registry::enter(&shared, socket);
                Box::new(Agent::new(shared.clone(), dumps))
            });
        };
        let thread = Thread::spawn(&name, work)
            .map_err(|error| Error::os("start the orbit's thread", error))?;
        orbit.shared.lock().thread.handle = Some(thread);
        orbit_snapshots::start_beside_heap();
        if must_wait {
            booted.wait(None)?;
            PROVEN[backend as usize].store(true, Ordering::Relaxed);
        }
        if let Some(problem) = kvm_problem
            && !TOLD_OF_FALLBACK.swap(true, Ordering::Relaxed)
        {
            log!(WARN, orbit.shared, %backend, "orbits run on the process back end: {problem}");
        }
        log!(DEBUG, orbit.shared, %backend, "created");
        Ok(orbit)
    }

    /// The name that it was given.
    pub fn name(&self) -> &str {
        &self.shared.name
    }

    /// Whether it was made [fresh](Config::fresh).
    pub fn is_fresh(&self) -> bool {
        self.shared.fresh
    }

    /// Fails inside an orbit, and in a forked child.
    pub fn check_caller(&self) -> Result<()> {
        self.shared.check_caller()
    }

    fn lock(&self) -> Result<Locked<'_>> {
        self.shared.check_caller()?;
        Ok(self.shared.lock())
    }

    /// Queues a call. `name_areas` is asked for its `areas` areas, unless it has none
    /// or is refused first.
    pub fn call(
        &self,
        mut request: Request,
        areas: usize,
        name_areas: impl FnOnce(&mut Snapshots) -> Result<()>,
    ) -> Result<Future> {
        self.shared.check_caller()?;
        let _bypass = HeapBypass::enter();
        request.globals |= self.shared.fresh && self.shared.inherit_memory;
        let size = request.argument.len();
        within("the argument's size in bytes", size, MAX_DESCRIBED_ARGUMENT)?;
        within("the number of areas in the call", areas, MAX_AREAS)?;
        let (mut snapshots, mut globals, mut traced) = (Vec::new(), None, None);
        if areas > 0 || request.globals {
            let mut state = self.shared.lock();
            state.admit(&request)?;
            let traced_from = state.tools.are_tracing().then(os::now);
            let dropped = (request.globals).then(|| std::mem::take(&mut state.garbage.globals));
            drop(state);
            drop(dropped);
            let mut named = Snapshots::new(Wish {
                globals: request.globals.then_some(self.shared.inherit_memory),
                fresh: self.shared.fresh,
                writers_held: request.writers_held,
            });
            name_areas(&mut named)?;
            let image;
            (snapshots, image) = named.finish()?;
            let image = image.map(|image| (image.copied_bytes(), image));
            globals = image.map(|(size, image)| Box::new(Globals(image, size)));
            traced = traced_from.map(|start| control::snapshot_event(start, &snapshots));
        }
        self.shared.expect_call();
        let memo = audit::Baseline::now().map(|baseline| Box::new(baseline) as _);
        let ticket = Ticket::new(request.keeps_updates);
        log!(TRACE, self.shared, areas, "call");

        let compares =
            self.shared.fresh || request.fails_if_changed || self.shared.reads.len() != 0;
        let caller_malloc =
            (compares && request.caller_stack != 0).then(crate::program::malloc_state_of_thread);
        let setup = crate::program::Setup::current();

        let mut state = self.shared.lock();
        state.admit(&request)?;
        state.views.note_setup(setup);
        state.stats.calls += 1;
        let (number, code) = (state.stats.calls, (request.entry, request.function));
        if let Some((times, kind)) = traced {
            state.tools.record(number, times, &kind);
        }
        let mut call = Call::new(Purpose::Task, ticket.clone(), code, request.argument);
        (call.number, call.unbind) = (number, request.unbind);
        (call.snapshots, call.globals, call.memo) = (snapshots, globals, memo);
        (call.fails_if_changed, call.caller_stack) =
            (request.fails_if_changed, request.caller_stack);
        call.alone = caller_malloc.is_some() && orbit_process::is_only_thread();
        call.caller_malloc = caller_malloc.unwrap_or_default();
        if self.shared.fresh {
            call.float_modes = crate::guest::float::modes();
        }
        let stale = state.freshness.warning(&self.shared, &call);
        state.submit(call, request.admission.replace_queued);
        drop(state);
        if let Some(page) = stale {
            log!(
                WARN,
                self.shared,
                "holds the page at {page:#x} as it was before the host changed it, so tasks may read stale data: make the orbit fresh, or keep that data in an area"
            );
        }
        let shared = self.shared.clone();
        Ok(Future { shared, ticket })
    }

    /// The limits in force.
    pub fn limits(&self) -> Result<Limits> {
        Ok(self.lock()?.limits)
    }

    /// Changes the limits, for the running call too.
    pub fn set_limits(&self, change: impl FnOnce(&mut Limits)) -> Result<()> {
        self.lock()?.change_limits(change)
    }

    /// Changes what happens after the next failure.
    pub fn set_restart(&self, restart: Restart) -> Result<()> {
        self.lock()?.lifecycle.policy = restart;
        Ok(())
    }

    /// Sets the bytes that the init function gets at every later start.
    pub fn set_saved_state(&self, bytes: Vec<u8>) -> Result<()> {
        check_saved_state(&bytes)?;
        self.lock()?.lifecycle.saved_state = bytes;
        Ok(())
    }

    /// Sets who hears of crashes and restarts.
    pub fn set_observer(&self, observer: Option<Observer>) -> Result<()> {
        let observer = observer.map(Observer::for_our_threads);
        let old = std::mem::replace(&mut self.lock()?.lifecycle.observer, observer);
        drop(old);
        Ok(())
    }

    /// Duplicates `fd` into the orbit under the same number, across restarts.
    pub fn grant(&self, fd: RawFd) -> Result<()> {
        self.change_descriptors(|descriptors| descriptors.grant(fd))
    }

    /// Closes the orbit's duplicate of `fd`.
    pub fn revoke(&self, fd: RawFd) -> Result<()> {
        self.change_descriptors(|descriptors| descriptors.revoke(fd))
    }

    fn change_descriptors(
        &self,
        change: impl FnOnce(&mut Descriptors) -> Result<()>,
    ) -> Result<()> {
        let mut state = self.lock()?;
        state.lifecycle.check_open()?;
        change(state.descriptors.as_mut().ok_or(Error::Destroyed)?)?;
        (self.shared.descriptors_changed).store(true, Ordering::Release);
        state.interrupt();
        Ok(())
    }

    /// The counters.
    pub fn stats(&self) -> Result<Stats> {
        self.check_caller()?;
        let hold = Hold::available();
        let mut state = self.lock()?;
        state.advance();
        Ok(Stats {
            hold,
            ..state.read_stats()
        })
    }

    /// The address of each host page that was borrowed since the last restart, oldest first.
    pub fn borrowed_pages(&self) -> Result<Vec<usize>> {
        let state = self.lock()?;
        Ok(state.borrowed.iter().map(|&page| page as usize).collect())
    }

    /// Stops a running task, fails all calls, and waits until the guest is gone.
    pub fn destroy(&self) -> Result<()> {
        let mut state = self.lock()?;
        state.advance();
        state.close(&Error::Destroyed);
        let thread = state.thread.handle.take();
        drop(state);
        if let Some(thread) = thread {
            thread.join(JOIN_LIMIT);
            registry::leave(&self.shared);
            log!(DEBUG, self.shared, "destroyed");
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
