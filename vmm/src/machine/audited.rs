//! Tells a tool, such as the audit, of each call's first use of each page that it watches.

use std::any::Any;

use super::Space;
use super::platform::Owner;
use crate::{Access, PAGE, Result, page_of};

/// What the tool noted when a call was made.
type Memo = Option<Box<dyn Any + Send>>;

pub(crate) trait PageWatcher: std::fmt::Debug {
    fn covers(&self, address: u64) -> bool;
    /// How many of the borrowed pages are its doing, and so not the task's to pay for.
    fn pages(&self) -> u64;
    /// Notes that `page` was just borrowed, into the VMM's page at `copy`.
    fn borrowed(&mut self, page: u64, copy: u64);
    /// Notes that the task uses a borrowed page.
    fn touched(&mut self, page: u64, write: bool);
    /// Begins a call, and returns the pages that the last one touched.
    fn begin_call(&mut self, memo: Memo) -> Vec<u64>;
    fn has_touches(&self) -> bool;
    /// Logs the touches of the present exit, where the task's stack holds `calls`.
    fn record(&mut self, calls: &[usize]);
    /// Notes that the guest has dropped all that it borrowed.
    fn forget(&mut self);
}

impl Space {
    pub(super) fn is_audited(&self, address: u64) -> bool {
        (self.auditor.as_ref()).is_some_and(|auditor| auditor.covers(address))
    }

    /// Where to borrow `page` from, if not from the host. An audited heap that was inherited is still
    /// taken a page at a time, so that each is seen.
    pub(super) fn inherited_copy(&self, page: u64) -> Option<u64> {
        let part = self.image.part_at(page)?;
        Some(self.image.memory.start() + part.offset + (page - part.range.start))
    }

    pub(super) fn audit_use(&mut self, address: u64, access: Access) {
        if let Some(auditor) = &mut self.auditor
            && auditor.covers(address)
            && !self.booting
        {
            auditor.touched(page_of(address), access == Access::Write);
        }
    }

    /// Unmaps the heap pages that the last call used, and keeps their frames.
    pub(crate) fn audit_call(&mut self, memo: Memo) -> Result<()> {
        let Some(auditor) = &mut self.auditor else {
            return Ok(());
        };
        let mut pages = auditor.begin_call(memo);
        if self.booting {
            pages = self.borrowed.copies().to_vec();
        }
        let mut frames = Vec::new();
        for page in pages {
            self.mapped.change(Owner::Everyone, page..page + PAGE, None);
            frames.extend(self.borrowed.get(page).map(|frame| frame.offset));
        }
        frames.sort_unstable();
        let memory = self.borrowed.memory();
        for run in frames.chunk_by(|frame, next| frame + PAGE == *next) {
            let offsets = run[0]..run[run.len() - 1] + PAGE;
            memory.protect(offsets.clone(), libc::PROT_NONE)?;
            memory.protect(offsets, libc::PROT_READ | libc::PROT_WRITE)?;
        }
        Ok(())
    }
}
