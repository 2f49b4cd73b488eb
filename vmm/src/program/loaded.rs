//! Which modules are loaded, cheaply enough to ask at every call.

use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use super::modules::{self, Module, ModuleFile};
use super::{Symbols, load_counters::LoadCounters};
use crate::pages_of;

/// The count of changes while one of our threads keeps the loader from making more, or zero.
static HELD: AtomicU64 = AtomicU64::new(0);

/// A module. Another build of it is not equal, even at the same addresses.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Loaded {
    pub(crate) span: Range<u64>,
    pub(crate) file: ModuleFile,
}

impl Loaded {
    pub(super) fn of(module: &Module<'_>) -> Self {
        Self {
            span: pages_of(module.span()),
            file: ModuleFile::of(module),
        }
    }

    pub(crate) fn all() -> Vec<Self> {
        let mut all = Vec::new();
        modules::find(|module| {
            all.push(Self::of(module));
            None::<()>
        });
        all
    }
}

/// A number that grows with every load and unload. It does not wait for a copy of the globals.
pub(crate) fn module_changes() -> u64 {
    let unlocked = Symbols::get()
        .load_counters
        .and_then(LoadCounters::try_changes);
    unlocked.unwrap_or_else(|| match HELD.load(SeqCst) {
        0 => modules::find(|first| Some(count(first))).unwrap_or(0),
        held => held,
    })
}

/// Runs long `work` during a visit to `module`, which keeps the loader waiting.
pub(super) fn holding<T>(module: &Module<'_>, work: impl FnOnce() -> T) -> T {
    HELD.store(count(module), SeqCst);
    let result = work();
    HELD.store(0, SeqCst);
    result
}

fn count(module: &Module<'_>) -> u64 {
    let (loads, unloads) = module.stamp();
    (Symbols::get().load_counters).map_or(loads + unloads, LoadCounters::changes)
}
