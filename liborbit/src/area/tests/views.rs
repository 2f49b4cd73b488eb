//! What a task is given for the areas that its call names.

use std::collections::BTreeMap;
use std::thread;

use super::{rounds, view};
use crate::collections::String;
use crate::{Area, Areas, Delegate, DelegateId, Delegates};

#[test]
fn closures_infer_the_view_of_every_kind_of_set() {
    let many: Vec<_> = (1..=3u32).map(|n| Area::new(|_| n).unwrap()).collect();
    let text = Area::new(|alloc| alloc.string("four")).unwrap();
    let delegates = Delegates::new().unwrap();
    let object = delegates.insert(5u8).unwrap();
    let id = Delegate::id(&object);
    let sum = |roots: Vec<&mut u32>| roots.into_iter().map(|root| *root).sum::<u32>();

    assert_eq!(view((), |()| 0), 0);
    assert_eq!(view(&text, |text| text.len()), 4);
    assert_eq!(view(&many, sum), 6);
    assert_eq!(view(&many[..0], sum), 0);
    assert_eq!(
        view(&[&many[2], &many[0]], |roots| (*roots[0], *roots[1])),
        (3, 1)
    );
    let all = view((&many[1..], &text, &delegates), |(roots, text, objects)| {
        (sum(roots), text.to_string(), objects.get(id).copied())
    });
    assert_eq!(all, (5, "four".to_owned(), Some(5)));
}

#[test]
fn only_a_borrowed_area_holds_off_its_writers() {
    let (area, delegates) = (Area::new(|_| 0u8).unwrap(), Delegates::<u8>::new().unwrap());
    let mut seen = Vec::new();
    (&delegates, &[&area]).each(&mut |raw, held| seen.push((raw.id(), held)));
    let ids = [delegates.alloc(), area.alloc()].map(|alloc| alloc.memory().area().id());
    assert_eq!(seen, [(ids[0], false), (ids[1], true)]);
}

#[test]
fn view_shows_exactly_the_live_delegates() {
    let mut random = fastrand::Rng::with_seed(5);
    let delegates = Delegates::<String>::new().unwrap();
    let alloc = delegates.alloc();
    let (mut live, mut dead) = (Vec::new(), Vec::<DelegateId>::new());
    for round in 0..rounds(3_000) {
        if live.is_empty() || random.u8(..5) < 3 {
            live.push(delegates.insert(alloc.string(&round.to_string())).unwrap());
        } else {
            dead.push(Delegate::id(&live.swap_remove(random.usize(..live.len()))));
        }
    }
    let model: BTreeMap<_, _> = live
        .iter()
        .map(|d| (Delegate::id(d), d.to_string()))
        .collect();
    assert_eq!(delegates.len(), model.len());
    view(&delegates, |mut objects| {
        assert_eq!(
            model,
            objects
                .iter()
                .map(|(id, text)| (id, text.to_string()))
                .collect()
        );
        assert_eq!(objects.iter_mut().count(), model.len());
        assert!(
            model
                .iter()
                .all(|(&id, text)| objects.get(id).unwrap() == text)
        );
        assert!(dead.iter().all(|&id| objects.get_mut(id).is_none()));
        let wild = serde_json::from_str(r#"{"index":4294967295,"generation":1}"#).unwrap();
        assert_eq!(objects.get(wild), None);
    });
    drop((delegates, live));
    assert_eq!(alloc.memory().blocks(), 0);
}

#[test]
fn delegates_work_from_any_thread_and_outlive_their_area() {
    let delegates = Delegates::new().unwrap();
    let churn = || {
        let made = (0..500u32).map(|n| delegates.insert(n).unwrap());
        made.filter(|object| **object % 2 == 0).collect::<Vec<_>>()
    };
    let kept = thread::scope(|scope| {
        [(); 3]
            .map(|()| scope.spawn(churn))
            .map(|t| t.join().unwrap())
    });
    assert_eq!(delegates.len(), 750);
    drop(delegates);
    for objects in kept {
        assert!(
            objects
                .iter()
                .map(|object| **object)
                .eq((0..500).step_by(2))
        );
    }
}

#[test]
fn areas_are_send_and_sync() {
    let area = Area::new(|_| 7u8).unwrap();
    assert_eq!(
        thread::scope(|scope| scope.spawn(|| *area).join().unwrap()),
        7
    );
    assert_eq!(thread::spawn(move || *area).join().unwrap(), 7);
}
