//! What ordinary programs do between their calls, and Orbit must bear. One thread practises a habit
//! while the others go on with calls, faults and habits of their own.

mod calls;
mod child;
mod daemon;
mod fork_lock;
mod sleepers;
mod untouched;
mod writers;

use std::time::{Duration, Instant};

use orbit::{Area, AreaMode, Orbit};

use crate::{Verdict, Words};
pub(crate) use fork_lock::guard_the_programs_lock;
pub(crate) use untouched::Untouched;

/// So long a wait for what should happen at once is a hang, however busy the machine.
const PATIENCE: Duration = Duration::from_secs(60);

type Outcome<T = ()> = Result<T, Box<dyn std::error::Error + Send + Sync>>;

/// What a habit has to work with.
pub(crate) struct Scene<'a> {
    /// Other threads use it too. It has no short deadline.
    pub(crate) orbit: &'a Orbit,
    pub(crate) untouched: &'a Untouched,
    pub(crate) random: fastrand::Rng,
}

pub(crate) struct Habit {
    pub(crate) name: &'static str,
    /// It is practised once in so many calls. These are primes, so that all habits come to overlap.
    period: u64,
    function: fn(Scene<'_>) -> Outcome,
}

const fn habit(name: &'static str, period: u64, function: fn(Scene<'_>) -> Outcome) -> Habit {
    Habit {
        name,
        period,
        function,
    }
}

/// The rarest come first, and win when two are due.
pub(crate) const HABITS: &[Habit] = &[
    habit("writers", 10007, writers::write_through_thaws),
    habit("daemon", 4999, daemon::close_all_and_go_on),
    habit("fork-lock", 3001, fork_lock::fork_while_held),
    habit("untouched-pages", 2503, untouched::read),
    habit("sleepers", 2003, sleepers::sleep_through_changes),
    habit("globals", 1009, calls::queue_with_globals),
    habit("small-stack", 997, calls::decode_on_a_small_stack),
    habit("signals", 211, calls::reset_all_signals),
    habit("polling", 101, calls::poll),
];

/// The habit that goes before a round's call of this number. Each has one of the first calls, so the
/// shortest soak has them all.
pub(crate) fn due(turn: u64, without: &[String]) -> Option<usize> {
    (HABITS.iter().zip(0..)).position(|(habit, first)| {
        turn % habit.period == first && !without.iter().any(|name| name == habit.name)
    })
}

impl Habit {
    pub(crate) fn practise(&self, scene: Scene<'_>) -> Verdict {
        (self.function)(scene).map_err(|error| format!("the habit `{}`: {error}", self.name))
    }
}

impl Scene<'_> {
    /// A new area that is full of `value`. Its mode and size are random, to either side of the sizes
    /// at which snapshots and forks change their ways.
    fn area(&mut self, value: u64) -> Outcome<Words> {
        let modes = [
            AreaMode::Auto,
            AreaMode::Auto,
            AreaMode::Cow,
            AreaMode::Copy,
        ];
        let mode = modes[self.random.usize(..modes.len())];
        let words = vec![value; [512, 16 << 10, 64 << 10][self.random.usize(..3)]];
        Ok(Area::builder()
            .mode(mode)
            .build(|alloc| alloc.vec(&words))?)
    }
}

/// Checks, on a snapshot, that every page of `words` begins with `value`.
fn task_finds(orbit: &Orbit, words: &Words, value: u64) -> Outcome {
    let call = orbit.call_async(words, move |words| is_full_of(words, value))?;
    require(call.wait()?, "a task found other contents than the host's")
}

fn is_full_of(words: &[u64], value: u64) -> bool {
    words.iter().step_by(512).all(|word| *word == value)
}

fn require(holds: bool, otherwise: &str) -> Outcome {
    holds.then_some(()).ok_or_else(|| otherwise.into())
}

/// Whether `holds` comes true within [`PATIENCE`].
fn eventually(mut holds: impl FnMut() -> bool) -> bool {
    let start = Instant::now();
    while !holds() {
        if start.elapsed() > PATIENCE {
            return false;
        }
        std::thread::sleep(Duration::from_micros(100).max(start.elapsed() / 8));
    }
    true
}

/// The result of a system call, unless it failed.
fn checked<T: PartialOrd + Default>(result: T) -> Outcome<T> {
    match result < T::default() {
        true => Err(std::io::Error::last_os_error().into()),
        false => Ok(result),
    }
}
