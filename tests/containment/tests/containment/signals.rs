//! Orbit keeps to its one signal.

use std::sync::atomic::{AtomicI32, AtomicUsize, Ordering::SeqCst};
use std::{mem, ptr};

use orbit::{Area, Error, Orbit};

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
fn only_the_documented_signal_is_touched() {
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
        assert_eq!(changed_since(&before), [libc::SIGRTMAX() - 2]);
        assert_ne!(
            actions().iter().nth_back(2).unwrap().1 & libc::SA_ONSTACK,
            0
        );
        assert_eq!(HANDLED.load(SeqCst), 0);
    });
}

#[test]
fn the_signal_can_be_chosen_and_the_hosts_handler_still_gets_its_own() {
    fresh(|| {
        handle(libc::SIGUSR2);
        let before = actions();
        assert!(matches!(
            orbit::set_signal(libc::SIGSEGV),
            Err(Error::Invalid(_))
        ));
        orbit::set_signal(libc::SIGUSR2).unwrap();
        interrupt_a_loop_and_a_sleep(&orbit());
        assert_eq!(
            (changed_since(&before), HANDLED.load(SeqCst)),
            (vec![libc::SIGUSR2], 0)
        );
        unsafe { libc::raise(libc::SIGUSR2) };
        assert_eq!(HANDLED.load(SeqCst), 1);
        assert!(matches!(
            orbit::set_signal(libc::SIGUSR1),
            Err(Error::Invalid(_))
        ));
    });
}

#[test]
fn a_cancel_works_after_the_host_resets_its_signals() {
    fresh(|| {
        let orbit = orbit();
        for action in [libc::SIG_DFL, libc::SIG_IGN] {
            // No timer may be about to ring when the signal is reset.
            change_limits(&orbit, |limits| limits.timeout = None);
            let call = occupy(&orbit);
            eventually(|| {
                let before = orbit.stats().unwrap().cpu_time;
                std::thread::sleep(std::time::Duration::from_millis(200));
                orbit.stats().unwrap().cpu_time == before && is_asleep(&orbit_threads()[0])
            });
            unsafe { libc::signal(libc::SIGRTMAX() - 2, action) };
            assert!(call.cancel());
            assert!(matches!(promptly(&call), Err(Error::Cancelled)));
        }
    });
}

fn is_asleep(thread: &std::path::Path) -> bool {
    std::fs::read_to_string(thread.join("stat")).is_ok_and(|status| status.contains(") S "))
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
