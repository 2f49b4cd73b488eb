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

/// What a thread is doing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    /// It runs, or could.
    Running,
    /// It is in a sleep that a signal would end.
    Asleep,
    /// It is in a deeper one, or stopped.
    Blocked,
    /// It will never run the program's code: it is ending, or is a worker of the kernel's.
    Inert,
}

/// Asks `/proc`.
pub fn state(id: pid_t) -> io::Result<State> {
    /// `PF_EXITING`, `PF_IO_WORKER` and `PF_USER_WORKER`.
    const INERT: u32 = 0x4 | 0x10 | 0x4000;
    let stat = fs::read(format!("/proc/self/task/{id}/stat"))?;
    // The fields follow the name, which may hold any bytes.
    let after_name = stat.rsplit(|&byte| byte == b')').next().unwrap_or_default();
    let text = String::from_utf8_lossy(after_name);
    let mut fields = text.split_ascii_whitespace();
    let (letter, flags) = (
        fields.next(),
        fields.nth(5).and_then(|it| it.parse::<u32>().ok()),
    );
    Ok(match letter {
        _ if flags.is_some_and(|flags| flags & INERT != 0) => State::Inert,
        Some("R") => State::Running,
        Some("S") => State::Asleep,
        _ => State::Blocked,
    })
}

/// The processor time of each of the program's other threads. While that stands still, the caller's
/// is the only code of the program's that runs.
#[derive(Debug)]
pub struct Clocks(Vec<(pid_t, Duration)>);

impl Clocks {
    /// Reads them.
    pub fn read() -> io::Result<Self> {
        let times = of_program()?.filter_map(|id| Some((id, cpu_time(id)?)));
        Ok(Self(times.collect()))
    }

    /// Whether none of those threads has run since.
    pub fn stand_still(&self) -> bool {
        (self.0.iter()).all(|&(id, time)| cpu_time(id) == Some(time))
    }

    /// Whether they are all the threads. One may have been started just before they were read.
    pub fn are_complete(&self) -> bool {
        let known = self.0.iter().map(|it| it.0);
        crate::thread::program_threads() == Some(self.0.len() + 1)
            || of_program().is_ok_and(|ids| ids.eq(known))
    }
}

fn of_program() -> io::Result<impl Iterator<Item = pid_t>> {
    let (all, own) = (all()?, crate::own_threads());
    Ok(all.filter(move |id| own.iter().all(|it| it.id != *id)))
}
