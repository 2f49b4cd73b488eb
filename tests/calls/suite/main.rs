//! Calls, futures, snapshots and updates, through the public Rust API and real KVM.

mod crashes;
mod decoding;
mod fresh;
mod futures;
mod kept;
mod model;
mod placement;
mod promptness;
mod queue;
mod relay;
mod results;
mod settling;
mod snapshots;
mod tasks;
mod threads;
mod updates;
mod waits;
mod writes;

use std::io::{self, PipeReader, PipeWriter, Write};
use std::os::fd::RawFd;

use orbit::{Area, AreaMode, Future, Orbit, collections};
use orbit_test_support::rerun;

orbit_test_support::include_tests_of_kvm!();

const WORDS_PER_PAGE: usize = 512;
const MODES: [AreaMode; 3] = [AreaMode::Auto, AreaMode::Cow, AreaMode::Copy];

type Words = Area<collections::Vec<u64>>;

fn orbit() -> Orbit {
    Orbit::builder("test").privileged(true).spawn().unwrap()
}

/// `full`, or a fraction of it under emulation.
fn count(full: usize) -> usize {
    orbit_test_support::count(full, full.div_ceil(32).min(400))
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
