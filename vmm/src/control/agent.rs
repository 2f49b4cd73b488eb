//! What the orbit's thread does for tools. The guest stands still meanwhile, and so does its deadline.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use orbit_guest_runtime::abi;

use super::debugger::{Debugger, Step};
use super::dump::{Core, Note};
use super::hooks::{Hooks, QueuedJob, running_info};
use super::link::Link;
use super::protocol::{
    Halt, Job, LastCrash, MAX_LISTED, MAX_READ, Message, Position, Registers, Thread,
};
use crate::calls::tools::{Inspector, Place};
use crate::calls::{Running, Shared};
use crate::machine::{FIRST_THREAD, Machine, Trap};
use crate::{Cause, CrashDumps, Error, PAGE, Result, log, page_of};

/// The bytes below the stack pointer that a function may use.
const RED_ZONE: u64 = 128;

#[derive(Debug)]
pub(crate) struct Agent {
    shared: Arc<Shared>,
    dumps: Option<CrashDumps>,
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
    (error.crash()).map_or(libc::SIGALRM, |crash| crash.cause.signal())
}

pub(super) fn since_epoch() -> Duration {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}

impl Agent {
    pub(crate) fn new(shared: Arc<Shared>, dumps: Option<CrashDumps>) -> Self {
        Self {
            shared,
            dumps,
            debugger: Debugger::default(),
            owner: None,
            panic: None,
            failure: None,
        }
    }

    fn run(&mut self, machine: &mut Machine, place: Place, job: QueuedJob) -> Result<Message> {
        let (shared, link, file) = (&*self.shared, &job.link, job.file);
        let refuse = |why: &str| Err(Error::Invalid(why.into()));
        let call = running_info(&shared.lock());
        match job.job {
            Job::Layout => {
                return Ok(Message::Layout(
                    machine.space.layout(call.is_some(), MAX_LISTED),
                ));
            }
            Job::Backtrace => {
                let threads = threads_of(machine, place, call.is_some());
                return Ok(Message::Backtrace(Position { call, threads }));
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
                Core::plan(machine, note, call.is_some())?.write(&file, &|| {
                    !link.is_cut() && !shared.lock().lifecycle.is_closed()
                })?;
            }
            Job::Pause => drop(Hooks::of(&mut shared.lock()).hold(link)),
            Job::Attach => {
                let mut state = shared.lock();
                let hooks = Hooks::of(&mut state);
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
            _ if !Hooks::of(&mut shared.lock()).is_debugged_by(link) => {
                return refuse("attach first");
            }
            Job::Registers(thread) => return Ok(Message::Registers(machine.registers_of(thread)?)),
            Job::SetRegisters(thread, _)
                if call.is_none()
                    || place == Place::Crash
                    || system_call_of(machine, place, thread).is_some() =>
            {
                return refuse(
                    "registers cannot change in a system call, at a crash or between calls",
                );
            }
            Job::SetRegisters(thread, registers) => machine.set_registers_of(thread, &registers)?,
            Job::Write { address, .. }
                if call.is_none() && orbit_snapshots::area_at(address as usize).is_some() =>
            {
                return refuse("an area can be written only during a call");
            }
            Job::Write { address, bytes } => {
                machine.space.overwrite(address.min(1 << 47), &bytes)?;
                if machine.space.has_written_areas() {
                    shared.lock().views.request_cleanup(None);
                }
            }
            Job::Breakpoint { address, set } => {
                self.debugger
                    .set_breakpoint(&mut machine.space, address, set)?;
            }
            Job::Continue { step, thread } => {
                let thread = thread.or(step.then_some(machine.threads.number));
                self.debugger.step = match thread {
                    Some(it) if step && system_call_of(machine, place, it).is_some() => {
                        Step::SystemCall
                    }
                    _ if step => Step::Wanted,
                    _ => Step::None,
                };
                self.debugger.thread = thread;
                let mut state = shared.lock();
                let hooks = Hooks::of(&mut state);
                (hooks.holds, hooks.kept) = (Vec::new(), false);
            }
        }
        Ok(Message::Done)
    }
}

impl Inspector for Agent {
    fn serve(&mut self, machine: &mut Machine, place: Place) {
        self.debugger.withdraw(machine);
        let shared = self.shared.clone();
        let mut state = shared.lock();
        // A call that the debugger has stopped has no deadline until the debugger leaves.
        let mut debugged = state.running.as_mut().is_some_and(Running::pause_clock);
        loop {
            let hooks = Hooks::of(&mut state);
            debugged |= self.owner.iter().any(|owner| hooks.is_held_by(owner));
            if self.owner.take_if(|it| !hooks.is_debugged_by(it)).is_some() {
                self.debugger.detach();
            }
            state.advance();
            // A pause is no reason to keep memory that the host has asked back.
            state.running.iter_mut().for_each(Running::stop_if_revoked);
            let move_on = match place {
                Place::Crash => state.lifecycle.is_closed() || state.lifecycle.restart_requested,
                _ => state.must_move_on(),
            };
            if move_on {
                break;
            } else if let Some(garbage) = state.garbage.take() {
                state = state.unlocked(|| drop(garbage));
            } else if let Some(job) = Hooks::of(&mut state).jobs.pop_front() {
                state = state.unlocked(|| {
                    let (link, answer) = (job.link.clone(), self.run(machine, place, job));
                    link.send(answer.unwrap_or_else(|error| Message::Failed(error.headline())));
                });
            } else if state.tools.have_paused() {
                state = state.sleep(None);
            } else {
                Hooks::of(&mut state).want_thread = false;
                break;
            }
        }
        if self.owner.is_none() || !debugged {
            state.running.iter_mut().for_each(Running::resume_clock);
        }
    }

    fn before_entry(&mut self, machine: &mut Machine) -> Result<()> {
        match self.owner {
            Some(_) => self.debugger.before_entry(machine),
            None => Ok(()),
        }
    }

    fn before_reset(&mut self, machine: &mut Machine) {
        self.debugger.withdraw(machine);
        self.debugger.thread = self.debugger.thread.and(Some(FIRST_THREAD));
        // The cause may be a `closefrom`.
        super::registry::check_socket();
    }

    fn claim_trap(&mut self, machine: &mut Machine, trap: Trap) -> Result<bool> {
        let claimed = self.debugger.claim(machine, trap)?;
        if let Some(Some(halt)) = claimed.clone() {
            Hooks::of(&mut self.shared.lock()).halt(halt);
        }
        Ok(claimed.is_some())
    }

    fn favourite(&self) -> Option<u32> {
        self.debugger.thread
    }

    fn awaits_system_call(&self) -> bool {
        self.debugger.step != Step::None
    }

    fn after_system_call(&mut self, thread: u32) {
        if self.debugger.step == Step::SystemCall && self.debugger.thread == Some(thread) {
            self.debugger.step = Step::None;
            Hooks::of(&mut self.shared.lock()).halt(Halt::Step);
        }
    }

    /// Keeps the place of a panic, if anybody will want to see it.
    fn panic_begins(&mut self, machine: &mut Machine) {
        let wanted = self.owner.is_some() || self.dumps.is_some();
        // Another thread's stack is gone by the time that its panic ends the call, or else is whole.
        let wanted = wanted && machine.threads.number == FIRST_THREAD;
        let registers = wanted
            .then(|| machine.context.all_registers().ok())
            .flatten();
        self.panic = registers.map(|registers| {
            let start = registers.general[Registers::RSP]
                .saturating_sub(RED_ZONE)
                .clamp(abi::TASK_START, abi::STACK_TOP);
            (
                registers,
                start,
                read_some(machine, start, abi::STACK_TOP - start),
            )
        });
    }

    /// Records a failure, writes its core, and shows it to the debugger.
    fn failed(&mut self, machine: &mut Machine, error: &Error) {
        self.debugger.withdraw(machine);
        let (shared, panic) = (&*self.shared, self.panic.take());
        let backtrace = match error {
            Error::Crashed(crash) => &crash.backtrace,
            Error::TimedOut { backtrace, .. } => backtrace,
            _ => return,
        };
        if let Some((registers, start, stack)) = panic
            && machine.threads.number == FIRST_THREAD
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
        record.core = self.dumps.as_ref().map(|dumps| {
            let go_on = || !shared.lock().lifecycle.is_closed();
            let path = Core::plan(machine, note, true).and_then(|core| core.store(dumps, &go_on));
            path.map(|path| path.to_string_lossy().into())
                .map_err(|error| error.headline())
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
        let hooks = Hooks::of(&mut state);
        hooks.halt(Halt::Crash {
            signal: signal_of(error),
            report: record.report.clone(),
        });
        hooks.last_crash = Some(record);
        let caught = hooks.debugger.is_some();
        drop(state);
        if caught {
            self.debugger.step = Step::None;
            self.failure = Some(error.clone());
            self.serve(machine, Place::Crash);
            self.failure = None;
        }
    }
}

/// The number of the system call that a thread is in.
fn system_call_of(machine: &Machine, place: Place, thread: u32) -> Option<u64> {
    match place {
        Place::SystemCall(number) if thread == machine.threads.number => Some(number),
        _ => Some(
            machine
                .threads
                .all()
                .find(|it| it.0 == thread)?
                .1
                .waits_in?
                .0,
        ),
    }
}

fn threads_of(machine: &mut Machine, place: Place, in_call: bool) -> Vec<Thread> {
    let current = machine.backtrace();
    let stacks = std::iter::once(&current).chain(current.other_threads());
    let threads = machine.threads.all().zip(stacks);
    let describe =
        |((number, thread), stack): ((u32, &crate::machine::Thread), &crate::Backtrace)| Thread {
            number,
            name: thread.name.clone(),
            system_call: system_call_of(machine, place, number)
                .and_then(orbit_syscalls::name)
                .map(String::from),
            backtrace: (stack.addresses().iter().map(|&at| at as u64))
                .filter(|_| in_call || number != FIRST_THREAD)
                .collect(),
        };
    threads.map(describe).collect()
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
