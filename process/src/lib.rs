//! What Orbit needs in order to live in a process that knows nothing of it.
//!
//! The program may fork at any moment, close every descriptor, reset or block every signal, and
//! load us from a constructor. Each module here makes one of those harmless.
//!
//! # Lock order
//!
//! glibc's list of streams, [`fork::without_forks`], the locks of the [`fork::Allocator`], and those
//! of the [`fork::Participant`]. An alarm's lock may be taken under any other, and none under it.

pub mod alarm;
mod descriptor;
pub mod fork;
pub mod futex;
pub mod heap_bypass;
pub mod hold;
pub mod maps;
pub mod signal;
mod thread;
pub mod threads;

pub use descriptor::{Descriptor, Lost, Mark};
pub use thread::{
    OwnThread, Thread, is_only_thread, is_single_threaded, own_threads, stay_loaded,
    thread_count_address, timespec, uncancellable,
};

/// Whether a seccomp filter watches this thread. Nothing tells what it allows, and systemd's end the
/// process, so only the calls that every service may make are safe then.
pub fn is_filtered() -> bool {
    // SAFETY: the call takes no pointer. It fails on a kernel without seccomp.
    unsafe { libc::prctl(libc::PR_GET_SECCOMP) > 0 }
}
