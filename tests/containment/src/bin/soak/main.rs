//! Many threads call a few orbits, with random faults from the whole catalogue, while the host does
//! what ordinary programs do. It must not change, hang or grow, and every call must end as it should.

mod habits;

use std::process::ExitCode;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};
use std::{fs::File, os::fd::AsRawFd, thread};

use clap::{Parser, builder::PossibleValuesParser};
use orbit::{Area, Error, Orbit, collections};
use orbit_tests_containment::{Canaries, FAULTS, Fate, Fault, Usage, allow_many_descriptors};

use habits::{HABITS, Scene, Untouched};

/// The first orbit's deadline, if there are several. The others have the default, and their stuck tasks are cancelled.
const SHORT_DEADLINE: Duration = Duration::from_millis(100);
/// So long without any call ending is a hang.
const HANG: Duration = Duration::from_secs(120);
/// What an orbit may still gain in page tables and scratch, if the warm-up gave it few calls.
const FIRST_USE_KIB: usize = 256;
const WORDS: usize = 2048;

/// Runs orbits through random faults and the habits of ordinary programs, and checks that the host is unharmed.
#[derive(Debug, Parser)]
struct Options {
    /// The host threads that call.
    #[arg(long, default_value_t = 16, value_parser = clap::value_parser!(u64).range(1..=1024))]
    threads: u64,
    /// The orbits that they share.
    #[arg(long, default_value_t = 8, value_parser = clap::value_parser!(u64).range(1..=1024))]
    orbits: u64,
    /// The calls of all threads together.
    #[arg(long, default_value_t = 1_000_000)]
    calls: u64,
    /// The percentage of calls that commit a fault.
    #[arg(long, default_value_t = 10, value_parser = clap::value_parser!(u8).range(..=100))]
    faults: u8,
    /// Habits of the host to leave out, when narrowing down a failure.
    #[arg(long, value_delimiter = ',', value_parser = PossibleValuesParser::new(HABITS.iter().map(|habit| habit.name)))]
    without: Vec<String>,
    /// Chooses the faults.
    #[arg(long, default_value_t = 1)]
    seed: u64,
}

type Verdict = Result<(), String>;
type Words = Area<collections::Vec<u64>>;

/// Calls that have ended.
static PROGRESS: AtomicU64 = AtomicU64::new(0);

struct Soak<'a> {
    options: &'a Options,
    canaries: &'a Canaries,
    orbits: Vec<Orbit>,
    /// How often each fault was committed.
    committed: Vec<AtomicU64>,
    /// How often each habit was practised.
    practised: Vec<AtomicU64>,
    untouched: Untouched,
}

fn digest(words: &[u64], salt: u64) -> u64 {
    let sample = words.iter().step_by(64);
    sample.fold(salt, |sum, word| sum.rotate_left(7) ^ word)
}

impl Soak<'_> {
    /// Makes `calls` calls, and settles the orbits.
    fn round(&mut self, areas: &mut [Words], calls: u64, seed: u64) -> Verdict {
        let (next, mut seeds) = (AtomicU64::new(0), fastrand::Rng::with_seed(seed));
        thread::scope(|scope| {
            let callers: Vec<_> = (areas.iter_mut())
                .map(|words| {
                    let (soak, random, next) = (&*self, seeds.fork(), &next);
                    scope.spawn(move || {
                        let turns = std::iter::repeat_with(|| next.fetch_add(1, Relaxed));
                        let verdict =
                            soak.caller(words, random, turns.take_while(|turn| *turn < calls));
                        verdict.inspect_err(|_| next.store(calls, Relaxed))
                    })
                })
                .collect();
            callers
                .into_iter()
                .try_for_each(|caller| caller.join().unwrap())
        })?;
        let settle = |orbit| {
            settle(orbit, areas).map_err(|error| format!("{orbit:?} does not recover: {error}"))
        };
        self.orbits.iter().try_for_each(settle)?;
        self.untouched.is_not_committed()
    }

    fn caller(
        &self,
        words: &mut Words,
        mut random: fastrand::Rng,
        turns: impl Iterator<Item = u64>,
    ) -> Verdict {
        let mut model = words.to_vec();
        // The orbit with the short deadline comes first, if there is one.
        let patient = &self.orbits[usize::from(self.orbits.len() > 1)..];
        for turn in turns {
            if let Some(chosen) = habits::due(turn, &self.options.without) {
                let scene = Scene {
                    orbit: &patient[random.usize(..patient.len())],
                    untouched: &self.untouched,
                    random: random.fork(),
                };
                HABITS[chosen].practise(scene)?;
                self.practised[chosen].fetch_add(1, Relaxed);
            }
            let (place, salt) = (random.usize(..WORDS / 64) * 64, random.u64(..));
            (words[place], model[place]) = (salt, salt);
            let index = random.usize(..self.orbits.len());
            let hurried = index + patient.len() < self.orbits.len();
            let (orbit, start) = (&self.orbits[index], Instant::now());
            let (what, outcome) = if random.u8(..100) < self.options.faults {
                let chosen = random.usize(..FAULTS.len());
                self.committed[chosen].fetch_add(1, Relaxed);
                (
                    FAULTS[chosen].name,
                    self.faulty_call(orbit, words, FAULTS[chosen], hurried),
                )
            } else {
                let outcome = sound_call(orbit, words, salt);
                (
                    "a sound call",
                    outcome.map(|result| result == digest(&model, salt)),
                )
            };
            match outcome {
                Ok(true) => {}
                // On a busy machine any call can miss so short a deadline.
                Err(Error::TimedOut { .. }) if hurried && start.elapsed() >= SHORT_DEADLINE => {}
                Ok(false) => return Err(format!("{what} gave a wrong result")),
                Err(error) => return Err(format!("{what} ended with: {error}")),
            }
            if words[..] != model[..] || what != "a sound call" && !self.canaries.are_intact() {
                return Err(format!("the host's memory changed around {what}"));
            }
            PROGRESS.fetch_add(1, Relaxed);
        }
        Ok(())
    }

    /// Returns whether the fault met its fate.
    fn faulty_call(
        &self,
        orbit: &Orbit,
        words: &Words,
        fault: Fault,
        hurried: bool,
    ) -> orbit::Result<bool> {
        let targets = self.canaries.targets();
        let call = orbit.prepare(words).start(move |words, task| {
            words.fill(u64::MAX);
            task.push(&()).unwrap();
            fault.commit(targets);
        })?;
        match (call.pull(), fault.fate) {
            // The task may overwrite its update in the mailbox before the host has collected it.
            (Ok(_), _) | (Err(_), Fate::Wrecks(_)) => {}
            (Err(error), _) => return Err(error),
        }
        let cancelled = fault.fate == Fate::Hangs && !hurried && call.cancel();
        match (call.wait(), fault.fate) {
            (Ok(()), fate) => Ok(fate == Fate::Returns),
            (Err(Error::Cancelled), _) => Ok(cancelled),
            (Err(Error::Crashed(crash)), Fate::Crashes(cause) | Fate::Wrecks(cause))
                if crash.cause == cause =>
            {
                Ok(true)
            }
            (Err(error), _) => Err(error),
        }
    }
}

/// Leaves the orbit freshly restarted and with a view of every area, so that counts compare.
fn settle(orbit: &Orbit, areas: &[Words]) -> orbit::Result<()> {
    let limits = orbit.limits()?;
    orbit.set_limits(orbit::Limits::default())?;
    let _ = orbit.call::<_, ()>((), |()| std::process::abort());
    orbit.call(areas, |all| {
        all.iter().fold(0, |salt, words| digest(words, salt))
    })?;
    PROGRESS.fetch_add(1, Relaxed);
    orbit.set_limits(limits)
}

/// Has the orbit work out the digest, in one of three ways.
fn sound_call(orbit: &Orbit, words: &mut Words, salt: u64) -> orbit::Result<u64> {
    match salt % 3 {
        0 => orbit.call(&*words, move |words| digest(words, salt)),
        1 => {
            let call = orbit.call_async(&*words, move |words| digest(words, salt))?;
            words[0] ^= 1;
            let result = call.wait();
            words[0] ^= 1;
            result
        }
        _ => {
            let call = orbit
                .prepare(&*words)
                .start(move |words, task| task.push(&digest(words, salt)).unwrap())?;
            let update = call.pull()?;
            call.wait()?;
            update.map_or(Ok(0), |update| update.decode())
        }
    }
}

fn soak(options: &Options, canaries: &Canaries) -> Verdict {
    let start = Instant::now();
    let sink = File::options()
        .write(true)
        .open("/dev/null")
        .map_err(|error| error.to_string())?;
    let spawn = |index| {
        let builder = Orbit::builder(format!("soak-{index}"));
        match index {
            0 if options.orbits > 1 => builder.timeout(SHORT_DEADLINE).spawn(),
            _ => builder.spawn(),
        }
    };
    let bare = Usage::now();
    let orbits = with_stderr(&sink, || {
        (0..options.orbits).map(spawn).collect::<Result<_, _>>()
    });
    let mut soak = Soak {
        options,
        canaries,
        orbits: orbits.map_err(|error| error.to_string())?,
        committed: FAULTS.iter().map(|_| AtomicU64::new(0)).collect(),
        practised: HABITS.iter().map(|_| AtomicU64::new(0)).collect(),
        untouched: Untouched::new().map_err(|error| error.to_string())?,
    };

    let areas = (0..options.threads).map(|_| Area::new(|alloc| alloc.vec(&[0; WORDS])));
    let mut areas = (areas.collect::<Result<Vec<_>, _>>()).map_err(|error| error.to_string())?;

    let warm_up = options.calls / 5;
    soak.round(&mut areas, warm_up, options.seed)?;
    let warm = Usage::now();
    println!("after {warm_up} calls: {warm}");
    soak.round(&mut areas, options.calls - warm_up, !options.seed)?;
    let memory = warm.memory + FIRST_USE_KIB * soak.orbits.len();
    let last = Usage { memory, ..warm }.regained()?;
    println!("after {} calls: {last}", options.calls);
    if !canaries.are_intact() {
        return Err("the host's memory changed".into());
    }

    let counts: Vec<u64> = soak
        .committed
        .iter()
        .map(|count| count.load(Relaxed))
        .collect();
    let stats: Vec<_> = soak
        .orbits
        .iter()
        .filter_map(|orbit| orbit.stats().ok())
        .collect();
    let total = |of: fn(&orbit::Stats) -> u64| stats.iter().map(of).sum::<u64>();
    println!(
        "{} faults of {} kinds: {} crashes, {} time-outs, {} cancellations, {} restarts",
        counts.iter().sum::<u64>(),
        counts.iter().filter(|count| **count > 0).count(),
        total(|stats| stats.crashes),
        total(|stats| stats.timeouts),
        total(|stats| stats.cancelled),
        total(|stats| stats.restarts),
    );
    let practised = HABITS.iter().zip(&soak.practised);
    let practised =
        practised.map(|(habit, count)| format!("{} {}", count.load(Relaxed), habit.name));
    println!("habits: {}", practised.collect::<Vec<_>>().join(", "));
    drop((soak, areas));
    // The threads that called have left their arenas and stacks.
    let left = Usage {
        mappings: warm.mappings,
        memory: warm.memory,
        ..bare
    }
    .regained()?;
    println!("without the orbits: {left}");
    println!(
        "passed: {} threads, {} orbits, {} calls, {:.1?}",
        options.threads,
        options.orbits,
        options.calls,
        start.elapsed()
    );
    Ok(())
}

/// Orbits made in `work` get `file` as their standard error, where failed asserts go.
fn with_stderr<T>(file: &File, work: impl FnOnce() -> T) -> T {
    // SAFETY: descriptor 2 stays open throughout, and the copy is ours to close.
    unsafe {
        let kept = libc::dup(2);
        libc::dup2(file.as_raw_fd(), 2);
        let result = work();
        libc::dup2(kept, 2);
        libc::close(kept);
        result
    }
}

fn watch_for_hangs() {
    let mut seen = u64::MAX;
    while seen != PROGRESS.load(Relaxed) {
        seen = PROGRESS.load(Relaxed);
        thread::sleep(HANG);
    }
    eprintln!("failed: no call has ended for {HANG:?}, after {seen} did");
    std::process::exit(1);
}

fn main() -> ExitCode {
    let options = Options::parse();
    allow_many_descriptors();
    // SAFETY: it installs no handler. A stray SIGPIPE must end this program, as it would one in C.
    unsafe { libc::signal(libc::SIGPIPE, libc::SIG_DFL) };
    habits::guard_the_programs_lock();
    thread::spawn(watch_for_hangs);
    match Canaries::with(|canaries| soak(&options, canaries)) {
        Ok(()) => ExitCode::SUCCESS,
        Err(why) => {
            eprintln!("failed with seed {}: {why}", options.seed);
            ExitCode::FAILURE
        }
    }
}
