//! The threads that sleep on futex words. No word is shared with the host, so an address is a key.

use super::{Resume, State, Threads};
use crate::Guest;

/// The mask that matches every waiter.
pub(crate) const ANY: u32 = u32::MAX;

/// A thread's wait on a word.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Sleeper {
    pub(crate) address: u64,
    mask: u32,
    /// Its place in the queue.
    since: u64,
}

impl Threads {
    /// A place at the end of a word's queue.
    pub(crate) fn sleeper(&mut self, address: u64, mask: u32) -> Sleeper {
        self.sleeps += 1;
        Sleeper {
            address,
            mask,
            since: self.sleeps,
        }
    }

    /// The places in `all` of those that sleep on a word, longest first.
    fn queue(&self, address: u64, mask: u32) -> Vec<usize> {
        let sleepers = self.all.iter().enumerate();
        let mut queue: Vec<_> = sleepers
            .filter_map(|(index, thread)| Some((thread.wait()?.futex?, index)))
            .filter(|(it, _)| it.address == address && it.mask & mask != 0)
            .collect();
        queue.sort_by_key(|(it, _)| it.since);
        queue.into_iter().map(|(_, index)| index).collect()
    }

    /// Ends the waits of up to `most` threads, and says how many there were.
    pub(crate) fn wake(&mut self, address: u64, mask: u32, most: usize) -> usize {
        self.rouse(address, mask, most, Resume::Answer(0))
    }

    /// Has all that sleep on a word make their system call again.
    pub(crate) fn wake_to_retry(&mut self, address: u64) {
        self.rouse(address, ANY, usize::MAX, Resume::Repeat);
    }

    fn rouse(&mut self, address: u64, mask: u32, most: usize, resume: Resume) -> usize {
        let mut queue = self.queue(address, mask);
        queue.truncate(most);
        for &index in &queue {
            self.all[index].state = State::Ready(resume);
        }
        queue.len()
    }

    /// Moves up to `most` threads to the end of another word's queue, and says how many there were.
    pub(crate) fn requeue(&mut self, from: u64, to: u64, most: usize) -> usize {
        let mut queue = self.queue(from, ANY);
        queue.truncate(most);
        for &index in &queue {
            let moved = self.sleeper(to, ANY);
            if let State::Waiting(wait) = &mut self.all[index].state {
                wait.futex = Some(moved);
            }
        }
        queue.len()
    }

    pub(crate) fn is_orphan(&self, address: u64) -> bool {
        self.orphans.contains(&address)
    }

    fn endless_sleepers(&self) -> impl Iterator<Item = Sleeper> {
        let waits = self.all.iter().filter_map(|thread| thread.wait());
        waits.filter_map(|wait| wait.futex.filter(|_| wait.until.is_none()))
    }

    /// The words that threads sleep on with no time-out, the first thread's first.
    pub fn endless_waits(&self) -> impl Iterator<Item = u64> {
        self.endless_sleepers().map(|it| it.address)
    }

    /// Whether a recursive lock with this word for its owner belongs to one of the threads.
    fn is_owner(&self, owner: u64, first_pointer: u64) -> bool {
        owner == first_pointer
            || self.has((owner as u32).cast_signed())
            || self.all[1..].iter().any(|it| it.thread_pointer == owner)
    }

    /// When no thread can run, releases a lock of glibc's that was held in the host as it was copied.
    ///
    /// A thread that sleeps holds none of glibc's plain locks, and a recursive one names its owner
    /// in its second word. Of several the oldest wait is taken, since the others may follow from it.
    pub fn break_a_lock(&mut self, guest: &mut dyn Guest, first_pointer: u64) -> bool {
        if (self.all.iter()).any(|thread| thread.wait().is_some_and(|wait| wait.busy)) {
            return false;
        }
        let mut sleepers: Vec<_> = self.endless_sleepers().collect();
        sleepers.sort_by_key(|it| it.since);
        let broken = sleepers.into_iter().map(|it| it.address).find(|&address| {
            guest.may_break_lock(address)
                && !(guest.get(address.wrapping_add(8)))
                    .is_ok_and(|owner| self.is_owner(owner, first_pointer))
                && guest.put(address, &0_u32).is_ok()
        });
        broken.is_some_and(|address| self.wake(address, ANY, usize::MAX) > 0)
    }
}
