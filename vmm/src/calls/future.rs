//! The caller's handle on a call, and the ways to wait for it.

use std::os::fd::BorrowedFd;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::Waker;
use std::time::{Duration, Instant};

use orbit_process::Thread;

use super::shared::{Locked, Running, Shared, Stage, Stop};
use super::ticket::Interest;
use super::{Reply, Ticket};
use crate::os::cpu::{self, current_cpu};
use crate::{Error, Result, Update};

/// What an idle processor may take to start a thread, in a virtual machine on a busy host.
const WAKING_TIME: Duration = Duration::from_millis(1);

/// A call that was made. Dropping it lets the call go on, and drops what the call sends.
#[derive(Debug)]
pub struct Future {
    pub(super) shared: Arc<Shared>,
    pub(super) ticket: Arc<Ticket>,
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
        let index = state
            .queue
            .iter()
            .position(|call| Arc::ptr_eq(&call.ticket, &self.ticket));
        if let Some(call) = index.and_then(|index| state.dequeue(index)) {
            state.conclude(call, Err(Error::Cancelled));
            state.advance();
            return Ok(true);
        }
        state.advance();
        match &state.running {
            Some(Running {
                call, stop: None, ..
            }) if Arc::ptr_eq(&call.ticket, &self.ticket) => {
                state.stop(Stop::Error(Error::Cancelled));
                Ok(true)
            }
            _ => Ok(false),
        }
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
        let is_own_thread = state.thread.as_ref().is_some_and(Thread::is_current);
        if let Some(limit) = (!is_own_thread).then(|| state.time_to_poll()).flatten() {
            state = self.poll(state, limit, until, interest);
        }
        if self.ticket.has(interest) {
            state.advance();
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
        drop(state);
        self.ticket.sleep(until, interest);
        self.shared.lock().polling.sleepers -= 1;
        Ok(())
    }

    /// Watches the mailbox, and moves calls along, for as long as they keep coming.
    fn poll<'a>(
        &'a self,
        mut state: Locked<'a>,
        limit: Duration,
        until: Option<Instant>,
        interest: Interest,
    ) -> Locked<'a> {
        let system = &self.shared.system;
        state.polling.pollers += 1;
        state.advance();
        let mut moving = true;
        while moving && !self.ticket.has(interest) {
            let number = state.last_number;
            let live = state
                .running
                .as_ref()
                .filter(|running| running.published.is_some() && running.stop.is_none());
            let (wants_reply, wants_update) = (
                live.is_some(),
                live.is_some_and(|running| !running.outbox_read),
            );
            let announced = system.request().ticket.load(Relaxed);
            drop(state);
            moving = spin(limit, until, || {
                wants_reply && system.is_done(number)
                    || wants_update && system.has_posted(number)
                    || system.request().ticket.load(Relaxed) != announced
                    || self.ticket.has(interest)
            });
            state = self.shared.lock();
            state.advance();
            moving &= until.is_none_or(|until| Instant::now() < until);
        }
        state.polling.pollers -= 1;
        if self.ticket.has(interest) {
            state.polling.callers.succeeded();
        } else {
            state.polling.callers.failed();
        }
        state
    }
}

/// Returns whether `happened` came true in time.
fn spin(limit: Duration, until: Option<Instant>, happened: impl Fn() -> bool) -> bool {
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

impl Locked<'_> {
    /// For how long a caller should poll, if at all.
    fn time_to_poll(&mut self) -> Option<Duration> {
        let limit = self.limits.polling;
        // Starting a guest takes longer than a poll lasts.
        if limit.is_zero() || self.stage == Stage::Reset || self.polling.pollers > 0 {
            return None;
        }
        // On one processor, polling only keeps the guest from running.
        let cpu = current_cpu();
        if cpu != self.polling.guest_cpu {
            self.polling.crowding.apart();
            return self.polling.callers.take().then_some(limit);
        }
        // The scheduler keeps two threads that wake each other together, and would bring a caller
        // that slept along to the guest's new processor. So both poll from the moment of the move.
        let move_off = |thread: &Thread| cpu::move_off(thread, cpu);
        if !(self.polling.crowding.together() && self.thread.as_ref().is_some_and(move_off)) {
            return None;
        }
        self.polling.guest_may = self.guest_could_poll();
        Some(limit.max(WAKING_TIME))
    }
}

impl Drop for Future {
    fn drop(&mut self) {
        if self.shared.check_caller().is_ok() {
            self.ticket.abandon();
        }
    }
}
