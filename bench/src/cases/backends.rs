//! The process back end beside KVM. Without KVM, the first is measured alone.

use std::thread;
use std::time::Instant;

use anyhow::{Result, ensure};
use orbit::{Area, Backend, Error, Orbit};

use super::calls::{GAP, bursts, call};
use super::lifecycle::read_null;
use super::snapshots::{Kind, Subject, Written, rest};
use crate::measure::{Run, Samples, expect, timed};
use crate::memory::{self, GIB, MIB, sum, words_in};
use crate::report::{Row, Target};

/// The back ends that this machine has, with an orbit on each.
struct Sides(Vec<(Backend, Orbit)>);

fn spawn(backend: Backend) -> orbit::Result<Orbit> {
    Orbit::builder("side").backend(backend).spawn()
}

impl Sides {
    fn new() -> Result<Self> {
        let mut sides = vec![(Backend::Process, spawn(Backend::Process)?)];
        match spawn(Backend::Kvm) {
            Err(Error::Unavailable(_)) => {}
            orbit => sides.push((Backend::Kvm, orbit?)),
        }
        Ok(Self(sides))
    }

    /// Lets the sides take `rounds` turns at `measure`, and adds their row.
    fn compare(
        &self,
        run: &mut Run,
        (label, target, rounds): (&str, Option<f64>, usize),
        mut measure: impl FnMut(Backend, &Orbit, &mut Samples) -> Result<()>,
    ) -> Result<()> {
        let name = |(backend, _): &(Backend, _)| Samples::times(backend.to_string());
        let mut all: Vec<_> = self.0.iter().map(name).collect();
        for _ in 0..run.pick(rounds, 1) {
            for ((backend, orbit), samples) in self.0.iter().zip(&mut all) {
                measure(*backend, orbit, samples)?;
            }
        }
        let against = |row: Row, kvm| row.against(kvm, target.map(Target::AtMost));
        run.add(all[1..].iter().fold(Row::new(label, &all[0]), against));
        Ok(())
    }
}

pub(super) fn side_by_side(run: &mut Run) -> Result<()> {
    let sides = Sides::new()?;
    calls(run, &sides)?;
    areas(run, &sides)
}

fn calls(run: &mut Run, sides: &Sides) -> Result<()> {
    let (rounds, length) = bursts(run);
    sides.compare(
        run,
        ("A hot call", Some(2.0), rounds),
        |_, orbit, samples| samples.burst(length, |number| call(orbit, number)),
    )?;
    sides.compare(
        run,
        ("A parked call", Some(2.0), 500),
        |_, orbit, samples| {
            thread::sleep(GAP);
            expect(samples.time(|| call(orbit, 1))?, 2)
        },
    )?;
    let row = ("A new orbit's first result", Some(2.0), 50);
    sides.compare(run, row, |backend, _, samples| {
        let started = Instant::now();
        let orbit = spawn(backend)?;
        expect(call(&orbit, 1)?, 2)?;
        samples.push_time(started.elapsed());
        Ok(())
    })?;
    let row = ("A system call that is not quick", None, 20);
    sides.compare(run, row, |_, orbit, samples| {
        const CALLS: u32 = 200;
        let looks = |()| (0..CALLS).filter(|_| std::fs::exists("/").is_ok()).count() as u64;
        let (found, time) = timed(|| orbit.call((), looks));
        samples.push_time(time / CALLS);
        expect(found?, CALLS.into())
    })?;
    let row = ("A crash and the next call", None, 100);
    sides.compare(run, row, |_, orbit, samples| {
        let (crashed, answer) = samples.time(|| (orbit.call((), |()| read_null()), call(orbit, 1)));
        ensure!(crashed.is_err(), "a task read address 0 and did not crash");
        expect(answer?, 2)
    })
}

fn areas(run: &mut Run, sides: &Sides) -> Result<()> {
    let size = run.pick(GIB, 8 * MIB);
    if !run.has_room(size, 3)? {
        return Ok(());
    }
    let name = memory::show(size);
    let (mut subject, mut round) = (Subject::new(Kind::Default, size)?, 0);
    // "The same" pause, within what two series on one back end differ by.
    let label = format!("The pause at {name}, 1% written");
    sides.compare(run, (&label, Some(1.25), 20), |_, orbit, samples| {
        subject.rest();
        round += 1;
        let written = Written { stride: 100, round };
        subject.write(written);
        subject
            .call(orbit, written)
            .map(|pause| samples.push_time(pause))
    })?;
    drop(subject);

    let area = Area::new(|alloc| words_in(alloc, size))?;
    let right = sum(&area);
    let pass = |orbit: &Orbit| expect(orbit.call(&area, |words| sum(words))?, right);
    let label = format!("The first pass over {name}");
    sides.compare(run, (&label, None, 5), |backend, _, samples| {
        rest(|| area.stats());
        let orbit = spawn(backend)?;
        call(&orbit, 0)?;
        samples.time(|| pass(&orbit))
    })?;
    sides.compare(run, ("A later pass", None, 5), |_, orbit, samples| {
        pass(orbit)?;
        samples.time(|| pass(orbit))
    })
}
