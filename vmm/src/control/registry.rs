//! The process's orbits, and the supervisor that runs while any of them is open to tools.
//!
//! The registry's lock comes before an orbit's. A forked child may inherit it held, so each process
//! makes a registry of its own.

use std::sync::atomic::{AtomicPtr, Ordering::*};
use std::sync::{Arc, Mutex, MutexGuard};

use orbit_process::fork::Generation;
use orbit_snapshots::aside::Aside;

use super::link::Link;
use super::protocol::{Event, EventKind};
use super::supervisor::Supervisor;
use crate::calls::shared::Shared;
use crate::{Error, lock};

/// A client's wish to trace the orbits that have this id and this name.
pub(super) struct Tap {
    pub(super) link: Arc<Link>,
    pub(super) id: Option<u64>,
    pub(super) name: Option<String>,
}

impl Tap {
    fn attach(&self, orbit: &Shared) {
        let id = orbit.identity.id;
        if orbit.identity.socket.is_some()
            && self.id.is_none_or(|wanted| wanted == id)
            && self.name.as_ref().is_none_or(|name| *name == orbit.name)
        {
            let kind = EventKind::Orbit(orbit.name.clone());
            self.link.record(Event {
                orbit: id,
                call: 0,
                start: super::now(),
                nanos: 0,
                kind,
            });
            let mut state = orbit.lock();
            state.control.tracers.push(self.link.clone());
        }
    }
}

#[derive(Default)]
struct Registry {
    orbits: Vec<Arc<Shared>>,
    taps: Vec<Tap>,
    supervisor: Option<Supervisor>,
}

fn registry() -> MutexGuard<'static, Registry> {
    static CURRENT: AtomicPtr<(Generation, Mutex<Registry>)> = AtomicPtr::new(std::ptr::null_mut());
    loop {
        let known = CURRENT.load(Acquire);
        // SAFETY: a registry that was once stored is never freed.
        if let Some((generation, registry)) = unsafe { known.as_ref() }
            && generation.is_current()
        {
            return lock(registry);
        }
        let _aside = Aside::enter();
        let new = Box::into_raw(Box::new((Generation::current(), Mutex::default())));
        if CURRENT
            .compare_exchange(known, new, AcqRel, Acquire)
            .is_err()
        {
            // SAFETY: no other thread has seen it.
            drop(unsafe { Box::from_raw(new) });
        }
    }
}

/// Lists a new orbit. This runs on the orbit's thread, so that its maker need not wait.
pub(crate) fn enter(orbit: &Arc<Shared>) {
    let mut registry = registry();
    if matches!(orbit.lock().closed, Some(Error::Destroyed)) {
        return;
    }
    registry.orbits.push(orbit.clone());
    registry.taps.iter().for_each(|tap| tap.attach(orbit));
    registry
        .supervisor
        .iter()
        .for_each(Supervisor::check_socket);
    if let (None, Some(prefix)) = (&registry.supervisor, &orbit.identity.socket) {
        // An orbit works without tools, and the next one tries again.
        registry.supervisor = Supervisor::start(prefix).ok();
    }
}

/// Has the supervisor open its socket again, if the program has closed it.
pub(crate) fn check_socket() {
    registry()
        .supervisor
        .iter()
        .for_each(Supervisor::check_socket);
}

/// Strikes off a destroyed orbit. After the last, it waits until the supervisor is gone.
pub(crate) fn leave(orbit: &Arc<Shared>) {
    let mut registry = registry();
    registry.orbits.retain(|known| !Arc::ptr_eq(known, orbit));
    let needed = registry
        .orbits
        .iter()
        .any(|orbit| orbit.identity.socket.is_some());
    let supervisor = registry.supervisor.take_if(|_| !needed);
    drop(registry);
    orbit.lock().control.dismiss();
    if let Some(supervisor) = supervisor {
        supervisor.stop();
    }
}

/// All orbits, oldest first.
pub(super) fn all() -> Vec<Arc<Shared>> {
    let mut orbits = registry().orbits.clone();
    orbits.sort_by_key(|orbit| orbit.identity.id);
    orbits
}

/// The orbits that clients may see.
pub(super) fn visible() -> impl Iterator<Item = Arc<Shared>> {
    all()
        .into_iter()
        .filter(|orbit| orbit.identity.socket.is_some())
}

pub(super) fn add_tap(tap: Tap) {
    let mut registry = registry();
    registry.orbits.iter().for_each(|orbit| tap.attach(orbit));
    registry.taps.push(tap);
}

/// Undoes all that a client has done for the length of its connection.
pub(super) fn cut(link: &Link) {
    link.cut();
    registry().taps.retain(|tap| !tap.link.is_cut());
    visible().for_each(|orbit| orbit.lock().forget_cut_links());
}
