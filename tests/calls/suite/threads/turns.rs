//! How threads share the processor, and wait.

use super::*;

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
