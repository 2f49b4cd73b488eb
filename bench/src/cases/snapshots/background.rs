//! The processor time that Orbit's background thread takes beside a busy server.

use std::fs;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use orbit::Orbit;

use super::subject::{Kind, Subject, Written};
use crate::measure::{Run, Samples};
use crate::memory::{self, MIB, PAGE};
use crate::report::{Row, Unit};

/// The process's time, less that of the threads that are not the background's. What is left
/// includes the short-lived threads that it starts.
fn background_time() -> Result<f64> {
    let clock = |id| {
        // SAFETY: all zeros is a time, and the call only writes it.
        unsafe {
            let mut time: libc::timespec = std::mem::zeroed();
            libc::clock_gettime(id, &raw mut time);
            time.tv_sec as f64 + time.tv_nsec as f64 / 1e9
        }
    };
    let mut others = 0.0;
    for thread in fs::read_dir("/proc/self/task")? {
        let thread = thread?;
        let name = fs::read_to_string(thread.path().join("comm")).unwrap_or_default();
        let id: i32 = (thread.file_name().to_str().and_then(|id| id.parse().ok()))
            .context("a thread has no number")?;
        if !["orbit-snapshots\n", "orbit-proc\n", ""].contains(&&*name) {
            // This is how the kernel numbers the clock of a thread's processor time.
            others += clock(!id << 3 | 6);
        }
    }
    Ok(clock(libc::CLOCK_PROCESS_CPUTIME_ID) - others)
}

pub(crate) fn background(run: &mut Run) -> Result<()> {
    let (size, length) = run.pick(
        (64 * MIB, Duration::from_secs(2)),
        (8 * MIB, Duration::from_millis(20)),
    );
    let (orbit, mut subject) = (Orbit::new("checker")?, Subject::new(Kind::Default, size)?);
    let (stride, mut round) = ((size / PAGE).div_ceil(5), 0);
    subject.call(&orbit, Written { stride, round })?;
    subject.rest();
    for rate in run.pick(&[2, 10, 100, 1000][..], &[100]) {
        let mut shares = Samples::new("orbit", Unit::Count);
        for _ in 0..run.pick(3, 1) {
            let (before, started) = (background_time()?, Instant::now());
            while started.elapsed() < length {
                let next = Instant::now() + Duration::from_secs(1) / *rate;
                round += 1;
                subject.write(Written { stride, round });
                subject.call(&orbit, Written { stride, round })?;
                while Instant::now() < next {
                    std::hint::spin_loop();
                }
            }
            shares.push(100.0 * (background_time()? - before) / started.elapsed().as_secs_f64());
        }
        let label = format!("{}, {rate} calls a second", memory::show(size));
        run.add(Row::new(label, &shares).limit(1.0));
    }
    Ok(())
}
