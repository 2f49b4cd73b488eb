//! Threads that tasks start: their turns, their waits, their faults, and how they end.

use std::hint::black_box;
use std::io::{self, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixStream;
use std::process::Command;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Barrier, Condvar, Mutex, mpsc};
use std::thread::{self, scope};
use std::time::{Duration, Instant};

use orbit::{Access, AreaMode, Builder, Cause, Error, Orbit};
use orbit_test_support::alone;

use super::{count, words};

fn builder<'fd>(fresh: bool) -> Builder<'fd> {
    (Orbit::builder("threads").fresh(fresh)).timeout(Duration::from_secs(100))
}

/// Runs `check` on a fresh orbit and on one that is not. Starting a thread reads the loader's
/// records, which other tests must not change meanwhile.
fn in_both_kinds(check: impl Fn(&Orbit)) {
    alone(|| {
        [true, false]
            .iter()
            .for_each(|it| check(&builder(*it).spawn().unwrap()))
    });
}

fn spin_until(flag: &AtomicBool) {
    while !black_box(flag).load(Relaxed) {}
}

fn named<T: Send + 'static>(name: &str, work: fn() -> T) -> thread::JoinHandle<T> {
    thread::Builder::new()
        .name(name.into())
        .spawn(work)
        .unwrap()
}

#[inline(never)]
fn park_for_ever() {
    loop {
        thread::park();
    }
}

#[test]
fn threads_share_the_snapshot_and_have_their_own_thread_locals() {
    thread_local!(static SUM: std::cell::Cell<u64> = const { std::cell::Cell::new(0) });
    in_both_kinds(|orbit| {
        let mut area = words(AreaMode::Auto, 8);
        for round in 1..4 {
            area.fill(round);
            let sums = orbit.call(&area, |area| {
                let add = |word: &u64| SUM.set(SUM.get() + word);
                let meeting = Barrier::new(4);
                let sum = |part: &[u64]| {
                    part.iter().for_each(add);
                    meeting.wait();
                    SUM.get()
                };
                scope(|scope| {
                    let parts = area.chunks(1024).map(|part| scope.spawn(|| sum(part)));
                    let threads: Vec<_> = parts.collect();
                    (threads.into_iter().map(|it| it.join().unwrap())).collect::<Vec<_>>()
                })
            });
            assert_eq!(sums.unwrap(), [1024_u64 * round; 4]);
        }
    });
}

#[test]
fn a_spinning_thread_starves_no_other() {
    let spinners: [fn(); 4] = [
        || (),
        || drop(black_box(vec![1_u8; 100])),
        || _ = black_box(Instant::now()),
        || _ = black_box(std::fs::metadata("/")),
    ];
    in_both_kinds(|orbit| {
        for spin in spinners {
            let task = move |()| {
                let turn = AtomicU64::new(0);
                let play = |side: u64| {
                    for step in 0..5 {
                        while turn.load(Relaxed) != 2 * step + side {
                            spin();
                        }
                        turn.fetch_add(1, Relaxed);
                    }
                };
                scope(|scope| {
                    scope.spawn(|| play(1));
                    play(0);
                });
                turn.into_inner()
            };
            assert_eq!(orbit.call((), task).unwrap(), 10);
        }
    });
}

/// Each thread works until it has lost the processor many times, wherever it happened to be.
#[test]
fn preemption_damages_neither_the_heap_nor_registers_nor_the_clock() {
    in_both_kinds(|orbit| {
        let wanted = count(40) as u64 + 3;
        let task = move |()| {
            let (last, changes) = (AtomicU64::new(0), AtomicU64::new(0));
            let work = |seed: u64| {
                let mut random = fastrand::Rng::with_seed(seed);
                let mut blocks = vec![Vec::new(); 64];
                let (mut sums, mut steps, mut time) = ([0.0_f64; 8], 0.0, Instant::now());
                while changes.load(Relaxed) < 4 * wanted {
                    changes.fetch_add((last.swap(seed, Relaxed) != seed).into(), Relaxed);
                    let block = &mut blocks[random.usize(..64)];
                    assert!(block.iter().all(|byte| *byte == seed as u8));
                    match random.bool() {
                        true => *block = vec![seed as u8; random.usize(..40)],
                        false => block.resize(random.usize(..90), seed as u8),
                    }
                    sums = sums.map(|sum| sum + seed as f64);
                    steps += 1.0;
                    assert!(std::mem::replace(&mut time, Instant::now()) <= time);
                }
                assert_eq!(sums, [steps * seed as f64; 8]);
            };
            scope(|scope| (1..5).for_each(|seed| _ = scope.spawn(move || work(seed))));
        };
        orbit.call((), task).unwrap();
    });
}

#[test]
fn threads_push_updates_side_by_side() {
    in_both_kinds(|orbit| {
        let call = orbit.prepare(()).start(|(), task| {
            let push = |thread| (0..50_u32).for_each(|index| task.push(&(thread, index)).unwrap());
            scope(|scope| (0..4_usize).for_each(|thread| _ = scope.spawn(move || push(thread))));
        });
        let (call, mut seen) = (call.unwrap(), vec![Vec::new(); 4]);
        while let Some(update) = call.pull().unwrap() {
            let (thread, index): (usize, u32) = update.decode().unwrap();
            seen[thread].push(index);
        }
        assert_eq!(seen, vec![Vec::from_iter(0..50); 4]);
    });
}

/// Sends far more than fits the buffer between the two ends, in one `write`.
fn pour(mut from: impl Read + Send, mut to: impl Write + Send) {
    let data: Vec<u8> = (0..3 << 20).map(|index: u32| (index % 251) as u8).collect();
    scope(|scope| {
        let reader = scope.spawn(move || {
            let mut all = Vec::new();
            from.read_to_end(&mut all).map(|_| all)
        });
        thread::yield_now();
        assert_eq!(to.write(&data).unwrap(), data.len());
        drop(to);
        assert!(reader.join().unwrap().unwrap() == data);
    });
}

#[test]
fn a_thread_that_waits_for_a_pipe_or_a_socket_lets_the_others_run() {
    in_both_kinds(|orbit| {
        let task = |()| {
            let (reader, writer) = io::pipe().unwrap();
            pour(reader, writer);
            let (reader, writer) = UnixStream::pair().unwrap();
            pour(reader, writer);
            let listener = TcpListener::bind("127.0.0.1:0").unwrap();
            let address = listener.local_addr().unwrap();
            let server = thread::spawn(move || listener.accept().unwrap().0);
            thread::yield_now();
            let client = TcpStream::connect(address).unwrap();
            pour(server.join().unwrap(), client);
        };
        orbit.call((), task).unwrap();
    });
}

#[test]
fn waits_that_the_kernel_cannot_poll_let_the_others_run_too() {
    in_both_kinds(|orbit| {
        let directory = tempfile::tempdir().unwrap();
        let call = orbit
            .prepare(())
            .arg(directory.path().join("lock"))
            .run(|(), task| {
                let [mine, theirs] = [(); 2].map(|()| std::fs::File::create(&task.arg).unwrap());
                // SAFETY: no pointers.
                let lock =
                    |file: &std::fs::File| unsafe { libc::flock(file.as_raw_fd(), libc::LOCK_EX) };
                assert_eq!(lock(&mine), 0);
                let waiter = thread::spawn(move || lock(&theirs));
                thread::sleep(Duration::from_millis(10));
                assert!(!waiter.is_finished());
                drop(mine);
                waiter.join().unwrap()
            });
        assert_eq!(call.unwrap(), 0);
    });
}

#[test]
fn time_outs_hold_beside_a_busy_thread() {
    const WAIT: Duration = Duration::from_millis(15);
    in_both_kinds(|orbit| {
        let task = |()| {
            let (socket, _peer) = UnixStream::pair().unwrap();
            socket.set_read_timeout(Some(WAIT)).unwrap();
            let (fd, events, revents) = (socket.as_raw_fd(), libc::POLLIN, 0);
            let waits: [&dyn Fn() -> bool; 4] = [
                &|| {
                    thread::sleep(WAIT);
                    true
                },
                &|| {
                    let lock = Mutex::new(());
                    let woken = Condvar::new().wait_timeout(lock.lock().unwrap(), WAIT);
                    woken.unwrap().1.timed_out()
                },
                &|| (&socket).read(&mut [0]).unwrap_err().kind() == io::ErrorKind::WouldBlock,
                // SAFETY: there is one entry.
                &|| unsafe {
                    libc::poll(
                        &mut libc::pollfd {
                            fd,
                            events,
                            revents,
                        },
                        1,
                        15,
                    ) == 0
                },
            ];
            let done = AtomicBool::new(false);
            scope(|scope| {
                scope.spawn(|| spin_until(&done));
                let whole = waits.map(|wait| {
                    let start = Instant::now();
                    wait() && start.elapsed() >= WAIT
                });
                done.store(true, Relaxed);
                whole
            })
        };
        assert_eq!(orbit.call((), task).unwrap(), [true; 4]);
    });
}

#[test]
fn one_thread_too_many_is_refused_and_the_refusal_is_explained() {
    in_both_kinds(|orbit| {
        let task = |()| {
            let start = || {
                thread::Builder::new()
                    .stack_size(64 << 10)
                    .spawn(thread::park)
            };
            let threads: Vec<_> = std::iter::from_fn(|| start().ok()).take(999).collect();
            let (started, error) = (threads.len(), start().unwrap_err().raw_os_error());
            for thread in threads {
                thread.thread().unpark();
                thread.join().unwrap();
            }
            thread::spawn(|| ()).join().unwrap();
            (started, error)
        };
        let expected = (orbit::limits::MAX_THREADS, Some(libc::EAGAIN));
        assert_eq!(orbit.call((), task).unwrap(), expected);
        let refusal = orbit.stats().unwrap().last_refusal.unwrap();
        assert!(refusal.contains("256 threads"), "{refusal}");
    });
}

#[inline(never)]
fn recurse(depth: u64) -> u64 {
    black_box(black_box(depth) == u64::MAX || recurse(depth + 1) > black_box([depth; 20])[3]).into()
}

#[test]
fn any_threads_fault_is_its_calls() {
    let faults: [(fn(), Cause); 5] = [
        (
            // SAFETY: it is not, and the orbit contains that.
            || unsafe { (8 as *mut u8).write_volatile(1) },
            Cause::Segfault(Access::Write),
        ),
        (|| _ = recurse(0), Cause::StackOverflow),
        (|| std::process::abort(), Cause::Abort),
        (|| std::process::exit(3), Cause::Exit(3)),
        (|| drop(black_box(vec![0_u8; 2 << 30])), Cause::MemoryLimit),
    ];
    in_both_kinds(|orbit| {
        for (fault, cause) in faults {
            let task = move |()| drop(named("culprit", fault).join());
            let error = orbit.call((), task).unwrap_err();
            let crash = error.crash().unwrap();
            assert_eq!(crash.cause, cause, "{error}");
            assert_eq!(crash.backtrace.thread().unwrap().name, "culprit");
            let [first] = crash.backtrace.other_threads() else {
                panic!("{error}");
            };
            assert_eq!(first.thread().unwrap().number, 1);
            assert_eq!(
                orbit
                    .call((), |()| named("next", || 5).join().unwrap())
                    .unwrap(),
                5
            );
        }
    });
}

#[test]
fn a_panic_that_ends_the_call_names_the_threads_panic_behind_it() {
    in_both_kinds(|orbit| {
        let caught = orbit.call((), |()| named("a", || panic!("caught")).join().is_err());
        assert!(caught.unwrap());
        let task = |()| scope(|scope| _ = scope.spawn(|| panic!("the real cause")));
        let error = orbit.call((), task).unwrap_err();
        let crash = error.crash().unwrap();
        assert_eq!(crash.cause, Cause::Panic);
        assert!(crash.message.contains("the real cause"), "{error}");
    });
}

#[test]
fn a_missed_deadline_shows_every_thread() {
    in_both_kinds(|orbit| {
        let call = orbit.prepare(()).start(|(), task| {
            drop(["idle-a", "idle-b"].map(|name| named(name, park_for_ever)));
            let hog = named("hog", || spin_until(&AtomicBool::new(false)));
            thread::sleep(Duration::from_millis(100));
            task.push(&()).unwrap();
            drop(hog.join());
        });
        let call = call.unwrap();
        call.pull().unwrap();
        let mut limits = orbit.limits().unwrap();
        limits.timeout = Some(Duration::from_millis(1));
        orbit.set_limits(limits).unwrap();
        let error = call.wait().unwrap_err();
        assert!(matches!(error, Error::TimedOut { .. }));
        let text = error.to_string();
        for part in [
            "thread 1",
            "(hog):",
            "(idle-a):",
            "park_for_ever",
            "(idle-b): as thread 2",
        ] {
            assert!(text.contains(part), "no {part} in {text}");
        }
    });
}

#[test]
fn a_deadlock_is_reported_only_when_no_thread_can_run() {
    in_both_kinds(|orbit| {
        let late = orbit.call((), |()| {
            let (sender, receiver) = mpsc::channel();
            thread::spawn(move || {
                thread::sleep(Duration::from_millis(20));
                sender.send(7)
            });
            receiver.recv().unwrap()
        });
        assert_eq!(late.unwrap(), 7);
        let error = orbit.call((), |()| drop(named("other", park_for_ever).join()));
        let error = error.unwrap_err();
        let crash = error.crash().unwrap();
        assert_eq!(crash.cause, Cause::Deadlock);
        assert_eq!(crash.backtrace.thread().unwrap().number, 1);
        assert_eq!(crash.backtrace.other_threads().len(), 1);
        assert!(
            crash.message.contains("make one of its own in the task"),
            "{error}"
        );
    });
}

#[test]
fn a_wait_for_a_lock_that_the_host_held_says_so() {
    static LOCK: Mutex<()> = Mutex::new(());
    alone(|| {
        let _held = LOCK.lock();
        for fresh in [true, false] {
            let orbit = builder(fresh).spawn().unwrap();
            let tasks: [fn(); 2] = [
                || drop(LOCK.lock()),
                || drop(named("a", || drop(LOCK.lock())).join()),
            ];
            for task in tasks {
                let error = orbit.call((), move |()| task()).unwrap_err();
                let crash = error.crash().unwrap();
                assert_eq!(crash.address, Some((&raw const LOCK).addr()));
                assert!(crash.message.contains("hold that lock yourself"), "{error}");
            }
        }
    });
}

/// A thread that adds up what it is sent.
struct Adder {
    sender: mpsc::Sender<u64>,
    sum: Arc<AtomicU64>,
}

impl Adder {
    fn start() -> Self {
        let ((sender, receiver), sum) = (mpsc::channel(), Arc::new(AtomicU64::new(0)));
        let shared = sum.clone();
        thread::spawn(move || {
            receiver
                .iter()
                .for_each(|it| _ = shared.fetch_add(it, Relaxed))
        });
        Self { sender, sum }
    }

    fn add(&self, value: u64) -> u64 {
        let before = self.sum.load(Relaxed);
        self.sender.send(value).unwrap();
        before
    }
}

#[test]
fn threads_last_in_an_orbit_that_is_not_fresh_and_finish_what_a_call_gave_them() {
    alone(|| {
        let orbit = builder(false).init(Adder::start).spawn().unwrap();
        let add = |value| orbit.prepare(()).run(move |(), task| task.store.add(value));
        // On a slow machine the thread may need more time than one call gives it.
        let reaches = |value, sum| {
            add(value).unwrap();
            assert!((0..1000).any(|_| add(0).unwrap() == sum));
        };
        [(1, 1), (2, 3)]
            .into_iter()
            .for_each(|(value, sum)| reaches(value, sum));
        orbit
            .call((), |()| -> u8 { std::process::abort() })
            .unwrap_err();
        reaches(4, 4);
    });
}

#[test]
fn a_thread_that_never_rests_runs_only_during_calls() {
    static STEPS: AtomicU64 = AtomicU64::new(0);
    alone(|| {
        let orbit = builder(false).spawn().unwrap();
        let count = || loop {
            STEPS.fetch_add(1, Relaxed);
        };
        orbit
            .call((), move |()| drop(named::<()>("hog", count)))
            .unwrap();
        while {
            let before = orbit.stats().unwrap().cpu_time;
            thread::sleep(Duration::from_millis(20));
            orbit.stats().unwrap().cpu_time != before
        } {}
        let task = |()| {
            let before = STEPS.load(Relaxed);
            while STEPS.load(Relaxed) == before {}
            before
        };
        let first = orbit.call((), task).unwrap();
        assert!(orbit.call((), task).unwrap() > first);
    });
}

#[test]
fn a_fresh_orbit_ends_the_threads_of_a_call_and_frees_their_stacks() {
    alone(|| {
        let orbit = builder(true).memory_limit(64 << 20).spawn().unwrap();
        let (mut reader, writer) = io::pipe().unwrap();
        let fd = orbit.grant(&writer).unwrap();
        // These would pass the limits on threads and on memory, if they stayed.
        for _ in 0..40 {
            let task = move |()| {
                (0..8).for_each(|_| drop(named("idle", park_for_ever)));
                // SAFETY: the text has a byte.
                thread::spawn(move || unsafe { libc::write(fd, c"x".as_ptr().cast(), 1) });
            };
            orbit.call((), task).unwrap();
            reader.read_exact(&mut [0]).unwrap();
        }
        let hog = |()| drop(named("hog", || spin_until(&AtomicBool::new(false))));
        orbit.call((), hog).unwrap();
        let error = orbit.call((), |()| park_for_ever()).unwrap_err();
        assert!(error.crash().unwrap().backtrace.other_threads().is_empty());
    });
}

#[test]
fn a_fresh_orbits_store_cannot_keep_a_thread_and_is_told_so() {
    alone(|| {
        let orbit = builder(true).init(Adder::start).spawn().unwrap();
        let error = orbit
            .prepare(())
            .run(|(), task| task.store.add(1))
            .unwrap_err();
        assert!(
            error
                .to_string()
                .contains("woke a thread of an earlier call"),
            "{error}"
        );

        let orbit = builder(true).init(Vec::new).spawn().unwrap();
        for round in 1..4 {
            let length = orbit.prepare(()).run(|(), task| {
                named("idle", park_for_ever);
                task.store
                    .push(thread::spawn(|| Box::new(1)).join().unwrap());
                task.store.iter().map(|it| **it).sum::<u32>()
            });
            assert_eq!(length.unwrap(), round);
        }
        let hog = |()| drop(named("hog", || spin_until(&AtomicBool::new(false))));
        let error = orbit.call((), hog).unwrap_err();
        assert!(error.to_string().contains("still running"), "{error}");
    });
}

#[test]
fn calls_are_hot_again_once_the_threads_are_gone_or_idle() {
    alone(|| {
        let orbit = builder(false).spawn().unwrap();
        let needs_exit = |()| {
            // SAFETY: this runs in a guest.
            let request = unsafe { orbit_vmm_core::guest::gate::request() };
            request.settle.load(Relaxed)
        };
        let tasks: [fn(); 2] = [
            || named("brief", || ()).join().unwrap(),
            || drop(named("idle", park_for_ever)),
        ];
        for task in tasks {
            orbit.call((), move |()| task()).unwrap();
            assert_eq!(orbit.call((), needs_exit).unwrap(), 0);
        }
    });
}

/// `std` keeps a tree of its threads on the heap, with its root in a static.
#[test]
fn the_hosts_threads_may_come_and_go_between_calls() {
    alone(|| {
        let start = |count: usize| {
            let barrier = Arc::new(Barrier::new(count + 1));
            let wait =
                |barrier: Arc<Barrier>| thread::spawn(move || _ = [barrier.wait(), barrier.wait()]);
            let threads: Vec<_> = (0..count).map(|_| wait(barrier.clone())).collect();
            barrier.wait();
            move || {
                barrier.wait();
                threads.into_iter().for_each(|it| it.join().unwrap());
            }
        };
        for (before, after) in [(0, 40), (40, 0), (150, 20)] {
            for fresh in [true, false] {
                let stop = start(before);
                let orbit = builder(fresh).spawn().unwrap();
                orbit.call((), |()| ()).unwrap();
                stop();
                let stop = start(after);
                for count in [1, 30, 30] {
                    let answer = orbit.call((), move |()| start(count)());
                    answer.unwrap_or_else(|error| panic!("{before}, {after}, {fresh}: {error}"));
                }
                stop();
            }
        }
    });
}

#[test]
fn a_threads_crash_in_a_stripped_program_names_the_table_of_threads() {
    const MARK: &str = "ORBIT_TEST_STRIPPED";
    let is_stripped = std::env::var_os(MARK).is_some();
    let check = || {
        for fresh in [true, false] {
            // SAFETY: it is not, and the orbit contains that.
            let fault = || unsafe { (8 as *mut u8).write_volatile(1) };
            let task = move |()| drop(named("culprit", fault).join());
            let error = builder(fresh).spawn().unwrap().call((), task).unwrap_err();
            let has_remedy = error.to_string().contains("keep its symbols");
            assert_eq!(has_remedy, is_stripped && !fresh, "{error}");
        }
    };
    if is_stripped {
        return check();
    }
    alone(|| {
        check();
        let directory = tempfile::tempdir().unwrap();
        let (program, copy) = (
            std::env::current_exe().unwrap(),
            directory.path().join("copy"),
        );
        let strip = Command::new("strip")
            .arg("-o")
            .args([&copy, &program])
            .status();
        assert!(strip.unwrap().success());
        let name = thread::current().name().unwrap().to_owned();
        let output = Command::new(copy)
            .args(["--exact", &name])
            .env(MARK, "1")
            .output();
        let text = String::from_utf8(output.unwrap().stdout).unwrap();
        assert!(text.contains("1 passed"), "{text}");
    });
}
