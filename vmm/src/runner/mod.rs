//! The orbit's thread. It makes the guest, runs it, serves its exits, and restarts it.

mod audit;
mod exits;
mod footprint;
mod hypercalls;
mod life;
mod throttle;
mod watch;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use orbit_process::alarm::Alarm;
use orbit_syscalls::Process;

use crate::audit::Auditor;
use crate::calls::Ticket;
use crate::calls::shared::{Call, Locked, Shared, Stage, Stop};
use crate::control::{self, Attendant, Place};
use crate::machine::{Machine, Platform};
use crate::os;
use crate::program::{Image, Unmapped};
use crate::{Borrowing, Error, Init, Result};
use exits::Ending;
use life::Life;
use watch::Watch;

/// Time enough for the guest to leave a stub, so that a tool can be shown its registers.
const STUB_TIME: Duration = Duration::from_micros(500);

/// What the thread is started with.
#[derive(Debug)]
pub(crate) struct Parts {
    pub(crate) platform: Box<dyn Platform>,
    pub(crate) image: Image<Unmapped>,
    pub(crate) init: Option<Init>,
    pub(crate) borrowing: Borrowing,
    pub(crate) cgroup: Option<PathBuf>,
    /// Gets the outcome of the first boot.
    pub(crate) booted: Arc<Ticket>,
}

struct Runner<'a> {
    shared: &'a Shared,
    machine: Machine,
    process: Process,
    watch: Watch,
    life: Life,
    attendant: Attendant,
    serving: exits::Memory,
    /// What an area's view calls when it needs looking at.
    notify: Arc<dyn Fn() + Send + Sync>,
}

/// What the thread does next.
enum Step {
    Enter,
    End(Stop),
    Tidy(Vec<u64>),
    /// Show these snapshots of the running call, and then publish it.
    Show(Vec<orbit_snapshots::Snapshot>),
    Refresh(Box<Image>),
    /// Do what tools ask, and wait out their pause.
    Attend,
    Measure,
    Restart,
    Quit,
}

/// The body of the thread.
pub(crate) fn run(shared: &Arc<Shared>, parts: Parts) {
    /// Leaves no caller waiting, however the thread ends.
    struct Closer<'a>(&'a Shared, Arc<Ticket>, Error);
    impl Drop for Closer<'_> {
        fn drop(&mut self) {
            let mut state = self.0.lock();
            state.close(&Error::Dead(Arc::new(self.2.clone())));
            let stop = state
                .running
                .as_ref()
                .and_then(|running| running.stop.clone());
            state.finish(Err(if let Some(Stop::Error(error)) = stop {
                error
            } else {
                self.2.clone()
            }));
            state.conclude_ticket(&self.1, Err(self.2.clone()));
            state.stats.cpu_time = os::read_clock(libc::CLOCK_THREAD_CPUTIME_ID);
            (state.alarm, state.inheritance, state.spare) = (None, None, None);
            state.descriptor_changes.clear();
            state.control.dismiss();
            let leftovers = (
                state.shown.take(),
                state.observer.take(),
                std::mem::take(&mut state.garbage),
            );
            drop(state);
            drop(leftovers);
        }
    }

    let bug = Error::Os {
        action: "go on after a bug in the orbit's thread",
        errno: libc::EIO,
    };
    let mut closer = Closer(shared, parts.booted.clone(), bug);
    // This comes before the cgroup, which the supervisor must not join.
    control::registry::enter(shared);
    closer.2 = Runner::new(shared, parts)
        .and_then(|mut runner| runner.serve())
        .err()
        .unwrap_or(Error::Destroyed);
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
    fn new(shared: &'a Arc<Shared>, parts: Parts) -> Result<Self> {
        parts.cgroup.as_deref().map(join_cgroup).transpose()?;
        let (system, scratch) = (shared.system.clone(), shared.scratch.clone());
        let image = parts.image.map()?;
        let mut machine = Machine::new(&*parts.platform, system, scratch, image, parts.borrowing)?;
        machine.space.auditor = Auditor::new(&shared.name)?;
        machine.start()?;
        shared
            .system
            .request()
            .privileged
            .store(shared.privileged.into(), Ordering::Relaxed);
        let alarm = Alarm::for_this_thread()
            .map_err(|error| Error::os("create the orbit's timer", error))?;

        let weak = Arc::downgrade(shared);
        let notify = Arc::new(move || {
            if let Some(shared) = weak
                .upgrade()
                .filter(|shared| shared.generation.is_current())
            {
                let mut state = shared.lock();
                state.untidy = true;
                state.interrupt();
            }
        });
        let mut state = shared.lock();
        state.alarm = Some(alarm);
        state.polling.ticks_per_milli = machine.context.counter().0;
        let process = state.new_process()?;
        let life = Life::new(parts.init, parts.booted);
        Ok(Self {
            shared,
            watch: Watch::new(machine.space.image()),
            machine,
            process,
            life,
            attendant: Attendant::default(),
            serving: Default::default(),
            notify,
        })
    }

    fn serve(&mut self) -> Result<()> {
        loop {
            match self.next_step() {
                Step::Enter => {
                    let entered = self.enter();
                    self.audit_exit();
                    if let Err(ending) = entered {
                        self.end_life(ending)?;
                    }
                }
                Step::End(stop) => self.end_life(Ending::Stopped(stop))?,
                Step::Tidy(unbind) => {
                    self.machine.space.revert_areas()?;
                    self.machine.space.unbind_areas(&unbind)?;
                }
                Step::Show(snapshots) => self.show(snapshots),
                Step::Attend => {
                    let place = Place::BetweenInstructions;
                    self.attendant.attend(self.shared, &mut self.machine, place);
                }
                Step::Measure => self.watch.footprint.measure(self.machine.space.image()),
                Step::Restart => self.restart()?,
                Step::Refresh(image) => {
                    self.attendant.withdraw(&mut self.machine);
                    self.machine.space.replace_image(*image)?;
                    self.reset()?;
                }
                Step::Quit => return Ok(()),
            }
        }
    }

    /// Sleeps until there is something to do.
    fn next_step(&mut self) -> Step {
        let shared = self.shared;
        let mut state = shared.lock();
        if std::mem::take(&mut self.serving.went_idle) {
            state.guest_went_idle();
        }
        loop {
            self.serving.report(&mut state);
            state.apply_descriptor_changes(&mut self.process);
            state = self.watch.check(state, &mut self.machine.space);
            if state.needs_attention() {
                if !self.serving.torn || state.running.is_none() {
                    return Step::Attend;
                }
                state.set_alarm(Some(Instant::now() + STUB_TIME));
            }
            let footprint = &mut self.watch.footprint;
            match state.running.as_ref().map(|running| running.stop.clone()) {
                Some(Some(stop)) => return Step::End(stop),
                _ if footprint.due_at().is_some_and(|at| at <= Instant::now()) => {
                    return Step::Measure;
                }
                Some(None) => {
                    footprint.guest_runs();
                    footprint.due_at().inspect(|&at| state.set_alarm_by(at));
                    return Step::Enter;
                }
                None if state.closed.is_some() => return Step::Quit,
                None if state.control.restart => {
                    state.stage = Stage::Reset;
                    return Step::Restart;
                }
                None => {}
            }
            if std::mem::take(&mut state.untidy) {
                state.hide_areas();
                return Step::Tidy(std::mem::take(&mut state.to_unbind));
            }
            let take = |call: &mut Call| {
                Some((call.image.take()?, std::mem::take(&mut call.globals_size)))
            };
            if let Some((image, size)) = state.queue.front_mut().and_then(take) {
                state.queued_globals -= size;
                state.stage = Stage::Reset;
                return Step::Refresh(image);
            }
            let mut wake_at = None;
            let call = match state.stage {
                Stage::Ready => state.dequeue(0),
                _ => match self.life.next_call(&mut state, self.machine.space.image()) {
                    life::Next::Call(call) => Some(call),
                    life::Next::Ready => continue,
                    life::Next::Wait(until) => {
                        wake_at = until;
                        None
                    }
                },
            };
            if let Some(mut call) = call {
                state.hide_areas();
                let snapshots = std::mem::take(&mut call.snapshots);
                state.begin(call);
                return Step::Show(snapshots);
            }
            let measure_at = self.watch.footprint.due_at();
            state = state.sleep(wake_at.into_iter().chain(measure_at).min());
        }
    }

    /// Does the slow part of starting a call, without the lock.
    fn show(&mut self, mut snapshots: Vec<orbit_snapshots::Snapshot>) {
        let ready = self.audit_call();
        let space = &mut self.machine.space;
        let shown = ready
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
        match (running.stop.take(), shown) {
            // The guest has not seen the call, so it needs no restart.
            (Some(Stop::Error(error)), _) | (_, Err(error)) => state.finish(Err(error)),
            (_, Ok(shown)) => {
                // An audit needs every call to start on this thread.
                state.shown = (!self.is_audited()).then_some(shown);
                state.publish();
            }
        }
    }
}

impl Locked<'_> {
    /// Keeps other threads from publishing calls, while the orbit's thread changes the guest's areas.
    fn hide_areas(&mut self) {
        self.shown = None;
    }

    fn new_process(&mut self) -> Result<Process> {
        self.descriptor_changes.clear();
        self.inheritance
            .as_ref()
            .map(Process::new)
            .ok_or(Error::Destroyed)
    }

    fn apply_descriptor_changes(&mut self, process: &mut Process) {
        self.shared
            .descriptors_changed
            .store(false, Ordering::Relaxed);
        for (fd, grant) in self.descriptor_changes.drain(..) {
            match grant {
                Some(grant) => process.install(&grant),
                None => process.remove(fd),
            }
        }
    }
}
