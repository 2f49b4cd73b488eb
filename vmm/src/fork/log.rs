//! Where the reports about a child go. A status has no room for a backtrace or a reason.

use std::ffi::OsString;
use std::io::Write;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::os::unix::fs::OpenOptionsExt;
use std::sync::Arc;

use orbit_process::fork::Lock;
use orbit_process::heap_bypass::{HeapBypass, as_program};
use orbit_process::signal::Blocked;

/// Takes a child's id and a report, on one of Orbit's threads.
pub type LogHandler = Arc<dyn Fn(i32, &str) + Send + Sync>;

static HANDLER: Lock<Option<LogHandler>> = Lock::new(None);

/// Sends the reports about later children to what `handler` makes, or with `None` to their usual place.
pub fn set_log_handler(handler: impl FnOnce() -> Option<LogHandler>) {
    let _bypass = HeapBypass::enter();
    *HANDLER.lock() = handler();
}

/// The places as they were when a child was forked.
pub(super) struct Log {
    id: i32,
    handler: Option<LogHandler>,
    file: Option<OsString>,
}

impl Log {
    pub(super) fn new(id: i32) -> Self {
        Self {
            handler: HANDLER.lock().clone(),
            ..Self::without_handler(id)
        }
    }

    /// For a caller that may have interrupted the program anywhere.
    pub(super) fn without_handler(id: i32) -> Self {
        Self {
            id,
            handler: None,
            file: crate::os::variable("ORBIT_FORK_LOG"),
        }
    }

    /// For a child that has no standard error to offer.
    pub(super) fn write_as_parent(&self, text: &str) {
        let _blocked = Blocked::all();
        // SAFETY: it is only written to, and a closed one gives an error.
        self.write(text, Some(unsafe { BorrowedFd::borrow_raw(2) }));
    }

    pub(super) fn write(&self, text: &str, standard_error: Option<BorrowedFd<'_>>) {
        if let Some(handler) = &self.handler {
            return as_program(|| handler(self.id, text));
        }
        let line = format!("orbit_fork: child {}: {text}\n", self.id);
        let mut options = std::fs::File::options();
        options
            .append(true)
            .create(true)
            .custom_flags(libc::O_NONBLOCK | libc::O_NOCTTY);
        let append = |path| options.open(path)?.write_all(line.as_bytes());
        if self.file.as_ref().is_none_or(|path| append(path).is_err()) {
            standard_error.inspect(|fd| write_if_read(*fd, line.as_bytes()));
        }
    }
}

/// Gives up on a pipe that nobody reads, since the child's end waits for this.
fn write_if_read(fd: BorrowedFd<'_>, mut bytes: &[u8]) {
    let began = std::time::Instant::now();
    while !bytes.is_empty() && began.elapsed().as_secs() == 0 {
        let mut watch = libc::pollfd {
            fd: fd.as_raw_fd(),
            events: libc::POLLOUT,
            revents: 0,
        };
        // SAFETY: there is one entry, and the length is within `bytes`.
        let written = unsafe {
            match libc::poll(&mut watch, 1, 100) {
                1 if watch.revents != libc::POLLOUT => return,
                1 => libc::write(
                    watch.fd,
                    bytes.as_ptr().cast(),
                    bytes.len().min(libc::PIPE_BUF),
                ),
                _ => 0,
            }
        };
        let Ok(written) = usize::try_from(written) else {
            return;
        };
        bytes = &bytes[written..];
    }
}
