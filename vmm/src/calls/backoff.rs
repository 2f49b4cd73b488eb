//! Whether polling is worth a try.

/// After this many failures, one chance in 256 is taken.
const MAX_FAILURES: u32 = 8;

/// Learns from polls in vain. Each doubles the chances that are passed over after the next, and each
/// success halves them, so polling goes on only where it succeeds more often than not.
#[derive(Debug, Default)]
pub(super) struct Backoff {
    failures: u32,
    to_skip: u32,
}

impl Backoff {
    /// Whether to take this chance.
    pub(super) fn take(&mut self) -> bool {
        let take = self.to_skip == 0;
        self.to_skip = self.to_skip.saturating_sub(1);
        take
    }

    pub(super) fn succeeded(&mut self) {
        (self.failures, self.to_skip) = (self.failures.saturating_sub(1), 0);
    }

    /// One failure is forgiven, since a hot orbit is preempted now and then.
    pub(super) fn failed(&mut self) {
        self.to_skip = (1 << self.failures) - 1;
        self.failures = (self.failures + 1).min(MAX_FAILURES);
    }
}

/// When to move the orbit's thread off its callers' processor. Moves grow rare unless they help.
#[derive(Debug, Default)]
pub(super) struct Crowding {
    /// The waits in a row that found the guest on the caller's processor.
    collisions: u32,
    vain_moves: u32,
}

impl Crowding {
    pub(super) fn apart(&mut self) {
        self.collisions = 0;
    }

    /// Returns whether it is time for a move.
    pub(super) fn together(&mut self) -> bool {
        self.collisions += 1;
        let due = self.collisions >= 8 << self.vain_moves;
        if due {
            (self.collisions, self.vain_moves) = (0, (self.vain_moves + 1).min(5));
        }
        due
    }

    /// A call has found the guest polling.
    pub(super) fn helped(&mut self) {
        self.vain_moves = 0;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// How many of 10,000 chances are taken, if polls succeed with this probability.
    fn polls(backoff: &mut Backoff, success: f64) -> usize {
        let mut random = fastrand::Rng::with_seed(1);
        let mut count = 0;
        for _ in 0..10_000 {
            if backoff.take() {
                count += 1;
                match random.f64() < success {
                    true => backoff.succeeded(),
                    false => backoff.failed(),
                }
            }
        }
        count
    }

    #[test]
    fn moves_grow_rare_until_one_helps() {
        let mut crowding = Crowding::default();
        let gap = |crowding: &mut Crowding| (1..).find(|_| crowding.together()).unwrap();
        let gaps = [(); 7].map(|()| gap(&mut crowding));
        assert_eq!(gaps, [8, 16, 32, 64, 128, 256, 256]);
        crowding.apart();
        assert_eq!(gap(&mut crowding), 256);
        crowding.helped();
        assert_eq!(gap(&mut crowding), 8);
    }

    #[test]
    fn polling_is_rare_unless_it_mostly_succeeds() {
        let mut backoff = Backoff::default();
        for (success, expected) in [
            (0.0, 39..50),
            (0.25, 40..120),
            (1.0, 9744..10_001),
            (0.99, 9950..10_001),
        ] {
            let polls = polls(&mut backoff, success);
            assert!(expected.contains(&polls), "{polls} at {success}");
        }
    }
}
