//! Whether anything that outlasts the running call points into its areas.

use std::collections::BTreeSet;
use std::ops::Range;

use super::Space;
use crate::ranges::size;
use crate::{Error, PAGE, guest};

/// The error for a task that has kept part of an area.
pub(crate) fn kept_container() -> Error {
    Error::Invalid(
        "the task moved a container out of an area and kept it, but its contents last only as long \
         as the call: keep a clone, and drop the original"
            .into(),
    )
}

impl Space {
    /// Searches the task's own memory, and what tasks have changed of the host's.
    pub(crate) fn keeps_pointer_into_areas(&self) -> bool {
        let in_area = |word| self.points_into_area(word);
        let (blocks, mapped) = self.task_memory();
        let mut own = blocks.into_iter().chain(mapped).chain([guest::ROOTS]);
        if own.any(|range| self.has_word(range, |_, word| in_area(word))) {
            return true;
        }
        // A fresh orbit drops all other writes.
        let is_new = |address, word| in_area(word) && !host_has(address, word);
        let mut copied = self.image.parts.iter().map(|part| part.range.clone());
        !self.image.lazy
            && (self.reads.0.writes().iter().any(|write| in_area(write.new))
                || copied.any(|range| self.has_word(range, is_new)))
    }

    /// The pointers into the call's areas that these pages hold.
    pub(crate) fn area_pointers_in(&self, runs: &[Range<u64>]) -> BTreeSet<u64> {
        let mut found = BTreeSet::new();
        for run in runs {
            self.has_word(run.clone(), |_, word| {
                found.extend(self.points_into_area(word).then_some(word));
                false
            });
        }
        found
    }

    /// An area's first address does not count, since Orbit's own lists have it.
    fn points_into_area(&self, word: u64) -> bool {
        let mut areas = self.shown.iter().map(|binding| binding.filled());
        areas.any(|area| area.start < word && word < area.end)
    }

    /// Whether `wanted` accepts an aligned word of `range`, given its address and its value.
    fn has_word(&self, range: Range<u64>, mut wanted: impl FnMut(u64, u64) -> bool) -> bool {
        let mut buffer = [0; PAGE as usize];
        range.clone().step_by(PAGE as usize).any(|start| {
            let bytes = &mut buffer[..size(&(start..range.end)).min(PAGE) as usize];
            self.peek(start, bytes)
                && ((start..).step_by(8).zip(bytes.as_chunks::<8>().0))
                    .any(|(address, word)| wanted(address, u64::from_ne_bytes(*word)))
        })
    }
}

fn host_has(address: u64, word: u64) -> bool {
    let mut found = 0_u64;
    // SAFETY: the target is our variable, which has this size.
    let read = unsafe { crate::os::copy_fragile(address, (&raw mut found) as u64, 8) };
    read && found == word
}
