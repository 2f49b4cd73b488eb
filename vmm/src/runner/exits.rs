//! Runs the guest once, and serves the exit.

use std::sync::atomic::Ordering;

use orbit_guest_runtime::abi::{self, repair};
use orbit_syscalls::{BadAddress, End, Outcome};

use super::{Runner, Watchdog, apply_descriptor_changes};
use crate::calls::tools::{EventKind, Inspector, Place};
use crate::calls::{ClockRate, Locked, Shared, Stop};
use crate::machine::{Exit, Machine, Miss, Registers, Trap};
use crate::{Access, Backtrace, Cause, Error, os};

/// The same page fault this many times in a row means that serving it does not help.
const MAX_REPEATS: u32 = 64;

/// Why the guest cannot go on.
#[derive(Debug)]
pub(super) enum Ending {
    Crashed {
        cause: Cause,
        address: Option<u64>,
        message: String,
    },
    Stopped(Stop),
    /// The copy of the panic hook's lock is held, so start-up must be tried without it.
    PanicHookLocked,
}

impl Ending {
    pub(super) fn crash(cause: Cause, address: Option<u64>) -> Self {
        Self::Crashed {
            cause,
            address,
            message: String::new(),
        }
    }

    fn descriptor_lost(system_call: u64) -> Self {
        let call = orbit_syscalls::name(system_call).unwrap_or("system call");
        let message = format!(
            "the program has closed the descriptor behind the task's `{call}`: close unknown \
             descriptors before making an orbit, or afterwards grant them again or make a new one"
        );
        let errno = libc::EBADF;
        Self::Stopped(Stop::Error(Error::Refused { message, errno }))
    }

    pub(super) fn of_miss(miss: Miss, address: u64, access: Access) -> Self {
        let cause = match miss {
            Miss::Denied
                if (abi::TASK_START - crate::GIB / 2..abi::TASK_START).contains(&address) =>
            {
                Cause::StackOverflow
            }
            Miss::Denied => Cause::Segfault(access),
            Miss::AreaNotNamed => Cause::AreaNotNamed,
            Miss::BorrowRefused => Cause::BorrowRefused,
            Miss::MemoryLimit => return Self::Stopped(Stop::MemoryLimit),
            Miss::Failed(error) => return error.into(),
        };
        Self::crash(cause, Some(address))
    }
}

impl From<Error> for Ending {
    fn from(error: Error) -> Self {
        Self::Stopped(Stop::Error(error))
    }
}

/// What the thread remembers from one exit to the next.
#[derive(Debug, Default)]
pub(super) struct ExitState {
    pub(super) went_idle: bool,
    /// The alarm stopped the guest inside a stub.
    pub(super) in_stub: bool,
    traced: bool,
    /// The last panic to begin: its call's number, its message and where it was raised.
    pub(super) panic: Option<(u64, String, Backtrace)>,
    /// The call that made the last system call.
    last_caller: u64,
    last_fault: (u64, u32),
    /// `None` until a task reads the clock.
    clock: Option<Option<ClockRate>>,
    count: u64,
    system_calls: u64,
    unsupported: Option<u64>,
    /// The host's descriptors whose lost output has had its warning.
    pub(super) warned_of: std::collections::BTreeSet<i32>,
}

impl ExitState {
    pub(super) fn report(&mut self, state: &mut Locked<'_>) {
        (state.stats.exits, state.stats.system_calls) = (self.count, self.system_calls);
        if std::mem::take(&mut self.went_idle) {
            state.polling.guest_went_idle();
        }
        state.mailbox.clock = self.clock.flatten();
        self.traced = state.tools.are_tracing();
        if let Some(number) = self.unsupported.take() {
            let name = orbit_syscalls::name(number).unwrap_or("unknown");
            let counts = &mut state.stats.unsupported_system_calls;
            *counts.entry(name).or_default() += 1;
        }
    }
}

impl Runner<'_> {
    pub(super) fn enter(&mut self) -> Result<(), Ending> {
        self.inspector.before_entry(&mut self.machine)?;
        let exit = self.machine.run()?;
        self.exits.count += 1;
        self.exits.in_stub = matches!(exit, Exit::Interrupted) && self.machine.context.is_in_stub();
        match exit {
            Exit::SystemCall { number, arguments } => {
                self.exits.last_fault = (0, 0);
                let answer = match self.hypercall(number, arguments) {
                    Some(answer) => answer?,
                    None => self.traced_system_call(number, arguments)?,
                };
                self.machine.context.answer(answer);
                self.inspector.after_system_call();
                Ok(())
            }
            Exit::Trap(trap) => self.trap(trap),
            Exit::Interrupted => Ok(()),
            Exit::BusError => Err(Ending::crash(Cause::BusError, None)),
            Exit::Broken => Err(Ending::crash(Cause::Corruption, None)),
        }
    }

    fn trap(&mut self, trap: Trap) -> Result<(), Ending> {
        if self.inspector.claim_trap(&mut self.machine, trap)? {
            self.exits.last_fault = (0, 0);
            return Ok(());
        }
        let cause = match trap.vector {
            14 => return self.page_fault(trap),
            0 | 16 | 19 => Cause::Arithmetic,
            3 if self.machine.pass_host_breakpoint()? => return Ok(()),
            1 | 3 => Cause::Breakpoint,
            6 | 7 => Cause::IllegalInstruction,
            4 | 5 | 10..=13 | 17 => Cause::ProtectionFault,
            _ => Cause::Corruption,
        };
        Err(Ending::crash(cause, None))
    }

    fn page_fault(&mut self, trap: Trap) -> Result<(), Ending> {
        let address = trap.address;
        let access = match trap.error_code {
            code if code & 0x10 != 0 => Access::Execute,
            code if code & 0x02 != 0 => Access::Write,
            _ => Access::Read,
        };
        let (last, repeats) = self.exits.last_fault;
        self.exits.last_fault = (address, if last == address { repeats + 1 } else { 0 });
        if repeats > MAX_REPEATS && last == address {
            return Err(Ending::crash(Cause::Corruption, Some(address)));
        }
        let start = self.exits.traced.then(os::now);
        let mut served = self.machine.space.fault(address, access);
        if matches!(served, Err(Miss::BorrowRefused)) {
            let from = self.machine.context.task_registers()[Registers::RIP];
            served = self.machine.space.fault_of_loader(from, address, access);
        }
        if start.is_some() {
            self.shared.lock().trace(start, || EventKind::Fault {
                address,
                access: format!("{access:?}").to_lowercase(),
                served: served.is_ok(),
            });
        }
        served.map_err(|miss| Ending::of_miss(miss, address, access))
    }

    fn traced_system_call(&mut self, number: u64, arguments: [u64; 6]) -> Result<i64, Ending> {
        let start = self.exits.traced.then(os::now);
        let answer = self.system_call(number, arguments);
        if let Ok(answer @ ..0) = answer {
            self.note_refusal(number, answer);
        }
        if start.is_some() {
            self.shared.lock().trace(start, || EventKind::SystemCall {
                name: orbit_syscalls::name(number)
                    .map_or_else(|| format!("syscall_{number}"), String::from),
                arguments,
                result: answer.as_ref().ok().copied(),
            });
        }
        answer
    }

    /// The number of the call that the guest is in.
    pub(super) fn current_call(&self) -> u64 {
        self.shared.system.request().ticket.load(Ordering::Relaxed)
    }

    fn system_call(&mut self, number: u64, arguments: [u64; 6]) -> Result<i64, Ending> {
        self.exits.system_calls += 1;
        if self.shared.descriptors_changed.load(Ordering::Acquire) {
            apply_descriptor_changes(&mut self.shared.lock(), &mut self.process);
        }
        let call = self.current_call();
        if std::mem::replace(&mut self.exits.last_caller, call) != call {
            self.process.take_last_words();
        }
        let space = &mut self.machine.space;
        if number.cast_signed() == libc::SYS_connect {
            space.note_connection(arguments[1]);
        }
        let maps_file = number.cast_signed() == libc::SYS_mmap
            && arguments[3] as i32 & libc::MAP_ANONYMOUS == 0;
        let file = match maps_file {
            true => (self.process.host_fd(arguments[4] as i32))
                .map_err(|_| Ending::descriptor_lost(number))?,
            false => None,
        };
        if let Some(answer) = space.memory_call(number.cast_signed(), arguments, file) {
            return answer.map_err(|miss| Ending::of_miss(miss, arguments[0], Access::Write));
        }

        let stage = if space.booting {
            self.shared.system.reply().repair.load(Ordering::Relaxed)
        } else {
            repair::NONE
        };
        self.process.set_muted(stage == repair::OUTPUT);
        let mut task = Task {
            shared: self.shared,
            machine: &mut self.machine,
            inspector: &mut *self.inspector,
            number,
            watchdog: &mut self.watchdog,
            repairing: stage == repair::OUTPUT,
            fatal: None,
        };
        if self.shared.fresh {
            let call = &self.shared.system.request().ticket;
            self.process
                .follow_host(call.load(std::sync::atomic::Ordering::Relaxed));
        }
        let outcome = self.process.call(&mut task, number, arguments);
        if let Some(ending) = task.fatal {
            return Err(ending);
        }
        self.exits.unsupported = self.process.take_unsupported();
        self.lend_clock(number);

        let (cause, address) = match outcome {
            Outcome::Return(answer) => return Ok(answer),
            // The call is marked to stop, so the guest will not see this.
            Outcome::Stopped => return Ok((-libc::EINTR).into()),
            Outcome::Ended(End::Deadlock { .. }) if stage == repair::PANIC_HOOK => {
                return Err(Ending::PanicHookLocked);
            }
            Outcome::Ended(End::Deadlock { address }) => {
                (Cause::Deadlock, (address != 0).then_some(address))
            }
            Outcome::Ended(End::DescriptorLost) => return Err(Ending::descriptor_lost(number)),
            Outcome::Ended(End::Exit(status)) => (Cause::Exit(status), None),
            Outcome::Ended(End::Signal(libc::SIGABRT)) => (Cause::Abort, None),
            Outcome::Ended(End::Signal(signal)) => (Cause::Signal(signal), None),
        };
        let last_words = self.process.take_last_words();
        let message = if cause == Cause::Abort {
            last_words.trim().to_owned()
        } else {
            String::new()
        };
        Err(Ending::Crashed {
            cause,
            address,
            message,
        })
    }

    /// Renews the guest's clock, which must not lag behind what a system call has just shown it.
    fn lend_clock(&mut self, number: u64) {
        let (ticks_per_milli, is_shared) = self.machine.context.counter();
        if matches!(
            number.cast_signed(),
            libc::SYS_clock_gettime | libc::SYS_gettimeofday | libc::SYS_time
        ) {
            let find = || is_shared.then(|| ClockRate::if_trusted(ticks_per_milli))?;
            self.exits.clock.get_or_insert_with(find);
        }
        if let Some(Some(rate)) = self.exits.clock {
            rate.renew(&self.shared.system.request().clock);
        }
    }
}

/// The stopped guest, as a system call sees it.
struct Task<'a> {
    shared: &'a Shared,
    machine: &'a mut Machine,
    inspector: &'a mut dyn Inspector,
    number: u64,
    watchdog: &'a mut Watchdog,
    repairing: bool,
    fatal: Option<Ending>,
}

impl Task<'_> {
    /// A bad pointer is the task's to handle. Running out of memory is not.
    fn judge(&mut self, result: Result<(), Miss>, address: u64) -> Result<(), BadAddress> {
        result.map_err(|miss| {
            if matches!(miss, Miss::MemoryLimit | Miss::Failed(_)) {
                self.fatal = Some(Ending::of_miss(miss, address, Access::Read));
            }
            BadAddress
        })
    }
}

// SAFETY: `Space::translate` gives only ranges that the task could itself read, or write, and the
// address space does not lose any while the guest is stopped in a system call.
unsafe impl orbit_syscalls::Guest for Task<'_> {
    fn read(&mut self, address: u64, into: &mut [u8]) -> Result<(), BadAddress> {
        let result = self.machine.space.read(address, into);
        self.judge(result, address)
    }

    fn write(&mut self, address: u64, from: &[u8]) -> Result<(), BadAddress> {
        let result = self.machine.space.write(address, from);
        self.judge(result, address)
    }

    fn translate(
        &mut self,
        address: u64,
        len: usize,
        access: orbit_syscalls::Access,
        into: &mut Vec<libc::iovec>,
    ) -> Result<(), BadAddress> {
        let access = if access == orbit_syscalls::Access::Write {
            Access::Write
        } else {
            Access::Read
        };
        let result = self.machine.space.translate(address, len, access, into);
        self.judge(result, address)
    }

    fn may_continue(&mut self) -> bool {
        loop {
            let state = (self.watchdog).check(self.shared.lock(), &mut self.machine.space);
            if !state.should_serve_tools() {
                return state.running.iter().any(|it| it.stop_reason().is_none());
            }
            drop(state);
            (self.inspector).serve(self.machine, Place::SystemCall(self.number));
        }
    }

    /// glibc holds its own locks briefly, so one that is held here was copied in that moment.
    fn break_lock(&mut self, address: u64) -> bool {
        (self.repairing || self.machine.space.image().program.is_libc_data(address))
            && self.machine.space.write(address, &[0; 4]).is_ok()
    }
}
