//! What it costs a guest to touch memory for the first time.

use anyhow::Result;
use orbit::{Area, Orbit};

use super::rest;
use crate::baselines::{Forkers, Work, fork_times};
use crate::measure::{Run, Samples, expect};
use crate::memory::{self, GIB, MIB, sum, words_in};
use crate::report::{Row, Target};

pub(crate) fn first_pass(run: &mut Run) -> Result<()> {
    let size = run.pick(GIB, 10 * MIB);
    if !run.has_room(size, 3)? {
        return Ok(());
    }
    let (mut forkers, area) = (Forkers::start(size)?, Area::new(|it| words_in(it, size))?);
    let (mut ours, mut children, right) = (Samples::times("orbit"), fork_times(), sum(&area));
    for _ in 0..run.pick(9, 1) {
        rest(|| area.stats());
        let orbit = Orbit::new("first")?;
        orbit.call((), |()| ())?;
        expect(ours.time(|| orbit.call(&area, |words| sum(words)))?, right)?;
        for (forker, samples) in forkers.0.iter_mut().zip(&mut children) {
            let times = forker.run(Work::Sum)?;
            samples.push_time(times.result - times.pause);
        }
    }
    let label = format!("Adding up {}", memory::show(size));
    run.add(Row::new(label, &ours).against_forks(&children, [Some(Target::AtMost(1.0)); 2]));
    Ok(())
}
