//! rand, whose usual generator is a thread-local that nothing reseeds.

use std::collections::BTreeSet;

use orbit_test_support::alone;
use rand::{Rng, SeedableRng, rngs::StdRng, seq::SliceRandom};

use crate::{builder, same_as_native};

#[test]
fn a_seeded_generator_gives_the_same_numbers() {
    same_as_native(|| {
        let mut generator = StdRng::seed_from_u64(7);
        let mut cards: Vec<u8> = (0..52).collect();
        cards.shuffle(&mut generator);
        (cards, generator.random::<f64>())
    });
}

#[test]
fn a_fresh_orbit_repeats_neither_the_host_nor_itself() {
    alone(|| {
        let mut drawn = vec![rand::random::<u128>()];
        for _ in 0..2 {
            let orbit = builder(true).spawn().unwrap();
            drawn.extend((0..3).map(|_| orbit.call((), |()| rand::random::<u128>()).unwrap()));
        }
        drawn.extend((0..3).map(|_| rand::random::<u128>()));
        assert_eq!(BTreeSet::from_iter(&drawn).len(), drawn.len());
    });
}

#[test]
fn another_orbit_continues_its_creators_numbers_unless_init_reseeds() {
    alone(|| {
        let draw = |()| rand::random::<u128>();
        draw(());
        let copying = builder(false).spawn().unwrap();
        let reseeding = builder(false).init(|| rand::rng().reseed().unwrap());
        let copied = copying.call((), draw).unwrap();
        let reseeded = reseeding.spawn().unwrap().call((), draw).unwrap();
        assert_eq!(copied, draw(()));
        assert_ne!(reseeded, copied);
    });
}
