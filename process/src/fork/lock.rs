//! A mutex that no forked child finds held, with its data whole.

use std::cell::UnsafeCell;
use std::marker::PhantomData;
use std::ops::{Deref, DerefMut};
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use super::{Generation, is_pending, state};
use crate::futex;

const HELD: u32 = 1;
const CONTENDED: u32 = 2;

unsafe extern "C" {
    /// A recursive lock, which `fork` takes after all prepare handlers have run.
    pub(super) safe fn _IO_list_lock();
    pub(super) fn _IO_list_unlock();
    pub(super) fn _IO_list_resetlock();
}

/// A mutex. The [`Participant`](super::Participant) must take each of its own before a fork.
#[derive(Debug, Default)]
pub struct Lock<T> {
    /// The holder's generation, above two flags. A thread that finds a fork pending holds the word
    /// for a moment without touching the data, so a word of an older generation counts as free.
    word: AtomicU32,
    value: UnsafeCell<T>,
}

// SAFETY: the word lets one thread at a time reach the value.
unsafe impl<T: Send> Sync for Lock<T> {}

/// A held [`Lock`].
#[derive(Debug)]
pub struct Guard<'a, T> {
    lock: &'a Lock<T>,
    _gate: Option<Gate>,
    value: PhantomData<&'a mut T>,
}

/// Keeps a pending fork from happening. It belongs to one thread.
#[derive(Debug)]
struct Gate(PhantomData<*const ()>);

impl Gate {
    fn close() -> Self {
        _IO_list_lock();
        Self(PhantomData)
    }
}

impl Drop for Gate {
    fn drop(&mut self) {
        // SAFETY: this thread took the lock in `close`.
        unsafe { _IO_list_unlock() };
    }
}

impl<T> Lock<T> {
    /// An unlocked one.
    pub const fn new(value: T) -> Self {
        Self {
            word: AtomicU32::new(0),
            value: UnsafeCell::new(value),
        }
    }

    /// Waits for the lock.
    #[inline]
    pub fn lock(&self) -> Guard<'_, T> {
        self.try_lock().unwrap_or_else(|| self.lock_slowly())
    }

    /// Takes the lock if that needs no wait, which it may while a fork is pending.
    #[inline]
    pub fn try_lock(&self) -> Option<Guard<'_, T>> {
        self.try_take(HELD).ok()?;
        Some(self.guard(None)).filter(|_| !is_pending())
    }

    #[cold]
    fn lock_slowly(&self) -> Guard<'_, T> {
        loop {
            let gate = is_pending().then(Gate::close);
            let gated = gate.is_some();
            self.take();
            let guard = self.guard(gate);
            if gated || !is_pending() {
                return guard;
            }
        }
    }

    fn guard(&self, gate: Option<Gate>) -> Guard<'_, T> {
        Guard {
            lock: self,
            _gate: gate,
            value: PhantomData,
        }
    }

    /// Takes the word if it is free. Otherwise returns it.
    #[inline]
    fn try_take(&self, flags: u32) -> Result<u32, u32> {
        let ours = Generation::of(state()).0 << 2;
        let take = |word| (word & !CONTENDED != ours | HELD).then_some(ours | flags);
        self.word.fetch_update(Acquire, Relaxed, take)
    }

    fn take(&self) {
        for _ in 0..100 {
            if self.try_take(HELD).is_ok() {
                return;
            }
            std::hint::spin_loop();
        }
        while let Err(held) = self.try_take(HELD | CONTENDED) {
            let marked = held | CONTENDED;
            if (self.word.compare_exchange(held, marked, Relaxed, Relaxed)).is_ok() {
                futex::wait(&self.word, marked, None);
            }
        }
    }
}

impl<T> Drop for Guard<'_, T> {
    #[inline]
    fn drop(&mut self) {
        if self.lock.word.swap(0, Release) & CONTENDED != 0 {
            futex::wake(&self.lock.word, 1);
        }
    }
}

impl<T> Deref for Guard<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        // SAFETY: we hold the lock.
        unsafe { &*self.lock.value.get() }
    }
}

impl<T> DerefMut for Guard<'_, T> {
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: we hold the lock.
        unsafe { &mut *self.lock.value.get() }
    }
}
