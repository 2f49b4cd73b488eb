//! Libraries that the host loaded after the orbit was made. Their pages are borrowed, and need the
//! same patches as those that were copied.

use super::Space;
use crate::program::{Patch, module_changes};

#[derive(Debug, Default)]
pub(super) struct LateImports {
    /// The loader's count of changes when they were found.
    changes: u64,
    patches: Vec<Patch>,
}

impl Space {
    /// Patches a page that was just borrowed into `frame`.
    pub(super) fn patch_late_imports(&mut self, page: u64, frame: u64) {
        let changes = module_changes();
        if changes != self.late.changes {
            let patches = self.image.program.late_imports(changes);
            self.late = LateImports { changes, patches };
        }
        for patch in &self.late.patches {
            // SAFETY: the frame is a page of ours, and the guest is stopped.
            unsafe { patch.lay_over(page, frame) };
        }
    }
}
