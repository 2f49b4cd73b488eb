//! Modules that the host has unloaded while the guest still has their globals or their code.
//!
//! Whatever the host puts at those addresses next, the guest would see a mixture of that and the old
//! module. So they are closed to it. A task that stays away from them notices nothing.

use std::ops::Range;

use super::{Miss, Space};
use crate::program::{Loaded, Program, module_changes};
use crate::{Error, Result};

#[derive(Debug, Default)]
pub(super) struct Unloaded {
    /// The loader's count of changes at the last look, and the modules that it had then.
    changes: u64,
    seen: Vec<Loaded>,
    closed: Vec<Loaded>,
}

impl Unloaded {
    /// The part of `range` around `address` that is open to the guest.
    pub(super) fn clip(&self, address: u64, mut range: Range<u64>) -> Range<u64> {
        for Loaded { span, .. } in &self.closed {
            if span.end <= address {
                range.start = range.start.max(span.end);
            } else {
                range.end = range.end.min(span.start);
            }
        }
        range
    }

    pub(super) fn check(&self, address: u64) -> Result<(), Miss> {
        let Some(module) = self.closed.iter().find(|it| it.span.contains(&address)) else {
            return Ok(());
        };
        Err(Miss::Failed(Error::Invalid(format!(
            "the task touched {address:#x}, where the program has unloaded {} since the orbit \
             copied it: make a call that takes the globals along, or a new orbit",
            module.file.name.display()
        ))))
    }

    /// Opens the modules of which the guest had only borrowed pages, now that it has given them back.
    pub(super) fn keep_those_of(&mut self, program: &Program) {
        self.closed.retain(|it| program.modules.contains(it));
    }
}

impl Space {
    /// Closes what has been unloaded since the last look. No call is running.
    pub(crate) fn close_unloaded_modules(&mut self) -> Result<()> {
        let changes = module_changes();
        if std::mem::replace(&mut self.unloaded.changes, changes) == changes {
            return Ok(());
        }
        let before = std::mem::replace(&mut self.unloaded.seen, Loaded::all());
        let borrowed = |module: &&Loaded| {
            let pages = self.borrowed.copies();
            pages.iter().any(|page| module.span.contains(page))
        };
        // A forked child has all of such a module for itself.
        let copied = (self.image.program.modules.iter())
            .filter(|it| self.inherited_at(it.span.start).is_none());
        let gone: Vec<_> = (copied.chain(before.iter().filter(borrowed)))
            .filter(|it| !self.unloaded.seen.contains(it) && !self.unloaded.closed.contains(it))
            .cloned()
            .collect();
        if gone.is_empty() {
            return Ok(());
        }
        self.unloaded.closed.extend(gone);
        self.map_afresh()
    }
}
