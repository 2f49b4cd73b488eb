//! The process's orbits, and the supervisor that runs while any of them is open to tools.
//!
//! A forked child may inherit the registry's lock held, so each process makes a registry of its own.

use std::sync::{Arc, MutexGuard};

use orbit_process::fork::PerProcess;

use super::hooks::{Hooks, forget_cut_links};
use super::link::Link;
use super::protocol::{Event, EventKind};
use super::supervisor::Supervisor;
use crate::Error;
use crate::calls::Shared;

/// An orbit, and whether clients may see it.
type Listed = (Arc<Shared>, bool);

/// A client's wish to trace the orbits that have this id and this name.
pub(super) struct Tap {
    pub(super) link: Arc<Link>,
    pub(super) id: Option<u64>,
    pub(super) name: Option<String>,
}

impl Tap {
    fn attach(&self, (orbit, visible): &Listed) {
        let id = orbit.id;
        if *visible
            && self.id.is_none_or(|wanted| wanted == id)
            && self.name.as_ref().is_none_or(|name| *name == orbit.name)
        {
            let kind = EventKind::Orbit(orbit.name.clone());
            self.link.record(Event {
                orbit: id,
                call: 0,
                start: crate::os::now(),
                nanos: 0,
                kind,
            });
            Hooks::of(&mut orbit.lock()).tracers.push(self.link.clone());
        }
    }
}

#[derive(Default)]
struct Registry {
    orbits: Vec<Listed>,
    taps: Vec<Tap>,
    supervisor: Option<Supervisor>,
}

fn registry() -> MutexGuard<'static, Registry> {
    static REGISTRY: PerProcess<Registry> = PerProcess::new();
    REGISTRY.lock()
}

/// Lists a new orbit. This runs on the orbit's thread, so that its maker need not wait.
pub(crate) fn enter(orbit: &Arc<Shared>, socket: Option<String>) {
    let mut registry = registry();
    if matches!(orbit.lock().lifecycle.check_open(), Err(Error::Destroyed)) {
        return;
    }
    let listed = (orbit.clone(), socket.is_some());
    registry.taps.iter().for_each(|tap| tap.attach(&listed));
    registry.orbits.push(listed);
    registry
        .supervisor
        .iter()
        .for_each(Supervisor::check_socket);
    if let (None, Some(prefix)) = (&registry.supervisor, &socket) {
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
    registry.orbits.retain(|it| !Arc::ptr_eq(&it.0, orbit));
    let needed = registry.orbits.iter().any(|(_, visible)| *visible);
    let supervisor = registry.supervisor.take_if(|_| !needed);
    drop(registry);
    orbit.lock().tools.dismiss();
    if let Some(supervisor) = supervisor {
        supervisor.stop();
    }
}

/// Strikes off a forked child. The supervisor stays for the next, and to answer a tool that ended this one.
pub(crate) fn leave_as_child(orbit: &Arc<Shared>) {
    registry().orbits.retain(|it| !Arc::ptr_eq(&it.0, orbit));
}

/// The orbits, oldest first: all, or those that clients may see.
pub(super) fn list(hidden_too: bool) -> impl Iterator<Item = Arc<Shared>> {
    let mut orbits = registry().orbits.clone();
    orbits.sort_by_key(|(orbit, _)| orbit.id);
    (orbits.into_iter())
        .filter_map(move |(orbit, visible)| (visible || hidden_too).then_some(orbit))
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
    list(false).for_each(|orbit| forget_cut_links(&mut orbit.lock()));
}
