//! rayon, with a pool that the task makes and with the global one.

use ::rayon::ThreadPoolBuilder;
use ::rayon::prelude::*;
use orbit::Cause;
use orbit_test_support::alone;

use super::{both_kinds, builder, same_as_native};

fn sort_and_sum(seed: u64) -> (u64, Vec<u64>) {
    let scramble = |index: u64| (index + seed).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 40;
    let mut numbers: Vec<u64> = (0..50_000).into_par_iter().map(scramble).collect();
    numbers.par_sort_unstable();
    (numbers.par_iter().sum(), numbers[..20].to_vec())
}

fn pool() -> ::rayon::ThreadPool {
    ThreadPoolBuilder::new().num_threads(4).build().unwrap()
}

#[test]
fn a_pool_of_the_tasks_own_computes_as_natively() {
    same_as_native(|| {
        let pool = pool();
        (
            pool.broadcast(|it| it.index()),
            pool.install(|| sort_and_sum(0)),
        )
    });
}

#[test]
fn the_global_pool_works_until_the_host_starts_it() {
    alone(|| {
        let ask = |orbit: &orbit::Orbit| orbit.call((), |()| sort_and_sum(1));
        let answers = both_kinds().map(|orbit| [ask(&orbit).unwrap(), ask(&orbit).unwrap()]);
        let native = sort_and_sum(1);
        assert!(answers.as_flattened().iter().all(|it| *it == native));

        // The workers take their locks on their way to sleep.
        std::thread::sleep(std::time::Duration::from_millis(100));
        for orbit in both_kinds() {
            let error = ask(&orbit).unwrap_err();
            let crash = error.crash().unwrap();
            assert_eq!(crash.cause, Cause::Deadlock, "{error}");
            assert!(crash.message.contains("rayon's global pool"), "{error}");
            let own = orbit.call((), |()| pool().install(|| sort_and_sum(1)));
            assert_eq!(own.unwrap(), native);
        }
    });
}

#[test]
fn a_pool_lasts_in_the_store_unless_the_orbit_is_fresh() {
    alone(|| {
        let ask = |orbit: &orbit::Orbit<::rayon::ThreadPool>, seed| {
            (orbit.prepare(())).run(move |(), task| task.store.install(|| sort_and_sum(seed)))
        };
        let orbit = builder(false).init(pool).spawn().unwrap();
        for seed in 0..3 {
            assert_eq!(
                ask(&orbit, seed).unwrap(),
                pool().install(|| sort_and_sum(seed))
            );
        }
        let fresh = builder(true).init(pool).spawn();
        let error = fresh.and_then(|orbit| ask(&orbit, 0)).unwrap_err();
        assert!(error.to_string().contains("store"), "{error}");
    });
}
