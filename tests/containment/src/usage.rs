//! What this process holds of the things that could leak.

use std::time::{Duration, Instant};
use std::{fmt, fs};

/// A count of the process's resources.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Usage {
    /// Open descriptors.
    pub descriptors: usize,
    /// Threads.
    pub threads: usize,
    /// POSIX timers.
    pub timers: usize,
    /// Mappings.
    pub mappings: usize,
    /// Resident KiB that no file backs, and those of page tables.
    pub memory: usize,
}

impl Usage {
    /// `malloc` keeps arenas and free blocks, and glibc keeps the stacks of threads that ended.
    const SPARE_MAPPINGS: usize = 48;
    const SPARE_MEMORY: usize = 8 << 10;

    /// Counts them.
    pub fn now() -> Self {
        // SAFETY: it only gives free memory back.
        unsafe { libc::malloc_trim(0) };
        let entries = |name| fs::read_dir(format!("/proc/self/{name}")).unwrap().count();
        let text = |name| fs::read_to_string(format!("/proc/self/{name}")).unwrap_or_default();
        Self {
            descriptors: entries("fd"),
            threads: entries("task"),
            timers: text("timers").matches("ClockID:").count(),
            mappings: text("maps").lines().count(),
            memory: ["RssAnon:", "RssShmem:", "VmPTE:"]
                .map(Self::status)
                .iter()
                .sum(),
        }
    }

    /// The number after `label` in `/proc/self/status`.
    pub fn status(label: &str) -> usize {
        let status = fs::read_to_string("/proc/self/status").unwrap();
        let (_, rest) = status.split_once(label).unwrap();
        rest.split_whitespace().next().unwrap().parse().unwrap()
    }

    /// Waits for the process to hold no more than this again, and says what it holds.
    pub fn regained(self) -> Result<Self, String> {
        let start = Instant::now();
        loop {
            let now = Self::now();
            if now.descriptors <= self.descriptors
                && now.threads <= self.threads
                && now.timers <= self.timers
                && now.mappings <= self.mappings + Self::SPARE_MAPPINGS
                && now.memory <= self.memory + Self::SPARE_MEMORY
            {
                return Ok(now);
            }
            if start.elapsed() > Duration::from_secs(20) {
                return Err(format!("the process grew from {self} to {now}"));
            }
            std::thread::sleep(Duration::from_millis(20));
        }
    }
}

impl fmt::Display for Usage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self {
            descriptors,
            threads,
            timers,
            mappings,
            memory,
        } = self;
        write!(
            f,
            "{descriptors} descriptors, {threads} threads, {timers} timers, {mappings} mappings, {memory} KiB"
        )
    }
}

/// Raises the soft limit on descriptors to the hard one. Each orbit takes five.
pub fn allow_many_descriptors() {
    let mut limit = libc::rlimit {
        rlim_cur: 0,
        rlim_max: 0,
    };
    // SAFETY: both calls take a `rlimit`.
    unsafe {
        libc::getrlimit(libc::RLIMIT_NOFILE, &mut limit);
        limit.rlim_cur = limit.rlim_max;
        libc::setrlimit(libc::RLIMIT_NOFILE, &limit);
    }
}
