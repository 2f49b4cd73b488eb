//! The mappings that make up a view. Each is made when it is first needed.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use crate::file::File;
use crate::mapping::{Backing, GENTLE_STEP, Mapping};
use crate::pages::Page;
use crate::{Error, GIB, MIB, PAGE, Result};

/// Where the pieces of the first GiB start and end.
const EDGES: [usize; 7] = [0, 2 * MIB, 8 * MIB, 32 * MIB, 128 * MIB, 512 * MIB, GIB];
/// A view of an area this long drops its pages in steps.
const GENTLE_FROM: usize = 32 * MIB;

/// A part of a view that is contiguous in the host.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Piece {
    /// Where it starts in the area.
    pub offset: usize,
    /// Its length in bytes.
    pub len: usize,
    /// Its first byte: readable and writable until the view is dropped or vacated.
    pub host: *mut u8,
}

/// The addresses that a view's pieces had. Nothing else is mapped there until this is dropped.
#[derive(Debug)]
pub struct Vacancy {
    _mappings: Vec<Mapping>,
}

pub(crate) struct Pieces {
    file: Arc<File>,
    /// By their offsets.
    mapped: BTreeMap<usize, Mapping>,
}

impl Pieces {
    pub(crate) fn new(file: Arc<File>) -> Self {
        let mapped = BTreeMap::new();
        Self { file, mapped }
    }

    pub(crate) fn file(&self) -> &File {
        &self.file
    }

    /// Unmapping many pages at once would keep the host from its own address space meanwhile.
    pub(crate) fn empty_gently(&self, len: usize) {
        if len >= GENTLE_FROM {
            for start in (0..len).step_by(GENTLE_STEP) {
                let _ = self.drop_pages(start..start + GENTLE_STEP);
            }
        }
    }

    pub(crate) fn vacate(&mut self) -> Vacancy {
        let mappings = Vec::from_iter(std::mem::take(&mut self.mapped).into_values());
        for mapping in &mappings {
            mapping.clear(0..mapping.len());
            mapping.advise(0..mapping.len(), libc::MADV_DONTFORK);
        }
        Vacancy {
            _mappings: mappings,
        }
    }

    pub(crate) fn at(&mut self, offset: usize) -> Result<Piece> {
        let (offset, len) = match EDGES.windows(2).find(|edges| offset < edges[1]) {
            Some(edges) => (edges[0], edges[1] - edges[0]),
            None => (offset / GIB * GIB, GIB),
        };
        let base = match self.mapped.get(&offset) {
            Some(mapping) => mapping.base(),
            None => {
                let mapping =
                    Mapping::for_huge_pages(len, Backing::Private(&self.file, offset))?.hidden();
                self.mapped.entry(offset).or_insert(mapping).base()
            }
        };
        Ok(Piece {
            offset,
            len,
            host: base as _,
        })
    }

    pub(crate) fn page(&mut self, page: usize) -> Result<Page> {
        let piece = self.at(page * PAGE)?;
        // SAFETY: the piece covers the page, and stays mapped until the view ends.
        Ok(unsafe { Page::at(piece.host as usize + page * PAGE - piece.offset) })
    }

    /// Maps the file's own page, which nothing that is written to a piece hides.
    pub(crate) fn beneath(&self, page: usize) -> Result<Mapping> {
        Ok(Mapping::new(PAGE, Backing::Shared(&self.file, page * PAGE))?.hidden())
    }

    pub(crate) fn drop_pages(&self, range: Range<usize>) -> Result<()> {
        for (&offset, mapping) in self.mapped.range(..range.end) {
            let part = range.start.saturating_sub(offset)..mapping.len().min(range.end - offset);
            if !part.is_empty() && !mapping.discard(part) {
                return Err(Error::last("drop a view's pages"));
            }
        }
        Ok(())
    }
}
