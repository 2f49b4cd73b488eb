//! Uses an orbit from a static constructor, in a program or in a library that is being loaded.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use orbit::{Area, Cause, Orbit};

/// The constructor does its work only if the environment has this variable.
pub const SWITCH: &str = "ORBIT_TEST_CONSTRUCTOR";

static CONSTRUCTED: AtomicU64 = AtomicU64::new(0);

#[used]
#[unsafe(link_section = ".init_array")]
static CONSTRUCTOR: extern "C" fn() = {
    extern "C" fn construct() {
        if std::env::var_os(SWITCH).is_some() {
            CONSTRUCTED.store(plugin_sum(100), Relaxed);
        }
    }
    construct
};

/// What [`plugin_sum`] gave the constructor for 100, or zero.
#[unsafe(no_mangle)]
pub extern "C" fn plugin_constructed() -> u64 {
    CONSTRUCTED.load(Relaxed)
}

/// Adds the numbers up to `last` in a new orbit, after a crash and a restart.
#[unsafe(no_mangle)]
pub extern "C" fn plugin_sum(last: u64) -> u64 {
    let numbers: Vec<u64> = (1..=last).collect();
    let numbers = Area::new(|alloc| alloc.vec(&numbers)).unwrap();
    let orbit = Orbit::builder("plugin").spawn().unwrap();
    let error = orbit
        .call(&numbers, |numbers| numbers[numbers.len()])
        .unwrap_err();
    assert_eq!(error.crash().unwrap().cause, Cause::Panic);
    let sum = orbit.call_async(&numbers, |numbers| numbers.iter().sum::<u64>().to_string());
    sum.unwrap().wait().unwrap().parse().unwrap()
}

/// Leaves an orbit behind that keeps running this library's code, and is interrupted often.
#[unsafe(no_mangle)]
pub extern "C" fn plugin_leave_running() {
    let orbit = Orbit::builder("left").cpu_percent(5).spawn().unwrap();
    let call = orbit.call_async::<_, ()>((), |()| {
        loop {
            std::hint::spin_loop();
        }
    });
    std::mem::forget((call.unwrap(), orbit));
}
