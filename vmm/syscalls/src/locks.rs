//! The file locks of threads that a fresh orbit ends, which no code is left to release.

use std::os::fd::RawFd;
use std::sync::{Arc, Weak};

use crate::Process;
use crate::description::{Description, Owner};
use crate::threads::Remains;

/// A file that a fresh orbit's task has locked or unlocked.
#[derive(Debug)]
pub(crate) struct Locked {
    file: Weak<Description>,
    /// The call that first did.
    since: u64,
    /// The call that last did, and its thread.
    last: (u64, i32),
}

/// Whether a lock of any kind was taken through this description. `None` without `/proc`.
pub(crate) fn are_held_through(fd: RawFd) -> Option<bool> {
    let report = std::fs::read_to_string(format!("/proc/thread-self/fdinfo/{fd}")).ok()?;
    Some(report.lines().any(|line| line.starts_with("lock:")))
}

impl Process {
    /// Notes that the current thread changes a file's locks.
    pub(crate) fn note_locking(&mut self, file: &Arc<Description>) {
        if !self.is_fresh() || file.owner != Owner::Task {
            return;
        }
        let (file, last) = (Arc::downgrade(file), (self.call, self.threads.current().id));
        self.locked.retain(|it| it.file.strong_count() > 0);
        match self.locked.iter_mut().find(|it| it.file.ptr_eq(&file)) {
            Some(known) => known.last = last,
            None => self.locked.push(Locked {
                file,
                since: self.call,
                last,
            }),
        }
    }

    /// Ends all threads but the first, which is the current one. Closes the files whose locks they
    /// held, and returns their names too.
    ///
    /// A thread holds the locks that it was the last to change. One that had not finished may also
    /// have been handed any file that was first locked in this call.
    pub fn end_threads(&mut self) -> (Remains, Vec<String>) {
        let first = self.threads.current().id;
        let is_theirs =
            |&Locked {
                 last: (call, id), ..
             }: &Locked| { call == self.call && id != first && self.threads.has(id) };
        let theirs: Vec<bool> = self.locked.iter().map(is_theirs).collect();
        let remains = self.threads.end_others();
        let were_cut_short = remains.running + remains.unfinished > 0;
        let mut names = Vec::new();
        for (locked, is_theirs) in self.locked.iter().zip(theirs) {
            if (is_theirs || were_cut_short && locked.since == self.call)
                && let Some(file) = locked.file.upgrade()
                && file
                    .fd()
                    .is_ok_and(|fd| are_held_through(fd) != Some(false))
            {
                names.push(file.name());
                self.table.close_all(&file);
            }
        }
        (remains, names)
    }
}
