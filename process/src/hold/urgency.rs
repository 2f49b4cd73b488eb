//! Keeping a background thread on its processor while others wait for it.
//!
//! A holder that is preempted makes the writers wait for its next turn, which on a busy core is many
//! times the hold's work. The lowest real-time priority prevents that, and whoever may have a blocking
//! userfaultfd usually may have this too.

use std::marker::PhantomData;

/// While this lives, no ordinary thread preempts the one that made it.
#[derive(Debug)]
#[must_use]
pub struct Urgency(PhantomData<*const ()>);

fn set_policy(policy: i32, sched_priority: i32) -> bool {
    // SAFETY: the parameter is valid for the call, which affects this thread only.
    unsafe { libc::sched_setscheduler(0, policy, &libc::sched_param { sched_priority }) == 0 }
}

/// A real-time thread that passes this limit ends its process.
fn has_time_limit() -> bool {
    let mut limit = libc::rlimit {
        rlim_cur: 0,
        rlim_max: 0,
    };
    // SAFETY: the call only writes the record.
    unsafe { libc::getrlimit(libc::RLIMIT_RTTIME, &raw mut limit) };
    limit.rlim_cur != libc::RLIM_INFINITY
}

impl Urgency {
    /// Raises a batch thread, as Orbit's own is, if that is allowed. Until the result is dropped, the
    /// thread must not poll for another's progress.
    pub fn begin() -> Option<Self> {
        // SAFETY: the call takes no pointer.
        let is_batch = || unsafe { libc::sched_getscheduler(0) } == libc::SCHED_BATCH;
        let may_try = !crate::is_filtered() && is_batch() && !has_time_limit();
        (may_try && set_policy(libc::SCHED_FIFO, 1)).then(|| Self(PhantomData))
    }
}

impl Drop for Urgency {
    fn drop(&mut self) {
        set_policy(libc::SCHED_BATCH, 0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_batch_thread_is_raised_and_it_comes_down_again() {
        // SAFETY: the call takes no pointer.
        let policy = || unsafe { libc::sched_getscheduler(0) };
        let check = move || {
            assert!(set_policy(libc::SCHED_OTHER, 0) && Urgency::begin().is_none());
            let is_allowed =
                !crate::is_filtered() && !has_time_limit() && set_policy(libc::SCHED_FIFO, 1);
            assert!(set_policy(libc::SCHED_BATCH, 0));
            let urgency = Urgency::begin();
            assert_eq!(policy() == libc::SCHED_FIFO, is_allowed);
            drop(urgency);
            assert_eq!(policy(), libc::SCHED_BATCH);
        };
        std::thread::spawn(check).join().unwrap();
    }
}
