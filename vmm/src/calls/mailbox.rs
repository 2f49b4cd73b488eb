//! The host's side of the memory through which calls and replies travel.
//!
//! It holds one call at a time. A reply is collected before the next task starts, so no task can
//! damage another's argument or result, and a cancellation cannot hit the wrong call.

use std::sync::atomic::{AtomicU64, Ordering::*};

use orbit_guest_runtime::{abi, wire::checksum};

use super::Reply;
use crate::Entry;
use crate::machine::System;
use crate::updates::wire::Flaw;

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

impl System {
    /// Announces a call. The argument is within its limit, and no task is running.
    pub(super) fn publish(
        &self,
        ticket: u64,
        (entry, function): (Entry, u64),
        argument: &[u8],
        spare: u64,
    ) {
        let request = self.request();
        if !argument.is_empty() {
            self.slice(abi::ARGUMENT..abi::SYSTEM_END)
                .copy_from(argument);
        }
        request.entry.store(entry as usize as u64, Relaxed);
        request.function.store(function, Relaxed);
        request.argument_size.store(argument.len() as u64, Relaxed);
        request.spare.store(spare, Relaxed);
        request.ticket.store(ticket, Release);
    }

    pub(super) fn is_done(&self, ticket: u64) -> bool {
        self.reply().done.load(Acquire) == ticket
    }

    pub(super) fn has_posted(&self, ticket: u64) -> bool {
        self.reply().posted.load(Acquire) == ticket
    }

    pub(super) fn read_reply(&self) -> Result<Reply, Flaw> {
        let reply = self.reply();
        let bytes = load_bytes(&reply.result, &reply.result_size)
            .ok_or("the result's size is impossible")?;
        Ok(Reply {
            value: reply.value.load(Relaxed).cast_signed(),
            bytes,
        })
    }

    pub(super) fn read_outbox(&self) -> Result<Vec<u8>, Flaw> {
        let reply = self.reply();
        load_bytes(&reply.outbox, &reply.outbox_size)
            .filter(|message| checksum(message) == reply.outbox_sum.load(Relaxed))
            .ok_or("an update was overwritten on its way to the host")
    }
}
