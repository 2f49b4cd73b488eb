//! The rate of the time-stamp counter, which only KVM would tell.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::os::{read_clock, ticks};

/// The rate is measured until its error is below one part in this many. A task's clock runs slow by
/// ten times as much, and so stays behind the host's.
const PRECISION: u64 = 10_000;
/// Where the clock is slow to read, tasks do not use the rate to keep time.
const LONGEST_NANOS: u64 = 5_000_000;

/// The counter and the clock at one moment.
#[derive(Clone, Copy, Debug)]
pub(super) struct Reading {
    ticks: u64,
    nanos: u64,
    /// By how many ticks the two may be apart.
    error: u64,
}

impl Reading {
    pub(super) fn now() -> Self {
        let read = || {
            let (before, time, after) = (ticks(), read_clock(libc::CLOCK_MONOTONIC_RAW), ticks());
            let error = after.wrapping_sub(before) / 2;
            Self {
                ticks: before.wrapping_add(error),
                nanos: time.as_nanos() as u64,
                error,
            }
        };
        let better = |best: Self, next: Self| if next.error < best.error { next } else { best };
        (0..4).map(|_| read()).fold(read(), better)
    }

    /// The ticks in a millisecond, and whether that is exact enough to keep time by.
    pub(super) fn rate(self) -> (u64, bool) {
        static KNOWN: AtomicU64 = AtomicU64::new(0);
        while KNOWN.load(Relaxed) == 0 {
            let now = Self::now();
            let (ticks, nanos) = (now.ticks.wrapping_sub(self.ticks), now.nanos - self.nanos);
            let rate = (u128::from(ticks) * 1_000_000 / u128::from(nanos.max(1))).max(1) as u64;
            let is_exact = (self.error + now.error) < ticks / PRECISION;
            if is_exact || nanos > LONGEST_NANOS {
                KNOWN.store(rate << 1 | u64::from(is_exact), Relaxed);
            }
        }
        let known = KNOWN.load(Relaxed);
        (known >> 1, known & 1 != 0)
    }
}
