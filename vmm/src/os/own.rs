//! The addresses of all [`Mapping`](super::Mapping)s, by which a fork tells them from the program's.

use std::ops::Range;

use orbit_process::fork::PerProcess;
use orbit_process::heap_bypass::HeapBypass;

use crate::ranges::{overlap, without};

static OWN: PerProcess<Vec<Range<u64>>> = PerProcess::new();

/// Runs `work` on them, in no order. None is unmapped meanwhile.
pub(crate) fn with_own_mappings<T>(work: impl FnOnce(&[Range<u64>]) -> T) -> T {
    work(&OWN.lock())
}

pub(super) fn add(range: Range<u64>) {
    let _bypass = HeapBypass::enter();
    OWN.lock().push(range);
}

/// Strikes out `range`, and runs `unmap` in the same step.
pub(super) fn remove<T>(range: Range<u64>, unmap: impl FnOnce() -> T) -> T {
    let _bypass = HeapBypass::enter();
    let mut own = OWN.lock();
    let cut: Vec<_> = (own.extract_if(.., |it| !overlap(it, &range).is_empty())).collect();
    own.extend(
        cut.iter()
            .flat_map(|it| without(it, std::slice::from_ref(&range))),
    );
    unmap()
}
