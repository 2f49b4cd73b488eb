//! Compares the heap's allocator with glibc's on work that does little but allocate.
//!
//! ```sh
//! cargo build --release -p liborbit-malloc
//! cargo run --release -p liborbit-heap --example speed
//! ```
//!
//! Each timing is the processor time of a process of its own, and the allocators take turns.

use std::alloc::{GlobalAlloc, Layout, System};
use std::collections::{BTreeMap, HashMap};
use std::error::Error;
use std::hint::black_box;
use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use orbit_heap::Heap;

/// `malloc` until [`USE_HEAP`] is set. [`Heap`] takes over glibc's blocks.
struct Either;

#[global_allocator]
static ALLOCATOR: Either = Either;
static USE_HEAP: AtomicBool = AtomicBool::new(false);

macro_rules! forward {
    ($($name:ident($($parameter:ident: $kind:ty),+) -> $result:ty;)+) => {$(
        unsafe fn $name(&self, $($parameter: $kind),+) -> $result {
            // SAFETY: as the caller promises.
            unsafe {
                match USE_HEAP.load(Relaxed) {
                    true => Heap.$name($($parameter),+),
                    false => System.$name($($parameter),+),
                }
            }
        }
    )+};
}

// SAFETY: both are allocators, and no block of `Heap` reaches `System`.
unsafe impl GlobalAlloc for Either {
    forward! {
        alloc(layout: Layout) -> *mut u8;
        dealloc(block: *mut u8, layout: Layout) -> ();
        realloc(block: *mut u8, layout: Layout, size: usize) -> *mut u8;
    }
}

/// Replaces blocks of up to `most` bytes at random.
fn churn(blocks: usize, most: usize, rounds: usize) {
    let (mut random, mut live) = (fastrand::Rng::with_seed(1), vec![Vec::new(); blocks]);
    for _ in 0..rounds {
        live[random.usize(..blocks)] = black_box(vec![1_u8; random.usize(1..most)]);
    }
}

fn maps() {
    for _ in 0..2 {
        let pairs = (0..100_000).map(|n| (format!("key {n}"), n.to_string().repeat(n % 9)));
        let map: HashMap<_, _> = pairs.collect();
        black_box(map.clone().into_iter().collect::<BTreeMap<_, _>>());
    }
}

fn two_threads() {
    let (sender, batches) = std::sync::mpsc::sync_channel::<Vec<Vec<u8>>>(16);
    let consumer = std::thread::spawn(|| batches.into_iter().for_each(drop));
    for _ in 0..3000 {
        let _ = sender.send((0..1000).map(|n| vec![1; 8 + n % 200]).collect());
    }
    drop(sender);
    let _ = consumer.join();
}

fn growth() {
    std::mem::forget(black_box(vec![vec![1_u8; 200]; 1_000_000]));
}

const WORKLOADS: [(&str, fn()); 5] = [
    ("small blocks", || churn(10_000, 256, 4_000_000)),
    ("large blocks", || churn(200, 256 << 10, 100_000)),
    ("maps of strings", maps),
    ("freed by another thread", two_threads),
    ("growth into new memory", growth),
];

fn processor_seconds() -> f64 {
    let mut time = libc::timespec {
        tv_sec: 0,
        tv_nsec: 0,
    };
    // SAFETY: `time` is a place for the answer.
    unsafe { libc::clock_gettime(libc::CLOCK_PROCESS_CPUTIME_ID, &mut time) };
    time.tv_sec as f64 + time.tv_nsec as f64 / 1e9
}

fn main() -> Result<(), Box<dyn Error>> {
    if let [_, allocator, index] = &std::env::args().collect::<Vec<_>>()[..] {
        USE_HEAP.store(allocator == "heap", Relaxed);
        let (_, work) = WORKLOADS
            .get(index.parse::<usize>()?)
            .ok_or("no such work")?;
        black_box(Box::new(0));
        let start = processor_seconds();
        work();
        print!("{}", processor_seconds() - start);
        return Ok(());
    }
    let program = std::env::current_exe()?;
    let library = program.with_file_name("../liborbit_malloc.so");
    if !library.exists() {
        return Err("first run `cargo build --release -p liborbit-malloc`".into());
    }
    println!(
        "| Speed, as a multiple of glibc's | `Heap` | `liborbit_malloc.so` |\n| --- | --- | --- |"
    );
    for (index, (name, _)) in WORKLOADS.iter().enumerate() {
        let mut times = [const { Vec::<f64>::new() }; 3];
        for turn in 0..3 * 15 {
            let mut command = Command::new(&program);
            command.args([["malloc", "heap", "malloc"][turn % 3], &index.to_string()]);
            command.envs((turn % 3 == 2).then_some(("LD_PRELOAD", &library)));
            times[turn % 3].push(String::from_utf8(command.output()?.stdout)?.parse()?);
        }
        let [glibc, heap, preloaded] = times.map(|mut times| {
            times.sort_by(f64::total_cmp);
            times[times.len() / 2]
        });
        println!(
            "| {name} | {:.2} | {:.2} |",
            glibc / heap,
            glibc / preloaded
        );
    }
    Ok(())
}
