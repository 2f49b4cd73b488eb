//! A task cannot keep part of an area beyond its call.

use std::sync::Mutex;

use orbit::collections::{Box, HashMap, String, Vec};
use orbit::{Area, Orbit};

fn names() -> Area<Vec<String>> {
    Area::new(|alloc| alloc.vec(&["alice", "bobby", "carol"].map(|name| alloc.string(name))))
        .unwrap()
}

fn keeper<T: 'static>() -> Orbit<std::vec::Vec<T>> {
    let builder = Orbit::builder("keeper").init(std::vec::Vec::<T>::new);
    builder.spawn().unwrap()
}

#[track_caller]
fn assert_refused(outcome: orbit::Result<()>) {
    let error = outcome.unwrap_err().to_string();
    assert!(error.contains("keep a clone"), "{error}");
}

#[test]
fn a_container_that_is_moved_into_the_store_fails_its_call() {
    let (orbit, names) = (keeper::<String>(), names());
    let call = orbit.prepare(&names);
    assert_refused(call.run(|names, task| task.store.extend(names.drain(..))));
    // What takes its place in the area does not hide it.
    assert_refused(orbit.prepare(((), &names)).run(|((), names), task| {
        let clone = names[0].clone();
        task.store.push(std::mem::replace(&mut names[0], clone));
    }));
    assert_eq!(
        orbit.prepare(()).run(|(), task| task.store.len()).unwrap(),
        0
    );
}

#[test]
fn a_container_that_is_moved_into_a_static_fails_its_call() {
    static KEPT: Mutex<Option<Box<u64>>> = Mutex::new(None);
    let mut map = Area::new(HashMap::new_in).unwrap();
    let alloc = map.alloc();
    map.insert(1_u8, Box::new_in(7_u64, alloc));
    assert_refused(crate::orbit().call(&[&map], |mut maps| {
        *KEPT.lock().unwrap() = maps[0].remove(&1);
    }));
}

#[test]
fn containers_may_be_cloned_moved_between_areas_and_dropped() {
    let (orbit, mut first, second) = (keeper::<String>(), names(), names());
    let elsewhere = Area::new(|_| 0_u8).unwrap();
    first.insert(0, elsewhere.alloc().string("in an area that no call names"));
    for round in 1..=3 {
        let call = orbit.prepare((&first, &second));
        let kept = call.run(|(first, second), task| {
            task.store.push(first.pop().unwrap().clone());
            first.extend(second.drain(1..));
            second[0].push_str(" grows out of its block");
            task.store.extend(first.pop());
            task.store.pop();
            task.store.iter().map(|name| name.to_string()).collect()
        });
        let kept: std::vec::Vec<std::string::String> = kept.unwrap();
        assert_eq!(kept, vec!["carol"; round]);
    }
}

#[test]
fn a_container_may_be_leaked_if_nothing_points_at_it() {
    let (orbit, names) = (keeper::<usize>(), names());
    for round in 1..=3 {
        let calls = orbit.prepare(&names).run(|names, task| {
            task.store.push(names.len());
            std::mem::forget(names.pop());
            task.store.len()
        });
        assert_eq!(calls.unwrap(), round);
    }
}

#[test]
fn a_reference_into_a_leaked_container_cannot_be_kept() {
    let (orbit, names) = (keeper::<&'static str>(), names());
    assert_refused(orbit.prepare(&names).run(|names, task| {
        let name = std::mem::ManuallyDrop::new(names.pop().unwrap());
        // SAFETY: it is never freed, which is all that `leak` relies on.
        task.store.push(unsafe { &*std::ptr::from_ref(&name[1..]) });
    }));
}
