//! The guest's requests that are not Linux's. Their arguments are as untrusted as any.

use orbit_guest_runtime::abi::hypercall;

use super::Runner;
use super::exits::{Ending, Panic};
use crate::calls::Stop;
use crate::limits::MAX_RESULT;
use crate::machine::FIRST_THREAD;
use crate::program::Symbols;
use crate::updates::Extent;
use crate::updates::wire::{self, CheckedRecord, Flaw};
use crate::{Access, Cause, Error, Update, log};

const MAX_MESSAGE: u64 = 4096;
const NO_ROOM: i64 = -libc::ENOMEM as i64;

impl From<Flaw> for Ending {
    fn from(flaw: Flaw) -> Self {
        Self::Stopped(Stop::Flaw(flaw))
    }
}

impl Runner<'_> {
    /// Serves `number` if it is a hypercall.
    pub(super) fn hypercall(
        &mut self,
        number: u64,
        [first, second, ..]: [u64; 6],
    ) -> Option<Result<i64, Ending>> {
        Some(match number {
            hypercall::IDLE => {
                self.exits.went_idle = true;
                Ok(0)
            }
            // The thread looks at the mailbox after every exit.
            hypercall::NOTIFY => Ok(0),
            hypercall::SCRATCH => Ok(self.grant_scratch(first)),
            hypercall::DISCARD => {
                let extent = self.shared.lock().take_grant(first);
                drop(extent);
                Ok(0)
            }
            hypercall::PUSH => self
                .fetch(first, second, wire::MAX_TABLE)
                .and_then(|table| self.push(&table)),
            hypercall::RESULT => self.fetch(first, second, MAX_RESULT).map(|bytes| {
                let mut result = Some(bytes);
                if let Some(running) = &mut self.shared.lock().running {
                    std::mem::swap(&mut running.large_result, &mut result);
                }
                0
            }),
            hypercall::PANIC_BEGINS => {
                let message = self.message(first, second);
                self.panic_begins(message);
                Ok(0)
            }
            hypercall::PANICKED => Err(Ending::Crashed {
                cause: Cause::Panic,
                address: None,
                message: self.message(first, second),
            }),
            hypercall::REVERT => (self.machine.space.settle_areas())
                .and_then(|()| self.show_again())
                .map(|()| 0)
                .map_err(Ending::from),
            hypercall::KEPT_BLOCKS if self.machine.space.keeps_pointer_into_areas() => {
                Err(crate::machine::kept::kept_container().into())
            }
            hypercall::KEPT_BLOCKS => Ok(0),
            hypercall::MAY_BE_WRITING => Ok(self.machine.threads.may_be_writing(first).into()),
            hypercall::NEXT_UNFLUSHED => {
                Ok((self.machine.space.next_unflushed(first)).map_or(0, u64::cast_signed))
            }
            hypercall::NOT_FLUSHED => {
                self.note_unflushed_output();
                Ok(0)
            }
            hypercall::BAD_FREE => Err(Ending::crash(Cause::InvalidFree, Some(first))),
            hypercall::FOREIGN_ALLOCATOR if self.machine.space.booting => {
                let name =
                    Symbols::foreign_allocator_name().unwrap_or("one that does not use malloc");
                Err(Error::Unsupported(format!(
                    "the program's #[global_allocator] is {name}, which cannot serve an orbit as it \
                     is: wrap it in `orbit::Allocator`"
                ))
                .into())
            }
            _ => return None,
        })
    }

    /// A thread's panic may end the call much later, in another thread and in other words.
    fn panic_begins(&mut self, message: String) {
        self.inspector.panic_begins(&mut self.machine);
        let (call, thread) = (self.current_call(), self.machine.threads.number);
        let earlier = self.exits.panic.take().filter(|it| it.call == call);
        let mut origin = earlier.and_then(|it| it.origin);
        if thread != FIRST_THREAD && origin.is_none() {
            log!(
                WARN,
                self.shared,
                thread,
                "a task's thread panicked: {message:?}"
            );
            origin = Some((thread, message.clone()));
        }
        self.exits.panic = Some(Panic {
            call,
            thread,
            message,
            origin,
            backtrace: self.machine.backtrace(),
        });
    }

    pub(super) fn show_again(&mut self) -> crate::Result<()> {
        if let Some(running) = &self.shared.lock().running {
            self.machine.space.show_again(&running.call.snapshots)?;
        }
        Ok(())
    }

    fn fetch(&mut self, address: u64, size: u64, limit: usize) -> Result<Vec<u8>, Ending> {
        if size > limit as u64 {
            return Err("a message to the host is impossibly large".into());
        }
        let mut bytes = Vec::new();
        (bytes.try_reserve_exact(size as usize)).map_err(|_| Error::Os {
            action: "make room for what the task sent",
            errno: libc::ENOMEM,
        })?;
        bytes.resize(size as usize, 0);
        let read = self.machine.space.read(address, &mut bytes);
        read.map(|()| bytes)
            .map_err(|miss| Ending::of_miss(miss, address, Access::Read))
    }

    fn message(&mut self, address: u64, size: u64) -> String {
        let bytes = self
            .fetch(address, size.min(MAX_MESSAGE), usize::MAX)
            .unwrap_or_default();
        String::from_utf8_lossy(&bytes).into_owned()
    }

    fn grant_scratch(&mut self, size: u64) -> i64 {
        let limit = self.shared.lock().limits.memory;
        let extent = self.shared.scratch.grant(size, limit);
        let mut state = self.shared.lock();
        let (Some(running), Some(extent)) = (&mut state.running, extent) else {
            return NO_ROOM;
        };
        let address = extent.address();
        running.grants.push(extent);
        address.cast_signed()
    }

    fn push(&mut self, table: &[u8]) -> Result<i64, Ending> {
        let table = wire::decode(table, self.shared.privileged)?;
        let mut state = self.shared.lock();
        // An update in the outbox came first.
        state.advance();
        let (spans, limit) = (table.spans.iter(), state.limits.memory);
        let taken: Vec<_> = spans.map(|span| state.take_grant(span.address)).collect();
        drop(state);
        let check = |(extent, span): (Option<Extent>, &wire::Span)| {
            extent.filter(|extent| span.size <= extent.size())
        };
        let extents: Option<Vec<_>> = taken.into_iter().zip(&table.spans).map(check).collect();
        let mut extents = extents.ok_or("an update lies in scratch that it was not given")?;
        // Even an empty update takes a page, so that the limit bounds their number.
        if extents.is_empty() {
            let Some(page) = self.shared.scratch.grant(1, limit) else {
                return Ok(NO_ROOM);
            };
            extents.push(page);
        }
        extents[0].carry((table.records.len() * size_of::<CheckedRecord>()) as u64);
        for (extent, span) in extents.iter_mut().zip(&table.spans) {
            extent.take_from_guest(span.size)?;
        }
        let update = Update::new(table.records, extents);
        let unwanted = self.shared.lock().deliver(update);
        drop(unwanted);
        Ok(0)
    }
}
