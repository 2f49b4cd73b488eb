//! Remembers the system calls that were refused, to explain what follows them.

use std::collections::BTreeSet;
use std::os::fd::RawFd;

use orbit_syscalls::Refusal;

use super::Runner;
use crate::log;

/// How many refusals of one call a report names. A library often tries a second way before it fails.
const NAMED: usize = 3;

#[derive(Debug, Default)]
pub(super) struct Refusals {
    /// A call's number, and its latest refusals, each once.
    call: u64,
    latest: Vec<Refusal>,
    /// The host's descriptors that have had their warning.
    warned: BTreeSet<RawFd>,
}

impl Refusals {
    /// The explanations for the call with this number, oldest first.
    pub(super) fn take(&mut self, call: u64) -> Vec<String> {
        let latest = self.latest.drain(..).filter(|_| self.call == call);
        latest.map(|refusal| refusal.to_string()).collect()
    }
}

impl Runner<'_> {
    /// Looks at the answer to a system call.
    pub(super) fn note_refusal(&mut self, number: u64, answer: i64) {
        let errno = i32::try_from(answer).map_or(0, i32::wrapping_neg);
        let Some(refusal) = (self.process.take_refusal()).or_else(|| Refusal::of(number, errno))
        else {
            return;
        };
        let (call, refusals) = (self.current_call(), &mut self.exits.refusals);
        if std::mem::replace(&mut refusals.call, call) != call {
            refusals.latest.clear();
        }
        let (text, lost) = (refusal.to_string(), refusal.lost_output());
        refusals.latest.retain(|earlier| *earlier != refusal);
        refusals.latest.push(refusal);
        refusals
            .latest
            .drain(..refusals.latest.len().saturating_sub(NAMED));

        let mut state = self.shared.lock();
        state.stats.refused_system_calls += 1;
        state.stats.last_refusal = Some(text.clone());
        if let Some(fd) = lost {
            state.stats.lost_writes += 1;
            state.stats.last_lost_write = Some(text.clone());
            drop(state);
            if refusals.warned.insert(fd) {
                log!(WARN, self.shared, "a task's output was lost: {text}");
            }
        }
    }
}
