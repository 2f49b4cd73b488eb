//! Stand-ins for the vDSO, whose data page cannot be mapped into a guest.
//!
//! They extrapolate the host's last reading with the time-stamp counter, slightly slow, so that an
//! answer is never ahead of the host. An old reading is renewed by asking the VMM.

use core::sync::atomic::Ordering::Relaxed;

use crate::{abi::Clock, gate, ticks};

const NANOS: u64 = 1_000_000_000;
const SYS_GETTIMEOFDAY: u64 = 96;
const SYS_TIME: u64 = 201;
const SYS_CLOCK_GETTIME: u64 = 228;

fn nanos(id: i32) -> Option<u64> {
    // SAFETY: this is the guest.
    let clock = &unsafe { gate::request() }.clock;
    let index = Clock::IDS.iter().position(|&known| known == id)?;
    let passed = ticks().wrapping_sub(clock.counter.load(Relaxed));
    if passed >= clock.valid_for.load(Relaxed) {
        return None;
    }
    let scale = if index < 2 {
        clock.scale.load(Relaxed)
    } else {
        0
    };
    Some(clock.nanos.get(index)?.load(Relaxed) + ((passed * scale) >> 32))
}

fn ask_vmm(number: u64, first: u64, second: u64) -> i64 {
    // SAFETY: this is the guest, and the VMM checks the pointers.
    unsafe { gate::call(number, [first, second, 0, 0, 0, 0]) }
}

pub(crate) extern "C" fn clock_gettime(id: i32, out: Option<&mut [u64; 2]>) -> i64 {
    match (nanos(id), out) {
        (Some(now), Some(out)) => {
            *out = [now / NANOS, now % NANOS];
            0
        }
        (_, out) => ask_vmm(
            SYS_CLOCK_GETTIME,
            i64::from(id).cast_unsigned(),
            address(out),
        ),
    }
}

pub(crate) extern "C" fn gettimeofday(out: Option<&mut [u64; 2]>, zone: u64) -> i64 {
    match (nanos(0), out) {
        (Some(now), Some(out)) if zone == 0 => {
            *out = [now / NANOS, now % NANOS / 1000];
            0
        }
        (_, out) => ask_vmm(SYS_GETTIMEOFDAY, address(out), zone),
    }
}

pub(crate) extern "C" fn time(out: Option<&mut u64>) -> i64 {
    let Some(now) = nanos(5) else {
        return ask_vmm(SYS_TIME, address(out), 0);
    };
    if let Some(out) = out {
        *out = now / NANOS;
    }
    (now / NANOS).cast_signed()
}

fn address<T>(place: Option<&mut T>) -> u64 {
    place.map_or(0, |place| core::ptr::from_mut(place) as u64)
}
