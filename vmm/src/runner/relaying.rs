//! The orbit's thread's side of the [relay](crate::calls::relay): when to lend, and when to ask for help.

use std::time::{Duration, Instant};

use super::Runner;
use crate::calls::relay::Terms;
use crate::machine::Exit;
use crate::{Limits, Result};

/// So many quick system calls in a row suggest that more will follow.
const STREAK: u32 = 4;

#[derive(Debug, Default)]
pub(super) struct Relaying {
    /// Whether the orbit is in a cgroup, which must be charged for all that it does.
    pub(super) is_confined: bool,
    /// The longest that a caller would wait for the next system call, or zero if none may be relayed.
    gap: Duration,
    /// When the last quick system call that took an exit ended, and how many came close before it.
    streak: Option<(Instant, u32)>,
}

impl Relaying {
    /// `is_watched` says that a tool must see every system call.
    pub(super) fn follow(&mut self, limits: &Limits, is_watched: bool) {
        let allowed = !(self.is_confined || is_watched) && limits.cpu_percent == 100;
        self.gap = limits.polling * allowed.into();
    }
}

impl Runner<'_> {
    fn may_relay(&self) -> bool {
        !(self.exits.relaying.gap.is_zero() || self.machine.space.booting || self.is_audited())
    }

    /// Runs the guest, and lets a caller serve its system calls meanwhile.
    pub(super) fn run_guest(&mut self) -> Result<Exit> {
        // An alarm that has found the guest in its stub would keep finding it there.
        let lends = self.may_relay() && !self.exits.in_stub && !self.inspector.awaits_system_call();
        let terms = Terms {
            call: self.shared.fresh.then_some(self.exits.last_caller),
            clock: self.exits.clock.flatten(),
        };
        let (relay, process) = (&self.shared.relay, &mut self.process);
        // SAFETY: the machine drops the loan, and only runs the guest until then.
        (self.machine)
            .run_lending(|space| lends.then(|| unsafe { relay.lend(space, process, terms) }))
    }

    /// Looks at a system call that has just been served after an exit.
    pub(super) fn note_exit_for(&mut self, number: u64, arguments: [u64; 6]) {
        if !(self.may_relay() && self.process.is_quick(number, arguments)) {
            return;
        }
        let (now, relaying) = (Instant::now(), &mut self.exits.relaying);
        let close = relaying.streak.filter(|(at, _)| now - *at < relaying.gap);
        let count = close.map_or(1, |(_, count)| count + 1);
        relaying.streak = Some((now, count % STREAK));
        if count == STREAK {
            self.shared.lock().invite_caller();
        }
    }
}
