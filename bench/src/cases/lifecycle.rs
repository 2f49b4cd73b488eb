//! Creating an orbit, leaving it idle, and recovering from its crash.

use std::time::{Duration, Instant};
use std::{fs, thread};

use anyhow::{Result, ensure};
use orbit::{Area, Orbit};
use orbit_vmm_core::BareGuest;

use super::calls::{BARE, call, enter};
use crate::baselines::{Forker, fork_times};
use crate::measure::{Run, Samples, expect};
use crate::memory::{self, GIB, MIB, Pages, Plain, footprint};
use crate::report::{Row, Target, Unit};

/// The nanoseconds of processor time that all threads but the main one have used.
fn time_of_other_threads() -> Result<f64> {
    let mut total = 0.0;
    for entry in fs::read_dir("/proc/self/task")? {
        let thread: libc::pid_t = entry?.file_name().to_string_lossy().parse()?;
        // This is how the kernel numbers the clock of a thread.
        let clock = !thread << 3 | 6;
        let mut time = libc::timespec {
            tv_sec: 0,
            tv_nsec: 0,
        };
        if thread.cast_unsigned() != std::process::id() {
            // SAFETY: `time` can be written.
            let status = unsafe { libc::clock_gettime(clock, &raw mut time) };
            ensure!(status == 0, "cannot read the clock of thread {thread}");
            total += time.tv_sec as f64 * 1e9 + time.tv_nsec as f64;
        }
    }
    Ok(total)
}

pub(super) fn idle(run: &mut Run) -> Result<()> {
    let (count, rest) = run.pick((16, Duration::from_secs(1)), (3, Duration::from_millis(50)));
    let area = Area::new(|_| 7_u64)?;
    let (mut memory, mut time) = (Samples::new("orbit", Unit::Bytes), Samples::times("orbit"));
    let mut orbits = Vec::new();
    for _ in 0..count {
        let before = footprint()?;
        let orbit = Orbit::builder("idle").spawn()?;
        expect(orbit.call_async(&area, |number| *number)?.wait()?, 7)?;
        memory.push(footprint()? - before);
        orbits.push(orbit);
    }
    thread::sleep(rest);
    for _ in 0..3 {
        let before = time_of_other_threads()?;
        thread::sleep(rest);
        time.push(time_of_other_threads()? - before);
    }
    orbits
        .iter()
        .try_for_each(|orbit| expect(call(orbit, 1)?, 2))?;
    run.add(Row::new("Private memory of each, after a call", &memory).limit(MIB as f64));
    run.add(
        Row::new(
            format!("Processor time of {count} orbits in {rest:?}"),
            &time,
        )
        .limit(0.0),
    );
    Ok(())
}

pub(super) fn create(run: &mut Run) -> Result<()> {
    let mut first = Samples::times("orbit");
    expect(
        call(&first.time(|| Orbit::builder("first").spawn())?, 1)?,
        2,
    )?;
    run.add(Row::new("The process's first orbit: return", &first));
    let sizes = run.pick([32 * MIB, GIB, 8 * GIB], [MIB, 4 * MIB, 16 * MIB]);
    let targets = [(3.6, None), (59.0, None), (464.0, Some(50.0))];
    for ((size, (to_return, to_result)), rounds) in
        sizes.into_iter().zip(targets).zip([100, 40, 15])
    {
        if !run.has_room(size, 2)? {
            continue;
        }
        let _heap = Plain::new(size)?;
        let [mut returned, mut answered] = ["orbit"; 2].map(Samples::times);
        let [mut fork_returned, mut fork_answered] = [fork_times(), fork_times()];
        for pages in Pages::BOTH {
            let mut forker = Forker::start(size, pages)?;
            for _ in 0..run.pick(rounds, 1) {
                let started = Instant::now();
                let orbit = returned.time(|| Orbit::builder("new").spawn())?;
                expect(call(&orbit, 1)?, 2)?;
                answered.push_time(started.elapsed());
                drop(orbit);
                let times = forker.fork(None)?;
                fork_returned[pages as usize].push_time(times.pause);
                fork_answered[pages as usize].push_time(times.result);
            }
        }
        let size = memory::show(size);
        run.add(
            Row::new(format!("{size}: return"), &returned)
                .against_forks(&fork_returned, [Some(Target::TimesLess(to_return)), None]),
        );
        let target = to_result.map(Target::TimesLess);
        run.add(
            Row::new(format!("{size}: first result"), &answered)
                .against_forks(&fork_answered, [target, None]),
        );
    }
    Ok(())
}

pub(super) fn read_null() {
    // SAFETY: this runs in an orbit, where the fault ends only the call.
    unsafe { std::arch::asm!("mov {0}, [{0}]", inout(reg) 0_usize => _) };
}

pub(super) fn crash(run: &mut Run) -> Result<()> {
    let (orbit, mut guest) = (Orbit::builder("crash").spawn()?, BareGuest::new()?);
    let [mut first, mut ours, mut bare] = ["orbit", "orbit", BARE].map(Samples::times);
    let rounds = run.pick(200, 3);
    call(&orbit, 0)?;
    for round in 0..=rounds {
        let samples = if round == 0 { &mut first } else { &mut ours };
        let (crashed, answer) =
            samples.time(|| (orbit.call((), |()| read_null()), call(&orbit, round)));
        ensure!(
            crashed.as_ref().is_err_and(|error| error.crash().is_some()),
            "a task that read address 0 gave {crashed:?}"
        );
        expect(answer?, round + 1)?;
        bare.burst(Duration::from_millis(1), |number| enter(&mut guest, number))?;
    }
    expect(orbit.stats()?.crashes, rounds + 1)?;
    run.add(
        Row::new("A call that reads address 0, and the next call", &ours)
            .against(&bare, Target::AtMost(30.0)),
    );
    run.add(Row::new("The process's first crash", &first).beside(&bare));
    Ok(())
}
