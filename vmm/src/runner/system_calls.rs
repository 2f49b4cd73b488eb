//! Hands a system call to whoever serves it, and acts on the outcome.

use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use orbit_guest_runtime::abi::{hypercall, repair};
use orbit_syscalls::{BadAddress, End, Outcome};

use super::exits::Ending;
use super::{Runner, Watchdog, apply_descriptor_changes};
use crate::calls::tools::{EventKind, Inspector, Place};
use crate::calls::{ClockRate, Shared};
use crate::machine::{FIRST_THREAD, Machine, Miss};
use crate::{Access, Cause, os};

/// The signal with which glibc cancels a thread.
const CANCELLATION: i32 = 32;
/// How long a child's call may last while a handler is due. Its signal came when the thread was already
/// on its way into the call, and nothing else would end a wait.
const BEFORE_HANDLER: Duration = Duration::from_millis(1);

impl Runner<'_> {
    /// Serves the current thread's system call or hypercall, or leaves the thread waiting in it.
    pub(super) fn serve_call(&mut self, number: u64, arguments: [u64; 6]) -> Result<(), Ending> {
        let thread = self.machine.threads.number;
        let answer = match self.hypercall(number, arguments) {
            Some(answer) => Some(answer?),
            None if number == hypercall::SETTLE => {
                (thread != FIRST_THREAD || !self.begin_settling()).then_some(0)
            }
            None => self.traced_system_call(number, arguments)?,
        };
        match answer {
            Some(answer) => self.answer(answer),
            None if thread == self.machine.threads.number => {
                self.machine.threads.current.waits_in = Some((number, arguments));
            }
            // The thread has ended.
            None => {}
        }
        Ok(())
    }

    pub(super) fn answer(&mut self, answer: i64) {
        self.machine.context.answer(answer);
        self.inspector
            .after_system_call(self.machine.threads.number);
    }

    fn traced_system_call(
        &mut self,
        number: u64,
        arguments: [u64; 6],
    ) -> Result<Option<i64>, Ending> {
        let start = self.exits.traced.then(os::now);
        let answer = self.system_call(number, arguments);
        self.note_exit_for(number, arguments);
        if let Ok(Some(answer @ ..0)) = answer {
            self.note_refusal(number, answer);
        }
        if start.is_some() {
            self.shared.lock().trace(start, || EventKind::SystemCall {
                name: orbit_syscalls::name(number)
                    .map_or_else(|| format!("syscall_{number}"), String::from),
                arguments,
                result: answer.as_ref().ok().copied().flatten(),
            });
        }
        answer
    }

    /// The number of the call that the guest is in.
    pub(super) fn current_call(&self) -> u64 {
        self.shared.system.request().ticket.load(Ordering::Relaxed)
    }

    fn system_call(&mut self, number: u64, arguments: [u64; 6]) -> Result<Option<i64>, Ending> {
        self.exits.system_calls += 1;
        if self.shared.descriptors_changed.load(Ordering::Acquire) {
            apply_descriptor_changes(&mut self.shared.lock(), &mut self.process);
        }
        let call = self.current_call();
        if std::mem::replace(&mut self.exits.last_caller, call) != call {
            self.process.take_last_words();
        }
        // Before any descriptor is looked up, here or by a caller that relays.
        if self.shared.fresh {
            self.process.follow_host(call);
        }
        if number.cast_signed() == libc::SYS_rt_sigreturn && self.child.is_some() {
            return self.leave_handler().map(Some);
        }
        let space = &mut self.machine.space;
        if number.cast_signed() == libc::SYS_connect {
            space.note_connection(arguments[1]);
        }
        let maps_file = number.cast_signed() == libc::SYS_mmap
            && arguments[3] as i32 & libc::MAP_ANONYMOUS == 0;
        if maps_file && self.process.refuses_mapping(arguments) {
            return Ok(Some(-i64::from(libc::EPERM)));
        }
        let file = match maps_file {
            true => (self.process.host_fd(arguments[4] as i32))
                .map_err(|_| Ending::descriptor_lost(number))?,
            false => None,
        };
        if let Some(answer) = space.memory_call(number.cast_signed(), arguments, file) {
            return answer
                .map(Some)
                .map_err(|miss| Ending::of_miss(miss, arguments[0], Access::Write));
        }

        let stage = if space.booting {
            self.shared.system.reply().repair.load(Ordering::Relaxed)
        } else {
            repair::NONE
        };
        self.process.set_muted(stage == repair::OUTPUT);
        let exclusive = self.shared.system.is_exclusive();
        self.process.set_exclusive(exclusive);
        let mut task = Task {
            number,
            repairing: stage == repair::OUTPUT,
            turn_ends: (self
                .process
                .threads()
                .preempt_at()
                .into_iter()
                .chain(self.process.timer_due())
                .chain((self.process.due_handler()).map(|_| Instant::now() + BEFORE_HANDLER))
                .min())
            .filter(|_| !exclusive),
            life: self.child.as_ref().map(|child| &child.life),
            ..Task::new(
                self.shared,
                &mut self.machine,
                &mut *self.inspector,
                &mut self.watchdog,
            )
        };
        let outcome = self.process.call(&mut task, number, arguments);
        if let Some(ending) = task.fatal {
            return Err(ending);
        }
        self.exits.unsupported = self.process.take_unsupported();
        self.lend_clock(number);

        let cause = match outcome {
            Outcome::Return(orbit_syscalls::RESTART) if self.child.is_some() => {
                return Ok(Some(self.rewind_call(number)?));
            }
            Outcome::Return(answer) => {
                if number.cast_signed() == libc::SYS_prctl {
                    self.machine.threads.current.name = self.process.threads().name();
                }
                return Ok(Some(answer));
            }
            Outcome::Blocked => return Ok(None),
            Outcome::Started(new) => {
                self.start_thread(new)?;
                return Ok(Some(new.id.into()));
            }
            Outcome::Exited => {
                self.machine.switch_to(FIRST_THREAD, true)?;
                return Ok(None);
            }
            // The call is marked to stop, so the guest will not see this.
            Outcome::Stopped => return Ok(Some((-libc::EINTR).into())),
            Outcome::Ended(End::Deadlock { .. }) if stage == repair::PANIC_HOOK => {
                return Err(Ending::PanicHookLocked);
            }
            Outcome::Ended(End::Deadlock { address: 0 }) => return Err(self.deadlock(&[])),
            Outcome::Ended(End::Deadlock { address }) => return Err(self.deadlock(&[address])),
            Outcome::Ended(End::ThreadIsGone) => return Err(Ending::thread_is_gone()),
            Outcome::Ended(End::DescriptorLost) => return Err(Ending::descriptor_lost(number)),
            Outcome::Ended(End::Exit(status)) if self.child.is_some() => {
                return Err(Ending::Over(libc::W_EXITCODE(status & 0xff, 0)));
            }
            Outcome::Ended(End::Exit(status)) => Cause::Exit(status),
            Outcome::Ended(End::Signal(libc::SIGABRT)) => Cause::Abort,
            Outcome::Ended(End::Signal(signal)) => Cause::Signal(signal),
        };
        let last_words = self.process.take_last_words();
        let message = match cause {
            Cause::Abort => last_words.trim(),
            Cause::Signal(CANCELLATION) => {
                "pthread_cancel cannot interrupt a blocking call in a task: wake the thread, and \
                 have it return"
            }
            _ => "",
        };
        Err(Ending::Crashed {
            cause,
            address: None,
            message: message.to_owned(),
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
pub(super) struct Task<'a> {
    shared: &'a Shared,
    machine: &'a mut Machine,
    inspector: &'a mut dyn Inspector,
    number: u64,
    watchdog: &'a mut Watchdog,
    repairing: bool,
    /// When another thread wants the processor.
    turn_ends: Option<Instant>,
    /// A forked child's, whose signals interrupt the call.
    life: Option<&'a crate::children::Life>,
    fatal: Option<Ending>,
}

impl<'a> Task<'a> {
    pub(super) fn new(
        shared: &'a Shared,
        machine: &'a mut Machine,
        inspector: &'a mut dyn Inspector,
        watchdog: &'a mut Watchdog,
    ) -> Self {
        Self {
            shared,
            machine,
            inspector,
            watchdog,
            number: 0,
            repairing: false,
            turn_ends: None,
            life: None,
            fatal: None,
        }
    }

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
            let mut state = (self.watchdog).check(self.shared.lock(), &mut self.machine.space);
            if !state.should_serve_tools() {
                self.turn_ends.inspect(|&at| state.thread.set_alarm_by(at));
                return self.turn_ends.is_none_or(|at| Instant::now() < at)
                    && !self.life.is_some_and(|life| life.has_mail())
                    && state.running.iter().any(|it| it.stop_reason().is_none());
            }
            drop(state);
            (self.inspector).serve(self.machine, Place::SystemCall(self.number));
        }
    }

    fn time_elsewhere(&self) -> std::time::Duration {
        self.shared.system.helper_time()
    }

    fn shared_with_host(&mut self, address: u64) -> Option<usize> {
        (self.machine.space.shared_with_host(address)).map(|host| host as usize)
    }

    fn leads_group(&mut self, change: Option<bool>) -> bool {
        (self
            .life
            .and_then(|it| crate::children::leads_group(it.id, change)))
        .unwrap_or(false)
    }

    fn own_memory(&mut self) -> u64 {
        let (space, footprint) = (&self.machine.space, &self.watchdog.footprint);
        space.memory() + footprint.charged() + footprint.uncharged()
    }

    /// glibc holds its own locks briefly, so one that is held here was copied in that moment.
    fn may_break_lock(&mut self, address: u64) -> bool {
        self.repairing || self.machine.space.image().program.is_libc_data(address)
    }
}
