//! The containers and their allocator, in the host and as a task uses them.

use std::collections::{BTreeMap, BTreeSet};
use std::{mem, ptr, thread};

use super::{ACTING_AS_TASK, address_of, rounds};
use crate::collections::{Box, HashMap, HashSet, String, Vec, hash_map::Entry};
use crate::{Area, AreaError, Delegates};

#[test]
fn map_and_set_match_their_models() {
    let mut random = fastrand::Rng::with_seed(1);
    let mut area = Area::new(|a| (HashMap::new_in(a.clone()), HashSet::new_in(a))).unwrap();
    let alloc = area.alloc();
    let (map, set) = &mut *area;
    let (mut map_model, mut set_model) = (BTreeMap::new(), BTreeSet::new());
    for _ in 0..rounds(20_000) {
        let (key, value) = (random.u16(..300).to_string(), random.u32(..300));
        match random.u8(..100) {
            0..35 => {
                assert_eq!(
                    map.insert(alloc.string(&key), value),
                    map_model.insert(key, value)
                );
                assert_eq!(set.insert(value), set_model.insert(value));
            }
            35..55 => {
                assert_eq!(map.remove(key.as_str()), map_model.remove(&key));
                assert_eq!(set.remove(&value), set_model.remove(&value));
            }
            55..70 => {
                map.entry(alloc.string(&key))
                    .and_modify(|v| *v += 1)
                    .or_default();
                map_model.entry(key).and_modify(|v| *v += 1).or_default();
            }
            70..75 => match map.entry(alloc.string(&key)) {
                Entry::Occupied(entry) => assert_eq!(Some(entry.remove()), map_model.remove(&key)),
                Entry::Vacant(entry) => assert!(!map_model.contains_key(entry.key().as_str())),
            },
            75 => {
                map.retain(|_, v| *v < value);
                map_model.retain(|_, v| *v < value);
                map.shrink_to_fit();
            }
            _ => {
                assert_eq!(map.get(key.as_str()), map_model.get(&key));
                assert_eq!(set.contains(&value), set_model.contains(&value));
            }
        }
        assert_eq!((map.len(), set.len()), (map_model.len(), set_model.len()));
    }
    assert_eq!((&map.clone(), &set.clone()), (&*map, &*set));
    assert_eq!(
        map_model,
        map.drain().map(|(k, v)| (k.to_string(), v)).collect()
    );
    assert_eq!(set_model, set.drain().collect());
}

#[test]
fn string_matches_its_model() {
    let mut random = fastrand::Rng::with_seed(2);
    let (mut text, mut model) = (
        Area::new(String::new_in).unwrap(),
        std::string::String::new(),
    );
    for _ in 0..rounds(5_000) {
        match random.u8(..10) {
            0 => assert_eq!(text.pop(), model.pop()),
            1 => {
                let len = random.usize(..model.len() + 9);
                text.truncate(len);
                while model.len() > len {
                    model.pop();
                }
                text.shrink_to_fit();
            }
            _ => {
                let character = ['a', 'é', '€', '🪐'][random.usize(..4)];
                text.push(character);
                model.push(character);
            }
        }
        assert_eq!(*text, model);
    }
    let (bytes, error) = String::from_utf8(text.alloc().vec(b"a\xff")).unwrap_err();
    assert_eq!((&bytes[..], error.valid_up_to()), (&b"a\xff"[..], 1));
}

#[test]
fn containers_print_and_serialize_as_the_standard_ones() {
    let mut area = Area::new(HashMap::new_in).unwrap();
    let alloc = area.alloc();
    let mut set = HashSet::new_in(alloc.clone());
    set.insert(3);
    area.insert(
        alloc.string("k"),
        (alloc.vec(&[1]), Box::new_in(2, alloc.clone()), set),
    );
    assert_eq!(
        serde_json::to_string(&*area).unwrap(),
        r#"{"k":[[1],2,[3]]}"#
    );
    assert_eq!(format!("{area:?}"), r#"Area({"k": ([1], 2, {3})})"#);
}

#[test]
fn root_and_contents_lie_in_the_area_with_their_alignment() {
    #[derive(crate::AreaSafe, Clone)]
    #[repr(align(4096))]
    struct Page(u8);

    let mut area = Area::new(|alloc| (Page(0), Vec::new_in(alloc))).unwrap();
    (0..20).for_each(|n| area.1.push(Page(n)));
    for address in [address_of(&area.0), address_of(&area.1[19])] {
        assert!(area.alloc().covers(address));
        assert_eq!(address % 4096, 0);
    }
}

#[test]
fn containers_and_leaks_outlive_their_area() {
    let mut area = Area::new(|alloc| alloc.vec(&[alloc.string("moved")])).unwrap();
    let mut moved = area.pop().unwrap();
    drop(area);
    let grown = thread::spawn(move || {
        moved.push_str(" and grown");
        moved
    });
    assert_eq!(grown.join().unwrap(), "moved and grown");

    let alloc = Area::new(|_| ()).unwrap().alloc();
    let leaked: &'static mut u64 = Box::leak(Box::new_in(7, alloc));
    *leaked += 1;
    assert_eq!(*leaked, 8);
}

#[test]
fn sizes_past_the_limits_are_errors() {
    let too_large = Area::builder().reserve(usize::MAX).build(|_| 0u8);
    assert!(matches!(too_large, Err(AreaError::TooLarge { .. })));

    let mut area = Area::builder()
        .reserve(1 << 30)
        .build(HashMap::<u64, u64>::new_in)
        .unwrap();
    assert!(area.try_reserve(1 << 28).is_err());
    assert!(area.try_reserve(usize::MAX).is_err());
    assert!(area.alloc().string("").try_reserve(2 << 30).is_err());
    assert_eq!(area.memory().blocks(), 1);
}

#[test]
fn task_allocates_from_its_heap_and_leaves_the_area_alone() {
    let area = Area::new(|alloc| alloc.vec(&[alloc.string("a"), alloc.string("b")])).unwrap();
    let raw = area.memory().area();
    // SAFETY: the area is that long, and nothing writes it during the copy.
    let bytes =
        || unsafe { std::slice::from_raw_parts(raw.base() as *const u8, raw.len()).to_vec() };
    let before = (bytes(), area.memory().blocks());

    ACTING_AS_TASK.set(true);
    let alloc = area.alloc();
    // SAFETY: a task's frees of area memory are ignored, and the first push moves the elements out.
    let mut list = unsafe { ptr::read(&*area) };
    (0..100).for_each(|_| list.push(list[1].clone()));
    list[0].push_str(" grown");
    list.truncate(3);
    list.shrink_to_fit();
    let seen = format!("{list:?}");
    let in_area = [address_of(&list[0]), address_of(list[0].as_str())].map(|at| alloc.covers(at));
    drop((list, alloc));
    ACTING_AS_TASK.set(false);

    assert_eq!(seen, r#"["a grown", "b", "b"]"#);
    assert_eq!(in_area, [false, false]);
    assert!(before == (bytes(), area.memory().blocks()));
}

#[test]
fn task_cannot_make_or_settle_areas() {
    let (mut area, delegates) = (Area::new(|_| 0u8).unwrap(), Delegates::new().unwrap());
    ACTING_AS_TASK.set(true);
    let errors = [
        Area::new(|_| 0u8).err(),
        Delegates::<u8>::new().err(),
        delegates.insert(0u8).map(mem::forget).err(),
        area.settle().err(),
    ];
    ACTING_AS_TASK.set(false);
    for error in errors {
        assert!(error.unwrap().to_string().contains("inside an orbit"));
    }
}

#[test]
fn vector_of_boxes_matches_its_model_and_frees_every_block() {
    let mut random = fastrand::Rng::with_seed(6);
    let alloc = Area::new(|_| ()).unwrap().alloc();
    let (mut list, mut model) = (Vec::new_in(alloc.clone()), std::vec::Vec::new());
    for _ in 0..rounds(3_000) {
        let (index, value) = (random.usize(..=model.len()), random.u8(..9).to_string());
        match random.u8(..20) {
            0 => {
                let mut tail = list.split_off(index);
                list.append(&mut tail);
                list = list.into_boxed_slice().into();
            }
            1 => assert_eq!(list.drain(index..).count(), model.drain(index..).count()),
            2 => {
                list = list.clone();
                list.dedup();
                model.dedup();
            }
            3 => assert_eq!(
                list.pop()
                    .map(|last| Box::<String>::into_inner(last).to_string()),
                model.pop()
            ),
            _ => {
                list.insert(index, Box::new_in(alloc.string(&value), alloc.clone()));
                model.insert(index, value);
            }
        }
        assert!(list.iter().map(|text| text.as_str()).eq(&model));
    }
    assert_eq!(list.into_iter().count(), model.len());
    assert_eq!(alloc.memory().blocks(), 0);
}
