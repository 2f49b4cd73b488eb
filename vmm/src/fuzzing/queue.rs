//! Callers use the queue while a guest writes what it likes to the mailbox.
//!
//! The input is a script of steps by the callers, by the guest and by the orbit's thread. This file
//! plays the last two.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use orbit_guest_runtime::abi;

use crate::calls::{Purpose, Running, Shared, Stop, mailbox::Mailbox};
use crate::updates::wire::{RawRecord, Span, encode, fill_outbox, store_bytes};
use crate::{Admission, Config, Error, Future, Orbit, PAGE, Request};

const QUEUE_LENGTH: usize = 6;
const SCRATCH: u64 = 4 * PAGE;

struct Script<'a>(std::slice::Iter<'a, u8>);

impl Script<'_> {
    fn byte(&mut self) -> u8 {
        self.0.next().copied().unwrap_or(0)
    }
}

/// A call, and what must come of it.
struct Made {
    future: Future,
    cancelled: bool,
    /// The guest wrote nonsense during its turn, so its result may be anything.
    tainted: bool,
}

struct World {
    orbit: Orbit,
    shared: Arc<Shared>,
    /// A call's parameter is its index here.
    calls: Vec<Option<Made>>,
    held: Vec<crate::Update>,
}

extern "C" fn never_run(_: u64) -> i64 {
    0
}

/// Runs the script in `input`, and returns how many calls returned and how many updates arrived.
///
/// # Errors
///
/// Fails if the kernel refuses the memory.
pub fn queue(input: &[u8]) -> crate::Result<(u64, u64)> {
    let mut config = Config::default();
    (config.limits.queue_length, config.limits.memory) = (QUEUE_LENGTH, SCRATCH);
    config.privileged = input.len().is_multiple_of(2);
    let shared = Shared::new(&mut config, crate::control::Hooks::boxed)?;
    let mut state = shared.lock();
    // Inputs must mean the same in every run.
    state.mailbox = Mailbox::starting_at(1 << 40 | 0x5555);
    state.views.shown = Some(Vec::new());
    state.lifecycle.returned(Purpose::Init);
    drop(state);

    let orbit = Orbit {
        shared: shared.clone(),
    };
    let mut world = World {
        orbit,
        shared,
        calls: Vec::new(),
        held: Vec::new(),
    };
    let mut script = Script(input.iter());
    while script.0.len() > 0 {
        world.step(&mut script);
        assert!(world.shared.lock().queue.len() <= QUEUE_LENGTH);
    }
    world.finish()
}

impl World {
    fn step(&mut self, script: &mut Script<'_>) {
        let (step, detail) = (script.byte(), script.byte());
        let recent = self.calls.len().wrapping_sub(1 + usize::from(detail % 8));
        let chosen = self.calls.get_mut(recent);
        match (step % 16, chosen) {
            (0..=2, _) => self.call(detail),
            (3, Some(Some(made))) => made.cancelled |= matches!(made.future.cancel(), Ok(true)),
            (4, Some(Some(made))) => self
                .held
                .extend(made.future.pull(Some(Duration::ZERO)).ok().flatten()),
            (5, Some(made)) if detail >= 192 => *made = None,
            (5, _) => self.release_updates(),
            (6..=8, _) => self.reply(),
            (9, _) => self.fill_outbox(detail),
            (10, _) => self
                .shared
                .system
                .reply()
                .posted
                .store(self.ticket(), Relaxed),
            (11 | 12, _) => self.scribble(detail, script),
            _ => self.serve(),
        }
    }

    fn call(&mut self, detail: u8) {
        let request = Request {
            entry: never_run,
            function: self.calls.len() as u64,
            argument: vec![detail; detail.into()],
            admission: Admission {
                skip_if_busy: detail % 16 == 1,
                skip_if_same: detail % 16 == 2,
                replace_queued: detail % 16 == 3,
            },
            unbind: false,
            globals: false,
            writers_held: false,
            fails_if_changed: false,
            caller_stack: 0,
            keeps_updates: detail % 16 != 4,
        };
        match self.orbit.call(request, 0, |_| Ok(())) {
            Ok(future) => self.calls.push(Some(Made {
                future,
                cancelled: false,
                tainted: false,
            })),
            Err(error) => assert!(matches!(error, Error::Skipped | Error::QueueFull { .. })),
        }
    }

    fn ticket(&self) -> u64 {
        self.shared.system.request().ticket.load(Relaxed)
    }

    /// Returns the parameter, as a sound task.
    fn reply(&self) {
        let (request, reply) = (self.shared.system.request(), self.shared.system.reply());
        let parameter = request.function.load(Relaxed);
        store_bytes(&reply.result, &parameter.to_ne_bytes());
        reply.result_size.store(8, Relaxed);
        reply.value.store(parameter, Relaxed);
        reply.done.store(self.ticket(), Relaxed);
    }

    fn fill_outbox(&self, size: u8) {
        let (request, reply) = (self.shared.system.request(), self.shared.system.reply());
        let (address, size) = (request.spare.load(Relaxed), u64::from(size));
        let record = RawRecord {
            kind: 0,
            address,
            size,
            target: 0,
            extra: 0,
        };
        let mut message = encode(&[Span { address, size }], &[record]);
        message.resize(message.len() + size as usize, 7);
        fill_outbox(reply, &message);
    }

    fn scribble(&mut self, place: u8, script: &mut Script<'_>) {
        let (request, reply) = (self.shared.system.request(), self.shared.system.reply());
        let head = [
            &reply.done,
            &reply.posted,
            &reply.value,
            &reply.result_size,
            &reply.outbox_size,
        ];
        let words: Vec<&AtomicU64> = head
            .into_iter()
            .chain(&reply.result[..1])
            .chain(&reply.outbox[..14])
            .collect();
        let word = words[usize::from(place) % words.len()];
        let small = u64::from(script.byte());
        let value = match script.byte() % 8 {
            0 => self.ticket() - self.ticket().min(small % 2),
            1 => request.spare.load(Relaxed) + small * 16,
            2 => small,
            3 => !small,
            4 => small << 5,
            5 => abi::OUTBOX as u64 + 128 - small,
            _ => word.load(Relaxed) ^ 1 << (8 + small % 56),
        };
        word.store(value, Relaxed);
        if let Some(Some(made)) = self.calls.get_mut(request.function.load(Relaxed) as usize) {
            made.tainted = true;
        }
    }

    /// Ends a call that is marked to stop, as the orbit's thread would.
    fn serve(&self) {
        let mut state = self.shared.lock();
        state.advance();
        match (state.running.as_ref().and_then(Running::stop_reason)).cloned() {
            Some(Stop::Error(error)) => state.finish(Err(error)),
            Some(other) => state.finish(Err(Error::Encoding(format!("{other:?}")))),
            None => {}
        }
        state.advance();
    }

    fn release_updates(&mut self) {
        let scratch = self.shared.scratch.addresses();
        for update in self.held.drain(..) {
            for record in update.records() {
                let start = record.bytes.as_ptr() as u64;
                assert!(scratch.contains(&start) && record.bytes.len() as u64 <= PAGE);
                assert!(self.shared.privileged || record.kind == crate::RecordKind::Data);
                std::hint::black_box(record.bytes.to_vec());
            }
        }
    }

    fn finish(mut self) -> crate::Result<(u64, u64)> {
        self.orbit.destroy()?;
        self.serve();
        for (index, made) in (0_i64..).zip(self.calls.drain(..)) {
            let Some(Made {
                future,
                cancelled,
                tainted,
            }) = made
            else {
                continue;
            };
            match future.wait(Some(Duration::ZERO)) {
                Ok(None) => panic!("call {index} never ends"),
                Ok(Some(reply)) => {
                    assert!(!cancelled, "the cancel of call {index} was lost");
                    assert!(tainted || reply.value == index && reply.bytes == index.to_ne_bytes());
                }
                Err(error) => assert!(!cancelled || matches!(error, Error::Cancelled)),
            }
            while let Ok(Some(update)) = future.pull(Some(Duration::ZERO)) {
                self.held.push(update);
            }
        }
        self.release_updates();
        let mut state = self.shared.lock();
        state.mailbox.spare = None;
        assert!(
            self.shared.scratch.grant(SCRATCH, SCRATCH).is_some(),
            "scratch has leaked"
        );
        Ok((state.stats.returned, state.stats.updates))
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn every_call_ends_with_its_own_outcome_whatever_the_guest_writes() {
        let mut random = fastrand::Rng::with_seed(6);
        let (mut returned, mut updates) = (0, 0);
        for _ in 0..2000 {
            let mut script = vec![0; random.usize(..400)];
            random.fill(&mut script);
            let counts = super::queue(&script).unwrap();
            (returned, updates) = (returned + counts.0, updates + counts.1);
        }
        assert!(returned > 5000 && updates > 200, "{returned} and {updates}");
    }
}
