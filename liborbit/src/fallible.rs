//! Carrying the error that a task returned to its caller.

use std::error::Error as StdError;
use std::io::{self, ErrorKind};

use serde::{Deserialize, Serialize};

use crate::{Error, Result, TaskError};

/// The most errors of one chain that are kept. A chain may be a loop.
const MAX_LINKS: usize = 64;

/// An error that a task may return to [`Orbit::try_call`](crate::Orbit::try_call): any
/// [`Error`](StdError), a boxed one, an `anyhow::Error`, or a string.
///
/// The trait is sealed. `Route` only keeps its implementations apart, and is always inferred.
#[diagnostic::on_unimplemented(
    message = "a task cannot fail with `{Self}`",
    note = "implement `std::error::Error` for it, or use `call` and return it as part of the result"
)]
pub trait IntoTaskError<Route>: sealed::Boxed<Route> {}

impl<E: sealed::Boxed<Route>, Route> IntoTaskError<Route> for E {}

mod sealed {
    use super::StdError;

    pub trait Boxed<Route> {
        fn boxed(self) -> Box<dyn StdError>;
    }

    #[derive(Debug)]
    pub enum Converted {}
    #[derive(Debug)]
    pub enum Coerced {}

    impl<E: Into<Box<dyn StdError>>> Boxed<Converted> for E {
        fn boxed(self) -> Box<dyn StdError> {
            self.into()
        }
    }

    impl Boxed<Coerced> for Box<dyn StdError + Send + Sync> {
        fn boxed(self) -> Box<dyn StdError> {
            self
        }
    }
}

/// What a task that may fail sends.
pub(crate) type Outcome<R> = Result<R, Vec<Link>>;

/// One error of a chain.
#[derive(Serialize, Deserialize)]
pub(crate) struct Link {
    message: String,
    /// A place in [`KINDS`].
    kind: Option<usize>,
    errno: Option<i32>,
}

/// The kinds that a program can give an error. Any other comes with an `errno`.
#[rustfmt::skip]
const KINDS: &[ErrorKind] = {
    use ErrorKind::*;
    &[
        NotFound, PermissionDenied, ConnectionRefused, ConnectionReset, HostUnreachable,
        NetworkUnreachable, ConnectionAborted, NotConnected, AddrInUse, AddrNotAvailable, NetworkDown,
        BrokenPipe, AlreadyExists, WouldBlock, NotADirectory, IsADirectory, DirectoryNotEmpty,
        ReadOnlyFilesystem, StaleNetworkFileHandle, InvalidInput, InvalidData, TimedOut, WriteZero,
        StorageFull, NotSeekable, QuotaExceeded, FileTooLarge, ResourceBusy, ExecutableFileBusy,
        Deadlock, CrossesDevices, TooManyLinks, InvalidFilename, ArgumentListTooLong, Interrupted,
        Unsupported, UnexpectedEof, OutOfMemory, Other,
    ]
};

impl Link {
    fn of(error: &(dyn StdError + 'static)) -> Self {
        let (message, io) = (error.to_string(), error.downcast_ref::<io::Error>());
        Self {
            kind: io.and_then(|io| KINDS.iter().position(|kind| *kind == io.kind())),
            errno: io.map_or_else(|| errno_in(&message), io::Error::raw_os_error),
            message,
        }
    }
}

/// Recognizes the kernel's error behind a wrapper that passes on its message and hides its type, as
/// `anyhow` and `#[error(transparent)]` do.
fn errno_in(message: &str) -> Option<i32> {
    let (_, number) = message.strip_suffix(')')?.rsplit_once("(os error ")?;
    let errno = number.parse().ok()?;
    (io::Error::from_raw_os_error(errno).to_string() == message).then_some(errno)
}

/// Runs in the guest.
pub(crate) fn pack<R, E: IntoTaskError<Route>, Route>(result: Result<R, E>) -> Outcome<R> {
    result.map_err(|error| links(&*error.boxed()))
}

fn links(error: &(dyn StdError + 'static)) -> Vec<Link> {
    let chain = std::iter::successors(Some(error), |error| (*error).source());
    chain.take(MAX_LINKS).map(Link::of).collect()
}

/// Runs in the host, on links that a broken task may have sent.
pub(crate) fn unpack<R>(outcome: Outcome<R>) -> Result<R> {
    outcome.map_err(failure)
}

fn failure(links: Vec<Link>) -> Error {
    let chain = (links.into_iter().take(MAX_LINKS).rev()).fold(None, |source, link| {
        let kind = match link.errno {
            Some(errno) => Some(io::Error::from_raw_os_error(errno).kind()),
            None => link.kind.and_then(|kind| KINDS.get(kind).copied()),
        };
        Some(TaskError::__new(link.message, kind, link.errno, source))
    });
    chain.map_or_else(
        || Error::Encoding("the task sent an error with no message".into()),
        Error::Failed,
    )
}
