//! How long a snapshot holds up its caller, by `fork` and by orbit.

use std::hint::black_box;
use std::io;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use orbit::{Area, Orbit, collections};

const LARGE: usize = 256 << 20;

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

/// With the data in 4 KiB pages, and in huge ones as far as the kernel gives them.
pub(super) fn of_large_forks() -> Result<[Duration; 2]> {
    let [small, huge] = [libc::MADV_NOHUGEPAGE, libc::MADV_HUGEPAGE].map(|advice| {
        let mut data = Vec::<u8>::with_capacity(LARGE);
        let page = data.as_mut_ptr().map_addr(|start| start & !4095);
        // SAFETY: the advice changes no contents.
        unsafe { libc::madvise(page.cast(), LARGE, advice) };
        data.resize(LARGE, 1);
        let _resident = black_box(data);
        of_fork()
    });
    Ok([small?, huge?])
}

pub(super) fn of_large_snapshot(orbit: &Orbit) -> Result<Duration> {
    let mut area = Area::new(collections::Vec::new_in)?;
    area.reserve(LARGE >> 12);
    (0..LARGE >> 12).for_each(|_| area.push([1_u8; 1 << 12]));
    // A server's data has been there for a while, and so has turned into huge pages.
    let mut huge = usize::MAX;
    while std::mem::replace(&mut huge, area.stats().huge_bytes) != huge {
        std::thread::sleep(Duration::from_millis(50));
    }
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
