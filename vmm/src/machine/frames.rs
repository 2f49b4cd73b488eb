//! Single private pages that stand in for pages of the host.

use std::collections::BTreeMap;
use std::ops::Range;

use super::platform::Rights;
use crate::PAGE;
use crate::os::{Mapping, copy_fragile};

#[derive(Clone, Copy, Debug)]
pub(super) struct Frame {
    pub(super) offset: u64,
    pub(super) rights: Rights,
}

#[derive(Debug)]
pub(super) struct Frames {
    memory: Mapping,
    by_page: BTreeMap<u64, Frame>,
    /// The pages in the order that they were copied.
    order: Vec<u64>,
}

impl Frames {
    pub(super) fn new(memory: Mapping) -> Self {
        Self {
            memory,
            by_page: BTreeMap::new(),
            order: Vec::new(),
        }
    }

    pub(super) fn memory(&self) -> &Mapping {
        &self.memory
    }

    pub(super) fn pages(&self) -> impl Iterator<Item = u64> {
        self.by_page.keys().copied()
    }

    /// The pages that are copies, oldest first.
    pub(super) fn copies(&self) -> &[u64] {
        &self.order
    }

    pub(super) fn bytes(&self) -> u64 {
        self.by_page.len() as u64 * PAGE
    }

    pub(super) fn get(&self, page: u64) -> Option<Frame> {
        self.by_page.get(&page).copied()
    }

    pub(super) fn set_rights(&mut self, page: u64, rights: Rights) {
        self.by_page
            .entry(page)
            .and_modify(|frame| frame.rights = rights);
    }

    /// The part of `range` around `address` that has no frame.
    pub(super) fn gap(&self, address: u64, range: Range<u64>) -> Range<u64> {
        let before = self.by_page.range(range.start..address).next_back();
        let after = self.by_page.range(address..range.end).next();
        before.map_or(range.start, |(page, _)| page + PAGE)
            ..after.map_or(range.end, |(page, _)| *page)
    }

    /// Copies the host's `page`, unless the host cannot read it or there is no room.
    pub(super) fn copy_in(&mut self, page: u64, rights: Rights) -> Option<Frame> {
        self.copy_from(page, page, rights)
    }

    /// The same, with the contents of the host's page `from`.
    pub(super) fn copy_from(&mut self, from: u64, page: u64, rights: Rights) -> Option<Frame> {
        let frame = self.next(rights)?;
        // SAFETY: the target is an unused page of our mapping.
        if !unsafe { copy_fragile(from, self.memory.start() + frame.offset, PAGE as usize) } {
            return None;
        }
        self.by_page.insert(page, frame);
        self.order.push(page);
        Some(frame)
    }

    /// Gives `page` a frame of zeros, unless there is no room.
    pub(super) fn add_zeros(&mut self, page: u64) -> Option<Frame> {
        let frame = self.next(Rights::DATA)?;
        self.by_page.insert(page, frame);
        Some(frame)
    }

    fn next(&self, rights: Rights) -> Option<Frame> {
        let offset = self.bytes();
        self.memory.open(offset..offset + PAGE).ok()?;
        (offset < self.memory.size()).then_some(Frame { offset, rights })
    }

    /// Drops all frames. The guest loses them too.
    pub(super) fn clear(&mut self) {
        self.memory.discard(0..self.bytes());
        self.by_page.clear();
        self.order = Vec::new();
    }
}
