//! Stopping the other threads in the handler of our signal, as garbage collectors do.
//!
//! A *round* lasts while its number is odd. A thread that gets the signal then counts itself, and
//! sleeps until the number changes. A late signal finds no round, or joins the next.

use std::collections::BTreeSet;
use std::os::unix::fs::MetadataExt;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};
use std::time::{Duration, Instant};
use std::{fs, io};

use libc::pid_t;

use crate::futex;
use crate::signal::{self, Reason};
use crate::threads::{self, State, cpu_time};

/// How long threads that were seen running may take to park.
const QUICK_ANSWER_LIMIT: Duration = Duration::from_millis(50);
/// A parked thread ends the round after this long, which only a holder that is itself parked needs.
const LONGEST_ROUND: Duration = Duration::from_secs(20);
/// The bits of `PARKED` that count threads. Those above hold the round's number.
const COUNT_BITS: u32 = 22;

static ROUND: AtomicU32 = AtomicU32::new(0);
static PARKED: AtomicU32 = AtomicU32::new(0);
/// Set during a step that must not overlap a write. No thread leaves meanwhile, round or no round.
static BARRED: AtomicBool = AtomicBool::new(false);

pub(crate) fn park_this_thread() {
    let round = ROUND.load(SeqCst);
    let join =
        |parked: u32| ((parked ^ round << COUNT_BITS) >> COUNT_BITS == 0).then_some(parked + 1);
    if round.is_multiple_of(2) {
        return;
    }
    // The program's handlers would write. Returning from this one restores the mask.
    signal::set_mask(!0);
    if PARKED.fetch_update(SeqCst, SeqCst, join).is_err() {
        return;
    }
    futex::wake(&PARKED, 1);
    let since = Instant::now();
    while ROUND.load(SeqCst) == round {
        match LONGEST_ROUND.checked_sub(since.elapsed()) {
            None => end(round),
            left => futex::wait(&ROUND, round, left),
        }
    }
    while BARRED.load(SeqCst) {
        std::thread::yield_now();
    }
}

/// Runs `step`. Threads that it finds parked stay so until it ends.
pub(super) fn barring<T>(step: impl FnOnce() -> T) -> T {
    BARRED.store(true, SeqCst);
    let result = step();
    BARRED.store(false, SeqCst);
    result
}

fn begin_round() {
    let round = ROUND.load(SeqCst) | 1;
    PARKED.store(round << COUNT_BITS, SeqCst);
    ROUND.store(round, SeqCst);
}

fn end(round: u32) {
    if (ROUND.compare_exchange(round, round.wrapping_add(1), SeqCst, SeqCst)).is_ok() {
        futex::wake(&ROUND, i32::MAX);
    }
}

pub(super) fn end_round() {
    end(ROUND.load(SeqCst) | 1);
}

pub(super) fn round_goes_on() -> bool {
    !ROUND.load(SeqCst).is_multiple_of(2)
}

fn living<'a>(threads: impl IntoIterator<Item = &'a pid_t>) -> usize {
    threads
        .into_iter()
        .filter(|&&id| cpu_time(id).is_some())
        .count()
}

/// Waits until those of `asked` that still live are parked, and says whether they are.
fn wait_for(asked: &[pid_t], until: Instant, progress: &AtomicU64) -> bool {
    let mut expected = asked.len();
    while Instant::now() < until && round_goes_on() {
        let parked = PARKED.load(SeqCst);
        if (parked % (1 << COUNT_BITS)) as usize >= expected {
            return true;
        }
        futex::wait(&PARKED, parked, Some(Duration::from_millis(1)));
        progress.fetch_add(1, Relaxed);
        if PARKED.load(SeqCst) == parked {
            expected = living(asked);
        }
    }
    false
}

fn ask(threads: Vec<pid_t>, asked: &mut Vec<pid_t>) -> io::Result<()> {
    for id in threads {
        if signal::send(id, Reason::Park) {
            asked.push(id);
        } else if cpu_time(id).is_some() {
            // The limit on queued signals is the likely cause.
            return Err(io::Error::from_raw_os_error(libc::EAGAIN));
        }
    }
    Ok(())
}

pub(super) fn park_all(limit: Duration, progress: &AtomicU64) -> io::Result<()> {
    let (mut known, mut asked) = (BTreeSet::new(), Vec::new());
    let until = Instant::now() + limit;
    begin_round();
    loop {
        let new = threads::all()?.filter(|&id| known.insert(id));
        let to_ask = |&id: &pid_t| threads::state(id).map_or(true, |state| state != State::Inert);
        ask(new.filter(to_ask).collect(), &mut asked)?;
        if !wait_for(&asked, until, progress) {
            return Err(io::Error::from_raw_os_error(libc::ETIMEDOUT));
        }
        // A thread may have started another first. The folder has a link for each, and two more.
        let all = fs::metadata("/proc/self/task")?.nlink() as usize - 2;
        if all == living(&known) + 1 {
            return Ok(());
        }
    }
}

pub(super) fn park_running(progress: &AtomicU64) -> io::Result<()> {
    let is_running = |&id: &pid_t| threads::state(id).is_ok_and(|state| state == State::Running);
    let mut asked = Vec::new();
    begin_round();
    // The second look is just before the signal, and spares a thread that only ran for a moment.
    for id in threads::all()?.filter(is_running).collect::<Vec<_>>() {
        ask(Vec::from_iter(Some(id).filter(is_running)), &mut asked)?;
    }
    wait_for(&asked, Instant::now() + QUICK_ANSWER_LIMIT, progress);
    Ok(())
}
