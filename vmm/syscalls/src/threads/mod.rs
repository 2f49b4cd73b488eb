//! The threads of an orbit, and whose turn it is on its one processor.
//!
//! A thread that must wait does not keep the processor. Its system call gives up and leaves a
//! [`Wait`] behind. When that is over, the call either has its answer, as after a futex's wake-up,
//! or is made again and finds its [`Progress`]. The registers are the VMM's business.

mod ending;
mod futexes;
mod polling;
#[cfg(test)]
mod tests;
mod turns;

use std::collections::BTreeSet;
use std::os::fd::RawFd;
use std::sync::Arc;
use std::time::Instant;

pub use ending::Remains;
pub(crate) use futexes::{ANY, Sleeper};
pub use turns::{Resume, Turn};

use crate::NEW_THREAD_ID;
use crate::calls::ThreadSignals;
use crate::description::Description;

/// The most threads that an orbit may have at once, besides the one that runs its tasks.
pub const MAX_THREADS: usize = 256;
/// The number of the thread that runs the tasks. Those that they start count on from it.
pub const FIRST_THREAD: u32 = 1;

/// Linux gives no thread these ids, and each fits into a futex word and into a clock's id.
const IDS: std::ops::Range<i32> = NEW_THREAD_ID + 1..1 << 27;

/// What a thread waits for. The first of these to happen ends the wait.
#[derive(Debug, Default)]
pub(crate) struct Wait {
    pub(crate) futex: Option<Sleeper>,
    /// Each with its events for `poll`.
    pub(crate) files: Vec<(Arc<Description>, i16)>,
    pub(crate) until: Option<Instant>,
    /// Whether it is in the middle of some work, and so may hold one of glibc's locks.
    pub(crate) busy: bool,
}

/// What a system call has done so far, over all the times that it was made.
#[derive(Debug, Default)]
pub(crate) struct Progress {
    pub(crate) began: Option<Instant>,
    pub(crate) bytes: usize,
    /// The files that it began with, by the task's numbers.
    pub(crate) files: Vec<(RawFd, Arc<Description>)>,
    /// The reading end of a FIFO, which has no number until a writer comes.
    pub(crate) fifo: Option<Arc<Description>>,
}

#[derive(Debug)]
enum State {
    Ready(Resume),
    Waiting(Wait),
    /// Its task has returned, and the other threads are coming to rest.
    Settling,
}

#[derive(Debug)]
pub(crate) struct Thread {
    pub(crate) id: i32,
    /// As `prctl` has it, with a zero at the end.
    pub(crate) name: [u8; 16],
    thread_pointer: u64,
    pub(crate) signals: ThreadSignals,
    /// The word to clear and wake when it ends, on which `pthread_join` waits.
    pub(crate) id_word: u64,
    /// The head of its list of robust mutexes.
    pub(crate) robust_list: u64,
    pub(crate) progress: Progress,
    /// Whether its next system call is the last one again, so that `progress` holds.
    pub(crate) repeats: bool,
    state: State,
    /// Its last turn ended in a loop that only waits.
    spins: bool,
    /// It has not waited since a call last gave up on its coming to rest.
    restless: bool,
    /// How many turns in a row have ended in its system call, with nothing moved.
    fruitless_turns: u8,
}

impl Thread {
    fn new(id: i32) -> Self {
        Self {
            id,
            name: [0; 16],
            thread_pointer: 0,
            signals: ThreadSignals::default(),
            id_word: 0,
            robust_list: 0,
            progress: Progress::default(),
            repeats: false,
            state: State::Ready(Resume::Continue),
            spins: false,
            restless: false,
            fruitless_turns: 0,
        }
    }

    fn number(&self) -> u32 {
        number_of(self.id)
    }

    /// Ends its wait, if it has one, and has it make its system call again.
    pub(crate) fn wake_to_repeat(&mut self) {
        if self.wait().is_some() {
            self.state = State::Ready(Resume::Repeat);
        }
    }

    fn is_ready(&self) -> bool {
        matches!(self.state, State::Ready(_))
    }

    /// Whether it waits in a call that cannot be polled. The first fruitless turn may have been all
    /// but over when the call was made.
    fn is_stalled(&self) -> bool {
        self.fruitless_turns > 1
    }

    fn wait(&self) -> Option<&Wait> {
        match &self.state {
            State::Waiting(wait) => Some(wait),
            _ => None,
        }
    }
}

/// The number by which the VMM and its tools know the thread with this id.
pub(crate) fn number_of(id: i32) -> u32 {
    FIRST_THREAD + (id - NEW_THREAD_ID).max(0).cast_unsigned()
}

/// The threads of one life of an orbit. The first runs its tasks, and never ends.
#[derive(Debug)]
pub struct Threads {
    all: Vec<Thread>,
    /// The one whose registers the processor has. It may be waiting.
    current: usize,
    /// Where the search for the next thread starts.
    next: usize,
    last_id: i32,
    turn_ends: Instant,
    /// When the files that threads wait for were last looked at.
    polled_at: Instant,
    /// Counts waits on futexes, which are woken in order.
    sleeps: u64,
    /// The words on which threads slept when they were [ended](Self::end_others).
    orphans: BTreeSet<u64>,
    /// Whether those that are [stalled](Thread::is_stalled) get another try before settling ends.
    owes_retry: bool,
    /// See [`Self::prepare_to_end`].
    are_ending: bool,
}

impl Threads {
    pub(crate) fn new(first: i32) -> Self {
        let now = Instant::now();
        Self {
            all: vec![Thread::new(first)],
            current: 0,
            next: 1,
            last_id: NEW_THREAD_ID,
            turn_ends: now,
            polled_at: now,
            sleeps: 0,
            orphans: BTreeSet::new(),
            owes_retry: false,
            are_ending: false,
        }
    }

    /// How many there are besides the first.
    pub fn others(&self) -> usize {
        self.all.len() - 1
    }

    /// Whether there is only the first, and it needs nothing but the processor.
    #[inline]
    pub fn is_plain(&self) -> bool {
        matches!(&self.all[..], [only] if matches!(only.state, State::Ready(Resume::Continue)))
    }

    /// Whether any but the first has an alternate stack for signals.
    pub fn have_signal_stacks(&self) -> bool {
        (self.all[1..].iter()).any(|thread| thread.signals.alternate_stack().is_some())
    }

    /// Whether every thread is in a system call that waits.
    pub fn all_wait(&self) -> bool {
        (self.all.iter()).all(|thread| thread.wait().is_some() || thread.fruitless_turns > 0)
    }

    /// The name of the current thread.
    pub fn name(&self) -> String {
        let name = self.current().name.split(|byte| *byte == 0).next();
        String::from_utf8_lossy(name.unwrap_or_default()).into_owned()
    }

    pub(crate) fn current(&self) -> &Thread {
        &self.all[self.current]
    }

    pub(crate) fn current_mut(&mut self) -> &mut Thread {
        &mut self.all[self.current]
    }

    pub(crate) fn iter_mut(&mut self) -> impl Iterator<Item = &mut Thread> {
        self.all.iter_mut()
    }

    pub(crate) fn is_first_current(&self) -> bool {
        self.current == 0
    }

    /// In a fresh orbit glibc knows the first thread by another id.
    fn position(&self, id: i32) -> Option<usize> {
        let found = self.all.iter().position(|thread| thread.id == id);
        found.or((id == NEW_THREAD_ID).then_some(0))
    }

    pub(crate) fn has(&self, id: i32) -> bool {
        self.position(id).is_some()
    }

    pub(crate) fn find_mut(&mut self, id: i32) -> Option<&mut Thread> {
        self.position(id).map(|index| &mut self.all[index])
    }

    pub(crate) fn is_current(&self, id: i32) -> bool {
        self.position(id) == Some(self.current)
    }

    /// The id for another thread, if there may be one.
    pub(crate) fn new_id(&mut self) -> Option<i32> {
        let mut free = (self.last_id + 1..IDS.end).chain(IDS);
        let id = free.find(|id| !self.has(*id));
        self.last_id = id.filter(|_| self.others() < MAX_THREADS)?;
        id
    }

    /// Adds a child of the current thread.
    pub(crate) fn add(&mut self, id: i32, thread_pointer: u64, id_word: u64) {
        if self.others() == 0 {
            self.turn_ends = Instant::now() + turns::TURN;
        }
        let parent = self.current();
        self.all.push(Thread {
            name: parent.name,
            signals: parent.signals.for_child(),
            thread_pointer,
            id_word,
            ..Thread::new(id)
        });
    }

    /// Removes the current thread, which is not the first. The first takes its place.
    pub(crate) fn remove_current(&mut self) {
        self.all.remove(self.current);
        (self.next, self.current) = (self.current, 0);
        self.end_turn();
    }

    /// Has the current thread wait.
    pub(crate) fn block(&mut self, wait: Wait) {
        let thread = self.current_mut();
        (thread.state, thread.spins, thread.restless) = (State::Waiting(wait), false, false);
    }
}
