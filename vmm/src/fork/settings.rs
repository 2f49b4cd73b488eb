//! The children's limits. They come from the environment, since the program may know nothing of Orbit.

use std::ops::RangeInclusive;
use std::time::Duration;

use crate::os::variable;
use crate::{Error, Limits, PAGE, Result};

const SECONDS: RangeInclusive<u64> = 0..=u32::MAX as u64;
const MOST_MIB: u64 = 1 << 24;

fn number(name: &str, allowed: RangeInclusive<u64>) -> Result<Option<u64>> {
    let read = |text: std::ffi::OsString| {
        let number = text.to_str().and_then(|it| it.parse().ok());
        number.filter(|it| allowed.contains(it)).ok_or_else(|| {
            Error::Invalid(format!(
                "{name} is {text:?}: it must be a whole number from {} to {}",
                allowed.start(),
                allowed.end()
            ))
        })
    };
    variable(name).map(read).transpose()
}

pub(super) fn limits() -> Result<Limits> {
    // SAFETY: it has no preconditions.
    let half_of_machine =
        || unsafe { libc::sysconf(libc::_SC_PHYS_PAGES) }.unsigned_abs() * PAGE / 2;
    let seconds = number("ORBIT_FORK_SECONDS", SECONDS)?.filter(|it| *it != 0);
    let memory = number("ORBIT_FORK_MIB", 2..=MOST_MIB)?;
    Ok(Limits {
        timeout: seconds.map(Duration::from_secs),
        memory: memory.map_or_else(half_of_machine, |it| it << 20),
        cpu_percent: number("ORBIT_FORK_CPU_PERCENT", 1..=100)?.unwrap_or(100) as u32,
        polling: Duration::ZERO,
        descriptors: 1 << 20,
        ..Limits::default()
    })
}

pub(super) fn most_copied() -> Result<u64> {
    Ok(number("ORBIT_FORK_COPY_MIB", 1..=MOST_MIB)?.unwrap_or(1024) << 20)
}

pub(super) fn time_at_exit() -> Result<Duration> {
    let seconds = number("ORBIT_FORK_EXIT_SECONDS", SECONDS)?;
    Ok(Duration::from_secs(seconds.unwrap_or(1)))
}
