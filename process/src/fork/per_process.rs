//! State that a forked child starts without.

use std::sync::atomic::AtomicPtr;
use std::sync::atomic::Ordering::{AcqRel, Acquire};
use std::sync::{Mutex, MutexGuard, PoisonError};

use super::Generation;
use crate::heap_bypass::HeapBypass;

/// A mutex for a static. A forked child may inherit one held, so each process makes its own, with
/// the default value.
#[derive(Debug, Default)]
pub struct PerProcess<T>(AtomicPtr<(Generation, Mutex<T>)>);

impl<T: Default + Send + 'static> PerProcess<T> {
    /// One that no process has used.
    pub const fn new() -> Self {
        Self(AtomicPtr::new(std::ptr::null_mut()))
    }

    /// This process's mutex, if it has been locked before. This does not allocate.
    pub fn get(&self) -> Option<&'static Mutex<T>> {
        // SAFETY: what was once stored is never freed.
        let (generation, mutex) = unsafe { self.0.load(Acquire).as_ref() }?;
        generation.is_current().then_some(mutex)
    }

    /// Locks it, and does not pass on another thread's panic.
    pub fn lock(&self) -> MutexGuard<'static, T> {
        loop {
            let known = self.0.load(Acquire);
            if let Some(mutex) = self.get() {
                return mutex.lock().unwrap_or_else(PoisonError::into_inner);
            }
            let _bypass = HeapBypass::enter();
            let new = Box::into_raw(Box::new((Generation::current(), Mutex::default())));
            if (self.0.compare_exchange(known, new, AcqRel, Acquire)).is_err() {
                // SAFETY: no other thread has seen it.
                drop(unsafe { Box::from_raw(new) });
            }
        }
    }
}
