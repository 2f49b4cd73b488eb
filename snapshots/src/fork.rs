//! Giving a forked child its own view of every area.
//!
//! Before the fork every area is frozen, so both sides write to private pages. The child still
//! reads the parent's file, so it *pins* that file: it keeps a shared, writable mapping of a token
//! file, which outlasts any closing of descriptors and ends with `exit` or `exec`. The kernel
//! refuses to seal the token while such a mapping exists, and that is how the parent asks.
//! Children whose lives overlap share one token.

use std::any::Any;
use std::cell::UnsafeCell;
use std::sync::atomic::{AtomicBool, AtomicI32, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, Weak};

use crate::engine::Engine;
use crate::mapping::{self, Backing, Mapping};
use crate::shared::{AREAS, Shared, State};
use crate::sys::{Epoch, Fd, lock};
use crate::{Mode, PAGE, pagemap, worker};

/// An area of up to this many pages is copied before the fork, and needs no pin.
const COPY_UP_TO: usize = 64;

/// Installs the `pthread_atfork` handlers, once. Every entry to this crate does so.
///
/// Handlers prepare in the reverse of the order in which they were installed. So call this
/// *before* installing a handler that takes a lock which is held around calls to this crate, and
/// *after* installing one that takes a lock of the global allocator.
pub fn register_fork_handlers() {
    orbit_process::fork::Generation::current();
    extern "C" fn register() {
        // SAFETY: the handlers are plain functions, and glibc removes them if we are unloaded.
        unsafe { libc::pthread_atfork(Some(before), Some(in_parent), Some(in_child)) };
    }
    // Unlike `std::sync::Once`, this recovers in a child that was forked half-way through it.
    static ONCE: AtomicI32 = AtomicI32::new(libc::PTHREAD_ONCE_INIT);
    // SAFETY: only `pthread_once` touches `ONCE`.
    unsafe { libc::pthread_once(ONCE.as_ptr(), register) };
}

#[derive(Debug)]
struct Token {
    /// Without a file there is no way to ask, and the pin lasts for ever.
    file: Option<Fd>,
    sealed: AtomicBool,
}

static TOKEN: Mutex<Weak<Token>> = Mutex::new(Weak::new());

impl Token {
    /// Whether every child that held the token is gone.
    fn is_free(&self) -> bool {
        // SAFETY: the call takes no pointer.
        let seal = |file: &Fd| unsafe {
            libc::fcntl(file.raw(), libc::F_ADD_SEALS, libc::F_SEAL_WRITE) == 0
        };
        if !self.sealed.load(Relaxed) && self.file.as_ref().is_some_and(seal) {
            self.sealed.store(true, Relaxed);
        }
        self.sealed.load(Relaxed)
    }

    /// A token for the next child, and the mapping by which it holds it.
    fn issue() -> (Arc<Self>, Option<Arc<Mapping>>) {
        let hold = |file: &Fd| {
            Mapping::new(PAGE, Backing::Shared(file, 0))
                .ok()
                .map(Arc::new)
        };
        let mut current = lock(&TOKEN);
        let token = current
            .upgrade()
            .filter(|token| !token.is_free())
            .unwrap_or_else(|| {
                Arc::new(Self {
                    file: Fd::memory(c"orbit-fork", PAGE).ok(),
                    sealed: false.into(),
                })
            });
        *current = Arc::downgrade(&token);
        match token.file.as_ref().and_then(hold) {
            Some(mapping) => (token, Some(mapping)),
            None => (
                Arc::new(Self {
                    file: None,
                    sealed: false.into(),
                }),
                None,
            ),
        }
    }
}

/// What a child has of an area's past: private pages over an ancestor's file.
#[derive(Debug, Default)]
pub(crate) struct Inheritance {
    /// The mappings that pin those files.
    holds: Vec<Arc<Mapping>>,
    /// Where one private mapping may end and another start.
    seams: Vec<usize>,
}

impl Inheritance {
    pub(crate) fn pass_to(mut self, engine: &mut Engine) {
        self.seams.retain(|&seam| seam < engine.host.frozen);
        engine.host.seams = self.seams;
        engine.pins.parents = (engine.host.frozen > 0).then_some(self.holds);
    }
}

/// An engine's ties to other processes.
#[derive(Debug, Default)]
pub(crate) struct Pins {
    /// Held by the children that read our file.
    children: Option<Arc<Token>>,
    /// Present while the host's frozen pages lie over an ancestor's file, and not ours.
    parents: Option<Vec<Arc<Mapping>>>,
}

impl Pins {
    pub(crate) fn reads_parent(&self) -> bool {
        self.parents.is_some()
    }

    pub(crate) fn leave_parent(&mut self) {
        self.parents = None;
    }
}

impl Engine {
    /// Lifts the pin if the children are gone.
    pub(crate) fn poll_pin(&mut self) {
        if self
            .pins
            .children
            .take_if(|token| token.is_free())
            .is_some()
        {
            self.versions.set_pinned(false);
        }
    }

    fn pin(&mut self, token: &Arc<Token>) {
        // An earlier pin keeps the whole file as it is, so it serves later children too.
        if self.pins.children.is_none() {
            self.versions.set_pinned(true);
        }
        if self
            .pins
            .children
            .as_ref()
            .is_none_or(|old| old.file.is_some())
        {
            self.pins.children = Some(token.clone());
        }
    }
}

/// Every lock of this crate, so that the child finds each one free and its data whole.
/// Fields drop in order, and the guards borrow from `areas`.
struct Fork {
    leaves: Vec<Box<dyn Any>>,
    states: Vec<MutexGuard<'static, State>>,
    list: Box<dyn Any>,
    areas: Vec<Arc<Shared>>,
    hold: Option<Arc<Mapping>>,
}

struct InProgress(UnsafeCell<Option<Fork>>);

// SAFETY: only the thread that holds the lock of `AREAS` touches it.
unsafe impl Sync for InProgress {}

static IN_PROGRESS: InProgress = InProgress(UnsafeCell::new(None));

/// The engine, if the host's mapping is one that a child would share.
fn exposed(state: &mut State) -> Option<&mut Engine> {
    state
        .engine
        .as_mut()
        .filter(|engine| !state.destroyed && engine.mode != Mode::Copy)
}

/// Freezes and pins every area. With `ahead`, the room for growth is frozen too.
fn freeze_all(
    states: &mut [MutexGuard<'static, State>],
    ahead: bool,
    hold: &mut Option<Arc<Mapping>>,
    token: &mut Option<Arc<Token>>,
) -> bool {
    let mut all_frozen = true;
    for engine in states.iter_mut().filter_map(|state| exposed(state)) {
        let len = if ahead {
            lock(&engine.space.growth).mapped
        } else {
            engine.space.len()
        };
        all_frozen &= engine.freeze(len / PAGE).is_ok();
        engine.poll_pin();
        if engine.host.frozen <= COPY_UP_TO && len / PAGE <= COPY_UP_TO {
            (0..engine.host.frozen).for_each(|page| engine.space.page(page).make_private());
        } else {
            engine.pin(token.get_or_insert_with(|| {
                let (token, mapping) = Token::issue();
                *hold = mapping;
                token
            }));
        }
    }
    all_frozen
}

extern "C" fn before() {
    let list = lock(&AREAS);
    let areas: Vec<_> = list.values().filter_map(Weak::upgrade).collect();
    // SAFETY: `Fork` keeps `areas` for longer than the guards that borrow from them.
    let each = || areas.iter().map(|area| unsafe { &*Arc::as_ptr(area) });
    let mut states: Vec<_> = each().map(|area| lock(&area.state)).collect();
    let list = Box::new(list);
    let (mut hold, mut token, mut ahead) = (None, None, false);
    let leaves = loop {
        let all_frozen = freeze_all(&mut states, ahead, &mut hold, &mut token);
        let mut leaves: Vec<Box<dyn Any>> = Vec::with_capacity(6);
        leaves.push(Box::new(
            each().map(|area| lock(&area.released)).collect::<Vec<_>>(),
        ));
        leaves.push(Box::new(lock(&pagemap::OPENED)));
        leaves.push(Box::new(lock(&worker::AGENDA)));
        leaves.push(Box::new(lock(&mapping::LIST)));
        // The global allocator may need the remaining locks, so their room is allocated first.
        let mut inner = Box::new((
            Vec::with_capacity(areas.len()),
            Vec::with_capacity(areas.len()),
        ));
        inner.0.extend(each().map(|area| lock(&area.heap)));
        inner.1.extend(each().map(|area| lock(&area.space.growth)));
        leaves.insert(0, inner);
        let mut engines = states.iter_mut().filter_map(|state| exposed(state));
        if !all_frozen || engines.all(|engine| engine.space.len() / PAGE <= engine.host.frozen) {
            break leaves;
        }
        // Another thread grew an area meanwhile.
        ahead = true;
    };
    // SAFETY: we hold the lock of `AREAS`.
    unsafe {
        *IN_PROGRESS.0.get() = Some(Fork {
            leaves,
            states,
            list,
            areas,
            hold,
        })
    };
}

fn finish() -> Option<Fork> {
    // SAFETY: `before` ran on this thread, and left the lock of `AREAS` held.
    unsafe { (*IN_PROGRESS.0.get()).take() }
}

extern "C" fn in_parent() {
    let Some(Fork {
        leaves,
        states,
        list,
        areas,
        hold,
    }) = finish()
    else {
        return;
    };
    drop((leaves, hold, states, list));
    // Locking and unlocking publishes that a pinned area cannot thaw.
    areas.iter().for_each(|area| drop(area.lock()));
}

extern "C" fn in_child() {
    let Some(Fork {
        leaves,
        states,
        list,
        areas,
        hold,
    }) = finish()
    else {
        return;
    };
    Epoch::advance();
    drop((leaves, states, list));
    // Before anything is allocated: the allocator could grow an area into the parent's file.
    for area in &areas {
        let mut state = lock(&area.state);
        if let Some(engine) = exposed(&mut state) {
            unshare(engine);
        }
    }
    mapping::after_fork_in_child();
    pagemap::after_fork_in_child();
    worker::after_fork_in_child();
    if let Some(token) = std::mem::take(&mut *lock(&TOKEN)).upgrade() {
        token.file.iter().for_each(Fd::close_inherited);
    }
    for area in &areas {
        let Some(mut engine) = area.after_fork_in_child() else {
            continue;
        };
        engine.host.file.close_inherited();
        let inheritance = &mut lock(&area.state).inheritance;
        inheritance.holds = engine.pins.parents.take().unwrap_or_default();
        inheritance
            .holds
            .extend(hold.clone().filter(|_| engine.pins.children.is_some()));
        inheritance.seams = std::mem::take(&mut engine.host.seams);
        inheritance.seams.push(engine.host.frozen);
        // Freeing the deltas one by one would copy their pages for a child that may only exec.
        std::mem::forget(std::mem::take(&mut engine.versions));
    }
}

/// Removes the child's shared mapping of the parent's file. It grows by anonymous memory now.
fn unshare(engine: &Engine) {
    let (space, frozen) = (&engine.space, engine.host.frozen * PAGE);
    let mut growth = lock(&space.growth);
    let end = frozen.max(space.len());
    if frozen < end {
        // The freeze failed. The child may see the parent's later writes, but cannot harm it.
        space.mapping.clear(frozen..end);
        let _ = space
            .mapping
            .fill(frozen..end, Backing::Private(&engine.host.file, frozen));
    }
    if end < growth.mapped {
        space.mapping.clear(end..growth.mapped);
    }
    (growth.mapped, growth.file) = (end, None);
}
