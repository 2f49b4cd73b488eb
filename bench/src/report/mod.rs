//! The results of a run. These types are the JSON format: a change that an older reader would
//! misread needs a new [`FORMAT_VERSION`].

mod file;
mod machine;
mod plot;
mod table;

use anyhow::Result;
use serde::{Deserialize, Serialize};

use crate::measure::Samples;
use machine::Machine;

pub(crate) use table::Style;

const FORMAT_VERSION: u64 = 1;

#[derive(Serialize, Deserialize)]
pub(crate) struct Report {
    format_version: u64,
    orbit_version: String,
    quick: bool,
    debug_build: bool,
    machine: Machine,
    pub(crate) cases: Vec<Outcome>,
}

impl Report {
    pub(crate) fn new(quick: bool) -> Result<Self> {
        Ok(Self {
            format_version: FORMAT_VERSION,
            orbit_version: env!("CARGO_PKG_VERSION").into(),
            quick,
            debug_build: cfg!(debug_assertions),
            machine: Machine::this()?,
            cases: Vec::new(),
        })
    }
}

/// What came of one case.
#[derive(Serialize, Deserialize)]
pub(crate) struct Outcome {
    pub(crate) name: String,
    pub(crate) title: String,
    pub(crate) rows: Vec<Row>,
    /// Why some sizes were not run.
    pub(crate) refusals: Vec<String>,
    pub(crate) failure: Option<String>,
}

/// One quantity, and what it is compared with.
#[derive(Serialize, Deserialize)]
pub(crate) struct Row {
    pub(crate) label: String,
    /// Its place along a plot's horizontal axis.
    x: Option<f64>,
    pub(crate) ours: Summary,
    comparisons: Vec<Comparison>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Summary {
    pub(crate) name: String,
    pub(crate) unit: Unit,
    pub(crate) median: f64,
    pub(crate) p99: f64,
    pub(crate) samples: usize,
}

#[derive(Serialize, Deserialize)]
struct Comparison {
    baseline: Option<Summary>,
    /// Our median over the baseline's.
    ratio: Option<f64>,
    target: Option<Target>,
    met: Option<bool>,
}

/// A bound on our median.
#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Target {
    /// The baseline's is at least so many times ours.
    TimesLess(f64),
    /// Ours is at most so many times the baseline's.
    AtMost(f64),
    /// Ours is at least so many times the baseline's.
    AtLeast(f64),
    /// Ours is at most this, in its own unit.
    Limit(f64),
}

impl Target {
    fn is_met(self, ours: f64, baseline: f64) -> bool {
        match self {
            Self::TimesLess(times) => ours * times <= baseline,
            Self::AtMost(times) => ours <= baseline * times,
            Self::AtLeast(times) => ours >= baseline * times,
            Self::Limit(limit) => ours <= limit,
        }
    }
}

impl Row {
    pub(crate) fn new(label: impl Into<String>, ours: &Samples) -> Self {
        Self {
            label: label.into(),
            x: None,
            ours: ours.summary(),
            comparisons: Vec::new(),
        }
    }

    pub(crate) fn at(self, x: usize) -> Self {
        Self {
            x: Some(x as f64),
            ..self
        }
    }

    pub(crate) fn against(self, baseline: &Samples, target: impl Into<Option<Target>>) -> Self {
        self.compare(Some(baseline.summary()), target.into())
    }

    /// Compares it with `fork` in small pages, and in huge ones.
    pub(crate) fn against_forks(self, forks: &[Samples; 2], targets: [Option<Target>; 2]) -> Self {
        (self.against(&forks[0], targets[0])).against(&forks[1], targets[1])
    }

    pub(crate) fn beside(self, baseline: &Samples) -> Self {
        self.against(baseline, None)
    }

    pub(crate) fn limit(self, limit: f64) -> Self {
        self.compare(None, Some(Target::Limit(limit)))
    }

    fn compare(mut self, baseline: Option<Summary>, target: Option<Target>) -> Self {
        let (ours, theirs) = (
            self.ours.median,
            baseline.as_ref().map_or(0.0, |baseline| baseline.median),
        );
        self.comparisons.push(Comparison {
            baseline,
            ratio: (theirs > 0.0).then(|| ours / theirs),
            target,
            met: target.map(|target| target.is_met(ours, theirs)),
        });
        self
    }
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Unit {
    Nanoseconds,
    Bytes,
    PerSecond,
    Count,
}

impl Unit {
    pub(crate) fn show(self, value: f64) -> String {
        let (step, names): (f64, &[&str]) = match self {
            Self::Nanoseconds => (1000.0, &[" ns", " µs", " ms", " s"]),
            Self::Bytes => (1024.0, &[" B", " KiB", " MiB", " GiB"]),
            Self::PerSecond => (1.0, &["/s"]),
            Self::Count => (1.0, &[""]),
        };
        let (mut value, mut index) = (value, 0);
        while value.abs() >= step && index + 1 < names.len() {
            (value, index) = (value / step, index + 1);
        }
        rounded(value) + names[index]
    }
}

/// Three significant digits, or the whole number if that has more.
fn rounded(value: f64) -> String {
    let decimals = (0..8).find(|&decimals| value.abs() * 10_f64.powi(decimals) >= 100.0);
    match decimals.unwrap_or(8).unsigned_abs() as usize {
        0 => format!("{value:.0}"),
        decimals => format!("{value:.decimals$}")
            .trim_end_matches('0')
            .trim_end_matches('.')
            .into(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn targets_are_met_up_to_their_bound() {
        for (target, met, missed) in [
            (Target::TimesLess(20.0), 5.0, 5.1),
            (Target::AtMost(1.5), 150.0, 151.0),
            (Target::AtLeast(6.0), 600.0, 599.0),
            (Target::Limit(0.0), 0.0, 1.0),
        ] {
            assert!(target.is_met(met, 100.0) && !target.is_met(missed, 100.0));
        }
    }

    #[test]
    fn values_show_three_digits_in_a_fitting_unit() {
        assert_eq!(Unit::Nanoseconds.show(43_210.0), "43.2 µs");
        assert_eq!(Unit::Nanoseconds.show(0.0), "0 ns");
        assert_eq!(Unit::Bytes.show(-10_240.0), "-10 KiB");
        assert_eq!(Unit::PerSecond.show(12_340.4), "12340/s");
        assert_eq!(Unit::Count.show(0.012_34), "0.0123");
    }
}
