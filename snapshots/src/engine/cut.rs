//! The steps of a [`Cut`](crate::Cut).

use std::ops::Range;

use super::Engine;
use crate::host::Staged;
use crate::{PAGE, Result, Take};

impl Engine {
    /// Whether nothing was written since the last snapshot.
    pub(crate) fn is_unchanged(&mut self) -> bool {
        self.changes.find((&self.host, &self.store), 0..usize::MAX);
        self.changes.pages().len() == 0
    }

    pub(crate) fn ready_for_hold(&mut self, take: Take) -> Result<()> {
        self.examine(self.host.space().reserved() / PAGE, take)?;
        self.changes.find_discarded(&self.host, &mut self.store);
        Ok(())
    }

    /// Freezes the live pages, or if they are to be spared, returns that work half done.
    pub(crate) fn freeze_for_hold(&mut self, spare: bool) -> Result<Option<Staged>> {
        let staged = spare.then(|| self.host.stage()).flatten();
        if staged.is_none() {
            self.host.freeze(usize::MAX)?;
        }
        let all = 0..self.host.frozen();
        self.host.map_anonymous_pages(&all);
        self.changes.ready_for_hold(&self.host, all);
        Ok(staged)
    }

    pub(crate) fn finish_freeze(&mut self, staged: Staged) -> Result<()> {
        self.host.finish(staged)
    }

    /// Holds a version of at most `mapped` pages, in which only the `held` ones can have changed.
    pub(crate) fn snapshot_held(
        &mut self,
        held: Range<usize>,
        mapped: usize,
        take: Take,
    ) -> Result<(u64, usize)> {
        self.changes.find_held((&self.host, &self.store), held);
        self.seal(mapped.min(self.host.space().len() / PAGE), take)
    }
}
