//! Descriptors and locks in a program that closes everything and forks.

use std::fs::File;
use std::os::fd::AsRawFd;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

use orbit_process::fork::{Generation, without_forks};
use orbit_process::{Descriptor, Lost};
use orbit_test_support::alone;

fn event() -> i32 {
    // SAFETY: the call takes no pointer.
    unsafe { libc::eventfd(0, libc::EFD_CLOEXEC) }
}

fn ours() -> Descriptor {
    // SAFETY: the descriptor is new.
    unsafe { Descriptor::from_result(event()) }.unwrap()
}

fn is_open(raw: i32) -> bool {
    // SAFETY: the call takes no pointer.
    unsafe { libc::fcntl(raw, libc::F_GETFD) >= 0 }
}

fn close(descriptor: &Descriptor) -> i32 {
    let raw = descriptor.get().unwrap().as_raw_fd();
    // SAFETY: this stands for a program that closes what is not its own.
    unsafe { libc::close(raw) };
    raw
}

fn holds_in_child(check: impl FnOnce() -> bool) -> bool {
    let mut status = 0;
    // SAFETY: the child runs only `check`, and `status` is valid for writing.
    unsafe {
        match libc::fork() {
            0 => libc::_exit((!check()).into()),
            child => libc::waitpid(child, &raw mut status, 0) == child && status == 0,
        }
    }
}

#[test]
fn a_number_that_the_program_reused_is_neither_given_out_nor_closed() {
    alone(|| {
        let file = File::open("/dev/null").unwrap();
        for descriptor in [ours(), Descriptor::duplicate(file.as_raw_fd()).unwrap()] {
            let raw = close(&descriptor);
            assert_eq!(event(), raw);
            assert_eq!(descriptor.get().unwrap_err(), Lost);
            assert!(!Descriptor::is_ours(raw));
            assert!(holds_in_child(|| is_open(raw)));
            drop(descriptor);
            assert!(is_open(raw));
        }
    });
}

#[test]
fn a_number_that_we_reused_belongs_to_the_newer_descriptor() {
    alone(|| {
        let old = ours();
        let (raw, new) = (close(&old), ours());
        assert_eq!((old.unverified(), new.unverified()), (Err(Lost), Ok(raw)));
        drop(old);
        assert!(Descriptor::is_ours(raw));
        assert!(holds_in_child(|| !is_open(raw) && new.get().is_err()));
        drop(new);
        assert!(!is_open(raw));
    });
}

#[test]
fn no_child_is_forked_in_mid_work_although_an_earlier_handler_waits_for_work() {
    static HALVES: AtomicU64 = AtomicU64::new(0);
    extern "C" fn wait_for_work() {
        let before = HALVES.load(SeqCst);
        while HALVES.load(SeqCst) < before + 3 {
            std::thread::yield_now();
        }
    }
    alone(|| {
        // SAFETY: the handler only reads an atomic. The alarm ends a deadlock.
        unsafe {
            (
                libc::pthread_atfork(Some(wait_for_work), None, None),
                libc::alarm(60),
            )
        };
        let (parent, stop) = (Generation::current(), AtomicBool::new(false));
        let half = || (HALVES.fetch_add(1, SeqCst), std::thread::yield_now());
        std::thread::scope(|scope| {
            scope.spawn(|| {
                while !stop.load(SeqCst) {
                    without_forks(|| (half(), half()));
                }
            });
            let whole = || without_forks(|| HALVES.load(SeqCst).is_multiple_of(2));
            let all = (0..50).all(|_| holds_in_child(|| whole() && !parent.is_current()));
            stop.store(true, SeqCst);
            assert!(all);
        });
    });
}
