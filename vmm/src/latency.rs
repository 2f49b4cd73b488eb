//! How long calls take.

use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

/// Each doubling of time has `1 << FINE` buckets.
const FINE: u32 = 3;
const BUCKETS: usize = ((64 - FINE as usize) + 1) << FINE;
/// Beside a call this short, reading the clock is a cost worth saving.
const QUICK_NANOS: u64 = 4000;

/// Counts of calls by their duration.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Histogram {
    buckets: Vec<u64>,
    total_nanos: u64,
}

fn bucket_of(nanos: u64) -> usize {
    let shift = (nanos | 1).ilog2().saturating_sub(FINE);
    ((shift as usize) << FINE) + (nanos >> shift) as usize
}

fn middle_of(bucket: usize) -> u64 {
    let shift = (bucket >> FINE).saturating_sub(1);
    (((bucket - (shift << FINE)) as u64) << shift) + (1 << shift) / 2
}

impl Histogram {
    fn add(&mut self, nanos: u64, calls: u64) {
        let bucket = bucket_of(nanos);
        self.buckets.resize(self.buckets.len().max(bucket + 1), 0);
        self.buckets[bucket] += calls;
        self.total_nanos = self.total_nanos.saturating_add(nanos.saturating_mul(calls));
    }
}

/// How long an orbit's calls ran, from their turn until they returned. Time in the queue or in a
/// pause is left out, and so are calls that failed.
///
/// Percentiles are within 7%. While calls take under 4 µs, about one in 16 is timed and stands for
/// the rest.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Latency(pub(crate) Histogram);

impl Histogram {
    /// The figures in it.
    pub fn latency(&self) -> Latency {
        Latency(self.clone())
    }
}

impl Latency {
    /// The number of calls.
    pub fn count(&self) -> u64 {
        self.0
            .buckets
            .iter()
            .fold(0, |sum, calls| sum.saturating_add(*calls))
    }

    /// Their time in all.
    pub fn total(&self) -> Duration {
        Duration::from_nanos(self.0.total_nanos)
    }

    /// The time within which `percent` of the calls returned, or `None` if there were none.
    pub fn percentile(&self, percent: f64) -> Option<Duration> {
        let wanted = (self.count() as f64 * percent.clamp(0.0, 100.0) / 100.0).max(1.0);
        let mut seen = 0.0;
        let bucket = self.0.buckets.iter().take(BUCKETS).position(|&calls| {
            seen += calls as f64;
            seen >= wanted
        })?;
        Some(Duration::from_nanos(middle_of(bucket)))
    }

    /// The calls that returned after `earlier` was read from the same orbit.
    #[must_use]
    pub fn since(&self, earlier: &Self) -> Self {
        let before = earlier.0.buckets.iter().chain(std::iter::repeat(&0));
        let buckets = self.0.buckets.iter().zip(before);
        Self(Histogram {
            buckets: buckets
                .map(|(now, before)| now.saturating_sub(*before))
                .collect(),
            total_nanos: self.0.total_nanos.saturating_sub(earlier.0.total_nanos),
        })
    }
}

/// Fills a histogram, with few readings of the clock while calls are quick.
#[derive(Debug, Default)]
pub(crate) struct Stopwatch {
    histogram: Histogram,
    /// How many more calls go untimed, and how many have.
    to_skip: u64,
    skipped: u64,
    last_nanos: u64,
    /// The running call has left its guest, so it is not one of the quick ones.
    pub(crate) slow: bool,
}

impl Stopwatch {
    /// Counts a call that has just returned.
    #[inline]
    pub(crate) fn count(&mut self, started: Instant) {
        if self.to_skip > 0 && !self.slow {
            (self.to_skip, self.skipped) = (self.to_skip - 1, self.skipped + 1);
        } else {
            self.record(started.elapsed().as_nanos() as u64);
        }
    }

    fn record(&mut self, nanos: u64) {
        if std::mem::take(&mut self.slow) {
            return self.histogram.add(nanos, 1);
        }
        self.histogram
            .add(nanos, 1 + std::mem::take(&mut self.skipped));
        self.last_nanos = nanos;
        // The stride varies, so that it cannot fall in step with a pattern of calls.
        self.to_skip = if nanos < QUICK_NANOS {
            8 + nanos % 17
        } else {
            0
        };
    }

    pub(crate) fn read(&self) -> Latency {
        let mut histogram = self.histogram.clone();
        histogram.add(self.last_nanos, self.skipped);
        Latency(histogram)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn percentiles_are_within_7_percent_of_a_sorted_list() {
        let mut random = fastrand::Rng::with_seed(5);
        let mut times: Vec<u64> = (0..1000)
            .map(|_| random.u64(..) >> random.u32(..64))
            .collect();
        let mut histogram = Histogram::default();
        times.iter().for_each(|&nanos| histogram.add(nanos, 1));
        times.sort_unstable();
        for percent in 1..=100_u8 {
            let found = histogram
                .latency()
                .percentile(percent.into())
                .unwrap()
                .as_nanos() as u64;
            let exact = times[usize::from(percent) * 10 - 1];
            assert!(found.abs_diff(exact) <= exact / 15, "{found} for {exact}");
        }
        assert_eq!(Latency::default().percentile(50.0), None);
    }

    #[test]
    fn untimed_calls_are_counted_and_a_slow_one_stands_only_for_itself() {
        let mut watch = Stopwatch::default();
        watch.record(500);
        (0..5).for_each(|_| watch.count(Instant::now()));
        let before = watch.read();
        watch.slow = true;
        watch.count(Instant::now() - Duration::from_secs(1));
        let after = watch.read();
        assert_eq!((after.count(), after.since(&before).count()), (7, 1));
        assert!(after.percentile(80.0).unwrap() < Duration::from_micros(1));
        assert!(after.percentile(100.0).unwrap() > Duration::from_millis(900));
    }
}
