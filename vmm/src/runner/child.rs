//! What the orbit's thread does for a forked child: it runs its signal handlers, and tells of its end.

use std::collections::VecDeque;
use std::os::fd::BorrowedFd;
use std::sync::Arc;
use std::time::{Duration, Instant};

use orbit_syscalls::{Fate, Handler, Signal};

use super::Runner;
use super::exits::Ending;
use super::system_calls::Task;
use crate::children::{Life, Usage};
use crate::machine::Registers;
use crate::machine::platform::Suspended;
use crate::{Access, Cause, Error, Result};

/// How soon a thread is interrupted again, if it could not enter a handler where it was.
const RETRY: Duration = Duration::from_micros(50);
/// How many handlers may be running at once and still get their vector registers back.
const MAX_FRAMES: usize = 256;
/// The signals whose default action leaves a core.
const CRASHES: [i32; 8] = [
    libc::SIGQUIT,
    libc::SIGILL,
    libc::SIGTRAP,
    libc::SIGABRT,
    libc::SIGBUS,
    libc::SIGFPE,
    libc::SIGSEGV,
    libc::SIGSYS,
];

/// Takes a text about a child, with that child's standard error.
pub(crate) type Log = Arc<dyn Fn(&str, Option<BorrowedFd<'_>>) + Send + Sync>;

pub(crate) struct Child {
    pub(super) life: Life,
    /// The id of the thread that forked.
    pub(super) parent_thread: i32,
    /// Whether it runs on from the call, with the parent's streams as they were.
    resumes: bool,
    /// Whether the parent waits to hear that the guest has come up.
    pub(super) is_on_trial: bool,
    is_up: bool,
    /// Whether signals wait in its inbox for room in its queue.
    has_backlog: bool,
    log: Log,
    /// Runs just before the parent hears of its end.
    pub(crate) at_end: Option<Box<dyn FnOnce() + Send>>,
    stopped_by: Option<i32>,
    /// The state that each running handler has interrupted, by the address of its context. Those that
    /// were left by `siglongjmp` stay until they are the oldest.
    frames: VecDeque<(u64, Suspended)>,
    /// A fault that the child has yet to get over, with the context of its handler while that runs.
    fault: Option<(Option<u64>, Error)>,
    has_logged_refusal: bool,
}

impl std::fmt::Debug for Child {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.life.fmt(f)
    }
}

impl Child {
    pub(crate) fn new(
        life: Life,
        parent_thread: i32,
        resumes: bool,
        is_on_trial: bool,
        log: Log,
    ) -> Self {
        Self {
            life,
            parent_thread,
            resumes,
            is_on_trial,
            is_up: false,
            has_backlog: false,
            log,
            at_end: None,
            stopped_by: None,
            frames: VecDeque::new(),
            fault: None,
            has_logged_refusal: false,
        }
    }

    pub(crate) fn resumes(&self) -> bool {
        self.resumes
    }
}

impl Runner<'_> {
    /// Acts on a child's signals, but for their handlers. Returns whether its threads may run.
    pub(super) fn attend_to_signals(&mut self) -> Result<bool, Ending> {
        let Some(child) = self.child.as_mut().filter(|_| !self.machine.space.booting) else {
            return Ok(true);
        };
        if !std::mem::replace(&mut child.is_up, true) {
            child.is_on_trial = false;
            child.life.set_start(Ok(()));
        }
        if child.has_backlog || child.life.has_mail() {
            child.has_backlog = child.life.deliver_mail(|signal| self.process.send(signal));
        }
        let stopped_by = match self.process.attend() {
            Fate::Runs => None,
            Fate::Stopped(signal) => Some(signal),
            Fate::Killed(signal) if !CRASHES.contains(&signal) => return Err(Ending::Over(signal)),
            Fate::Killed(libc::SIGABRT) => {
                return Err(Ending::Crashed {
                    cause: Cause::Abort,
                    address: None,
                    message: self.process.take_last_words().trim().to_owned(),
                });
            }
            Fate::Killed(signal) => return Err(Ending::crash(Cause::Signal(signal), None)),
        };
        child.fault.take_if(|(handler, _)| handler.is_none());
        if std::mem::replace(&mut child.stopped_by, stopped_by) != stopped_by {
            child.life.tell_of_stop(stopped_by);
        }
        if let Some(due) = self.process.timer_due() {
            self.shared.lock().thread.set_alarm_by(due);
        }
        if stopped_by.is_some() {
            // SAFETY: it waits for nothing but the next alarm.
            unsafe { libc::poll(std::ptr::null_mut(), 0, -1) };
        }
        Ok(stopped_by.is_none())
    }

    /// Sends the current thread into the handlers that are due. The last one in runs first.
    pub(super) fn enter_handlers(&mut self) -> Result<(), Ending> {
        while let Some(handler) = self.process.due_handler() {
            if !self.machine.can_switch(self.company.interrupted) {
                (self.shared.lock().thread).set_alarm_by(Instant::now() + RETRY);
                break;
            }
            self.enter_handler(handler)?;
        }
        Ok(())
    }

    /// Returns the address of the handler's context.
    fn enter_handler(&mut self, handler: Handler) -> Result<u64, Ending> {
        let state = self.machine.context.suspend()?;
        let mut registers = self.machine.context.all_registers()?;
        let Registers { general, float, .. } = &mut registers;
        let mut task = Task::new(
            self.shared,
            &mut self.machine,
            &mut *self.inspector,
            &mut self.watchdog,
        );
        let context = self
            .process
            .enter_handler(&mut task, handler, general, float);
        let context = context.ok_or_else(|| Ending::crash(Cause::StackOverflow, None))?;
        // The x87 control word, an empty x87 stack, and MXCSR, as a process starts with them.
        float[..5].copy_from_slice(&[0x7f, 0x03, 0, 0, 0]);
        float[24..28].copy_from_slice(&0x1f80_u32.to_ne_bytes());
        self.machine.context.set_all_registers(&registers)?;
        if let Some(Child { frames, .. }) = &mut self.child {
            frames.retain(|(at, _)| *at != context);
            frames.push_front((context, state));
            frames.truncate(MAX_FRAMES);
        }
        Ok(context)
    }

    /// `rt_sigreturn`. Returns what belongs in the register of its answer.
    pub(super) fn leave_handler(&mut self) -> Result<i64, Ending> {
        let context = self.machine.context.task_registers()[Registers::RSP];
        let mut task = Task::new(
            self.shared,
            &mut self.machine,
            &mut *self.inspector,
            &mut self.watchdog,
        );
        let saved = self.process.leave_handler(&mut task, context);
        let (general, vectors) =
            saved.ok_or(Ending::crash(Cause::Segfault(Access::Read), Some(context)))?;
        if let Some(Child { frames, fault, .. }) = &mut self.child {
            if let Some((at, _)) = fault {
                at.take_if(|at| *at == context);
            }
            let index = frames.iter().position(|(at, _)| *at == context);
            if let Some((_, state)) = index.and_then(|index| frames.remove(index)) {
                self.machine.context.resume(&state)?;
            } else if vectors != 0 {
                // The parent was in this handler when it forked.
                let (mut state, space) = (self.machine.context.suspend()?, &mut self.machine.space);
                state
                    .load_frame(|at, bytes| _ = space.peek(vectors.wrapping_add(at as u64), bytes));
                self.machine.context.resume(&state)?;
            }
        }
        self.machine.context.set_task_registers(general)?;
        Ok(general[0].cast_signed())
    }

    /// Points the current thread back at its system call, and returns that call's number as its answer.
    pub(super) fn rewind_call(&mut self, number: u64) -> Result<i64> {
        const INSTRUCTION_SIZE: u64 = 2;
        let mut general = self.machine.context.task_registers();
        general[Registers::RIP] = general[Registers::RIP].wrapping_sub(INSTRUCTION_SIZE);
        self.machine.context.set_task_registers(general)?;
        Ok(number.cast_signed())
    }

    /// Gives a fault to the child's handler. Returns the ending that remains, if there is one.
    pub(super) fn offer_fault(&mut self, ending: Ending) -> Option<Ending> {
        /// `SEGV_MAPERR`, `FPE_INTDIV` and their like.
        const FIRST_CODE: i32 = 1;
        let Ending::Crashed { cause, address, .. } = ending else {
            return Some(ending);
        };
        let signal = cause.fault_signal().filter(|_| self.child.is_some());
        let handler = signal.and_then(|number| {
            self.process.handler_for(Signal {
                number,
                code: FIRST_CODE,
                details: [address.unwrap_or(0), 0],
                thread: None,
            })
        });
        let Some(handler) = handler else {
            return Some(ending);
        };
        self.exits.last_fault = (0, 0);
        let error = self.explain(Ending::crash(cause, address), false, 0);
        let Ok(context) = self.enter_handler(handler) else {
            return Some(ending);
        };
        self.child.as_mut()?.fault = Some((Some(context), error));
        None
    }

    /// A program expects these calls to work, and may not say that they did not.
    pub(super) fn log_refused_process(&mut self, number: u64, refusal: &str) {
        let name = orbit_syscalls::name(number).unwrap_or_default();
        if ["exec", "fork", "vfork", "clone"]
            .iter()
            .any(|it| name.starts_with(it))
            && let Some(child) = &mut self.child
            && !std::mem::replace(&mut child.has_logged_refusal, true)
        {
            (child.log)(refusal, self.process.host_fd(2).ok().flatten());
        }
    }

    /// Ends a child that has failed. Its guest is still as it was.
    pub(super) fn bury_child(&mut self, error: Error) -> Error {
        let Some(child) = self.child.as_mut().filter(|it| !it.is_on_trial) else {
            return error;
        };
        let signal = match error.crash().map(|it| it.cause) {
            None | Some(Cause::MemoryLimit) => libc::SIGKILL,
            Some(cause) => cause.signal(),
        };
        // A handler that only reports a fault ends by raising it again, or with `abort`.
        let raised = matches!(
            error.crash().map(|it| it.cause),
            Some(Cause::Signal(_) | Cause::Abort)
        );
        let first = child
            .fault
            .take()
            .filter(|_| raised)
            .map_or(error, |it| it.1);
        let first = match &first {
            Error::Dead(reason) => reason,
            other => other,
        };
        if !matches!(first, Error::Cancelled) {
            let remedy = match first.crash().map(|it| it.cause) {
                Some(Cause::MemoryLimit) => "it has passed ORBIT_FORK_MIB: ",
                _ if matches!(first, Error::TimedOut { .. }) => {
                    "it has passed ORBIT_FORK_SECONDS: "
                }
                _ => "",
            };
            let text = format!("{remedy}{first}");
            (child.log)(&text, self.process.host_fd(2).ok().flatten());
        }
        self.end_child(signal)
    }

    /// Gives up what the parent could notice, and tells it the status. The guest can go later.
    pub(super) fn end_child(&mut self, status: i32) -> Error {
        self.process.close_all();
        let mut state = self.shared.lock();
        state.close(&Error::Destroyed);
        state.finish(Err(Error::Destroyed));
        let used = Usage {
            memory: state.stats.memory + state.stats.copied_memory,
            elsewhere: self.shared.system.helper_time(),
        };
        drop(state);
        if let Some(child) = &mut self.child {
            child.at_end.take().into_iter().for_each(|work| work());
            child.life.tell(status, used);
        }
        Error::Destroyed
    }
}
