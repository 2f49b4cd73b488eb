//! `fork`, in a process that has plain memory and neither an area nor an orbit.

use std::ffi::CString;
use std::io::{self, Read, Write};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};

use crate::cases::write_records;
use crate::measure::{Samples, expect};
use crate::memory::{Pages, Plain, spread, sum};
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

/// What a child does before it answers.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) enum Work {
    Nothing,
    /// It writes all the memory to this file.
    Checkpoint(CString),
    /// It adds up all the memory.
    Sum,
}

#[derive(Serialize, Deserialize)]
struct Job {
    /// Beforehand, write to every page of so many.
    stride: Option<usize>,
    work: Work,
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
    pub(crate) fn start(bytes: usize, pages: Pages) -> Result<Self> {
        let role = ["fork", &bytes.to_string(), pages.word()];
        let mut forker = Self(Helper::start(&role, &[])?);
        forker.fork(None)?;
        Ok(forker)
    }

    /// Writes to one page in `stride`, then forks a child that sends back a word.
    pub(crate) fn fork(&mut self, stride: Option<usize>) -> Result<ForkTimes> {
        let work = Work::Nothing;
        self.0.ask(&Job { stride, work })
    }

    pub(crate) fn run(&mut self, work: Work) -> Result<ForkTimes> {
        self.0.ask(&Job { stride: None, work })
    }
}

/// One forker for each size of page.
pub(crate) struct Forkers(pub(crate) [Forker; 2]);

impl Forkers {
    pub(crate) fn start(bytes: usize) -> Result<Self> {
        let [small, huge] = Pages::BOTH.map(|pages| Forker::start(bytes, pages));
        Ok(Self([small?, huge?]))
    }

    /// Adds a pause of each to `pauses`.
    pub(crate) fn pause(&mut self, stride: usize, pauses: &mut [Samples; 2]) -> Result<()> {
        (self.0.iter_mut().zip(pauses)).try_for_each(|(forker, pauses)| {
            (forker.fork(Some(stride))).map(|times| pauses.push_time(times.pause))
        })
    }
}

/// Empty samples of a time, for each size of page.
pub(crate) fn fork_times() -> [Samples; 2] {
    Pages::BOTH.map(|pages| Samples::times(pages.fork_name()))
}

pub(crate) fn serve_forks(bytes: usize, pages: Pages) -> Result<()> {
    let (mut memory, mut round) = (Plain::in_pages(bytes, pages)?, 0);
    process::serve(|job: Job| {
        round += 1;
        if let Some(stride) = job.stride {
            spread(memory.len(), stride, round).for_each(|word| memory[word] += 1);
        }
        let ((mut reader, mut writer), mut answer) = (io::pipe()?, [0; 8]);
        let started = Instant::now();
        let child = fork(|| {
            let is_done = match &job.work {
                Work::Nothing => true,
                Work::Checkpoint(file) => write_records(file, &memory).is_ok(),
                Work::Sum => sum(&memory) != 0,
            };
            is_done && writer.write_all(&memory[0].to_ne_bytes()).is_ok()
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
