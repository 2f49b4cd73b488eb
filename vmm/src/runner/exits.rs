//! Runs the guest once, and serves the exit.

use orbit_guest_runtime::abi;

use super::Runner;
use crate::calls::tools::EventKind;
use crate::calls::{ClockRate, Locked, Stop};
use crate::machine::{Exit, Miss, Registers, Trap};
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
    /// A forked child has ended with this status, and that is no crash.
    Over(i32),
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

    fn helper_killed(why: &str) -> Self {
        Self::Crashed {
            cause: Cause::Signal(libc::SIGKILL),
            address: None,
            message: format!("the orbit's helper process was killed, {why}"),
        }
    }

    pub(super) fn descriptor_lost(system_call: u64) -> Self {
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
            Miss::BusError => return Self::crash(Cause::BusError, None),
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

#[derive(Debug)]
pub(super) struct Panic {
    pub(super) call: u64,
    pub(super) thread: u32,
    pub(super) message: String,
    /// The message of the call's first panic in a thread that the task started.
    pub(super) origin: Option<(u32, String)>,
    pub(super) backtrace: Backtrace,
}

/// What the thread remembers from one exit to the next.
#[derive(Debug, Default)]
pub(super) struct ExitState {
    pub(super) went_idle: bool,
    /// The alarm stopped the guest inside a stub.
    pub(super) in_stub: bool,
    pub(super) traced: bool,
    /// The last panic to begin.
    pub(super) panic: Option<Panic>,
    /// The call that made the last system call.
    pub(super) last_caller: u64,
    pub(super) last_fault: (u64, u32),
    /// `None` until a task reads the clock.
    pub(super) clock: Option<Option<ClockRate>>,
    count: u64,
    /// Those since the last report.
    pub(super) system_calls: u64,
    pub(super) relaying: super::relaying::Relaying,
    pub(super) warned_of_threads: bool,
    pub(super) warned_of_output: bool,
    pub(super) unsupported: Option<u64>,
    /// The host's descriptors whose lost output has had its warning.
    pub(super) warned_of: std::collections::BTreeSet<i32>,
}

impl ExitState {
    pub(super) fn report(&mut self, state: &mut Locked<'_>) {
        state.stats.exits = self.count;
        state.stats.system_calls += std::mem::take(&mut self.system_calls);
        if std::mem::take(&mut self.went_idle) {
            state.polling.guest_went_idle();
        }
        state.mailbox.clock = self.clock.flatten();
        self.traced = state.tools.are_tracing();
        self.relaying.follow(&state.limits, self.traced);
        if let Some(number) = self.unsupported.take() {
            let name = orbit_syscalls::name(number).unwrap_or("unknown");
            let counts = &mut state.stats.unsupported_system_calls;
            *counts.entry(name).or_default() += 1;
        }
    }
}

impl Runner<'_> {
    pub(super) fn enter(&mut self) -> Result<(), Ending> {
        if !self.attend_to_signals()? || !self.process.threads().is_plain() && !self.take_turn()? {
            return Ok(());
        }
        self.enter_handlers()?;
        self.inspector.before_entry(&mut self.machine)?;
        let exit = loop {
            match self.run_guest()? {
                Exit::Unanswered { may_wait } if self.call_may_go_on() && may_wait => {}
                exit => break exit,
            }
        };
        self.exits.count += 1;
        self.company.interrupted = matches!(exit, Exit::Interrupted);
        self.exits.in_stub = self.company.interrupted && self.machine.context.is_in_stub();
        match exit {
            Exit::SystemCall { number, arguments } => {
                self.exits.last_fault = (0, 0);
                if let Some(answer) = self.shared.take_late_answer() {
                    self.answer(answer);
                    return Ok(());
                }
                self.serve_call(number, arguments)
            }
            Exit::Trap(trap) => self.trap(trap),
            Exit::Interrupted => Ok(()),
            Exit::BusError => Err(Ending::crash(Cause::BusError, None)),
            Exit::Broken => Err(Ending::crash(Cause::Corruption, None)),
            Exit::Killed => Err(Ending::helper_killed(
                "by another process, for lack of memory, or by `ulimit -t`",
            )),
            Exit::Unanswered { .. } => {
                self.machine.abandon();
                Err(Ending::helper_killed(
                    "because it did not answer: something may have stopped it",
                ))
            }
        }
    }

    /// Whether a call runs that has no reason to end. If it has one, it is marked to stop.
    fn call_may_go_on(&self) -> bool {
        let mut state = self.shared.lock();
        let limits = state.limits;
        state.running.as_mut().is_some_and(|running| {
            running.stop_if_due(&limits, std::time::Instant::now());
            running.stop_reason().is_none()
        })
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
        served.map_err(|miss| match miss {
            Miss::Denied if self.machine.is_below_stack(address) => {
                Ending::crash(Cause::StackOverflow, Some(address))
            }
            miss => Ending::of_miss(miss, address, access),
        })
    }
}
