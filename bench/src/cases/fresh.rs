//! What freshness costs.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use anyhow::Result;
use orbit::Orbit;

use super::calls::{bursts, call};
use crate::measure::{Run, Samples};
use crate::report::{Row, Target};

const NOT_FRESH: &str = "an orbit that is not fresh";

#[repr(align(4096))]
struct Page(AtomicU64);

pub(super) fn hot(run: &mut Run) -> Result<()> {
    let (fresh, other) = (Orbit::new("fresh")?, Orbit::builder("hot").spawn()?);
    let [mut ours, mut theirs] = ["orbit", NOT_FRESH].map(Samples::times);
    let (rounds, length) = bursts(run);
    for _ in 0..rounds {
        ours.burst(length, |number| call(&fresh, number))?;
        theirs.burst(length, |number| call(&other, number))?;
    }
    run.add(Row::new("Synchronous", &ours).against(&theirs, Target::AtMost(1.25)));
    Ok(())
}

pub(super) fn renewal(run: &mut Run) -> Result<()> {
    static PAGES: [Page; 32] = [const { Page(AtomicU64::new(0)) }; 32];
    for (pages, changes, label) in [
        (1, false, "One page read, and unchanged"),
        (1, true, "One page read, and renewed"),
        (32, false, "32 pages read, and unchanged"),
        (32, true, "32 pages read, and renewed"),
    ] {
        let (orbit, mut ours) = (Orbit::new("renewal")?, Samples::times("orbit"));
        let sum = move || {
            PAGES[..pages]
                .iter()
                .map(|page| page.0.load(Relaxed))
                .sum::<u64>()
        };
        let (rounds, length) = bursts(run);
        for _ in 0..rounds {
            ours.burst(length.max(std::time::Duration::from_millis(20)), |number| {
                let value = if changes { number } else { 0 };
                PAGES[0].0.store(value, Relaxed);
                Ok(orbit.call((), move |()| sum() + (number - value) + 1)?)
            })?;
        }
        run.add(Row::new(label, &ours));
    }
    Ok(())
}
