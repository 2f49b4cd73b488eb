//! Round robin: a thread has the processor until it waits, yields, or has used up its turn.

use std::time::{Duration, Instant};

use super::{State, Threads};

/// How long a thread may run while another is ready.
pub(super) const TURN: Duration = Duration::from_millis(2);
/// The same for one that was last found spinning.
const SHORT_TURN: Duration = Duration::from_micros(100);

/// How a thread goes on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Resume {
    /// Where it was.
    Continue,
    /// With this result of its system call.
    Answer(i64),
    /// By making its system call again.
    Repeat,
}

/// What the processor does next.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Turn {
    /// It runs the thread with this number, which is now the current one.
    Run(u32, Resume),
    /// Nothing: every thread waits, and some wait can end.
    Idle,
    /// Nothing, ever. The first thread is now the current one.
    Deadlock,
}

impl Threads {
    /// Chooses who runs. The thread with the number `favourite` needs no turn, if it is ready.
    pub fn choose(&mut self, now: Instant, favourite: Option<u32>) -> Turn {
        if !self.first_has_priority() {
            // Threads that sleep briefly might otherwise never be at rest all at once.
            if !self.is_settling() {
                self.expire(now);
            }
            if now >= self.polled_at + TURN && self.waits_for_files() {
                self.poll(Some(Duration::ZERO));
            }
        }
        self.stop_settling_if_at_rest();
        let count = self.all.len();
        let in_turn = (now < self.turn_ends).then_some(self.current);
        let favourite = favourite.and_then(|it| self.all.iter().position(|t| t.number() == it));
        let first = self.first_has_priority().then_some(0);
        let mut order = (favourite.into_iter().chain(first).chain(in_turn))
            .chain((self.next..self.next + count).map(|index| index % count));
        let Some(index) = order.find(|&index| self.all[index].is_ready()) else {
            if self.waits_for_files() || self.next_expiry().is_some() {
                return Turn::Idle;
            }
            self.current = 0;
            return Turn::Deadlock;
        };
        let thread = &mut self.all[index];
        if in_turn != Some(index) {
            let turn = if thread.spins { SHORT_TURN } else { TURN };
            (self.current, self.next, self.turn_ends) = (index, index + 1, now + turn);
        }
        match std::mem::replace(&mut thread.state, State::Ready(Resume::Continue)) {
            State::Ready(resume) => {
                thread.repeats = resume == Resume::Repeat;
                Turn::Run(thread.number(), resume)
            }
            _ => Turn::Idle,
        }
    }

    /// Sleeps after [`Turn::Idle`], until a wait may have ended or the alarm rings.
    pub fn idle(&mut self) {
        self.poll(self.next_expiry().map(|at| at - Instant::now()));
    }

    /// When the current thread must be interrupted, if anybody else may want the processor.
    pub fn preempt_at(&self) -> Option<Instant> {
        let mut all = self.all.iter().enumerate();
        let wanted = all.any(|(index, thread)| index != self.current && thread.is_ready());
        if wanted || self.is_settling() || self.waits_for_files() {
            return Some(self.turn_ends);
        }
        self.next_expiry().map(|at| at.max(self.turn_ends))
    }

    /// Whether the current thread may run on without a new [choice](Self::choose).
    pub fn can_continue(&self) -> bool {
        matches!(self.current().state, State::Ready(Resume::Continue))
    }

    pub(crate) fn end_turn(&mut self) {
        self.turn_ends = Instant::now();
    }

    /// Has the current thread make its system call again in its next turn.
    pub(crate) fn repeat_later(&mut self) {
        self.current_mut().state = State::Ready(Resume::Repeat);
        self.end_turn();
    }

    /// Notes whether the current thread's system call lost the processor before it had moved anything.
    pub(crate) fn set_fruitless(&mut self, is_fruitless: bool) {
        let thread = self.current_mut();
        thread.fruitless_turns = thread.fruitless_turns.saturating_add(1) * u8::from(is_fruitless);
        thread.restless &= !thread.is_stalled();
    }

    /// Notes whether the alarm found the current thread in a loop that only waits. If so, it has
    /// come to rest.
    pub fn set_spinning(&mut self, spins: bool) {
        let settling = self.is_settling();
        let thread = self.current_mut();
        thread.spins = spins;
        thread.restless |= spins && settling;
    }
}
