//! The host's mapping of an area's file: freezing it, and making it live again.
//!
//! The first `frozen` pages are mapped privately and the rest shared, so growth is live until
//! the next snapshot, and a thaw can proceed from the top in steps. The *window* is a second,
//! shared mapping of at least the frozen pages. We write the file through it, and it keeps the
//! host's shared page tables until they move back.

use std::ops::Range;
use std::sync::Arc;

use crate::mapping::{Backing, Mapping};
use crate::pages::{Page, bytes};
use crate::space::Space;
use crate::sys::{Fd, lock};
use crate::{GIB, MIB, PAGE, Result};

/// Each freeze can leave the kernel one more mapping. After this many, freezes take larger steps.
const EXACT_FREEZES: usize = 256;

#[derive(Debug)]
pub(crate) struct HostMapping {
    pub(crate) file: Arc<Fd>,
    /// In a copied area, the pages that the window covers.
    pub(crate) frozen: usize,
    window: Option<Mapping>,
    /// The bytes of the window that map the file. The rest is inaccessible.
    covered: usize,
    /// The pages at which one private mapping may end and another start, ascending.
    pub(crate) seams: Vec<usize>,
}

impl HostMapping {
    pub(crate) fn new(space: &Space) -> Result<Self> {
        // The sparse file has its final size from the start, so no mapping of it raises SIGBUS.
        let file = Arc::new(Fd::memory(c"orbit-area", space.reserved())?);
        Ok(Self {
            file,
            frozen: 0,
            window: None,
            covered: 0,
            seams: Vec::new(),
        })
    }

    /// Backs all further growth with the file. What is mapped already counts as frozen.
    pub(crate) fn attach(&mut self, space: &Space) -> Result<()> {
        loop {
            let mut growth = lock(&space.growth);
            let mapped = growth.mapped / PAGE;
            if mapped == self.frozen {
                growth.file = Some(self.file.clone());
                return Ok(());
            }
            // Widening allocates, so it cannot happen under the growth lock.
            drop(growth);
            self.widen(mapped)?;
            self.frozen = mapped;
        }
    }

    /// The file's page with this index, which must be or have been frozen.
    pub(crate) fn page(&self, index: usize) -> Page {
        // SAFETY: the window covers every page that was ever frozen, and callers hold the
        // engine's lock, without which it does not move.
        unsafe { Page::at(self.window.as_ref().map_or(0, Mapping::base) + index * PAGE) }
    }

    /// Makes the window cover `pages` pages.
    pub(crate) fn widen(&mut self, pages: usize) -> Result<()> {
        let needed = pages * PAGE;
        if needed <= self.covered {
            return Ok(());
        }
        let extend = |window: &Mapping, from: usize| {
            let to = needed.max(self.covered + self.covered / 8);
            let to = to.next_multiple_of(16 * PAGE).min(window.len());
            window.fill(from..to, Backing::Shared(&self.file, from))?;
            window.advise(0..to, libc::MADV_DONTDUMP);
            Ok(to)
        };
        match &self.window {
            Some(window) if window.len() >= needed => self.covered = extend(window, self.covered)?,
            old => {
                let window = Mapping::reserve(needed.next_multiple_of(GIB), GIB)?;
                let moves = |old: &Mapping| old.move_tables(0..self.covered, &window, 0);
                let moved = old.as_ref().is_some_and(moves);
                self.covered = extend(&window, if moved { self.covered } else { 0 })?;
                self.window = Some(window);
            }
        }
        Ok(())
    }

    /// Freezes at least the first `pages` pages. Writers may be at work: until the private mapping
    /// is in place their writes reach the file, and from then on they are copied.
    pub(crate) fn freeze(&mut self, space: &Space, mut pages: usize) -> Result<()> {
        if self.seams.len() >= EXACT_FREEZES {
            pages = lock(&space.growth).mapped / PAGE;
        }
        self.widen(pages)?;
        let range = bytes(&(self.frozen..pages));
        if let Some(window) = &self.window {
            if !space
                .mapping
                .move_tables(range.clone(), window, range.start)
            {
                // The program has split the mapping. Dropping its page tables is merely slower.
                window.fill(range.clone(), Backing::Shared(&self.file, range.start))?;
            }
            window.advise(range.clone(), libc::MADV_DONTDUMP);
        }
        space
            .mapping
            .swap(range.clone(), Backing::Private(&self.file, range.start))?;
        self.seams.push(self.frozen);
        self.frozen = pages;
        Ok(())
    }

    /// Makes the pages from `first` on live. The file must equal them, and nobody may write.
    /// Readers see the same bytes throughout. The private pages go to `trash`.
    pub(crate) fn thaw(
        &mut self,
        space: &Space,
        first: usize,
        trash: &mut Vec<Mapping>,
    ) -> Result<()> {
        while self.frozen > first {
            let start = self.seams.last().map_or(first, |&seam| seam.max(first));
            let range = bytes(&(start..self.frozen));
            trash.extend(move_aside(space, range.clone()));
            let back =
                |window: &Mapping| window.move_tables(range.clone(), &space.mapping, range.start);
            if self.window.as_ref().is_some_and(back) {
                space.mapping.advise(range, libc::MADV_DODUMP);
            } else {
                space
                    .mapping
                    .swap(range.clone(), Backing::Shared(&self.file, range.start))?;
            }
            self.frozen = start;
            self.seams.pop_if(|seam| *seam == start);
        }
        Ok(())
    }
}

/// Moves a large range's private pages out of the area, so that they can be freed later.
fn move_aside(space: &Space, range: Range<usize>) -> Option<Mapping> {
    if range.len() <= MIB {
        return None;
    }
    // Whole page tables move only between addresses with the same alignment.
    let align = if range.len() >= GIB { GIB } else { 2 * MIB };
    let at = range.start % align;
    let aside = Mapping::reserve(at + range.len(), align).ok()?;
    space
        .mapping
        .move_tables(range, &aside, at)
        .then(|| aside.hidden())
}
