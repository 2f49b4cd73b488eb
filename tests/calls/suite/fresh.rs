//! Fresh orbits: nothing that a call reads of the host is older than the call.

use std::cell::Cell;
use std::collections::{BTreeMap, HashMap};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::hint::black_box;
use std::io::Read;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, LazyLock, Mutex, OnceLock};

use orbit::{Area, Builder, Cause, Error, Orbit};
use orbit_test_support::{alone, rerun};

use crate::{Gate, count};

fn builder() -> Builder<'static> {
    Orbit::builder("fresh").fresh(true)
}

fn fresh() -> Orbit {
    builder().spawn().unwrap()
}

/// A word that shares its page with nothing.
#[repr(align(4096))]
struct Lone(AtomicU64);

fn lone() -> &'static Lone {
    Box::leak(Box::new(Lone(AtomicU64::new(1))))
}

#[derive(Hash)]
struct Node(u64, Option<Box<Node>>);

#[derive(Hash)]
struct World {
    map: BTreeMap<u8, String>,
    rows: Vec<Arc<Vec<u64>>>,
    list: Option<Box<Node>>,
    table: [u16; 5000],
}

impl World {
    fn change(&mut self, random: &mut fastrand::Rng) {
        match random.u8(..7) {
            0 => drop((self.map).insert(random.u8(..32), "x".repeat(random.usize(..600)))),
            1 => drop(self.map.remove(&random.u8(..32))),
            2 => (self.rows).push(Arc::new(vec![random.u64(..); random.usize(..700)])),
            3 => self.rows.retain(|_| random.u8(..4) != 0),
            4 => self.list = Some(Box::new(Node(random.u64(..), self.list.take()))),
            5 => self.list = self.list.take().and_then(|node| node.1),
            _ => self.table[random.usize(..5000)] = random.u16(..),
        }
    }
}

#[test]
fn task_agrees_with_an_inline_call_while_the_host_changes_and_frees() {
    static WORLD: Mutex<World> = Mutex::new(World {
        map: BTreeMap::new(),
        rows: Vec::new(),
        list: None,
        table: [0; 5000],
    });
    fn digest(part: u8) -> u64 {
        let (world, mut hasher) = (WORLD.lock().unwrap(), DefaultHasher::new());
        match part {
            0 => world.map.hash(&mut hasher),
            1 => world.rows.clone().hash(&mut hasher),
            2 => world.list.hash(&mut hasher),
            _ => world.hash(&mut hasher),
        }
        hasher.finish()
    }
    for seed in 0..4 {
        let (orbit, mut random) = (fresh(), fastrand::Rng::with_seed(seed));
        for step in 0..count(100) {
            (0..random.u8(..4)).for_each(|_| WORLD.lock().unwrap().change(&mut random));
            let (part, mut call) = (random.u8(..4), orbit.prepare(()));
            if random.u8(..16) == 0 {
                call = call.with_globals().writers_held();
            }
            let seen = match random.bool() {
                true => call.run(move |(), _| digest(part)),
                false => call.start(move |(), _| digest(part)).unwrap().wait(),
            };
            assert_eq!(seen.unwrap(), digest(part), "seed {seed}, step {step}");
        }
    }
}

#[test]
fn values_made_after_the_first_touch_read_right() {
    static LATE: OnceLock<u64> = OnceLock::new();
    let orbit = fresh();
    for number in 0..20_u64 {
        let constant: &'static u64 = Box::leak(Box::new(number));
        assert_eq!(orbit.call((), move |()| *constant).unwrap(), number);
        let local = black_box(number);
        let address = (&raw const local) as usize;
        // SAFETY: the local outlives the call.
        let seen = orbit.call((), move |()| unsafe { *(address as *const u64) });
        assert_eq!(seen.unwrap(), number);
    }
    assert_eq!(orbit.call((), |()| LATE.get().copied()).unwrap(), None);
    LATE.set(7).unwrap();
    assert_eq!(orbit.call((), |()| LATE.get().copied()).unwrap(), Some(7));
}

#[test]
fn each_task_has_the_thread_locals_of_a_new_thread() {
    thread_local!(static MARK: Cell<u32> = const { Cell::new(1) });
    MARK.set(2);
    let runtime = tokio::runtime::Builder::new_current_thread().build();
    let runtime = runtime.unwrap();
    let (_context, orbit) = (runtime.enter(), fresh());
    let look = || {
        (
            MARK.replace(3),
            tokio::runtime::Handle::try_current().is_ok(),
        )
    };
    for _ in 0..3 {
        assert_eq!(orbit.call((), move |()| look()).unwrap(), (1, false));
    }
    let with_globals = orbit.prepare(()).with_globals().run(move |(), _| look());
    assert_eq!(with_globals.unwrap(), (1, false));
}

#[test]
fn only_the_store_lasts() {
    static COUNT: AtomicU64 = AtomicU64::new(0);
    let orbit = builder().init(Vec::<String>::new).spawn().unwrap();
    for number in 1..20 {
        let seen = orbit.prepare(()).run(|(), task| {
            task.store.push("a".repeat(100));
            (task.store.concat().len(), COUNT.fetch_add(1, Relaxed))
        });
        assert_eq!(seen.unwrap(), (100 * number, 0));
    }
}

#[test]
fn what_only_dropped_globals_held_does_not_pile_up() {
    static CACHE: LazyLock<Vec<u8>> = LazyLock::new(|| vec![1; 1 << 20]);
    thread_local!(static SCRATCH: Vec<u8> = vec![1; 1 << 20]);
    #[repr(C, packed)]
    struct Odd(u8, Box<u64>);
    let store = || Odd(0, Box::new(77));
    let orbit = builder().memory_limit(8 << 20).init(store).spawn().unwrap();
    for round in 0..24 {
        let seen = orbit.prepare(()).run(move |(), task| {
            black_box(vec![Box::new(0_u64); 64]);
            let first = if round < 12 {
                CACHE[0]
            } else {
                SCRATCH.with(|it| it[0])
            };
            (first, *task.store.1)
        });
        assert_eq!(seen.unwrap(), (1, 77));
    }
}

#[test]
fn store_that_depends_on_a_write_to_the_host_is_an_error() {
    static SHARED: OnceLock<Arc<u64>> = OnceLock::new();
    static SLOT: Mutex<Option<Box<u64>>> = Mutex::new(None);
    static LAZY: LazyLock<u64> = LazyLock::new(|| 5);
    SHARED.get_or_init(|| Arc::new(1));
    *SLOT.lock().unwrap() = Some(Box::new(1));
    let ways: [fn() -> Box<dyn Send>; 3] = [
        || Box::new(SHARED.get().cloned()),
        || Box::new(SLOT.lock().unwrap().take()),
        || Box::new(&*LAZY),
    ];
    for way in ways {
        let in_init = builder().init(way).spawn().unwrap().call((), |()| ());
        let orbit = builder().init(Vec::new).spawn().unwrap();
        let in_task = orbit
            .prepare(())
            .run(move |(), task| task.store.push(way()));
        for outcome in [in_init, in_task] {
            assert!(
                outcome
                    .unwrap_err()
                    .to_string()
                    .contains("a copy of its own")
            );
        }
    }
}

#[test]
fn a_mapping_belongs_to_the_store_only_if_that_leads_to_it() {
    static LAZY: LazyLock<u64> = LazyLock::new(|| 5);
    fn arena() -> usize {
        let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS;
        // SAFETY: the page is new, and has room for a reference.
        unsafe {
            let page = libc::mmap(std::ptr::null_mut(), 4096, 3, flags, -1, 0);
            page.cast::<&u64>().write(&*LAZY);
            page.addr()
        }
    }
    let call = |keeps: bool| {
        let orbit = builder().init(|| 0).spawn().unwrap();
        (orbit.prepare(())).run(move |(), task| *task.store = arena() * usize::from(keeps))
    };
    call(false).unwrap();
    assert!(matches!(call(true), Err(Error::Invalid(_))));
}

#[test]
fn task_that_reads_only_its_area_borrows_nothing() {
    let (orbit, mut area) = (fresh(), Area::new(|_| 0_u64).unwrap());
    for number in 0..50 {
        *area = number;
        assert_eq!(orbit.call(&area, |it| *it).unwrap(), number);
    }
    let stats = orbit.stats().unwrap();
    // With narrow vectors, even a short `memcpy` reads a threshold among glibc's globals.
    match is_x86_feature_detected!("avx512vl") {
        true => assert_eq!((stats.borrowed_pages, stats.renewals), (0, 0)),
        false => assert!(stats.borrowed_pages <= 1, "{stats:?}"),
    }
}

#[test]
fn quiet_host_causes_no_renewal_and_no_report() {
    static LIMIT: Lone = Lone(AtomicU64::new(3));
    alone(|| {
        // Orbit's own threads may still be starting, and writing beside it.
        let text: &'static str = &"a".repeat(12_000).leak()[4500..7500];
        let (orbit, local) = (fresh(), black_box(4_u64));
        let address = (&raw const local) as usize;
        for _ in 0..50 {
            let seen = orbit.prepare(()).fail_if_changed().run(move |(), _| {
                // SAFETY: the local outlives the call.
                let local = unsafe { *(address as *const u64) };
                black_box(text.to_owned()).len() as u64 + LIMIT.0.load(Relaxed) + local
            });
            assert_eq!(seen.unwrap(), 3007);
        }
        let word = lone();
        let other = fresh();
        for _ in 0..50 {
            let seen = other.call((), move |()| word.0.load(Relaxed) + LIMIT.0.load(Relaxed));
            assert_eq!(seen.unwrap(), 4);
        }
        assert_eq!(other.stats().unwrap().renewals, 0);
    });
}

#[test]
fn change_under_a_running_call_is_told_and_can_be_an_error() {
    for (pages, strict) in [(1, false), (1, true), (100, false), (100, true)] {
        let orbit = fresh();
        let gate = Gate::new(&orbit);
        let words: &'static [&Lone] = (0..pages).map(|_| lone()).collect::<Vec<_>>().leak();
        let (latch, mut call) = (gate.latch, orbit.prepare(()));
        if strict {
            call = call.fail_if_changed();
        }
        let call = call.start(move |(), task| {
            let sum: u64 = words.iter().map(|word| word.0.load(Relaxed)).sum();
            task.push(&sum).unwrap();
            latch.wait();
        });
        let call = call.unwrap();
        call.pull().unwrap().unwrap();
        words[0].0.store(2, Relaxed);
        gate.open();
        assert_eq!(matches!(call.pull(), Err(Error::Changed(_))), strict);
        assert!(call.changes().unwrap().changed_pages >= 1);
        assert_eq!(orbit.stats().unwrap().disturbed, 1);
    }
}

#[test]
fn page_borrowed_after_a_call_with_globals_is_told() {
    for orbit in [fresh(), crate::orbit()] {
        let (gate, word) = (Gate::new(&orbit), lone());
        let (_first, call) = (gate.block(&orbit), orbit.prepare(()).with_globals());
        let call = call.start(move |(), _| word.0.load(Relaxed)).unwrap();
        word.0.store(2, Relaxed);
        gate.open();
        call.pull().unwrap();
        assert!(call.changes().unwrap().late_pages >= 1);
    }
}

#[test]
fn lock_that_the_host_holds_is_a_deadlock_until_it_is_free() {
    static LOCK: Mutex<u64> = Mutex::new(1);
    let (orbit, held) = (fresh(), LOCK.lock().unwrap());
    let read = || orbit.call((), |()| *LOCK.lock().unwrap());
    assert_eq!(read().unwrap_err().crash().unwrap().cause, Cause::Deadlock);
    drop(held);
    assert_eq!(read().unwrap(), 1);
}

#[test]
fn printing_and_panics_work_across_renewals() {
    let Some(output) = rerun(&[]) else {
        let orbit = fresh();
        for number in 0..3 {
            print!("(host {number})");
            orbit.call((), move |()| print!("[task {number}]")).unwrap();
            let error = orbit.call::<_, ()>((), |()| panic!("lost")).unwrap_err();
            assert!(error.crash().unwrap().message.contains("lost, at "));
        }
        return;
    };
    let mut text = String::new();
    output.stdout.as_slice().read_to_string(&mut text).unwrap();
    assert_eq!(
        ["(host", "[task"].map(|it| text.matches(it).count()),
        [3, 3]
    );
}

#[test]
fn a_store_cannot_take_an_element_out_of_the_hosts_containers() {
    static LIST: Mutex<Vec<String>> = Mutex::new(Vec::new());
    static TREE: Mutex<BTreeMap<u8, String>> = Mutex::new(BTreeMap::new());
    static TABLE: LazyLock<Mutex<HashMap<u8, String>>> = LazyLock::new(Mutex::default);
    for key in 0..30 {
        LIST.lock().unwrap().push("in a list".into());
        TREE.lock().unwrap().insert(key, "in a tree".into());
        TABLE.lock().unwrap().insert(key, "in a table".into());
    }
    let takers: [fn() -> Option<String>; 3] = [
        || LIST.lock().unwrap().pop(),
        || TREE.lock().unwrap().remove(&29),
        || TABLE.lock().unwrap().remove(&7),
    ];
    for take in takers {
        let orbit = builder().init(Vec::<String>::new).spawn().unwrap();
        let call = orbit.prepare(());
        let error = call.run(move |(), task| task.store.extend(take()));
        assert!(error.unwrap_err().to_string().contains("a copy of its own"));
        let call = orbit.prepare(());
        let copied = call.run(move |(), task| task.store.extend(take().as_ref().cloned()));
        copied.unwrap();
    }
}
