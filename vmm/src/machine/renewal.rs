//! A fresh orbit's view of the host: globals are borrowed like any other page, and all go back together.
//!
//! The boot call mends the standard streams and sets a panic hook. Those bytes are kept, and laid over
//! each page as it is borrowed, so that a renewal needs no boot and starts with nothing read.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::Space;
use super::frames::Frame;
use super::platform::Owner;
use super::reads::{Bytes, Page, Reads, copy_of};
use crate::guest::{boot, stdio, wire::checksum};
use crate::program::{Image, Patch};
use crate::ranges::{overlap, size};
use crate::{PAGE, Result};

#[derive(Debug, Default)]
pub(super) struct Overlay {
    /// What the first boot left.
    mends: Option<Vec<Patch>>,
    /// The slots of functions that a task was the first to call. Binding them again would be a write,
    /// and so a renewal, in every call.
    pub(super) bindings: Vec<Patch>,
}

impl Space {
    /// Starts to record what the guest reads.
    pub(crate) fn record_in(&mut self, reads: Arc<Reads>) {
        self.reads.0 = reads;
        self.begin_reading();
    }

    /// Whether the globals need no boot to mend them.
    pub(crate) fn is_mended(&self) -> bool {
        self.image.lazy && self.overlay.mends.is_some()
    }

    /// Notes that the task connects a socket to the address at `name`. If that is glibc's own, as
    /// `syslog`'s is, a renewal would forget the socket and leave it open.
    pub(crate) fn note_connection(&self, name: u64) {
        if self.image.lazy && self.image.program.is_libc(name) {
            (self.system.request().c_output).fetch_or(stdio::CLOSE_LOG, Relaxed);
        }
    }

    /// The guest has no borrowed page.
    pub(super) fn begin_reading(&mut self) {
        let mends = self.overlay.mends.iter().flatten();
        (self.reads.0).ignore(&self.image.program, mends.map(Patch::range));
        let request = self.system.request();
        let flush = if self.image.lazy { 0 } else { stdio::ALWAYS };
        request.rust_output.store(flush, Relaxed);
        request.c_output.store(flush, Relaxed);
        self.forget_streams();
    }

    /// Makes our changes to a page that was just copied into `frame`, and records it.
    pub(super) fn finish_borrowing(&mut self, address: u64, frame: Frame) {
        let frame = self.borrowed.memory().start() + frame.offset;
        // SAFETY: the frame was just filled, and is listed only until the frames are cleared.
        let original = unsafe { copy_of(frame) };
        self.repair_streams(address);
        if self.image.lazy {
            self.lay_over(address, frame);
        } else if !self.booting {
            self.patch_late_imports(address, frame);
        }
        if self.booting {
            return;
        }
        // SAFETY: as above.
        let given = Some(unsafe { copy_of(frame) }).filter(|given| *given != original);
        self.reads.0.add(Page {
            address,
            frame,
            given: given.unwrap_or_else(|| original.clone()),
            original,
        });
    }

    fn lay_over(&mut self, address: u64, frame: u64) {
        let (page, request) = (address..address + PAGE, self.system.request());
        let mends = self.overlay.mends.iter().flatten();
        let patches = self
            .overlay
            .bindings
            .iter()
            .chain(&self.image.program.patches)
            .chain(&self.image.thread_lists);
        for patch in patches.chain(mends.clone()) {
            // SAFETY: the frame is a page of ours, and the guest is stopped.
            unsafe { patch.lay_over(address, frame) };
        }
        let (rust, c) = stdio::standard_output();
        let is_here = |range| !overlap(range, &page).is_empty();
        if let Some(idle) = mends
            .clone()
            .find(|it| it.range() == rust && is_here(&rust))
        {
            request.rust_output.store(checksum(&idle.bytes), Relaxed);
        }
        if is_here(&c) {
            request.c_output.fetch_or(stdio::ALWAYS, Relaxed);
        }
        if page.contains(&stdio::list_head()) {
            request.c_output.fetch_or(stdio::OPENED, Relaxed);
        }
    }

    /// Keeps what the boot call has just mended.
    fn keep_mends(&mut self) {
        let hook = boot::panic_hook_bytes();
        let hook = self.borrowed.pages().find_map(|page| {
            // The hook may reach into the next page.
            let mut bytes = [0; size_of::<Bytes>() + 8];
            self.peek(page, &mut bytes);
            let offset = bytes
                .windows(hook.len())
                .step_by(8)
                .position(|it| it == hook)?;
            let start = page + 8 * offset as u64;
            Some(start..start + hook.len() as u64)
        });
        let keep = |range: std::ops::Range<u64>| {
            let (address, mut bytes) = (range.start, vec![0; size(&range) as usize]);
            self.peek(address, &mut bytes)
                .then_some(Patch { address, bytes })
        };
        let ranges = stdio::repaired().into_iter().chain(hook);
        self.overlay.mends = Some(ranges.filter_map(keep).collect());
    }

    /// Keeps the functions that tasks have bound. Returns whether they wrote anything else of the host's.
    pub(crate) fn keep_bindings(&mut self) -> bool {
        let (program, mut wrote) = (&self.image.program, false);
        for write in self.reads.0.writes() {
            let is_slot = program
                .lazy_slots
                .iter()
                .any(|it| it.contains(&write.address));
            if is_slot
                && program
                    .constant_at(write.new)
                    .is_some_and(|it| it.executable)
            {
                let (address, bytes) = (write.address, write.new.to_ne_bytes().to_vec());
                self.overlay.bindings.retain(|it| it.address != address);
                self.overlay.bindings.push(Patch { address, bytes });
            } else {
                wrote = true;
            }
        }
        wrote
    }

    /// Gives back all that the guest has of the host. The task's own memory stays. `image` is for other
    /// modules than before. No call is running.
    pub(crate) fn renew(&mut self, image: Option<Image>) -> Result<()> {
        if self.overlay.mends.is_none() {
            self.keep_mends();
        }
        self.reads.0.restore_locals();
        for page in self.borrowed.pages() {
            self.mapped.change(Owner::Everyone, page..page + PAGE, None);
        }
        self.return_borrowed();
        image.map_or(Ok(()), |image| self.replace_image(image))
    }
}
