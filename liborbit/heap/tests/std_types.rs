//! Calls on a heap of plain `std` types. A test that thaws or forks runs in a process of its own.

use std::alloc::{GlobalAlloc, Layout};
use std::collections::{BTreeMap, HashMap};
use std::hint::black_box;
use std::io::{Read, Write};
use std::os::fd::{AsRawFd, FromRawFd};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex, RwLock, mpsc};
use std::time::Duration;
use std::{fs::File, thread};

use orbit::{AreaState, Error, Orbit};
use orbit_heap::Heap;
use orbit_test_support::{alone, count};

#[global_allocator]
static HEAP: Heap = Heap;

const MIB: usize = 1 << 20;

fn orbit() -> Orbit {
    Orbit::builder("test").spawn().unwrap()
}

fn rounds(full: usize) -> usize {
    count(full, full / 10)
}

fn wait_for_byte(fd: i32) {
    // SAFETY: the descriptor was granted, and stays open.
    let mut pipe = std::mem::ManuallyDrop::new(unsafe { File::from_raw_fd(fd) });
    pipe.read_exact(&mut [0]).unwrap();
}

/// The bytes that the area's file holds.
fn stored_bytes() -> usize {
    use std::os::unix::fs::MetadataExt;
    let links = std::fs::read_dir("/proc/self/fd").unwrap();
    let is_area = |link: &std::path::PathBuf| {
        std::fs::read_link(link).is_ok_and(|to| to.to_string_lossy().contains("orbit-area"))
    };
    let file = links.map(|link| link.unwrap().path()).find(is_area);
    std::fs::metadata(file.unwrap()).unwrap().blocks() as usize * 512
}

#[test]
fn queued_calls_see_heap_and_statics_as_of_the_call() {
    static LOG: Mutex<Vec<String>> = Mutex::new(Vec::new());
    let (orbit, mut random) = (orbit(), fastrand::Rng::with_seed(2));
    let mut map = Box::<BTreeMap<u16, String>>::default();
    let mut calls = Vec::new();
    for round in 0..rounds(30) {
        for _ in 0..500 {
            map.remove(&random.u16(..2000));
            map.insert(random.u16(..2000), "x".repeat(random.usize(..300)));
        }
        LOG.lock().unwrap().push(format!("round {round}"));
        let call = orbit.call_async(HEAP.share(&*map).unwrap(), |map| {
            (map.clone(), LOG.lock().unwrap().clone())
        });
        calls.push((call.unwrap(), (*map).clone(), LOG.lock().unwrap().clone()));
    }
    map.clear();
    for (call, map, log) in calls {
        assert_eq!(call.wait().unwrap(), (map, log));
    }
}

#[test]
fn roots_are_references_slices_tuples_and_vectors() {
    static LIMIT: u32 = 9;
    let shards: Vec<_> = (0..3).map(|n| Mutex::new(vec![n; 2])).collect();
    let guards: Vec<_> = shards.iter().map(|shard| shard.lock().unwrap()).collect();
    let slices: Vec<&[u8]> = guards.iter().map(|guard| &guard[..]).collect();
    let name = String::from("name");
    let roots = HEAP.share((slices, name.as_str(), &LIMIT)).unwrap();
    let seen = orbit().call(roots, |(slices, name, limit)| {
        format!("{slices:?} {name} {limit}")
    });
    assert_eq!(seen.unwrap(), "[[0, 0], [1, 1], [2, 2]] name 9");
}

#[test]
fn root_on_the_stack_is_refused() {
    let local = HashMap::from([(1, 2)]);
    let refusal = HEAP.share(&local).unwrap_err();
    assert!(matches!(&refusal, Error::Invalid(text) if text.contains("Box")));
}

#[test]
fn task_grows_and_frees_the_hosts_blocks_privately() {
    let shared = Arc::new(Mutex::new(vec![String::from("a"); 100]));
    let seen = orbit().call(HEAP.share(&*shared).unwrap(), |shared| {
        let mut words = shared.lock().unwrap();
        words.truncate(2);
        words[0].push_str(&"b".repeat(5000));
        words.resize(1000, String::from("c"));
        (words[0][..3].to_owned(), words.concat().len())
    });
    assert_eq!(seen.unwrap(), (String::from("abb"), 6000));
    assert_eq!(*shared.lock().unwrap(), vec!["a"; 100]);
}

#[test]
fn unnamed_heap_is_borrowed_and_leaves_later_snapshots_exact() {
    let (orbit, mut value) = (orbit(), Box::new(0_usize));
    let address = &raw const *value as usize;
    for round in 1..5 {
        // SAFETY: the box outlives the call.
        let borrowed = orbit.call((), move |()| unsafe { *(address as *const usize) });
        assert_eq!(borrowed.unwrap(), round - 1);
        *value = round;
        let named = orbit.call(HEAP.share(&*value).unwrap(), |value| *value);
        assert_eq!(named.unwrap(), round);
    }
}

#[test]
fn blocks_keep_their_alignment_and_contents() {
    let mut random = fastrand::Rng::with_seed(3);
    for _ in 0..rounds(3000) {
        let [size, new_size] = [(); 2].map(|()| 1 + (random.usize(..4 * MIB) >> random.u8(4..22)));
        let layout = Layout::from_size_align(size, 1 << random.u8(..22)).unwrap();
        // SAFETY: each block is used within its size, and freed with its layout.
        unsafe {
            let block = HEAP.alloc_zeroed(layout);
            assert_eq!(block as usize % layout.align(), 0);
            assert_eq!(std::slice::from_raw_parts(block, size), vec![0; size]);
            block.write_bytes(7, size);
            let (block, kept) = (HEAP.realloc(block, layout, new_size), size.min(new_size));
            assert_eq!(block as usize % layout.align(), 0);
            assert_eq!(std::slice::from_raw_parts(block, kept), vec![7; kept]);
            let resized = Layout::from_size_align(new_size, layout.align()).unwrap();
            HEAP.dealloc(block, resized);
        }
    }
    assert!(Vec::<u8>::new().try_reserve(1 << 46).is_err());
}

#[test]
fn orbits_own_threads_never_write_the_heap() {
    alone(|| {
        let (gate, mut opener) = std::io::pipe().unwrap();
        let orbit = Orbit::builder("busy").init(Vec::<u8>::new).spawn().unwrap();
        let fd = orbit.grant(&gate).unwrap();
        let area = orbit::Area::new(|alloc| alloc.vec(&[1_u8; 1 << 17])).unwrap();
        let push = |(): (), task: orbit::Task<'_, Vec<u8>, ()>| {
            for size in [1, 100_000, 3 * MIB] {
                let mut update = task.update();
                update.data(&"x".repeat(size)).unwrap();
                update.push().unwrap();
            }
        };
        orbit.prepare(()).run(push).unwrap();

        let heap = || HEAP.share(()).unwrap();
        let _blocked = orbit.call_async(heap(), move |()| wait_for_byte(fd));
        let _pushes = orbit.prepare(()).start(push).unwrap();
        let _files = orbit.call_async(&area, |bytes| std::fs::write("/dev/null", &bytes[..]).ok());
        let _crash = orbit.call_async::<_, ()>(heap(), |()| std::process::abort());
        let _again = orbit.call_async(heap(), |()| vec![1_u8; MIB]);
        let last = orbit.prepare(()).arg(vec![1; 999]).start(|(), _| 5);
        let last = last.unwrap();
        let mut done = libc::pollfd {
            fd: last.descriptor().unwrap().as_raw_fd(),
            events: libc::POLLIN,
            revents: 0,
        };

        let whole = orbit_heap::area().unwrap();
        // SAFETY: the area is this long, and the test is that nobody writes it.
        let bytes =
            || unsafe { std::slice::from_raw_parts(whole.base() as *const u8, whole.len()) };
        let bypass = orbit_process::heap_bypass::HeapBypass::enter();
        let before = bytes().to_vec();
        opener.write_all(b"x").unwrap();
        // SAFETY: it is one `pollfd`.
        assert_eq!(unsafe { libc::poll(&mut done, 1, -1) }, 1);
        thread::sleep(Duration::from_millis(200));
        assert!(before == bytes(), "the heap was written");
        drop(bypass);
        assert_eq!(last.wait().unwrap(), 5);
    });
}

#[test]
fn thaw_waits_for_the_programs_code_on_an_orbits_thread() {
    // With a hold, the thaw need not wait.
    if orbit_test_support::rerun(&[("ORBIT_HOLD", "none")]).is_none() {
        let ((entered, has_entered), (leave, may_leave)) = (mpsc::channel(), mpsc::channel::<()>());
        let may_leave = Mutex::new(may_leave);
        let observed = Orbit::builder("observed").on_event(move |_| {
            let _ = entered.send(());
            let _ = may_leave.lock().unwrap().recv();
        });
        let observed = observed.spawn().unwrap();
        let freezer = orbit();
        let freeze = freezer.prepare(HEAP.share(()).unwrap()).writers_held();
        freeze.run(|(), _| ()).unwrap();
        let crash = observed.call_async::<_, ()>((), |()| std::process::abort());
        has_entered.recv().unwrap();
        // SAFETY: the program has no other thread, here or below.
        unsafe { HEAP.settle() }.unwrap();
        assert_eq!(HEAP.stats().unwrap().state, AreaState::Frozen);
        drop(leave);
        crash.unwrap().wait().unwrap_err();
        // SAFETY: as above.
        unsafe { HEAP.settle() }.unwrap();
        assert_eq!(HEAP.stats().unwrap().state, AreaState::Live);
    }
}

#[test]
fn snapshots_and_thaws_lose_no_write_of_threads_under_a_lock() {
    static WORLD: RwLock<()> = RwLock::new(());
    static LISTS: [Mutex<Vec<String>>; 3] = [const { Mutex::new(Vec::new()) }; 3];
    static STARTED: AtomicUsize = AtomicUsize::new(0);
    static STOP: AtomicBool = AtomicBool::new(false);
    fn counts() -> Vec<usize> {
        let count = |list: &Mutex<Vec<String>>| {
            let list = list.lock().unwrap();
            assert!((list.iter().enumerate()).all(|(at, text)| text.parse() == Ok(at)));
            list.len()
        };
        LISTS.iter().map(count).collect()
    }
    fn write(list: &Mutex<Vec<String>>) {
        STARTED.fetch_add(1, Relaxed);
        while !STOP.load(Relaxed) {
            thread::sleep(Duration::from_micros(100));
            let (_running, mut list) = (WORLD.read(), list.lock().unwrap());
            let next = list.len();
            list.push(format!("{next:0>200}"));
        }
    }
    alone(|| {
        let writers = LISTS.each_ref().map(|list| thread::spawn(|| write(list)));
        let orbit = orbit();
        while STARTED.load(Relaxed) < LISTS.len() {
            thread::yield_now();
        }
        for round in 0..rounds(20) {
            let stopped = WORLD.write();
            let expected = counts();
            let call = orbit.call_async(HEAP.share(()).unwrap(), |()| counts());
            drop(stopped);
            assert_eq!(call.unwrap().wait().unwrap(), expected);
            // SAFETY: the writers are held off.
            let step = || WORLD.write().map(|_stopped| unsafe { HEAP.thaw() });
            while round % 3 != 0 && !step().unwrap().unwrap() {
                thread::sleep(Duration::from_millis(1));
            }
        }
        STOP.store(true, Relaxed);
        for writer in writers {
            writer.join().unwrap();
        }
        assert!(counts().iter().all(|&count| count > 0));
    });
}

#[test]
fn memory_freed_under_a_snapshot_stays_for_it_and_is_returned_after() {
    alone(|| {
        let (orbit, (gate, mut opener)) = (orbit(), std::io::pipe().unwrap());
        let fd = orbit.grant(&gate).unwrap();
        let mut blocks = Box::new(vec![vec![1_u8; 4000]; 16 * 1024]);
        let call = orbit.call_async(HEAP.share(&*blocks).unwrap(), move |blocks| {
            wait_for_byte(fd);
            blocks.iter().filter(|block| **block == [1; 4000]).count()
        });
        blocks.clear();
        HEAP.trim();
        assert!(stored_bytes() > 60 * MIB);
        let reused = black_box(vec![vec![2_u8; 3000]; 1024]);
        opener.write_all(b"x").unwrap();
        assert_eq!(call.unwrap().wait().unwrap(), 16 * 1024);
        // SAFETY: the program has no other thread.
        unsafe { HEAP.settle() }.unwrap();
        assert!(stored_bytes() < 16 * MIB, "{}", stored_bytes());
        assert!(reused.iter().all(|block| *block == [2; 3000]));
    });
}

#[test]
fn trim_returns_memory_while_other_threads_use_the_area() {
    alone(|| {
        static STOP: AtomicBool = AtomicBool::new(false);
        let look = || {
            while !STOP.load(Relaxed) {
                black_box(HEAP.stats().unwrap());
            }
        };
        let lookers = [(); 2].map(|()| thread::spawn(look));
        for _ in 0..rounds(10) {
            let blocks = black_box(vec![vec![1_u8; 4000]; 16 * 1024]);
            assert!(stored_bytes() > 60 * MIB);
            drop(blocks);
            HEAP.trim();
            assert!(stored_bytes() < 16 * MIB, "{}", stored_bytes());
        }
        STOP.store(true, Relaxed);
        lookers.into_iter().for_each(|it| it.join().unwrap());
    });
}

#[test]
fn children_forked_among_allocating_threads_have_their_own_heap() {
    alone(|| {
        static STOP: AtomicBool = AtomicBool::new(false);
        let churn = thread::spawn(|| {
            while !STOP.load(Relaxed) {
                let work = || black_box(Vec::<u8>::with_capacity(40 * MIB)).len();
                thread::spawn(work).join().unwrap();
                HEAP.trim();
            }
        });
        let mut value = Box::new(0);
        for round in 0..rounds(40) {
            *value = round;
            // SAFETY: the child uses only the heap and Orbit, which both survive a fork.
            let child = unsafe { libc::fork() };
            if child == 0 {
                let mut right = *black_box(&*value) == round;
                *value = black_box(Vec::<u8>::with_capacity(200 * MIB)).capacity();
                if round == 0 {
                    let seen = orbit().call(HEAP.share(&*value).unwrap(), |value| *value);
                    right &= seen.ok() == Some(200 * MIB);
                }
                // SAFETY: it has no preconditions.
                unsafe { libc::_exit((!right).into()) };
            }
            *value = 999;
            let mut status = -1;
            // SAFETY: `status` is a place for the answer.
            unsafe { libc::waitpid(child, &mut status, 0) };
            assert_eq!((status, *black_box(&*value)), (0, 999));
        }
        STOP.store(true, Relaxed);
        churn.join().unwrap();
    });
}
