//! A call through the functions of `orbit.h`, beside the same call from Rust.

use std::ffi::{CStr, c_char, c_int, c_long, c_void};
use std::ptr::null;

use anyhow::{Result, anyhow};
use orbit::Orbit;

use super::calls::{bursts, call};
use crate::measure::{Run, Samples};
use crate::report::Row;

type Entry = unsafe extern "C" fn(argument: *mut c_void, store: *mut c_void) -> c_long;
type Init = extern "C" fn() -> *mut c_void;

unsafe extern "C" {
    fn orbit_create(name: *const c_char, entry: Entry, init: Option<Init>) -> *mut c_void;
    fn orbit_call(
        orbit: *mut c_void,
        count: usize,
        areas: *const *mut c_void,
        once: Option<Entry>,
        argument: *const c_void,
        size: usize,
    ) -> c_long;
    fn orbit_destroy(orbit: *mut c_void) -> c_int;
    safe fn orbit_last_error() -> *const c_char;
}

unsafe extern "C" fn next(argument: *mut c_void, _: *mut c_void) -> c_long {
    // SAFETY: every call's argument is eight bytes.
    unsafe { argument.cast::<c_long>().read_unaligned() + 1 }
}

fn last_error() -> anyhow::Error {
    // SAFETY: it is a C string, valid until this thread's next call.
    let message = unsafe { CStr::from_ptr(orbit_last_error()) };
    anyhow!("{}", message.to_string_lossy())
}

pub(super) fn hot(run: &mut Run) -> Result<()> {
    let rust = Orbit::builder("rust").spawn()?;
    // SAFETY: the name is a C string, and the entry has the right type.
    let c = unsafe { orbit_create(c"c".as_ptr(), next, None) };
    if c.is_null() {
        return Err(last_error());
    }
    let [mut through_c, mut through_rust] = ["C", "Rust"].map(Samples::times);
    let (rounds, length) = bursts(run);
    for _ in 0..rounds {
        through_c.burst(length, |number| {
            // SAFETY: no area is named, and the argument has this size.
            let answer = unsafe {
                orbit_call(
                    c,
                    0,
                    null(),
                    None,
                    (&raw const number).cast(),
                    size_of_val(&number),
                )
            };
            u64::try_from(answer).map_err(|_| last_error())
        })?;
        through_rust.burst(length, |number| call(&rust, number))?;
    }
    run.add(Row::new("Synchronous", &through_c).beside(&through_rust));
    // SAFETY: the handle is not used again.
    if unsafe { orbit_destroy(c) } == 0 {
        Ok(())
    } else {
        Err(last_error())
    }
}
