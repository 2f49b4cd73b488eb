//! Calls and their futures.

use std::ffi::{c_int, c_long, c_uint};
use std::os::fd::AsRawFd;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use orbit_snapshots::{Area, Take};
use orbit_vmm_core::{Admission, Request, Snapshots};

use super::apply::Reach;
use super::area::{AREAS, thaw};
use super::boundary::{host, invalid, set_errno, status};
use super::orbit::{ORBITS, Orbit};
use super::table::{Handle, Kind, Ref, Table};
use super::{failure::Failure, foreign, task};
use crate::Result;
use crate::limits::{MAX_AREAS, MAX_ARGUMENT};

const FULL_SNAPSHOT: c_uint = 1;
const SKIP_IF_BUSY: c_uint = 2;
const SKIP_SAME_ARG: c_uint = 4;
const REPLACE_QUEUED: c_uint = 8;
const WITH_GLOBALS: c_uint = 16;
const WRITERS_HELD: c_uint = 128;
const FAIL_IF_CHANGED: c_uint = 32;
const ALL_FLAGS: c_uint = 31 | FAIL_IF_CHANGED | WRITERS_HELD;

pub(super) static FUTURES: Table<Future> = Table::new(Kind::Future);

pub(super) struct Future {
    pub(super) core: orbit_vmm_core::Future,
    pub(super) reach: Reach,
    /// The call names an exclusive area, and no function has reported its end yet.
    may_thaw: AtomicBool,
}

impl Future {
    /// Thaws the call's exclusive areas. `ended` says that C is about to hear of the call's end,
    /// after which it promises nothing when it hands us this future.
    ///
    /// # Safety
    ///
    /// The running C function was handed this future.
    pub(super) unsafe fn thaw(&self, ended: bool, may_wait: bool) {
        if !self.may_thaw.load(Relaxed) || self.core.check_caller().is_err() {
            return;
        }
        if ended {
            self.may_thaw.store(false, Relaxed);
        }
        for area in self.reach.living_areas() {
            // SAFETY: as the caller promises.
            unsafe { thaw(&area, may_wait) };
        }
    }
}

/// The parameters that the three ways to call have in common.
struct Call {
    flags: c_uint,
    narea: usize,
    areas: *const Handle,
    function: usize,
    argument: *const u8,
    size: usize,
}

impl Call {
    /// A `caller_stack` says that the running C function lasts until the call has ended.
    ///
    /// # Safety
    ///
    /// The fields are what a C function was handed, as the header describes them.
    unsafe fn submit(
        &self,
        orbit: &Orbit,
        caller_stack: u64,
    ) -> Result<(orbit_vmm_core::Future, Vec<Ref<Area>>)> {
        foreign::check_flags("a call", self.flags, ALL_FLAGS)?;
        let waits = caller_stack != 0;
        let has = |flag| self.flags & flag != 0;
        let function = match (self.function, orbit.entry) {
            (0, 0) => return Err(invalid("the call has no function, and its orbit no entry")),
            (0, function) | (function, _) => function,
        };
        let what = "the argument's size in bytes";
        // SAFETY: as the caller promises.
        let (argument, handles) = unsafe {
            let argument = foreign::array(what, self.argument, self.size, MAX_ARGUMENT)?;
            (argument, self.handles()?)
        };
        let areas = handles.iter().map(|&handle| AREAS.get(handle));
        let areas = areas.collect::<Result<Vec<_>>>()?;
        let request = Request {
            entry: task::run_task,
            function: function as u64,
            argument: argument.to_vec(),
            admission: Admission {
                skip_if_busy: has(SKIP_IF_BUSY),
                skip_if_same: has(SKIP_SAME_ARG),
                replace_queued: has(REPLACE_QUEUED),
            },
            unbind: has(FULL_SNAPSHOT),
            globals: has(WITH_GLOBALS),
            writers_held: has(WRITERS_HELD),
            fails_if_changed: has(FAIL_IF_CHANGED),
            caller_stack,
            keeps_updates: !waits,
        };
        let snapshots = |snapshots: &mut Snapshots| {
            areas.iter().try_for_each(|area| {
                let take = Take {
                    full: has(FULL_SNAPSHOT),
                    still: waits && area.is_exclusive(),
                };
                if !area.is_exclusive() {
                    return snapshots.take(area, take);
                }
                // SAFETY: ORBIT_AREA_EXCLUSIVE promises that nobody writes during this function.
                snapshots.push(unsafe { area.snapshot_quiet(take) }?);
                Ok(())
            })
        };
        Ok((orbit.core.call(request, areas.len(), snapshots)?, areas))
    }

    unsafe fn handles(&self) -> Result<&[Handle]> {
        let what = "the number of areas in the call";
        // SAFETY: the caller promises what `submit` asks.
        unsafe { foreign::array(what, self.areas, self.narea, MAX_AREAS) }
    }

    /// # Safety
    ///
    /// As for [`Self::submit`].
    unsafe fn run(&self, orbit: Handle, caller_stack: u64) -> c_long {
        let result = host(None, || {
            // SAFETY: as the caller promises.
            let (future, areas) = unsafe { self.submit(&*ORBITS.get(orbit)?, caller_stack) }?;
            let reply = future.wait(None).map_err(Failure::from);
            let result = reply.and_then(|reply| Ok(reply.ok_or(Failure::Pending)?.value));
            if result.is_err() {
                // If the wait itself was refused, the call must not outlast its still areas.
                let _ = future.cancel();
            }
            // SAFETY: we were handed the areas.
            areas.iter().for_each(|area| unsafe { thaw(area, true) });
            result.map(Some)
        });
        result.inspect(|_| set_errno(0)).unwrap_or(-1)
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn orbit_call(
    orbit: Handle,
    narea: usize,
    areas: *const Handle,
    function: usize,
    argument: *const u8,
    size: usize,
) -> c_long {
    // SAFETY: the two ask the same of their callers.
    unsafe { orbit_call_with(orbit, 0, narea, areas, function, argument, size) }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn orbit_call_with(
    orbit: Handle,
    flags: c_uint,
    narea: usize,
    areas: *const Handle,
    function: usize,
    argument: *const u8,
    size: usize,
) -> c_long {
    let call = Call {
        flags,
        narea,
        areas,
        function,
        argument,
        size,
    };
    // SAFETY: the caller passes what the header asks for.
    crate::call::below_caller(|stack| unsafe { call.run(orbit, stack) })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn orbit_call_async(
    orbit: Handle,
    flags: c_uint,
    narea: usize,
    areas: *const Handle,
    function: usize,
    argument: *const u8,
    size: usize,
) -> Handle {
    let call = Call {
        flags,
        narea,
        areas,
        function,
        argument,
        size,
    };
    host(Handle::NULL, || {
        let orbit = ORBITS.get(orbit)?;
        // SAFETY: the caller passes what the header asks for.
        let ((core, areas), handles) = unsafe { (call.submit(&orbit, 0)?, call.handles()?) };
        Ok(FUTURES.insert(Future {
            core,
            reach: Reach {
                areas: handles.to_vec(),
                allowed: orbit.allowed.clone(),
            },
            may_thaw: areas.iter().any(|area| area.is_exclusive()).into(),
        })?)
    })
}

/// How long to wait. A negative time is for ever, as in `poll`.
pub(super) fn timeout(milliseconds: c_int) -> Option<Duration> {
    milliseconds.try_into().ok().map(Duration::from_millis)
}

#[unsafe(no_mangle)]
unsafe extern "C" fn orbit_future_get(future: Handle, result: *mut c_long) -> c_int {
    // SAFETY: the two ask the same of their callers.
    unsafe { orbit_future_wait(future, -1, result) }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn orbit_future_wait(future: Handle, limit: c_int, result: *mut c_long) -> c_int {
    host(-1, || {
        let future = FUTURES.get(future)?;
        let reply = future.core.wait(timeout(limit)).transpose();
        // SAFETY: we were handed the future.
        unsafe { future.thaw(reply.is_some(), limit != 0) };
        let value = reply.ok_or(Failure::Pending)??.value;
        if !result.is_null() {
            // SAFETY: the header asks for null or a `long`.
            unsafe { result.write(value) };
        }
        Ok(0)
    })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn orbit_future_changes(
    future: Handle,
    place: *mut [usize; 3],
    size: usize,
) -> c_int {
    host(-1, || {
        let future = FUTURES.get(future)?;
        let ended = future.core.wait(Some(Duration::ZERO));
        let Some(found) = future.core.changes() else {
            ended?.ok_or(Failure::Pending)?;
            return Err(invalid("this call was not compared with the host: use ORBIT_FRESH or ORBIT_FAIL_IF_CHANGED").into());
        };
        let fields = [
            found.changed_pages,
            found.late_pages,
            found.example.unwrap_or(0),
        ];
        // SAFETY: the header asks for a struct of this size.
        unsafe { foreign::write_versioned(place, size, &fields) }?;
        Ok(found.any().into())
    })
}

#[unsafe(no_mangle)]
extern "C" fn orbit_future_fd(future: Handle) -> c_int {
    host(-1, || {
        Ok(FUTURES.get(future)?.core.descriptor()?.as_raw_fd())
    })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn orbit_future_cancel(future: Handle) -> c_int {
    status(|| {
        let future = FUTURES.get(future)?;
        future.core.cancel()?;
        // SAFETY: we were handed the future.
        unsafe { future.thaw(false, false) };
        Ok(())
    })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn orbit_future_free(future: Handle) {
    if future != Handle::NULL {
        // SAFETY: we were handed the future.
        let thaw = |last: Ref<Future>| unsafe { last.thaw(true, true) };
        status(|| FUTURES.close(future).map(thaw));
    }
}
