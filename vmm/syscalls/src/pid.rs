//! The process id that a task sees.
//!
//! An orbit starts with a copy of the host's random generators. OpenSSL's and many others notice
//! that they have been copied only by a new process id, so each life of an orbit has its own.

use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// Linux gives no process these ids, and they have no more digits than those that it does give.
const IDS: Range<u64> = 1 << 22..10_000_000;
/// Spreads neighbouring hosts over the range, since tasks name temporary files by their id.
const SPREAD: u64 = 3_588_089;

/// An id for a new life in the process `host`.
pub(crate) fn next(host: i32) -> i32 {
    static LIVES: AtomicU64 = AtomicU64::new(0);
    let index = u64::from(host.cast_unsigned()) * SPREAD + LIVES.fetch_add(1, Relaxed);
    ((IDS.start + index % (IDS.end - IDS.start)) as u32).cast_signed()
}

/// The id in the thread descriptor of a fresh orbit's task. Linux gives it to no thread.
pub const NEW_THREAD_ID: i32 = 10_000_000;
