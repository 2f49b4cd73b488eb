//! Readying an area for a fork. `fork.rs` explains what that needs.

use std::ops::Range;

use orbit_process::is_single_threaded;

use super::Engine;
use crate::fork::Inheritance;
use crate::{Mode, PAGE};

/// An area of up to this many pages is copied before a fork, and needs no pin.
const COPIED_FOR_FORK: usize = 64;

impl Engine {
    /// Lifts the pin if the children are gone.
    pub(crate) fn poll_pin(&mut self) {
        if self.pins.children_have_left() {
            self.store.set_pinned(false);
        }
    }

    /// Makes all of the area private, and keeps the file as it is for the child. Returns the pages
    /// that are live all the same.
    pub(crate) fn shield(&mut self) -> Range<usize> {
        self.host.detach();
        if self.options.mode == Mode::Copy {
            return 0..0;
        }
        if self.host.space().len() / PAGE <= COPIED_FOR_FORK {
            self.host.drop_room();
        }
        let _ = self.host.freeze_all();
        self.changes.follow(&self.host);
        self.poll_pin();
        let frozen = 0..self.host.frozen();
        if frozen.len() <= COPIED_FOR_FORK && self.host.is_unaltered(frozen.clone()) {
            frozen.for_each(|page| self.host.space().page(page).make_private());
        } else {
            // An earlier pin keeps the whole file as it is, so it serves later children too.
            if self.pins.pin_for_child() {
                self.store.set_pinned(true);
            }
            self.holes.watch(&self.host, false, !is_single_threaded());
        }
        self.host.live()
    }

    /// What a forked child keeps of its parent's engine.
    pub(crate) fn bequeath(self, to: &mut Inheritance) {
        to.receive(self.host.layers().cloned().collect(), self.pins);
        self.store.forget();
    }
}
