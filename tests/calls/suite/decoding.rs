//! Decoding harms no host, whatever a task sends and however little stack the host has.

use std::any::type_name;
use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::fmt::Debug;
use std::marker::PhantomData;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::{panic, thread};

use corosensei::stack::DefaultStack;
use orbit::{Error, Record, limits::MAX_EMPTY_ITEMS};
use orbit_test_support::alone;
use serde::de::{DeserializeOwned, IgnoredAny};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::orbit;

const SMALL_STACK: usize = 64 << 10;
const TOO_DEEP: &str = "nests so deeply";
const DAMAGED: &str = "damaged";

// Tags of the format, with which to write what a broken task might.
const U32: u8 = 0x20;
const STR: u8 = 0x90;
const BYTES: u8 = 0xa0;
const SEQ: u8 = 0xc0;
const MAP: u8 = 0xd0;
const VARIANT: u8 = 0xe0;
const UNIT: u8 = 0xf0;
const NONE: u8 = 0xf3;
const SOME: u8 = 0xf4;
const STRUCT: u8 = 0xf9;

#[derive(Debug, Serialize, Deserialize)]
struct Chain(Option<Box<Chain>>);

impl Chain {
    /// Takes the chain apart with no recursion.
    fn length(mut self) -> usize {
        let mut links = 0;
        while let Some(next) = self.0.take() {
            (self, links) = (*next, links + 1);
        }
        links
    }
}

/// Sent as a chain of so many links, which is never built. Received as a `T`.
enum Forged<T> {
    Sent(usize),
    Received(T),
}

fn forged<T>(links: usize) -> Forged<T> {
    Forged::Sent(links)
}

impl<T> Forged<T> {
    fn received(self) -> T {
        match self {
            Self::Received(value) => value,
            Self::Sent(_) => panic!("it was not decoded"),
        }
    }
}

impl<T> Serialize for Forged<T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match *self {
            Self::Sent(0) => serializer.serialize_none(),
            Self::Sent(links) => serializer.serialize_some(&Self::Sent(links - 1)),
            Self::Received(_) => panic!("it is sent only once"),
        }
    }
}

impl<'a, T: Deserialize<'a>> Deserialize<'a> for Forged<T> {
    fn deserialize<D: Deserializer<'a>>(deserializer: D) -> Result<Self, D::Error> {
        T::deserialize(deserializer).map(Self::Received)
    }
}

fn decode<T: DeserializeOwned>(bytes: &[u8]) -> orbit::Result<T> {
    Record::Data(bytes).decode()
}

/// The bytes of a chain with so many links.
fn chain(links: usize) -> Vec<u8> {
    [vec![SOME; links], vec![NONE]].concat()
}

#[track_caller]
fn assert_refused<T>(outcome: orbit::Result<T>, reason: &str) {
    match outcome {
        Err(Error::Encoding(text)) => assert!(text.contains(reason), "{text}"),
        Err(other) => panic!("{other}"),
        Ok(_) => panic!("it decoded"),
    }
}

/// Runs `body` on a small thread, and on a coroutine's stack, of which no thread library knows.
fn on_small_stacks(body: impl Fn() + Sync) {
    thread::scope(|scope| {
        let small = thread::Builder::new().stack_size(SMALL_STACK);
        small.spawn_scoped(scope, &body).unwrap().join().unwrap();
    });
    corosensei::on_stack(DefaultStack::new(SMALL_STACK).unwrap(), body);
}

/// The most levels that `decodes` accepts.
fn deepest(decodes: impl Fn(usize) -> bool) -> usize {
    let depths: Vec<usize> = (0..100_000).collect();
    depths.partition_point(|&levels| decodes(levels)) - 1
}

fn longest_chain() -> usize {
    deepest(|links| decode(&chain(links)).map(Chain::length).is_ok())
}

#[test]
fn deep_results_and_updates_decode_or_are_refused_on_a_small_stack() {
    alone(|| {
        let (orbit, longest) = (orbit(), longest_chain() * 9 / 10);
        let result = |links| orbit.call((), move |()| forged::<Chain>(links));
        let update = |links| {
            let call = orbit.prepare(());
            let call = call.start(move |(), task| task.push(&forged::<()>(links)).unwrap());
            call.unwrap().pull().unwrap().unwrap().decode::<Chain>()
        };
        on_small_stacks(|| {
            assert_eq!(result(longest).unwrap().received().length(), longest);
            assert_eq!(update(longest).unwrap().length(), longest);
            assert_refused(result(longest * 3 / 2), TOO_DEEP);
            assert_refused(update(longest * 3 / 2), TOO_DEEP);
        });
    });
}

#[test]
fn deep_value_that_is_refused_is_not_dropped_on_the_callers_stack() {
    alone(|| {
        let chain = chain(longest_chain() * 9 / 10);
        let and_more = [&chain[..], &[7]].concat();
        let pair = |bytes: &[u8]| [&[SEQ | 2], bytes].concat();
        on_small_stacks(|| {
            assert_refused(decode::<Chain>(&and_more), "left over");
            assert_refused(decode::<(Chain, bool)>(&pair(&and_more)), "bool");
            assert_refused(decode::<(Chain, Chain)>(&pair(&chain)), "cut short");
        });
    });
}

#[test]
fn deep_argument_of_an_operation_is_safe_on_a_small_stack_whether_it_runs_or_not() {
    static LINKS: AtomicUsize = AtomicUsize::new(0);
    alone(|| {
        let (orbit, longest) = (orbit(), longest_chain() * 9 / 10);
        let measure =
            |chain: Forged<Chain>| _ = LINKS.fetch_add(chain.received().length(), Relaxed);
        let measure = orbit.operation(measure).unwrap();
        let apply = |lengths: [usize; 2]| {
            let call = orbit.prepare(()).start(move |(), task| {
                let mut update = task.update();
                for links in lengths {
                    update.operation(measure, &forged(links)).unwrap();
                }
                update.push().unwrap();
            });
            call.unwrap().pull().unwrap().unwrap().apply(())
        };
        on_small_stacks(|| {
            assert_refused(apply([longest, longest * 3 / 2]), TOO_DEEP);
            apply([longest, 1]).unwrap();
            assert_eq!(LINKS.swap(0, Relaxed), longest + 1);
        });
    });
}

/// Plain `postcard`, with an end to its input once it has used 512 KiB of stack.
struct HalfMebibyte<'a>(postcard::de_flavors::Slice<'a>, usize);

#[inline(never)]
fn stack_position() -> usize {
    let local = 0_u8;
    std::hint::black_box(&raw const local) as usize
}

impl<'a> postcard::de_flavors::Flavor<'a> for HalfMebibyte<'a> {
    type Remainder = ();
    type Source = ();

    fn pop(&mut self) -> postcard::Result<u8> {
        match self.1 - stack_position() > 512 << 10 {
            true => Err(postcard::Error::DeserializeUnexpectedEnd),
            false => self.0.pop(),
        }
    }

    fn try_take_n(&mut self, count: usize) -> postcard::Result<&'a [u8]> {
        self.0.try_take_n(count)
    }

    fn finalize(self) -> postcard::Result<()> {
        Ok(())
    }
}

#[test]
fn every_way_to_nest_is_limited_and_goes_as_deep_as_postcard_does_in_half_a_mebibyte() {
    #[derive(Serialize, Deserialize)]
    struct List(Vec<List>);
    #[derive(Serialize, Deserialize)]
    struct Map(BTreeMap<u8, Map>);
    #[derive(Serialize, Deserialize)]
    struct Named {
        next: Option<Box<Named>>,
    }
    #[derive(Serialize, Deserialize)]
    enum Wrapped {
        End,
        Next(Box<Wrapped>),
    }
    #[derive(Serialize, Deserialize)]
    enum Pair {
        End,
        Next(u8, Box<Pair>),
    }
    #[derive(Serialize, Deserialize)]
    enum Fields {
        End,
        Next { key: u8, next: Box<Fields> },
    }
    /// Each level of a `T` is `step` bytes of 1 to postcard, and `level` to us.
    fn check<T: DeserializeOwned>(step: usize, level: &[u8], last: &[u8], names: &[&[&str]]) {
        let plain = deepest(|levels| {
            let bytes = [vec![1; levels * step], vec![0]].concat();
            let input = HalfMebibyte(postcard::de_flavors::Slice::new(&bytes), stack_position());
            T::deserialize(&mut postcard::Deserializer::from_flavor(input)).is_ok()
        });
        let nested = |levels| [&level.repeat(levels), last, &table(names)].concat();
        assert!(plain > 100);
        let ours = deepest(|levels| decode::<T>(&nested(levels)).is_ok());
        assert!(ours >= plain, "{ours} < {plain}: {}", type_name::<T>());
        assert_refused(decode::<T>(&nested(100_000)), TOO_DEEP);
    }
    let (variants, next): (&[&[&str]], _) = (&[&["End"], &["Next"], &["next", "key"]], VARIANT | 3);
    check::<Chain>(1, &[SOME], &[NONE], &[]);
    check::<List>(1, &[SEQ | 1], &[SEQ], &[]);
    check::<Map>(2, &[MAP | 1, 1], &[MAP], &[]);
    check::<Named>(
        1,
        &[STRUCT, 0, 0, SOME],
        &[STRUCT, 0, 0, NONE],
        &[&["next"]],
    );
    check::<Wrapped>(1, &[next], &[VARIANT], variants);
    check::<Pair>(2, &[next, SEQ | 2, 1], &[VARIANT], variants);
    check::<Fields>(2, &[next, STRUCT, 2, 0, 1], &[VARIANT], variants);
}

/// The table of a few shapes, each with a few short names.
fn table(shapes: &[&[&str]]) -> Vec<u8> {
    let mut bytes = Vec::new();
    for (number, names) in (0..).zip(shapes) {
        bytes.extend([U32 | number, U32 | number, BYTES, SEQ | names.len() as u8]);
        for name in *names {
            bytes.extend([&[STR | name.len() as u8], name.as_bytes()].concat());
        }
    }
    if !shapes.is_empty() {
        bytes.extend((bytes.len() as u32).to_le_bytes());
    }
    bytes
}

#[test]
fn value_that_serde_buffers_is_limited_before_it_is_decoded_again() {
    #[derive(Deserialize)]
    #[serde(untagged)]
    #[expect(dead_code, clippy::large_enum_variant)]
    enum Heavy {
        List(Vec<Heavy>),
        Leaf([u64; 32]),
    }
    let nested = |levels| [vec![SEQ | 1; levels], vec![SEQ]].concat();
    assert_eq!(
        deepest(|levels| decode::<Heavy>(&nested(levels)).is_ok()),
        256
    );
    assert_refused(decode::<serde_json::Value>(&nested(257)), TOO_DEEP);
    assert_refused(decode::<IgnoredAny>(&nested(100_000)), TOO_DEEP);
}

#[test]
fn damaged_length_is_refused_at_once_even_if_its_items_hold_nothing() {
    let endless = |class: u8| [&[class | 15][..], &[0xff; 7], &[0x7f, UNIT, UNIT]].concat();
    assert_refused(decode::<Vec<()>>(&endless(SEQ)), DAMAGED);
    assert_refused(decode::<Vec<PhantomData<u8>>>(&endless(SEQ)), DAMAGED);
    assert_refused(decode::<BTreeSet<()>>(&endless(SEQ)), DAMAGED);
    assert_refused(decode::<HashMap<(), ()>>(&endless(MAP)), DAMAGED);
    assert_refused(decode::<String>(&endless(STR)), DAMAGED);

    let units = orbit().call((), |()| vec![(); MAX_EMPTY_ITEMS]);
    assert_eq!(units.unwrap().len(), MAX_EMPTY_ITEMS);
}

#[test]
fn type_that_ignores_errors_does_not_hide_a_refusal() {
    struct Lenient<T>(Option<T>);
    impl<'a, T: Deserialize<'a>> Deserialize<'a> for Lenient<T> {
        fn deserialize<D: Deserializer<'a>>(deserializer: D) -> Result<Self, D::Error> {
            Ok(Self(T::deserialize(deserializer).ok()))
        }
    }
    assert_refused(decode::<Lenient<Vec<()>>>(&[SEQ | 7]), DAMAGED);
    assert_refused(decode::<Lenient<Chain>>(&chain(100_000)), TOO_DEEP);
    // The inner sequence's item must not be taken for the outer one's second.
    assert_refused(
        decode::<Vec<Lenient<u8>>>(&[SEQ | 2, SEQ | 1, 5]),
        "cut short",
    );
}

#[test]
fn decoding_may_nest_and_panic_and_leaves_few_stacks_behind() {
    /// Decodes the rest of its bytes anew, and panics at a 0.
    #[derive(Debug)]
    struct Again;
    impl<'a> Deserialize<'a> for Again {
        fn deserialize<D: Deserializer<'a>>(deserializer: D) -> Result<Self, D::Error> {
            match <&[u8]>::deserialize(deserializer)? {
                [0] => panic::resume_unwind(Box::new("at the core")),
                inner => Ok(decode(inner).unwrap()),
            }
        }
    }
    let mappings = || {
        std::fs::read_to_string("/proc/self/maps")
            .unwrap()
            .lines()
            .count()
    };
    alone(|| {
        let wrap = |inner: Vec<u8>, _| [vec![BYTES | 8, inner.len() as u8], inner].concat();
        let (bytes, before) = ((0..50).fold(vec![0], wrap), mappings());
        for _ in 0..10 {
            let panic = panic::catch_unwind(|| decode::<Again>(&bytes)).unwrap_err();
            assert_eq!(panic.downcast_ref(), Some(&"at the core"));
        }
        assert!(mappings() < before + 25);
    });
}

#[test]
fn decoding_locks_no_memory_and_names_a_lack_of_addresses() {
    alone(|| {
        let limit = |bytes| {
            let limit = libc::rlimit {
                rlim_cur: bytes,
                rlim_max: libc::RLIM_INFINITY,
            };
            // SAFETY: it takes a `rlimit`.
            assert_eq!(unsafe { libc::setrlimit(libc::RLIMIT_AS, &limit) }, 0);
        };
        limit(0);
        let refused = decode::<u8>(&[7]);
        limit(libc::RLIM_INFINITY);
        assert_eq!(refused.unwrap_err().errno(), libc::ENOMEM);

        // SAFETY: it changes no memory.
        assert_eq!(unsafe { libc::mlockall(libc::MCL_FUTURE) }, 0);
        assert_eq!(decode::<u8>(&[7]).unwrap(), 7);
        let status = std::fs::read_to_string("/proc/self/status").unwrap();
        let locked = status
            .split("VmLck:")
            .nth(1)
            .unwrap()
            .split_whitespace()
            .next();
        assert!(locked.unwrap().parse::<usize>().unwrap() < 1024);
    });
}
