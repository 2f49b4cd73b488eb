//! Lends the guest the host's clocks, so that most readings take no exit.

use std::sync::atomic::Ordering::Relaxed;

use orbit_guest_runtime::abi::Clock;

use crate::os::{read_clock, ticks};

/// How long one reading serves. With [`SLOW_BY`] it bounds the error to 10 µs.
const VALID_MILLIS: u64 = 10;
/// The guest's clock runs slow by one part in this many. NTP bends the host's by half that at most.
const SLOW_BY: u64 = 1000;

/// The rate of a time-stamp counter that is fit to keep time.
#[derive(Clone, Copy, Debug)]
pub(crate) struct ClockRate {
    ticks_per_milli: u64,
}

impl ClockRate {
    /// The kernel keeps time by the counter only if it is steady, and the same on all processors.
    pub(crate) fn if_trusted(ticks_per_milli: u64) -> Option<Self> {
        let source =
            std::fs::read("/sys/devices/system/clocksource/clocksource0/current_clocksource");
        (source.ok()? == b"tsc\n").then_some(Self { ticks_per_milli })
    }

    /// Takes a new reading. The guest must not be running a task.
    pub(crate) fn renew(self, clock: &Clock) {
        for (nanos, id) in clock.nanos.iter().zip(Clock::IDS) {
            nanos.store(read_clock(id).as_nanos() as u64, Relaxed);
        }
        clock.counter.store(ticks(), Relaxed);
        let scale = (1_000_000 << 32) / self.ticks_per_milli;
        clock.scale.store(scale - scale / SLOW_BY, Relaxed);
        clock
            .valid_for
            .store(VALID_MILLIS * self.ticks_per_milli, Relaxed);
    }
}
