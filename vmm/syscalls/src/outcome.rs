//! How a system call ends.

use syscalls::Errno;

use crate::BadAddress;

/// What the VMM does after a system call.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    /// Resume the task with this result, which is `-errno` on failure.
    Return(i64),
    /// [`Guest::may_continue`](crate::Guest::may_continue) said no. Part of the work may be done.
    Stopped,
    /// The task cannot go on.
    Ended(End),
    /// The thread waits, until [`Threads::choose`](crate::Threads::choose) says how it goes on.
    Blocked,
    /// The thread has a child, whose id is the result.
    Started(NewThread),
    /// The thread has ended, and the first is the current one.
    Exited,
}

/// A thread that starts with its parent's registers, but for these and a result of zero.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub struct NewThread {
    pub id: i32,
    pub number: u32,
    pub stack: u64,
    pub thread_pointer: Option<u64>,
}

/// Why a task cannot go on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum End {
    /// It called `exit` with this status.
    Exit(i32),
    /// It sent itself this fatal signal, as `abort` does.
    Signal(i32),
    /// It waits for something that cannot happen.
    Deadlock {
        /// The futex word, or 0 for a wait on nothing, such as `pause`.
        address: u64,
    },
    /// It used a descriptor, or its directory, and the program has closed what stood behind that.
    /// An `EBADF` would not do, since few tasks check their output.
    DescriptorLost,
    /// It tried to wake a thread that was [ended](crate::Threads::end_others).
    ThreadIsGone,
}

/// Every way in which a call yields no value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Failure {
    Errno(Errno),
    Unsupported,
    Stopped,
    Ended(End),
    Blocked,
    Started(NewThread),
    Exited,
}

pub(crate) type Result<T = usize, E = Failure> = std::result::Result<T, E>;

/// Stands for [`End::DescriptorLost`] among the kernel's errors, none of which has this number.
pub(crate) fn lost() -> Errno {
    Errno::new(4095)
}

pub(crate) const WAITS_FOR_NOTHING: Failure = Failure::Ended(End::Deadlock { address: 0 });

pub(crate) fn fail<T>(errno: Errno) -> Result<T> {
    Err(Failure::Errno(errno))
}

impl From<Errno> for Failure {
    fn from(errno: Errno) -> Self {
        match errno == lost() {
            true => Self::Ended(End::DescriptorLost),
            false => Self::Errno(errno),
        }
    }
}

impl From<BadAddress> for Failure {
    fn from(_: BadAddress) -> Self {
        Self::Errno(Errno::EFAULT)
    }
}
