//! What becomes of threads between calls.

use super::*;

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
        }
        // Threads get a limited time to finish, which an emulator may use up in some calls.
        reader.read_exact(&mut [0]).unwrap();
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
