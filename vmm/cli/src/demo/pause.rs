//! How long a snapshot holds up its caller, by `fork` and by orbit.

use std::hint::black_box;
use std::io;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use orbit::{Area, Orbit, collections};

const LARGE: usize = 256 << 20;
pub(super) const LARGE_NAME: &str = "256 MiB of data";

pub(super) fn of_fork() -> Result<Duration> {
    let started = Instant::now();
    // SAFETY: the child only exits.
    let child = unsafe { libc::fork() };
    let paused = started.elapsed();
    match child {
        -1 => return Err(io::Error::last_os_error()).context("cannot fork"),
        // SAFETY: it has no preconditions.
        0 => unsafe { libc::_exit(0) },
        // SAFETY: the status is not asked for.
        _ => unsafe { libc::waitpid(child, std::ptr::null_mut(), 0) },
    };
    Ok(paused)
}

pub(super) fn of_large_fork() -> Result<Duration> {
    let _resident = black_box(vec![1_u8; LARGE]);
    of_fork()
}

pub(super) fn of_large_snapshot(orbit: &Orbit) -> Result<Duration> {
    let mut area = Area::new(collections::Vec::new_in)?;
    area.reserve(LARGE >> 12);
    (0..LARGE >> 12).for_each(|_| area.push([1_u8; 1 << 12]));
    let started = Instant::now();
    let call = orbit.call_async(&area, |pages| pages[0][0])?;
    let paused = started.elapsed();
    area[0][0] = 2;
    ensure!(
        call.wait()? == 1,
        "a call saw a write that came after its snapshot"
    );
    Ok(paused)
}
