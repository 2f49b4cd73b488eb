//! What can go wrong, as the caller sees it.

use std::{io, sync::Arc, time::Duration};

use crate::TaskError;
use crate::{Backtrace, Crash, crash::Refusals, guest::Refusal};

const ALL_WAITING: &str = " while every thread was waiting. The host's threads do not run in an \
    orbit, so work that is handed to a pool or runtime of the host's is never done";

/// The result of an operation on an orbit.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why an operation on an orbit failed.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The task, or the init function before it, crashed or passed its memory limit.
    #[error("{0}")]
    Crashed(Arc<Crash>),

    /// The task returned this error. The orbit and its store go on.
    #[error(transparent)]
    Failed(TaskError),

    /// The call ran past its deadline and was stopped.
    #[error(
        "the call ran past its deadline of {limit:?}{}{}\n{backtrace}",
        if *all_waiting { ALL_WAITING } else { "" },
        Refusals(refusals)
    )]
    #[non_exhaustive]
    TimedOut {
        /// The deadline.
        limit: Duration,
        /// Whether every thread of the task was in a system call that waits.
        all_waiting: bool,
        /// Where the task was.
        backtrace: Arc<Backtrace>,
        /// As [`Crash::refusals`].
        refusals: Vec<String>,
    },

    /// The call was cancelled, or replaced by a later one.
    #[error("the call was cancelled")]
    Cancelled,

    /// The call asked to be skipped if the orbit was busy, and it was.
    #[error("the call was skipped because the orbit is busy")]
    Skipped,

    /// The call asked to fail if the host changed what it borrowed. Its task has run, and its updates
    /// and changes to the store stand.
    #[error(
        "{0}: keep that data in an area, or leave it alone until the call ends, or for a call with \
         globals make the orbit inherit memory"
    )]
    Changed(crate::Changes),

    /// The orbit was destroyed.
    #[error("the orbit was destroyed")]
    Destroyed,

    /// `orbit-vmm kill` ended the orbit. Callers find this inside [`Error::Dead`].
    #[error("it was killed with orbit-vmm")]
    Killed,

    /// The orbit has crashed and its restart policy keeps it down.
    #[error("the orbit is dead and does not restart; it ended with: {0}")]
    Dead(Arc<Error>),

    /// Too many calls, or too many bytes of their arguments or globals, are waiting.
    #[error(
        "the orbit's queue is full, with {calls} calls, {bytes} bytes of arguments and {globals} \
         of globals: wait for earlier calls, or raise the queue limit, or for globals the memory limit"
    )]
    #[non_exhaustive]
    QueueFull {
        /// The calls that wait.
        calls: usize,
        /// The size of their arguments.
        bytes: usize,
        /// The size of their copies of the globals.
        globals: u64,
    },

    /// Something is past one of the stated limits.
    #[error("{what} is {size}, over the limit of {limit}")]
    #[non_exhaustive]
    TooLarge {
        /// The quantity.
        what: &'static str,
        /// Its value.
        size: u64,
        /// The most that it may be.
        limit: u64,
    },

    /// The updates that are being built or held by the host fill the orbit's scratch space.
    #[error(
        "the orbit's scratch space is full: release earlier updates, or raise its memory limit"
    )]
    ScratchFull,

    /// The handle was inherited through `fork`.
    #[error("this orbit belongs to the parent process: create a new one after fork")]
    Forked,

    /// The orbit may not make this change to the host.
    #[error("{0}")]
    NotPermitted(String),

    /// An argument or the caller's situation makes no sense for this operation.
    #[error("{0}")]
    Invalid(String),

    /// A value could not be encoded, or what the orbit sent is not a value of the expected type.
    #[error("{0}")]
    Encoding(String),

    /// The back end is missing, forbidden, or lacks something. The text names the remedy.
    #[error("{0}")]
    Unavailable(String),

    /// The program uses something that cannot work in an orbit. The text names it.
    #[error("{0}")]
    Unsupported(String),

    /// An area or its snapshot failed.
    #[error(transparent)]
    Area(#[from] orbit_snapshots::Error),

    /// A step was refused for a reason that the text explains.
    #[error("{message}")]
    #[non_exhaustive]
    Refused {
        /// The step, the reason and any remedy.
        message: String,
        /// The kernel's answer, or what stands for it.
        errno: i32,
    },

    /// The kernel refused a step.
    #[error("cannot {action}: {}", io::Error::from_raw_os_error(*.errno))]
    #[non_exhaustive]
    Os {
        /// The step.
        action: &'static str,
        /// The kernel's answer.
        errno: i32,
    },
}

impl Error {
    /// The crash, if that is what this is.
    pub fn crash(&self) -> Option<&Crash> {
        match self {
            Self::Crashed(crash) => Some(crash),
            _ => None,
        }
    }

    /// The `errno` that stands for this error in the C interface.
    pub fn errno(&self) -> i32 {
        match self {
            Self::Crashed(_) => libc::EOWNERDEAD,
            Self::Failed(error) => error.raw_os_error().unwrap_or(libc::EIO),
            Self::TimedOut { .. } => libc::ETIMEDOUT,
            Self::Cancelled | Self::Skipped | Self::Destroyed => libc::ECANCELED,
            Self::Dead(_) | Self::Killed => libc::ESRCH,
            Self::QueueFull { .. } => libc::EAGAIN,
            Self::TooLarge { .. } => libc::E2BIG,
            Self::ScratchFull => libc::ENOMEM,
            Self::Changed(_) => libc::ESTALE,
            Self::Forked => libc::ECHILD,
            Self::NotPermitted(_) => libc::EPERM,
            Self::Invalid(_) | Self::Encoding(_) => libc::EINVAL,
            Self::Unavailable(_) => libc::ENODEV,
            Self::Unsupported(_) => libc::ENOTSUP,
            Self::Area(error) => error.errno(),
            Self::Refused { errno, .. } | Self::Os { errno, .. } => *errno,
        }
    }

    /// The first line of it. The rest would be a backtrace, whose names are costly to find.
    pub(crate) fn headline(&self) -> String {
        struct FirstLine(String);
        impl std::fmt::Write for FirstLine {
            fn write_str(&mut self, text: &str) -> std::fmt::Result {
                let end = text.find('\n');
                self.0.push_str(&text[..end.unwrap_or(text.len())]);
                end.map_or(Ok(()), |_| Err(std::fmt::Error))
            }
        }
        let mut line = FirstLine(String::new());
        let _ = std::fmt::write(&mut line, format_args!("{self}"));
        line.0
    }

    pub(crate) fn os(action: &'static str, error: impl Into<io::Error>) -> Self {
        let error = error.into();
        if let Some(errno) = error.raw_os_error() {
            return Self::Os { action, errno };
        }
        let cause = std::error::Error::source(&error)
            .and_then(|cause| cause.downcast_ref::<io::Error>()?.raw_os_error());
        let (message, errno) = match cause {
            Some(errno) => (error.to_string(), errno),
            None => (format!("cannot {action}: {error}"), libc::EIO),
        };
        Self::Refused { message, errno }
    }

    pub(crate) fn last_os(action: &'static str) -> Self {
        Self::os(action, io::Error::last_os_error())
    }
}

impl From<orbit_process::Lost> for Error {
    fn from(lost: orbit_process::Lost) -> Self {
        let (message, errno) = (lost.to_string(), libc::EBADF);
        Self::Refused { message, errno }
    }
}

impl From<Refusal> for Error {
    fn from(refusal: Refusal) -> Self {
        match refusal {
            Refusal::Invalid(why) => Self::Invalid(why.into()),
            Refusal::NotPermitted => Self::NotPermitted(
                "this orbit may only observe: make it privileged to let it alter the host".into(),
            ),
            Refusal::TooLarge(what, size, limit) => {
                let (size, limit) = (size as u64, limit as u64);
                Self::TooLarge { what, size, limit }
            }
            Refusal::ScratchFull => Self::ScratchFull,
        }
    }
}
