//! What a call's areas cost when calls queue, when tasks write, and when areas come and go.

use std::hint::black_box;
use std::io::{self, Write};
use std::time::Duration;

use anyhow::Result;
use orbit::{Area, Orbit, collections};

use super::calls::{bursts, call};
use crate::measure::{Run, Samples, expect, timed};
use crate::memory::{MIB, PAGE, PAGE_WORDS};
use crate::report::{Row, Target};

fn ones(pages: usize) -> Result<Area<collections::Vec<u64>>> {
    Ok(Area::new(|alloc| alloc.vec(&vec![1; pages * PAGE_WORDS]))?)
}

pub(super) fn backlog(run: &mut Run) -> Result<()> {
    let (orbit, other) = (
        Orbit::builder("backlog").spawn()?,
        Orbit::builder("hot").spawn()?,
    );
    let mut area = Area::new(|_| [0_u64; 8])?;
    let (reader, mut writer) = io::pipe()?;
    let gate = orbit.grant(&reader)?;
    let [mut whole, mut queueing] = ["orbit"; 2].map(Samples::times);
    let mut hot = Samples::times("a hot call");
    let (rounds, calls) = run.pick((9, 16_000_u32), (1, 100));
    for _ in 0..rounds {
        // SAFETY: there is room for the byte.
        let wait = move |()| unsafe { libc::read(gate, [0_u8].as_mut_ptr().cast(), 1) };
        let first = orbit.call_async((), wait)?;
        let (futures, filling) = timed(|| {
            let start = |number| {
                area[0] = number;
                orbit.call_async(&area, |words| words[0])
            };
            (0..calls.into()).map(start).collect::<Result<Vec<_>, _>>()
        });
        let (drained, draining) = timed(|| {
            writer.write_all(b"x")?;
            first.wait()?;
            (futures?.into_iter().zip(0..)).try_for_each(|(it, number)| expect(it.wait()?, number))
        });
        drained?;
        whole.push_time((filling + draining) / calls);
        queueing.push_time(filling / calls);
        hot.burst(bursts(run).1, |number| call(&other, number))?;
    }
    run.add(Row::new("Write, call and wait", &whole).against(&hot, Target::AtMost(15.0)));
    run.add(Row::new("Write and call alone", &queueing).beside(&hot));
    Ok(())
}

pub(super) fn writing(run: &mut Run) -> Result<()> {
    const PLACES: [usize; 3] = [3 * PAGE_WORDS, 20 * PAGE_WORDS, 41 * PAGE_WORDS];
    let (writer, reader) = (
        Orbit::builder("writer").spawn()?,
        Orbit::builder("reader").spawn()?,
    );
    let area = ones(64)?;
    let [mut ours, mut theirs] = ["orbit", "a call that reads them"].map(Samples::times);
    let (rounds, length) = bursts(run);
    for _ in 0..rounds {
        ours.burst(length, |number| {
            Ok(writer.call(&area, move |words| {
                let found = PLACES.map(|place| std::mem::replace(&mut words[place], number + 1));
                black_box(words);
                number + found.iter().product::<u64>()
            })?)
        })?;
        theirs.burst(length, |number| {
            Ok(reader.call(&area, move |words| {
                number + PLACES.map(|place| words[place]).iter().product::<u64>()
            })?)
        })?;
    }
    run.add(Row::new("Three pages written", &ours).against(&theirs, Target::AtMost(10.0)));
    Ok(())
}

pub(super) fn destroyed(run: &mut Run) -> Result<()> {
    let (pages, rounds) = run.pick((256 * MIB / PAGE, 25), (64, 2));
    if !run.has_room(pages * PAGE, 2)? {
        return Ok(());
    }
    let (orbit, area) = (Orbit::builder("pass").spawn()?, ones(pages)?);
    let pass = || {
        // Both sides start parked, and the orbit has had time to let go of what was destroyed.
        std::thread::sleep(Duration::from_millis(5));
        let (sum, time) = timed(|| {
            let sum = |words: &[u64]| words.iter().step_by(PAGE_WORDS).sum::<u64>();
            orbit.call(&area, move |words| sum(words))
        });
        expect(sum?, pages as u64).map(|()| time)
    };
    let [mut ours, mut warm] = ["orbit", "a warm pass"].map(Samples::times);
    pass()?;
    for _ in 0..rounds {
        let other = ones(16)?;
        expect(orbit.call(&other, |words| words[0])?, 1)?;
        warm.push_time(pass()?);
        drop(other);
        ours.push_time(pass()?);
    }
    run.add(Row::new("A word of each page", &ours).against(&warm, Target::AtMost(2.0)));
    Ok(())
}
