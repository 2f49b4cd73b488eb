//! The loader's own counts of modules, read without its lock.
//!
//! `dl_iterate_phdr` reports them, but takes two locks that all threads share. glibc keeps them in
//! `_rtld_global`, whose layout it does not publish. So they are found by what they hold while
//! `dl_iterate_phdr` runs, and if anything disagrees they are not used.

use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::Acquire};

use super::modules::Module;
use crate::os::copy_fragile;

/// The words in a `pthread_mutex_t`. The low half of the second is its owner.
const MUTEX_WORDS: usize = 5;
/// The locks follow the namespaces, which take 2.5 KiB at most.
const SEARCHED_WORDS: usize = 400;

#[derive(Clone, Copy, Debug)]
pub(super) struct LoadCounters {
    /// How many modules were ever loaded, and how many the first namespace has now.
    loads: &'static AtomicU64,
    present: &'static AtomicU32,
    /// Not zero while either changes.
    lock: &'static AtomicU32,
}

impl LoadCounters {
    /// Finds them in the `_rtld_global` at `start`, during a visit to a module.
    pub(super) fn find(start: u64, visited: &Module<'_>) -> Option<Self> {
        let address = |index: usize| start + 8 * index as u64;
        let word = |index| {
            let mut word = 0_u64;
            // SAFETY: the target is our word.
            unsafe { copy_fragile(address(index), (&raw mut word) as u64, 8) }.then_some(word)
        };
        let mut words = [0_u64; SEARCHED_WORDS];
        // SAFETY: the target is our buffer, which has this size.
        if !unsafe { copy_fragile(start, words.as_mut_ptr() as u64, size_of_val(&words)) } {
            words = std::array::from_fn(|index| word(index).unwrap_or(0));
        }
        // SAFETY: it has no preconditions.
        let (us, (loads, unloads)) = (unsafe { libc::gettid() }.cast_unsigned(), visited.stamp());
        let is_held = |&at: &usize| words[at] as u32 != 0 && words[at + 1] as u32 == us;
        // From glibc 2.35 on, one more lock lies between the one that we hold and the count.
        let count_after = |lock| {
            let mut places = [lock + MUTEX_WORDS, lock + 2 * MUTEX_WORDS].into_iter();
            Some((lock, places.find(|at| words[*at] == loads)?))
        };
        let mut locks = (2..SEARCHED_WORDS - 2 * MUTEX_WORDS).filter(is_held);
        let (lock, count) = locks.find_map(count_after)?;
        // SAFETY: the words are aligned, and the loader's data is never unmapped.
        (u64::from(words[1] as u32) == loads.wrapping_sub(unloads)).then(|| unsafe {
            Self {
                loads: AtomicU64::from_ptr(address(count) as _),
                present: AtomicU32::from_ptr(address(1) as _),
                lock: AtomicU32::from_ptr(address(lock) as _),
            }
        })
    }

    fn both(self) -> (u64, u32) {
        (self.loads.load(Acquire), self.present.load(Acquire))
    }

    /// The loads and unloads so far. The caller is visiting a module.
    pub(super) fn changes(self) -> u64 {
        changes(self.both())
    }

    /// The same for any caller, unless the loader is busy.
    #[inline]
    pub(super) fn try_changes(self) -> Option<u64> {
        let before = self.both();
        (self.lock.load(Acquire) == 0 && self.both() == before).then(|| changes(before))
    }
}

fn changes((loads, present): (u64, u32)) -> u64 {
    2 * loads - u64::from(present)
}

#[cfg(test)]
mod tests {
    use crate::program::{Symbols, module_changes, modules};

    #[test]
    fn the_counters_are_found_and_agree_with_the_loader() {
        let counters = Symbols::get().load_counters.expect("glibc has them");
        let reported = modules::find(|first| {
            assert_eq!(counters.try_changes(), None, "the visit holds the lock");
            assert_eq!(counters.changes(), first.stamp().0 + first.stamp().1);
            Some(counters.changes())
        });
        assert_eq!(Some(module_changes()), reported);
    }
}
