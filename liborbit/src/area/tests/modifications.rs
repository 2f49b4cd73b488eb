//! Which bytes an update may write where.

use std::collections::BTreeSet;

use super::{address_of, rounds};
use crate::collections::{
    BTreeMap, BTreeSet as Sorted, Box, HashMap, HashSet, String, Vec, VecDeque,
};
use crate::{Alloc, Area, AreaSafe, AreasMut, Delegates, Plain};

#[derive(AreaSafe, Clone)]
enum Shape {
    Empty,
    Round(u16),
    Named { name: String, sides: [u8; 3] },
}

#[derive(AreaSafe)]
struct Root {
    small: u8,
    wide: f64,
    #[area_safe(read_only)]
    guarded: (u32, Vec<u32>),
    shapes: Vec<Shape>,
    lists: HashMap<Vec<u8>, (u32, Vec<u16>)>,
    members: HashSet<u32>,
    boxed: Option<Box<i64>>,
    ordered: BTreeMap<u16, u8>,
    sorted: Sorted<u8>,
    queue: VecDeque<u16>,
}

fn random_root(random: &mut fastrand::Rng, alloc: Alloc) -> Root {
    let named = Shape::Named {
        name: alloc.string("name"),
        sides: [0; 3],
    };
    let kinds = [Shape::Empty, Shape::Round(0), named];
    let mut root = Root {
        small: 0,
        wide: 0.0,
        guarded: (0, alloc.vec(&[0])),
        shapes: Vec::new_in(alloc.clone()),
        lists: HashMap::new_in(alloc.clone()),
        members: HashSet::new_in(alloc.clone()),
        boxed: random.bool().then(|| Box::new_in(0, alloc.clone())),
        ordered: BTreeMap::new_in(alloc.clone()),
        sorted: Sorted::new_in(alloc.clone()),
        queue: VecDeque::new_in(alloc.clone()),
    };
    (root.ordered).extend((0..random.u16(..50)).map(|key| (key, 0)));
    for _ in 0..random.u8(..12) {
        root.shapes.push(kinds[random.usize(..3)].clone());
        root.lists.insert(
            alloc.vec(&[random.u8(..8)]),
            (0, alloc.vec(&[0; 3][..random.usize(..4)])),
        );
        root.members.insert(random.u32(..));
        root.sorted.insert(random.u8(..));
        root.queue.push_front(0);
        root.queue.push_back(0);
    }
    root.queue.pop_front();
    root.shapes.pop();
    root.lists.remove(&[0][..]);
    root
}

/// The address of every byte that a modification may write.
fn open_bytes(root: &Root) -> BTreeSet<usize> {
    let mut places = vec![root.small.plain_bytes(), root.wide.plain_bytes()];
    places.extend(root.ordered.values().map(Plain::plain_bytes));
    places.extend(root.queue.iter().map(Plain::plain_bytes));
    places.extend(root.boxed.as_deref().map(Plain::plain_bytes));
    places.extend(root.shapes.iter().filter_map(|shape| match shape {
        Shape::Empty => None,
        Shape::Round(radius) => Some(radius.plain_bytes()),
        Shape::Named { sides, .. } => Some(sides.plain_bytes()),
    }));
    places.extend(
        root.lists
            .values()
            .flat_map(|(n, list)| [n.plain_bytes(), list.plain_bytes()]),
    );
    places
        .iter()
        .flat_map(|place| place.iter().map(address_of))
        .collect()
}

#[test]
fn exactly_the_live_plain_bytes_are_open() {
    let mut random = fastrand::Rng::with_seed(4);
    for _ in 0..rounds(20) {
        let mut area = Area::new(|alloc| random_root(&mut random, alloc)).unwrap();
        let open = open_bytes(&area);
        let span = open.first().unwrap() - 1024..open.last().unwrap() + 1024;
        let target = &mut area;
        let accepted: BTreeSet<_> = span
            .clone()
            .filter(|&at| target.accepts(at, &[9]))
            .collect();
        assert_eq!(accepted, open);
        for at in span {
            let len = random.usize(2..20);
            let all_open = (at..at + len).all(|byte| open.contains(&byte));
            assert!(all_open || !target.accepts(at, &[9; 20][..len]));
        }
    }
}

#[test]
fn every_value_of_a_large_map_is_found() {
    let mut area = Area::new(HashMap::new_in).unwrap();
    area.extend((0..5_000u32).map(|key| (key, 0u64)));
    let places: std::vec::Vec<_> = area
        .iter()
        .map(|(&key, value)| (key, address_of(value)))
        .collect();
    let mut target = &mut area;
    for (key, address) in places {
        let value = u64::from(key) * 3;
        assert!(target.accepts(address, value.plain_bytes()));
        // SAFETY: it was just accepted.
        unsafe { target.write(address, value.plain_bytes()) };
    }
    assert!(
        area.iter()
            .all(|(&key, &value)| value == u64::from(key) * 3)
    );
}

#[test]
fn bools_and_chars_take_only_valid_values() {
    let area = &mut Area::new(|_| ([false; 3], ['a'; 2], Some(true))).unwrap();
    let (flags, letters) = (address_of(&area.0), address_of(&area.1));
    assert!(area.accepts(flags, &[1, 0, 1]));
    assert!(!area.accepts(flags, &[1, 0, 2]));
    assert!(!area.accepts(flags + 1, &[1, 0, 1]));
    assert!(area.accepts(letters, ['🪐', 'z'].plain_bytes()));
    assert!(!area.accepts(letters, [0x61u32, 0xd800].plain_bytes()));
    assert!(!area.accepts(letters, &[0x61]));
    assert!(!area.accepts(letters + 1, &[0; 4]));
    // 2 would turn the `Some` into `None`.
    assert!(!area.accepts(address_of(&area.2), &[2]));
}

#[test]
fn wild_addresses_are_refused() {
    let area =
        &mut Area::new(|alloc| (alloc.vec(&[0u64; 4]), HashMap::<(), ()>::new_in(alloc))).unwrap();
    area.1.insert((), ());
    let (on_stack, start) = (0u64, address_of(&area.0[0]));
    for address in [
        0,
        1,
        usize::MAX,
        usize::MAX - 7,
        address_of(&on_stack),
        start - 1,
        start + 25,
    ] {
        assert!(!area.accepts(address, &[0; 8]), "{address:#x}");
    }
    assert!(area.accepts(start, &[0; 32]));
    assert!(area.accepts(1, &[]));
    assert!(!().accepts(start, &[0]));
}

#[test]
fn only_the_areas_and_delegates_given_are_open() {
    let [mut first, mut second, third] = [1u32, 2, 3].map(|n| Area::new(|_| n).unwrap());
    let delegates = Delegates::new().unwrap();
    let mut objects = [4u32, 5].map(|n| delegates.insert(n).unwrap());
    let places = [&*first, &*second, &*third, &*objects[0], &*objects[1]].map(address_of);

    let target = (&mut first, &mut second, &mut objects[1]);
    assert_eq!(
        places.map(|at| target.accepts(at, &[0; 4])),
        [true, true, false, false, true]
    );
    let target = &mut objects[..];
    assert_eq!(
        places.map(|at| target.accepts(at, &[0; 4])),
        [false, false, false, true, true]
    );
}
