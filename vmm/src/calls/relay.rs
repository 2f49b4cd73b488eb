//! Quick system calls, carried out by a caller that polls anyway, so that they take no exit.
//!
//! ```text
//! guest's entry stub        polling caller                   orbit's thread
//!                                                            lends its state, enters the guest
//! writes the call, spins -> takes the loan's lock
//!                           carries it out, or declines
//! goes on, or exits      <- writes the answer, unlocks
//!                                                            takes the loan back, after any exit
//! ```
//!
//! The guest also exits if it tires of waiting. Taking the loan back waits for the caller, so the orbit's
//! thread then finds the call either answered or untouched, and it is never made twice.

use std::marker::PhantomData;
use std::sync::Mutex;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use orbit_guest_runtime::abi;
use orbit_process::heap_bypass::HeapBypass;
use orbit_syscalls::{Process, RunningGuest};

use super::{ClockRate, Shared};
use crate::machine::Space;
use crate::{Access, lock};

/// How often the guest looks for an answer: for about half as long as an exit takes on `kvm_pvm`.
const POLLS: u64 = 800;

/// What the orbit's thread has no use for while it is in the guest.
#[derive(Debug)]
struct Lent {
    space: *const Space,
    process: *const Process,
    terms: Terms,
}

// SAFETY: neither belongs to a thread, and their owner keeps off them until it has the lock again.
unsafe impl Send for Lent {}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Terms {
    /// The only call for which the process is ready, if it differs from call to call.
    pub(crate) call: Option<u64>,
    pub(crate) clock: Option<ClockRate>,
}

#[derive(Debug, Default)]
pub(crate) struct Relay(Mutex<Option<Lent>>);

/// Dropping it takes back what was lent.
#[derive(Debug)]
pub(crate) struct Loan<'a>(&'a Relay, PhantomData<(&'a Space, &'a mut Process)>);

impl Drop for Loan<'_> {
    fn drop(&mut self) {
        *lock(&self.0.0) = None;
    }
}

impl Relay {
    /// # Safety
    ///
    /// The loan is dropped, and until then this thread does not use `space`.
    pub(crate) unsafe fn lend<'a>(
        &'a self,
        space: &'a Space,
        process: &'a mut Process,
        terms: Terms,
    ) -> Loan<'a> {
        *lock(&self.0) = Some(Lent {
            space,
            process,
            terms,
        });
        Loan(self, PhantomData)
    }
}

struct Memory<'a>(&'a Space);

// SAFETY: `find_ready` gives only ranges that the task could access itself, and the address space
// loses none while it is lent.
unsafe impl RunningGuest for Memory<'_> {
    fn find(&self, address: u64, len: usize, access: orbit_syscalls::Access) -> Option<u64> {
        let access = match access {
            orbit_syscalls::Access::Read => Access::Read,
            orbit_syscalls::Access::Write => Access::Write,
        };
        self.0.find_ready(address, len, access)
    }

    fn is_empty_string(&self, address: u64) -> bool {
        self.0.find_ready(address, 1, Access::Read).is_some()
            && self.0.peek_value(address) == Some(0_u8)
    }
}

impl Shared {
    /// Tells the guest whether a caller attends to its system calls.
    #[inline]
    pub(super) fn attend_relay(&self, attends: bool) {
        let (polls, wanted) = (
            &self.system.request().relay_polls.0,
            POLLS * u64::from(attends),
        );
        if polls.load(Relaxed) != wanted {
            polls.store(wanted, Relaxed);
        }
    }

    /// Attends, and answers or declines what the guest asks, if anything. Returns whether it has answered.
    #[inline]
    pub(super) fn serve_relay(&self) -> bool {
        self.attend_relay(true);
        self.system.reply().relay.state.load(Relaxed) == abi::Relay::ASKED && self.serve_asked()
    }

    fn serve_asked(&self) -> bool {
        let (relay, _bypass) = (&self.system.reply().relay, HeapBypass::enter());
        let lent = lock(&self.relay.0);
        // Before the lock, the guest may have left and come back.
        if relay.state.load(Acquire) != abi::Relay::ASKED {
            return false;
        }
        let answer = lent.as_ref().and_then(|lent| self.carry_out(lent, relay));
        if let Some(answer) = answer {
            relay.value.store(answer.cast_unsigned(), Relaxed);
        }
        let state = answer.map_or(abi::Relay::IDLE, |_| abi::Relay::ANSWERED);
        relay.state.store(state, Release);
        answer.is_some()
    }

    fn carry_out(&self, lent: &Lent, relay: &abi::Relay) -> Option<i64> {
        let request = self.system.request();
        let is_ready = (lent.terms.call).is_none_or(|call| call == self.published.load(Relaxed));
        if !is_ready || self.descriptors_changed.load(Acquire) {
            return None;
        }
        // SAFETY: they stay lent for as long as our caller holds the lock.
        let (space, process) = unsafe { (&*lent.space, &*lent.process) };
        let arguments = relay.arguments.each_ref().map(|word| word.load(Relaxed));
        let answer = process.call_quickly(&Memory(space), relay.value.load(Relaxed), arguments)?;
        // The guest's clock must not lag behind the times of a file.
        lent.terms.clock.inspect(|rate| rate.renew(&request.clock));
        Some(answer)
    }

    /// The answer that came too late to keep the guest from its exit, if one did. The loan has ended.
    pub(crate) fn take_late_answer(&self) -> Option<i64> {
        let relay = &self.system.reply().relay;
        let state = relay.state.swap(abi::Relay::IDLE, Acquire);
        if state == abi::Relay::ASKED {
            // The caller has lost its processor. The guest stops waiting for it until it is back.
            self.attend_relay(false);
        }
        (state == abi::Relay::ANSWERED).then(|| relay.value.load(Relaxed).cast_signed())
    }
}
