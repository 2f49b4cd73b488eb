//! What an area, its snapshots and its views share, and the lock around it.
//!
//! Releasing the lock publishes the flags that are read without it, and books the background
//! thread.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::sync::{Arc, Weak};
use std::time::Duration;

use orbit_process::fork::{self, Guard, Lock};
use orbit_process::heap_bypass::HeapBypass;

use crate::engine::{Engine, Errand};
use crate::fork::Inheritance;
use crate::heap::Heap;
use crate::huge::HUGE_FROM;
use crate::mapping::Mapping;
use crate::space::Space;
use crate::worker::{self, Due};
use crate::{Error, Frozen, Mode, Options, Result, Stats, futexes, register_fork_handlers};

/// Every area that still has its reservation, by id.
static AREAS: Lock<BTreeMap<u64, Weak<Shared>>> = Lock::new(BTreeMap::new());

pub(crate) fn areas() -> Guard<'static, BTreeMap<u64, Weak<Shared>>> {
    AREAS.lock()
}

pub(crate) type Notify = dyn Fn() + Send + Sync;

#[derive(Debug, Default)]
pub(crate) struct State {
    /// Absent in a forked child, until its first snapshot.
    engine: Option<Engine>,
    inheritance: Inheritance,
    destroyed: bool,
    /// The callback of each view, by the view's key.
    views: BTreeMap<u64, Weak<Notify>>,
    must_notify: bool,
    booked: Due,
}

#[derive(Debug)]
pub(crate) struct Shared {
    pub(crate) options: Options,
    state: Lock<State>,
    pub(crate) heap: Lock<Heap>,
    pub(crate) space: Arc<Space>,
    /// Versions whose snapshots were dropped while the state was locked.
    pub(crate) released: Lock<Vec<u64>>,
    has_released: AtomicBool,
    waiters: AtomicUsize,
    wants_thaw: AtomicBool,
    /// Set from a stir until the background stops watching the file.
    stirred: AtomicBool,
    orphaned: AtomicBool,
    revoked_through: AtomicU64,
    revoked_at_cost: AtomicUsize,
    this: Weak<Self>,
}

impl Shared {
    pub(crate) fn new(options: &Options) -> Result<Arc<Self>> {
        let _bypass = HeapBypass::enter();
        register_fork_handlers();
        futexes::look_for_proc();
        // The heap is made inside `malloc`, and is never unloaded.
        if !options.heap {
            orbit_process::stay_loaded();
        }
        let space = Arc::new(Space::reserve(options)?);
        // No fork may begin between the engine's choice to share pages and the area's listing.
        let mut areas = areas();
        let engine = Engine::new(space.clone(), options, &mut Inheritance::default())?;
        space.grow(options.initial)?;
        worker::add_area();
        let shared = Arc::new_cyclic(|this| Self {
            options: options.clone(),
            state: Lock::new(State {
                engine: Some(engine),
                ..State::default()
            }),
            heap: Lock::new(Heap::new(space.clone())),
            space,
            released: Lock::default(),
            has_released: false.into(),
            waiters: 0.into(),
            wants_thaw: false.into(),
            stirred: false.into(),
            orphaned: false.into(),
            revoked_through: 0.into(),
            revoked_at_cost: 0.into(),
            this: this.clone(),
        });
        areas.insert(shared.space.id, shared.this.clone());
        Ok(shared)
    }

    pub(crate) fn lock(&self) -> Locked<'_> {
        let state = self.state.try_lock().unwrap_or_else(|| {
            self.waiters.fetch_add(1, Relaxed);
            let state = self.state.lock();
            self.waiters.fetch_sub(1, Relaxed);
            state
        });
        self.locked(state)
    }

    pub(crate) fn try_lock(&self) -> Option<Locked<'_>> {
        self.state.try_lock().map(|state| self.locked(state))
    }

    /// Locks after those who already wait. The mutex is unfair, so work that takes it again and
    /// again would otherwise stall a caller from start to end.
    pub(crate) fn lock_last(&self) -> Locked<'_> {
        for _ in (0..100).take_while(|_| self.waiters.load(Relaxed) > 0) {
            std::thread::sleep(Duration::from_micros(20));
        }
        self.lock()
    }

    fn locked<'a>(&'a self, mut state: Guard<'a, State>) -> Locked<'a> {
        let bypass = HeapBypass::enter();
        if self.has_released.load(Relaxed) && self.has_released.swap(false, AcqRel) {
            let released = std::mem::take(&mut *self.released.lock());
            if let Some(engine) = &mut state.engine {
                released
                    .into_iter()
                    .for_each(|version| engine.release(version));
            }
        }
        Locked {
            shared: self,
            state,
            _bypass: bypass,
        }
    }

    /// Releases a version without waiting out another thread's long snapshot.
    pub(crate) fn release(&self, version: u64) {
        let _bypass = HeapBypass::enter();
        for _ in 0..200 {
            if let Some(state) = self.state.try_lock() {
                if let Some(engine) = self.locked(state).existing_engine() {
                    engine.release(version);
                }
                return;
            }
            std::hint::spin_loop();
        }
        self.released.lock().push(version);
        self.has_released.store(true, Release);
        if !worker::book(&self.this, Due::Now) {
            drop(self.lock());
        }
    }

    /// Discards pages unless the lock is busy, and returns those that are left. A forked child may
    /// have no engine to ask. `for_good` also gives up on pages that the background might fill again.
    /// Allocates nothing.
    pub(crate) fn try_discard(
        &self,
        pages: Range<usize>,
        for_good: bool,
    ) -> Option<Option<Range<usize>>> {
        let mut state = self.state.try_lock()?;
        if for_good && state.engine.as_ref().is_some_and(|it| it.may_fill(&pages)) {
            return None;
        }
        Some(state.engine.as_mut().map(|engine| engine.discard(pages)))
    }

    /// Gives up the host's side. The file lives on for snapshots and views.
    pub(crate) fn destroy(&self) {
        let mut locked = self.lock();
        locked.state.destroyed = true;
        locked.state.engine.iter_mut().for_each(Engine::stop_work);
        self.space.mapping.clear(0..self.space.owned());
        locked.state.inheritance = Inheritance::default();
        locked.unlock_and_notify();
    }

    /// One step of the background thread.
    pub(crate) fn work(&self) {
        let mut locked = self.lock_last();
        locked.state.booked = Due::Never;
        let Some((trash, errand)) = locked.existing_engine().map(Engine::work) else {
            return;
        };
        if let Some(Errand::Revoke(new)) = errand
            && new.through > self.revoked_through.load(Relaxed)
        {
            self.revoked_at_cost.store(new.needed, Relaxed);
            self.revoked_through.store(new.through, Release);
            locked.state.must_notify = true;
        }
        if (locked.existing_engine()).is_some_and(|engine| !engine.is_watching_density()) {
            self.stirred.store(false, Relaxed);
        }
        let is_first = (locked.existing_engine()).is_some_and(|engine| engine.is_before_thaw());
        locked.unlock_and_notify();
        trash.into_iter().for_each(Mapping::drop_gently);
        match errand {
            Some(Errand::Thaw(means))
                if is_first && crate::devices::may_write(means.hold, self.options.heap) =>
            {
                self.if_alive(|engine| engine.stay_frozen(Frozen::DirectIo));
            }
            Some(Errand::Thaw(means)) => {
                fork::without_forks(|| self.if_alive(|engine| engine.self_thaw_step(&means)));
            }
            Some(Errand::Examine(candidate)) => {
                let verdict = candidate.examine(|| {
                    (self.lock().existing_engine()).is_none_or(Engine::is_shared_with_child)
                });
                self.if_alive(|engine| engine.record(verdict));
            }
            Some(Errand::Revoke(_)) | None => {}
        }
    }

    fn if_alive(&self, work: impl FnOnce(&mut Engine)) {
        let mut locked = self.lock_last();
        if !locked.state.destroyed {
            locked.existing_engine().map(work);
        }
    }

    /// Notes that the program may be about to fill more of the area. For the heap, this neither
    /// allocates nor locks.
    #[inline]
    pub(crate) fn stir(&self) {
        if self.space.len() >= HUGE_FROM
            && !self.stirred.load(Relaxed)
            && !self.stirred.swap(true, Relaxed)
        {
            worker::stir(!self.options.heap);
        }
    }

    pub(crate) fn look_if_stirred(&self) {
        if self.stirred.load(Relaxed) {
            self.if_alive(Engine::watch_density);
        }
    }

    pub(crate) fn check(&self, version: u64) -> Result<()> {
        if version > self.revoked_through.load(Acquire) {
            return Ok(());
        }
        let (needed, limit) = (
            self.revoked_at_cost.load(Relaxed),
            self.options.snapshot_limit,
        );
        Err(Error::SnapshotLimit {
            needed,
            limit: limit.unwrap_or(0),
        })
    }

    pub(crate) fn wants_thaw(&self) -> bool {
        self.wants_thaw.load(Relaxed)
    }

    pub(crate) fn is_orphaned(&self) -> bool {
        self.orphaned.load(Acquire)
    }

    pub(crate) fn stats(&self) -> Stats {
        let inherited = || Stats {
            mode: self.options.mode,
            state: crate::State::of(self.options.mode, true),
            len: self.space.len(),
            written_pages: 0,
            versions: 0,
            snapshot_bytes: 0,
            frozen: (self.options.mode != Mode::Copy).then_some(Frozen::Forked),
            longest_hold: Duration::ZERO,
            huge_bytes: 0,
        };
        (self.lock().existing_engine()).map_or_else(inherited, |engine| engine.stats())
    }

    /// Readies the area for a fork, and leaves it locked.
    pub(crate) fn shielded(&self) -> Guard<'_, State> {
        let mut state = self.state.lock();
        if !state.destroyed {
            let live = state.engine.as_mut().map_or(0..0, Engine::shield);
            state.inheritance.shield(&self.space, live);
            // The program's handler may be about to wake a thread, and wait for it.
            if state.engine.as_mut().is_some_and(Engine::take_rekeyed) {
                worker::repair_futexes();
            }
        }
        state
    }

    pub(crate) fn after_fork_in_parent(&self) {
        let state = &mut self.lock().state;
        state.inheritance.after_fork_in_parent();
        if !state.destroyed {
            // The next snapshot tries again, and reports a failure.
            let _ = state.engine.as_mut().map(Engine::catch_up);
            state
                .engine
                .iter_mut()
                .for_each(Engine::plan_thaw_after_fork);
        }
    }

    /// Forgets the parent's snapshots, views and threads.
    pub(crate) fn after_fork_in_child(&self) {
        let state = &mut *self.state.lock();
        self.released.lock().clear();
        self.waiters.store(0, Relaxed);
        self.wants_thaw.store(false, Relaxed);
        self.revoked_through.store(0, Relaxed);
        // With no engine there is nothing to watch, and the first snapshot sees to that.
        self.stirred.store(true, Relaxed);
        state.views.clear();
        (state.must_notify, state.booked) = (false, Due::Never);
        if let Some(engine) = state.engine.take() {
            engine.bequeath(&mut state.inheritance);
        }
        state.inheritance.after_fork_in_child(&self.space);
    }
}

impl Drop for Shared {
    fn drop(&mut self) {
        let _bypass = HeapBypass::enter();
        areas().remove(&self.space.id);
        worker::remove_area();
    }
}

impl State {
    pub(crate) fn needs_spare(&self) -> bool {
        self.inheritance.has_spare()
    }
}

/// An area's state, locked.
#[derive(Debug)]
pub(crate) struct Locked<'a> {
    shared: &'a Shared,
    state: Guard<'a, State>,
    _bypass: HeapBypass,
}

impl Locked<'_> {
    /// The engine. A forked child makes its own here, with a file of its own.
    pub(crate) fn engine(&mut self) -> Result<&mut Engine> {
        let state = &mut *self.state;
        match &mut state.engine {
            Some(engine) => Ok(engine),
            absent => {
                let Shared { space, options, .. } = self.shared;
                Ok(absent.insert(Engine::new(space.clone(), options, &mut state.inheritance)?))
            }
        }
    }

    pub(crate) fn existing_engine(&mut self) -> Option<&mut Engine> {
        self.state.engine.as_mut()
    }

    pub(crate) fn add_view(&mut self, key: u64, notify: Weak<Notify>) {
        self.state.views.insert(key, notify);
    }

    pub(crate) fn remove_view(&mut self, key: u64) {
        self.state.views.remove(&key);
    }

    fn note_orphaned(&mut self) {
        let state = &mut *self.state;
        let is_unread = |engine: &Engine| engine.store().versions().held().is_empty();
        if state.destroyed
            && state.engine.as_ref().is_none_or(is_unread)
            && !self.shared.orphaned.swap(true, AcqRel)
        {
            state.must_notify = !state.views.is_empty();
        }
    }

    fn unlock_and_notify(mut self) {
        self.note_orphaned();
        let due = std::mem::take(&mut self.state.must_notify);
        let views = self.state.views.values().filter(|_| due);
        let callbacks: Vec<_> = views.filter_map(Weak::upgrade).collect();
        drop(self);
        callbacks.iter().for_each(|notify| notify());
    }
}

impl Drop for Locked<'_> {
    fn drop(&mut self) {
        self.note_orphaned();
        let state = &mut *self.state;
        let Some(engine) = &mut state.engine else {
            return;
        };
        if engine.take_rekeyed() {
            worker::repair_futexes();
        }
        let due = if state.must_notify {
            Due::Now
        } else {
            engine.work_due()
        };
        if due < state.booked {
            if worker::book(&self.shared.this, due) {
                state.booked = due;
            } else {
                engine.do_without_background();
            }
        }
        self.shared.wants_thaw.store(engine.wants_thaw(), Relaxed);
    }
}
