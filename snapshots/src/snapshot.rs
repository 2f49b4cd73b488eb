//! The handle that holds one version of an area.

use std::fmt;
use std::sync::Arc;

use orbit_process::fork::Generation;

use crate::engine::Engine;
use crate::shared::Shared;
use crate::{Error, Result, Stats, Take};

/// An area's contents at one moment, to be read through a [`View`](crate::View).
///
/// Dropping it is cheap on any thread. In a forked child it is inert.
pub struct Snapshot {
    pub(crate) shared: Arc<Shared>,
    /// Whether the file alone holds this version. If so it always will.
    pub(crate) in_file: bool,
    pub(crate) full: bool,
    pub(crate) made_in: Generation,
    version: u64,
    len: usize,
}

impl Snapshot {
    pub(crate) fn take(
        shared: &Arc<Shared>,
        take: Take,
        first: impl FnOnce(&mut Engine) -> Result<()>,
    ) -> Result<Self> {
        crate::worker::start_beside_heap();
        let mut state = shared.lock();
        let engine = state.engine()?;
        first(engine)?;
        let taken = engine.snapshot(take)?;
        Ok(Self::new(shared, engine, taken, take))
    }

    /// Takes over the version that `engine` has just made.
    pub(crate) fn new(
        shared: &Arc<Shared>,
        engine: &Engine,
        (version, len): (u64, usize),
        take: Take,
    ) -> Self {
        Self {
            shared: shared.clone(),
            in_file: engine.store().versions().deltas() == 0,
            full: take.full,
            made_in: Generation::current(),
            version,
            len,
        }
    }

    /// The [`id`](crate::Area::id) of its area.
    pub fn area_id(&self) -> u64 {
        self.shared.space.id
    }

    /// The [`base`](crate::Area::base) of its area.
    pub fn base(&self) -> usize {
        self.shared.space.base()
    }

    /// The area's length when the snapshot was taken. A view's bytes beyond it mean nothing.
    pub fn len(&self) -> usize {
        self.len
    }

    /// Whether the area had no page.
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// The [reservation](crate::Area::reserved) of its area.
    pub fn reserved(&self) -> usize {
        self.shared.space.reserved()
    }

    /// A number that rises with each snapshot of the area.
    pub fn version(&self) -> u64 {
        self.version
    }

    /// The present figures of its area.
    pub fn stats(&self) -> Stats {
        self.shared.stats()
    }

    /// Fails once the snapshot is revoked for passing the area's limit. Its contents stay exact,
    /// and its memory stays in use, until it is dropped.
    pub fn check(&self) -> Result<()> {
        check_process(self.made_in)?;
        self.shared.check(self.version)
    }
}

pub(crate) fn check_process(made_in: Generation) -> Result<()> {
    made_in.is_current().then_some(()).ok_or(Error::Inherited)
}

impl Drop for Snapshot {
    fn drop(&mut self) {
        if self.made_in.is_current() {
            self.shared.release(self.version);
        }
    }
}

impl fmt::Debug for Snapshot {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Snapshot")
            .field("area", &self.area_id())
            .field("version", &self.version)
            .field("len", &self.len)
            .finish()
    }
}
