//! `fork`, in a process that has plain memory and neither an area nor an orbit.

use std::ffi::CString;
use std::io::{self, Read, Write};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};

use crate::cases::write_records;
use crate::measure::expect;
use crate::memory::{Plain, spread};
use crate::process::{self, Helper};

/// Runs `work` in a child, whose exit status says whether it returned true.
pub(crate) fn fork(work: impl FnOnce() -> bool) -> Result<libc::pid_t> {
    // SAFETY: our children use only system calls, and what glibc keeps usable after a fork.
    match unsafe { libc::fork() } {
        -1 => Err(io::Error::last_os_error()).context("cannot fork"),
        0 => {
            let status = i32::from(!work());
            // SAFETY: it has no preconditions.
            unsafe { libc::_exit(status) }
        }
        child => Ok(child),
    }
}

pub(crate) fn reap(child: libc::pid_t) -> Result<()> {
    let mut status = 0;
    // SAFETY: `status` can be written.
    let reaped = unsafe { libc::waitpid(child, &raw mut status, 0) };
    ensure!(
        reaped == child && status == 0,
        "a forked child failed with status {status:#x}"
    );
    Ok(())
}

#[derive(Serialize, Deserialize)]
struct Job {
    /// Beforehand, write to every page of so many.
    stride: Option<usize>,
    checkpoint: Option<CString>,
}

/// Both run from the start of `fork`. Neither includes the child's exit.
#[derive(Serialize, Deserialize)]
pub(crate) struct ForkTimes {
    pub(crate) pause: Duration,
    pub(crate) result: Duration,
}

/// A process that forks on request.
pub(crate) struct Forker(Helper);

impl Forker {
    /// Returns once `bytes` are resident there.
    pub(crate) fn start(bytes: usize) -> Result<Self> {
        let mut forker = Self(Helper::start(&["fork", &bytes.to_string()])?);
        forker.fork(None)?;
        Ok(forker)
    }

    /// Writes to one page in `stride`, then forks a child that sends back a word.
    pub(crate) fn fork(&mut self, stride: Option<usize>) -> Result<ForkTimes> {
        self.0.ask(&Job {
            stride,
            checkpoint: None,
        })
    }

    /// Forks a child that writes all the memory to `file`.
    pub(crate) fn checkpoint(&mut self, file: CString) -> Result<ForkTimes> {
        self.0.ask(&Job {
            stride: None,
            checkpoint: Some(file),
        })
    }
}

pub(crate) fn serve_forks(bytes: usize) -> Result<()> {
    let (mut memory, mut round) = (Plain::new(bytes)?, 0);
    process::serve(|job: Job| {
        round += 1;
        if let Some(stride) = job.stride {
            spread(memory.len(), stride, round).for_each(|word| memory[word] += 1);
        }
        let ((mut reader, mut writer), mut answer) = (io::pipe()?, [0; 8]);
        let started = Instant::now();
        let child = fork(|| {
            job.checkpoint
                .is_none_or(|file| write_records(&file, &memory).is_ok())
                && writer.write_all(&memory[0].to_ne_bytes()).is_ok()
        })?;
        let pause = started.elapsed();
        drop(writer);
        let heard = reader.read_exact(&mut answer);
        let result = started.elapsed();
        reap(child)?;
        heard?;
        expect(u64::from_ne_bytes(answer), memory[0])?;
        Ok(ForkTimes { pause, result })
    })
}
