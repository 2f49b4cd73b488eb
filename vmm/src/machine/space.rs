//! The guest's address space.
//!
//! | Addresses | Backed by |
//! | --- | --- |
//! | runtime and mailbox | `system` |
//! | stack, heap, `mmap` | `task_pages`, as `regions` lists |
//! | scratch | `scratch` |
//! | the running call's areas | the views of `shown` |
//! | globals and thread-locals | `image` |
//! | code and constants | the host's pages, read-only; `patched` where they differ |
//! | anything else that the host can read | `borrowed` |
//!
//! With a helper process, `copies` stand in for the pages of these that it cannot map.
//!
//! No host memory is in a writable block, except shared mappings that the host asked to keep shared.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use orbit_guest_runtime::abi;

use super::areas::Binding;
use super::copies::Copies;
use super::frames::Frames;
use super::late::LateImports;
use super::locate::{Run, Source};
use super::memory_calls::offsets;
use super::platform::{AddressSpace, Owner};
use super::reads::Recorder;
use super::regions::{self, Regions};
use super::renewal::Overlay;
use super::streams::Streams;
use super::unloaded::Unloaded;
use super::writes::DirtyPages;
use super::{Miss, PageWatcher, System, system};
use crate::os::Mapping;
use crate::program::Image;
use crate::ranges::{block_of, overlap};
use crate::updates::Scratch;
use crate::{Access, Borrowing, Error, GIB, HUGE_PAGE, PAGE, Result, page_of};

/// How much of each part of the program is mapped before the guest asks.
const MAPPED_AHEAD: u64 = 4 * HUGE_PAGE;

#[derive(Debug)]
pub(crate) struct Space {
    /// What the platform has mapped of all this. It goes first, and then the memory.
    pub(super) mapped: Box<dyn AddressSpace>,
    pub(super) reads: Recorder,
    pub(super) overlay: Overlay,
    pub(super) system: Arc<System>,
    pub(super) scratch: Arc<Scratch>,
    pub(super) task_pages: Mapping,
    pub(super) regions: Regions,
    pub(super) image: Image,
    pub(super) patched: Frames,
    pub(super) borrowed: Frames,
    pub(super) copies: Option<Copies>,
    pub(super) borrowing: Borrowing,
    /// The last mapping that was found to be wiped on fork, and the call that it was found in.
    pub(super) last_wiped: (u64, Range<u64>),
    pub(super) unloaded: Unloaded,
    pub(super) late: LateImports,
    /// The head of the host's list of C streams, in the copy of the globals.
    pub(super) streams: Streams,
    /// Every area that has a view, by id.
    pub(super) bindings: BTreeMap<u64, Arc<Binding>>,
    pub(super) shown: Vec<Arc<Binding>>,
    /// Where views were. The platform keeps their blocks until it is cleared.
    pub(super) vacancies: Vec<orbit_snapshots::Vacancy>,
    pub(super) dirty: DirtyPages,
    pub(crate) memory_limit: u64,
    /// Whether our own start-up code is running, which may always borrow.
    pub(crate) booting: bool,
    pub(crate) auditor: Option<Box<dyn PageWatcher>>,
}

impl Space {
    pub(super) fn new(
        mapped: Box<dyn AddressSpace>,
        system: Arc<System>,
        scratch: Arc<Scratch>,
        image: Image,
        borrowing: Borrowing,
    ) -> Result<Self> {
        let copies = system.file.is_some().then(|| system.reserve(64 * GIB));
        let mut space = Self {
            mapped,
            reads: Recorder::default(),
            overlay: Overlay::default(),
            scratch,
            task_pages: system.reserve(abi::TASK_END - abi::TASK_START)?,
            regions: Regions::new(),
            image,
            patched: Frames::new(system.reserve(GIB)?),
            borrowed: Frames::new(system.reserve(16 * GIB)?),
            copies: copies.transpose()?.map(Copies::new),
            system,
            borrowing,
            last_wiped: (0, 0..0),
            unloaded: Unloaded::default(),
            late: LateImports::default(),
            streams: Streams::new(),
            bindings: BTreeMap::new(),
            shown: Vec::new(),
            vacancies: Vec::new(),
            dirty: DirtyPages::default(),
            memory_limit: u64::MAX,
            booting: true,
            auditor: None,
        };
        space
            .task_pages
            .open(offsets(&(regions::STACK.start..regions::FIRST_HEAP.end)))?;
        space.patch_program()?;
        space.map_afresh()?;
        Ok(space)
    }

    pub(crate) fn image(&self) -> &Image {
        &self.image
    }

    /// The bytes that count toward the limit.
    pub(crate) fn memory(&self) -> u64 {
        let audited = self.auditor.as_ref().map_or(0, |it| it.pages()) * PAGE;
        self.regions.charged() + self.borrowed.bytes() - audited + self.dirty.charged()
    }

    /// The pages borrowed in this life, oldest first.
    pub(crate) fn borrowed_pages(&self) -> &[u64] {
        self.borrowed.copies()
    }

    pub(super) fn charge(&self, bytes: u64) -> Result<(), Miss> {
        if self.memory().saturating_add(bytes) > self.memory_limit {
            Err(Miss::MemoryLimit)
        } else {
            Ok(())
        }
    }

    /// Serves a page fault, and maps the page's neighbours while it is at it.
    pub(crate) fn fault(&mut self, address: u64, access: Access) -> Result<(), Miss> {
        let run = self.prepare(address, access)?;
        let (run, _file) = match self.bring(run, address)? {
            run if run.source == Source::Shared && self.copies.is_some() => self.share(run)?,
            run => (run, None),
        };
        let reach = match run.huge {
            // Another process pays for each mapping, and not for its size.
            _ if self.copies.is_some() => GIB,
            true => 32 * HUGE_PAGE,
            false => HUGE_PAGE,
        };
        let within = block_of(address, reach);
        if self.map_run(&run, &within).is_err() {
            // Idle areas may hold all that the platform has, such as physical addresses.
            self.map_afresh()?;
            self.map_run(&run, &within)?;
        }
        // Another thread may have closed an area's file meanwhile, and given its number to another.
        if let (Source::File { .. }, Some(area)) = (run.source, self.shown_at(address))
            && area.source(address).1 != run.source
        {
            self.mapped.change(run.owner, run.guest, None);
        }
        Ok(())
    }

    /// Serves a fault that was refused, if the instruction at `from` is the loader's. It reads its own
    /// records whenever it binds a function.
    pub(crate) fn fault_of_loader(
        &mut self,
        from: u64,
        address: u64,
        access: Access,
    ) -> Result<(), Miss> {
        if !self.image.program.is_loader(from) {
            return Err(Miss::BorrowRefused);
        }
        let rule = std::mem::replace(&mut self.borrowing, Borrowing::Record);
        let served = self.fault(address, access);
        self.borrowing = rule;
        served
    }

    fn map_run(&mut self, run: &Run, within: &Range<u64>) -> Result<()> {
        // SAFETY: `locate` calls only our own mappings writable. Each outlives the guest, except views,
        // whose addresses stay reserved, and images, which the platform lets go of first.
        unsafe { self.mapped.map(run, overlap(&run.guest, within)) }
    }

    /// Maps what is there of `range`, to spare the guest the faults.
    fn map_ahead(&mut self, range: Range<u64>) -> Result<()> {
        let range = range.start..range.end.min(range.start + MAPPED_AHEAD);
        let mut address = range.start;
        while let Some(run) = self
            .locate(address)
            .ok()
            .flatten()
            .filter(|_| address < range.end)
        {
            self.map_run(&run, &(address..range.end))?;
            address = run.guest.end;
        }
        Ok(())
    }

    /// Clears what is mapped. The guest must fault on everything again, which is slow.
    pub(super) fn map_afresh(&mut self) -> Result<()> {
        self.mapped.clear()?;
        self.vacancies.clear();
        self.select_areas()?;
        let system =
            system::PARTS.map(|(part, _)| overlap(&part, &block_of(part.start, HUGE_PAGE)));
        let task = [
            regions::STACK.end - HUGE_PAGE..regions::STACK.end,
            regions::FIRST_HEAP,
        ];
        let constants = self
            .image
            .program
            .constants
            .iter()
            .map(|constant| constant.range.clone());
        let globals = self
            .image
            .parts
            .iter()
            .filter(|_| !(self.image.whole || self.image.lazy))
            .map(|part| part.range.clone());
        let ranges: Vec<_> = system
            .into_iter()
            .chain(task)
            .chain(constants)
            .chain(globals)
            .collect();
        ranges
            .into_iter()
            .try_for_each(|range| self.map_ahead(range))
    }

    /// Applies the patches to constant pages. The image has the others already.
    fn patch_program(&mut self) -> Result<()> {
        let program = self.image.program.clone();
        let is_child = self.image.inherited.is_some();
        for patch in program.patches_for(is_child) {
            let is_in_image = is_child && self.image.part_at(patch.address).is_some();
            if !is_in_image && program.constant_at(patch.address).is_some() {
                self.overwrite(patch.address, &patch.bytes)?;
            }
        }
        Ok(())
    }

    /// Changes the guest's memory whatever its rights, and never the host's: a constant page is
    /// copied first, and keeps the change across restarts.
    pub(crate) fn overwrite(&mut self, address: u64, bytes: &[u8]) -> Result<()> {
        let failed = || Error::Os {
            action: "change the orbit's copy of the program",
            errno: libc::EFAULT,
        };
        for (at, byte) in (address..).zip(bytes) {
            let run = self
                .prepare(at, Access::Write)
                .or_else(|_| self.prepare(at, Access::Read));
            let mut run = run.map_err(|_| failed())?;
            if !run.block_writable {
                let page = page_of(at);
                self.patched.copy_in(page, run.rights).ok_or_else(failed)?;
                // A platform cannot be made to forget just one of the host's own pages.
                if self.mapped.change(Owner::Everyone, page..page + PAGE, None) {
                    self.map_afresh()?;
                }
                run = self.prepare(at, Access::Read).map_err(|_| failed())?;
            }
            run.write(at, &[*byte]).then_some(()).ok_or_else(failed)?;
        }
        Ok(())
    }

    pub(super) fn return_borrowed(&mut self) {
        self.reads.0.forget_borrowed();
        self.begin_reading();
        self.borrowed.clear();
        self.unloaded.keep_those_of(&self.image.program);
        self.auditor.iter_mut().for_each(|it| it.forget());
    }

    /// Follows the orbit's file, which was replaced. Only what outlasts a restart is kept.
    pub(super) fn move_to_new_file(&mut self) -> Result<()> {
        self.revert_areas()?;
        self.bindings.values().for_each(|area| area.forget_copies());
        self.reads.0.forget_locals();
        self.return_borrowed();
        let system = self.system.memory();
        system.move_to_new_file(system.size())?;
        (self.system.station.iter()).try_for_each(|it| it.move_to_new_file())?;
        self.scratch.move_to_new_file()?;
        self.task_pages.move_to_new_file(0)?;
        (self.task_pages).open(offsets(&(regions::STACK.start..regions::FIRST_HEAP.end)))?;
        self.borrowed.memory().move_to_new_file(0)?;
        (self.patched.memory()).move_to_new_file(self.patched.bytes())?;
        self.copies
            .iter_mut()
            .try_for_each(Copies::move_to_new_file)
    }

    /// Makes the memory what it was when the orbit was new.
    pub(crate) fn reset(&mut self) -> Result<()> {
        self.revert_areas()?;
        for page in self.borrowed.pages() {
            self.mapped.change(Owner::Everyone, page..page + PAGE, None);
        }
        self.return_borrowed();

        let mapped = regions::MAPPABLE.start..self.regions.reached();
        self.mapped.detach(mapped.clone());
        self.drop_copies(&mapped);
        self.mapped.change(Owner::Everyone, mapped.clone(), None);
        self.task_pages
            .renew(offsets(&(regions::STACK.start..mapped.end)))?;
        self.regions = Regions::new();
        self.map_ahead(regions::FIRST_HEAP)?;

        self.image.memory.discard(0..self.image.memory.size());
        if self.copies.is_some() {
            self.reads.0.forget_locals();
            for part in self.image.parts.clone() {
                self.drop_copies(&part.range);
            }
        }
        self.scratch.wipe_guest();
        self.system.wipe();
        Ok(())
    }

    /// Takes a newer copy of the globals. Unless both are lazy, [`Self::reset`] must follow.
    pub(crate) fn replace_image(&mut self, image: Image) -> Result<()> {
        self.reads.0.restore_locals();
        let old = &self.image;
        if Arc::ptr_eq(&old.program, &image.program)
            && old.parts == image.parts
            && !image.lazy
            && old.shared.is_empty()
            && image.shared.is_empty()
        {
            // Keeping what is mapped keeps the areas warm.
            return self.image.absorb(image);
        }
        self.mapped.clear()?;
        (self.image.shared.iter()).for_each(|part| self.mapped.detach(part.range.clone()));
        self.reads.0.forget_locals();
        let constants = self
            .image
            .program
            .constants
            .iter()
            .map(|it| it.range.clone());
        let parts = self.image.parts.iter().map(|it| it.range.clone());
        for range in Vec::from_iter(constants.chain(parts)) {
            self.drop_copies(&range);
        }
        self.overlay.bindings.clear();
        self.late = LateImports::default();
        (self.image, self.unloaded) = (image, Unloaded::default());
        self.patched.clear();
        self.return_borrowed();
        self.patch_program()?;
        self.map_afresh()
    }
}
