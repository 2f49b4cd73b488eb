//! What promises not to block does no work that grows with an area, the globals or an update.
//!
//! The measure is the calling thread's processor time, which a loaded machine does not stretch, beside
//! what the same thread takes for the work itself.

use std::{thread, time::Duration};

use orbit::{AreaMode, Error, Orbit};
use orbit_test_support::alone;

use crate::{Gate, orbit, words};

const PAGES: usize = 16_384;

/// The processor time that this thread spends in `work`.
fn cost<T>(work: impl FnOnce() -> T) -> (Duration, T) {
    let read = || {
        let mut time = libc::timespec {
            tv_sec: 0,
            tv_nsec: 0,
        };
        // SAFETY: `time` is a place for the answer.
        unsafe { libc::clock_gettime(libc::CLOCK_THREAD_CPUTIME_ID, &mut time) };
        Duration::from_secs(time.tv_sec.cast_unsigned())
            + Duration::from_nanos(time.tv_nsec.cast_unsigned())
    };
    let (start, answer) = (read(), work());
    (read() - start, answer)
}

#[test]
fn try_wait_leaves_a_large_snapshot_to_the_orbits_thread() {
    // The guest stays, so that only this thread can find the first call ended.
    let orbit = Orbit::builder("prompt").polling(Duration::from_secs(10));
    let (orbit, mut area) = (orbit.spawn().unwrap(), words(AreaMode::Cow, PAGES));
    let gate = Gate::new(&orbit);
    let latch = gate.latch;
    let first = orbit.call_async(&area, move |_| latch.wait()).unwrap();
    area.fill(2);
    let sum = || orbit.call_async(&area, |words| words.iter().step_by(512).sum::<u64>());
    let (copying, second) = cost(|| sum().unwrap());
    gate.open();
    let mut most = Duration::ZERO;
    let result = loop {
        let (time, result) = cost(|| second.try_wait());
        most = most.max(time);
        match result {
            Some(result) => break result,
            None => thread::sleep(Duration::from_millis(1)),
        }
    };
    assert_eq!(
        (first.wait().unwrap(), result.unwrap()),
        ((), 2 * PAGES as u64)
    );
    assert!(most < copying / 20, "{most:?} beside {copying:?}");
}

#[test]
fn cancelling_leaves_the_last_reference_to_an_area_to_the_orbits_thread() {
    // Huge pages are too quickly freed for the difference to show.
    if crate::rerun(&[("ORBIT_HUGE_PAGES", "0")]).is_none() {
        let filled = || {
            let mut area = words(AreaMode::Cow, PAGES);
            area.fill(1);
            area
        };
        let (orbit, area, twin) = (orbit(), filled(), filled());
        let (freeing, ()) = cost(|| drop(twin));
        let gate = Gate::new(&orbit);
        let _busy = gate.block(&orbit);
        // Under emulation, code is slow the first time that it runs.
        assert!(orbit.call_async((), |()| ()).unwrap().cancel());
        let call = orbit.call_async(&area, |_| ()).unwrap();
        drop(area);
        // The background thread has references of its own while it works on the area.
        thread::sleep(Duration::from_millis(500));
        let (cancelling, cancelled) = cost(|| call.cancel());
        assert!(cancelled && matches!(call.try_wait(), Some(Err(Error::Cancelled))));
        assert!(cancelling < freeing / 3, "{cancelling:?} of {freeing:?}");
        // The memory comes back while the first call still runs.
        let maps = || std::fs::read_to_string("/proc/self/maps").unwrap();
        assert!((0..10_000).any(|_| {
            thread::sleep(Duration::from_millis(1));
            !maps().contains("orbit-area")
        }));
    }
}

#[test]
fn cancelling_leaves_a_copy_of_the_globals_to_the_orbits_thread() {
    alone(|| {
        let orbit = Orbit::builder("heir").inherit_memory(true).spawn().unwrap();
        let _heap = std::hint::black_box(vec![1_u8; PAGES << 12]);
        let gate = Gate::new(&orbit);
        let _busy = gate.block(&orbit);
        // An interrupt's time is charged to whichever thread it meets.
        let is_cheap = |_| {
            let (copying, call) = cost(|| orbit.prepare(()).with_globals().start(|(), _| ()));
            let (cancelling, cancelled) = cost(|| call.unwrap().cancel());
            println!("{cancelling:?} of {copying:?}");
            assert!(cancelled);
            cancelling < copying / 50
        };
        assert!((0..3).any(is_cheap));
    });
}
