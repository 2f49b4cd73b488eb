//! Round trips of calls that do next to nothing.

use std::hint::black_box;
use std::time::Duration;
use std::{io, mem, thread};

use anyhow::{Context, Result, ensure};
use orbit::{Area, Orbit};
use orbit_vmm_core::BareGuest;

use crate::baselines::{Forker, PipeWorker, SleepingThread, with_polling_thread};
use crate::measure::{Run, Samples, expect, timed};
use crate::memory::{PAGE, PAGE_WORDS};
use crate::report::{Row, Target};

pub(super) const BARE: &str = "bare entry and exit";
const THREAD_AND_BARE: &str = "sleeping thread + bare entry and exit";

/// Far longer than an orbit polls before it parks.
pub(super) const GAP: Duration = Duration::from_millis(2);

/// The number of bursts, and the length of each.
pub(super) fn bursts(run: &Run) -> (usize, Duration) {
    run.pick(
        (20, Duration::from_millis(15)),
        (2, Duration::from_millis(3)),
    )
}

fn next(number: u64) -> u64 {
    number + 1
}

pub(super) fn call(orbit: &Orbit, number: u64) -> Result<u64> {
    Ok(orbit.call((), move |()| next(number))?)
}

pub(super) fn enter(guest: &mut BareGuest, number: u64) -> Result<u64> {
    guest.enter_and_exit()?;
    Ok(next(number))
}

pub(super) fn hot(run: &mut Run) -> Result<()> {
    let (orbit, mut guest) = (Orbit::builder("hot").spawn()?, BareGuest::new()?);
    let (thread, mut worker) = (SleepingThread::start(), PipeWorker::start()?);
    let mut forker = Forker::start(PAGE, crate::memory::Pages::Small)?;
    let [mut ours, mut ours_async] = ["orbit"; 2].map(Samples::times);
    let [
        mut bare,
        mut direct,
        mut polling,
        mut sleeping,
        mut piped,
        mut forked,
    ] = [
        BARE,
        "direct call",
        "two polling threads",
        "sleeping thread",
        "process behind a pipe",
        "fork() of a tiny process",
    ]
    .map(Samples::times);
    let (rounds, length) = bursts(run);
    for _ in 0..rounds {
        ours.burst(length, |number| call(&orbit, number))?;
        ours_async.burst(length, |number| {
            Ok(orbit.call_async((), move |()| next(number))?.wait()?)
        })?;
        bare.burst(length, |number| enter(&mut guest, number))?;
        direct.burst(length, |number| {
            Ok(black_box(next as fn(u64) -> u64)(number))
        })?;
        with_polling_thread(|ask| polling.burst(length, |number| Ok(ask(number))))?;
        sleeping.burst(length, |number| Ok(thread.call(number)))?;
        piped.burst(length, |number| worker.call(number))?;
        for _ in 0..10 {
            forked.push_time(forker.fork(None)?.result);
        }
    }
    let row = Row::new("Synchronous", &ours).against(&bare, Target::TimesLess(20.0));
    let others = [direct, polling, sleeping, piped, forked];
    run.add(others.iter().fold(row, Row::beside));
    run.add(Row::new("Asynchronous", &ours_async).against(&bare, Target::TimesLess(20.0)));
    Ok(())
}

pub(super) fn hot_area(run: &mut Run) -> Result<()> {
    let orbit = Orbit::builder("hot-area").privileged(true).spawn()?;
    let mut guest = BareGuest::new()?;
    let mut area = Area::new(|_| [0_u64; PAGE_WORDS])?;
    let [mut ours, mut bare] = ["orbit", BARE].map(Samples::times);
    let (rounds, length) = bursts(run);
    for _ in 0..rounds {
        ours.burst(length, |number| {
            let place = 1 + number as usize % (PAGE_WORDS - 1);
            area[place] = number;
            let call = orbit.prepare(&area).start(move |words, task| {
                let mut update = task.update();
                let added = update.modify(&words[0], next(words[place]));
                added.and_then(|()| update.push()).is_ok()
            })?;
            call.pull()?
                .context("the task pushed no update")?
                .apply(&mut area)?;
            ensure!(call.wait()?, "the task could not push its update");
            Ok(area[0])
        })?;
        bare.burst(length, |number| enter(&mut guest, number))?;
    }
    run.add(Row::new("Write, call, pull and apply", &ours).against(&bare, Target::TimesLess(10.0)));
    Ok(())
}

pub(super) fn parked(run: &mut Run) -> Result<()> {
    let (orbit, mut guest) = (Orbit::builder("parked").spawn()?, BareGuest::new()?);
    let thread = SleepingThread::start();
    let [mut ours, mut both] = ["orbit", THREAD_AND_BARE].map(Samples::times);
    let after_gap = |step: &mut dyn FnMut(u64) -> Result<u64>| {
        thread::sleep(GAP);
        let (answer, time) = timed(|| step(41));
        expect(answer?, 42).map(|()| time)
    };
    call(&orbit, 0)?;
    for _ in 0..run.pick(500, 10) {
        ours.push_time(after_gap(&mut |number| call(&orbit, number))?);
        let woken = after_gap(&mut |number| Ok(thread.call(number)))?;
        both.push_time(woken + after_gap(&mut |number| enter(&mut guest, number))?);
    }
    run.add(Row::new(format!("After {GAP:?} of rest"), &ours).against(&both, Target::AtMost(1.5)));
    Ok(())
}

pub(super) fn one_core(run: &mut Run) -> Result<()> {
    stay_on_this_core()?;
    parked(run)?;
    let (orbit, mut guest) = (Orbit::builder("one-core").spawn()?, BareGuest::new()?);
    let thread = SleepingThread::start();
    let [mut ours, mut both] = ["orbit", THREAD_AND_BARE].map(Samples::times);
    let (rounds, length) = bursts(run);
    for _ in 0..rounds {
        ours.burst(length, |number| call(&orbit, number))?;
        both.burst(length, |number| enter(&mut guest, thread.call(number) - 1))?;
    }
    run.add(Row::new("Back to back", &ours).against(&both, Target::AtMost(1.5)));
    Ok(())
}

/// Threads that start later inherit this.
fn stay_on_this_core() -> Result<()> {
    // SAFETY: it has no preconditions.
    let core = usize::try_from(unsafe { libc::sched_getcpu() })?;
    // SAFETY: zeros are an empty set, and the size is that of the set.
    let status = unsafe {
        let mut set: libc::cpu_set_t = mem::zeroed();
        libc::CPU_SET(core, &mut set);
        libc::sched_setaffinity(0, size_of_val(&set), &raw const set)
    };
    ensure!(
        status == 0,
        "cannot stay on one core: {}",
        io::Error::last_os_error()
    );
    Ok(())
}
