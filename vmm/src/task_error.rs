//! An error that a task returned, as its caller gets it.

use std::{error::Error, fmt, io};

use crate::crash::Refusals;

/// An error that a task returned: its message, and those of its [sources](Error::source).
///
/// `{}` prints the message, and `{:#}` the whole chain on one line. The error's own type stays in the
/// orbit. To get that, return it as part of the result.
#[derive(Clone, PartialEq, Eq)]
pub struct TaskError {
    message: String,
    kind: Option<io::ErrorKind>,
    errno: Option<i32>,
    source: Option<Box<TaskError>>,
    pub(crate) refusals: Vec<String>,
}

impl TaskError {
    #[doc(hidden)]
    pub fn __new(
        message: String,
        kind: Option<io::ErrorKind>,
        errno: Option<i32>,
        source: Option<Self>,
    ) -> Self {
        Self {
            message,
            kind,
            errno,
            source: source.map(Box::new),
            refusals: Vec::new(),
        }
    }

    /// What the error printed with `{}`.
    pub fn message(&self) -> &str {
        &self.message
    }

    /// The last few system calls that the orbit had refused the task, each with the way round it. They
    /// are printed after the message, on lines of their own.
    pub fn refusals(&self) -> &[String] {
        &self.refusals
    }

    /// This error, and then each of its sources.
    pub fn chain(&self) -> impl Iterator<Item = &Self> {
        std::iter::successors(Some(self), |error| error.source.as_deref())
    }

    /// The kind of the first [`io::Error`] in the chain.
    pub fn io_kind(&self) -> Option<io::ErrorKind> {
        self.chain().find_map(|error| error.kind)
    }

    /// The `errno` of the first [`io::Error`] in the chain that has one.
    pub fn raw_os_error(&self) -> Option<i32> {
        self.chain().find_map(|error| error.errno)
    }
}

impl fmt::Display for TaskError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)?;
        let shown = if f.alternate() { usize::MAX } else { 0 };
        (self.chain().skip(1).take(shown))
            .try_for_each(|error| write!(f, ": {}", error.message))?;
        write!(f, "{}", Refusals(&self.refusals))
    }
}

impl fmt::Debug for TaskError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list()
            .entries(self.chain().map(Self::message))
            .finish()?;
        write!(f, "{}", Refusals(&self.refusals))
    }
}

impl Error for TaskError {
    fn source(&self) -> Option<&(dyn Error + 'static)> {
        Some(self.source.as_deref()?)
    }
}
