//! The other threads of this process, by their ids.

use std::time::Duration;
use std::{fs, io};

use libc::pid_t;

/// Past every id that Linux gives out.
const ID_LIMIT: pid_t = 1 << 22;

fn is_other(id: &pid_t) -> bool {
    // SAFETY: it has no preconditions.
    *id != unsafe { libc::gettid() }
}

/// Lists them from `/proc`.
pub fn all() -> io::Result<impl Iterator<Item = pid_t>> {
    let entries = fs::read_dir("/proc/self/task")?.collect::<io::Result<Vec<_>>>()?;
    let ids = (entries.into_iter()).filter_map(|entry| entry.file_name().to_str()?.parse().ok());
    Ok(ids.filter(is_other).collect::<Vec<_>>().into_iter())
}

/// Lists them without `/proc`, which takes about a second.
pub fn all_by_trial() -> impl Iterator<Item = pid_t> {
    (1..ID_LIMIT)
        .filter(|&id| cpu_time(id).is_some())
        .filter(is_other)
}

/// The processor time of a thread, if it is one of this process's. It stands still during a sleep.
pub fn cpu_time(id: pid_t) -> Option<Duration> {
    // The kernel's name for that clock: the inverted id, then "of a thread" and "by the scheduler".
    let (clock, mut time) = (!id << 3 | 4 | 2, crate::timespec(Duration::ZERO));
    // SAFETY: `time` is a place for the answer.
    let known = unsafe { libc::clock_gettime(clock, &mut time) } == 0;
    known.then(|| {
        Duration::new(
            time.tv_sec.unsigned_abs(),
            time.tv_nsec.unsigned_abs() as u32,
        )
    })
}

/// Whether the text of a thread's `stat` file shows it in a sleep that a signal would end.
pub fn is_asleep(stat: &str) -> bool {
    stat.rsplit_once(") ")
        .is_some_and(|(_, rest)| rest.starts_with('S'))
}
