//! The host's side of the memory through which calls and replies travel.
//!
//! It holds one call at a time. A reply is collected before the next task starts, so no task can
//! damage another's argument or result, and a cancellation cannot hit the wrong call.

use std::hash::{BuildHasher, RandomState};
use std::sync::atomic::{AtomicU64, Ordering::*};

use orbit_guest_runtime::abi;
use orbit_guest_runtime::wire::{checksum, store_bytes};

use super::{Call, ClockRate, Reply, Shared};
use crate::updates::Extent;
use crate::updates::wire::{self, Flaw};
use crate::{PAGE, Update};

/// Copies out `size` bytes, if there are that many.
fn load_bytes(words: &[AtomicU64], size: &AtomicU64) -> Option<Vec<u8>> {
    let size = size.load(Relaxed) as usize;
    let words = words.get(..size.div_ceil(8))?;
    let mut bytes = Vec::with_capacity(words.len() * 8);
    words
        .iter()
        .for_each(|word| bytes.extend_from_slice(&word.load(Relaxed).to_ne_bytes()));
    bytes.truncate(size);
    Some(bytes)
}

#[derive(Debug)]
pub(crate) struct Mailbox {
    /// Set once a task has read the clock.
    pub(crate) clock: Option<ClockRate>,
    /// The page of scratch for a call's first update.
    pub(crate) spare: Option<Extent>,
    expected: Expected,
}

/// What may still come of the call in the mailbox. A caller polls a copy, without the lock.
#[derive(Clone, Copy, Debug)]
pub(super) struct Expected {
    number: u64,
    update: bool,
}

impl Expected {
    pub(super) fn has_reply(self, reply: &abi::Reply) -> bool {
        reply.done.load(Acquire) == self.number
    }

    pub(super) fn has_update(self, reply: &abi::Reply) -> bool {
        self.update && reply.posted.load(Acquire) == self.number
    }
}

impl Shared {
    /// Starts to fetch the request's cache line from the guest, so that a call soon after need not wait.
    #[inline]
    pub(crate) fn expect_call(&self) {
        let line = &self.system.request().ticket;
        // SAFETY: a prefetch changes nothing, and a processor that lacks this one passes over it.
        unsafe {
            std::arch::asm!("prefetchw [{}]", in(reg) line, options(nostack, preserves_flags))
        };
    }
}

impl Mailbox {
    /// Numbers start at random, so that a wild write is unlikely to pass for a reply.
    pub(super) fn new() -> Self {
        Self::starting_at(RandomState::new().hash_one(0))
    }

    pub(crate) fn starting_at(number: u64) -> Self {
        let update = false;
        Self {
            clock: None,
            spare: None,
            expected: Expected { number, update },
        }
    }

    pub(super) fn expected(&self) -> Expected {
        self.expected
    }

    /// Announces a call. Its argument is within the limit, and no task is running.
    pub(super) fn publish(&mut self, shared: &Shared, call: &Call, memory_limit: u64) {
        let request = shared.system.request();
        if self.spare.is_none() {
            self.spare = shared.scratch.grant(PAGE, memory_limit);
        }
        self.clock.inspect(|rate| rate.renew(&request.clock));
        // A needless write would take a second cache line from the guest.
        let spare = self.spare.as_ref().map_or(0, Extent::address);
        for (word, value) in [
            (&request.float_modes, call.float_modes),
            (&request.spare, spare),
        ] {
            if word.load(Relaxed) != value {
                word.store(value, Relaxed);
            }
        }
        // Zero means that there is no call.
        let (number, update) = (self.expected.number.wrapping_add(1).max(1), true);
        self.expected = Expected { number, update };
        match call.argument.len() <= abi::SHORT_ARGUMENT {
            true => store_bytes(&request.short_argument, &call.argument),
            false => (shared.system.slice(abi::ARGUMENT..abi::ORIGINALS)).copy_from(&call.argument),
        }
        request.entry.store(call.code.0 as usize as u64, Relaxed);
        request.function.store(call.code.1, Relaxed);
        (request.argument_size).store(call.argument.len() as u64, Relaxed);
        request.ticket.store(number, Release);
        shared.published.store(number, Relaxed);
    }

    pub(super) fn read_reply(reply: &abi::Reply) -> Result<Reply, Flaw> {
        let bytes = load_bytes(&reply.result, &reply.result_size);
        Ok(Reply {
            value: reply.value.load(Relaxed).cast_signed(),
            bytes: bytes.ok_or("the result's size is impossible")?,
        })
    }

    /// Moves the update in the outbox to the spare page.
    pub(super) fn take_update(&mut self, shared: &Shared) -> Result<Update, Flaw> {
        let reply = shared.system.reply();
        let message = load_bytes(&reply.outbox, &reply.outbox_size)
            .filter(|message| checksum(message) == reply.outbox_sum.load(Relaxed))
            .ok_or("an update was overwritten on its way to the host")?;
        let table = wire::decode(&message, shared.privileged)?;
        let fits = |spare: &mut Extent| {
            let (address, size) = (spare.address(), table.rest.len() as u64);
            table.spans == [wire::Span { address, size }] && size <= spare.size()
        };
        let spare = self.spare.take_if(fits);
        let mut spare = spare.ok_or("an update is not where it was told to be")?;
        spare.fill(table.rest);
        self.expected.update = false;
        Ok(Update::new(table.records, vec![spare]))
    }
}
