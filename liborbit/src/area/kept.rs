//! Catching a task that keeps part of an area beyond its call.
//!
//! Safe code can move a container out of a view, into the store or a static. Its block stays in the
//! area, where the next snapshot puts other bytes. Moving it out writes to the area, so a call that
//! only reads needs no check. After any other, each block that the roots owned at the start must
//! still be theirs, or have been freed, or else nothing may point into the areas.

use orbit_guest_runtime as guest;

use super::root::WALK_BUDGET;
use super::{Areas, walk};
use crate::encoding::take_closure;

/// Ends the call with an error if its task, which has returned, has kept a block. `freed` is how
/// many it freed, and `words` starts with the words of its views.
///
/// # Safety
///
/// As for [`Areas::view`], and the task's views are gone. So is whatever it wrote through them,
/// once this returns.
pub(crate) unsafe fn check<S, A: Areas>(freed: u64, words: &[u8]) {
    // A store with nothing to drop holds no container, and statics alone are not worth a long walk.
    let budget = match std::mem::needs_drop::<S>() {
        true => usize::MAX,
        false => WALK_BUDGET,
    };
    let count = || {
        let (mut roots, mut words) = (Vec::new(), words);
        // SAFETY: as the caller promises, and the references end with this closure.
        unsafe { A::roots(&mut || take_closure(&mut words), &mut roots) };
        walk::count_in_views(&roots, budget).filter(|_| !roots.is_empty())
    };
    let Some(after) = count() else {
        return;
    };
    // SAFETY: the views are gone, and so are the roots of the first count.
    unsafe { guest::revert_areas() };
    if count().is_some_and(|before| before as u64 > after as u64 + freed) {
        guest::report_kept_blocks();
    }
}
