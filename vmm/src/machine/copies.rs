//! Copies of the pages that a helper process cannot map where they are.
//!
//! A guest uses any memory of the host's in place, and the kernel copies a private page when it is
//! written. Another process can map only files, and its private pages would be out of the VMM's reach.
//! So there a page that [only the host has](Source::Host) is copied into the orbit's file at its first
//! use, and from then on both sides use the copy. Whoever discards or changes the original drops it.

use std::collections::BTreeMap;
use std::ops::Range;

use super::locate::{Run, Source};
use super::platform::Owner;
use super::{Miss, Space};
use crate::os::Mapping;
use crate::ranges::{FreeRanges, block_of, overlap, size};
use crate::{Error, HUGE_PAGE, PAGE, Result, page_of};

/// What a first use copies. A stop costs about as much as that.
const FIRST_STEP: u64 = 8 * PAGE;

#[derive(Debug)]
pub(super) struct Copies {
    memory: Mapping,
    /// The end of each run of copies and its offset in `memory`, by its address in the guest.
    runs: BTreeMap<u64, (u64, u64)>,
    free: FreeRanges,
    /// How far `memory` is open.
    reached: u64,
    last: Range<u64>,
}

impl Copies {
    pub(super) fn new(memory: Mapping) -> Self {
        Self {
            free: FreeRanges::new(0..memory.size()),
            memory,
            runs: BTreeMap::new(),
            reached: 0,
            last: 0..0,
        }
    }

    /// Starts over, in a file that has replaced the last.
    pub(super) fn move_to_new_file(&mut self) -> Result<()> {
        (self.runs, self.reached) = (BTreeMap::new(), 0);
        self.free = FreeRanges::new(0..self.memory.size());
        self.memory.move_to_new_file(0)
    }

    /// The runs that touch `range`, each with its offset.
    fn touching(&self, range: &Range<u64>) -> impl Iterator<Item = (Range<u64>, u64)> {
        let before = self.runs.range(..range.start).next_back();
        let before = before.filter(|(_, (end, _))| *end > range.start && !range.is_empty());
        (before.into_iter().chain(self.runs.range(range.clone())))
            .map(|(&start, &(end, offset))| (start..end, offset))
    }

    /// The parts of `range` that have copies.
    pub(super) fn within(&self, range: &Range<u64>) -> impl Iterator<Item = Range<u64>> {
        self.touching(range).map(|(run, _)| overlap(&run, range))
    }

    /// Where the copy of `address` is in the host.
    pub(super) fn host_of(&self, address: u64) -> Option<u64> {
        let (run, offset) = self.touching(&(address..address + 1)).next()?;
        Some(self.memory.start() + offset + (address - run.start))
    }

    /// The part of `run` around `address` that is all copied or all not, as the task sees it.
    pub(super) fn apply(&self, run: Run, address: u64) -> Run {
        let before = self.runs.range(..=address).next_back();
        let (start, end) = before.map_or((0, 0), |(&start, &(end, _))| (start, end));
        if end <= address {
            let next = self.runs.range(address..).next();
            return run.within(&(end..next.map_or(u64::MAX, |(start, _)| *start)));
        }
        let run = run.within(&(start..end));
        Run {
            host: self.host_of(run.guest.start).unwrap_or(run.host),
            source: Source::Orbit,
            fragile: false,
            ..run
        }
    }

    /// The pages to copy for a use of `address`. They double while the task goes on in order.
    fn window(&self, address: u64, least: u64) -> Range<u64> {
        match page_of(address) {
            page if page == self.last.end => page..page + (2 * size(&self.last)).min(HUGE_PAGE),
            page => block_of(page, least),
        }
    }

    /// Copies `pages`, which have no copy, from the host's address `from`, or makes them zeros. It stops
    /// at one that cannot be read, and returns those before.
    fn add(&mut self, pages: Range<u64>, from: Option<u64>) -> Result<Range<u64>> {
        let mut offsets = self.free.take(size(&pages), PAGE).ok_or(Error::Os {
            action: "make room for the orbit's copies",
            errno: libc::ENOMEM,
        })?;
        let copied = self.memory.open(self.reached..offsets.end).and_then(|()| {
            self.reached = self.reached.max(offsets.end);
            from.map_or(Ok(size(&pages)), |it| self.memory.fill(offsets.clone(), it))
        });
        let bytes = page_of(*copied.as_ref().unwrap_or(&0));
        if bytes < size(&pages) {
            self.release(offsets.start + bytes..offsets.end);
        }
        copied?;
        self.last = pages.start..pages.start + bytes;
        let mut start = pages.start;
        if let Some((&first, &(end, offset))) = self.runs.range(..start).next_back()
            && (end, offset + (end - first)) == (start, offsets.start)
        {
            (start, offsets.start) = (first, offset);
        }
        if bytes != 0 {
            self.runs.insert(start, (self.last.end, offsets.start));
        }
        Ok(self.last.clone())
    }

    fn release(&mut self, offsets: Range<u64>) {
        self.memory.discard(offsets.clone());
        self.free.give(offsets);
    }

    fn remove(&mut self, range: &Range<u64>) {
        for (run, offset) in Vec::from_iter(self.touching(range)) {
            let (gone, at) = (overlap(&run, range), |it: u64| offset + (it - run.start));
            self.runs.remove(&run.start);
            for rest in [run.start..gone.start, gone.end..run.end] {
                if !rest.is_empty() {
                    self.runs.insert(rest.start, (rest.end, at(rest.start)));
                }
            }
            self.release(at(gone.start)..at(gone.end));
        }
        self.last = 0..0;
    }
}

impl Space {
    /// `run`, or if the task cannot use that in place, the run of a new copy around `address`.
    pub(super) fn bring(&mut self, run: Run, address: u64) -> Result<Run, Miss> {
        let Some(copies) = self.copies.as_mut().filter(|_| run.source == Source::Host) else {
            return Ok(run);
        };
        let (mut run, mut is_blank) = (run, false);
        if self.image.part_at(address).is_some() {
            let alike;
            (alike, is_blank) = self.image.blank_around(address);
            run = run.within(&alike);
        }
        // Blank pages count toward the limit, so they come no faster than the task uses them.
        let least = if is_blank && self.image.whole {
            PAGE
        } else {
            FIRST_STEP
        };
        let from = |pages: &Range<u64>| (!is_blank).then(|| run.host_of(pages.start));
        let wide = overlap(&copies.window(address, least), &run.guest);
        let copied = copies.add(wide.clone(), from(&wide))?;
        if !copied.contains(&address) {
            let page = block_of(address, PAGE);
            if copies.add(page.clone(), from(&page))?.is_empty() {
                return Err(Miss::BusError);
            }
        }
        Ok(copies.apply(run, address))
    }

    /// Makes sure that all of `range` has been [brought](Self::bring).
    pub(super) fn bring_all(&mut self, mut range: Range<u64>) -> Result<(), Miss> {
        while !range.is_empty() && self.copies.is_some() {
            let run = self.locate(range.start)?.ok_or(Miss::Denied)?;
            range.start = self.bring(run, range.start)?.guest.end;
        }
        Ok(())
    }

    /// Drops the copies in `range`, so that the task sees the originals again.
    pub(super) fn drop_copies(&mut self, range: &Range<u64>) {
        if let Some(copies) = &mut self.copies
            && copies.within(range).next().is_some()
        {
            self.mapped.change(Owner::Everyone, range.clone(), None);
            copies.remove(range);
        }
    }

    /// The parts of the image that have copies, unless the task uses it in place.
    pub(crate) fn copies_of_image(&self) -> Option<impl Iterator<Item = Range<u64>>> {
        let copies = self.copies.as_ref()?;
        Some((self.image.parts.iter()).flat_map(|part| copies.within(&part.range)))
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::os::OrbitFile;

    #[test]
    fn copies_agree_with_a_page_by_page_model() {
        const PAGES: usize = 48;
        let file = Some(Arc::new(OrbitFile::new().unwrap()));
        let memory = Mapping::sparse(HUGE_PAGE).unwrap().in_file(&file).unwrap();
        let (mut copies, mut random) = (Copies::new(memory), fastrand::Rng::with_seed(5));
        let (mut model, address) = ([None; PAGES], |page| (page as u64 + 1) * PAGE);
        for _ in 0..2000 {
            let start = random.usize(..PAGES);
            let end = PAGES.min(start + random.usize(1..8));
            let range = address(start)..address(end);
            if model[start..end].iter().all(Option::is_none) {
                let values = Vec::from_iter((start..end).map(|_| random.u8(1..)));
                let bytes = Vec::from_iter(values.iter().flat_map(|it| [*it; PAGE as usize]));
                let from = random.bool().then_some(bytes.as_ptr() as u64);
                assert_eq!(copies.add(range.clone(), from).unwrap(), range);
                for (page, value) in model[start..end].iter_mut().zip(values) {
                    *page = Some(from.map_or(0, |_| value));
                }
            } else {
                copies.remove(&range);
                model[start..end].fill(None);
            }
            for (page, expected) in model.iter().enumerate() {
                let copy = copies.host_of(address(page) + PAGE - 1);
                // SAFETY: a copy is in the open part of the mapping.
                assert_eq!(copy.map(|at| unsafe { *(at as *const u8) }), *expected);
            }
        }
    }
}
