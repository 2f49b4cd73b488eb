//! Where a call's updates and outcome wait for its caller.

use std::collections::VecDeque;
use std::os::fd::{AsRawFd, RawFd};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::*};
use std::sync::{Arc, Condvar, Mutex, OnceLock};
use std::task::Waker;
use std::time::{Duration, Instant};

use orbit_process::Descriptor;

use crate::{Error, Result, Update, lock};

/// How many refusals of one call are kept. A library often tries a second way before it fails.
const REFUSALS: usize = 3;

/// What an entry returned.
#[derive(Debug, Default)]
pub struct Reply {
    /// Its return value.
    pub value: i64,
    /// What it passed to [`crate::guest::set_result`], unchecked.
    pub bytes: Vec<u8>,
}

/// What a caller waits for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Interest {
    End,
    /// An update, or the end.
    News,
}

#[derive(Debug, Default)]
pub(crate) struct Ticket {
    outcome: OnceLock<Result<Reply>>,
    /// Set before the outcome, if the call was compared with the host.
    pub(super) changes: OnceLock<crate::Changes>,
    /// The length of the inbox's queue, for those who poll.
    pending: AtomicUsize,
    /// Someone may be asleep, or have a waker or the descriptor.
    watched: AtomicBool,
    /// One of them may wait for an update.
    listened_to: AtomicBool,
    /// The task makes system calls that a sleeper could [serve](super::relay), if it woke.
    invited: AtomicBool,
    inbox: Mutex<Inbox>,
    /// The latest system calls that the task was refused, each once.
    refusals: Mutex<Vec<String>>,
    changed: Condvar,
}

#[derive(Debug, Default)]
struct Inbox {
    updates: VecDeque<Update>,
    wakers: Vec<Waker>,
    /// Readable exactly when there is an update or the outcome.
    event: Option<Descriptor>,
    /// Nobody is left to pull updates.
    refuses_updates: bool,
}

impl Ticket {
    pub(crate) fn new(keeps_updates: bool) -> Arc<Self> {
        let inbox = Mutex::new(Inbox {
            refuses_updates: !keeps_updates,
            ..Inbox::default()
        });
        Arc::new(Self {
            inbox,
            ..Self::default()
        })
    }

    pub(crate) fn outcome(&self) -> Option<&Result<Reply>> {
        self.outcome.get()
    }

    pub(crate) fn note_refusal(&self, refusal: &str) {
        let mut latest = lock(&self.refusals);
        latest.retain(|earlier| earlier != refusal);
        if latest.len() == REFUSALS {
            latest.remove(0);
        }
        latest.push(refusal.to_owned());
    }

    pub(crate) fn refusals(&self) -> Vec<String> {
        lock(&self.refusals).clone()
    }

    pub(super) fn has_updates(&self) -> bool {
        self.pending.load(Acquire) != 0
    }

    pub(super) fn has(&self, interest: Interest) -> bool {
        self.outcome().is_some() || interest == Interest::News && self.has_updates()
    }

    pub(super) fn is_listened_to(&self) -> bool {
        self.listened_to.load(Relaxed)
    }

    pub(super) fn is_watched(&self) -> bool {
        self.watched.load(Relaxed)
    }

    /// Must be called under the orbit's lock, before waiting in any way but by polling.
    pub(super) fn watch(&self, interest: Interest) {
        self.listened_to
            .fetch_or(interest == Interest::News, Relaxed);
        self.watched.store(true, Relaxed);
    }

    pub(super) fn finish(&self, outcome: Result<Reply>) {
        let _ = self.outcome.set(outcome);
    }

    /// Queues an update, or gives it back if nobody is left to pull it.
    pub(super) fn deliver(&self, update: Update) -> Option<Update> {
        let mut inbox = lock(&self.inbox);
        if inbox.refuses_updates {
            return Some(update);
        }
        inbox.updates.push_back(update);
        self.pending.store(inbox.updates.len(), Release);
        None
    }

    pub(super) fn pull(&self) -> Option<Update> {
        if !self.has_updates() {
            return None;
        }
        let mut inbox = lock(&self.inbox);
        let update = inbox.updates.pop_front();
        self.pending.store(inbox.updates.len(), Release);
        self.set_event(&inbox);
        update
    }

    fn set_event(&self, inbox: &Inbox) {
        let Some(Ok(event)) = inbox.event.as_ref().map(Descriptor::get) else {
            return;
        };
        // SAFETY: the descriptor is our eventfd, and the word is a place for its count. It never
        // blocks, and fails only if it is as we want it already.
        unsafe {
            match self.has(Interest::News) {
                true => libc::eventfd_write(event.as_raw_fd(), 1),
                false => libc::eventfd_read(event.as_raw_fd(), &mut 0),
            }
        };
    }

    /// Tells those who watch. Wakers are other people's code, so no lock of ours may be held.
    pub(super) fn announce(&self) {
        let mut inbox = lock(&self.inbox);
        self.set_event(&inbox);
        let wakers = std::mem::take(&mut inbox.wakers);
        drop(inbox);
        self.changed.notify_all();
        for waker in wakers {
            drop(std::panic::catch_unwind(std::panic::AssertUnwindSafe(
                || orbit_process::heap_bypass::as_program(|| waker.wake()),
            )));
        }
    }

    pub(super) fn add_waker(&self, waker: &Waker) {
        let wakers = &mut lock(&self.inbox).wakers;
        if !wakers.iter().any(|known| known.will_wake(waker)) {
            wakers.push(waker.clone());
        }
    }

    /// The descriptor. It is made anew if the program has closed it.
    pub(super) fn descriptor(&self) -> Result<RawFd> {
        let mut inbox = lock(&self.inbox);
        if let Some(Ok(event)) = inbox.event.as_ref().map(Descriptor::get) {
            return Ok(event.as_raw_fd());
        }
        let failed = |error| Error::os("create the future's descriptor", error);
        let flags = libc::EFD_CLOEXEC | libc::EFD_NONBLOCK;
        // SAFETY: `eventfd` takes no pointer, and what it returns is new.
        let event = unsafe { Descriptor::from_result(libc::eventfd(0, flags)) }.map_err(failed)?;
        let fd = inbox.event.insert(event).unverified();
        self.set_event(&inbox);
        fd.map_err(|lost| failed(std::io::Error::other(lost)))
    }

    /// Drops the updates that wait, and those to come.
    pub(super) fn refuse_updates(&self) {
        let mut inbox = lock(&self.inbox);
        inbox.refuses_updates = true;
        let updates = std::mem::take(&mut inbox.updates);
        self.pending.store(0, Release);
        drop(inbox);
        drop(updates);
    }

    /// Closes the descriptor and drops what only the future could have used.
    pub(super) fn abandon(&self) {
        if self.outcome().is_none() || self.is_watched() || self.has_updates() {
            let closed = Inbox {
                refuses_updates: true,
                ..Inbox::default()
            };
            let inbox = std::mem::replace(&mut *lock(&self.inbox), closed);
            drop(inbox);
        }
    }

    /// Ends one sleep that has no limit, once this is announced.
    pub(super) fn invite(&self) {
        self.invited.store(true, Relaxed);
    }

    /// Returns whether it woke because it was invited.
    pub(super) fn sleep(&self, until: Option<Instant>, interest: Interest) -> bool {
        let left = until.map_or(Duration::MAX, |until| until - Instant::now());
        let mut invited = false;
        drop(
            (self.changed).wait_timeout_while(lock(&self.inbox), left, |_| {
                invited =
                    !self.has(interest) && until.is_none() && self.invited.swap(false, Relaxed);
                !invited && !self.has(interest)
            }),
        );
        invited
    }
}
