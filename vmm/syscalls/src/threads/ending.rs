//! What becomes of the other threads when a task returns: they settle, and may then be ended.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use super::{Resume, State, Thread, Threads};

/// What was left of the threads when they were [ended](Threads::end_others).
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Remains {
    /// How many were computing, and so perhaps in the middle of changing something.
    pub running: usize,
    /// How many were in a sleep or in the middle of input or output.
    pub unfinished: usize,
    /// Their alternate stacks for signals.
    pub stacks: Vec<u64>,
}

impl Thread {
    fn is_at_work(&self) -> bool {
        self.is_ready() && !self.restless && !self.is_stalled()
    }
}

impl Threads {
    /// Whether a call that ends now should let the other threads [settle](Self::settle).
    pub fn need_settling(&self) -> bool {
        let may_go_on = |thread: &Thread| thread.is_at_work() || thread.is_stalled();
        self.all[1..].iter().any(may_go_on) || self.waits_for_files()
    }

    /// Has the first thread, if that is the current one, wait until no other has work to do.
    pub fn settle(&mut self) {
        if self.current == 0 {
            (self.all[0].state, self.owes_retry) = (State::Settling, true);
            self.expire(Instant::now());
        }
    }

    /// Whether the first thread waits in that way.
    pub fn is_settling(&self) -> bool {
        matches!(self.all[0].state, State::Settling)
    }

    pub(super) fn stop_settling_if_at_rest(&mut self) {
        let is_at_rest = |threads: &Self| !threads.all.iter().any(Thread::is_at_work);
        if self.is_settling() && is_at_rest(self) {
            if self.waits_for_files() {
                self.poll(Some(Duration::ZERO));
            }
            // The others may have released what these wait for.
            if is_at_rest(self) && std::mem::take(&mut self.owes_retry) {
                for thread in &mut self.all {
                    thread.fruitless_turns = thread.fruitless_turns.min(1);
                }
            }
            if is_at_rest(self) {
                self.stop_settling();
            }
        }
    }

    /// Lets the first thread go on next. No later call waits for those that still have work.
    pub fn stop_settling(&mut self) {
        for thread in &mut self.all[1..] {
            thread.restless |= thread.is_at_work();
        }
        (self.all[0].state, self.next) = (State::Ready(Resume::Answer(0)), 0);
        self.end_turn();
    }

    /// Leaves the others as they settle, until they are ended: they run only while the first waits.
    pub fn prepare_to_end(&mut self) {
        self.are_ending = true;
    }

    pub(super) fn first_has_priority(&self) -> bool {
        self.are_ending && self.all[0].is_ready()
    }

    /// Ends all threads but the first, which is the current one.
    pub fn end_others(&mut self) -> Remains {
        let mut remains = Remains::default();
        (self.current, self.next, self.are_ending) = (0, 1, false);
        for thread in self.all.drain(1..) {
            let is_in_call = matches!(thread.state, State::Ready(Resume::Repeat));
            match thread.wait() {
                None if is_in_call && !thread.restless => remains.unfinished += 1,
                None => remains.running += usize::from(!thread.spins),
                Some(wait) => {
                    let sleeps = wait.futex.is_none() && wait.files.is_empty();
                    remains.unfinished += usize::from(wait.busy || sleeps && wait.until.is_some());
                    self.orphans.extend(wait.futex.map(|it| it.address));
                }
            }
            remains.stacks.extend(thread.signals.alternate_stack());
        }
        remains
    }

    /// The words by which ended threads could have been woken. A task that tries is ended too, so
    /// the words whose memory may be put to another use must be taken out.
    pub fn orphans(&mut self) -> &mut BTreeSet<u64> {
        &mut self.orphans
    }
}
