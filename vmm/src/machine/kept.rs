//! Whether anything that outlasts the running call points into its areas.

use std::ops::Range;

use super::Space;
use crate::ranges::size;
use crate::{PAGE, guest};

impl Space {
    /// Searches the task's own memory, and what tasks have changed of the host's.
    pub(crate) fn keeps_pointer_into_areas(&self) -> bool {
        // Orbit's own lists have the address at which each area starts.
        let in_area = |word: u64| {
            let mut areas = self.shown.iter().map(|binding| binding.filled());
            areas.any(|area| area.start < word && word < area.end)
        };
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

    /// Whether `wanted` accepts an aligned word of `range`, given its address and its value.
    fn has_word(&self, range: Range<u64>, wanted: impl Fn(u64, u64) -> bool) -> bool {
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
