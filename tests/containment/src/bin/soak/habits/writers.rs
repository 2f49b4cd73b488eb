//! Threads and system calls that write a large, dense area without a break, while it freezes, thaws by
//! itself and turns into huge pages.

use orbit::{Area, Frozen, collections};
use orbit_test_support::{Scribes, tally};

use super::{Outcome, Scene, eventually, require};

const SIZE: usize = 10 << 20;
const PAGE: usize = 4096;

pub(super) fn write_through_thaws(scene: Scene<'_>) -> Outcome {
    let area = Area::new(|alloc| collections::Vec::<u8>::with_capacity_in(SIZE + PAGE, alloc))?;
    let start = area.as_ptr().addr().next_multiple_of(PAGE);
    // SAFETY: the pages lie in the area's block, which outlives the threads and the calls.
    let now = move || unsafe { tally(start..start + SIZE) };
    // SAFETY: as above, and nobody else writes them.
    let scribes = unsafe { Scribes::start(start..start + SIZE) };
    for _ in 0..2 {
        let (before, call, after) = (now(), scene.orbit.call_async(&area, move |_| now()), now());
        let found = call?.wait()?;
        require(
            (before..=after).contains(&found),
            "a task's counts are of another time",
        )?;
        let rests = || matches!(area.stats().frozen, None | Some(Frozen::NoHold));
        require(
            eventually(rests),
            &format!("it stays as {:?}", area.stats()),
        )?;
    }
    Ok(scribes.finish()?)
}
