//! A caller that waits carries out its task's quick system calls, and the task cannot tell.

use std::collections::BTreeSet;
use std::fs::File;
use std::io::{Read, Seek};
use std::os::fd::{AsRawFd, RawFd};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;
use std::{hint::black_box, thread};

use orbit::{Error, Orbit};

use crate::{MODES, count, rerun, words};

/// With this much patience a caller outlasts most delays on a loaded machine.
fn patient_builder<'fd>(fresh: bool) -> orbit::Builder<'fd> {
    (Orbit::builder("relay").fresh(fresh)).polling(Duration::from_millis(50))
}

fn patient(fresh: bool) -> Orbit {
    patient_builder(fresh).spawn().unwrap()
}

/// Repeats `round` twice, and up to `most` times until calls were relayed. Returns whether any was,
/// which takes the caller and the guest on two processors at once.
fn repeat_to_relay(orbit: &Orbit, most: u64, mut round: impl FnMut(u64)) -> bool {
    let relayed = || orbit.stats().unwrap().relayed_system_calls;
    let before = relayed();
    (0..most).any(|number| {
        round(number);
        number > 0 && relayed() > before
    })
}

fn errno_or(answer: i64) -> i64 {
    let errno = std::io::Error::last_os_error().raw_os_error().unwrap();
    if answer < 0 { (-errno).into() } else { answer }
}

/// Makes random calls on an empty file, and returns each answer with a digest of `buffer` after it.
fn script(fd: RawFd, seed: u64, steps: usize, buffer: &mut [u64]) -> Vec<(i64, u64)> {
    let mut random = fastrand::Rng::with_seed(seed);
    let step = |number| {
        let fd = if random.u8(..30) == 0 { 900 } else { fd };
        let (place, len) = (random.usize(..buffer.len() / 2), random.usize(..5000));
        let at = buffer[place..].as_mut_ptr();
        let offset = random.i64(-100..9000);
        // SAFETY: all zeros is a valid status. Each buffer has room, or cannot be written.
        let answer = unsafe {
            let mut status: libc::stat = std::mem::zeroed();
            match random.u8(..9) {
                0 => libc::syscall(libc::SYS_read, fd, at, len),
                1 => libc::syscall(libc::SYS_pread64, fd, at, len, offset),
                2 => libc::syscall(libc::SYS_write, fd, at, len),
                3 => libc::syscall(libc::SYS_pwrite64, fd, at, len, offset),
                4 => libc::lseek(fd, offset, random.i32(0..3)),
                5 => i64::from(libc::fstat(fd, &mut status)) + status.st_size,
                7 => libc::syscall(
                    libc::SYS_fstat,
                    fd,
                    [8, c"constant".as_ptr() as usize][len % 2],
                ),
                6 => {
                    let flags = libc::AT_EMPTY_PATH;
                    libc::fstatat(fd, c"name".as_ptr(), &mut status, flags).into()
                }
                _ => {
                    buffer[place] = number;
                    libc::getppid().into()
                }
            }
        };
        let words = buffer[place..place + 640].iter();
        (
            errno_or(answer),
            words.fold(0, |sum: u64, it| sum.rotate_left(1) ^ it),
        )
    };
    (1..=steps as u64).map(step).collect()
}

fn contents(mut file: &File) -> Vec<u8> {
    let mut bytes = Vec::new();
    file.rewind()
        .and_then(|()| file.read_to_end(&mut bytes))
        .unwrap();
    bytes
}

#[test]
fn relayed_calls_give_what_they_give_in_a_process() {
    const STEPS: usize = 300;
    for (fresh, area) in [false, true].map(|fresh| (fresh, words(MODES[0], 8))) {
        // A task could only append to a file that it merely borrowed.
        let orbit = (patient_builder(fresh).inherit_descriptors(fresh).spawn()).unwrap();
        repeat_to_relay(&orbit, 4, |seed| {
            let [ours, theirs] = [(); 2].map(|()| tempfile::tempfile().unwrap());
            // A fresh orbit borrows the number anew for each call.
            let fd = if fresh {
                ours.as_raw_fd()
            } else {
                orbit.grant(&ours).unwrap()
            };
            let found = orbit.call(&area, move |words| script(fd, seed, STEPS, words));
            let expected = script(theirs.as_raw_fd(), seed, STEPS, &mut area.to_vec());
            for (step, (found, expected)) in found.unwrap().iter().zip(&expected).enumerate() {
                assert_eq!(found, expected, "step {step} of seed {seed}");
            }
            assert!(contents(&ours) == contents(&theirs));
            assert!(area.iter().all(|word| *word == 0));
        });
    }
}

#[test]
fn a_call_is_made_once_even_if_the_guest_leaves_meanwhile() {
    let (orbit, calls) = (patient(false), count(300));
    // The guest tires of waiting for the long ones.
    let record = |number: usize| vec![number as u8; [3, 60_000][number % 2]];
    repeat_to_relay(&orbit, 4, |_| {
        let (file, done) = (tempfile::tempfile().unwrap(), AtomicBool::new(false));
        let fd = orbit.grant(&file).unwrap();
        let task = move |()| {
            (0..calls.max(40)).map(record).all(|bytes| {
                // SAFETY: the bytes are there.
                let written = unsafe { libc::write(fd, bytes.as_ptr().cast(), bytes.len()) };
                usize::try_from(written) == Ok(bytes.len())
            })
        };
        thread::scope(|scope| {
            scope.spawn(|| {
                while !done.load(Relaxed) {
                    // This interrupts the guest.
                    orbit.set_limits(orbit.limits().unwrap()).unwrap();
                    thread::sleep(Duration::from_micros(500));
                }
            });
            let outcome = orbit.call((), task);
            done.store(true, Relaxed);
            assert!(outcome.unwrap());
        });
        assert!(contents(&file) == Vec::from_iter((0..calls.max(40)).flat_map(record)));
    });
}

#[test]
fn threads_that_only_make_quick_calls_take_turns_and_get_their_own_answers() {
    fn task((): ()) -> bool {
        // SAFETY: it has no preconditions.
        let (id, turn) = (|| unsafe { libc::gettid() }, AtomicUsize::new(0));
        let play = |player: usize| {
            let (own, mut is_right) = (id(), true);
            for mine in (player..9).step_by(3) {
                while turn.load(Relaxed) != mine {
                    is_right &= id() == own;
                }
                turn.store(mine + 1, Relaxed);
            }
            is_right.then_some(own)
        };
        thread::scope(|scope| {
            let others = [1, 2].map(|player| scope.spawn(move || play(player)));
            let (first, [second, third]) = (play(0), others.map(|it| it.join().unwrap()));
            BTreeSet::from_iter([first, second, third].into_iter().flatten()).len() == 3
        })
    }
    for orbit in [false, true].map(patient) {
        repeat_to_relay(&orbit, 4, |_| assert!(orbit.call((), task).unwrap()));
    }
}

#[test]
fn a_waiting_caller_relays_calls_and_they_keep_flags_and_arguments() {
    fn is_kept(carry: u64) -> bool {
        let (mut flag, mut registers) = (carry, [1_u64, 2, 3, 4, 5, 6]);
        let [a, b, c, d, e, f] = &mut registers;
        // SAFETY: `getuid` changes only its three registers.
        unsafe {
            std::arch::asm!(
                "bt r12, 0", "syscall", "setc r12b",
                inout("r12") flag, inout("rax") libc::SYS_getuid => _, out("rcx") _, out("r11") _,
                inout("rdi") *a, inout("rsi") *b, inout("rdx") *c,
                inout("r10") *d, inout("r8") *e, inout("r9") *f,
            );
        }
        (flag, registers) == (carry, [1, 2, 3, 4, 5, 6])
    }
    let orbit = patient(false);
    let can = thread::available_parallelism().unwrap().get() > 1;
    let task = |()| (0..100).all(|it| is_kept(it % 2));
    let round = |_| assert!(orbit.call((), task).unwrap());
    assert_eq!(
        repeat_to_relay(&orbit, if can { 5000 } else { 2 }, round),
        can
    );
}

#[test]
fn a_write_past_the_size_limit_sends_the_caller_no_signal() {
    if rerun(&[]).is_some() {
        return;
    }
    let (orbit, file) = (patient(false), tempfile::tempfile().unwrap());
    let fd = orbit.grant(&file).unwrap();
    let limit = libc::rlimit {
        rlim_cur: 1 << 40,
        rlim_max: 1 << 40,
    };
    // SAFETY: the kernel only reads the limit.
    assert_eq!(unsafe { libc::setrlimit(libc::RLIMIT_FSIZE, &limit) }, 0);
    // SAFETY: the byte is there.
    let write =
        move |_| errno_or(unsafe { libc::pwrite(fd, c"x".as_ptr().cast(), 1, 1 << 40) } as i64);
    repeat_to_relay(&orbit, 4, |_| {
        let answers = orbit.call((), move |()| Vec::from_iter((0..100).map(write)));
        assert_eq!(answers.unwrap(), [-i64::from(libc::EFBIG); 100]);
    });
}

#[test]
fn a_task_that_only_makes_quick_calls_meets_its_deadline_where_it_is() {
    #[inline(never)]
    fn ask_for_ever() {
        // SAFETY: it has no preconditions.
        while black_box(unsafe { libc::getppid() }) >= 0 {}
    }
    let orbit = patient(false);
    orbit.call((), |()| ()).unwrap();
    let mut limits = orbit.limits().unwrap();
    limits.timeout = Some(Duration::from_millis(300));
    orbit.set_limits(limits).unwrap();
    repeat_to_relay(&orbit, 4, |_| {
        let error = orbit.call((), |()| ask_for_ever()).unwrap_err();
        assert!(matches!(error, Error::TimedOut { .. }), "{error}");
        assert!(error.to_string().contains("ask_for_ever"), "{error}");
    });
}

#[test]
fn nothing_is_relayed_for_a_caller_with_a_time_limit_or_an_orbit_with_a_share() {
    // SAFETY: it has no preconditions.
    let task = |()| (0..50).all(|_| unsafe { libc::getppid() } >= 0);
    let (timed, shared) = (patient(false), patient(false));
    let mut limits = shared.limits().unwrap();
    limits.cpu_percent = 99;
    shared.set_limits(limits).unwrap();
    for _ in 0..3 {
        let call = timed.call_async((), task).unwrap();
        assert!(
            call.wait_timeout(Duration::from_secs(600))
                .unwrap()
                .unwrap()
        );
        assert!(shared.call((), task).unwrap());
    }
    for stats in [timed, shared].map(|orbit| orbit.stats().unwrap()) {
        assert!(stats.system_calls >= 150 && stats.relayed_system_calls == 0);
    }
}

#[test]
fn a_database_has_a_device_of_its_own_however_fstat_is_served() {
    let (orbit, file) = (patient(false), tempfile::NamedTempFile::new().unwrap());
    std::fs::write(&file, b"SQLite format 3\0".repeat(256)).unwrap();
    repeat_to_relay(&orbit, 200, |_| {
        let call = orbit.prepare(()).arg(file.path().to_owned());
        let shared = call.run(|(), task| {
            let file = File::open(&task.arg).unwrap();
            // SAFETY: all zeros is a valid status, and the calls fill it.
            let is_hosts = |number: &u32| unsafe {
                let (fd, mut status) = (file.as_raw_fd(), std::mem::zeroed::<libc::stat>());
                libc::getppid();
                match number % 2 {
                    0 => libc::syscall(libc::SYS_fstat, fd, &raw mut status),
                    _ => libc::fstatat(fd, c"".as_ptr(), &mut status, libc::AT_EMPTY_PATH).into(),
                };
                status.st_dev >> 32 == 0
            };
            (0..100).filter(is_hosts).count()
        });
        assert_eq!(shared.unwrap(), 0);
    });
}

#[test]
fn a_fresh_call_that_begins_with_mmap_has_the_hosts_present_files() {
    if rerun(&[]).is_some() {
        return;
    }
    let orbit = patient(true);
    let first_byte = |()| {
        // SAFETY: the mapping is new, and its file has a byte.
        unsafe {
            let at = libc::mmap(0 as _, 1, libc::PROT_READ, libc::MAP_PRIVATE, 2, 0);
            (at != libc::MAP_FAILED).then(|| at.cast::<u8>().read())
        }
    };
    // SAFETY: the text has a byte, and the mapping is new.
    let write = |()| unsafe {
        let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS;
        libc::mmap(0 as _, 1, libc::PROT_READ, flags, -1, 0);
        (0..50).all(|_| libc::write(1, c"x".as_ptr().cast(), 1) == 1)
    };
    // SAFETY: it takes no pointer.
    let (output, errors) = unsafe { (libc::dup(1), libc::dup(2)) };
    let file = tempfile::tempfile().unwrap();
    // The call before has asked for both streams, which were still those that the orbit began with.
    // SAFETY: it takes no pointer.
    let ask = |()| [1, 2].map(|fd| unsafe { libc::fcntl(fd, libc::F_GETFL) } >= 0);
    let redirected = |fd, original, call: &dyn Fn() -> Option<u8>| {
        assert_eq!(orbit.call((), ask).unwrap(), [true; 2]);
        // SAFETY: it takes no pointer.
        unsafe { libc::dup2(file.as_raw_fd(), fd) };
        let answer = call();
        // SAFETY: it takes no pointer.
        unsafe { libc::dup2(original, fd) };
        answer
    };
    let wrote = redirected(1, output, &|| orbit.call((), write).ok().map(u8::from));
    assert_eq!((wrote, contents(&file)), (Some(1), vec![b'x'; 50]));
    let read = redirected(2, errors, &|| orbit.call((), first_byte).ok()?);
    assert_eq!(read, Some(b'x'));
}
