//! What an area, its snapshots and its views share, and the lock around it.
//!
//! Releasing the lock publishes the flags that are read without it, and books the background
//! thread. Locks nest in this order, which `fork.rs` follows to take them all: the list of areas,
//! an area's state, the crate's other globals, an area's heap, its growth.

use std::collections::BTreeMap;
use std::ops::{Deref, DerefMut};
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::sync::{Arc, Mutex, MutexGuard, Weak};
use std::time::Duration;

use crate::aside::Aside;
use crate::engine::Engine;
use crate::fork::Inheritance;
use crate::heap::Heap;
use crate::mapping::Mapping;
use crate::pagemap::Pagemap;
use crate::space::Space;
use crate::sys::{lock, try_lock};
use crate::worker::{self, Due};
use crate::{Error, Mode, Options, Result, Stats};

/// Every area that still has its reservation, by id.
pub(crate) static AREAS: Mutex<BTreeMap<u64, Weak<Shared>>> = Mutex::new(BTreeMap::new());

pub(crate) type Notify = dyn Fn() + Send + Sync;

#[derive(Debug, Default)]
pub(crate) struct State {
    /// Absent in a forked child, until its first snapshot.
    pub(crate) engine: Option<Engine>,
    pub(crate) inheritance: Inheritance,
    pub(crate) destroyed: bool,
    /// The callback of each view, by the view's key.
    pub(crate) views: BTreeMap<u64, Weak<Notify>>,
    must_notify: bool,
    booked: Due,
}

#[derive(Debug)]
pub(crate) struct Shared {
    pub(crate) options: Options,
    pub(crate) state: Mutex<State>,
    pub(crate) heap: Mutex<Heap>,
    pub(crate) space: Arc<Space>,
    /// Versions whose snapshots were dropped while the state was locked.
    pub(crate) released: Mutex<Vec<u64>>,
    has_released: AtomicBool,
    waiters: AtomicUsize,
    wants_thaw: AtomicBool,
    orphaned: AtomicBool,
    revoked_through: AtomicU64,
    revoked_at_cost: AtomicUsize,
    this: Weak<Self>,
}

impl Shared {
    pub(crate) fn new(options: &Options) -> Result<Arc<Self>> {
        let _aside = Aside::enter();
        let pagemap = Pagemap::get();
        let space = Arc::new(Space::reserve(
            options.reserve.max(options.initial),
            options.heap,
        )?);
        let engine = Engine::new(space.clone(), options, pagemap)?;
        space.grow(options.initial)?;
        let mut areas = lock(&AREAS);
        worker::add_area();
        let shared = Arc::new_cyclic(|this| Self {
            options: options.clone(),
            state: Mutex::new(State {
                engine: Some(engine),
                ..State::default()
            }),
            heap: Mutex::new(Heap::new(space.clone())),
            space,
            released: Mutex::default(),
            has_released: false.into(),
            waiters: 0.into(),
            wants_thaw: false.into(),
            orphaned: false.into(),
            revoked_through: 0.into(),
            revoked_at_cost: 0.into(),
            this: this.clone(),
        });
        areas.insert(shared.space.id, shared.this.clone());
        Ok(shared)
    }

    pub(crate) fn lock(&self) -> Locked<'_> {
        let state = try_lock(&self.state).unwrap_or_else(|| {
            self.waiters.fetch_add(1, Relaxed);
            let state = lock(&self.state);
            self.waiters.fetch_sub(1, Relaxed);
            state
        });
        self.locked(state)
    }

    pub(crate) fn try_lock(&self) -> Option<Locked<'_>> {
        try_lock(&self.state).map(|state| self.locked(state))
    }

    /// Locks after those who already wait. The mutex is unfair, so work that takes it again and
    /// again would otherwise stall a caller from start to end.
    pub(crate) fn lock_last(&self) -> Locked<'_> {
        for _ in (0..100).take_while(|_| self.waiters.load(Relaxed) > 0) {
            std::thread::sleep(Duration::from_micros(20));
        }
        self.lock()
    }

    fn locked<'a>(&'a self, mut state: MutexGuard<'a, State>) -> Locked<'a> {
        let aside = Aside::enter();
        if self.has_released.load(Relaxed) && self.has_released.swap(false, AcqRel) {
            let released = std::mem::take(&mut *lock(&self.released));
            if let Some(engine) = &mut state.engine {
                released
                    .into_iter()
                    .for_each(|version| engine.release(version));
            }
        }
        Locked {
            shared: self,
            state,
            _aside: aside,
        }
    }

    /// Releases a version without waiting out another thread's long snapshot.
    pub(crate) fn release(&self, version: u64) {
        let _aside = Aside::enter();
        for _ in 0..200 {
            if let Some(state) = try_lock(&self.state) {
                if let Some(engine) = &mut self.locked(state).engine {
                    engine.release(version);
                }
                return;
            }
            std::hint::spin_loop();
        }
        lock(&self.released).push(version);
        self.has_released.store(true, Release);
        if !worker::book(&self.this, Due::Now) {
            drop(self.lock());
        }
    }

    /// Gives up the host's side. The file lives on for snapshots and views.
    pub(crate) fn destroy(&self) {
        let mut state = self.lock();
        state.destroyed = true;
        if let Some(engine) = &mut state.engine {
            engine.stop_sweeps();
        }
        self.space.mapping.clear(0..self.space.reserved());
        state.inheritance = Inheritance::default();
        state.note_orphaned();
        state.unlock_and_notify();
    }

    /// One step of the background thread.
    pub(crate) fn do_chore(&self) {
        let mut state = self.lock_last();
        state.booked = Due::Never;
        let Some(engine) = &mut state.engine else {
            return;
        };
        let (trash, revocation) = (engine.trash.pop(), engine.do_chore());
        if let Some(new) = revocation.filter(|new| new.through > self.revoked_through.load(Relaxed))
        {
            self.revoked_at_cost.store(new.needed, Relaxed);
            self.revoked_through.store(new.through, Release);
            state.must_notify = true;
        }
        state.note_orphaned();
        state.unlock_and_notify();
        trash.into_iter().for_each(Mapping::drop_gently);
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
        let mode = self.options.mode;
        self.lock().engine.as_ref().map_or_else(
            || Stats {
                mode,
                state: if mode == Mode::Copy {
                    crate::State::Copied
                } else {
                    crate::State::Frozen
                },
                len: self.space.len(),
                written_pages: 0,
                versions: 0,
                snapshot_bytes: 0,
            },
            Engine::stats,
        )
    }

    /// Forgets the parent's snapshots, views and threads. Returns its engine.
    pub(crate) fn after_fork_in_child(&self) -> Option<Engine> {
        lock(&self.released).clear();
        self.waiters.store(0, Relaxed);
        self.wants_thaw.store(false, Relaxed);
        self.revoked_through.store(0, Relaxed);
        let mut state = lock(&self.state);
        state.views.clear();
        (state.must_notify, state.booked) = (false, Due::Never);
        state.engine.take()
    }
}

impl Drop for Shared {
    fn drop(&mut self) {
        let _aside = Aside::enter();
        let mut areas = lock(&AREAS);
        areas.remove(&self.space.id);
        let idle_thread = worker::remove_area();
        drop(areas);
        worker::join(idle_thread);
    }
}

/// An area's state, locked.
#[derive(Debug)]
pub(crate) struct Locked<'a> {
    shared: &'a Shared,
    state: MutexGuard<'a, State>,
    _aside: Aside,
}

impl Locked<'_> {
    /// The engine. A forked child makes its own here, with a file of its own.
    pub(crate) fn engine(&mut self) -> Result<&mut Engine> {
        let state = &mut *self.state;
        match &mut state.engine {
            Some(engine) => Ok(engine),
            absent => {
                let Shared { space, options, .. } = self.shared;
                let engine = absent.insert(Engine::new(space.clone(), options, Pagemap::get())?);
                std::mem::take(&mut state.inheritance).pass_to(engine);
                Ok(engine)
            }
        }
    }

    fn note_orphaned(&mut self) {
        if self.destroyed
            && self
                .engine
                .as_ref()
                .is_none_or(|engine| engine.versions.held().is_empty())
            && !self.shared.orphaned.swap(true, AcqRel)
        {
            self.must_notify = !self.views.is_empty();
        }
    }

    fn unlock_and_notify(mut self) {
        let due = std::mem::take(&mut self.must_notify);
        let views = self.views.values().filter(|_| due);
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
        let due = if state.must_notify {
            Due::Now
        } else {
            engine.chores_due()
        };
        if due < state.booked {
            if worker::book(&self.shared.this, due) {
                state.booked = due;
            } else {
                // No thread can be started, so callers do the work as they come to need it.
                engine.stop_sweeps();
                engine.trash.clear();
            }
        }
        self.shared.wants_thaw.store(engine.wants_thaw(), Relaxed);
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
