//! Carries out the system calls of an orbit's task without letting them touch the host.
//!
//! The VMM captures an [`Inheritance`] when an orbit is created, makes a [`Process`] from it at
//! every start, and hands each system call to [`Process::call`]. Nothing here knows of KVM: guest
//! memory is reached through the [`Guest`] trait alone.
//!
//! Calls run on a thread of the host and share its descriptor table, directory and umask. So:
//!
//! - No pointer, descriptor number or process id of the guest reaches the kernel as it came.
//! - The calling thread must block `SIGPIPE` and `SIGXFSZ`. The kernel directs both at the thread
//!   that wrote, where they stay pending, and the task gets `EPIPE` or `EFBIG`.
//! - A call that waits is stopped by the thread's [alarm](orbit_process::alarm).
//!
//! The task's own threads take turns on that one, as [`Threads`] directs.

mod appending;
mod calls;
mod child;
mod databases;
mod description;
#[cfg(any(test, feature = "fuzzing"))]
#[doc(hidden)]
pub mod fuzzing;
mod guard;
mod guest;
mod inheritance;
mod kept;
mod kernel;
mod loans;
mod locks;
mod outcome;
mod pid;
mod place;
mod process;
mod quick;
mod raw;
mod refusal;
mod table;
#[cfg(test)]
mod tests;
mod threads;

pub use calls::CONTROL_SOCKET_PREFIX;
pub use child::{Fate, General, Handler, Legacy, MAX_QUEUED, RESTART, Signal};
pub use description::HostFile;
pub use guest::{Access, BadAddress, Guest};
pub use inheritance::{Grant, Inheritance};
pub use kernel::signal_host;
pub use outcome::{End, NewThread, Outcome};
pub use pid::NEW_THREAD_ID;
pub use process::Process;
pub use quick::RunningGuest;
pub use refusal::Refusal;
pub use table::DEFAULT_DESCRIPTORS;
pub use threads::{FIRST_THREAD, MAX_THREADS, Remains, Resume, Threads, Turn};

/// The name of an x86-64 system call, supported or not.
pub fn name(number: u64) -> Option<&'static str> {
    syscalls::Sysno::new(number as usize).map(|call| call.name())
}
