//! What tasks write to their areas, and how it is undone.
//!
//! Areas are mapped read-only, so that a call which only reads leaves nothing to clean up. A write
//! faults, and opens a few pages. Closing them again costs an exit, and the next write another. So up to
//! [`abi::OPEN_PAGES`] stay open for a while, and are restored by copying before each call.

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

use orbit_guest_runtime::abi;

use super::platform::{Owner, Rights};
use super::{Binding, Miss, Space};
use crate::ranges::{block_of, overlap, size};
use crate::{HUGE_PAGE, PAGE, Result, page_of};

/// The pages of areas that the running call may write.
#[derive(Debug, Default)]
pub(super) struct DirtyPages {
    /// The end of each run of pages, by its start.
    runs: std::collections::BTreeMap<u64, u64>,
    bytes: u64,
    /// How many of the runs and bytes earlier calls have left open.
    kept: (usize, u64),
    last: Range<u64>,
}

impl DirtyPages {
    /// The bytes that the running call has opened. It does not pay for those of another.
    pub(super) fn charged(&self) -> u64 {
        self.bytes - self.kept.1
    }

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

    /// The closed parts of `range`.
    pub(super) fn closed_in(&self, mut range: Range<u64>) -> Vec<Range<u64>> {
        let mut closed = Vec::new();
        while !range.is_empty() {
            let (part, is_open) = self.around(range.start, &range);
            range.start = part.end;
            closed.extend((!is_open).then_some(part));
        }
        closed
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
        } else if self.runs.len() - self.kept.0 < 8 {
            page..page + PAGE
        } else {
            block_of(page, 8 * PAGE)
        }
    }
}

impl Space {
    /// Whether the running call has opened pages, so that [`Self::settle_areas`] must follow it.
    pub(crate) fn has_written_areas(&self) -> bool {
        self.dirty.charged() != 0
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
        self.dirty.last = window.clone();
        let request = self.system.request();
        request.wrote.store(request.ticket.load(Relaxed), Relaxed);
        self.bring_all(window)
    }

    /// Has the next show undo what the last call wrote. Its pages stay open if they are few.
    pub(crate) fn settle_areas(&mut self) -> Result<()> {
        if !self.has_written_areas() {
            return Ok(());
        }
        if self.dirty.bytes > abi::OPEN_PAGES as u64 * PAGE {
            return self.revert_areas();
        }
        let request = self.system.request();
        let pages = self.written_runs().into_iter();
        let pages: Vec<u64> = pages.flat_map(|run| run.step_by(PAGE as usize)).collect();
        for (page, listed) in pages.iter().zip(&request.open) {
            listed.store(*page, Relaxed);
        }
        request.open_count.store(pages.len() as u64, Relaxed);
        (self.shown.iter()).try_for_each(|area| area.keep_open(&pages, self.copies.as_ref()))?;
        self.dirty.kept = (self.dirty.runs.len(), self.dirty.bytes);
        self.dirty.last = 0..0;
        Ok(())
    }

    /// The same, and closes them all.
    pub(crate) fn revert_areas(&mut self) -> Result<()> {
        for (start, end) in std::mem::take(&mut self.dirty).runs {
            self.system.request().open_count.store(0, Relaxed);
            let Some(area) = self.shown_at(start).cloned() else {
                continue;
            };
            self.mapped
                .change(Owner::Area(area.id), start..end, Some(Rights::CONSTANT));
            self.drop_copies(&(start..end));
            area.revert(start..end)?;
        }
        Ok(())
    }
}
