//! Every kind of value makes the round trip, and damage to one is survived.

use std::collections::BTreeMap;
use std::fmt::Debug;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use serde::de::{DeserializeOwned, IgnoredAny, MapAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use serde_json::{Value, json};

use super::{decode, decode_result, encode_argument};
use crate::Result;

fn bytes(value: &(impl Serialize + ?Sized)) -> Vec<u8> {
    encode_argument("a value", value, Vec::new()).unwrap()
}

fn received<T: DeserializeOwned>(value: &(impl Serialize + ?Sized)) -> Result<T> {
    decode(&bytes(value))
}

/// Checks `value` alone, among others, and where serde buffers it.
#[track_caller]
fn round_trip<T: Serialize + DeserializeOwned + PartialEq + Debug + Clone>(value: T) {
    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    #[serde(tag = "type")]
    enum Buffered<T> {
        Only { value: T },
    }
    assert_eq!(received::<T>(&value).unwrap(), value);
    let many = (vec![value.clone(); 3], Some(value.clone()), 7_u8);
    assert_eq!(received::<(Vec<T>, Option<T>, u8)>(&many).unwrap(), many);
    let buffered = Buffered::Only { value };
    assert_eq!(received::<Buffered<T>>(&buffered).unwrap(), buffered);
}

macro_rules! types {
    ($($item:item)*) => {$(
        #[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
        $item
    )*};
}

types! {
    struct Unit;
    struct Empty {}
    struct Newtype(IpAddr);
    struct Report {
        #[serde(default, skip_serializing_if = "Vec::is_empty")]
        corrupt: Vec<u32>,
        #[serde(default, skip_serializing_if = "Vec::is_empty")]
        healthy: Vec<u32>,
    }
    enum External { Unit, Newtype(u8), Tuple(i8, char), Struct { a: Option<u8> }, Empty {} }
    #[serde(tag = "type")]
    enum Internal { Unit, Newtype(Report), Struct { a: u8 }, Other { b: External } }
    #[serde(tag = "t", content = "c")]
    enum Adjacent { Unit, Newtype(String), Tuple(u8, u8), Struct { a: u8 } }
    #[serde(untagged)]
    enum Untagged { Unit, Number(i64), Address(Newtype), Text(String), Struct { a: u8 }, Any(Value) }
    struct Flattened {
        id: u8,
        #[serde(flatten)]
        report: Report,
        #[serde(flatten)]
        rest: BTreeMap<String, Value>,
    }
}

fn reports() -> [Report; 4] {
    [(0, 0), (0, 2), (1, 0), (2, 1)].map(|(corrupt, healthy)| Report {
        corrupt: vec![9; corrupt],
        healthy: vec![1; healthy],
    })
}

fn document() -> Value {
    json!({"ok": true, "list": [1, -2, 0.5, null, "é", [], {}], "big": u64::MAX})
}

type Everything = (
    Vec<External>,
    Vec<Internal>,
    Vec<Adjacent>,
    Vec<Untagged>,
    Flattened,
    SocketAddr,
);

fn everything() -> Everything {
    let (report, b) = (reports()[1].clone(), External::Tuple(-1, '→'));
    (
        vec![
            External::Unit,
            External::Newtype(200),
            b.clone(),
            External::Struct { a: None },
            External::Empty {},
        ],
        vec![
            Internal::Unit,
            Internal::Newtype(report.clone()),
            Internal::Struct { a: 1 },
            Internal::Other { b },
        ],
        vec![
            Adjacent::Unit,
            Adjacent::Newtype("x".into()),
            Adjacent::Tuple(1, 2),
            Adjacent::Struct { a: 3 },
        ],
        vec![
            Untagged::Unit,
            Untagged::Number(-5),
            Untagged::Address(Newtype([10, 0, 0, 1].into())),
            Untagged::Text("text".into()),
            Untagged::Struct { a: 4 },
            Untagged::Any(document()),
        ],
        Flattened {
            id: 1,
            report,
            rest: [("more".into(), document())].into(),
        },
        "[::1]:80".parse().unwrap(),
    )
}

#[test]
fn tagged_untagged_flattened_and_skipping_types_make_the_round_trip() {
    round_trip(everything());
    round_trip(document());
    round_trip(reports());
    reports().into_iter().for_each(round_trip);
    round_trip(());
    round_trip((Unit, Empty {}, Some(()), Some(None::<u8>), Duration::MAX));
    round_trip((
        c"bytes".to_owned(),
        [200_u8; 32],
        vec![200_u8; 300],
        Vec::<u8>::new(),
    ));
    round_trip((
        200_u8,
        1_u8,
        "late".to_owned(),
        3_u8,
        4_u8,
        5_u8,
        6_u8,
        7_u8,
    ));
    round_trip(BTreeMap::from([((1_u8, 'a'), 2.5_f32)]));
}

#[test]
fn numbers_of_every_size_make_the_round_trip() {
    for number in (0..128).flat_map(|power| [1_u128 << power, (1 << power) - 1, !0 << power]) {
        let signed = number.cast_signed();
        round_trip((number as u8, number as u16, number as u32, number as u64));
        round_trip((signed as i8, signed as i16, signed as i32, signed as i64));
        assert_eq!(
            received::<(u128, i128)>(&(number, signed)).unwrap(),
            (number, signed)
        );
        let float = f64::from_bits(number as u64);
        assert_eq!(received::<f64>(&float).unwrap().to_bits(), number as u64);
    }
}

#[test]
fn fields_and_variants_that_differ_by_direction_keep_their_meaning() {
    types! {
        enum Gap { #[serde(skip)] _Gone, First, #[serde(alias = "Old")] Second, Third }
        struct OneWay { #[serde(skip_serializing, default)] secret: u8, a: u8, #[serde(skip_deserializing)] cache: u8 }
        struct Aliased { #[serde(alias = "old")] a: u8, #[serde(skip_deserializing)] cache: u8 }
        #[serde(rename_all(serialize = "UPPERCASE"))]
        struct Renamed { #[serde(skip_serializing_if = "Option::is_none")] a: Option<u8>, b: Option<u8> }
        #[serde(rename_all(serialize = "UPPERCASE"))]
        enum Shouted { First, Second }
    }
    round_trip([Gap::First, Gap::Second, Gap::Third]);
    let sent = OneWay {
        secret: 1,
        a: 2,
        cache: 3,
    };
    assert_eq!(
        received::<OneWay>(&sent).unwrap(),
        OneWay {
            secret: 0,
            a: 2,
            cache: 0
        }
    );
    assert_eq!(
        received::<Aliased>(&Aliased { a: 1, cache: 2 }).unwrap(),
        Aliased { a: 1, cache: 0 }
    );
    for a in [None, Some(1)] {
        let sent = (Renamed { a, b: Some(2) }, Shouted::Second);
        assert_eq!(received::<(Renamed, Shouted)>(&sent).unwrap(), sent);
    }
}

#[test]
fn skipped_field_with_no_name_is_an_error() {
    types! {
        struct Pair(#[serde(default, skip_serializing_if = "Vec::is_empty")] Vec<u8>, #[serde(default)] Vec<u8>);
    }
    let error = received::<Pair>(&Pair(vec![], vec![1])).unwrap_err();
    assert!(
        error.to_string().contains("give the fields names"),
        "{error}"
    );
}

#[test]
fn handwritten_types_may_give_no_length_and_read_only_maps() {
    #[derive(Clone, Debug, PartialEq, Serialize)]
    struct Odd {
        #[serde(serialize_with = "uncounted")]
        numbers: Vec<u8>,
    }
    fn uncounted<S: Serializer>(numbers: &[u8], serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_seq(numbers.iter().filter(|_| true))
    }
    impl<'a> Visitor<'a> for Odd {
        type Value = Self;

        fn expecting(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
            f.write_str("a map")
        }

        fn visit_map<A: MapAccess<'a>>(self, mut map: A) -> Result<Self, A::Error> {
            let (IgnoredAny, numbers) = map.next_entry()?.unwrap();
            Ok(Self { numbers })
        }
    }
    impl<'a> Deserialize<'a> for Odd {
        fn deserialize<D: Deserializer<'a>>(deserializer: D) -> Result<Self, D::Error> {
            deserializer.deserialize_struct("Odd", &["numbers"], Self { numbers: vec![] })
        }
    }
    round_trip(Odd {
        numbers: vec![1, 3, 255],
    });
}

#[test]
fn update_may_be_read_as_another_type_of_the_same_layout() {
    types! {
        struct Point { x: u8, y: u8 }
        struct Size { width: u8, height: u8 }
    }
    let (point, map) = (Point { x: 1, y: 2 }, BTreeMap::from([(1_u8, 2_u8)]));
    assert_eq!(received::<(u8, u64)>(&point).unwrap(), (1, 2));
    assert_eq!(received::<Point>(&(1_u8, 2_u8)).unwrap(), point);
    assert_eq!(
        received::<Size>(&point).unwrap(),
        Size {
            width: 1,
            height: 2
        }
    );
    assert_eq!(received::<Vec<(u8, u8)>>(&map).unwrap(), [(1, 2)]);
    assert_eq!(
        received::<BTreeMap<u8, u8>>(&vec![(1_u8, 2_u8)]).unwrap(),
        map
    );
    assert_eq!(decode::<&[u8]>(&bytes(&vec![1_u8, 200])).unwrap(), [1, 200]);
    assert_eq!(decode::<&[u8]>(&bytes("ab")).unwrap(), b"ab");
    assert_eq!(
        received::<Value>(&everything()).unwrap(),
        json!(everything())
    );
    assert_eq!(
        received::<Vec<External>>(&json!(everything().0)).unwrap(),
        everything().0
    );

    assert!(received::<u8>(&300_u32).is_err() && received::<u32>(&-1).is_err());
    assert!(received::<(u8, u8)>(&(1_u8, 2_u8, 3_u8)).is_err());
}

#[test]
fn plain_values_stay_small() {
    assert_eq!((bytes(&()).len(), bytes(&7_u64).len()), (0, 1));
    assert_eq!(
        (bytes(&vec![200_u8; 1000]).len(), bytes(&[200_u8; 32]).len()),
        (1003, 34)
    );
    let more = bytes(&vec![Duration::ZERO; 200]).len() - bytes(&vec![Duration::ZERO; 100]).len();
    assert_eq!(more, 100 * 5);
}

#[test]
fn damaged_bytes_are_refused_or_give_a_value_that_is_stable() {
    let (whole, mut random) = (bytes(&everything()), fastrand::Rng::with_seed(1));
    for len in 0..whole.len() {
        assert!(decode::<Everything>(&whole[..len]).is_err());
    }
    for round in 0..orbit_test_support::count(10_000, 500) {
        let mut damaged = whole.clone();
        for _ in 0..=round % 3 {
            damaged[random.usize(..whole.len())] = random.u8(..) >> random.u8(..3);
        }
        _ = decode::<Everything>(&damaged);
        if let Ok(value) = decode::<Value>(&damaged) {
            assert_eq!(received::<Value>(&value).unwrap(), value);
        }
    }
}

#[test]
fn value_never_lands_in_another_field_or_variant_of_its_own_type() {
    types! {
        struct Both { #[serde(skip_deserializing)] computed: u8, #[serde(skip_serializing, default)] secret: u8 }
        struct Aliased { #[serde(skip_deserializing)] computed: u8, #[serde(skip_serializing, default, alias = "old")] secret: u8 }
        struct Unlike { #[serde(skip_deserializing)] computed: u8, #[serde(skip_serializing, default)] secret: String }
        struct Cured { #[serde(rename(serialize = "out"), alias = "out")] a: u8 }
        enum Inner { Only { #[serde(skip_deserializing)] computed: u8, #[serde(skip_serializing, default)] secret: u8 } }
        #[serde(rename_all(serialize = "kebab-case"))]
        enum State { #[serde(skip_deserializing)] Local, FirstOne, Second }
    }
    fn refused<T: Serialize + DeserializeOwned + Debug>(value: T, name: &str) {
        let error = decode_result::<T>(&bytes(&value)).unwrap_err().to_string();
        assert!(error.contains(name) && error.contains("alias"), "{error}");
    }
    let (computed, secret) = (7, 0);
    refused(Both { computed, secret }, "computed");
    refused(vec![Aliased { computed, secret }], "computed");
    refused(Inner::Only { computed, secret }, "computed");
    refused(State::Local, "local");
    let unlike = |computed| Unlike {
        computed,
        secret: String::new(),
    };
    assert_eq!(received::<Unlike>(&unlike(7)).unwrap(), unlike(0));
    round_trip(Cured { a: 1 });
    assert_eq!(
        received::<State>(&State::FirstOne).unwrap(),
        State::FirstOne
    );
}

#[test]
fn name_that_is_renamed_one_way_still_arrives() {
    types! {
        struct Renamed { #[serde(rename(serialize = "out", deserialize = "in"))] a: u8, b: Way }
        enum Way { Left, #[serde(rename(serialize = "out", deserialize = "in"))] Right }
    }
    let renamed = |a| (a, Renamed { a, b: Way::Right });
    let value = std::collections::HashMap::<_, _>::from_iter((0..50).map(renamed));
    assert_eq!(decode_result(&bytes(&value)).ok().as_ref(), Some(&value));
    assert_eq!(received(&value).ok(), Some(value));
}

#[test]
fn socket_address_keeps_its_scope() {
    round_trip("[::1%3]:4".parse::<SocketAddr>().unwrap());
    round_trip(
        "[fe80::1%70000]:4"
            .parse::<std::net::SocketAddrV6>()
            .unwrap(),
    );
}
