//! Deserializing into an area.

use serde::{Deserialize, Serialize};

use super::address_of;
use crate::collections::{self, BTreeMap, BTreeSet, Box, HashMap, HashSet, String, Vec, VecDeque};
use crate::{Area, AreaSafe, LoadError};

#[derive(AreaSafe, Debug, Serialize, Deserialize)]
struct State {
    users: HashMap<String, Vec<u8>>,
    seen: HashSet<u8>,
    by_time: BTreeMap<u32, BTreeSet<String>>,
    jobs: VecDeque<String>,
    #[serde(deserialize_with = "collections::load_box")]
    older: Option<Box<State>>,
    #[serde(deserialize_with = "collections::load_box")]
    #[serde(serialize_with = "<[_]>::serialize")]
    fixed: Box<[u8]>,
}

fn checkpoint(older: &str) -> std::string::String {
    let start = r#"{"users":{"é":[1]},"seen":[2],"by_time":{"3":["a","b"]},"jobs":["j"]"#;
    format!(r#"{start},"older":{older},"fixed":[4]}}"#)
}

#[test]
fn checkpoint_is_loaded_wholly_into_its_area() {
    let text = checkpoint(&checkpoint("null"));
    let state: Area<State> = Area::load(|| serde_json::from_reader(text.as_bytes())).unwrap();
    assert_eq!(serde_json::to_string(&*state).unwrap(), text);
    let (alloc, mut steps) = (state.alloc(), usize::MAX);
    assert!(alloc.covers(address_of(state.older.as_ref().unwrap().jobs[0].as_str())));
    let owned = crate::area::walk::count(&*state, &alloc, &mut steps);
    assert_eq!((owned, alloc.memory().blocks()), (Some(23), 24));
}

#[test]
fn damaged_checkpoint_is_an_error_and_leaves_nothing_behind() {
    let (text, area) = (checkpoint(&checkpoint("null")), Area::new(|_| ()).unwrap());
    for len in 0..text.len() {
        let read = || serde_json::from_slice::<State>(&text.as_bytes()[..len]);
        assert!(area.alloc().load(read).is_err());
        assert_eq!(area.memory().blocks(), 0);
    }
    let outcome = Area::<State>::load(|| serde_json::from_str("{}"));
    assert!(matches!(outcome, Err(LoadError::Read(error)) if error.is_data()));
}

#[test]
fn loads_nest_and_end_with_their_closure() {
    let read = || serde_json::from_str::<String>(r#""text""#);
    let [outer, inner] = [(); 2].map(|()| Area::new(|_| ()).unwrap().alloc());
    outer.load(|| {
        assert_eq!(inner.load(read).unwrap().allocator(), &inner);
        let unwind = || inner.load(|| std::panic::resume_unwind(std::boxed::Box::new(())));
        std::panic::catch_unwind(std::panic::AssertUnwindSafe(unwind)).unwrap_err();
        assert_eq!(read().unwrap().allocator(), &outer);
    });
    assert!(read().unwrap_err().to_string().contains("`Area::load`"));
}

#[test]
fn full_area_is_an_error() {
    let builder = Area::builder().reserve(1 << 30);
    let alloc = builder.build(|_| ()).unwrap().alloc();
    let mut filler = std::vec::Vec::new();
    for size in (0..30).rev().map(|power| 1 << power) {
        while let Some(block) = Some(Vec::<u8>::new_in(alloc.clone()))
            .and_then(|mut block| block.try_reserve(size).ok().map(|()| block))
        {
            filler.push(block);
        }
    }
    let errors = alloc.load(|| {
        [
            serde_json::from_str::<String>(r#""text""#).err(),
            serde_json::from_str::<VecDeque<u8>>("[1]").err(),
            serde_json::from_str::<BTreeSet<u8>>("[1]").err(),
            serde_json::from_str::<HashMap<u8, u8>>(r#"{"1":1}"#).err(),
        ]
    });
    for error in errors {
        assert!(error.unwrap().to_string().contains("no room"));
    }
}
