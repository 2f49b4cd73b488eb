//! Building an update in scratch, and pushing it.

use std::ptr::NonNull;
use std::sync::atomic::{Ordering, fence};

use zerocopy::IntoBytes;

use crate::Exclusive;
use crate::abi::{self, PAGE, hypercall};
use crate::call::{Inside, Refusal, within};
use crate::wire::*;

type Result<T> = std::result::Result<T, Refusal>;

/// An update that the running call is building.
#[derive(Debug)]
pub struct UpdateBuilder {
    inside: Inside,
    /// The call that its scratch was granted to.
    ticket: u64,
    /// The used part of each extent.
    spans: Vec<Span>,
    /// The size of the last extent.
    room: u64,
    /// Whether the first extent is the call's spare page. Its address does not tell, since the page
    /// can be granted again once the host has released it.
    has_spare: bool,
    records: Vec<RawRecord>,
    size: usize,
}

impl UpdateBuilder {
    /// Starts an empty update.
    pub fn new() -> Result<Self> {
        let inside = Inside::require()?;
        let ticket = super::current_call();
        Ok(Self {
            inside,
            ticket,
            spans: Vec::new(),
            room: 0,
            has_spare: false,
            records: Vec::new(),
            size: 0,
        })
    }

    /// Adds a record of `size` zeros, and returns their place, which is aligned to 16 bytes and the
    /// same in the host. `target` and `extra` reach the host as they are.
    pub fn add(
        &mut self,
        kind: RecordKind,
        size: usize,
        target: u64,
        extra: u64,
    ) -> Result<NonNull<u8>> {
        let _turn = Exclusive::within(self.inside);
        self.check_call()?;
        if kind != RecordKind::Data && self.inside.request().privileged.load(Ordering::Relaxed) == 0
        {
            return Err(Refusal::NotPermitted);
        }
        within(
            "the update's size in bytes",
            self.size.saturating_add(size),
            MAX_UPDATE,
        )?;
        within(
            "the number of records in the update",
            self.records.len() + 1,
            MAX_RECORDS,
        )?;

        let address = self.allocate(size as u64)?;
        let place = NonNull::new(address as *mut u8).ok_or(Refusal::ScratchFull)?;
        // A large extent is always new, and zero already.
        if self.room < LARGE_EXTENT {
            // SAFETY: these bytes of scratch were just set aside.
            unsafe { place.write_bytes(0, size) };
        }
        self.size += size;
        self.records.push(RawRecord {
            kind: kind as u64,
            address,
            size: size as u64,
            target,
            extra,
        });
        Ok(place)
    }

    fn check_call(&self) -> Result<()> {
        if self.ticket == super::current_call() {
            return Ok(());
        }
        Err(Refusal::Invalid(
            "this update was begun in an earlier call, and ended with it",
        ))
    }

    fn allocate(&mut self, size: u64) -> Result<u64> {
        let size = size.max(1).next_multiple_of(ALIGN);
        if let Some(last) = self
            .spans
            .last_mut()
            .filter(|last| last.size + size <= self.room)
        {
            last.size += size;
            return Ok(last.address + last.size - size);
        }
        let spare = self.inside.request().spare.load(Ordering::Relaxed);
        let taken = &self.inside.persistent().spare_taken;
        let room = size
            .max((self.room * 4).min(64 << 20))
            .next_multiple_of(PAGE);
        let address = if room == PAGE && spare != 0 && taken.load(Ordering::Relaxed) != self.ticket
        {
            taken.store(self.ticket, Ordering::Relaxed);
            self.has_spare = true;
            spare
        } else {
            let granted = self.inside.hypercall(hypercall::SCRATCH, room, 0);
            u64::try_from(granted).map_err(|_| Refusal::ScratchFull)?
        };
        self.room = room;
        self.spans.push(Span { address, size });
        Ok(address)
    }

    /// Hands the update to the host. What the task writes to its scratch afterwards is not seen.
    pub fn push(mut self) -> Result<()> {
        let _turn = Exclusive::within(self.inside);
        self.check_call()?;
        let mut message = encode(&self.spans, &self.records);
        if !self.post(&mut message) && self.inside.send(hypercall::PUSH, message.as_bytes()) < 0 {
            return Err(Refusal::ScratchFull);
        }
        self.spans.clear();
        Ok(())
    }

    /// Sends an update that lies in the spare page through the outbox, which takes no exit.
    fn post(&self, message: &mut Vec<u8>) -> bool {
        let (request, reply) = (self.inside.request(), self.inside.reply());
        let &[Span { address, size }] = self.spans.as_slice() else {
            return false;
        };
        if !self.has_spare || message.len() + size as usize > abi::OUTBOX {
            return false;
        }
        // SAFETY: this is the used part of the spare page.
        message
            .extend_from_slice(unsafe { std::slice::from_raw_parts(address as _, size as usize) });
        fill_outbox(reply, message);
        self.inside
            .persistent()
            .posted
            .store(self.ticket, Ordering::Relaxed);
        reply.posted.store(self.ticket, Ordering::Release);
        // A host that goes to sleep sets `listening`, and then looks once more.
        fence(Ordering::SeqCst);
        if request.listening.load(Ordering::Relaxed) != 0 {
            self.inside.hypercall(hypercall::NOTIFY, 0, 0);
        }
        true
    }
}

impl Drop for UpdateBuilder {
    fn drop(&mut self) {
        let _turn = Exclusive::within(self.inside);
        // The VMM takes back a call's scratch when the call ends.
        if self.ticket == super::current_call() {
            for span in self.spans.iter().skip(self.has_spare.into()) {
                self.inside.hypercall(hypercall::DISCARD, span.address, 0);
            }
        }
    }
}
