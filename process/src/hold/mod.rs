//! A short hold on the program's writers.
//!
//! There are two ways. A userfaultfd blocks whoever writes some ranges, system calls included, and
//! the program cannot tell. Parking stops every thread in a signal handler, and needs no privilege.
//!
//! Either can stop a thread that has a lock which the holder goes on to need, and the holder can
//! write held memory by way of code that is not ours. So a watchdog *breaks* a hold whose holder is
//! stuck, and what was read under it counts only if it [is intact](Writers::are_held) afterwards.

mod parking;
mod priority;
mod urgency;
mod userfault;
mod watchdog;

pub(crate) use parking::park_this_thread;
pub use urgency::Urgency;
pub use userfault::Userfault;
pub(crate) use watchdog::tick;

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;
use std::{fmt, io};

use crate::fork::Generation;
use watchdog::Watchdog;

static MAY_PARK: AtomicBool = AtomicBool::new(false);
/// The last answer of [`Hold::available`], above what it depends on. Zero before the first.
static KNOWN: AtomicU64 = AtomicU64::new(0);

/// How Orbit keeps other threads from writing while a call takes its areas and globals.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Hold {
    /// It cannot.
    #[default]
    None,
    /// It parks each thread with a signal, since the program has allowed that.
    Signal,
    /// A blocking userfaultfd, which the program does not notice.
    Userfaultfd,
}

impl Hold {
    /// The best that this process can have. `ORBIT_HOLD` in the environment may name a lesser one.
    pub fn available() -> Self {
        // SAFETY: it has no preconditions.
        let user = u64::from(unsafe { libc::geteuid() });
        let basis = user << 32 | (u64::from(Generation::current().number()) << 2 & 0xffff_ffff);
        let known = KNOWN.load(Relaxed);
        if known & !3 == basis && known & 3 != 0 {
            return [Self::None, Self::Signal, Self::Userfaultfd][(known & 3) as usize - 1];
        }
        let found = Self::given(Userfault::open().is_some());
        KNOWN.store(basis | (found as u64 + 1), Relaxed);
        found
    }

    fn given(has_userfault: bool) -> Self {
        let may_park = match setting().as_deref() {
            Some("none") => false,
            setting => setting == Some("signal") || MAY_PARK.load(Relaxed),
        };
        match (has_userfault, may_park) {
            (true, _) => Self::Userfaultfd,
            (_, true) => Self::Signal,
            _ => Self::None,
        }
    }

    /// How to get a better one, if there is any.
    pub fn advice(self) -> Option<&'static str> {
        macro_rules! privilege {
            () => {
                "on Linux 5.19 or later, run as root, with CAP_SYS_PTRACE or with access to \
                 /dev/userfaultfd, and call `prepare` before giving that up"
            };
        }
        match self {
            Self::Userfaultfd => None,
            _ if rules_out_userfault() => Some(
                "the program may have locks with priority inheritance, which a userfaultfd breaks: \
                 use `allow_parking` or ORBIT_HOLD=signal, or ORBIT_HOLD=userfaultfd if no such lock \
                 is in an area or a global",
            ),
            Self::Signal => Some(privilege!()),
            Self::None => Some(concat!(
                privilege!(),
                "; or let Orbit park threads by signal, with `allow_parking` or ORBIT_HOLD=signal"
            )),
        }
    }
}

impl fmt::Display for Hold {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::None => "none",
            Self::Signal => "signal",
            Self::Userfaultfd => "userfaultfd",
        })
    }
}

fn setting() -> Option<String> {
    let value = std::env::var_os("ORBIT_HOLD").filter(|value| !value.is_empty())?;
    Some(value.to_string_lossy().into_owned())
}

/// Says what is wrong with `ORBIT_HOLD`, if anything.
pub fn check_setting() -> Result<(), String> {
    match setting().as_deref() {
        None | Some("none" | "signal" | "userfaultfd") => Ok(()),
        Some(other) => Err(format!(
            "ORBIT_HOLD is {other:?}: it must be userfaultfd, signal or none"
        )),
    }
}

fn rules_out_userfault() -> bool {
    priority::may_be_inherited() && setting().as_deref() != Some("userfaultfd")
}

/// Learns whether the modules that are loaded now rule out a userfaultfd. The caller is within
/// [`without_forks`](crate::fork::without_forks).
pub fn examine_modules() {
    let before = priority::may_be_inherited();
    priority::search();
    if priority::may_be_inherited() != before {
        KNOWN.store(0, Relaxed);
    }
}

/// Lets Orbit hold the program's writers by parking its threads with a signal, where it may not use
/// a blocking userfaultfd. A thread's `poll`, `epoll_wait` or sleep can then end with `EINTR`.
pub fn allow_parking() {
    MAY_PARK.store(true, Relaxed);
    KNOWN.store(0, Relaxed);
}

/// Opens the userfaultfd now and keeps it, for a process that is about to give up its privileges.
pub fn prepare() {
    Userfault::keep();
    KNOWN.store(0, Relaxed);
}

/// The threads that one thread is holding. Dropping it lets them go.
///
/// Only the holder of [`without_forks`](crate::fork::without_forks) may have one.
#[derive(Debug)]
pub struct Writers {
    /// The watchdog has its address.
    held: Box<Held>,
    _watchdog: Watchdog,
}

/// What the watchdog must be able to end, from a signal handler on the holder's thread.
#[derive(Debug)]
struct Held {
    userfault: Option<Arc<Userfault>>,
    /// Of areas, then of globals. They are set before the watchdog starts.
    ranges: [Vec<Range<usize>>; 2],
    /// Which of those are protected.
    protected: [AtomicBool; 2],
    parked: AtomicBool,
    broken: AtomicBool,
    /// Rises while the holder waits on purpose.
    progress: AtomicU64,
}

/// The two sets of ranges that a userfaultfd holds.
#[derive(Clone, Copy, Debug)]
pub enum Ranges {
    /// The holder may allocate while these are held.
    Areas,
    /// While these are held, the holder must write no global: it neither allocates nor locks.
    Globals,
}

impl Held {
    fn release(&self, which: Ranges) {
        if let Some(userfault) = &self.userfault
            && self.protected[which as usize].swap(false, Relaxed)
        {
            (self.ranges[which as usize].iter()).for_each(|range| userfault.release(range));
        }
    }

    fn release_all(&self) {
        self.release(Ranges::Globals);
        self.release(Ranges::Areas);
        // The flag stays, since the round may be about to begin.
        if self.parked.load(Relaxed) {
            parking::end_round();
        }
    }
}

/// What one attempt at a hold may use.
#[derive(Clone, Debug)]
pub struct Means {
    /// The userfaultfd, if there is one.
    pub userfault: Option<Arc<Userfault>>,
    /// Which hold that makes.
    pub hold: Hold,
}

impl Means {
    /// The best with this userfaultfd, or without any.
    pub fn with(userfault: Option<Arc<Userfault>>) -> Self {
        let hold = Hold::given(userfault.is_some());
        Self { userfault, hold }
    }

    /// What is left for holding `ranges` now. A thread cannot protect its own stack, or its
    /// thread-locals. The caller is within [`without_forks`](crate::fork::without_forks).
    pub fn for_ranges(self, mut ranges: impl Iterator<Item = Range<usize>>) -> Self {
        examine_modules();
        // SAFETY: it has no preconditions.
        let thread = unsafe { libc::pthread_self() } as usize;
        let stack = std::hint::black_box(&raw const thread).addr();
        match rules_out_userfault() || ranges.any(|it| it.contains(&stack) || it.contains(&thread))
        {
            true => Self::with(None),
            false => self,
        }
    }
}

impl Writers {
    /// Holds nobody yet. The hold breaks if the holder is ever stuck for about `patience`.
    pub fn new(
        means: &Means,
        ranges: [Vec<Range<usize>>; 2],
        patience: Duration,
    ) -> io::Result<Self> {
        let held = Box::new(Held {
            userfault: means.userfault.clone(),
            ranges,
            protected: Default::default(),
            parked: false.into(),
            broken: false.into(),
            progress: 0.into(),
        });
        // SAFETY: `Writers` stays on this thread, and ends the watchdog's use of `held` as it drops.
        let _watchdog = unsafe { Watchdog::start(&held, patience) }?;
        Ok(Self { held, _watchdog })
    }

    /// Runs a step that `flag` stands for. The watchdog may undo half of it, and clear the flag.
    fn step(&self, flag: &AtomicBool, work: impl FnOnce() -> io::Result<()>) -> io::Result<()> {
        flag.store(true, Relaxed);
        let outcome = work();
        flag.store(true, Relaxed);
        if self.held.broken.load(Relaxed) {
            self.held.release_all();
            return Err(io::ErrorKind::Interrupted.into());
        }
        outcome
    }

    /// Blocks whoever writes these ranges. Anonymous pages that were never touched stay open.
    /// This and the parking methods fail as `Interrupted` if the hold is broken.
    pub fn protect(&self, which: Ranges) -> io::Result<()> {
        let held = &*self.held;
        let userfault = held.userfault.as_ref().ok_or(io::ErrorKind::Unsupported)?;
        self.step(&held.protected[which as usize], || {
            (held.ranges[which as usize].iter()).try_for_each(|range| userfault.protect(range))
        })
    }

    /// Undoes [`Self::protect`].
    pub fn release(&self, which: Ranges) {
        self.held.release(which);
    }

    /// Parks every other thread within `limit`. One can be in a system call that no signal ends.
    pub fn park_all(&self, limit: Duration) -> io::Result<()> {
        self.step(&self.held.parked, || {
            parking::park_all(limit, &self.held.progress)
        })
    }

    /// Parks the threads that are running, as far as they answer at once. A signal disturbs only a
    /// thread that is in a system call.
    pub fn park_running(&self) -> io::Result<()> {
        self.step(&self.held.parked, || {
            parking::park_running(&self.held.progress)
        })
    }

    /// Runs `step` if the hold is unbroken, and keeps it so meanwhile. The step must wait for nobody.
    pub fn while_held<T>(&self, step: impl FnOnce() -> T) -> Option<T> {
        let mask = crate::signal::set_mask(!0);
        let result = parking::barring(|| self.are_held().then(step));
        crate::signal::set_mask(mask);
        result
    }

    /// Whether the hold has been unbroken so far.
    pub fn are_held(&self) -> bool {
        let held = &*self.held;
        !held.broken.load(Relaxed)
            && held.userfault.as_ref().is_none_or(|it| it.is_open())
            && (!held.parked.load(Relaxed) || parking::round_goes_on())
    }
}

impl Drop for Writers {
    fn drop(&mut self) {
        self.held.release_all();
        watchdog::forget_hold();
    }
}
