//! The rows of `docs/libraries.md`, one module each.
//!
//! A library sets itself up at first use, so each test runs in a process of its own.

mod cpython;
mod impossible;
mod lua;
mod openmp;
mod openssl;
mod rand;
mod rayon;
mod regex;
mod serde;
mod sqlite;
mod tokio;
mod tracing;
mod zstd;

use std::fmt::Debug;
use std::time::Duration;

use ::serde::{Serialize, de::DeserializeOwned};
use orbit::{Builder, Orbit};
use orbit_test_support::alone;

fn builder<'fd>(fresh: bool) -> Builder<'fd> {
    (Orbit::builder("library").fresh(fresh)).timeout(Duration::from_secs(120))
}

/// A fresh orbit, and one that is not.
fn both_kinds() -> [Orbit; 2] {
    [true, false].map(|fresh| builder(fresh).spawn().unwrap())
}

/// Checks that `work` gives in a task what it gives natively: in both kinds of orbit, in a first call
/// and a second, and both before the host has used the library and after.
fn same_as_native<R>(work: fn() -> R)
where
    R: Serialize + DeserializeOwned + PartialEq + Debug + 'static,
{
    alone(|| {
        let mut answers = Vec::new();
        let mut ask = |orbits: &[Orbit; 2], when| {
            for (orbit, kind) in orbits
                .iter()
                .zip(["a fresh orbit", "an orbit that is not fresh"])
            {
                for call in 1..=2 {
                    let case = format!("call {call} to {kind}, {when} the host ran it");
                    match orbit.call((), move |()| work()) {
                        Ok(answer) => answers.push((case, answer)),
                        Err(error) => panic!("{case}: {error}"),
                    }
                }
            }
        };
        ask(&both_kinds(), "before");
        let native = work();
        ask(&both_kinds(), "after");
        for (case, answer) in answers {
            assert_eq!(answer, native, "{case}");
        }
    });
}

/// Checks that a library's object keeps its state in the store as it does in the host, over several
/// `step`s. The host uses the library first, as a fresh orbit's store requires.
fn store_is_same_as_native<S: 'static, R>(open: fn() -> S, step: fn(&mut S, u32) -> R)
where
    R: Serialize + DeserializeOwned + PartialEq + Debug + 'static,
{
    alone(|| {
        let mut object = open();
        let native: Vec<R> = (0..4).map(|round| step(&mut object, round)).collect();
        drop(object);
        for fresh in [true, false] {
            let orbit = builder(fresh).init(open).spawn().unwrap();
            for (round, expected) in (0..).zip(&native) {
                let answer = (orbit.prepare(())).run(move |(), task| step(task.store, round));
                let answer = answer.unwrap_or_else(|error| panic!("fresh: {fresh}: {error}"));
                assert_eq!(&answer, expected, "fresh: {fresh}");
            }
        }
    });
}
