//! What a case measures with: its settings, its samples and the rows that it reports.

use std::time::{Duration, Instant};

use anyhow::Result;
use serde::{Deserialize, Serialize};

use crate::cases::Case;
use crate::memory;
use crate::report::{Outcome, Row, Summary, Unit};

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Settings {
    pub(crate) quick: bool,
    pub(crate) memory: Option<usize>,
}

/// One case in progress.
pub(crate) struct Run {
    settings: Settings,
    pub(crate) outcome: Outcome,
}

impl Run {
    pub(crate) fn new(case: &Case, settings: Settings) -> Self {
        let outcome = Outcome {
            name: case.name.into(),
            title: case.title.into(),
            rows: Vec::new(),
            refusals: Vec::new(),
            failure: None,
        };
        Self { settings, outcome }
    }

    /// Chooses between the full run's value and the quick run's.
    pub(crate) fn pick<T>(&self, full: T, quick: T) -> T {
        if self.settings.quick { quick } else { full }
    }

    pub(crate) fn add(&mut self, row: Row) {
        if !self.settings.quick {
            eprintln!(
                "    {}, {}: {}",
                row.label,
                row.ours.name,
                row.ours.unit.show(row.ours.median)
            );
        }
        self.outcome.rows.push(row);
    }

    /// Whether `copies` of `size` bytes fit in memory. If not, the refusal is reported.
    pub(crate) fn has_room(&mut self, size: usize, copies: usize) -> Result<bool> {
        // Page tables, snapshots and the guest come on top.
        let needed = size * copies + size / 8;
        let available = memory::available()?.min(self.settings.memory.unwrap_or(usize::MAX));
        if needed > available {
            let [size, needed, available] = [size, needed, available].map(memory::show);
            self.refuse(format!(
                "the size {size} needs {needed} of memory, and {available} is available: \
                 free some, or use a larger machine"
            ));
        }
        Ok(needed <= available)
    }

    /// Reports why something was not measured.
    pub(crate) fn refuse(&mut self, reason: String) {
        eprintln!("    refused: {reason}");
        self.outcome.refusals.push(reason);
    }
}

/// The values that one quantity took.
#[derive(Clone)]
pub(crate) struct Samples {
    name: String,
    unit: Unit,
    values: Vec<f64>,
}

impl Samples {
    pub(crate) fn new(name: impl Into<String>, unit: Unit) -> Self {
        Self {
            name: name.into(),
            unit,
            values: Vec::new(),
        }
    }

    pub(crate) fn times(name: impl Into<String>) -> Self {
        Self::new(name, Unit::Nanoseconds)
    }

    pub(crate) fn push(&mut self, value: f64) {
        self.values.push(value);
    }

    pub(crate) fn push_time(&mut self, time: Duration) {
        self.push(time.as_nanos() as f64);
    }

    /// Adds the time that `work` takes.
    pub(crate) fn time<T>(&mut self, work: impl FnOnce() -> T) -> T {
        let (result, time) = timed(work);
        self.push_time(time);
        result
    }

    /// Runs `step` back to back: for `length` to warm it up, then for as long again, timing each run.
    /// `step` takes a number and must return the next.
    pub(crate) fn burst(
        &mut self,
        length: Duration,
        mut step: impl FnMut(u64) -> Result<u64>,
    ) -> Result<()> {
        const MOST_SAMPLES: usize = 20_000;
        let mut times = Vec::with_capacity(MOST_SAMPLES);
        let mut number = 0;
        for keep in [false, true] {
            let end = Instant::now() + length;
            while times.len() < MOST_SAMPLES {
                number += 1;
                let started = Instant::now();
                let answer = step(std::hint::black_box(number))?;
                let ended = Instant::now();
                expect(answer, number + 1)?;
                if keep {
                    times.push(ended - started);
                }
                if ended > end {
                    break;
                }
            }
        }
        times.into_iter().for_each(|time| self.push_time(time));
        Ok(())
    }

    pub(crate) fn summary(&self) -> Summary {
        let mut sorted = self.values.clone();
        sorted.sort_by(f64::total_cmp);
        let count = sorted.len();
        Summary {
            name: self.name.clone(),
            unit: self.unit,
            median: f64::midpoint(sorted[(count - 1) / 2], sorted[count / 2]),
            p99: sorted[(count * 99).div_ceil(100) - 1],
            samples: count,
        }
    }
}

pub(crate) fn timed<T>(work: impl FnOnce() -> T) -> (T, Duration) {
    let started = Instant::now();
    let result = work();
    (result, started.elapsed())
}

/// Fails the case on a wrong result.
pub(crate) fn expect(found: u64, right: u64) -> Result<()> {
    anyhow::ensure!(
        found == right,
        "wrong result: {found}, where {right} is right"
    );
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn summary_gives_the_median_and_the_nearest_rank() {
        for (count, median, p99) in [(1, 1.0, 1.0), (5, 3.0, 5.0), (200, 100.5, 198.0)] {
            let mut samples = Samples::times("x");
            (1..=count)
                .rev()
                .for_each(|value| samples.push(f64::from(value)));
            let summary = samples.summary();
            assert_eq!((summary.median, summary.p99), (median, p99));
        }
    }

    #[test]
    fn wrong_answer_fails_a_burst() {
        let error = Samples::times("x").burst(Duration::ZERO, Ok).unwrap_err();
        assert_eq!(error.to_string(), "wrong result: 1, where 2 is right");
    }
}
