//! Calls, futures, snapshots and updates, through the public Rust API and real KVM.

mod crashes;
mod futures;
mod model;
mod queue;
mod snapshots;
mod tasks;
mod updates;

use std::io::{self, PipeReader, PipeWriter, Write};
use std::os::fd::RawFd;
use std::process::{Command, Output};

use orbit::{Area, AreaMode, Future, Orbit, collections};

const WORDS_PER_PAGE: usize = 512;
const MODES: [AreaMode; 3] = [AreaMode::Auto, AreaMode::Cow, AreaMode::Copy];

type Words = Area<collections::Vec<u64>>;

fn orbit() -> Orbit {
    Orbit::builder("test").privileged(true).spawn().unwrap()
}

/// `full`, or a fraction of it under emulation.
fn count(full: usize) -> usize {
    if std::env::var_os("ORBIT_TEST_SMALL").is_some() {
        full.div_ceil(32).min(400)
    } else {
        full
    }
}

/// An area with this many pages of zeros.
fn words(mode: AreaMode, pages: usize) -> Words {
    let zeros = |alloc| {
        let mut words = collections::Vec::new_in(alloc);
        words.extend_from_slice(&vec![0; pages * WORDS_PER_PAGE]);
        words
    };
    Area::builder().mode(mode).build(zeros).unwrap()
}

/// A pipe on which tasks wait until the test lets them go.
struct Gate {
    latch: Latch,
    writer: PipeWriter,
    _reader: PipeReader,
}

#[derive(Clone, Copy)]
struct Latch(RawFd);

impl Gate {
    fn new<S>(orbit: &Orbit<S>) -> Self {
        let (reader, writer) = io::pipe().unwrap();
        Self {
            latch: Latch(orbit.grant(&reader).unwrap()),
            writer,
            _reader: reader,
        }
    }

    /// Starts a call that keeps later ones in the queue.
    fn block<S>(&self, orbit: &Orbit<S>) -> Future<()> {
        let latch = self.latch;
        orbit.call_async((), move |()| latch.wait()).unwrap()
    }

    /// Lets one wait end.
    fn open(&self) {
        (&self.writer).write_all(b"x").unwrap();
    }
}

impl Latch {
    fn wait(self) {
        // SAFETY: there is room for the byte.
        let read = unsafe { libc::read(self.0, [0_u8].as_mut_ptr().cast(), 1) };
        assert_eq!(read, 1);
    }
}

/// Runs the calling test again in a process of its own, and returns what that printed. In that
/// process it returns `None`.
fn rerun(variables: &[(&str, &str)]) -> Option<Output> {
    if std::env::var_os("ORBIT_TEST_RERUN").is_some() {
        return None;
    }
    let output = Command::new(std::env::current_exe().unwrap())
        .args([
            "--exact",
            "--nocapture",
            std::thread::current().name().unwrap(),
        ])
        .env("ORBIT_TEST_RERUN", "1")
        .envs(variables.iter().copied())
        .output()
        .unwrap();
    let [out, errors] =
        [&output.stdout, &output.stderr].map(|bytes| String::from_utf8_lossy(bytes));
    assert!(
        output.status.success() && out.contains("1 passed"),
        "{out}{errors}"
    );
    Some(output)
}
