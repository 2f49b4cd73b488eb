//! Forked children, and what came of them.

use std::panic::{AssertUnwindSafe, catch_unwind};

use super::{Outcome, checked, eventually};

/// Runs `body` in a forked child, and waits for it. The child gives its reasons on standard error.
pub(super) fn in_child(body: impl FnOnce() -> Outcome) -> Outcome {
    // SAFETY: the child uses glibc's allocator and Orbit, which both allow that, and leaves by `_exit`.
    let child = checked(unsafe { libc::fork() })?;
    if child == 0 {
        let outcome = catch_unwind(AssertUnwindSafe(body)).unwrap_or(Err("it panicked".into()));
        if let Err(error) = &outcome {
            let line = format!("in a forked child: {error}\n");
            // SAFETY: these are the line's bytes. `eprintln!` takes a lock that may be held.
            unsafe { libc::write(2, line.as_ptr().cast(), line.len()) };
        }
        // SAFETY: nothing of the parent's must run here.
        unsafe { libc::_exit(outcome.is_err().into()) };
    }
    let mut status = 0;
    // SAFETY: it takes an `int`.
    if !eventually(|| unsafe { libc::waitpid(child, &mut status, libc::WNOHANG) } == child) {
        // SAFETY: the child has not been waited for, so the id is still its own.
        unsafe { libc::kill(child, libc::SIGKILL) };
        return Err("a forked child hangs".into());
    }
    match status {
        0 => Ok(()),
        _ => Err(format!("a forked child ended with the status {status:#x}").into()),
    }
}
