//! What the host pays after the pause: stalls, slower writes and memory.

use std::hint::black_box;
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use orbit::{Orbit, Settled};

use super::subject::{Gate, Kind, Subject, Written};
use crate::baselines::{Forkers, fork_times};
use crate::measure::{Run, Samples, expect, timed};
use crate::memory::{self, GIB, MIB, PAGE, PAGE_WORDS, Plain, footprint};
use crate::report::{Row, Target, Unit};

/// How long the host is busy elsewhere between two looks at a call or an area.
const ELSEWHERE: Duration = Duration::from_micros(200);

/// Past this, an area has failed to thaw by itself.
const PATIENCE: Duration = Duration::from_secs(5);

/// The pages that one side fills before the other has its turn.
const TURN: usize = 64 * MIB / PAGE;

fn tenth(round: usize) -> Written {
    Written { stride: 10, round }
}

#[derive(Default)]
struct Longest(Duration);

impl Longest {
    fn of<T>(&mut self, work: impl FnOnce() -> T) -> T {
        let (result, time) = timed(work);
        self.0 = self.0.max(time);
        result
    }
}

/// Borrows an exclusive area until it has thawed. One that does not is settled, in one long stall.
fn thaw(subject: &mut Subject, longest: &mut Longest) -> Result<()> {
    let started = Instant::now();
    while longest.of(|| subject.is_frozen()) && started.elapsed() < PATIENCE {
        longest.of(|| _ = black_box(subject.words_mut()));
        sleep(ELSEWHERE);
    }
    if let (true, Subject::Exclusive(area)) = (subject.is_frozen(), subject) {
        let settled = longest.of(|| area.settle())?;
        ensure!(
            settled == Settled::Thawed,
            "the area does not thaw: {settled:?}"
        );
    }
    Ok(())
}

pub(crate) fn stall(run: &mut Run) -> Result<()> {
    let size = run.pick(GIB, 8 * MIB);
    if !run.has_room(size, 4)? {
        return Ok(());
    }
    let (orbit, mut forkers) = (Orbit::builder("stall").spawn()?, Forkers::start(size)?);
    let (mut gate, mut subject) = (Gate::new(&orbit)?, Subject::new(Kind::Exclusive, size)?);
    let ([mut ours, mut thawing], mut fork) = (["orbit"; 2].map(Samples::times), fork_times());
    for round in 0..run.pick(15, 2) {
        // The call samples the pages of the round before, which have been through a thaw.
        let call = subject.start(&orbit, tenth(round), Some(&gate))?;
        let mut longest = Longest(call.pause);
        for place in tenth(round + 1).places(size / 8) {
            longest.of(|| subject.words_mut())[place] += 1;
        }
        gate.let_through(&call)?;
        while !longest.of(|| call.future.is_finished()) {
            sleep(ELSEWHERE);
        }
        longest.of(|| call.finish())?;
        thawing.time(|| thaw(&mut subject, &mut longest))?;
        ours.push_time(longest.0);
        forkers.pause(10, &mut fork)?;
    }
    let label = format!(
        "{} exclusive area, 10% written during the task",
        memory::show(size)
    );
    run.add(Row::new(label, &ours).against_forks(&fork, [Some(Target::TimesLess(10.0)), None]));
    run.add(Row::new(
        "Time until it has thawed, waits included",
        &thawing,
    ));
    Ok(())
}

#[inline(never)]
fn fill_page(words: &mut [u64], page: usize, value: u64) {
    words[page * PAGE_WORDS..][..PAGE_WORDS].fill(value);
}

pub(crate) fn write_speed(run: &mut Run) -> Result<()> {
    let size = run.pick(GIB, 4 * MIB);
    if !run.has_room(size, 3)? {
        return Ok(());
    }
    let orbit = Orbit::builder("writes").spawn()?;
    let (mut plain, area) = Plain::beside_area(size)?;
    let mut subject = Subject::Exclusive(area);
    let mut passes = [(); 2].map(|()| ["orbit", "plain memory"].map(Samples::times));
    for round in 0..run.pick(11, 2) {
        subject.call(&orbit, tenth(round))?;
        for (pass, [ours, theirs]) in passes.iter_mut().enumerate() {
            let value = (round * 2 + pass) as u64;
            let (mut our_time, mut their_time) = (Duration::ZERO, Duration::ZERO);
            for first in (0..size / PAGE).step_by(TURN) {
                let pages = || first..(first + TURN).min(size / PAGE);
                let ours = || pages().for_each(|page| fill_page(subject.words_mut(), page, value));
                our_time += timed(ours).1;
                their_time +=
                    timed(|| pages().for_each(|page| fill_page(&mut plain, page, value))).1;
            }
            ours.push_time(our_time);
            theirs.push_time(their_time);
            tenth(round)
                .places(size / 8)
                .try_for_each(|place| expect(subject.words()[place], plain[place]))?;
        }
    }
    for (label, [ours, theirs]) in ["right after a call, thaw included", "again"]
        .iter()
        .zip(&passes)
    {
        let label = format!("Filling {} {label}", memory::show(size));
        run.add(Row::new(label, ours).against(theirs, Target::TimesLess(0.98)));
    }
    Ok(())
}

pub(crate) fn extra_memory(run: &mut Run) -> Result<()> {
    let (size, rest) = run.pick(
        (GIB, Duration::from_millis(300)),
        (8 * MIB, Duration::from_millis(10)),
    );
    if !run.has_room(size, 2)? {
        return Ok(());
    }
    let bytes = |name: &str| Samples::new(name, Unit::Bytes);
    let (mut after_thaw, mut whole) = (bytes(Kind::Exclusive.name()), bytes("the area"));
    whole.push(size as f64);
    for (kind, versions) in Kind::BOTH
        .into_iter()
        .flat_map(|kind| [(kind, 1), (kind, 4)])
    {
        let (mut extra, mut written) = (bytes(kind.name()), bytes("pages written"));
        for _ in 0..run.pick(2, 1) {
            let orbit = Orbit::builder("memory").spawn()?;
            let (mut gate, mut subject) = (Gate::new(&orbit)?, Subject::new(kind, size)?);
            orbit.call((), |()| ())?;
            // The background needs a moment to free the last area, and later to copy ahead.
            let at_rest = || {
                sleep(rest);
                footprint()
            };
            let (before, mut calls, mut pages) = (at_rest()?, Vec::new(), 0);
            for _ in 0..versions {
                calls.push(subject.start(&orbit, tenth(0), Some(&gate))?);
                pages += subject.write(tenth(0));
            }
            extra.push(at_rest()? - before);
            written.push((pages * PAGE) as f64);
            for call in calls {
                gate.let_through(&call)?;
                call.finish()?;
            }
            if kind == Kind::Exclusive {
                thaw(&mut subject, &mut Longest::default())?;
                after_thaw.push(at_rest()? - before);
            }
        }
        let label = format!("{}, versions held: {versions}", memory::show(size));
        run.add(Row::new(label, &extra).against(&written, Target::AtMost(1.1)));
    }
    run.add(Row::new("After a thaw", &after_thaw).against(&whole, Target::AtMost(0.02)));
    Ok(())
}
