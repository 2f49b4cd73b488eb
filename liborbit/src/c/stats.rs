//! The counters of orbits and areas, as C structs.

use std::ffi::{c_int, c_long, c_uint};

use super::boundary::{host, invalid, status};
use super::{area::AREAS, foreign, orbit::ORBITS, table::Handle};
use crate::Activity;

#[repr(C)]
struct OrbitStats {
    calls: u64,
    returned: u64,
    queued: usize,
    crashes: u64,
    timeouts: u64,
    cancelled: u64,
    restarts: u64,
    updates: u64,
    exits: u64,
    system_calls: u64,
    unsupported_system_calls: u64,
    memory_bytes: u64,
    borrowed_pages: usize,
    cpu_time_ns: u64,
    activity: c_uint,
    padding: u32,
    latency_ns: [u64; 4],
    copied_bytes: u64,
    hold: u64,
    renewals: u64,
    disturbed: u64,
    refused_system_calls: u64,
    lost_writes: u64,
    backend: u64,
}

#[repr(C)]
struct AreaStats {
    base: usize,
    size: usize,
    reserved: usize,
    written_pages: usize,
    versions: usize,
    snapshot_bytes: usize,
    frozen: usize,
    longest_hold_ns: u64,
    huge_bytes: usize,
}

#[unsafe(no_mangle)]
unsafe extern "C" fn orbit_get_stats(orbit: Handle, place: *mut OrbitStats, size: usize) -> c_int {
    status(|| {
        let stats = ORBITS.get(orbit)?.core.stats()?;
        let stats = OrbitStats {
            calls: stats.calls,
            returned: stats.returned,
            queued: stats.queued,
            crashes: stats.crashes,
            timeouts: stats.timeouts,
            cancelled: stats.cancelled,
            restarts: stats.restarts,
            updates: stats.updates,
            exits: stats.exits,
            system_calls: stats.system_calls,
            unsupported_system_calls: stats.unsupported_system_calls.values().sum(),
            memory_bytes: stats.memory,
            borrowed_pages: stats.borrowed_pages,
            cpu_time_ns: stats.cpu_time.as_nanos().try_into().unwrap_or(u64::MAX),
            activity: match stats.activity {
                Activity::Starting => 0,
                Activity::Idle => 1,
                Activity::Dead => 3,
                Activity::Paused => 4,
                _ => 2,
            },
            padding: 0,
            latency_ns: [50.0, 90.0, 99.0, 100.0].map(|percent| {
                stats
                    .latency
                    .percentile(percent)
                    .unwrap_or_default()
                    .as_nanos() as u64
            }),
            copied_bytes: stats.copied_memory,
            hold: stats.hold as u64,
            renewals: stats.renewals,
            disturbed: stats.disturbed,
            refused_system_calls: stats.refused_system_calls,
            lost_writes: stats.lost_writes,
            backend: stats.backend as u64,
        };
        // SAFETY: the header asks for a struct of this size.
        unsafe { foreign::write_versioned(place, size, &stats) }
    })
}

#[unsafe(no_mangle)]
extern "C" fn orbit_allow_parking() -> c_int {
    host(-1, || {
        crate::allow_parking();
        Ok(0)
    })
}

/// Writes and returns as `snprintf` does.
///
/// # Safety
///
/// `place` is null or has `room` bytes.
unsafe fn print(what: &str, text: &str, place: *mut u8, room: usize) -> crate::Result<c_long> {
    if let Some(most) = room.checked_sub(1) {
        if place.is_null() {
            return Err(invalid(format!("the buffer for {what} is NULL")));
        }
        let size = text.len().min(most);
        // SAFETY: as the caller promises.
        unsafe {
            place.copy_from_nonoverlapping(text.as_ptr(), size);
            place.add(size).write(0);
        }
    }
    Ok(text.len().try_into().unwrap_or(c_long::MAX))
}

#[unsafe(no_mangle)]
unsafe extern "C" fn orbit_metrics(place: *mut u8, room: usize) -> c_long {
    host(-1, || {
        // SAFETY: the header asks for a buffer with this much room.
        Ok(unsafe { print("the metrics", &crate::metrics(), place, room) }?)
    })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn orbit_last_refusal(orbit: Handle, place: *mut u8, room: usize) -> c_long {
    host(-1, || {
        let text = ORBITS.get(orbit)?.core.stats()?.last_refusal;
        // SAFETY: the header asks for a buffer with this much room.
        Ok(unsafe { print("the refusal", &text.unwrap_or_default(), place, room) }?)
    })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn orbit_borrowed_pages(orbit: Handle, place: *mut usize, room: usize) -> c_long {
    host(-1, || {
        let pages = ORBITS.get(orbit)?.core.borrowed_pages()?;
        if room != 0 {
            if place.is_null() {
                return Err(invalid("the array for the pages is NULL").into());
            }
            // SAFETY: the header asks for an array with this much room.
            unsafe { place.copy_from_nonoverlapping(pages.as_ptr(), pages.len().min(room)) };
        }
        Ok(pages.len().try_into().unwrap_or(c_long::MAX))
    })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn orbit_area_get_stats(
    area: Handle,
    place: *mut AreaStats,
    size: usize,
) -> c_int {
    status(|| {
        let area = AREAS.get(area)?;
        let stats = area.stats();
        let stats = AreaStats {
            base: area.base(),
            size: stats.len,
            reserved: area.reserved(),
            written_pages: stats.written_pages,
            versions: stats.versions,
            snapshot_bytes: stats.snapshot_bytes,
            frozen: stats.frozen.map_or(0, |reason| reason as usize),
            longest_hold_ns: stats.longest_hold.as_nanos() as u64,
            huge_bytes: stats.huge_bytes,
        };
        // SAFETY: the header asks for a struct of this size.
        unsafe { foreign::write_versioned(place, size, &stats) }
    })
}
