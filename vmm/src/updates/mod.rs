//! Updates, as the host holds them.

mod scratch;
pub(crate) mod wire;

pub(crate) use scratch::{Extent, Scratch};

use std::ops::Range;

use orbit_guest_runtime::wire::RecordKind;
use orbit_process::fork::Generation;
use orbit_snapshots::Snapshot;

/// One record of an update. Its bytes are known to be in the update; its other words are the task's,
/// and unchecked.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Record<'a> {
    /// What it asks.
    pub kind: RecordKind,
    /// Its bytes, at the address that they had in the task.
    pub bytes: &'a [u8],
    /// What to modify or run.
    pub target: u64,
    /// A word whose meaning is up to the language binding.
    pub extra: u64,
}

/// What a task pushed. It stays valid after the orbit has restarted or gone.
#[derive(Debug)]
pub struct Update {
    records: Vec<wire::CheckedRecord>,
    /// The bytes in all records.
    pub(crate) size: u64,
    alters_host: bool,
    areas: Vec<(u64, Range<usize>)>,
    generation: Generation,
    /// Keeps the records' bytes.
    _extents: Vec<Extent>,
}

impl Update {
    /// The records must lie within the extents, which the guest can no longer write.
    pub(crate) fn new(records: Vec<wire::CheckedRecord>, extents: Vec<Extent>) -> Self {
        Self {
            size: records.iter().map(|record| record.span.size).sum(),
            alters_host: records.iter().any(|record| record.kind != RecordKind::Data),
            records,
            areas: Vec::new(),
            generation: Generation::current(),
            _extents: extents,
        }
    }

    /// Notes the areas that its records may alter.
    pub(crate) fn confine_to(&mut self, snapshots: &[Snapshot]) {
        let extent = |it: &Snapshot| (it.area_id(), it.base()..it.base() + it.len());
        if self.alters_host {
            self.areas = snapshots.iter().map(extent).collect();
        }
    }

    /// Whether this process got it through `fork`. Its records can still be read.
    pub fn is_inherited(&self) -> bool {
        !self.generation.is_current()
    }

    /// The records, in the order that they were added.
    pub fn records(&self) -> impl ExactSizeIterator<Item = Record<'_>> + Clone {
        self.records.iter().map(|record| Record {
            kind: record.kind,
            // SAFETY: the bytes are in one of our extents, which nothing writes any more.
            bytes: unsafe {
                std::slice::from_raw_parts(record.span.address as _, record.span.size as usize)
            },
            target: record.target,
            extra: record.extra,
        })
    }

    /// The id and extent of each area that the call named, if any record would alter the host.
    pub fn areas(&self) -> &[(u64, Range<usize>)] {
        &self.areas
    }
}
