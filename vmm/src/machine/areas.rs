//! Areas in the guest.
//!
//! They are mapped read-only, so that a call which only reads leaves nothing to clean up. A write
//! faults, and opens a few pages until the call ends.

use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use orbit_snapshots::{Snapshot, View};

use super::platform::{Owner, Rights};
use super::{Miss, Space};
use crate::ranges::{block_of, overlap, size};
use crate::{HUGE_PAGE, PAGE, Result, lock, page_of};

/// An area that an orbit has seen. Any thread may show another snapshot in it between calls.
#[derive(Debug)]
pub(crate) struct Binding {
    pub(crate) id: u64,
    /// All the addresses that the area has reserved.
    pub(super) range: Range<u64>,
    /// The size of the snapshot on show.
    len: AtomicU64,
    view: Mutex<View>,
    /// The host ranges of the view that the platform may know.
    pieces: Mutex<Vec<Range<u64>>>,
}

impl Binding {
    fn show(&self, snapshot: &Snapshot) -> Result<()> {
        lock(&self.view).show(snapshot)?;
        self.len.store(snapshot.len() as u64, Relaxed);
        Ok(())
    }

    /// Says whether it could show `snapshot` with little work and no wait.
    pub(crate) fn try_show(&self, snapshot: &Snapshot) -> bool {
        self.len.store(snapshot.len() as u64, Relaxed);
        lock(&self.view).try_show(snapshot).unwrap_or(false)
    }

    pub(super) fn stats(&self) -> orbit_snapshots::Stats {
        lock(&self.view).stats()
    }

    fn is_orphaned(&self) -> bool {
        lock(&self.view).is_orphaned()
    }

    pub(super) fn filled(&self) -> Range<u64> {
        self.range.start..self.range.start + self.len.load(Relaxed)
    }

    /// The guest's addresses and the host's for the piece of the view that holds `address`.
    pub(super) fn piece(&self, address: u64) -> Result<(Range<u64>, Range<u64>)> {
        let piece = lock(&self.view).piece((address - self.range.start) as usize)?;
        let [guest, host] = [self.range.start + piece.offset as u64, piece.host as u64]
            .map(|start| start..start + piece.len as u64);
        let mut pieces = lock(&self.pieces);
        if !pieces.contains(&host) {
            pieces.push(host.clone());
        }
        Ok((guest, host))
    }
}

/// The pages of areas that the running call may write.
#[derive(Debug, Default)]
pub(super) struct DirtyPages {
    /// The end of each run of pages, by its start.
    runs: std::collections::BTreeMap<u64, u64>,
    pub(super) bytes: u64,
    last: Range<u64>,
}

impl DirtyPages {
    /// The part of `range` around `address` that is all open or all closed, and which.
    pub(super) fn around(&self, address: u64, range: &Range<u64>) -> (Range<u64>, bool) {
        let before = self
            .runs
            .range(..=address)
            .next_back()
            .map(|(&start, &end)| start..end);
        if let Some(run) = before.as_ref().filter(|run| run.contains(&address)) {
            return (overlap(run, range), true);
        }
        let next = self
            .runs
            .range(address..)
            .next()
            .map_or(u64::MAX, |(start, _)| *start);
        (
            overlap(&(before.map_or(0, |run| run.end)..next), range),
            false,
        )
    }

    /// How much of `range` is open.
    pub(super) fn bytes_in(&self, range: &Range<u64>) -> u64 {
        self.runs
            .range(range.clone())
            .map(|(start, end)| end - start)
            .sum()
    }

    /// The pages to open for a write at `address`. A fault costs several times more than copying a
    /// page, but what is opened counts as the orbit's memory, so guess from the writes so far.
    fn window(&self, address: u64) -> Range<u64> {
        let page = page_of(address);
        if page == self.last.end {
            page..page + (2 * size(&self.last)).min(HUGE_PAGE)
        } else if self.runs.len() < 8 {
            page..page + PAGE
        } else {
            block_of(page, 8 * PAGE)
        }
    }
}

impl Space {
    /// Makes exactly these snapshots visible. They are sorted by area.
    pub(crate) fn show(
        &mut self,
        snapshots: &[Snapshot],
        notify: &Arc<dyn Fn() + Send + Sync>,
    ) -> Result<Vec<Arc<Binding>>> {
        let mut shown = Vec::with_capacity(snapshots.len());
        for snapshot in snapshots {
            let id = snapshot.area_id();
            let binding = match self.bindings.get(&id) {
                Some(binding) => binding.clone(),
                None => Arc::new(Binding {
                    id,
                    range: snapshot.base() as u64..(snapshot.base() + snapshot.reserved()) as u64,
                    len: AtomicU64::new(0),
                    view: Mutex::new(View::new(snapshot, notify.clone())?),
                    pieces: Mutex::default(),
                }),
            };
            self.bindings.insert(id, binding.clone());
            binding.show(snapshot)?;
            shown.push(binding);
        }
        self.shown.clone_from(&shown);
        self.select_areas()?;
        Ok(shown)
    }

    pub(super) fn select_areas(&mut self) -> Result<()> {
        let areas: Vec<_> = self
            .shown
            .iter()
            .map(|area| (area.id, area.range.clone()))
            .collect();
        self.mapped.select(&areas)
    }

    pub(super) fn shown_at(&self, address: u64) -> Option<&Arc<Binding>> {
        self.shown.iter().find(|area| area.range.contains(&address))
    }

    /// Whether the running call has written to an area.
    pub(crate) fn has_written_areas(&self) -> bool {
        self.dirty.bytes != 0
    }

    /// The pages of areas that the running call may have written.
    pub(crate) fn written_runs(&self) -> Vec<Range<u64>> {
        (self.dirty.runs.iter().map(|(start, end)| *start..*end)).collect()
    }

    /// Lets the running call write at `address`, which is in a closed page of `area`.
    pub(super) fn open(&mut self, area: &Binding, address: u64) -> Result<(), Miss> {
        let (closed, _) = self.dirty.around(address, &area.filled());
        let window = overlap(&self.dirty.window(address), &closed);
        self.charge(size(&window))?;
        self.mapped
            .change(Owner::Area(area.id), window.clone(), Some(Rights::DATA));
        self.dirty.runs.insert(window.start, window.end);
        self.dirty.bytes += size(&window);
        self.dirty.last = window;
        let request = self.system.request();
        request.wrote.store(request.ticket.load(Relaxed), Relaxed);
        Ok(())
    }

    /// Undoes what the last call wrote to its areas.
    pub(crate) fn revert_areas(&mut self) -> Result<()> {
        for (start, end) in std::mem::take(&mut self.dirty).runs {
            let Some(area) = self.shown_at(start).cloned() else {
                continue;
            };
            self.mapped
                .change(Owner::Area(area.id), start..end, Some(Rights::CONSTANT));
            let [start, end] = [start, end].map(|address| (address - area.range.start) as usize);
            lock(&area.view).revert(start..end)?;
        }
        Ok(())
    }

    /// Shows the running call's snapshots again, after [`Self::revert_areas`].
    pub(crate) fn show_again(&self, snapshots: &[Snapshot]) -> Result<()> {
        (self.shown.iter().zip(snapshots)).try_for_each(|(area, snapshot)| area.show(snapshot))
    }

    /// Lets go of the areas that are destroyed, and of those in `also`. No call is running.
    pub(crate) fn unbind_areas(&mut self, also: &[u64]) -> Result<()> {
        let gone = |area: &&Arc<Binding>| also.contains(&area.id) || area.is_orphaned();
        let gone: Vec<_> = self.bindings.values().filter(gone).cloned().collect();
        for area in &gone {
            self.mapped
                .forget(area.id, size(&area.filled()), &lock(&area.pieces))?;
            self.bindings.remove(&area.id);
        }
        if !gone.is_empty() {
            self.shown.clear();
            self.select_areas()?;
        }
        self.trim_tables()
    }

    /// Clears what is mapped if that has grown wasteful. No call is running.
    pub(crate) fn trim_tables(&mut self) -> Result<()> {
        if self.mapped.is_wasteful() {
            self.map_afresh()?;
        }
        Ok(())
    }
}
