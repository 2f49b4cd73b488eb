//! Which areas the guest sees, and so whether a caller can start the next call itself.

use std::sync::Arc;

use orbit_snapshots::Snapshot;

use crate::machine::Binding;
use crate::program::Setup;

#[derive(Debug)]
pub(crate) struct Views {
    /// Sorted by area. `None` leaves the next call to the orbit's thread, which may be changing them.
    pub(crate) shown: Option<Vec<Arc<Binding>>>,
    /// The orbit's thread must clean up before the next call, and unbind these areas.
    cleanup: Option<Vec<u64>>,
    /// As the last caller saw it.
    setup: Setup,
}

impl Views {
    pub(super) fn new() -> Self {
        Self {
            shown: None,
            cleanup: None,
            setup: Setup::current(),
        }
    }

    pub(super) fn is_shown(&self, area: u64) -> bool {
        self.shown.iter().flatten().any(|shown| shown.id == area)
    }

    /// Shows these snapshots, if their areas are the ones on show and it takes little work.
    pub(super) fn try_show(&mut self, snapshots: &[Snapshot]) -> bool {
        self.shown.take_if(|shown| {
            !(snapshots.iter().map(Snapshot::area_id)).eq(shown.iter().map(|area| area.id))
                || !(shown.iter().zip(snapshots)).all(|(area, snapshot)| area.try_show(snapshot))
        });
        self.shown.is_some()
    }

    pub(super) fn needs_cleanup(&self) -> bool {
        self.cleanup.is_some()
    }

    pub(crate) fn request_cleanup(&mut self, unbind: impl IntoIterator<Item = u64>) {
        self.cleanup.get_or_insert_default().extend(unbind);
    }

    /// Leaves the next call to the orbit's thread if a module has come or gone, or the locale has changed.
    pub(crate) fn note_setup(&mut self, setup: Setup) {
        if std::mem::replace(&mut self.setup, setup) != setup {
            self.request_cleanup(None);
        }
    }

    pub(crate) fn take_cleanup(&mut self) -> Option<Vec<u64>> {
        self.cleanup.take().inspect(|_| self.shown = None)
    }
}
