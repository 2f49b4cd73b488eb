//! System calls that cost the kernel next to nothing, so that the way there is all their time.

use std::os::fd::RawFd;
use std::time::Duration;

use anyhow::Result;
use orbit::Orbit;
use orbit_vmm_core::BareGuest;

use super::calls::{BARE, bursts, enter};
use crate::measure::{Run, Samples, expect, timed};
use crate::report::{Row, Target};

/// Makes one call, and says whether its answer is right.
type Step = fn(RawFd) -> bool;

fn parent(_: RawFd) -> bool {
    // SAFETY: it has no preconditions.
    unsafe { libc::getppid() >= 0 }
}

fn write(fd: RawFd) -> bool {
    // SAFETY: the buffer has this size.
    unsafe { libc::pwrite(fd, [7_u8; 64].as_ptr().cast(), 64, 0) == 64 }
}

fn read(fd: RawFd) -> bool {
    let mut bytes = [0_u8; 64];
    // SAFETY: the buffer has this size.
    unsafe { libc::pread(fd, bytes.as_mut_ptr().cast(), 64, 0) == 64 && bytes == [7; 64] }
}

pub(super) fn quick(run: &mut Run) -> Result<()> {
    let (orbit, mut guest) = (Orbit::builder("quick").spawn()?, BareGuest::new()?);
    let file = tempfile::tempfile()?;
    let (fd, calls) = (orbit.grant(&file)?, run.pick(2000_u32, 20));
    let steps: [(_, Step); 3] = [
        ("getppid", parent),
        ("pwrite of 64 bytes", write),
        ("pread of 64 bytes", read),
    ];
    for (label, step) in steps {
        let [mut ours, mut bare, mut native] = ["orbit", BARE, "the host"].map(Samples::times);
        let task = move |()| (0..calls).filter(|_| step(fd)).count() as u64;
        let (rounds, length) = bursts(run);
        for _ in 0..rounds {
            // The orbit starts parked, and its call counts too.
            std::thread::sleep(Duration::from_millis(2));
            let (right, time) = timed(|| orbit.call((), task));
            expect(right?, calls.into())?;
            ours.push_time(time / calls);
            native.push_time(timed(|| task(())).1 / calls);
            bare.burst(length / 3, |number| enter(&mut guest, number))?;
        }
        let row = Row::new(label, &ours).against(&bare, Target::TimesLess(10.0));
        run.add(row.beside(&native));
    }
    Ok(())
}
