//! Says why a task's threads wait for ever, as far as the places of their waits tell.

use super::Runner;
use super::exits::Ending;
use crate::{Cause, Error, guest};

const LOCK: &str = "it waits on memory from the host, whose threads do not run in an orbit. If one \
    of them held a lock there when the page was copied, hold that lock yourself until the call \
    returns, or keep the data in an area and make the call under its lock";
const POOL: &str = "If it waits for a pool, runtime or channel whose threads are in the host, such \
    as rayon's global pool or OpenMP's team, make one of its own in the task";
const ENDED: &str = "A fresh orbit ends the threads that a call leaves, so its store cannot keep a \
    thread or a pool: make the pool in each call, or use an orbit that is not fresh";

impl Ending {
    pub(super) fn thread_is_gone() -> Self {
        Error::Invalid(format!(
            "the task woke a thread of an earlier call. {ENDED}"
        ))
        .into()
    }
}

impl Runner<'_> {
    /// `waits` are the futex words that the threads sleep on.
    pub(super) fn deadlock(&self, waits: &[u64]) -> Ending {
        // A thread's own futex, as rayon's, is among its thread-locals.
        let is_own =
            |at: u64| guest::heap::owns(at as _) || crate::program::THREAD_PAGES.contains(&at);
        let from_host = waits.iter().find(|at| !is_own(**at));
        let mut message = match (from_host, waits) {
            (Some(_), _) => format!("{LOCK}. {POOL}"),
            (None, []) => String::new(),
            (None, _) => format!("no thread can run. {POOL}"),
        };
        if self.company.has_ended_some && self.shared.system.has_store() {
            message = format!("{message}. {ENDED}")
                .trim_start_matches(". ")
                .into();
        }
        Ending::Crashed {
            cause: Cause::Deadlock,
            address: from_host.or(waits.first()).copied(),
            message,
        }
    }
}
