//! Clocks and sleeps.
//!
//! Every sleep is to an absolute time, so interruptions do not lengthen it. The CPU clock of the
//! orbit's thread serves as the process's, and as that of each of the task's threads.

use std::time::{Duration, Instant};

use libc::{CLOCK_BOOTTIME, CLOCK_MONOTONIC, CLOCK_REALTIME, CLOCK_TAI, CLOCK_THREAD_CPUTIME_ID};
use syscalls::{Errno, Sysno};

use super::Call;
use crate::outcome::{Result, fail};
use crate::raw::syscall;
use crate::threads::{Sleeper, Wait};

/// The unit of a time's second word, in nanoseconds.
#[derive(Clone, Copy)]
pub(super) enum Unit {
    Nano = 1,
    Micro = 1000,
}

/// A negative count means no time-out.
pub(super) fn from_milliseconds(count: i32) -> Option<Duration> {
    u64::try_from(count).ok().map(Duration::from_millis)
}

/// A `struct timespec`.
pub(super) fn to_words(time: Duration) -> [u64; 2] {
    [
        time.as_secs().min(i64::MAX.cast_unsigned()),
        time.subsec_nanos().into(),
    ]
}

pub(super) fn from_words([seconds, fraction]: [u64; 2], unit: Unit) -> Result<Duration> {
    let nanos = fraction.saturating_mul(unit as u64);
    // Only `select` carries whole seconds over from the fraction.
    let too_large = matches!(unit, Unit::Nano) && nanos >= 1_000_000_000;
    if (seconds | fraction).cast_signed() < 0 || too_large {
        return fail(Errno::EINVAL);
    }
    Ok(Duration::from_secs(seconds).saturating_add(Duration::from_nanos(nanos)))
}

fn now(clock: i32) -> Result<Duration> {
    let mut time = libc::timespec {
        tv_sec: 0,
        tv_nsec: 0,
    };
    // SAFETY: `time` is a `struct timespec`.
    if unsafe { libc::clock_gettime(clock, &raw mut time) } != 0 {
        return fail(Errno::EINVAL);
    }
    from_words(
        [time.tv_sec.cast_unsigned(), time.tv_nsec.cast_unsigned()],
        Unit::Nano,
    )
}

impl Call<'_> {
    fn host_clock(&self, clock: i32) -> Result<i32> {
        match clock {
            libc::CLOCK_PROCESS_CPUTIME_ID => Ok(CLOCK_THREAD_CPUTIME_ID),
            CLOCK_REALTIME..=CLOCK_BOOTTIME | CLOCK_TAI => Ok(clock),
            // A negative id holds a process or thread id, or with these low bits a descriptor.
            ..0 if clock & 3 != 3 && self.is_self(!(clock >> 3)) => Ok(CLOCK_THREAD_CPUTIME_ID),
            _ => fail(Errno::EINVAL),
        }
    }

    pub(super) fn clock_time(&mut self, clock: i32, into: u64) -> Result {
        let clock = self.host_clock(clock)?;
        let mut time = now(clock)?;
        if clock == CLOCK_THREAD_CPUTIME_ID {
            time += self.guest.time_elsewhere();
        }
        self.guest.put(into, &to_words(time))
    }

    pub(super) fn clock_resolution(&mut self, clock: i32, into: u64) -> Result {
        let (clock, mut resolution) = (self.host_clock(clock)?, [0_u64; 2]);
        // SAFETY: `resolution` is a `struct timespec`.
        unsafe { syscall!(Sysno::clock_getres, clock, &raw mut resolution) }?;
        self.guest.put_optional(into, &resolution)
    }

    pub(super) fn time_of_day(&mut self, into: u64, zone: u64) -> Result {
        let time = now(CLOCK_REALTIME)?;
        self.guest
            .put_optional(into, &[time.as_secs(), time.subsec_micros().into()])?;
        self.guest.put_optional(zone, &[0_i32; 2])
    }

    pub(super) fn seconds(&mut self, into: u64) -> Result {
        // The host's `time` reads the coarse clock, and must not seem to lag behind the task's.
        let seconds = now(libc::CLOCK_REALTIME_COARSE)?.as_secs();
        self.guest.put_optional(into, &seconds)?;
        Ok(seconds as usize)
    }

    /// Runs a wait with the time-out at `address`, and stores there what remains of it.
    pub(super) fn timed(
        &mut self,
        address: u64,
        unit: Unit,
        wait: impl FnOnce(&mut Self, Option<Duration>) -> Result,
    ) -> Result {
        let Some(words) = self.guest.get_optional(address)? else {
            return wait(self, None);
        };
        let (limit, started) = (from_words(words, unit)?, self.began());
        let ready = wait(self, Some(limit))?;
        let [seconds, nanos] = to_words(limit.saturating_sub(started.elapsed()));
        // Linux, too, tolerates a time-out in read-only memory.
        let _ = self.guest.put(address, &[seconds, nanos / unit as u64]);
        Ok(ready)
    }

    pub(super) fn sleep(&mut self, clock: i32, absolute: bool, address: u64) -> Result {
        if ![CLOCK_REALTIME, CLOCK_MONOTONIC, CLOCK_BOOTTIME, CLOCK_TAI].contains(&clock) {
            return fail(Errno::EINVAL);
        }
        let time = from_words(self.guest.get(address)?, Unit::Nano)?;
        self.sleep_for(clock, absolute, time, None)
    }

    /// Returns once the time has come. If `futex` is woken first, the call returns zero instead.
    pub(super) fn sleep_for(
        &mut self,
        clock: i32,
        absolute: bool,
        time: Duration,
        futex: Option<Sleeper>,
    ) -> Result {
        // Setting the date does not change the length of a relative sleep.
        let clock = if absolute || clock == CLOCK_BOOTTIME {
            clock
        } else {
            CLOCK_MONOTONIC
        };
        let end = match absolute {
            true => time,
            false => {
                let left = time.saturating_sub(self.began().elapsed());
                now(clock)?.saturating_add(left)
            }
        };
        if self.has_company() {
            let left = end.saturating_sub(now(clock)?);
            if left.is_zero() {
                return Ok(0);
            }
            return self.block(Wait {
                futex,
                until: Instant::now().checked_add(left),
                ..Wait::default()
            });
        }
        let until = to_words(end);
        // SAFETY: `until` is a `struct timespec`.
        self.guest.retry(|| unsafe {
            syscall!(
                Sysno::clock_nanosleep,
                clock,
                libc::TIMER_ABSTIME,
                &raw const until,
                0
            )
        })
    }
}
