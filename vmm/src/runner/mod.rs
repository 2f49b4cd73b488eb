//! The orbit's thread. It makes the guest, runs it, serves its exits, and restarts it.

mod audit;
mod child;
mod deadlock;
mod exits;
mod footprint;
mod hypercalls;
mod refusals;
mod relaying;
mod renewal;
mod restart;
mod system_calls;
mod threads;
mod throttle;
mod watchdog;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use orbit_process::alarm::Alarm;
use orbit_syscalls::Process;

use crate::calls::tools::{Inspector, Place, WatchPages};
use crate::calls::{Descriptors, Globals, Locked, Purpose, Running, Shared, Startup, Stop, Ticket};
use crate::program::{Image, Unmapped};
use crate::{Borrowing, Error, Result, machine::Machine, machine::Platform};
pub(crate) use child::{Child, Log};
use exits::{Ending, ExitState};
use watchdog::Watchdog;

/// Time enough for the guest to leave a stub, so that a tool can be shown its registers.
const STUB_TIME: Duration = Duration::from_micros(500);

/// What the thread is started with.
#[derive(Debug)]
pub(crate) struct Parts {
    pub(crate) platform: Box<dyn Platform>,
    pub(crate) image: Image<Unmapped>,
    pub(crate) borrowing: Borrowing,
    pub(crate) cgroup: Option<PathBuf>,
    pub(crate) watch_pages: WatchPages,
    /// Gets the outcome of the first boot.
    pub(crate) booted: Arc<Ticket>,
    /// The forked child that the orbit is for.
    pub(crate) child: Option<(Child, Process)>,
}

struct Runner<'a> {
    shared: &'a Shared,
    machine: Machine,
    process: Process,
    watchdog: Watchdog,
    inspector: Box<dyn Inspector>,
    exits: ExitState,
    company: threads::Company,
    child: Option<Child>,
    /// Gets the outcome of the first boot.
    booted: Arc<Ticket>,
    keep_panic_hook: bool,
    /// What an area's view calls when a snapshot is revoked, or the area is gone.
    notify: Arc<dyn Fn() + Send + Sync>,
}

/// What the thread does next.
enum Step {
    Enter,
    End(Stop),
    CleanUp(Vec<u64>),
    /// Show these snapshots of the running call, and then publish it.
    Show(Vec<orbit_snapshots::Snapshot>),
    Refresh(Box<Globals>),
    DropCopy,
    Review,
    ServeTools,
    Measure,
    Restart,
    Quit,
}

/// The body of the thread. `tools` runs before it joins a cgroup, which their threads must not share.
/// Returns why the orbit has closed.
pub(crate) fn run(
    shared: &Arc<Shared>,
    parts: Parts,
    tools: impl FnOnce() -> Box<dyn Inspector>,
) -> Error {
    /// Leaves no caller waiting, however the thread ends.
    struct Closer<'a>(&'a Shared, Arc<Ticket>, Error);
    impl Drop for Closer<'_> {
        fn drop(&mut self) {
            let mut state = self.0.lock();
            state.close(&Error::Dead(Arc::new(self.2.clone())));
            let error = match state.running.as_ref().and_then(Running::stop_reason) {
                Some(Stop::Error(error)) => error.clone(),
                _ => self.2.clone(),
            };
            state.finish(Err(error));
            state.conclude(&self.1, Err(self.2.clone()));
            state.stats.cpu_time = self.0.system.cpu_time();
            (state.thread.alarm, state.descriptors, state.mailbox.spare) = (None, None, None);
            state.tools.dismiss();
            let (shown, garbage) = (state.views.shown.take(), state.garbage.take());
            let leftovers = (shown, garbage, state.lifecycle.observer.take());
            drop(state);
            drop(leftovers);
            self.0.system.retire();
        }
    }

    let bug = Error::Os {
        action: "go on after a bug in the orbit's thread",
        errno: libc::EIO,
    };
    let mut closer = Closer(shared, parts.booted.clone(), bug);
    closer.2 = Runner::new(shared, parts, tools())
        .and_then(|mut runner| runner.serve())
        .err()
        .unwrap_or(Error::Destroyed);
    closer.2.clone()
}

/// Moves this thread into a threaded cgroup of version 2, or any of version 1.
fn join_cgroup(directory: &Path) -> Result<()> {
    use std::io::Write;
    let open = |name| {
        std::fs::File::options()
            .write(true)
            .open(directory.join(name))
    };
    let file = open("cgroup.threads").or_else(|error| open("tasks").map_err(|_| error));
    // Zero stands for the writer.
    file.and_then(|mut file| file.write_all(b"0")).map_err(|error| {
        Error::Invalid(format!(
            "cannot join the cgroup {directory:?}: {error}: it must be writable, and with cgroup v2 \
             a child of the process's own whose cgroup.type is `threaded`"
        ))
    })
}

impl<'a> Runner<'a> {
    fn new(shared: &'a Arc<Shared>, parts: Parts, inspector: Box<dyn Inspector>) -> Result<Self> {
        parts.cgroup.as_deref().map(join_cgroup).transpose()?;
        let (system, scratch) = (shared.system.clone(), shared.scratch.clone());
        let image = parts.image.map()?;
        let mut machine = Machine::new(&*parts.platform, system, scratch, image, parts.borrowing)?;
        machine.space.auditor = (parts.watch_pages)(&shared.name)?;
        machine.space.record_in(shared.reads.clone());
        let (child, process) = parts.child.unzip();
        if let Some(child) = &child {
            machine
                .space
                .make_child((child.parent_thread, child.life.id));
        }
        machine.start()?;
        (shared.system.request().privileged).store(shared.privileged.into(), Ordering::Relaxed);
        let alarm = Alarm::for_this_thread()
            .map_err(|error| Error::os("create the orbit's timer", error))?;

        let weak = Arc::downgrade(shared);
        let notify = Arc::new(move || {
            if let Some(shared) = weak.upgrade().filter(|it| it.generation.is_current()) {
                let mut state = shared.lock();
                state.views.request_cleanup(None);
                state.interrupt();
            }
        });
        let mut state = shared.lock();
        state.thread.alarm = Some(alarm);
        state.polling.ticks_per_milli = machine.context.counter().0;
        let mut exits = ExitState::default();
        exits.relaying.is_confined = parts.cgroup.is_some();
        Ok(Self {
            shared,
            watchdog: Watchdog::new(machine.space.image()),
            machine,
            process: match process {
                Some(process) => process,
                None => descriptors(&mut state)?.new_process(),
            },
            child,
            inspector,
            exits,
            company: threads::Company::default(),
            booted: parts.booted,
            keep_panic_hook: false,
            notify,
        })
    }

    fn serve(&mut self) -> Result<()> {
        loop {
            match self.next_step() {
                Step::Enter => {
                    let entered = self.enter();
                    self.audit_exit();
                    if let Some(ending) = entered.err().and_then(|it| self.offer_fault(it)) {
                        self.recover(ending)?;
                    }
                }
                Step::End(stop) => self.recover(Ending::Stopped(stop))?,
                Step::CleanUp(unbind) => {
                    self.machine.space.settle_areas()?;
                    self.machine.space.unbind_areas(&unbind)?;
                }
                Step::Show(snapshots) => self.show(snapshots),
                Step::ServeTools => {
                    (self.inspector).serve(&mut self.machine, Place::BetweenInstructions)
                }
                Step::Measure => self.watchdog.footprint.measure(&self.machine.space),
                Step::Restart => self.restart()?,
                Step::Refresh(globals) => {
                    self.inspector.before_reset(&mut self.machine);
                    self.replace_lost_file()?;
                    self.machine.space.replace_image(globals.0)?;
                    self.reset()?;
                }
                Step::DropCopy => self.drop_copy()?,
                Step::Review => self.review()?,
                Step::Quit => return Ok(()),
            }
        }
    }

    /// Sleeps until there is something to do.
    fn next_step(&mut self) -> Step {
        let shared = self.shared;
        let mut state = shared.lock();
        loop {
            self.exits.report(&mut state);
            apply_descriptor_changes(&mut state, &mut self.process);
            state = self.watchdog.check(state, &mut self.machine.space);
            if state.should_serve_tools() {
                if !self.exits.in_stub || state.running.is_none() {
                    return Step::ServeTools;
                }
                state.thread.set_alarm(Some(Instant::now() + STUB_TIME));
            }
            let footprint = &mut self.watchdog.footprint;
            if let Some(stop) = state.running.as_ref().and_then(Running::stop_reason) {
                return Step::End(stop.clone());
            } else if footprint.due_at().is_some_and(|at| at <= Instant::now()) {
                return Step::Measure;
            } else if state.running.as_ref().is_some_and(Running::awaits_review) {
                return Step::Review;
            } else if state.running.is_some() {
                footprint.guest_runs();
                (footprint.due_at()).inspect(|&at| state.thread.set_alarm_by(at));
                return Step::Enter;
            } else if state.lifecycle.is_closed() {
                return Step::Quit;
            } else if state.lifecycle.restart_requested {
                state.lifecycle.reset();
                return Step::Restart;
            } else if let Some(unbind) = state.views.take_cleanup() {
                return Step::CleanUp(unbind);
            } else if let Some(globals) = state.queue.take_globals() {
                state.lifecycle.reset();
                state.freshness.copy_for = state.queue.front().map(|call| call.number);
                return Step::Refresh(globals);
            } else if renewal::has_spent_copy(&state) {
                state.lifecycle.reset();
                state.freshness.copy_for = None;
                return Step::DropCopy;
            }
            let (wanted, first) = (!state.queue.is_empty(), state.stats.restarts == 0);
            let (call, wake_at) = match state.lifecycle.next_startup(wanted, first) {
                Startup::Boot => (Some(self.boot_call()), None),
                Startup::Init(call) => (Some(call), None),
                Startup::Done => (state.queue.pop(), None),
                Startup::Wait(until) => (None, until),
            };
            if let Some(mut call) = call {
                let snapshots = std::mem::take(&mut call.snapshots);
                (state.running, state.views.shown) = (Some(Running::new(call)), None);
                return Step::Show(snapshots);
            }
            let measure_at = self.watchdog.footprint.due_at();
            state = state.sleep(wake_at.into_iter().chain(measure_at).min());
        }
    }

    /// Does the slow part of starting a call, without the lock.
    fn show(&mut self, mut snapshots: Vec<orbit_snapshots::Snapshot>) {
        let ready = self.renew_if_stale().and_then(|()| self.audit_call());
        let space = &mut self.machine.space;
        let shown = ready
            .and_then(|()| space.close_unloaded_modules())
            .and_then(|()| space.trim_tables())
            .and_then(|()| space.show(&snapshots, &self.notify));
        if shown.is_err() {
            // One that got no view may be all that is left of its area.
            snapshots.clear();
        }
        let mut state = self.shared.lock();
        let Some(running) = &mut state.running else {
            return;
        };
        running.call.snapshots = snapshots;
        let (purpose, number) = (running.call.purpose, running.call.number);
        match (running.stop_reason().cloned(), shown) {
            // The guest has not seen the call, so it needs no restart.
            (Some(Stop::Error(error)), _) | (_, Err(error)) => state.finish(Err(error)),
            (_, Ok(shown)) => {
                // An audit needs every call to start on this thread.
                state.views.shown = (!self.is_audited()).then_some(shown);
                state.publish();
                let has_globals = state.freshness.copy_for == Some(number);
                drop(state);
                if purpose == Purpose::Boot && !self.child.as_ref().is_some_and(Child::resumes) {
                    self.machine.space.note_streams();
                } else if has_globals {
                    self.machine.space.repair_streams_in_areas();
                }
            }
        }
    }
}

fn descriptors<'a>(state: &'a mut Locked<'_>) -> Result<&'a mut Descriptors> {
    state.descriptors.as_mut().ok_or(Error::Destroyed)
}

fn apply_descriptor_changes(state: &mut Locked<'_>, process: &mut Process) {
    (state.shared.descriptors_changed).store(false, Ordering::Relaxed);
    process.set_descriptor_limit(state.limits.descriptors);
    state.freshness.has_loans = process.has_loans();
    (state.descriptors.iter_mut()).for_each(|it| it.apply_changes(process));
}
