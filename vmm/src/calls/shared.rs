//! What an orbit's thread and its callers have in common, and the lock over it.

use std::ops::{Deref, DerefMut};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Condvar, Mutex, MutexGuard};
use std::time::Instant;

use orbit_process::fork::Generation;
use orbit_process::heap_bypass::HeapBypass;

use super::{Descriptors, Purpose, Running, Ticket, tools::Tools};
use super::{garbage::Garbage, lifecycle::Lifecycle, mailbox::Mailbox, polling::Polling};
use super::{queue::Queue, thread::OrbitThread, views::Views};
use crate::{Activity, Config, Error, Limits, Result, Stats, lock};
use crate::{latency::Stopwatch, machine::Reads, machine::System, updates::Scratch};

#[derive(Debug)]
pub(crate) struct Shared {
    pub(crate) id: u64,
    pub(crate) name: String,
    pub(crate) created: Instant,
    pub(crate) privileged: bool,
    pub(crate) inherit_memory: bool,
    pub(crate) fresh: bool,
    pub(crate) is_child: bool,
    pub(crate) generation: Generation,
    pub(crate) system: Arc<System>,
    pub(crate) scratch: Arc<Scratch>,
    pub(crate) reads: Arc<Reads>,
    /// Where `State::tools` lies.
    pub(super) tools_memory: std::ops::Range<u64>,
    /// Whether `State::descriptors` has changes to apply.
    pub(crate) descriptors_changed: AtomicBool,
    /// The number in the mailbox. A caller that polled the original would take its line from the guest.
    pub(super) published: AtomicU64,
    pub(crate) relay: super::relay::Relay,
    state: Mutex<State>,
    /// The orbit's thread sleeps on this.
    pub(super) wake: Condvar,
}

#[derive(Debug)]
pub(crate) struct State {
    pub(crate) queue: Queue,
    pub(crate) running: Option<Running>,
    pub(crate) lifecycle: Lifecycle,
    pub(crate) polling: Polling,
    pub(crate) mailbox: Mailbox,
    pub(crate) views: Views,
    pub(crate) freshness: super::freshness::Freshness,
    pub(crate) thread: OrbitThread,
    pub(crate) garbage: Garbage,
    /// `None` once the orbit's thread has ended.
    pub(crate) descriptors: Option<Descriptors>,
    pub(crate) tools: Box<dyn Tools>,
    pub(crate) limits: Limits,
    pub(crate) stats: Stats,
    pub(crate) stopwatch: Stopwatch,
    pub(crate) borrowed: Vec<u64>,
}

/// The state, locked. Wake-ups wait until it is unlocked.
#[derive(Debug)]
pub(crate) struct Locked<'a> {
    pub(crate) shared: &'a Shared,
    // Fields drop in order, which is what puts the wake-ups last.
    pub(super) state: MutexGuard<'a, State>,
    pub(super) wakeups: Wakeups<'a>,
    _bypass: HeapBypass,
}

#[derive(Debug, Default)]
pub(super) struct Wakeups<'a> {
    pub(super) thread: Option<&'a Condvar>,
    pub(super) tickets: Vec<Arc<Ticket>>,
}

impl Drop for Wakeups<'_> {
    #[inline]
    fn drop(&mut self) {
        self.thread.inspect(|thread| thread.notify_one());
        self.tickets.iter().for_each(|ticket| ticket.announce());
    }
}

#[inline]
pub(crate) fn check_side() -> Result<()> {
    let inside = || Error::Invalid("this works only in the host, and not inside an orbit".into());
    (!crate::is_inside()).then_some(()).ok_or_else(inside)
}

impl Shared {
    /// The state of an orbit that has no thread yet.
    pub(crate) fn new(
        config: &mut Config,
        tools: impl FnOnce(u64) -> Box<dyn Tools>,
    ) -> Result<Arc<Self>> {
        static LAST_ID: AtomicU64 = AtomicU64::new(0);
        let (system, scratch) = System::with_scratch(config.backend.unwrap_or_default())?;
        let id = LAST_ID.fetch_add(1, Relaxed) + 1;
        let state = State {
            queue: Queue::default(),
            running: None,
            lifecycle: Lifecycle::new(config),
            polling: Polling::default(),
            mailbox: Mailbox::new(),
            views: Views::new(),
            freshness: Default::default(),
            thread: OrbitThread::new(system.station.clone()),
            garbage: Garbage::default(),
            descriptors: None,
            tools: tools(id),
            limits: config.limits,
            stats: Stats {
                backend: config.backend.unwrap_or_default(),
                ..Stats::default()
            },
            stopwatch: Stopwatch::default(),
            borrowed: Vec::new(),
        };
        let tools_at = (&raw const *state.tools).addr() as u64;
        Ok(Arc::new(Self {
            id,
            name: config.name.clone(),
            created: Instant::now(),
            privileged: config.privileged,
            inherit_memory: config.inherit_memory,
            fresh: config.fresh,
            is_child: config.is_child,
            generation: Generation::current(),
            system,
            scratch,
            reads: Arc::default(),
            tools_memory: tools_at..tools_at + size_of_val(&*state.tools) as u64,
            descriptors_changed: AtomicBool::new(false),
            published: AtomicU64::new(0),
            relay: Default::default(),
            state: Mutex::new(state),
            wake: Condvar::new(),
        }))
    }

    /// Refuses callers whose copy of this is not the real one.
    #[inline]
    pub(crate) fn check_caller(&self) -> Result<()> {
        check_side()?;
        match self.generation.is_current() {
            true => Ok(()),
            false => Err(Error::Forked),
        }
    }

    #[inline]
    pub(crate) fn lock(&self) -> Locked<'_> {
        Locked {
            shared: self,
            _bypass: HeapBypass::enter(),
            state: lock(&self.state),
            wakeups: Wakeups::default(),
        }
    }
}

impl State {
    pub(crate) fn read_stats(&self) -> Stats {
        let activity = match self.running.as_ref().map(|running| running.call.purpose) {
            _ if self.lifecycle.is_closed() => Activity::Dead,
            _ if self.tools.have_paused() => Activity::Paused,
            Some(Purpose::Task) => Activity::Running,
            None if !self.lifecycle.is_reset() => Activity::Idle,
            _ => Activity::Starting,
        };
        let cpu_time = self.thread.cpu_time();
        Stats {
            activity,
            latency: self.stopwatch.read(),
            queued: self.queue.len(),
            copied_memory: self.stats.copied_memory + self.queue.globals_bytes(),
            borrowed_pages: self.borrowed.len(),
            cpu_time: cpu_time.max(self.stats.cpu_time),
            ..self.stats.clone()
        }
    }

    /// Whether the host needs the orbit's thread. That comes before what tools want.
    pub(crate) fn must_move_on(&self) -> bool {
        let stopped = (self.running.as_ref()).map(|running| running.stop_reason().is_some());
        self.lifecycle.is_closed() || stopped.unwrap_or(self.lifecycle.restart_requested)
    }

    pub(crate) fn should_serve_tools(&self) -> bool {
        self.tools.want_thread() && !self.must_move_on()
    }

    pub(crate) fn running_number(&self) -> u64 {
        self.running.as_ref().map_or(0, |it| it.call.number)
    }
}

impl Locked<'_> {
    /// Lets go of the lock for the length of `work`.
    pub(crate) fn unlocked(self, work: impl FnOnce()) -> Self {
        let shared = self.shared;
        drop(self);
        work();
        shared.lock()
    }
}

impl Deref for Locked<'_> {
    type Target = State;
    fn deref(&self) -> &State {
        &self.state
    }
}

impl DerefMut for Locked<'_> {
    fn deref_mut(&mut self) -> &mut State {
        &mut self.state
    }
}
