//! The registers of the task's threads. The processor has those of one, and the rest are kept here.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;

use orbit_guest_runtime::abi;

use super::platform::{Registers, Suspended};
use super::{Machine, regions};
use crate::crash::{self, ThreadName};
use crate::{Backtrace, Error, Result};

/// The number of the thread that runs the tasks.
pub const FIRST_THREAD: u32 = orbit_syscalls::FIRST_THREAD;

/// One of the task's threads.
#[derive(Clone, Debug, Default)]
pub(crate) struct Thread {
    pub(crate) name: String,
    /// The system call that it waits in: the number and the arguments.
    pub(crate) waits_in: Option<(u64, [u64; 6])>,
}

#[derive(Debug)]
pub(crate) struct Threads {
    /// The number of the one whose registers the processor has.
    pub(crate) number: u32,
    pub(crate) current: Thread,
    others: BTreeMap<u32, (Thread, Suspended)>,
}

impl Default for Threads {
    fn default() -> Self {
        Self {
            number: FIRST_THREAD,
            current: Thread::default(),
            others: BTreeMap::new(),
        }
    }
}

impl Threads {
    /// Each with its number, the current one first.
    pub(crate) fn all(&self) -> impl Iterator<Item = (u32, &Thread)> {
        let others = self.others.iter().map(|(number, it)| (*number, &it.0));
        std::iter::once((self.number, &self.current)).chain(others)
    }

    /// Whether a suspended thread has this thread pointer, or any for zero, and is computing or waits in a write.
    pub(crate) fn may_be_writing(&self, thread_pointer: u64) -> bool {
        let writes = |call: u64| matches!(call.cast_signed(), libc::SYS_write | libc::SYS_writev);
        self.others.values().any(|(thread, state)| {
            [0, state.thread_pointer].contains(&thread_pointer)
                && thread.waits_in.is_none_or(|(call, _)| writes(call))
        })
    }

    /// Forgets all but the current one.
    pub(crate) fn end_others(&mut self) {
        self.others.clear();
    }
}

fn no_thread(number: u32) -> Error {
    Error::Invalid(format!("the orbit has no thread {number}"))
}

impl Machine {
    /// Adds a copy of the current thread, which is in a system call, with these changes.
    pub(crate) fn add_thread(&mut self, new: orbit_syscalls::NewThread) -> Result<()> {
        let mut state = self.context.suspend()?;
        (state.general[0], state.general[Registers::RSP]) = (0, new.stack);
        state.thread_pointer = new.thread_pointer.unwrap_or(state.thread_pointer);
        let thread = self.threads.current.clone();
        self.threads.others.insert(new.number, (thread, state));
        Ok(())
    }

    /// Gives the processor to a thread. The one that had it is kept, unless it `has_ended`.
    pub(crate) fn switch_to(&mut self, number: u32, has_ended: bool) -> Result<()> {
        let threads = &mut self.threads;
        if number == threads.number {
            return Ok(());
        }
        let old = (!has_ended).then(|| self.context.suspend()).transpose()?;
        let (thread, state) = (threads.others.remove(&number)).ok_or_else(|| no_thread(number))?;
        let thread = std::mem::replace(&mut threads.current, thread);
        let key = std::mem::replace(&mut threads.number, number);
        threads.others.extend(old.map(|old| (key, (thread, old))));
        let is_other = u64::from(number != FIRST_THREAD);
        (self.space.system.request().other_thread).store(is_other, Relaxed);
        self.context.resume(&state)
    }

    /// Whether the current thread may lose the processor here. `interrupted` tells that it did not
    /// stop of its own accord.
    pub(crate) fn can_switch(&mut self, interrupted: bool) -> bool {
        // The clock's code reads several words that another thread's system call would renew.
        let in_runtime = |rip| (abi::TRAPS..abi::TABLES).contains(&rip);
        !(self.space.system.is_exclusive()
            || interrupted
                && (self.context.is_in_stub()
                    || in_runtime(self.context.task_registers()[Registers::RIP])
                    || self.context.has_pending_trap()))
    }

    /// Whether the current thread was interrupted at a `pause`, which marks a loop that only waits.
    pub(crate) fn is_spinning(&mut self) -> bool {
        const PAUSE: [u8; 2] = [0xf3, 0x90];
        let rip = self.context.task_registers()[Registers::RIP];
        let around = self.space.peek_value::<[[u8; 2]; 2]>(rip.wrapping_sub(2));
        around.is_some_and(|around| around.contains(&PAUSE))
    }

    /// Whether a fault at `address` comes of running off the end of the current thread's stack.
    pub(crate) fn is_below_stack(&mut self, address: u64) -> bool {
        const NEAR: u64 = 64 << 10;
        let pointer = self.context.task_registers()[Registers::RSP];
        let guard = self.space.regions.at(address);
        regions::MAPPABLE.contains(&pointer)
            && address.abs_diff(pointer) < NEAR
            && guard.is_some_and(|(_, kind)| kind.stack && kind.protection == 0)
    }

    pub(crate) fn registers_of(&mut self, number: u32) -> Result<Registers> {
        match self.threads.others.get(&number) {
            Some((_, state)) => Ok(state.registers()),
            None if number == self.threads.number => self.context.all_registers(),
            None => Err(no_thread(number)),
        }
    }

    pub(crate) fn set_registers_of(&mut self, number: u32, registers: &Registers) -> Result<()> {
        match self.threads.others.get_mut(&number) {
            Some((_, state)) => state.set_registers(registers),
            None if number == self.threads.number => self.context.set_all_registers(registers)?,
            None => return Err(no_thread(number)),
        }
        Ok(())
    }

    /// The stack of the current thread, with those of the others.
    pub(crate) fn backtrace(&mut self) -> Backtrace {
        let read = &mut |address| self.space.peek_value(address);
        let own = crash::unwind(self.context.task_registers(), read);
        let threads = &self.threads;
        if threads.others.is_empty() {
            return own;
        }
        let name = |number, thread: &Thread| ThreadName {
            number,
            name: thread.name.clone(),
        };
        let others = threads.others.iter().map(|(number, (thread, state))| {
            crash::unwind(state.general, read).of_thread(name(*number, thread), Vec::new())
        });
        own.of_thread(name(threads.number, &threads.current), others.collect())
    }
}
