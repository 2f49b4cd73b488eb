//! What is at an address of the guest. Page faults and the VMM's own accesses both ask here.

use std::ops::Range;
use std::os::fd::RawFd;
use std::sync::atomic::Ordering::Relaxed;

use orbit_guest_runtime::abi;

use super::frames::{Frame, Frames};
use super::platform::{Owner, Rights};
use super::{Space, regions::ZEROS, system};
use crate::os::{Mapping, wiped};
use crate::program::THREAD_PAGES;
use crate::ranges::{block_of, overlap, size};
use crate::{Access, Borrowing, Error, GIB, PAGE, page_of};

/// The end of the lower half of the address space.
const USER_END: u64 = 1 << 47;

/// The offsets of the block of `memory` that holds `offset`. A platform may pay for a block by its
/// size, so a large reservation is cut into blocks that grow.
pub(super) fn block_in(memory: &Mapping, offset: u64) -> Range<u64> {
    const EDGES: [u64; 7] = [0, 4 << 20, 16 << 20, 64 << 20, 256 << 20, 512 << 20, GIB];
    let early = EDGES.windows(2).find(|edges| offset < edges[1]);
    let block = early.map_or_else(|| block_of(offset, GIB), |edges| edges[0]..edges[1]);
    block.start..block.end.min(memory.size())
}

/// Why the guest cannot have an access.
#[derive(Debug)]
pub(crate) enum Miss {
    /// Nothing is there, or it may not be touched that way.
    Denied,
    AreaNotNamed,
    BorrowRefused,
    MemoryLimit,
    /// The host cannot supply the page.
    BusError,
    /// The host ran out of something.
    Failed(Error),
}

impl From<Error> for Miss {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

/// Where another process can find a run's pages. A guest needs no more than their address in the host.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Source {
    /// Nowhere, so they must be [copied](super::copies).
    Host,
    /// In the orbit's file.
    Orbit,
    /// In this file, whose start is at the guest's address `origin`.
    File {
        file: RawFd,
        origin: u64,
        shared: bool,
    },
    /// In the file that was [attached](super::platform::AddressSpace::attach) there.
    Attached,
    /// In a shared mapping of the host's, whose file has yet to be [found](super::sharing).
    Shared,
}

/// Pages of the guest that are alike, and side by side in the host too.
#[derive(Debug)]
pub(crate) struct Run {
    pub(super) guest: Range<u64>,
    /// Where `guest.start` is in the host.
    pub(super) host: u64,
    /// The host range that holds them, which a platform takes as a whole.
    pub(super) block: Range<u64>,
    /// Whether the block is the orbit's own, or was shared with it on request.
    pub(super) block_writable: bool,
    pub(super) rights: Rights,
    pub(super) owner: Owner,
    pub(super) huge: bool,
    /// Touching the pages in the host could raise a signal.
    pub(super) fragile: bool,
    pub(super) source: Source,
}

impl Run {
    /// The run around `address` within `guest`, whose start is at `offset` in `memory`.
    fn in_mapping(
        memory: &Mapping,
        offset: u64,
        guest: Range<u64>,
        address: u64,
        rights: Rights,
    ) -> Self {
        let piece = block_in(memory, offset + (address - guest.start));
        let offsets = overlap(&piece, &(offset..offset + size(&guest)));
        let start = guest.start + (offsets.start - offset);
        Self {
            guest: start..start + size(&offsets),
            host: memory.start() + offsets.start,
            block: memory.start() + piece.start..memory.start() + piece.end,
            block_writable: true,
            rights,
            owner: Owner::Everyone,
            huge: false,
            fragile: false,
            source: if memory.is_in_file() {
                Source::Orbit
            } else {
                Source::Host
            },
        }
    }

    fn of_frame(frames: &Frames, frame: Frame, address: u64) -> Self {
        let page = page_of(address);
        Self::in_mapping(
            frames.memory(),
            frame.offset,
            page..page + PAGE,
            address,
            frame.rights,
        )
    }

    /// The part of it in `range`.
    pub(super) fn within(self, range: &Range<u64>) -> Self {
        let guest = overlap(&self.guest, range);
        let host = self.host_of(guest.start);
        Self {
            guest,
            host,
            ..self
        }
    }

    pub(super) fn host_of(&self, address: u64) -> u64 {
        self.host + (address - self.guest.start)
    }

    pub(super) fn allows(&self, access: Access) -> bool {
        self.rights.user
            && match access {
                Access::Read => true,
                Access::Write => self.rights.write,
                Access::Execute => self.rights.execute,
            }
    }
}

impl Space {
    /// Finds the run at `address` and readies it for the task's `access`, borrowing a page or
    /// opening part of an area as needed.
    pub(super) fn prepare(&mut self, address: u64, access: Access) -> Result<Run, Miss> {
        let run = match self.locate(address)? {
            // A private page must be copied before it is written, by the task or for it.
            Some(run) if run.rights.write => self.bring(run, address)?,
            Some(run) => run,
            None => self.borrow(address)?,
        };
        self.audit_use(address, access);
        if self.image.lazy && THREAD_PAGES.contains(&address) {
            let page = page_of(address);
            // SAFETY: the run is in the image, and the list is emptied before that is replaced.
            unsafe { self.reads.0.add_locals(page, run.host_of(page)) };
        }
        if run.allows(access) {
            return Ok(run);
        }
        let page = page_of(address);
        match (access, self.shown_at(address).cloned()) {
            (Access::Write, Some(area)) => self.open(&area, address)?,
            // A library that was loaded after the orbit was made is borrowed like any other memory.
            (Access::Execute, None)
                if self.borrowed.get(page).is_some() && host_executes(address) =>
            {
                let rights = Rights::task(true, true);
                self.borrowed.set_rights(page, rights);
                self.mapped
                    .change(Owner::Everyone, page..page + PAGE, Some(rights));
            }
            _ => return Err(Miss::Denied),
        }
        self.locate(address)?
            .filter(|run| run.allows(access))
            .ok_or(Miss::Denied)
    }

    /// The run at `address`, or `None` if that is the host's and has not been borrowed.
    pub(super) fn locate(&self, address: u64) -> Result<Option<Run>, Miss> {
        let run = self.locate_original(address)?;
        Ok(match &self.copies {
            Some(copies) => run.map(|run| match run.source {
                Source::Host | Source::File { .. } => copies.apply(run, address),
                _ => run,
            }),
            None => run,
        })
    }

    fn locate_original(&self, address: u64) -> Result<Option<Run>, Miss> {
        if let Some((part, rights)) = system::PARTS
            .into_iter()
            .find(|(part, _)| part.contains(&address))
        {
            return Ok(Some(Run::in_mapping(
                self.system.memory(),
                part.start - abi::BASE,
                part,
                address,
                rights,
            )));
        }
        if let Some((region, kind)) = self
            .regions
            .at(address)
            .filter(|(_, kind)| kind.protection != 0)
        {
            let has = |bit| kind.protection & bit != 0;
            let rights = Rights::task(has(libc::PROT_WRITE), has(libc::PROT_EXEC));
            if kind.is_all_zeros() && self.task_pages.is_in_file() {
                // In a file even a read takes a page, so all such regions show the same few.
                let block = block_of(address, size(&ZEROS));
                let guest = overlap(&block, &region);
                let offset = ZEROS.start - abi::TASK_START + (guest.start - block.start);
                return Ok(Some(Run {
                    block_writable: false,
                    ..Run::in_mapping(&self.task_pages, offset, guest, address, rights)
                }));
            }
            let run = Run::in_mapping(
                &self.task_pages,
                region.start - abi::TASK_START,
                region,
                address,
                rights,
            );
            return Ok(Some(Run {
                fragile: kind.file,
                source: match kind.file {
                    true if kind.is_attached() => Source::Attached,
                    true => Source::Host,
                    false => run.source,
                },
                ..run
            }));
        }
        let scratch = self.scratch.addresses();
        if scratch.contains(&address) {
            let (zone, huge) = self
                .scratch
                .zone_at(address - scratch.start)
                .ok_or(Miss::Denied)?;
            let guest = scratch.start + zone.start..scratch.start + zone.end;
            let run = Run::in_mapping(
                self.scratch.guest_memory(),
                zone.start,
                guest,
                address,
                Rights::DATA,
            );
            return Ok(Some(Run { huge, ..run }));
        }
        if let Some(area) = self.shown_at(address) {
            if !area.filled().contains(&address) {
                return Err(Miss::Denied);
            }
            let (piece, block) = area.piece(address)?;
            let (alike, source) = area.source(address);
            let (guest, write) = self.dirty.around(address, &overlap(&piece, &alike));
            return Ok(Some(Run {
                host: block.start + (guest.start - piece.start),
                guest,
                block,
                block_writable: true,
                rights: Rights::task(write, false),
                owner: Owner::Area(area.id),
                huge: !write && size(&area.filled()) >= orbit_snapshots::HUGE_FROM as u64,
                fragile: false,
                source: if write { Source::Host } else { source },
            }));
        }
        self.unloaded.check(address)?;
        Ok(self.locate_in_program(address).map(|run| {
            let guest = self.unloaded.clip(address, run.guest.clone());
            run.within(&guest)
        }))
    }

    fn locate_in_program(&self, address: u64) -> Option<Run> {
        for frames in [&self.patched, &self.borrowed] {
            if let Some(frame) = frames.get(page_of(address)) {
                return Some(Run::of_frame(frames, frame, address));
            }
        }
        let image = &self.image;
        if let Some(part) = image.part_at(address).filter(|_| !self.is_audited(address)) {
            // Each page of a fresh orbit's thread-locals is noted as it is touched.
            let guest = if image.lazy {
                block_of(address, PAGE)
            } else {
                part.range.clone()
            };
            let run = Run::in_mapping(
                &image.memory,
                part.offset + (guest.start - part.range.start),
                guest,
                address,
                Rights::DATA,
            );
            return self.as_inherited(run, address);
        }
        if let Some(part) = image
            .shared
            .iter()
            .find(|part| part.range.contains(&address))
        {
            let rights = Rights::task(part.writable, false);
            let run = Run::in_mapping(&part.memory, 0, part.range.clone(), address, rights);
            let run = Run {
                fragile: true,
                block_writable: part.writable,
                source: Source::Shared,
                ..run
            };
            return self.as_inherited(run, address);
        }
        let constant = image.program.constant_at(address)?;
        let guest = self.patched.gap(address, constant.range.clone());
        let run = Run {
            host: guest.start,
            guest,
            block: constant.module.clone(),
            block_writable: false,
            rights: Rights::task(false, constant.executable),
            owner: Owner::Everyone,
            huge: false,
            fragile: true,
            source: Source::Host,
        };
        self.as_inherited(run, address)
    }

    /// Whether a forked child would find `page` zeroed. Our start-up code reads no such page.
    fn is_wiped(&mut self, page: u64) -> bool {
        let call = self.system.request().ticket.load(Relaxed);
        if self.last_wiped.0 == call && self.last_wiped.1.contains(&page) {
            return true;
        }
        let found = (!self.booting).then(|| wiped::around(page)).flatten();
        found.map(|range| self.last_wiped = (call, range)).is_some()
    }

    fn borrow(&mut self, address: u64) -> Result<Run, Miss> {
        if address >= USER_END || (abi::BASE..abi::TASK_END).contains(&address) {
            return Err(Miss::Denied);
        }
        if orbit_snapshots::area_at(address as usize).is_some() {
            return Err(Miss::AreaNotNamed);
        }
        if !self.may_be_late(address) {
            return Err(Miss::Denied);
        }
        let page = page_of(address);
        if self.image.program.is_shadow(page) {
            self.charge(PAGE)?;
            let frame = self.borrowed.add_zeros(page).ok_or(Miss::Denied)?;
            return Ok(Run::of_frame(&self.borrowed, frame, address));
        }
        let inherited = self.inherited_copy(page);
        let is_given = self.booting
            || inherited.is_some()
            || self.image.lazy && self.image.program.is_global(page);
        if self.borrowing == Borrowing::Refuse && !is_given {
            return Err(if self.peek(address, &mut [0]) {
                Miss::BorrowRefused
            } else {
                Miss::Denied
            });
        }
        self.charge(PAGE)?;
        if inherited.is_none() && self.is_wiped(page) {
            let frame = self.borrowed.add_zeros(page).ok_or(Miss::Denied)?;
            return Ok(Run::of_frame(&self.borrowed, frame, address));
        }
        let frame = self
            .borrowed
            .copy_from(inherited.unwrap_or(page), page, Rights::DATA)
            .ok_or(Miss::Denied)?;
        if let Some(auditor) = self.auditor.as_mut().filter(|auditor| auditor.covers(page)) {
            auditor.borrowed(page, self.borrowed.memory().start() + frame.offset);
        }
        self.finish_borrowing(page, frame);
        Ok(Run::of_frame(&self.borrowed, frame, address))
    }
}

fn host_executes(address: u64) -> bool {
    // Without /proc there is no telling, and running data harms only the guest.
    orbit_process::maps::all().map_or(true, |all| {
        all.iter()
            .any(|found| found.allows(libc::PROT_EXEC) && found.range.contains(&address))
    })
}
