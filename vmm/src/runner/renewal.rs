//! Keeps a fresh orbit fresh: renews its view of the host before a call, and reviews it afterwards.

use std::collections::BTreeSet;

use super::Runner;
use super::exits::Ending;
use crate::calls::{Locked, Purpose, changed_by_host, our_memory};
use crate::program::{Image, Setup};
use crate::{Changes, Result};

/// Whether the guest has the globals of another call than the next. It then starts afresh.
pub(super) fn has_spent_copy(state: &Locked<'_>) -> bool {
    let (copy, next) = (state.freshness.copy_for, state.queue.front());
    state.shared.fresh
        && copy
            .zip(next)
            .is_some_and(|(copy, next)| next.number != copy)
}

/// Those of `pages` that the host can write, or all if there is no telling.
fn writable(mut pages: Vec<u64>) -> Vec<u64> {
    if let Ok(all) = orbit_process::maps::all() {
        pages.retain(|page| {
            let found = all.get(all.partition_point(|it| it.range.end <= *page));
            found.is_none_or(|it| it.allows(libc::PROT_WRITE) || *page < it.range.start)
        });
    }
    pages
}

impl Runner<'_> {
    /// Starts the guest afresh, with no copy of the globals.
    pub(super) fn drop_copy(&mut self) -> Result<()> {
        self.inspector.before_reset(&mut self.machine);
        self.replace_lost_file()?;
        self.machine.space.replace_image(Image::lazy()?.map()?)?;
        self.reset()
    }

    /// Leaves nothing of the host in the guest that is older than the running call, which it has not seen.
    pub(super) fn renew_if_stale(&mut self) -> Result<()> {
        let (shared, space) = (self.shared, &self.machine.space);
        if !space.image().lazy {
            return Ok(());
        }
        let mut state = shared.lock();
        let call = state.running.as_ref().map(|running| &running.call);
        let Some(call) = call.filter(|call| call.purpose != Purpose::Boot) else {
            state.freshness.must_renew = true;
            return Ok(());
        };
        let (ours, asked) = (our_memory(shared, call), state.freshness.must_renew);
        drop(state);

        let other_setup = Setup::current() != space.image().setup;
        if !(asked || other_setup) && shared.reads.changed(&ours).is_empty() {
            shared.reads.restore_locals();
            return Ok(());
        }
        let mut image = None;
        if other_setup {
            image = Some(Image::lazy()?.map()?);
            self.inspector.before_reset(&mut self.machine);
        }
        self.machine.space.renew(image)?;
        self.process.renew_pid();
        let mut state = shared.lock();
        state.freshness.must_renew = false;
        state.borrowed.clear();
        state.stats.renewals += u64::from(state.stats.returned != 0);
        Ok(())
    }

    /// Undoes the call's writes to its areas, and returns the pointers that they had removed.
    fn taken_from_areas(&mut self) -> Result<BTreeSet<u64>> {
        let runs = self.machine.space.written_runs();
        if runs.is_empty() {
            return Ok(BTreeSet::new());
        }
        let left = self.machine.space.area_pointers_in(&runs);
        self.machine.space.revert_areas()?;
        self.show_again()?;
        Ok(&self.machine.space.area_pointers_in(&runs) - &left)
    }

    /// Ends a call whose task has returned, after the comparisons that are too long for the lock.
    pub(super) fn review(&mut self) -> Result<()> {
        self.process.return_loans();
        let (shared, space) = (self.shared, &mut self.machine.space);
        let state = shared.lock();
        let Some(call) = state.running.as_ref().map(|running| &running.call) else {
            return Ok(());
        };
        let (ours, is_init) = (our_memory(shared, call), call.purpose == Purpose::Init);
        let (has_copy, alone) = (state.freshness.copy_for == Some(call.number), call.alone);
        let grown = (state.freshness).heap_has_grown(shared, state.limits.memory);
        drop(state);

        let late = has_copy.then(|| writable(shared.reads.addresses()));
        let changed = changed_by_host(shared.reads.changed(&ours), alone);
        let changes = Changes::of(&changed, &late.unwrap_or_default());
        let lazy = space.image().lazy;
        let written = lazy && shared.reads.are_written();
        let wrote_data = written && space.keep_bindings();
        let has_store = shared.system.has_store();
        let had_threads = match self.end_threads(has_store) {
            Ok(had_threads) => had_threads,
            Err(error) => return self.recover(Ending::from(error)),
        };
        if !has_store {
            self.process.threads().orphans().clear();
        }
        let taken = match lazy && has_store {
            true => self.taken_from_areas()?,
            false => BTreeSet::new(),
        };
        let mut kept = None;
        if lazy
            && (is_init || grown || (wrote_data || had_threads) && has_store || !taken.is_empty())
        {
            match (self.machine.space).trace_store(&taken, self.process.threads().orphans()) {
                Ok(bytes) => kept = Some(bytes),
                Err(error) => return self.recover(Ending::from(error)),
            }
        }
        let mut state = shared.lock();
        state.freshness.must_renew |= written || had_threads;
        state.freshness.has_loans = false;
        state.freshness.heap_kept = kept.unwrap_or(state.freshness.heap_kept);
        state.finish_reviewed(changes);
        Ok(())
    }
}
