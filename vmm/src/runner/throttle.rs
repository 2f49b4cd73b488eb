//! Holds a thread to a share of one core, without privileges or a cgroup.

use std::time::{Duration, Instant};

/// How long a throttled guest runs between readings of its clock.
pub(super) const SLICE: Duration = Duration::from_millis(4);
/// The most time that can be saved up by idling.
const BURST: Duration = Duration::from_millis(100);

#[derive(Debug, Default)]
pub(super) struct Throttle {
    /// The processor time at the last reading, and when the time up to then is paid for.
    last: Option<(Duration, Instant)>,
}

impl Throttle {
    /// Takes the thread's total processor time, and returns until when it must rest.
    pub(super) fn rest_until(
        &mut self,
        percent: u32,
        used: Duration,
        now: Instant,
    ) -> Option<Instant> {
        let (before, paid_at) = self.last.unwrap_or((used, now));
        let floor = now.checked_sub(BURST).unwrap_or(now);
        let paid_at = paid_at.max(floor) + used.saturating_sub(before) * 100 / percent.max(1);
        self.last = Some((used, paid_at));
        (paid_at > now).then_some(paid_at)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_hog_gets_its_share_however_its_slices_vary() {
        let mut random = fastrand::Rng::with_seed(4);
        for percent in [1, 10, 50, 90] {
            let (mut throttle, start) = (Throttle::default(), Instant::now());
            let (mut now, mut used) = (start, Duration::ZERO);
            for _ in 0..2000 {
                let slice = Duration::from_micros(random.u64(10..6000));
                (now, used) = (now + slice, used + slice);
                let late = Duration::from_micros(random.u64(..2000));
                now = throttle
                    .rest_until(percent, used, now)
                    .map_or(now, |until| until + late);
            }
            let share = 100.0 * used.as_secs_f64() / (now - start).as_secs_f64();
            assert!(
                (share / f64::from(percent) - 1.0).abs() < 0.01,
                "{share} for {percent}"
            );
        }
    }
}
