//! What the orbit's thread does for tools. The guest stands still meanwhile, and so does its deadline.

use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use orbit_guest_runtime::abi;

use super::debugger::{Debugger, Step};
use super::dump::{Core, Note};
use super::hooks::{Errand, headline};
use super::link::Link;
use super::log;
use super::protocol::{Halt, Job, LastCrash, MAX_READ, Message, Position, Registers};
use crate::calls::shared::{Locked, Shared, Stop};
use crate::machine::{Machine, Trap};
use crate::{Cause, Error, PAGE, Result, page_of};

/// The bytes below the stack pointer that a function may use.
const RED_ZONE: u64 = 128;

/// Where the guest stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Place {
    BetweenInstructions,
    /// In the middle of the system call with this number.
    SystemCall(u64),
    /// At the end of a life.
    Crash,
}

#[derive(Debug, Default)]
pub(crate) struct Attendant {
    debugger: Debugger,
    /// Whose breakpoints those are.
    owner: Option<Arc<Link>>,
    /// The registers and the stack where the last panic began, before it unwound.
    panic: Option<(Registers, u64, Vec<u8>)>,
    /// The failure that the guest stands at.
    failure: Option<Error>,
}

/// The signal that would end a process in the same way.
pub(super) fn signal_of(error: &Error) -> i32 {
    match error.crash().map(|crash| crash.cause) {
        None => libc::SIGALRM,
        Some(Cause::Signal(signal)) => signal,
        Some(Cause::BusError) => libc::SIGBUS,
        Some(Cause::Arithmetic) => libc::SIGFPE,
        Some(Cause::IllegalInstruction) => libc::SIGILL,
        Some(Cause::Breakpoint) => libc::SIGTRAP,
        Some(
            Cause::Segfault(_)
            | Cause::StackOverflow
            | Cause::AreaNotNamed
            | Cause::BorrowRefused
            | Cause::ProtectionFault,
        ) => libc::SIGSEGV,
        Some(_) => libc::SIGABRT,
    }
}

pub(super) fn since_epoch() -> Duration {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}

impl Attendant {
    /// Runs errands, and waits for as long as the orbit is paused and its host has no other need.
    pub(crate) fn attend(&mut self, shared: &Shared, machine: &mut Machine, place: Place) {
        self.debugger.withdraw(machine);
        let mut state = shared.lock();
        // A call that the debugger has stopped has no deadline until the debugger leaves.
        let mut debugged = state.freeze_deadline();
        loop {
            debugged |= (self.owner.iter()).any(|owner| state.control.is_held_by(owner));
            if self
                .owner
                .take_if(|owner| !state.control.is_debugged_by(owner))
                .is_some()
            {
                self.debugger.detach();
            }
            state.advance();
            // A pause is no reason to keep memory that the host has asked back.
            if !state.garbage.is_empty() {
                state = state.free_garbage();
                continue;
            }
            if let Some(running) = state
                .running
                .as_mut()
                .filter(|running| running.stop.is_none())
            {
                let revoked = running
                    .call
                    .snapshots
                    .iter()
                    .find_map(|snapshot| snapshot.check().err());
                running.stop = revoked.map(|error| Stop::Error(error.into()));
            }
            let move_on = match place {
                Place::Crash => state.closed.is_some() || state.control.restart,
                _ => state.must_move_on(),
            };
            if move_on {
                break;
            } else if let Some(Errand { job, link, file }) = state.control.errands.pop_front() {
                drop(state);
                let answer = self.run(shared, machine, place, job, &link, file);
                link.send(answer.unwrap_or_else(|error| Message::Failed(headline(&error))));
                state = shared.lock();
            } else if state.control.is_paused() {
                state = state.sleep(None);
            } else {
                state.control.attention = false;
                break;
            }
        }
        if self.owner.is_none() || !debugged {
            state.thaw_deadline();
        }
    }

    fn run(
        &mut self,
        shared: &Shared,
        machine: &mut Machine,
        place: Place,
        job: Job,
        link: &Arc<Link>,
        file: Option<orbit_process::Descriptor>,
    ) -> Result<Message> {
        let refuse = |why: &str| Err(Error::Invalid(why.into()));
        let call = shared.lock().running_info();
        match job {
            Job::Layout => return Ok(Message::Layout(machine.space.layout(call.is_some()))),
            Job::Backtrace => {
                let found = call.is_some().then(|| machine.backtrace());
                let backtrace = found
                    .unwrap_or_default()
                    .addresses()
                    .iter()
                    .map(|&at| at as u64)
                    .collect();
                let system_call = match place {
                    Place::SystemCall(number) => orbit_syscalls::name(number).map(String::from),
                    _ => None,
                };
                return Ok(Message::Backtrace(Position {
                    call,
                    system_call,
                    backtrace,
                }));
            }
            Job::Read { address, size } => {
                let stale = call.is_none() && orbit_snapshots::area_at(address as usize).is_some();
                return Ok(Message::Bytes(
                    read_some(machine, address, size.min(MAX_READ)),
                    stale,
                ));
            }
            Job::Dump => {
                let Some(file) = file else {
                    return refuse(
                        "no file came with the request: the process may be out of descriptors",
                    );
                };
                let note = Note::of(shared, self.failure.as_ref());
                Core::plan(machine, note, call.is_some())?
                    .write(&file, &|| !link.is_cut() && shared.lock().closed.is_none())?;
            }
            Job::Pause => drop(shared.lock().control.hold(link)),
            Job::Attach => {
                let hooks = &mut shared.lock().control;
                if hooks.debugger.is_some() && !hooks.is_debugged_by(link) {
                    return refuse("another debugger is attached to the orbit");
                }
                if !hooks.is_debugged_by(link) {
                    self.debugger.detach();
                }
                hooks.debugger = Some(link.clone()).filter(|link| !link.is_cut());
                self.owner = Some(link.clone());
                self.debugger.step = Step::None;
                hooks.halt(Halt::Requested);
            }
            _ if !shared.lock().control.is_debugged_by(link) => return refuse("attach first"),
            Job::Registers => return Ok(Message::Registers(machine.context.all_registers()?)),
            Job::SetRegisters(_) if call.is_none() || place != Place::BetweenInstructions => {
                return refuse(
                    "registers cannot change in a system call, at a crash or between calls",
                );
            }
            Job::SetRegisters(registers) => machine.context.set_all_registers(&registers)?,
            Job::Write { address, .. }
                if call.is_none() && orbit_snapshots::area_at(address as usize).is_some() =>
            {
                return refuse("an area can be written only during a call");
            }
            Job::Write { address, bytes } => {
                machine.space.overwrite(address.min(1 << 47), &bytes)?;
                shared.lock().untidy |= machine.space.has_written_areas();
            }
            Job::Breakpoint { address, set } => {
                self.debugger
                    .set_breakpoint(&mut machine.space, address, set)?;
            }
            Job::Continue { step } => {
                self.debugger.step = match place {
                    _ if !step => Step::None,
                    Place::SystemCall(_) => Step::SystemCall,
                    _ => Step::Wanted,
                };
                let hooks = &mut shared.lock().control;
                (hooks.holds, hooks.kept) = (Vec::new(), false);
            }
        }
        Ok(Message::Done)
    }

    #[inline]
    pub(crate) fn before_entry(&mut self, machine: &mut Machine) -> Result<()> {
        match self.owner {
            Some(_) => self.debugger.before_entry(machine),
            None => Ok(()),
        }
    }

    /// Must come before the guest's memory is reset or replaced.
    pub(crate) fn withdraw(&mut self, machine: &mut Machine) {
        self.debugger.withdraw(machine);
    }

    /// Returns whether the trap was a debugger's doing, and has been dealt with.
    pub(crate) fn claim(
        &mut self,
        shared: &Shared,
        machine: &mut Machine,
        trap: Trap,
    ) -> Result<bool> {
        let claimed = self.debugger.claim(machine, trap)?;
        if let Some(Some(halt)) = claimed.clone() {
            shared.lock().control.halt(halt);
        }
        Ok(claimed.is_some())
    }

    pub(crate) fn after_system_call(&mut self, shared: &Shared) {
        if self.debugger.step == Step::SystemCall {
            self.debugger.step = Step::None;
            shared.lock().control.halt(Halt::Step);
        }
    }

    /// Keeps the place of a panic, if anybody will want to see it.
    pub(crate) fn panic_begins(&mut self, shared: &Shared, machine: &mut Machine) {
        let wanted = self.owner.is_some() || shared.identity.dumps.is_some();
        let registers = wanted
            .then(|| machine.context.all_registers().ok())
            .flatten();
        self.panic = registers.map(|registers| {
            let start = registers.general[Registers::RSP]
                .saturating_sub(RED_ZONE)
                .clamp(abi::OWN, abi::STACK_TOP);
            (
                registers,
                start,
                read_some(machine, start, abi::STACK_TOP - start),
            )
        });
    }

    /// Records a failure, writes its core, and shows it to the debugger. The guest is still as it was.
    pub(crate) fn failed(&mut self, shared: &Shared, machine: &mut Machine, error: &Error) {
        self.debugger.withdraw(machine);
        let panic = self.panic.take();
        let backtrace = match error {
            Error::Crashed(crash) => &crash.backtrace,
            Error::TimedOut { backtrace, .. } => backtrace,
            _ => return,
        };
        if let Some((registers, start, stack)) = panic
            && error
                .crash()
                .is_some_and(|crash| crash.cause == Cause::Panic)
        {
            let _ = machine.space.write(start, &stack);
            let _ = machine.context.set_all_registers(&registers);
        }
        let note = Note::of(shared, Some(error));
        let mut record = LastCrash {
            report: note.report.clone(),
            call: note.call,
            time: note.time,
            backtrace: backtrace.addresses().iter().map(|&at| at as u64).collect(),
            core: None,
        };
        record.core = shared.identity.dumps.as_ref().map(|dumps| {
            let go_on = || shared.lock().closed.is_none();
            let path = Core::plan(machine, note, true).and_then(|core| core.store(dumps, &go_on));
            path.map(|path| path.to_string_lossy().into())
                .map_err(|error| headline(&error))
        });
        // The first orbit's maker waits for start-up, perhaps under the loader's lock, which a
        // subscriber's thread-locals would need.
        if !machine.space.booting {
            log!(WARN, shared, call = record.call, "{}", record.report);
            match &record.core {
                Some(Ok(path)) => log!(INFO, shared, path, "core written"),
                Some(Err(why)) => log!(WARN, shared, why, "no core written"),
                None => {}
            }
        }

        let mut state = shared.lock();
        state.control.halt(Halt::Crash {
            signal: signal_of(error),
            report: record.report.clone(),
        });
        state.control.last_crash = Some(record);
        let caught = state.control.debugger.is_some();
        drop(state);
        if caught {
            self.debugger.step = Step::None;
            self.failure = Some(error.clone());
            self.attend(shared, machine, Place::Crash);
            self.failure = None;
        }
    }
}

/// Reads up to the first page that is not there.
fn read_some(machine: &Machine, address: u64, size: u64) -> Vec<u8> {
    let mut bytes = vec![0; size as usize];
    let mut done = 0;
    while done < bytes.len() {
        let at = address.saturating_add(done as u64);
        let end = bytes.len().min(done + (PAGE - (at - page_of(at))) as usize);
        if !machine.space.peek(at, &mut bytes[done..end]) {
            break;
        }
        done = end;
    }
    bytes.truncate(done);
    bytes
}

impl Locked<'_> {
    /// Returns whether it stood still already.
    fn freeze_deadline(&mut self) -> bool {
        let Some((number, _)) = self.running.as_ref().and_then(|running| running.published) else {
            return false;
        };
        let already = self.control.is_frozen(number);
        if !already {
            self.control.frozen = Some((number, Instant::now()));
        }
        already
    }

    fn thaw_deadline(&mut self) {
        let frozen = self.control.frozen.take();
        let published = self
            .running
            .as_mut()
            .and_then(|running| running.published.as_mut());
        if let (Some((frozen, since)), Some((number, started))) = (frozen, published)
            && frozen == *number
        {
            *started += since.elapsed();
        }
    }
}
