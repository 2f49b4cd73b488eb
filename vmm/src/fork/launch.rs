//! Starting a child: the part that its parent waits for, and the part on its own thread.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use orbit_process::Thread;
use orbit_process::heap_bypass::HeapBypass;
use orbit_snapshots::{Area, Snapshot};
use orbit_syscalls::{Legacy, Process};

use super::{HAS_MARKS, log::Log, settings};
use crate::calls::{Call, Purpose, Shared, Ticket};
use crate::children::{Life, Role};
use crate::control::{self, Agent, Hooks, registry};
use crate::machine::{Platform, platform};
use crate::program::{Image, Terms, Unmapped};
use crate::{Borrowing, Config, Entry, Error, Restart, Result, host, moment, runner};

pub(super) const BUG: Error = Error::Os {
    action: "go on after a bug in Orbit",
    errno: libc::EIO,
};

/// What kind of child to start.
#[derive(Clone, Copy, Debug)]
pub(super) struct Start {
    pub(super) code: (Entry, u64),
    pub(super) role: Role,
    /// Whether it runs on from the call.
    pub(super) resumes: bool,
    pub(super) heap_is_malloc: bool,
}

/// All that a child's thread is handed.
struct Birth {
    code: (Entry, u64),
    float_modes: u64,
    config: Config,
    options: control::Options,
    platform: Box<dyn Platform>,
    legacy: Legacy,
    memory: (Snapshot, Image<Unmapped>),
    child: runner::Child,
}

/// The first child of a process is waited for until its guest is up, so that a program or a machine
/// that cannot run one is refused here.
pub(super) fn launch(heap: &Area, start: Start) -> Result<i32> {
    static PROVEN: AtomicBool = AtomicBool::new(false);
    let _bypass = HeapBypass::enter();
    let is_on_trial = !PROVEN.load(Relaxed);
    let mut config = Config {
        limits: settings::limits()?,
        restart: Restart::Never,
        is_child: true,
        ..Config::default()
    };
    let terms = Terms {
        most_copied: settings::most_copied()?,
        heap_is_malloc: start.heap_is_malloc,
        has_marks: HAS_MARKS.load(Relaxed),
    };
    settings::time_at_exit()?;
    host::check_process()?;
    let options = control::apply_environment(&config)?;
    let (platform, _) = platform::choose(crate::Backend::wanted(None)?)?;
    config.backend = Some(platform.backend());
    let legacy = Legacy::capture().map_err(|it| Error::os("duplicate the descriptors", it))?;
    let memory = moment::of_fork(heap, terms)?;

    let life = Life::begin(start.role, || legacy.new_id())?;
    let (id, log) = (life.id, Arc::new(Log::new(life.id)));
    config.name = format!("fork-{id}");
    let name = format!("orbit:{}", config.name);
    // SAFETY: it has no preconditions.
    let parent_thread = unsafe { libc::gettid() };
    let write = log.clone();
    let write: runner::Log = Arc::new(move |text, error| write.write(text, error));
    let birth = Birth {
        code: start.code,
        float_modes: crate::guest::float::modes(),
        config,
        options,
        platform,
        legacy,
        memory,
        child: runner::Child::new(
            life.clone(),
            parent_thread,
            start.resumes,
            is_on_trial,
            write,
        ),
    };
    let own = life.clone();
    let work = move |thread| {
        let live = std::panic::AssertUnwindSafe(|| birth.live(&own, thread));
        let error = std::panic::catch_unwind(live).unwrap_or(BUG);
        if own.has_ended() {
            return;
        }
        own.set_start(Err(error.clone()));
        if is_on_trial && own.await_start().is_err() {
            return own.discard();
        }
        log.write_as_parent(&error.to_string());
        own.tell(libc::SIGKILL, Default::default());
    };
    Thread::spawn_with_handle(&name, work)
        .map_err(|error| Error::os("start the orbit's thread", error))
        .and_then(|()| {
            if is_on_trial {
                life.await_start()
            } else {
                Ok(())
            }
        })
        .inspect_err(|_| life.discard())?;
    PROVEN.store(true, Relaxed);
    Ok(id)
}

impl Birth {
    /// Runs the child, and returns why its orbit has closed.
    fn live(mut self, life: &Life, thread: Thread) -> Error {
        let process = Process::of_child(self.legacy, life.id);
        let shared = Shared::new(&mut self.config, Hooks::boxed);
        let shared = match shared.and_then(|it| life.listen(&it).map(|()| it)) {
            Ok(shared) => shared,
            Err(error) => return error,
        };
        let (snapshot, image) = self.memory;
        let mut call = Call::new(Purpose::Task, Ticket::new(false), self.code, Vec::new());
        (call.number, call.snapshots, call.float_modes) = (1, vec![snapshot], self.float_modes);
        let mut state = shared.lock();
        (state.thread.handle, state.stats.calls) = (Some(thread), 1);
        state.freshness.copy_for = (!self.child.resumes()).then_some(1);
        state.submit(call, false);
        drop(state);

        let listed = shared.clone();
        self.child.at_end = Some(Box::new(move || registry::leave_as_child(&listed)));
        let parts = runner::Parts {
            platform: self.platform,
            image,
            borrowing: Borrowing::Record,
            cgroup: None,
            watch_pages: |_| Ok(None),
            booted: Arc::default(),
            child: Some((self.child, process)),
        };
        let error = runner::run(&shared, parts, || {
            registry::enter(&shared, self.options.socket);
            Box::new(Agent::new(shared.clone(), self.options.dumps))
        });
        registry::leave_as_child(&shared);
        error
    }
}
