//! Signal state that is recorded and reported back, and never reaches the kernel.
//!
//! Handlers do not run. A signal that the task sends itself ends it, unless it is ignored, is
//! harmless by default, or is blocked, in which case it waits. A [forked child](crate::child) differs.

use std::collections::BTreeMap;

use syscalls::Errno;

use super::Call;
use crate::End;
use crate::outcome::{Failure, Result, fail};

const SET_SIZE: u64 = 8;
pub(super) const UNSTOPPABLE: u64 = bit(libc::SIGKILL) | bit(libc::SIGSTOP);
/// Ignored by default, or part of job control, which an orbit does not have.
pub(crate) const HARMLESS: u64 = bit(libc::SIGCHLD)
    | bit(libc::SIGURG)
    | bit(libc::SIGWINCH)
    | bit(libc::SIGCONT)
    | bit(libc::SIGSTOP)
    | bit(libc::SIGTSTP)
    | bit(libc::SIGTTIN)
    | bit(libc::SIGTTOU);
const NO_STACK: [u64; 3] = [0, libc::SS_DISABLE as u64, 0];

pub(crate) const fn bit(signal: i32) -> u64 {
    1 << (signal - 1)
}

#[derive(Debug, Default)]
pub(crate) struct Signals {
    /// The kernel's `struct sigaction`, which begins with the handler.
    pub(crate) actions: BTreeMap<i32, [u64; 4]>,
}

#[derive(Debug, Default)]
pub(crate) struct ThreadSignals {
    pub(crate) blocked: u64,
    pending: u64,
    pub(crate) stack: Option<[u64; 3]>,
    pub(crate) of_child: crate::child::ChildSignals,
}

impl ThreadSignals {
    pub(crate) fn for_child(&self) -> Self {
        Self {
            blocked: self.blocked,
            ..Self::default()
        }
    }

    pub(crate) fn set_blocked(&mut self, blocked: u64) {
        self.blocked = blocked & !UNSTOPPABLE;
    }

    pub(crate) fn alternate_stack(&self) -> Option<u64> {
        self.stack.map(|[start, ..]| start)
    }

    fn deliver(&mut self, Signals { actions }: &Signals) -> Result {
        let due = self.pending & !self.blocked & !HARMLESS;
        self.pending &= self.blocked;
        let ignored =
            |signal| (actions.get(&signal)).is_some_and(|action| action[0] == libc::SIG_IGN as u64);
        match (1..=64).find(|&signal| due & bit(signal) != 0 && !ignored(signal)) {
            Some(signal) => Err(Failure::Ended(End::Signal(signal))),
            None => Ok(0),
        }
    }
}

impl Call<'_> {
    pub(super) fn signal_action(&mut self, signal: i32, new: u64, old: u64, size: u64) -> Result {
        if size != SET_SIZE
            || !(1..=64).contains(&signal)
            || (new != 0 && bit(signal) & UNSTOPPABLE != 0)
        {
            return fail(Errno::EINVAL);
        }
        let actions = &mut self.process.signals.actions;
        let previous = actions.get(&signal).copied().unwrap_or_default();
        if let Some(action) = self.guest.get_optional(new)? {
            actions.insert(signal, action);
        }
        self.guest.put_optional(old, &previous)
    }

    pub(super) fn signal_mask(&mut self, how: i32, new: u64, old: u64, size: u64) -> Result {
        if size != SET_SIZE {
            return fail(Errno::EINVAL);
        }
        let signals = &mut self.process.threads.current_mut().signals;
        let previous = signals.blocked;
        if let Some(set) = self.guest.get_optional::<u64>(new)? {
            let blocked = match how {
                libc::SIG_BLOCK => previous | set,
                libc::SIG_UNBLOCK => previous & !set,
                libc::SIG_SETMASK => set,
                _ => return fail(Errno::EINVAL),
            };
            signals.set_blocked(blocked);
        }
        signals.deliver(&self.process.signals)?;
        self.guest.put_optional(old, &previous)
    }

    pub(super) fn pending_signals(&mut self, into: u64, size: u64) -> Result {
        if size != SET_SIZE {
            return fail(Errno::EINVAL);
        }
        (self.guest).put(into, &self.process.threads.current().signals.pending)
    }

    pub(super) fn signal_stack(&mut self, new: u64, old: u64) -> Result {
        let signals = &mut self.process.threads.current_mut().signals;
        let previous = signals.stack.unwrap_or(NO_STACK);
        if let Some(stack) = self.guest.get_optional::<[u64; 3]>(new)? {
            signals.stack = (stack[1] & NO_STACK[1] == 0).then_some(stack);
        }
        self.guest.put_optional(old, &previous)
    }

    /// Signals the thread with this id, which must be one of the task's.
    pub(super) fn raise(&mut self, id: i32, signal: i32) -> Result {
        match (signal, self.process.threads.find_mut(id)) {
            (..0 | 65.., _) => fail(Errno::EINVAL),
            (_, None) => fail(Errno::EPERM),
            (0, _) => Ok(0),
            (_, Some(thread)) => {
                thread.signals.pending |= bit(signal);
                thread.signals.deliver(&self.process.signals)
            }
        }
    }
}
