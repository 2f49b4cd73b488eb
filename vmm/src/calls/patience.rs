//! Whether polling is worth a try.

const MOST_SKIPPED: u32 = 256;

/// Learns from failure: after each poll in vain, more chances to poll are passed over.
#[derive(Debug, Default)]
pub(crate) struct Patience {
    failures: u32,
    to_skip: u32,
}

impl Patience {
    /// Whether to take this chance.
    pub(super) fn take(&mut self) -> bool {
        let take = self.to_skip == 0;
        self.to_skip = self.to_skip.saturating_sub(1);
        take
    }

    pub(super) fn succeeded(&mut self) {
        *self = Self::default();
    }

    /// One failure is forgiven, since a hot orbit is preempted now and then.
    pub(super) fn failed(&mut self) {
        self.to_skip = ((1 << self.failures.min(16)) - 1).min(MOST_SKIPPED);
        self.failures = self.failures.saturating_add(1);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn vain_polling_becomes_rare_and_one_success_restores_it() {
        let mut patience = Patience::default();
        let polls = (0..10_000)
            .filter(|_| {
                patience.take() && {
                    patience.failed();
                    true
                }
            })
            .count();
        assert!((39..50).contains(&polls), "{polls}");
        patience.succeeded();
        assert!(patience.take() && patience.take());
    }
}
