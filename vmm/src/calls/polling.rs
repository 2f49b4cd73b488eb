//! Who polls the mailbox, and for how long: the guest for its next call, or a caller for its reply.

use std::{sync::atomic::Ordering::Relaxed, time::Duration};

use orbit_guest_runtime::abi::Request;

use super::backoff::{Backoff, Crowding};
use super::thread::OrbitThread;
use super::{Purpose, Running};
use crate::{Limits, os::cpu};

/// What an idle processor may take to start a thread, in a virtual machine on a busy host.
const WAKING_TIME: Duration = Duration::from_millis(1);

/// So many relayed system calls make up for waking a caller.
const WORTH_WAKING: u64 = 16;

#[derive(Debug, Default)]
pub(crate) struct Polling {
    pub(crate) ticks_per_milli: u64,
    /// Where the guest last ran.
    pub(crate) guest_cpu: Option<i32>,
    /// The callers that sleep until a call has news.
    pub(super) sleepers: usize,
    /// One caller at a time polls, for all.
    caller_polls: bool,
    guest: Backoff,
    callers: Backoff,
    invitations: Backoff,
    crowding: Crowding,
    /// Whether the guest may poll after the call in the mailbox.
    guest_may: bool,
    /// What the guest was last told: how many ticks to poll for, and whether a push needs an exit.
    allowance: u64,
    listening: bool,
}

fn guest_could_poll(running: Option<&Running>, limits: &Limits) -> bool {
    running.is_some_and(|it| it.call.purpose == Purpose::Task) && limits.cpu_percent == 100
}

impl Polling {
    /// `backlog` says that another call waits. A caller that polls will then publish it at once.
    pub(super) fn call_published(&mut self, running: &Running, limits: &Limits, backlog: bool) {
        self.guest_may = guest_could_poll(Some(running), limits)
            && (backlog && self.caller_polls || self.guest.take());
    }

    pub(super) fn call_found_guest_waiting(&mut self) {
        if self.allowance != 0 {
            self.guest.succeeded();
            self.crowding.helped();
        }
    }

    pub(crate) fn guest_went_idle(&mut self) {
        if self.allowance != 0 {
            self.guest.failed();
        }
    }

    /// Tells the guest how long to poll, and whether a push needs an exit. `must_exit` says that its
    /// thread has work. Returns whether the guest was only now told of a listener.
    pub(super) fn tell_guest(
        &mut self,
        request: &Request,
        running: Option<&Running>,
        limits: &Limits,
        must_exit: bool,
    ) -> bool {
        // Unless a caller polls, only an exit brings news to those who sleep.
        let ticket = (running.filter(|_| !self.caller_polls)).map(|running| &running.call.ticket);
        let awaited = ticket.is_some_and(|ticket| self.sleepers > 0 || ticket.is_watched());
        let full = self.ticks_per_milli * limits.polling.as_micros() as u64 / 1000;
        let allowance = full * u64::from(self.guest_may && !must_exit && !awaited);
        if std::mem::replace(&mut self.allowance, allowance) != allowance {
            request.poll_ticks.store(allowance, Relaxed);
        }
        let listening = ticket.is_some_and(|ticket| ticket.is_listened_to());
        let changed = std::mem::replace(&mut self.listening, listening) != listening;
        if changed {
            request.listening.store(listening.into(), Relaxed);
        }
        changed && listening
    }

    /// For how long this caller should poll, if at all. If so, [`Self::end_poll`] must follow.
    pub(super) fn begin_poll(
        &mut self,
        running: Option<&Running>,
        limits: &Limits,
        guest: &OrbitThread,
        invited: bool,
    ) -> Option<Duration> {
        if limits.polling.is_zero() || self.caller_polls {
            return None;
        }
        // On one processor, polling only keeps the guest from running.
        let here = cpu::current_cpu();
        if Some(here) != guest.helper_cpu().or(self.guest_cpu) {
            self.crowding.apart();
            self.caller_polls = invited || self.callers.take();
            return self.caller_polls.then_some(limits.polling);
        }
        // The scheduler keeps two threads that wake each other together, and would bring a caller
        // that slept along to the guest's new processor. So both poll from the moment of the move.
        let is_due = invited || self.crowding.together();
        if !(is_due && guest.move_task_off(here)) {
            return None;
        }
        (self.caller_polls, self.guest_may) = (true, guest_could_poll(running, limits));
        Some(limits.polling.max(WAKING_TIME))
    }

    /// `relayed` is the number of system calls that the caller has carried out meanwhile.
    pub(super) fn end_poll(&mut self, has_news: bool, relayed: u64) {
        self.caller_polls = false;
        if relayed >= WORTH_WAKING {
            self.invitations = Backoff::default();
        }
        match has_news || relayed >= WORTH_WAKING {
            true => self.callers.succeeded(),
            false => self.callers.failed(),
        }
    }

    /// Whether to wake a caller, to relay system calls. That counts as in vain until it has paid.
    pub(super) fn may_invite(&mut self) -> bool {
        let may = self.sleepers > 0 && !self.caller_polls && self.invitations.take();
        if may {
            self.invitations.failed();
        }
        may
    }
}
