//! A helper as an address space. Changes are queued, and made when it next has its turn.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::ops::Range;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::rc::Rc;
use std::sync::atomic::Ordering::Relaxed;

use orbit_guest_runtime::abi;
use orbit_guest_runtime::helper::{self, action};

use super::link::{Gone, Link, TASKS};
use crate::machine::locate::{Run, Source};
use crate::machine::platform::{AddressSpace, Inherited, Owner, Rights};
use crate::ranges::{RangeSet, block_of};
use crate::{Error, PAGE, Result};

#[derive(Debug)]
pub(super) struct Mapped {
    pub(super) link: Link,
    /// What the task can reach.
    reachable: RangeSet,
    /// The task's mappings of files. Only the helper has those files, so they are closed, not unmapped.
    attached: RangeSet,
    /// The addresses of each area that it has shown, and whether it does now.
    areas: BTreeMap<u64, (Range<u64>, bool)>,
    /// What was reachable of the other areas. It is closed, which keeps its page tables.
    hidden: RangeSet,
    /// Whether the helper must let go of an area's file without delay.
    has_forgotten: bool,
    /// Whether the last fault was for an instruction, and whether pages that can be written and run
    /// must take turns at each, as under systemd's `MemoryDenyWriteExecute`.
    wants_code: bool,
    forbids_both: bool,
}

impl Mapped {
    pub(super) fn new(link: Link) -> Self {
        Self {
            link,
            reachable: RangeSet::default(),
            attached: RangeSet::default(),
            areas: BTreeMap::new(),
            hidden: RangeSet::default(),
            has_forgotten: false,
            wants_code: false,
            forbids_both: false,
        }
    }

    fn protection(&self, rights: Rights) -> i32 {
        let (mut write, mut execute) = (rights.write, rights.execute);
        if write && execute && self.forbids_both {
            (write, execute) = (!self.wants_code, self.wants_code);
        }
        libc::PROT_READ
            | (libc::PROT_WRITE * i32::from(write))
            | (libc::PROT_EXEC * i32::from(execute))
    }

    /// Puts `pages` out of the task's reach, and says whether any were mapped.
    fn close(&mut self, pages: &Range<u64>) -> bool {
        let was_mapped = self.reachable.remove(pages) | self.hidden.remove(pages);
        if was_mapped {
            for part in self.attached.within(pages) {
                self.link.order(action::PROTECT, &part, libc::PROT_NONE, 0);
            }
            for part in self.attached.gaps(pages) {
                self.link.order(action::UNMAP, &part, 0, 0);
            }
        }
        was_mapped
    }

    /// No page of the area is writable.
    fn show(&mut self, area: &Range<u64>, is_shown: bool) {
        let (from, to, protection) = match is_shown {
            true => (&mut self.hidden, &mut self.reachable, libc::PROT_READ),
            false => (&mut self.reachable, &mut self.hidden, libc::PROT_NONE),
        };
        for part in from.within(area) {
            self.link.order(action::PROTECT, &part, protection, 0);
            to.insert(part);
        }
        from.remove(area);
    }

    fn close_all(&mut self) {
        TASKS.iter().for_each(|range| _ = self.close(range));
    }

    /// The task has faulted at `address`, so whatever is mapped there must be mapped again.
    pub(super) fn note_fault(&mut self, address: u64, wants_code: bool) {
        self.wants_code = wants_code;
        if self.reachable.covers(&(address..address.saturating_add(1))) {
            self.close(&block_of(address, PAGE));
        }
    }

    pub(super) fn has_mailbox(&self) -> bool {
        self.reachable.covers(&(abi::REPLY..abi::ARGUMENT))
    }

    /// Says whether a command has failed. All is closed then, and the task must fault on it again.
    pub(super) fn recover(&mut self) -> Result<bool> {
        let Some(errno) = self.link.errno.take() else {
            return Ok(false);
        };
        self.reachable.insert(TASKS[0].clone());
        self.reachable.insert(TASKS[1].clone());
        self.close_all();
        match errno {
            // A process has only so many mappings.
            libc::ENOMEM => Ok(true),
            libc::EPERM | libc::EACCES if !std::mem::replace(&mut self.forbids_both, true) => {
                Ok(true)
            }
            errno => Err(Error::Os {
                action: "map memory in the orbit's helper",
                errno,
            }),
        }
    }
}

impl AddressSpace for Rc<RefCell<Mapped>> {
    unsafe fn map(&mut self, run: &Run, pages: Range<u64>) -> Result<()> {
        let this = &mut *self.borrow_mut();
        // These wait for a fault, which finds them a source.
        if !run.rights.user || matches!(run.source, Source::Host | Source::Shared) {
            return Ok(());
        }
        let protection = this.protection(run.rights);
        for gap in this.reachable.gaps(&pages) {
            match run.source {
                Source::File {
                    file,
                    origin,
                    shared,
                } => {
                    let position = gap.start.wrapping_sub(origin);
                    (this.link).order_file((file, shared), &gap, protection, position)?;
                }
                Source::Attached => this.link.order(action::PROTECT, &gap, protection, 0),
                _ => (this.link).order(action::MAP_OWN, &gap, protection, run.host_of(gap.start)),
            }
            this.reachable.insert(gap);
        }
        Ok(())
    }

    /// Other rights may come with other pages, so these are unmapped in any case.
    fn change(&mut self, _: Owner, pages: Range<u64>, _: Option<Rights>) -> bool {
        self.borrow_mut().close(&pages)
    }

    fn attach(
        &mut self,
        pages: Range<u64>,
        (file, shared): (BorrowedFd<'_>, bool),
        position: u64,
        rights: Option<Rights>,
    ) -> Result<()> {
        let this = &mut *self.borrow_mut();
        this.link.flush();
        this.recover()?;
        let protection = rights.map_or(libc::PROT_NONE, |it| this.protection(it));
        (this.link).order_file((file.as_raw_fd(), shared), &pages, protection, position)?;
        this.link.flush();
        if let Some(errno) = this.link.errno.take() {
            let action = "map a file in the orbit's helper";
            return Err(Error::Os { action, errno });
        }
        this.attached.insert(pages.clone());
        rights.inspect(|_| this.reachable.insert(pages));
        Ok(())
    }

    /// A new helper takes over. Its first signal frame is where every other is, so the task's can
    /// simply be put in its place.
    fn inherit(&mut self, mappings: &[Inherited]) -> Result<()> {
        let this = &mut *self.borrow_mut();
        let station = this.link.station.clone();
        let frame = station.control().frame.load(Relaxed);
        let mut saved =
            vec![0_u8; (helper::END - frame.clamp(helper::STACK, helper::END)) as usize];
        let place = station.on_stack(frame, saved.len());
        place.inspect(|place| _ = place.copy_to(&mut saved));
        let poll_ticks = this.link.poll_ticks;
        this.link.end(Gone::Broken);
        this.link = Link::start(station.clone(), mappings)?;
        this.link.poll_ticks = poll_ticks;
        match place.filter(|_| station.control().frame.load(Relaxed) == frame) {
            Some(place) => place.copy_from(&saved),
            None => this.link.end(Gone::Broken),
        }
        (this.reachable, this.hidden, this.attached) = Default::default();
        (mappings.iter()).for_each(|it| this.attached.insert(it.guest.clone()));
        Ok(())
    }

    fn is_attached(&self, pages: &Range<u64>) -> bool {
        self.borrow().attached.covers(pages)
    }

    fn detach(&mut self, pages: Range<u64>) {
        let this = &mut *self.borrow_mut();
        for part in this.attached.within(&pages) {
            this.link.order(action::UNMAP, &part, 0, 0);
            this.reachable.remove(&part);
        }
        if this.attached.remove(&pages) {
            // The task may go on to do what a mapping forbids, such as sealing the file.
            this.link.flush();
        }
    }

    fn select(&mut self, areas: &[(u64, Range<u64>)]) -> Result<()> {
        let this = &mut *self.borrow_mut();
        let mut known = std::mem::take(&mut this.areas);
        for (id, range) in areas {
            known.entry(*id).or_insert((range.clone(), true));
        }
        for (id, (range, is_shown)) in &mut known {
            let wanted = areas.binary_search_by_key(id, |(id, _)| *id).is_ok();
            if std::mem::replace(is_shown, wanted) != wanted {
                this.show(range, wanted);
            }
        }
        this.areas = known;
        if std::mem::take(&mut this.has_forgotten) {
            this.link.flush();
        }
        Ok(())
    }

    fn forget(&mut self, area: u64, _: u64) {
        let this = &mut *self.borrow_mut();
        if let Some((range, _)) = this.areas.remove(&area) {
            this.has_forgotten |= this.close(&range);
        }
    }

    fn clear(&mut self) -> Result<()> {
        self.borrow_mut().close_all();
        Ok(())
    }

    fn is_wasteful(&self) -> bool {
        false
    }

    fn commit(&mut self) -> Result<u64> {
        Ok(0)
    }

    fn end(&mut self) {
        self.borrow_mut().link.end(Gone::Lost);
    }

    fn is_lost(&self) -> bool {
        self.borrow_mut().link.is_lost()
    }
}
