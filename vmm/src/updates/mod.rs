//! Updates, as the host holds them.

mod scratch;
pub(crate) mod wire;

pub(crate) use scratch::{Extent, LARGE_EXTENT, Scratch};

use std::ops::Range;

use orbit_process::fork::Generation;

/// What a record asks of the host.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RecordKind {
    /// To read some bytes.
    Data,
    /// To write the bytes at the record's target.
    Modification,
    /// To run the record's target on the bytes.
    Operation,
}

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
    areas: Vec<(u64, Range<usize>)>,
    generation: Generation,
    /// Keeps the records' bytes.
    _extents: Vec<Extent>,
}

impl Update {
    /// The records must lie within the extents, which the guest can no longer write.
    pub(crate) fn new(
        records: Vec<wire::CheckedRecord>,
        extents: Vec<Extent>,
        areas: Vec<(u64, Range<usize>)>,
    ) -> Self {
        Self {
            records,
            areas,
            generation: Generation::current(),
            _extents: extents,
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
