//! Threads that tasks start.

mod faults;
mod lifetimes;
mod turns;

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
