//! The calls that wait for their turn, and which others may join them.

use std::{collections::VecDeque, ops::Deref, sync::Arc};

use super::{Call, Globals, Request, Ticket};
use crate::{Error, Limits, Result, limits::MAX_QUEUED_BYTES};

/// It reads as a list, oldest first.
#[derive(Debug, Default)]
pub(crate) struct Queue {
    calls: VecDeque<Call>,
    argument_bytes: usize,
    globals_bytes: u64,
}

impl Deref for Queue {
    type Target = VecDeque<Call>;
    fn deref(&self) -> &Self::Target {
        &self.calls
    }
}

impl Queue {
    /// Refuses a request that asks to be skipped, or has no room. `running` is the task in progress.
    pub(super) fn admit(
        &self,
        new: &Request,
        running: Option<&Call>,
        limits: &Limits,
    ) -> Result<()> {
        let (admission, ahead) = (new.admission, usize::from(running.is_some()) + self.len());
        let same = |call: &Call| {
            (call.code.0 as usize, call.code.1) == (new.entry as usize, new.function)
                && call.argument == new.argument
        };
        if admission.skip_if_busy && ahead > 0
            || admission.skip_if_same && running.into_iter().chain(&self.calls).any(same)
        {
            return Err(Error::Skipped);
        }
        let full = ahead > limits.queue_length
            || self.argument_bytes + new.argument.len() > MAX_QUEUED_BYTES
            || new.globals && self.globals_bytes >= limits.memory.max(MAX_QUEUED_BYTES as u64);
        if full && (!admission.replace_queued || self.is_empty()) {
            return Err(Error::QueueFull {
                calls: self.len(),
                bytes: self.argument_bytes,
                globals: self.globals_bytes,
            });
        }
        Ok(())
    }

    pub(super) fn push(&mut self, call: Call) {
        self.argument_bytes += call.argument.len();
        self.globals_bytes += call.globals.as_ref().map_or(0, |globals| globals.1);
        self.calls.push_back(call);
    }

    pub(crate) fn pop(&mut self) -> Option<Call> {
        self.take(0)
    }

    pub(super) fn remove(&mut self, ticket: &Arc<Ticket>) -> Option<Call> {
        self.take((self.iter()).position(|call| Arc::ptr_eq(&call.ticket, ticket))?)
    }

    fn take(&mut self, index: usize) -> Option<Call> {
        let call = self.calls.remove(index)?;
        self.argument_bytes -= call.argument.len();
        self.globals_bytes -= call.globals.as_ref().map_or(0, |globals| globals.1);
        Some(call)
    }

    /// Takes the first call's globals, and leaves the call.
    pub(crate) fn take_globals(&mut self) -> Option<Box<Globals>> {
        let globals = self.calls.front_mut()?.globals.take();
        globals.inspect(|globals| self.globals_bytes -= globals.1)
    }

    pub(super) fn globals_bytes(&self) -> u64 {
        self.globals_bytes
    }
}

#[cfg(test)]
mod tests;
