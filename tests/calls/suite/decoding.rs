//! Decoding harms no host, whatever a task sends and however little stack the host has.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::fmt::Debug;
use std::marker::PhantomData;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};
use std::{panic, thread};

use corosensei::stack::DefaultStack;
use orbit::{Error, Record, limits::MAX_EMPTY_ITEMS};
use orbit_test_support::alone;
use serde::de::DeserializeOwned;
use serde::ser::SerializeTuple;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::orbit;

const SMALL_STACK: usize = 64 << 10;
const TOO_DEEP: &str = "nests so deeply";
const TOO_MANY: &str = "items that take no bytes";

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

/// Sent as `ones` bytes of 1 and then `last`, which is what a broken task may make of any value.
/// Received as a `T`.
enum Forged<T> {
    Sent { ones: usize, last: &'static [u8] },
    Received(T),
}

fn forged<T>(ones: usize, last: &'static [u8]) -> Forged<T> {
    Forged::Sent { ones, last }
}

impl<T> Forged<T> {
    fn received(self) -> T {
        match self {
            Self::Received(value) => value,
            Self::Sent { .. } => panic!("it was not decoded"),
        }
    }
}

impl<T> Serialize for Forged<T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let Self::Sent { ones, last } = *self else {
            panic!("it is sent only once");
        };
        let mut bytes = serializer.serialize_tuple(ones + last.len())?;
        (std::iter::repeat_n(&1, ones).chain(last))
            .try_for_each(|byte| bytes.serialize_element(byte))?;
        bytes.end()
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

fn encode(value: &impl Serialize) -> Vec<u8> {
    postcard::to_stdvec(value).unwrap()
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

/// The most bytes of 1 before `last` that `decodes` accepts.
fn deepest(last: &[u8], decodes: impl Fn(&[u8]) -> bool) -> usize {
    let depths: Vec<usize> = (0..100_000).collect();
    depths.partition_point(|&ones| decodes(&[&vec![1; ones], last].concat())) - 1
}

fn longest_chain() -> usize {
    deepest(&[0], |bytes| decode(bytes).map(Chain::length).is_ok())
}

#[test]
fn deep_results_and_updates_decode_or_are_refused_on_a_small_stack() {
    alone(|| {
        let (orbit, longest) = (orbit(), longest_chain() * 9 / 10);
        let result = |ones| orbit.call((), move |()| forged::<Chain>(ones, &[0]));
        let update = |ones| {
            let call = orbit.prepare(());
            let call = call.start(move |(), task| task.push(&forged::<()>(ones, &[0])).unwrap());
            call.unwrap().pull().unwrap().unwrap().decode::<Chain>()
        };
        on_small_stacks(|| {
            assert_eq!(result(longest).unwrap().received().length(), longest);
            assert_eq!(update(longest).unwrap().length(), longest);
            assert_refused(result(100_000), TOO_DEEP);
            assert_refused(update(100_000), TOO_DEEP);
        });
    });
}

#[test]
fn deep_value_that_is_refused_is_not_dropped_on_the_callers_stack() {
    alone(|| {
        let chain = [vec![1; longest_chain() * 9 / 10], vec![0]].concat();
        let and_more = [&chain[..], &[7]].concat();
        on_small_stacks(|| {
            assert_refused(decode::<Chain>(&and_more), "left over");
            assert_refused(decode::<(Chain, bool)>(&and_more), "bool");
            assert_refused(decode::<(Chain, Chain)>(&chain), "end of buffer");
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
                for ones in lengths {
                    update.operation(measure, &forged(ones, &[0])).unwrap();
                }
                update.push().unwrap();
            });
            call.unwrap().pull().unwrap().unwrap().apply(())
        };
        on_small_stacks(|| {
            assert_refused(apply([longest, 100_000]), TOO_DEEP);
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
    /// Each level of a `T` is `step` bytes of 1.
    fn check<T: DeserializeOwned>(step: usize) {
        let levels = |bytes: &[u8]| [bytes[1..].repeat(step), vec![0]].concat();
        let plain = deepest(&[1], |bytes| {
            let bytes = levels(bytes);
            let input = HalfMebibyte(postcard::de_flavors::Slice::new(&bytes), stack_position());
            T::deserialize(&mut postcard::Deserializer::from_flavor(input)).is_ok()
        });
        assert!(plain > 100);
        decode::<T>(&levels(&vec![1; plain + 1])).unwrap();
        assert_refused(decode::<T>(&levels(&vec![1; 100_000])), TOO_DEEP);
    }
    check::<Chain>(1);
    check::<List>(1);
    check::<Map>(2);
    check::<Named>(1);
    check::<Wrapped>(1);
    check::<Pair>(2);
    check::<Fields>(2);
}

#[test]
fn damaged_length_of_items_that_take_no_bytes_is_refused_at_once() {
    #[derive(Default, Serialize, Deserialize)]
    struct Skipped {
        #[serde(skip)]
        _memory: [u128; 32],
    }
    const ENDLESS: &[u8] = &[0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0x7f];
    let (orbit, start) = (orbit(), Instant::now());
    assert_refused(orbit.call((), |()| forged::<Vec<()>>(0, ENDLESS)), TOO_MANY);
    assert_refused(decode::<Vec<PhantomData<u8>>>(ENDLESS), TOO_MANY);
    assert_refused(decode::<Vec<[u8; 0]>>(ENDLESS), TOO_MANY);
    assert_refused(decode::<Vec<Box<()>>>(ENDLESS), TOO_MANY);
    assert_refused(decode::<BTreeSet<()>>(ENDLESS), TOO_MANY);
    assert_refused(decode::<HashMap<(), ()>>(ENDLESS), TOO_MANY);
    assert_refused(decode::<Vec<Vec<()>>>(&[&[1], ENDLESS].concat()), TOO_MANY);
    // These are few, but each takes long or takes memory.
    let length = encode(&(MAX_EMPTY_ITEMS / 100));
    assert_refused(decode::<Vec<[[(); 32]; 32]>>(&length), TOO_MANY);
    assert_refused(decode::<Vec<Skipped>>(&length), TOO_MANY);
    assert_refused(decode::<BTreeMap<(), Skipped>>(&length), TOO_MANY);
    assert!(start.elapsed() < Duration::from_secs(20));
}

#[test]
fn limit_on_items_that_take_no_bytes_is_exact_and_holds_for_the_whole_value() {
    let halves = |more| encode(&(2_u8, MAX_EMPTY_ITEMS / 2, MAX_EMPTY_ITEMS / 2 + more));
    let lists: Vec<Vec<()>> = decode(&halves(0)).unwrap();
    assert_eq!(lists.concat().len(), MAX_EMPTY_ITEMS);
    assert_refused(decode::<Vec<Vec<()>>>(&halves(1)), TOO_MANY);

    // Items that take a byte do not count, whatever else they hold.
    let items = vec![(7_u8, [(); 32]); MAX_EMPTY_ITEMS / 31];
    assert!(decode::<Vec<(u8, [(); 32])>>(&encode(&items)).unwrap() == items);
}

#[test]
fn type_that_ignores_errors_does_not_hide_a_refusal() {
    struct Lenient<T>(Option<T>);
    impl<'a, T: Deserialize<'a>> Deserialize<'a> for Lenient<T> {
        fn deserialize<D: Deserializer<'a>>(deserializer: D) -> Result<Self, D::Error> {
            Ok(Self(T::deserialize(deserializer).ok()))
        }
    }
    let endless = encode(&u64::MAX);
    assert_refused(decode::<Lenient<Vec<()>>>(&endless), TOO_MANY);
    assert_refused(decode::<Vec<Lenient<u8>>>(&endless), TOO_MANY);
    assert_refused(decode::<Lenient<Chain>>(&[1; 100_000]), TOO_DEEP);
}

#[test]
fn decoder_agrees_with_postcard_on_every_kind_of_value_whole_or_damaged() {
    #[derive(Debug, Serialize, Deserialize)]
    struct Unit;
    #[derive(Debug, Serialize, Deserialize)]
    struct Pair(i8, char);
    #[derive(Debug, Serialize, Deserialize)]
    enum Value<'a> {
        Nothing,
        Unsigned(u8, u16, u32, u64, u128),
        Signed(i16, i32, i64, i128),
        Floats { short: f32, long: f64 },
        Borrowed(&'a str, &'a [u8]),
        Owned(String, std::ffi::CString),
        Compact(std::net::IpAddr),
        Others(Unit, Pair, bool, Option<()>, [u16; 2], Duration),
        List(Vec<Value<'a>>),
        Map(BTreeMap<u8, Value<'a>>),
    }
    let whole = encode(&Value::List(vec![
        Value::Unsigned(1, 300, 70_000, u64::MAX, u128::MAX),
        Value::Signed(-300, 70_000, i64::MIN, i128::MIN),
        Value::Floats {
            short: 0.5,
            long: -1e100,
        },
        Value::Borrowed("é", &[1, 2]),
        Value::Owned("text".into(), c"more".into()),
        Value::Compact([127, 0, 0, 1].into()),
        Value::Others(Unit, Pair(-1, '→'), true, Some(()), [5, 600], Duration::MAX),
        Value::Map([(3, Value::Nothing), (4, Value::List(vec![]))].into()),
    ]));
    Record::Data(&whole).decode::<Value<'_>>().unwrap();
    let mut random = fastrand::Rng::with_seed(1);
    for round in 0..5000 {
        let mut bytes = whole.clone();
        for _ in 0..round % 3 {
            bytes[random.usize(..whole.len())] = random.u8(..) >> random.u8(..8);
        }
        if round % 7 == 1 {
            bytes.truncate(random.usize(..whole.len()));
        }
        let expected = postcard::take_from_bytes::<Value<'_>>(&bytes).ok();
        let expected = expected.and_then(|(value, rest)| rest.is_empty().then_some(value));
        let decoded = Record::Data(&bytes).decode::<Value<'_>>().ok();
        assert_eq!(format!("{decoded:?}"), format!("{expected:?}"));
    }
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
        let (bytes, before) = ((0..50).fold(vec![0], |inner, _| encode(&inner)), mappings());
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
