//! How long a call holds up its caller.

use std::hint::black_box;

use anyhow::Result;
use orbit::{Area, Delegates, Orbit, collections};

use super::subject::{Kind, Subject, Written};
use crate::baselines::{Forkers, fork_times};
use crate::cases::calls::bursts;
use crate::measure::{Run, Samples, expect};
use crate::memory::{self, GIB, KIB, MIB, PAGE, Plain, words_in};
use crate::report::{Row, Target};

/// Our pauses and `fork`'s, with one page in `stride` written just before each.
fn pauses(
    forkers: &mut Forkers,
    kind: Kind,
    size: usize,
    stride: usize,
    rounds: usize,
) -> Result<(Samples, [Samples; 2])> {
    let (orbit, mut subject) = (Orbit::builder("pause").spawn()?, Subject::new(kind, size)?);
    let (mut ours, mut fork) = (Samples::times(kind.name()), fork_times());
    subject.call(&orbit, Written { stride, round: 0 })?;
    for round in 1..=rounds {
        forkers.pause(stride, &mut fork)?;
        subject.rest();
        let written = Written { stride, round };
        subject.write(written);
        ours.push_time(subject.call(&orbit, written)?);
    }
    Ok((ours, fork))
}

pub(crate) fn by_size(run: &mut Run) -> Result<()> {
    let sizes: &[usize] = run.pick(
        &[
            4 * KIB,
            64 * KIB,
            MIB,
            8 * MIB,
            32 * MIB,
            256 * MIB,
            GIB,
            6 * GIB,
        ],
        &[4 * KIB, MIB, 8 * MIB],
    );
    for &size in sizes {
        if !run.has_room(size, 3)? {
            continue;
        }
        let mut forkers = Forkers::start(size)?;
        for kind in Kind::BOTH {
            let rounds = run.pick(if size > GIB { 10 } else { 30 }, 2);
            let (ours, fork) = pauses(&mut forkers, kind, size, 100, rounds)?;
            let targets =
                [10.0, 4.0].map(|times| (size == GIB).then_some(Target::TimesLess(times)));
            run.add(
                Row::new(memory::show(size), &ours)
                    .at(size)
                    .against_forks(&fork, targets),
            );
        }
    }
    Ok(())
}

pub(crate) fn rewritten(run: &mut Run) -> Result<()> {
    let size = run.pick(GIB, 8 * MIB);
    if !run.has_room(size, 6)? {
        return Ok(());
    }
    let (mut forkers, name) = (Forkers::start(size)?, memory::show(size));
    let orbit = Orbit::builder("first").spawn()?;
    let (mut first, mut fork) = (Samples::times(Kind::Exclusive.name()), fork_times());
    orbit.call((), |()| ())?;
    for round in 0..run.pick(5, 1) {
        let mut subject = Subject::new(Kind::Exclusive, size)?;
        first.push_time(subject.call(&orbit, Written { stride: 1, round })?);
        forkers.pause(1, &mut fork)?;
    }
    run.add(
        Row::new(format!("{name}, the first snapshot"), &first)
            .against_forks(&fork, [Some(Target::TimesLess(50.0)), None]),
    );
    for kind in Kind::BOTH {
        let (ours, fork) = pauses(&mut forkers, kind, size, 1, run.pick(9, 2))?;
        run.add(
            Row::new(format!("{name}, all written since the last call"), &ours)
                .against_forks(&fork, [Some(Target::TimesLess(50.0)), None]),
        );
    }
    Ok(())
}

pub(crate) fn synchronous(run: &mut Run) -> Result<()> {
    let sizes = [run.pick(8 * GIB, 16 * MIB), PAGE];
    if !run.has_room(sizes[0], 1)? {
        return Ok(());
    }
    let orbit = Orbit::builder("synchronous").spawn()?;
    let mut sides = Vec::new();
    for size in sizes {
        let samples = Samples::times(format!("{} area", memory::show(size)));
        sides.push((Area::new(|alloc| words_in(alloc, size))?, samples));
    }
    let (rounds, length) = bursts(run);
    for _ in 0..rounds {
        for (area, samples) in &mut sides {
            let last = area.len() - 1;
            samples.burst(length, |number| {
                area[last] = number;
                Ok(orbit.call(&*area, move |words| words[last] + 1)?)
            })?;
        }
    }
    run.add(
        Row::new("Write a word, and call", &sides[0].1).against(&sides[1].1, Target::AtMost(2.0)),
    );
    Ok(())
}

/// Grows a new area by `step` before each call. Sample `n` is for `step << n` bytes.
fn grow(orbit: &Orbit, kind: Kind, step: usize, pauses: &mut [Samples]) -> Result<()> {
    let (mut exclusive, default) = (Area::new(collections::Vec::new_in)?, Delegates::new()?);
    let mut delegates = Vec::new();
    for count in 1_usize..=1 << (pauses.len() - 1) {
        let mut passed_over = Samples::times("");
        let samples = if count.is_power_of_two() {
            &mut pauses[count.ilog2() as usize]
        } else {
            &mut passed_over
        };
        let last = step / 8 - 1;
        let call = if kind == Kind::Exclusive {
            let block = words_in(exclusive.alloc(), step);
            exclusive.push(block);
            samples.time(|| {
                orbit.call_async(&exclusive, move |blocks| {
                    blocks.iter().map(|block| block[last]).sum()
                })
            })
        } else {
            delegates.push(default.insert(words_in(default.alloc(), step))?);
            samples.time(|| {
                orbit.call_async(&default, move |blocks| {
                    blocks.iter().map(|(_, block)| block[last]).sum()
                })
            })
        };
        expect(call?.wait()?, (count * step / 8) as u64)?;
    }
    Ok(())
}

pub(crate) fn growing(run: &mut Run) -> Result<()> {
    let (step, doublings) = run.pick((2 * MIB, 7), (256 * KIB, 3));
    let full = step << doublings;
    if !run.has_room(full, 4)? {
        return Ok(());
    }
    let orbit = Orbit::builder("growing").spawn()?;
    let (source, mut copy) = (Plain::new(full)?, Plain::new(full)?);
    let series = |name| vec![Samples::times(name); doublings + 1];
    let (mut ours, mut copied) = (
        Kind::BOTH.map(|kind| series(kind.name())),
        series("copying it"),
    );
    for _ in 0..run.pick(7, 1) {
        for (kind, pauses) in Kind::BOTH.into_iter().zip(&mut ours) {
            grow(&orbit, kind, step, pauses)?;
        }
        for (index, samples) in copied.iter_mut().enumerate() {
            let words = (step << index) / 8;
            samples.time(|| black_box(&mut copy[..words]).copy_from_slice(&source[..words]));
        }
    }
    for (index, copied) in copied.iter().enumerate() {
        let (size, target) = (
            step << index,
            (index == doublings).then_some(Target::TimesLess(40.0)),
        );
        for pauses in &ours {
            run.add(
                Row::new(memory::show(size), &pauses[index])
                    .at(size)
                    .against(copied, target),
            );
        }
    }
    Ok(())
}
