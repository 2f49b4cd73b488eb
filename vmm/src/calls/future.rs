//! The caller's handle on a call, and the ways to wait for it.

use std::os::fd::BorrowedFd;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::Waker;
use std::time::{Duration, Instant};

use super::ticket::Interest;
use super::{Locked, Reply, Running, Shared, Stop, Ticket};
use crate::{Error, Result, Update};

/// A call that was made. Dropping it lets the call go on, and drops what the call sends.
#[derive(Debug)]
pub struct Future {
    pub(crate) shared: Arc<Shared>,
    pub(crate) ticket: Arc<Ticket>,
}

impl Future {
    /// Waits for the call to end, for at most `limit`. `None` means that it goes on.
    pub fn wait(&self, limit: Option<Duration>) -> Result<Option<&Reply>> {
        self.wait_for(limit, Interest::End)?;
        self.ticket
            .outcome()
            .map(|outcome| outcome.as_ref().map_err(Error::clone))
            .transpose()
    }

    /// Waits for the next update, for at most `limit`. `None` means that the time is up or, if
    /// [`Self::is_drained`], that the call has returned. If it failed, the error follows its updates.
    pub fn pull(&self, limit: Option<Duration>) -> Result<Option<Update>> {
        loop {
            self.wait_for(limit, Interest::News)?;
            // Updates are delivered before the outcome, so look for that first.
            let outcome = self.ticket.outcome();
            match (self.ticket.pull(), outcome) {
                (None, Some(Err(error))) => return Err(error.clone()),
                // Another thread pulled it.
                (None, None) if limit.is_none() => {}
                (update, _) => return Ok(update),
            }
        }
    }

    /// Drops the updates that wait and those to come, so that they do not fill the scratch space.
    pub fn refuse_updates(&self) -> Result<()> {
        self.shared.check_caller()?;
        self.ticket.refuse_updates();
        Ok(())
    }

    /// What the host changed of the memory that the task borrowed, once that is known.
    pub fn changes(&self) -> Option<crate::Changes> {
        self.ticket.changes.get().copied()
    }

    /// Adds the system calls that were refused to an error that this call's task returned.
    pub fn explain(&self, mut error: Error) -> Error {
        if let Error::Failed(returned) = &mut error {
            returned.refusals = self.ticket.refusals();
        }
        error
    }

    /// Fails inside an orbit, and in a forked child.
    pub fn check_caller(&self) -> Result<()> {
        self.shared.check_caller()
    }

    /// Whether the call has ended and all its updates are pulled.
    pub fn is_drained(&self) -> bool {
        self.ticket.has(Interest::End) && !self.ticket.has_updates()
    }

    /// Has `waker` woken at the next update or the call's end. Look again afterwards.
    pub fn wake_on_news(&self, waker: &Waker) -> Result<()> {
        self.shared.check_caller()?;
        self.ticket.add_waker(waker);
        self.watch();
        Ok(())
    }

    /// A descriptor that is readable while there is an update to pull, and once the call has ended.
    pub fn descriptor(&self) -> Result<BorrowedFd<'_>> {
        self.shared.check_caller()?;
        self.watch();
        // SAFETY: the ticket keeps it open until this future is dropped.
        self.ticket
            .descriptor()
            .map(|fd| unsafe { BorrowedFd::borrow_raw(fd) })
    }

    fn watch(&self) {
        let mut state = self.shared.lock();
        self.ticket.watch(Interest::News);
        state.advance();
    }

    /// Cancels the call. Returns whether it now ends as cancelled, which a running call does once
    /// its task has been stopped.
    pub fn cancel(&self) -> Result<bool> {
        self.shared.check_caller()?;
        let mut state = self.shared.lock();
        let queued = state.queue.remove(&self.ticket);
        let was_queued = queued.map(|call| state.fail(call, Error::Cancelled));
        state.advance();
        let running = (state.running.as_ref()).filter(|running| running.stop_reason().is_none());
        let runs = running.is_some_and(|running| Arc::ptr_eq(&running.call.ticket, &self.ticket));
        if runs {
            state.stop(Stop::Error(Error::Cancelled));
        }
        Ok(runs || was_queued.is_some())
    }

    fn wait_for(&self, limit: Option<Duration>, interest: Interest) -> Result<()> {
        self.shared.check_caller()?;
        if self.ticket.has(interest) {
            return Ok(());
        }
        let until = limit.and_then(|limit| Instant::now().checked_add(limit));
        let mut state = self.shared.lock();
        if limit == Some(Duration::ZERO) {
            state.advance();
            return Ok(());
        }
        let (is_own_thread, mut invited) = (state.thread.is_current(), false);
        loop {
            let parts = &mut *state;
            let (running, guest) = (parts.running.as_ref(), &parts.thread);
            // Starting a guest takes longer than a poll lasts.
            if !(is_own_thread || parts.lifecycle.is_reset())
                && let Some(limit) =
                    (parts.polling).begin_poll(running, &parts.limits, guest, invited)
            {
                state = self.poll(state, limit, until, interest);
            }
            if self.ticket.has(interest) {
                // A call that goes on has lost its poller.
                if state.running.is_some() {
                    state.advance();
                }
                return Ok(());
            }
            if is_own_thread {
                return Err(Error::Invalid(
                    "an observer or a waker cannot wait for its own orbit".into(),
                ));
            }
            self.ticket.watch(interest);
            state.polling.sleepers += 1;
            state.advance();
            state = state.unlocked(|| invited = self.ticket.sleep(until, interest));
            state.polling.sleepers -= 1;
            if !invited {
                return Ok(());
            }
        }
    }

    /// Watches the mailbox, and moves calls along, for as long as they or their system calls keep coming.
    fn poll<'a>(
        &'a self,
        mut state: Locked<'a>,
        limit: Duration,
        until: Option<Instant>,
        interest: Interest,
    ) -> Locked<'a> {
        let (published, reply) = (&self.shared.published, self.shared.system.reply());
        state.advance();
        // A system call may wait for a disk, which a caller with a time limit cannot.
        let (relays, mut relayed, mut moving) = (until.is_none(), 0, true);
        while moving && !self.ticket.has(interest) {
            let live = state.running.as_ref().is_some_and(Running::awaits_reply);
            let (expected, announced) = (state.mailbox.expected(), published.load(Relaxed));
            let mut served = false;
            let happened = || {
                served = relays && self.shared.serve_relay();
                served
                    || live && (expected.has_reply(reply) || expected.has_update(reply))
                    || published.load(Relaxed) != announced
                    || self.ticket.has(interest)
            };
            state = state.unlocked(|| moving = spin(limit, until, happened));
            state.stats.system_calls += u64::from(served);
            state.stats.relayed_system_calls += u64::from(served);
            relayed += u64::from(served);
            state.advance();
            moving &= until.is_none_or(|until| Instant::now() < until);
        }
        self.shared.attend_relay(false);
        state.polling.end_poll(self.ticket.has(interest), relayed);
        state
    }
}

/// Returns whether `happened` came true in time.
fn spin(limit: Duration, until: Option<Instant>, mut happened: impl FnMut() -> bool) -> bool {
    let mut give_up = None;
    loop {
        for _ in 0..64 {
            if happened() {
                return true;
            }
            std::hint::spin_loop();
        }
        let now = Instant::now();
        if now >= *give_up.get_or_insert(until.unwrap_or(now + limit).min(now + limit)) {
            return false;
        }
    }
}

impl Drop for Future {
    fn drop(&mut self) {
        if self.shared.check_caller().is_ok() {
            self.ticket.abandon();
        }
    }
}
