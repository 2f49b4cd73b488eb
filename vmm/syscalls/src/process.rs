//! One life of an orbit: the state that the kernel would keep for a process.

use std::mem;
use std::os::fd::{BorrowedFd, RawFd};
use std::sync::Arc;

use syscalls::Errno;

use crate::calls::{Call, Signals, Umask};
use crate::description::Description;
use crate::locks::Locked;
use crate::outcome::Failure;
use crate::refusal::{self, Refusal};
use crate::table::Table;
use crate::threads::{Progress, Threads};
use crate::{End, Grant, Guest, Inheritance, Outcome};

/// The descriptors, directory and signal state of an orbit, from one start until its end.
#[derive(Debug)]
pub struct Process {
    pub(crate) table: Table,
    pub(crate) directory: Option<Arc<Description>>,
    /// Whether the host's working directory stands in for `directory`.
    pub(crate) in_hosts_directory: bool,
    /// The call that last began in it.
    pub(crate) call: u64,
    pub(crate) locked: Vec<Locked>,
    /// Absent until the task sets one. Till then the host's applies.
    pub(crate) umask: Option<Umask>,
    pub(crate) signals: Signals,
    /// The task's own id. It may still name itself by the host's, which a global may hold.
    pub(crate) pid: i32,
    pub(crate) host_pid: i32,
    pub(crate) threads: Threads,
    pub(crate) child: Option<Box<crate::child::Child>>,
    pub(crate) muted: bool,
    pub(crate) exclusive: bool,
    pub(crate) last_words: Vec<u8>,
    unsupported: Option<u64>,
    pub(crate) refusal: Option<Refusal>,
    /// Refuses every path that could leave the directory where it starts.
    #[cfg(any(test, feature = "fuzzing"))]
    pub(crate) confined: bool,
}

impl Process {
    /// Starts a life. This makes no system call.
    pub fn new(inheritance: &Inheritance) -> Self {
        Self {
            table: Table::new(
                Arc::clone(&inheritance.descriptors),
                inheritance.terms.clone(),
            ),
            directory: inheritance.directory.clone(),
            in_hosts_directory: false,
            call: 0,
            locked: Vec::new(),
            umask: None,
            signals: Signals::default(),
            pid: crate::pid::next(inheritance.pid),
            host_pid: inheritance.pid,
            threads: Threads::new(inheritance.tid),
            child: None,
            muted: false,
            exclusive: false,
            last_words: Vec::new(),
            unsupported: None,
            refusal: None,
            #[cfg(any(test, feature = "fuzzing"))]
            confined: false,
        }
    }

    /// Takes a new id, because the task has a new copy of the host's random generators.
    pub fn renew_pid(&mut self) {
        self.pid = crate::pid::next(self.host_pid);
    }

    /// Gives the call with this number the host's working directory, umask and files, until it sets its own.
    pub fn follow_host(&mut self, call: u64) {
        if mem::replace(&mut self.call, call) != call {
            (self.in_hosts_directory, self.umask) = (true, None);
            self.return_loans();
        }
    }

    /// Whether the running call keeps open a file that it has borrowed from the host.
    pub fn has_loans(&self) -> bool {
        self.table.has_loans()
    }

    /// Lets go of the host's files, because the call that used them has ended.
    pub fn return_loans(&mut self) {
        self.table.return_loans();
    }

    /// Sets how many descriptors the task may have open, besides those inherited or granted.
    pub fn set_descriptor_limit(&mut self, limit: usize) {
        self.table.limit = limit;
    }

    /// Whether it [follows the host](Self::follow_host), as a fresh orbit's does.
    pub(crate) fn is_fresh(&self) -> bool {
        self.call != 0
    }

    pub(crate) fn has_pid(&self, pid: i32) -> bool {
        pid == self.pid || pid == self.host_pid
    }

    /// Gives the task a granted descriptor, in place of any that has its number.
    pub fn install(&mut self, grant: &Grant) {
        self.table
            .install(grant.number, Arc::clone(&grant.description));
    }

    /// Takes back an inherited or granted descriptor, with the task's duplicates of it. A file
    /// that the task itself opened under this number stays.
    pub fn remove(&mut self, fd: RawFd) {
        let revoked = self.table.revoke(fd);
        self.threads.release_files(|number, file| {
            number == fd || revoked.as_ref().is_some_and(|it| Arc::ptr_eq(it, file))
        });
    }

    /// Carries out one system call. See the [crate] for what the calling thread must do.
    pub fn call(&mut self, guest: &mut dyn Guest, number: u64, args: [u64; 6]) -> Outcome {
        let thread = self.threads.current_mut();
        let repeats = mem::take(&mut thread.repeats);
        if !repeats {
            thread.progress = Progress::default();
        }
        let moved = thread.progress.bytes;
        let mut call = Call {
            process: self,
            guest,
        };
        let mut result = match call.process.child {
            Some(_) => call.dispatch_in_child(number, args, repeats),
            None => call.dispatch(number, args),
        };
        let moved_nothing = self.threads.current().progress.bytes == moved;
        (self.threads).set_fruitless(result == Err(Failure::Stopped) && moved_nothing);
        // After an exit, another thread is the current one.
        if !matches!(
            result,
            Err(Failure::Blocked | Failure::Stopped | Failure::Exited)
        ) {
            self.threads.current_mut().progress.files.clear();
        }
        self.unsupported = (result == Err(Failure::Unsupported)).then_some(number);
        let mut why = self.table.refused.take().filter(|_| result.is_err());
        if result == Err(Failure::Unsupported) {
            why = Some(refusal::UNSUPPORTED);
        } else if result == Err(Failure::Errno(refusal::shared())) {
            (why, result) = (Some(refusal::SHARED), Err(Errno::EPERM.into()));
        }
        self.refusal = why.map(|why| Refusal { number, why });
        let error = |errno: Errno| Outcome::Return(-i64::from(errno.into_raw()));
        match result {
            Ok(value) => Outcome::Return((value as u64).cast_signed()),
            Err(Failure::Errno(errno)) => error(errno),
            Err(Failure::Unsupported) => error(Errno::ENOSYS),
            Err(Failure::Stopped) if self.threads.others() == 0 && self.child.is_none() => {
                Outcome::Stopped
            }
            Err(Failure::Stopped) => {
                self.threads.repeat_later();
                Outcome::Blocked
            }
            Err(Failure::Blocked) => Outcome::Blocked,
            Err(Failure::Started(thread)) => Outcome::Started(thread),
            Err(Failure::Exited) => Outcome::Exited,
            Err(Failure::Ended(end)) => Outcome::Ended(end),
        }
    }

    /// The task's threads.
    pub fn threads(&mut self) -> &mut Threads {
        &mut self.threads
    }

    /// The host's descriptor behind one of the task's, for `mmap`.
    pub fn host_fd(&mut self, fd: i32) -> Result<Option<BorrowedFd<'_>>, End> {
        let host = self.table.get(fd).ok().map(|file| file.fd()).transpose();
        let number = syscalls::Sysno::mmap as u64;
        self.refusal = self.table.refused.take().map(|why| Refusal { number, why });
        let host = host.map_err(|_| End::DescriptorLost)?;
        // SAFETY: the table keeps the descriptor open for as long as `self` is borrowed.
        Ok(host.map(|host| unsafe { BorrowedFd::borrow_raw(host) }))
    }

    /// While muted, writes to 1 and 2 report success and their data is not even read.
    pub fn set_muted(&mut self, muted: bool) {
        self.muted = muted;
    }

    /// While exclusive, a transfer that must wait does not leave the processor to another thread.
    pub fn set_exclusive(&mut self, exclusive: bool) {
        self.exclusive = exclusive;
    }

    /// The last 512 bytes written to descriptor 2 since this was last called.
    pub fn take_last_words(&mut self) -> String {
        let words = mem::take(&mut self.last_words);
        // The cut may have fallen inside a character.
        let torn = words
            .iter()
            .take(3)
            .take_while(|&&byte| byte & 0xc0 == 0x80)
            .count();
        String::from_utf8_lossy(&words[torn..]).into_owned()
    }

    /// Why the last call failed, if that was the orbit's doing. See also [`Refusal::of`].
    pub fn take_refusal(&mut self) -> Option<Refusal> {
        self.refusal.take()
    }

    /// The number of the last call, if it got `ENOSYS` for not being supported.
    pub fn take_unsupported(&mut self) -> Option<u64> {
        self.unsupported.take()
    }
}
