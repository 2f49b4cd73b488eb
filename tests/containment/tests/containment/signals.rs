//! Orbit needs none of the program's signals, and nothing that the program does to them matters.

use std::fs::File;
use std::io::{Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::sync::atomic::{AtomicI32, AtomicUsize, Ordering::SeqCst};
use std::sync::mpsc::{Sender, channel};
use std::task::{Context, Wake, Waker};
use std::time::Duration;
use std::{mem, ptr};

use orbit::{Area, Error, Future, Orbit};

use crate::support::*;

/// Each signal's handler and flags.
fn actions() -> Vec<(usize, i32)> {
    let action = |signal| unsafe {
        let mut action: libc::sigaction = mem::zeroed();
        libc::sigaction(signal, ptr::null(), &mut action);
        (action.sa_sigaction, action.sa_flags)
    };
    (0..=libc::SIGRTMAX()).map(action).collect()
}

fn changed_since(before: &[(usize, i32)]) -> Vec<i32> {
    let pairs = (0..).zip(before.iter().zip(actions()));
    pairs
        .filter(|(_, (old, new))| *old != new)
        .map(|(signal, _)| signal)
        .collect()
}

static HANDLED: AtomicUsize = AtomicUsize::new(0);
static HANDLED_ON: AtomicI32 = AtomicI32::new(0);

fn handle(signal: i32) {
    extern "C" fn note(_: i32) {
        HANDLED_ON.store(unsafe { libc::gettid() }, SeqCst);
        HANDLED.fetch_add(1, SeqCst);
    }
    unsafe { libc::signal(signal, note as *const () as usize) };
}

fn interrupt_a_loop_and_a_sleep(orbit: &Orbit) {
    for start in [|orbit| running(orbit, spin), occupy] {
        let call = start(orbit);
        call.cancel();
        assert!(matches!(promptly(&call), Err(Error::Cancelled)));
    }
}

#[test]
fn no_signal_of_the_program_is_touched() {
    fresh(|| {
        [
            libc::SIGSEGV,
            libc::SIGBUS,
            libc::SIGABRT,
            libc::SIGALRM,
            libc::SIGPIPE,
        ]
        .into_iter()
        .for_each(handle);
        let (before, orbit) = (actions(), orbit());
        let area = Area::new(|alloc| alloc.vec(&vec![0_u8; 8 * MIB])).unwrap();
        let null = orbit.call_async(&area, |_| unsafe {
            std::arch::asm!("mov al, [0]", out("rax") _)
        });
        assert!(null.unwrap().wait().is_err());
        crash(&orbit);
        interrupt_a_loop_and_a_sleep(&orbit);
        assert_eq!(changed_since(&before), []);
        assert_eq!(HANDLED.load(SeqCst), 0);
    });
}

#[test]
fn a_signal_that_was_offered_stays_the_programs() {
    fresh(|| {
        handle(libc::SIGUSR2);
        let before = actions();
        assert!(matches!(
            orbit::set_signal(libc::SIGSEGV),
            Err(Error::Invalid(_))
        ));
        orbit::set_signal(libc::SIGUSR2).unwrap();
        interrupt_a_loop_and_a_sleep(&orbit());
        assert_eq!((changed_since(&before), HANDLED.load(SeqCst)), (vec![], 0));
        unsafe { libc::raise(libc::SIGUSR2) };
        assert_eq!(HANDLED.load(SeqCst), 1);
    });
}

const DEADLINE: Duration = Duration::from_millis(300);

fn reset_all(action: libc::sighandler_t) {
    for signal in (1..=libc::SIGRTMAX()).filter(|signal| *signal != libc::SIGCHLD) {
        unsafe { libc::signal(signal, action) };
    }
}

#[test]
fn deadlines_and_shares_hold_while_the_host_resets_its_signals() {
    fresh(|| {
        let orbit = orbit();
        for (action, share) in [
            (libc::SIG_DFL, 100),
            (libc::SIG_IGN, 100),
            (libc::SIG_DFL, 50),
        ] {
            let call = running(&orbit, spin);
            change_limits(&orbit, |limits| {
                (limits.timeout, limits.cpu_percent) = (Some(DEADLINE), share);
            });
            eventually(|| {
                reset_all(action);
                call.try_wait().is_some_and(|outcome| {
                    assert!(matches!(outcome, Err(Error::TimedOut { .. })));
                    true
                })
            });
            change_limits(&orbit, |limits| limits.timeout = None);
        }
    });
}

#[test]
fn a_deadline_holds_after_a_reset_between_calls() {
    fresh(|| {
        let orbit = orbit();
        assert_works(&orbit);
        change_limits(&orbit, |limits| limits.timeout = Some(10 * DEADLINE));
        // The timer of the first of these stays set while the guest polls.
        (0..count(2000, 50)).for_each(|_| orbit.call((), |()| ()).unwrap());
        reset_all(libc::SIG_DFL);
        let call = orbit.call_async((), |()| spin()).unwrap();
        assert!(matches!(promptly(&call), Err(Error::TimedOut { .. })));
    });
}

/// Unlike a sleep or a poll, the kernel would go back into each of these after a handler.
#[test]
fn a_cancel_ends_every_wait_that_the_kernel_restarts() {
    fresh(|| {
        let directory = tempfile::tempdir().unwrap();
        std::env::set_current_dir(&directory).unwrap();
        assert_eq!(unsafe { libc::mkfifo(c"fifo".as_ptr(), 0o600) }, 0);
        std::fs::write("locked", vec![0; MIB]).unwrap();
        let (ours, _peer) = UnixStream::pair().unwrap();
        let orbit = orbit();
        let socket = orbit.grant(ours).unwrap();
        for wait in 0..8 {
            let call = running(&orbit, move || unsafe {
                let (mut reader, mut writer) = std::io::pipe().unwrap();
                let open = || File::options().read(true).write(true).open("locked");
                let (one, other) = (open().unwrap(), open().unwrap());
                let (mut bytes, mut lock) = (vec![0_u8; 4 * MIB], mem::zeroed::<libc::flock>());
                lock.l_type = libc::F_WRLCK as i16;
                let buffer = bytes.as_mut_ptr().cast();
                match wait {
                    0 => drop(reader.read(&mut bytes)),
                    1 => drop(writer.write_all(&bytes)),
                    2 => drop(File::open("fifo")),
                    3 => drop(one.lock().and_then(|()| other.lock())),
                    4 => [&one, &other].iter().for_each(|file| {
                        libc::fcntl(file.as_raw_fd(), libc::F_SETLKW, &lock);
                    }),
                    5 => _ = libc::recv(socket, buffer, 1, 0),
                    6 => _ = libc::send(socket, buffer, 4 * MIB, 0),
                    _ => {
                        _ = libc::sendfile(
                            writer.as_raw_fd(),
                            one.as_raw_fd(),
                            ptr::null_mut(),
                            MIB,
                        )
                    }
                }
            });
            eventually(|| is_asleep(&orbit_threads()[0]));
            assert!(call.cancel(), "wait {wait}");
            assert!(matches!(promptly(&call), Err(Error::Cancelled)));
        }
    });
}

fn is_asleep(thread: &std::path::Path) -> bool {
    std::fs::read_to_string(thread.join("stat")).is_ok_and(|status| status.contains(") S "))
}

/// glibc carries it to every thread with the signal that Orbit uses, and waits for them all.
fn set_same_user() {
    assert_eq!(unsafe { libc::setuid(libc::getuid()) }, 0);
}

#[test]
fn setuid_works_beside_running_waiting_and_idle_orbits() {
    fresh(|| {
        let orbits = [orbit(), orbit(), orbit()];
        change_limits(&orbits[0], |limits| limits.cpu_percent = 50);
        let calls = [running(&orbits[0], spin), occupy(&orbits[1])];
        (0..count(200, 20)).for_each(|_| set_same_user());
        assert!(calls.iter().all(Future::cancel));
        orbits.iter().for_each(assert_works);
    });
}

/// The program's code on an orbit's thread. It reports how its sleep ended.
struct Sleeper(Sender<i32>);

impl Wake for Sleeper {
    fn wake(self: Arc<Self>) {
        // This would wait for ever if this thread had the signal blocked.
        std::thread::spawn(set_same_user).join().unwrap();
        let _ = self.0.send(unsafe { libc::usleep(100_000) });
    }
}

#[test]
fn observers_and_wakers_are_not_interrupted_and_do_not_hold_up_setuid() {
    fresh(|| {
        let (report, slept) = channel();
        let waker = Waker::from(Arc::new(Sleeper(report)));
        let observer = waker.clone();
        let builder = Orbit::builder("watched").on_event(move |_| observer.wake_by_ref());
        let orbit = builder.spawn().unwrap();
        let call = std::pin::pin!(running(&orbit, spin));
        let polled = std::future::Future::poll(call, &mut Context::from_waker(&waker));
        assert!(polled.is_pending());
        // The alarm rings from the deadline until the restart is over.
        change_limits(&orbit, |limits| limits.timeout = Some(DEADLINE));
        for turn in ["crashed", "restarted", "woken"] {
            assert_eq!(slept.recv_timeout(PATIENCE), Ok(0), "{turn}");
        }
        change_limits(&orbit, |limits| limits.timeout = None);
        interrupt_a_loop_and_a_sleep(&orbit);
    });
}

#[test]
fn gdb_on_the_host_does_not_stop_for_a_cancel() {
    let host = rerun(|| interrupt_a_loop_and_a_sleep(&orbit()));
    let mut gdb = std::process::Command::new("gdb");
    gdb.args(["-batch", "-nx", "--readnever", "-ex", "run", "--args"])
        .arg(host.get_program())
        .args(host.get_args())
        .envs(host.get_envs().map(|(name, value)| (name, value.unwrap())));
    let output = finish(&mut gdb);
    assert!(!output.contains("received signal"), "{output}");
}

#[test]
fn a_tracer_that_is_slower_than_the_alarm_does_not_starve_the_orbits_thread() {
    use std::io::{Read, Write};
    fresh(|| {
        let (mut tracer, mut host) = std::os::unix::net::UnixStream::pair().unwrap();
        let child = forked(|| {
            let orbit = orbit();
            assert_works(&orbit);
            let thread = orbit_threads().pop().unwrap();
            let id: i32 = thread
                .file_name()
                .unwrap()
                .to_str()
                .unwrap()
                .parse()
                .unwrap();
            host.write_all(&id.to_ne_bytes()).unwrap();
            host.read_exact(&mut [0]).unwrap();
            interrupt_a_loop_and_a_sleep(&orbit);
        });
        drop(host);
        let (mut id, mut status) = ([0; 4], 0);
        tracer.read_exact(&mut id).unwrap();
        let id = i32::from_ne_bytes(id);
        assert_eq!(
            unsafe { libc::ptrace(libc::PTRACE_SEIZE, id, 0_usize, 0_usize) },
            0
        );
        tracer.write_all(&[0]).unwrap();
        while unsafe { libc::waitpid(id, &mut status, libc::__WALL) } == id
            && libc::WIFSTOPPED(status)
        {
            std::thread::sleep(std::time::Duration::from_millis(10));
            let signal = i64::from(libc::WSTOPSIG(status));
            unsafe { libc::ptrace(libc::PTRACE_CONT, id, 0_usize, signal) };
        }
        join(child);
    });
}

fn mask_all(how: i32) {
    unsafe {
        let mut all = mem::zeroed();
        libc::sigfillset(&mut all);
        libc::pthread_sigmask(how, &all, ptr::null_mut());
    }
}

#[test]
fn a_host_may_block_every_signal_and_none_is_handled_on_our_threads() {
    use std::os::unix::process::CommandExt;
    let mut child = rerun(|| {
        let signals = [
            libc::SIGINT,
            libc::SIGTERM,
            libc::SIGUSR1,
            libc::SIGCHLD,
            libc::SIGPROF,
            libc::SIGRTMIN(),
        ];
        signals.into_iter().for_each(handle);
        // Our threads must not take over the mask of a creator that blocks nothing, either.
        mask_all(libc::SIG_UNBLOCK);
        let (early, mut area) = (
            orbit(),
            Area::new(|alloc| alloc.vec(&vec![0_u8; 8 * MIB])).unwrap(),
        );
        let _busy = early
            .call_async(&area, |_| std::thread::sleep(FOR_EVER))
            .unwrap();
        area.fill(1);
        mask_all(libc::SIG_BLOCK);

        let late = orbit();
        for signal in signals {
            unsafe { libc::kill(libc::getpid(), signal) };
        }
        interrupt_a_loop_and_a_sleep(&late);
        assert_eq!(HANDLED.load(SeqCst), 0);
        mask_all(libc::SIG_UNBLOCK);
        assert_eq!(
            (HANDLED.load(SeqCst), HANDLED_ON.load(SeqCst)),
            (signals.len(), unsafe { libc::gettid() })
        );
    });
    // The mask outlasts `exec`, and so covers the test harness's own thread.
    unsafe {
        child.pre_exec(|| {
            mask_all(libc::SIG_BLOCK);
            Ok(())
        })
    };
    finish(&mut child);
}
