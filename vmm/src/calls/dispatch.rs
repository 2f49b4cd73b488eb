//! Moves calls from the queue through the mailbox to their tickets.
//!
//! Any thread that holds the lock may do this, and callers do as they submit and wait. That is what
//! lets a busy orbit run without exits. The orbit's thread is needed only to change the guest: for
//! another set of areas, after a task wrote to one, and to restart. It also does whatever grows with
//! an area or an update, and does that without the lock, so that no caller waits behind it.

use std::sync::Arc;
use std::sync::atomic::{Ordering, fence};
use std::time::{Duration, Instant};

use orbit_process::Thread;

use super::shared::{Call, Locked, Purpose, Running, Stage, Stop};
use super::{Ticket, garbage::SMALL};
use crate::control::protocol::EventKind;
use crate::updates::Extent;
use crate::updates::wire::{self, Flaw};
use crate::{Error, PAGE, Reply, Result, Update};

/// The deadline of our own start-up code.
const BOOT_DEADLINE: Duration = Duration::from_secs(60);
/// How long a guest may take to leave by itself when its thread is wanted.
const GRACE: Duration = Duration::from_millis(100);

impl Locked<'_> {
    /// Collects what the guest has sent, and gives it the next call if that takes no exit.
    pub(crate) fn advance(&mut self) {
        loop {
            if self.collect() {
                self.start_next();
            }
            if self.running.is_none() && (self.untidy || !self.queue.is_empty()) {
                self.summon();
            }
            // Both run. The guest may have sent something just before it could see either change.
            if !(self.set_allowance() | self.set_listening()) {
                return;
            }
            fence(Ordering::SeqCst);
        }
    }

    /// Gets the orbit's thread to come. If it is in the guest, the guest should be about to leave,
    /// but a task that has written its own reply may run on for ever.
    fn summon(&mut self) {
        if self.asleep {
            return self.rouse();
        }
        if self.thread.as_ref().is_some_and(Thread::is_current) {
            return;
        }
        self.set_alarm_by(Instant::now() + GRACE);
    }

    /// Returns whether the mailbox is free.
    fn collect(&mut self) -> bool {
        let system = &self.shared.system;
        let (number, outbox_read) = match &self.running {
            None => return true,
            Some(Running {
                published: Some((number, _)),
                stop: None,
                outbox_read,
                ..
            }) => (*number, *outbox_read),
            Some(_) => return false,
        };
        let done = system.is_done(number);
        let posted = if !outbox_read && system.has_posted(number) {
            self.collect_outbox()
        } else {
            Ok(())
        };
        match posted.and_then(|()| done.then(|| system.read_reply()).transpose()) {
            Ok(Some(reply)) => self.finish(Ok(reply)),
            Ok(None) => {}
            Err(flaw) => self.stop(Stop::Flaw(flaw)),
        }
        self.running.is_none()
    }

    fn collect_outbox(&mut self) -> Result<(), Flaw> {
        let message = self.shared.system.read_outbox()?;
        let table = wire::decode(&message, self.shared.privileged)?;
        let fits = |spare: &mut Extent| {
            let expected = wire::Span {
                address: spare.address(),
                size: table.rest.len() as u64,
            };
            table.spans == [expected] && expected.size <= spare.size()
        };
        let mut spare = self
            .spare
            .take_if(fits)
            .ok_or("an update is not where it was told to be")?;
        spare.fill(table.rest);
        if let Some(running) = &mut self.running {
            running.outbox_read = true;
        }
        self.deliver(Update::new(table.records, vec![spare]));
        Ok(())
    }

    /// Hands an update to the running call's caller. Returns it if there is none, for dropping.
    pub(crate) fn deliver(&mut self, mut update: Update) -> Option<Update> {
        let Some(Running { call, .. }) = &self.running else {
            return Some(update);
        };
        self.trace(None, || EventKind::Push {
            records: update.records().len() as u64,
            bytes: update.size,
        });
        update.confine_to(&call.snapshots);
        let (ticket, unwanted) = (call.ticket.clone(), call.ticket.deliver(update));
        self.announce(&ticket);
        self.stats.updates += 1;
        unwanted
    }

    /// Ends the running call.
    pub(crate) fn finish(&mut self, mut outcome: Result<Reply>) {
        let Some(mut running) = self.running.take() else {
            return;
        };
        self.account(&running, &outcome);
        if !running.grants.is_empty() {
            // The next call must find this scratch free.
            self.untidy = true;
            self.garbage.add(running.grants);
        }
        if (running.large_result.as_ref()).is_some_and(|bytes| bytes.len() > SMALL) {
            // The future may be gone, and then the result goes with the ticket.
            self.garbage.add(running.call.ticket.clone());
            self.untidy = true;
        }
        if let Ok(reply) = &mut outcome {
            if let Some(bytes) = running.large_result.take() {
                reply.bytes = bytes;
            }
            match running.call.purpose {
                Purpose::Boot => self.stage = Stage::Booted,
                Purpose::Init => self.stage = Stage::Ready,
                Purpose::Task => self.stats.returned += 1,
            }
        }
        if let Some(unused) = running.large_result {
            self.garbage.add(unused);
        }
        self.release(running.call, outcome);
    }

    /// Ends a call that has left the queue without running.
    pub(crate) fn conclude(&mut self, mut call: Call, outcome: Result<Reply>) {
        if self.control.is_traced() {
            self.trace_end(&call, None, &outcome);
        }
        self.garbage
            .images
            .extend(call.image.take().map(|image| *image));
        // A view keeps its area. Without one, the snapshot may be all that is left of it.
        for snapshot in std::mem::take(&mut call.snapshots) {
            let mut shown = self.shown.iter().flatten();
            if snapshot.len() > SMALL && !shown.any(|area| area.id == snapshot.area_id()) {
                self.garbage.add(snapshot);
            } else {
                call.snapshots.push(snapshot);
            }
        }
        if !self.garbage.is_empty() {
            self.interrupt();
        }
        self.release(call, outcome);
    }

    fn release(&mut self, call: Call, outcome: Result<Reply>) {
        if call.unbind {
            self.to_unbind
                .extend(call.snapshots.iter().map(|snapshot| snapshot.area_id()));
            self.untidy = true;
        }
        // The caller may thaw its areas as soon as it sees the outcome.
        drop(call.snapshots);
        self.stats.cancelled += u64::from(matches!(outcome, Err(Error::Cancelled)));
        self.conclude_ticket(&call.ticket, outcome);
    }

    pub(crate) fn conclude_ticket(&mut self, ticket: &Arc<Ticket>, outcome: Result<Reply>) {
        ticket.finish(outcome);
        self.announce(ticket);
    }

    /// Has the orbit's thread end the running call. The first reason stands.
    pub(crate) fn stop(&mut self, reason: Stop) {
        if let Some(running) = &mut self.running {
            running.stop.get_or_insert(reason);
            self.interrupt();
        }
    }

    pub(crate) fn dequeue(&mut self, index: usize) -> Option<Call> {
        let call = self.queue.remove(index)?;
        self.queued_bytes -= call.argument.len();
        self.queued_globals -= call.globals_size;
        Some(call)
    }

    /// Starts the next call, unless that needs the orbit's thread.
    fn start_next(&mut self) {
        let held = self.untidy || self.control.attention || self.control.restart;
        let (Some(call), Some(shown)) = (self.queue.front(), &self.shown) else {
            return;
        };
        if self.stage != Stage::Ready || held || call.image.is_some() {
            return;
        }
        let areas = call.snapshots.iter().map(|snapshot| snapshot.area_id());
        let mut pairs = shown.iter().zip(&call.snapshots);
        if !areas.eq(shown.iter().map(|area| area.id))
            || !pairs.all(|(area, snapshot)| area.try_show(snapshot))
        {
            self.shown = None;
        } else if let Some(call) = self.dequeue(0) {
            self.begin(call);
            self.publish();
        }
    }

    /// Makes it `call`'s turn.
    pub(crate) fn begin(&mut self, call: Call) {
        self.running = Some(Running {
            call,
            published: None,
            stop: None,
            grants: Vec::new(),
            outbox_read: false,
            large_result: None,
        });
    }

    /// Puts the running call in the mailbox. Its snapshots are on show.
    pub(crate) fn publish(&mut self) {
        let (shared, state) = (self.shared, &mut **self);
        let Some(running) = &mut state.running else {
            return;
        };
        if state.spare.is_none() {
            state.spare = shared.scratch.grant(PAGE, state.limits.memory);
        }
        if let Some(rate) = state.clock {
            rate.renew(&shared.system.request().clock);
        }
        // Zero means that there is no call.
        state.last_number = state.last_number.wrapping_add(1).max(1);
        let (call, spare) = (
            &running.call,
            state.spare.as_ref().map_or(0, Extent::address),
        );
        shared
            .system
            .publish(state.last_number, call.code, &call.argument, spare);
        running.published = Some((state.last_number, Instant::now()));

        self.polling.guest_may = self.guest_could_poll() && self.polling.guest.take();
        self.trace(None, || EventKind::Started);
        if self.asleep {
            self.rouse();
        } else if let Some((_, at)) = self.deadline() {
            self.set_alarm_by(at);
        }
    }

    /// Whether the running call and the limits allow the guest to poll afterwards.
    pub(super) fn guest_could_poll(&self) -> bool {
        let is_task = |running: &Running| running.call.purpose == Purpose::Task;
        self.running.as_ref().is_some_and(is_task) && self.limits.cpu_percent == 100
    }

    /// The running call's allowance of time, and when that ends.
    pub(crate) fn deadline(&self) -> Option<(Duration, Instant)> {
        let running = self.running.as_ref()?;
        let limit = match running.call.purpose {
            Purpose::Boot => BOOT_DEADLINE,
            Purpose::Init | Purpose::Task => self.limits.timeout?,
        };
        let (number, since) = running.published?;
        (!self.control.is_frozen(number)).then_some((limit, since.checked_add(limit)?))
    }

    /// Tells the guest how long to poll. Returns whether it was just told not to.
    fn set_allowance(&mut self) -> bool {
        let polling = &self.polling;
        let needed = self.untidy
            || match &self.running {
                Some(running) => {
                    polling.pollers == 0
                        && (polling.sleepers > 0 || running.call.ticket.is_watched())
                }
                None => !self.queue.is_empty(),
            };
        let full = polling.ticks_per_milli * self.limits.polling.as_micros() as u64 / 1000;
        let allowance = if polling.guest_may && !needed {
            full
        } else {
            0
        };
        if allowance == polling.allowance {
            return false;
        }
        self.polling.allowance = allowance;
        self.shared
            .system
            .request()
            .patience
            .store(allowance, Ordering::Relaxed);
        allowance == 0
    }

    /// Tells the guest whether a push needs an exit. Returns whether it was just told so.
    fn set_listening(&mut self) -> bool {
        let wanted = |running: &Running| running.call.ticket.is_listened_to();
        let listening = self.polling.pollers == 0 && self.running.as_ref().is_some_and(wanted);
        let changed = std::mem::replace(&mut self.polling.listening, listening) != listening;
        if changed {
            let flag = &self.shared.system.request().listening;
            flag.store(listening.into(), Ordering::Relaxed);
        }
        changed && listening
    }

    /// Notes that the guest left its call loop.
    pub(crate) fn guest_went_idle(&mut self) {
        if self.polling.allowance != 0 {
            self.polling.guest.failed();
        }
    }

    /// Refuses further calls, and fails those that wait.
    pub(crate) fn close(&mut self, reason: &Error) {
        self.closed.get_or_insert_with(|| reason.clone());
        while let Some(call) = self.dequeue(0) {
            self.conclude(call, Err(reason.clone()));
        }
        self.stop(Stop::Error(reason.clone()));
        self.interrupt();
    }
}
