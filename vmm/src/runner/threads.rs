//! Gives the task's threads their turns, and sees to those that outlive their call.

use std::collections::BTreeSet;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use orbit_syscalls::{NewThread, Resume, Turn};

use super::Runner;
use super::exits::Ending;
use super::system_calls::Task;
use crate::machine::FIRST_THREAD;
use crate::{Cause, Error, Result, log};

/// How soon a thread whose turn is over is interrupted again, if it could not be suspended.
const RETRY: Duration = Duration::from_micros(50);
/// The processor time that threads get to come to rest in, once their task has returned.
const SETTLING: Duration = Duration::from_millis(100);
/// The same where the call fails if they do not. Merely starting a large pool can take the former.
const SETTLING_WITH_STORE: Duration = Duration::from_secs(1);

/// What the orbit's thread remembers of the task's.
#[derive(Debug, Default)]
pub(super) struct Company {
    /// Whether the last exit was the alarm's doing.
    pub(super) interrupted: bool,
    /// The processor time at which the first thread stops waiting for the others to settle.
    settle_by: Duration,
    /// An address in each stack that a thread has had, if the threads end with their call.
    stacks: BTreeSet<u64>,
    /// Whether a call of this life has left threads that were then ended.
    pub(super) has_ended_some: bool,
}

impl Runner<'_> {
    /// Decides which thread goes on. Returns whether it is ready to enter the guest.
    pub(super) fn take_turn(&mut self) -> Result<bool, Ending> {
        let (now, threads) = (Instant::now(), self.process.threads());
        let interrupted = self.company.interrupted;
        if threads.can_continue() && !self.machine.can_switch(interrupted) {
            self.interrupt_turn(now + RETRY);
            return Ok(true);
        }
        if std::mem::take(&mut self.company.interrupted) {
            threads.set_spinning(self.machine.is_spinning());
        }
        if threads.is_settling() && self.shared.system.cpu_time() >= self.company.settle_by {
            threads.stop_settling();
        }
        let (number, resume) = match threads.choose(now, self.inspector.favourite()) {
            Turn::Run(number, resume) => (number, resume),
            stuck => return self.wait_for_a_thread(stuck).map(|()| false),
        };
        self.machine.switch_to(number, false)?;
        self.interrupt_turn(now);
        match (resume, self.machine.threads.current.waits_in.take()) {
            (Resume::Answer(answer), _) => self.answer(answer),
            (Resume::Repeat, Some((number, arguments))) => self.serve_call(number, arguments)?,
            _ => return Ok(true),
        }
        Ok(false)
    }

    /// Sets the alarm for the end of the turn, or for `earliest` if that is later.
    fn interrupt_turn(&mut self, earliest: Instant) {
        if let Some(at) = self.process.threads().preempt_at() {
            self.shared.lock().thread.set_alarm_by(at.max(earliest));
        }
        self.ask_for_settling();
    }

    /// Tells the guest whether its task can return without an exit.
    fn ask_for_settling(&mut self) {
        let settle = !self.company.stacks.is_empty() || self.process.threads().need_settling();
        (self.shared.system.request().settle).store(settle.into(), Relaxed);
    }

    fn wait_for_a_thread(&mut self, turn: Turn) -> Result<(), Ending> {
        if turn == Turn::Deadlock {
            self.machine.switch_to(FIRST_THREAD, false)?;
        }
        let first_pointer = self.machine.space.image().thread_pointer;
        let (threads, inspector) = (self.process.threads(), &mut *self.inspector);
        let mut task = Task::new(
            self.shared,
            &mut self.machine,
            inspector,
            &mut self.watchdog,
        );
        if threads.break_a_lock(&mut task, first_pointer) {
            return Ok(());
        }
        // A child may yet get a signal.
        if turn == Turn::Deadlock && self.child.is_none() {
            let waits: Vec<_> = threads.endless_waits().collect();
            return Err(self.deadlock(&waits));
        }
        threads.idle();
        Ok(())
    }

    pub(super) fn start_thread(&mut self, new: NewThread) -> Result<()> {
        if self.machine.space.image().lazy {
            self.company.stacks.insert(new.stack - 1);
        }
        self.machine.add_thread(new)
    }

    /// What to do about a crash that a stale table of Rust's threads could explain.
    pub(super) fn table_remedy(&mut self, cause: Cause) -> Option<&'static str> {
        let image = self.machine.space.image();
        let fits = match cause {
            Cause::Deadlock => true,
            Cause::Segfault(_)
            | Cause::ProtectionFault
            | Cause::InvalidFree
            | Cause::Abort
            | Cause::Panic => self.machine.threads.number != FIRST_THREAD,
            _ => false,
        };
        // `std` gives a thread such a stack just before it enters the thread in the table.
        let uses_copy = image.program.symbols.copies_rust_threads
            && !image.lazy
            && self.process.threads().have_signal_stacks();
        (fits && uses_copy).then_some(
            "if a Rust thread was starting or ending, the cause may be a stale copy of std's table \
             of threads: use a fresh orbit, or link Orbit into the program and keep its symbols \
             (strip = \"debuginfo\")",
        )
    }

    /// The task has returned. Returns whether it must wait for the other threads.
    pub(super) fn begin_settling(&mut self) -> bool {
        self.ask_for_settling();
        let threads = self.process.threads();
        if !self.company.stacks.is_empty() {
            threads.prepare_to_end();
        }
        if threads.need_settling() {
            let must = self.machine.space.image().lazy && self.shared.system.has_store();
            let limit = if must { SETTLING_WITH_STORE } else { SETTLING };
            self.company.settle_by = self.shared.system.cpu_time() + limit;
            threads.settle();
        }
        threads.is_settling()
    }

    /// Ends the threads that a fresh orbit's call has left, since what they know of the host's memory
    /// goes with the renewal. Returns whether the call had started any.
    pub(super) fn end_threads(&mut self, has_store: bool) -> Result<bool> {
        let stacks = std::mem::take(&mut self.company.stacks);
        if stacks.is_empty() {
            return Ok(false);
        }
        if self.machine.threads.number != FIRST_THREAD {
            return Err(Error::Invalid(
                "a thread has overwritten the orbit's reply".into(),
            ));
        }
        let threads = self.process.threads();
        self.company.has_ended_some |= threads.others() > 0;
        let (remains, locked) = self.process.end_threads();
        if has_store && remains.running > 0 {
            return Err(Error::Invalid(format!(
                "a thread was still running {SETTLING_WITH_STORE:?} after its task had returned. \
                 A fresh orbit ends it there, which could leave the store half changed: join it \
                 in the task, or use an orbit that is not fresh"
            )));
        }
        if has_store && let Some(name) = locked.first() {
            return Err(Error::Invalid(format!(
                "a task returned while a thread of its own may have held a lock on {name:?}. A \
                 fresh orbit ends the thread, and the store may count on that lock: join the \
                 thread in the task, or use an orbit that is not fresh"
            )));
        }
        self.machine.threads.end_others();
        self.shared.system.request().settle.store(0, Relaxed);
        for address in stacks.into_iter().chain(remains.stacks) {
            self.machine.space.unmap_stack(address);
        }
        let threads = (remains.running + remains.unfinished).max(locked.len().min(1));
        if threads > 0 && !std::mem::replace(&mut self.exits.warned_of_threads, true) {
            log!(
                WARN,
                self.shared,
                threads,
                "a task returned before its threads had finished, and a fresh orbit ends them: join \
                 them in the task, or use an orbit that is not fresh"
            );
        }
        Ok(true)
    }
}
