//! Workers that take a number and return the next.

use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::AsFd;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::thread::{self, JoinHandle};

use anyhow::Result;

use crate::process::Helper;

const STOP: u64 = u64::MAX;

/// A word in a cache line of its own.
#[derive(Default)]
#[repr(align(128))]
struct Word(AtomicU64);

impl Word {
    fn wait_until(&self, wanted: impl Fn(u64) -> bool, wait: impl Fn()) -> u64 {
        loop {
            match self.0.load(Acquire) {
                value if wanted(value) => return value,
                _ => wait(),
            }
        }
    }

    /// Questions are odd and answers even, so that one word carries both.
    fn ask(&self, number: u64, wake: impl Fn(), wait: impl Fn()) -> u64 {
        self.0.store(number << 1 | 1, Release);
        wake();
        self.wait_until(|value| value & 1 == 0, wait) >> 1
    }

    fn answer_all(&self, wake: impl Fn(), wait: impl Fn()) {
        loop {
            match self.wait_until(|value| value & 1 != 0, &wait) {
                STOP => return,
                question => self.0.store(question + 1, Release),
            }
            wake();
        }
    }
}

/// A thread that sleeps on a futex between calls, as its caller does during them.
pub(crate) struct SleepingThread(Arc<Word>, JoinHandle<()>);

impl SleepingThread {
    /// Only the thread that starts it may call it.
    pub(crate) fn start() -> Self {
        let (word, caller) = (Arc::<Word>::default(), thread::current());
        let shared = word.clone();
        Self(
            word,
            thread::spawn(move || shared.answer_all(|| caller.unpark(), thread::park)),
        )
    }

    pub(crate) fn call(&self, number: u64) -> u64 {
        self.0
            .ask(number, || self.1.thread().unpark(), thread::park)
    }
}

impl Drop for SleepingThread {
    fn drop(&mut self) {
        self.0.0.store(STOP, Release);
        self.1.thread().unpark();
    }
}

/// Lends `work` a thread that polls one cache line. It lives no longer, since it takes up a core.
pub(crate) fn with_polling_thread<T>(work: impl FnOnce(&dyn Fn(u64) -> u64) -> T) -> T {
    let word = Word::default();
    thread::scope(|scope| {
        scope.spawn(|| word.answer_all(|| {}, std::hint::spin_loop));
        let result = work(&|number| word.ask(number, || {}, std::hint::spin_loop));
        word.0.store(STOP, Release);
        result
    })
}

/// A process that is fed through a pipe, and answers through another.
pub(crate) struct PipeWorker(Helper);

impl PipeWorker {
    pub(crate) fn start() -> Result<Self> {
        Helper::start(&["echo"], &[]).map(Self)
    }

    pub(crate) fn call(&mut self, number: u64) -> Result<u64> {
        let mut bytes = number.to_ne_bytes();
        self.0.input.write_all(&bytes)?;
        self.0.output.read_exact(&mut bytes)?;
        Ok(u64::from_ne_bytes(bytes))
    }
}

pub(crate) fn serve_echo() -> Result<()> {
    let mut unbuffered = File::from(io::stdout().as_fd().try_clone_to_owned()?);
    let (mut input, mut bytes) = (io::stdin().lock(), [0; 8]);
    while input.read_exact(&mut bytes).is_ok() {
        unbuffered.write_all(&(u64::from_ne_bytes(bytes) + 1).to_ne_bytes())?;
    }
    Ok(())
}
