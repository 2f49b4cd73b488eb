//! Moves calls from the queue through the mailbox to their tickets.
//!
//! Any thread that holds the lock may do this, and callers do as they submit and wait. That is what
//! lets a busy orbit run without exits. The orbit's thread is needed only to change the guest: for
//! another set of areas, after a task opened pages of one, and to restart. It also does whatever grows
//! with an area or an update, and does that without the lock, so that no caller waits behind it.

use std::sync::Arc;
use std::sync::atomic::{Ordering, fence};

use orbit_snapshots::Snapshot;

use super::{Call, Locked, Purpose, Request, Running, Stop, Ticket};
use super::{garbage::SMALL, mailbox::Mailbox, tools::EventKind};
use crate::updates::{Extent, wire::Flaw};
use crate::{Changes, Error, Limits, Reply, Result, Update, os::now};

impl Locked<'_> {
    /// Refuses a call that could not be queued now.
    pub(crate) fn admit(&mut self, request: &Request) -> Result<()> {
        self.lifecycle.check_open()?;
        if self.running.is_some() {
            self.advance();
        }
        let running = self.running.as_ref().map(|running| &running.call);
        let task = running.filter(|call| call.purpose == Purpose::Task);
        let verdict = self.queue.admit(request, task, &self.limits);
        self.stats.cancelled += u64::from(matches!(verdict, Err(Error::Skipped)));
        verdict
    }

    /// Queues a call that was just admitted.
    pub(crate) fn submit(&mut self, call: Call, replace_queued: bool) {
        if replace_queued {
            self.fail_queued(&Error::Cancelled);
        }
        if !self.thread.is_asleep() && self.running.is_none() {
            self.polling.call_found_guest_waiting();
        }
        self.trace_call(call.number, None, || EventKind::Queued);
        if self.running.is_none() && self.queue.is_empty() && self.make_ready(Some(&call)) {
            self.running = Some(Running::new(call));
            self.publish();
        } else {
            self.queue.push(call);
        }
        self.advance();
    }

    /// Collects what the guest has sent, and gives it the next call if that takes no exit.
    pub(crate) fn advance(&mut self) {
        loop {
            if let Err(flaw) = self.collect() {
                self.stop(Stop::Flaw(flaw));
            }
            if self.running.is_none() && !self.queue.is_empty() && self.make_ready(None) {
                self.running = self.queue.pop().map(Running::new);
                self.publish();
            }
            let (idle, cleanup) = (self.running.is_none(), self.views.needs_cleanup());
            let review = self.running.as_ref().is_some_and(Running::awaits_review);
            let must_exit = cleanup || review || idle && !self.queue.is_empty();
            if idle && must_exit {
                self.expect_thread();
            }
            let (request, state) = (self.shared.system.request(), &mut *self.state);
            let running = state.running.as_ref();
            if !(state.polling).tell_guest(request, running, &state.limits, must_exit) {
                return;
            }
            // The guest may have posted an update just before it could see that someone listens.
            fence(Ordering::SeqCst);
        }
    }

    fn collect(&mut self) -> Result<(), Flaw> {
        if !self.running.as_ref().is_some_and(Running::awaits_reply) {
            return Ok(());
        }
        let (shared, expected) = (self.shared, self.mailbox.expected());
        // An update comes before the reply, so this order misses none.
        let done = expected.has_reply(shared.system.reply());
        if expected.has_update(shared.system.reply()) {
            let update = self.mailbox.take_update(shared)?;
            self.deliver(update);
        }
        let state = &mut *self.state;
        if let Some(running) = state.running.as_mut().filter(|_| done) {
            let reply = Mailbox::read_reply(shared.system.reply())?;
            if (state.freshness).needs_review(shared, &running.call, state.limits.memory) {
                running.returned = Some(reply);
            } else {
                let changes = state.freshness.changes(shared, &running.call);
                self.finish_returned(reply, changes);
            }
        }
        Ok(())
    }

    /// Ends the running call after its review, unless it was stopped meanwhile.
    pub(crate) fn finish_reviewed(&mut self, changes: Changes) {
        let running = self
            .running
            .as_mut()
            .filter(|it| it.stop_reason().is_none());
        if let Some(reply) = running.and_then(|running| running.returned.take()) {
            self.finish_returned(reply, Some(changes));
        }
    }

    fn finish_returned(&mut self, reply: Reply, changes: Option<Changes>) {
        let mut outcome = Ok(reply);
        if let (Some(Running { call, .. }), Some(changes)) = (&self.running, changes) {
            let _ = call.ticket.changes.set(changes);
            if changes.any() && call.fails_if_changed {
                outcome = Err(Error::Changed(changes));
            }
            let disturbed = changes.any() && call.purpose == Purpose::Task;
            self.stats.disturbed += u64::from(disturbed);
        }
        self.finish(outcome);
    }

    /// Readies the guest for `call`, or else for the first in the queue, unless that needs the orbit's thread.
    fn make_ready(&mut self, call: Option<&Call>) -> bool {
        let state = &mut *self.state;
        call.or(state.queue.front()).is_some_and(|call| {
            call.globals.is_none()
                && !(state.lifecycle.is_starting() || state.lifecycle.restart_requested)
                && !(state.views.needs_cleanup() || state.tools.want_thread())
                && state.freshness.try_prepare(self.shared, call)
                && state.views.try_show(&call.snapshots)
        })
    }

    /// Puts the running call in the mailbox. Its snapshots are on show.
    pub(crate) fn publish(&mut self) {
        let (shared, state) = (self.shared, &mut *self.state);
        let Some(running) = &mut state.running else {
            return;
        };
        (state.mailbox).publish(shared, &running.call, state.limits.memory);
        running.start_clock();
        (state.polling).call_published(running, &state.limits, !state.queue.is_empty());
        let deadline = running.deadline(&state.limits);
        self.trace(None, || EventKind::Started);
        if let (false, Some((_, at))) = (self.wake_thread(), deadline) {
            self.thread.set_alarm_by(at);
        }
    }

    /// Takes the extent of scratch at `address` from the running call.
    pub(crate) fn take_grant(&mut self, address: u64) -> Option<Extent> {
        let is_there = |extent: &Extent| extent.address() == address;
        (self.mailbox.spare.take_if(|spare| is_there(spare))).or_else(|| {
            let grants = &mut self.running.as_mut()?.grants;
            Some(grants.swap_remove(grants.iter().rposition(is_there)?))
        })
    }

    /// Hands an update to the running call's caller. Returns it if there is none, for dropping.
    pub(crate) fn deliver(&mut self, mut update: Update) -> Option<Update> {
        let Some(Running { call, .. }) = &self.running else {
            return Some(update);
        };
        let (records, bytes) = (update.records().len() as u64, update.size);
        self.trace(None, || EventKind::Push { records, bytes });
        update.confine_to(&call.snapshots);
        let (ticket, unwanted) = (call.ticket.clone(), call.ticket.deliver(update));
        self.announce(&ticket);
        self.stats.updates += 1;
        unwanted
    }

    /// Has the orbit's thread end the running call.
    pub(crate) fn stop(&mut self, reason: Stop) {
        if let Some(running) = &mut self.running {
            running.stop(reason);
            self.interrupt();
        }
    }

    /// Ends the running call.
    pub(crate) fn finish(&mut self, mut outcome: Result<Reply>) {
        let Some(mut running) = self.running.take() else {
            return;
        };
        let (started, purpose) = (running.started(), running.call.purpose);
        let large = (running.large_result.as_ref()).is_some_and(|bytes| bytes.len() > SMALL);
        if let Ok(reply) = &mut outcome {
            if let Some(bytes) = running.large_result.take() {
                reply.bytes = bytes;
            }
            self.lifecycle.returned(purpose);
            if let (Purpose::Task, Some(started)) = (purpose, started) {
                self.stats.returned += 1;
                self.stopwatch.count(started);
            }
        }
        // The next call must find its scratch free. If the future is gone, the ticket has the result.
        if large || !running.grants.is_empty() {
            let ticket = running.call.ticket.clone();
            let grants = std::mem::take(&mut running.grants);
            (self.garbage).add((grants, running.large_result.take(), ticket));
            self.views.request_cleanup(None);
        }
        let traced = started.filter(|_| self.tools.are_tracing());
        let start = traced.map(|at| now().saturating_sub(at.elapsed().as_nanos() as u64));
        self.release(&mut running.call, start, outcome);
    }

    /// Ends a call that has left the queue without running.
    pub(crate) fn fail(&mut self, mut call: Call, error: Error) {
        let state = &mut *self.state;
        // A view keeps its area. Without one, the snapshot may be all that is left of it.
        let last = |it: &mut Snapshot| it.len() > SMALL && !state.views.is_shown(it.area_id());
        let large: Vec<_> = call.snapshots.extract_if(.., last).collect();
        if call.globals.is_some() || !large.is_empty() {
            (state.garbage.globals).extend(call.globals.take().map(|globals| *globals));
            state.garbage.add(large);
            self.interrupt();
        }
        self.release(&mut call, None, Err(error));
    }

    fn fail_queued(&mut self, error: &Error) {
        while let Some(call) = self.queue.pop() {
            self.fail(call, error.clone());
        }
    }

    fn release(&mut self, call: &mut Call, start: Option<u64>, outcome: Result<Reply>) {
        self.trace_call(call.number, start, || EventKind::Call {
            code: (call.code.0 as usize as u64, call.code.1),
            outcome: outcome.as_ref().map(|it| it.value).map_err(Error::headline),
        });
        if call.unbind {
            (self.views).request_cleanup(call.snapshots.iter().map(Snapshot::area_id));
        }
        // The caller may thaw its areas as soon as it sees the outcome.
        call.snapshots.clear();
        self.stats.cancelled += u64::from(matches!(outcome, Err(Error::Cancelled)));
        self.conclude(&call.ticket, outcome);
    }

    pub(crate) fn conclude(&mut self, ticket: &Arc<Ticket>, outcome: Result<Reply>) {
        ticket.finish(outcome);
        self.announce(ticket);
    }

    /// Tells a call's watchers, if it has any, that there is news.
    fn announce(&mut self, ticket: &Arc<Ticket>) {
        if ticket.is_watched() {
            self.wakeups.tickets.push(ticket.clone());
        }
    }

    /// Wakes the running call's caller, if that may spare the task's system calls their exits.
    pub(crate) fn invite_caller(&mut self) {
        let ticket = self.running.as_ref().map(|it| it.call.ticket.clone());
        if let Some(ticket) = ticket.filter(|it| it.is_watched() && self.polling.may_invite()) {
            ticket.invite();
            self.announce(&ticket);
        }
    }

    /// Changes the limits, for the running call too.
    pub(crate) fn change_limits(&mut self, change: impl FnOnce(&mut Limits)) -> Result<()> {
        let mut limits = self.limits;
        change(&mut limits);
        limits.check()?;
        self.limits = limits;
        (self.shared.descriptors_changed).store(true, Ordering::Release);
        self.interrupt();
        Ok(())
    }

    /// Refuses further calls, and fails those that wait.
    pub(crate) fn close(&mut self, reason: &Error) {
        self.lifecycle.close(reason.clone());
        self.fail_queued(reason);
        self.stop(Stop::Error(reason.clone()));
        self.interrupt();
    }

    /// Records an event of the running call that ends now, if anybody traces.
    #[inline]
    pub(crate) fn trace(&self, start: Option<u64>, kind: impl FnOnce() -> EventKind) {
        self.trace_call(self.running_number(), start, kind);
    }

    #[inline]
    fn trace_call(&self, call: u64, start: Option<u64>, kind: impl FnOnce() -> EventKind) {
        if self.tools.are_tracing() {
            let end = now();
            (self.tools).record(call, (start.unwrap_or(end), end), &kind());
        }
    }
}
