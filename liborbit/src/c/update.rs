//! Updates in the host: pulling, reading and releasing them.

use std::ffi::{c_int, c_long, c_uint};
use std::{ptr::null, sync::OnceLock, time::Duration};

use orbit_vmm_core::RecordKind;

use super::apply::{Reach, apply};
use super::boundary::{anywhere, host, invalid, status};
use super::call::{FUTURES, timeout};
use super::table::{Handle, Kind, Ref, Table};
use super::{failure::Failure, task};
use crate::{Result, is_inside};

static UPDATES: Table<Update> = Table::new(Kind::Update);

struct Update {
    core: orbit_vmm_core::Update,
    reach: Reach,
    /// Listed at first use, so that a pull takes no time by their number.
    records: OnceLock<Vec<Record>>,
}

/// `orbit_record`, and a word that C does not see.
#[repr(C)]
struct Record {
    kind: c_uint,
    data: usize,
    size: usize,
    target: usize,
}

/// A record's bytes or, for an operation that has none, the pointer that the task gave.
pub(super) fn data_of(record: &orbit_vmm_core::Record<'_>) -> usize {
    match (record.kind, record.bytes) {
        (RecordKind::Operation, []) => record.extra as usize,
        (_, bytes) => bytes.as_ptr() as usize,
    }
}

impl Update {
    fn new(core: orbit_vmm_core::Update, reach: Reach) -> Self {
        Self {
            core,
            reach,
            records: OnceLock::new(),
        }
    }

    fn records(&self) -> &[Record] {
        let records = self.core.records().map(|record| Record {
            kind: record.kind as c_uint,
            data: data_of(&record),
            size: record.bytes.len(),
            target: record.target as usize,
        });
        self.records.get_or_init(|| records.collect())
    }

    fn index_of(&self, record: *const Record) -> Result<usize> {
        let offset = record.addr().wrapping_sub(self.records().as_ptr().addr());
        let index = offset / size_of::<Record>();
        match self.records().get(index) {
            Some(found) if std::ptr::eq(found, record) => Ok(index),
            _ => Err(invalid("the record is not one of this update's")),
        }
    }

    fn record(&self, index: usize) -> *const Record {
        self.records().get(index).map_or(null(), std::ptr::from_ref)
    }
}

/// Refuses what cannot be the address of the caller's `orbit_update`.
fn check_place(update: *const Handle) -> Result<()> {
    let as_handle = Handle(update as u64);
    if update.is_null() || as_handle.is(Kind::Draft) {
        return Err(as_handle.refuse(Kind::Update));
    }
    Ok(())
}

/// # Safety
///
/// `update` is null, came from `orbit_update_create`, or points at an `orbit_update`.
unsafe fn pulled(update: *const Handle) -> Result<Ref<Update>> {
    check_place(update)?;
    // SAFETY: as the caller promises.
    match unsafe { update.read() } {
        Handle::NULL => Err(invalid("the update is empty: released, or never pulled")),
        handle => UPDATES.get(handle),
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn pull_orbit(future: Handle, update: *mut Handle) -> c_long {
    // SAFETY: the two ask the same of their callers.
    unsafe { orbit_pull_wait(future, -1, update) }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn orbit_pull_wait(future: Handle, limit: c_int, update: *mut Handle) -> c_long {
    host(-1, || {
        check_place(update)?;
        // SAFETY: the header asks for such a struct.
        let fill = |handle| unsafe { update.write(handle) };
        fill(Handle::NULL);
        let future = FUTURES.get(future)?;
        let answer = match future.core.pull(timeout(limit)) {
            Ok(Some(core)) => {
                fill(UPDATES.insert(Update::new(core, future.reach.clone()))?);
                Ok(1)
            }
            // It may have failed since the pull looked.
            Ok(None) if future.core.is_drained() => (future.core.wait(Some(Duration::ZERO)))
                .map(|_| 0)
                .map_err(Failure::from),
            Ok(None) => Err(Failure::Pending),
            Err(error) => Err(error.into()),
        };
        // SAFETY: we were handed the future.
        unsafe { future.thaw(!matches!(answer, Ok(1) | Err(Failure::Pending)), limit != 0) };
        answer
    })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn orbit_update_first(update: *const Handle) -> *const Record {
    // SAFETY: the header asks for such a struct.
    host(null(), || Ok(unsafe { pulled(update) }?.record(0)))
}

#[unsafe(no_mangle)]
unsafe extern "C" fn orbit_update_next(
    update: *const Handle,
    last: *const Record,
) -> *const Record {
    host(null(), || {
        // SAFETY: the header asks for such a struct.
        let update = unsafe { pulled(update) }?;
        Ok(update.record(update.index_of(last)? + 1))
    })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn orbit_record_target(update: *const Handle, record: *const Record) -> usize {
    host(0, || {
        // SAFETY: the header asks for such a struct.
        let update = unsafe { pulled(update) }?;
        Ok(update.records()[update.index_of(record)?].target)
    })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn orbit_apply(update: *const Handle) -> c_int {
    // SAFETY: the header asks for such a struct, and its caller has chosen to trust the update.
    status(|| unsafe { pulled(update).and_then(|update| apply(&update.core, &update.reach)) })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn orbit_update_release(update: *mut Handle) {
    if update.is_null() {
        return;
    }
    anywhere((), || {
        if is_inside() {
            return Ok(task::take_draft(Handle(update as u64)).map(drop)?);
        }
        check_place(update)?;
        // SAFETY: the header asks for such a struct.
        match unsafe { update.replace(Handle::NULL) } {
            Handle::NULL => Ok(()),
            handle => Ok(UPDATES.close(handle).map(drop)?),
        }
    });
}
