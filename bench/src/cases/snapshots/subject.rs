//! The areas that are measured, and calls that prove their snapshots right.

use std::io::{self, PipeReader, PipeWriter, Write};
use std::os::fd::RawFd;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use orbit::{Area, AreaStats, Delegate, Delegates, Frozen, Future, Orbit};

use crate::measure::{expect, timed};
use crate::memory::{MIB, PAGE_WORDS, Words, checksum, spread, words_in};

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Kind {
    /// It thaws when it is borrowed mutably.
    Exclusive,
    /// Any thread might write it, so it thaws under a hold. In Rust that is an area of delegates.
    Default,
}

impl Kind {
    pub(crate) const BOTH: [Self; 2] = [Self::Exclusive, Self::Default];

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Exclusive => "exclusive area",
            Self::Default => "default area",
        }
    }
}

/// An area of either kind, which holds the pattern.
pub(crate) enum Subject {
    Exclusive(Area<Words>),
    Default(Delegates<Words>, Delegate<Words>),
}

/// The pages that the host writes before a call.
#[derive(Clone, Copy)]
pub(crate) struct Written {
    /// One page in so many.
    pub(crate) stride: usize,
    pub(crate) round: usize,
}

impl Written {
    pub(crate) fn places(self, words: usize) -> impl ExactSizeIterator<Item = usize> {
        spread(words, self.stride, self.round)
    }

    /// Sums about 64 of these pages, the first among them, and as many others from all over.
    fn sample(self, words: &[u64]) -> u64 {
        let places = self.places(words.len());
        let step = places.len().div_ceil(64);
        let others = spread(
            words.len(),
            words.len().div_ceil(64 * PAGE_WORDS),
            self.round,
        );
        checksum(places.step_by(step).chain(others).map(|place| words[place]))
    }
}

/// A call that was started.
pub(crate) struct Pending {
    pub(crate) future: Future<u64>,
    pub(crate) pause: Duration,
    pub(crate) right: u64,
}

impl Pending {
    pub(crate) fn finish(self) -> Result<Duration> {
        expect(self.future.wait()?, self.right).map(|()| self.pause)
    }
}

impl Subject {
    pub(crate) fn new(kind: Kind, bytes: usize) -> Result<Self> {
        if kind == Kind::Exclusive {
            return Ok(Self::Exclusive(Area::new(|alloc| words_in(alloc, bytes))?));
        }
        let area = Delegates::new()?;
        let words = area.insert(words_in(area.alloc(), bytes))?;
        Ok(Self::Default(area, words))
    }

    pub(crate) fn words(&self) -> &[u64] {
        match self {
            Self::Exclusive(area) => area,
            Self::Default(_, words) => words,
        }
    }

    /// For an exclusive area this may take a step of a thaw.
    pub(crate) fn words_mut(&mut self) -> &mut [u64] {
        match self {
            Self::Exclusive(area) => area,
            Self::Default(_, words) => words,
        }
    }

    fn stats(&self) -> AreaStats {
        match self {
            Self::Exclusive(area) => area.stats(),
            Self::Default(area, _) => area.stats(),
        }
    }

    pub(crate) fn is_frozen(&self) -> bool {
        self.stats().state == orbit::AreaState::Frozen
    }

    /// Gives the background the time that it has in a server, if the area is large.
    pub(crate) fn rest(&self) {
        if self.stats().len >= 8 * MIB {
            rest(|| self.stats());
        }
    }

    /// Returns the number of pages.
    pub(crate) fn write(&mut self, written: Written) -> usize {
        written
            .places(self.words().len())
            .map(|place| self.words_mut()[place] += 1)
            .count()
    }

    /// Starts a task that samples the area, once it is through the gate if there is one. Then
    /// overwrites a word of that sample, which the task must not see.
    pub(crate) fn start(
        &mut self,
        orbit: &Orbit,
        written: Written,
        gate: Option<&Gate>,
    ) -> Result<Pending> {
        let (right, gate) = (written.sample(self.words()), gate.map(|gate| gate.inside));
        let task = move |words: &[u64]| {
            gate.inspect(|gate| Gate::pass(*gate));
            written.sample(words)
        };
        let (future, pause) = timed(|| match &*self {
            Self::Exclusive(area) => orbit.call_async(area, move |words| task(words)),
            Self::Default(area, words) => {
                let id = Delegate::id(words);
                orbit.call_async(area, move |view| {
                    view.get(id).map_or(0, |words| task(words))
                })
            }
        });
        if let Some(place) = written.places(self.words().len()).next() {
            self.words_mut()[place] += 1;
        }
        Ok(Pending {
            future: future?,
            pause,
            right,
        })
    }

    /// Makes a whole call, and returns its pause.
    pub(crate) fn call(&mut self, orbit: &Orbit, written: Written) -> Result<Duration> {
        self.start(orbit, written, None)?.finish()
    }
}

/// Waits until an area has thawed, and has stopped gaining huge pages.
pub(crate) fn rest(stats: impl Fn() -> AreaStats) {
    const QUIET: Duration = Duration::from_millis(300);
    let (started, mut last) = (Instant::now(), (stats().huge_bytes, Instant::now()));
    while started.elapsed() < Duration::from_secs(60) {
        let now = stats();
        if now.huge_bytes != last.0 {
            last = (now.huge_bytes, Instant::now());
        }
        let is_huge = now.huge_bytes + 6 * MIB > now.len || last.1.elapsed() > QUIET;
        if is_huge && now.frozen != Some(Frozen::Thawing) {
            return;
        }
        std::thread::sleep(Duration::from_millis(2));
    }
}

/// A pipe that keeps tasks waiting, and so holding their snapshots, for as long as the host wants.
pub(crate) struct Gate {
    inside: RawFd,
    ends: (PipeReader, PipeWriter),
}

impl Gate {
    pub(crate) fn new(orbit: &Orbit) -> Result<Self> {
        let ends = io::pipe()?;
        Ok(Self {
            inside: orbit.grant(&ends.0)?,
            ends,
        })
    }

    pub(crate) fn let_through(&mut self, call: &Pending) -> Result<()> {
        ensure!(
            !call.future.is_finished(),
            "a task ended early: {:?}",
            call.future.try_wait()
        );
        Ok(self.ends.1.write_all(&[0])?)
    }

    fn pass(descriptor: RawFd) {
        let mut byte = 0_u8;
        // SAFETY: there is room for one byte.
        let count = unsafe { libc::read(descriptor, (&raw mut byte).cast(), 1) };
        assert_eq!(
            count,
            1,
            "cannot read the gate: {}",
            io::Error::last_os_error()
        );
    }
}
