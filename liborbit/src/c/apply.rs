//! Checking an update, and then applying it.

use std::ops::Range;
use std::sync::{Arc, Mutex, PoisonError};

use orbit_snapshots::Area;
use orbit_vmm_core::{RecordKind, Update, host_function};

use super::table::{Handle, Ref};
use super::{area::AREAS, boundary::call_program, ranges::Ranges, update::data_of};
use crate::{Error, Result};

/// What the updates of one call may modify.
#[derive(Clone)]
pub(super) struct Reach {
    /// Handles, so that an area that is destroyed drops out.
    pub(super) areas: Vec<Handle>,
    pub(super) allowed: Arc<Mutex<Ranges>>,
}

impl Reach {
    pub(super) fn living_areas(&self) -> impl Iterator<Item = Ref<Area>> {
        self.areas.iter().filter_map(|&area| AREAS.get(area).ok())
    }

    fn allows(&self, range: &Range<usize>) -> bool {
        let allowed = self.allowed.lock().unwrap_or_else(PoisonError::into_inner);
        allowed.covers(range)
    }
}

enum Change<'a> {
    Write { target: usize, value: &'a [u8] },
    Run { function: usize, argument: usize },
}

fn check<'a>(update: &'a Update, reach: &Reach, living: &[Ref<Area>]) -> Result<Vec<Change<'a>>> {
    let in_area = |range: &Range<usize>| {
        update.areas().iter().any(|(id, extent)| {
            extent.start <= range.start
                && range.end <= extent.end
                && living.iter().any(|area| area.id() == *id)
        })
    };
    let mut changes = Vec::new();
    for record in update.records() {
        let (target, value) = (record.target as usize, record.bytes);
        match record.kind {
            RecordKind::Data => {}
            RecordKind::Modification if value.is_empty() => {}
            RecordKind::Modification => {
                let range = target.checked_add(value.len()).map(|end| target..end);
                if !range.is_some_and(|range| in_area(&range) || reach.allows(&range)) {
                    return Err(Error::NotPermitted(format!(
                        "the update would write {} bytes at {target:#x}, outside its call's living \
                         areas and the ranges given to orbit_allow_modify",
                        value.len()
                    )));
                }
                changes.push(Change::Write { target, value });
            }
            RecordKind::Operation => {
                let function = host_function(target).ok_or_else(|| {
                    Error::NotPermitted(format!(
                        "the update would run {target:#x}, which is not code of the program or \
                         its libraries"
                    ))
                })?;
                let argument = data_of(&record);
                changes.push(Change::Run { function, argument });
            }
        }
    }
    Ok(changes)
}

/// # Safety
///
/// The program accepts any write within `reach`, and that its functions run as the task asks.
pub(super) unsafe fn apply(update: &Update, reach: &Reach) -> Result<()> {
    if update.is_inherited() {
        return Err(Error::Forked);
    }
    // These keep the memory mapped even if an operation destroys an area.
    let living: Vec<_> = reach.living_areas().collect();
    for change in check(update, reach, &living)? {
        match change {
            Change::Write { target, value } => {
                let range = target..target + value.len();
                let in_area = (living.iter())
                    .any(|area| area.base() <= target && range.end <= area.base() + area.len());
                // An operation, or another thread, may have forbidden the range and freed it.
                let allowed = (!in_area)
                    .then(|| reach.allowed.lock().unwrap_or_else(PoisonError::into_inner));
                if allowed
                    .as_ref()
                    .is_some_and(|allowed| !allowed.covers(&range))
                {
                    return Err(Error::NotPermitted(format!(
                        "{target:#x} was forbidden while the update was being applied: its earlier \
                         records stand"
                    )));
                }
                // SAFETY: the target is within reach, and `living` or the lock keeps it so.
                unsafe { write(target, value) }
            }
            Change::Run { function, argument } => {
                // SAFETY: it is the program's code, and as the caller promises.
                unsafe { call_program(argument, 0, function) };
            }
        }
    }
    Ok(())
}

/// Writes an aligned word in one store, so that other threads never see half of it.
unsafe fn write(target: usize, value: &[u8]) {
    unsafe fn word<T>(target: usize, value: &[u8]) {
        // SAFETY: the caller matched the size and the alignment.
        unsafe { (target as *mut T).write_volatile(value.as_ptr().cast::<T>().read_unaligned()) }
    }
    // SAFETY: the caller may write this many bytes there.
    unsafe {
        match (value.len(), target.is_multiple_of(value.len())) {
            (8, true) => word::<u64>(target, value),
            (4, true) => word::<u32>(target, value),
            (2, true) => word::<u16>(target, value),
            (size, _) => (target as *mut u8).copy_from(value.as_ptr(), size),
        }
    }
}
