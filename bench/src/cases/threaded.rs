//! A threaded server that saves its whole heap, by orbit and by `fork`.

use std::time::Duration;

use anyhow::Result;

use crate::baselines::fork_times;
use crate::measure::{Run, Samples};
use crate::memory::{self, GIB, MIB, Pages};
use crate::process::Helper;
use crate::report::{Row, Target, Unit};
use crate::threaded::Cycle;

/// Each server runs alone, since its writer takes a core.
fn cycles(run: &Run, size: usize, fork: Option<Pages>) -> Result<Vec<Cycle>> {
    let (size, period) = (size.to_string(), run.pick(4000, 30));
    let role = Vec::from_iter(["threaded", &size].into_iter().chain(fork.map(Pages::word)));
    let tunable =
        (fork == Some(Pages::Huge)).then_some(("GLIBC_TUNABLES", "glibc.malloc.hugetlb=1"));
    let mut server = Helper::start(&role, tunable.as_slice())?;
    let cycle = |_| server.ask(&Duration::from_millis(period));
    (0..run.pick(7, 2)).map(cycle).collect()
}

pub(super) fn saves(run: &mut Run) -> Result<()> {
    let size = run.pick(GIB, 8 * MIB);
    if !run.has_room(size, 3)? {
        return Ok(());
    }
    let ours = cycles(run, size, None)?;
    let forks = [
        cycles(run, size, Some(Pages::Small))?,
        cycles(run, size, Some(Pages::Huge))?,
    ];
    let name = memory::show(size);
    type Figure = fn(&Cycle) -> Duration;
    let figures: [(_, Figure, _); 3] = [
        ("pause", |it| it.pause, Some(50.0)),
        ("the writer's longest stall", |it| it.stall, Some(10.0)),
        ("the save", |it| it.save, None),
    ];
    for (label, figure, times) in figures {
        let add = |samples: &mut Samples, cycles: &[Cycle]| {
            cycles.iter().for_each(|it| samples.push_time(figure(it)));
        };
        let (mut orbit, mut forked) = (Samples::times("orbit"), fork_times());
        add(&mut orbit, &ours);
        (forked.iter_mut().zip(&forks)).for_each(|(samples, cycles)| add(samples, cycles));
        let row = Row::new(format!("{name}: {label}"), &orbit);
        run.add(row.against_forks(&forked, [times.map(Target::TimesLess), None]));
    }
    let [mut between, mut before] =
        ["orbit", "before any save"].map(|it| Samples::new(it, Unit::Bytes));
    for cycle in &ours {
        between.push(cycle.memory);
        before.push(cycle.first_memory);
    }
    let row = Row::new(format!("{name}: memory between saves"), &between);
    run.add(row.against(&before, Target::AtMost(1.1)));
    Ok(())
}
