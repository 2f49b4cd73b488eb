//! Which of a child's threads gets a signal, and what that does to the call that it waits in.

use syscalls::Sysno;

use crate::Process;
use crate::calls::{HARMLESS, bit};

/// The most signals that wait for one child. Only real-time signals can be there twice.
pub const MAX_QUEUED: usize = 128;
/// The answer to a system call that must be made again after a handler. No error has this number.
pub const RESTART: i64 = -512;

const FIRST_REAL_TIME: i32 = 32;
const STOPS: u64 =
    bit(libc::SIGSTOP) | bit(libc::SIGTSTP) | bit(libc::SIGTTIN) | bit(libc::SIGTTOU);

/// A set of signals, with a bit for each.
pub(crate) type Mask = u64;

/// A signal on its way.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Signal {
    /// From 1 to 64.
    pub number: i32,
    /// Its `si_code`.
    pub code: i32,
    /// The two words of `siginfo_t` after that: a fault's address, or the sender and a value.
    pub details: [u64; 2],
    /// The id of the one thread that it is for.
    pub thread: Option<i32>,
}

impl Signal {
    /// One that a process of this user sends.
    pub fn sent(number: i32, code: i32, sender: i32, value: u64) -> Self {
        // SAFETY: it has no preconditions.
        let user = u64::from(unsafe { libc::getuid() });
        Self {
            number,
            code,
            details: [u64::from(sender.cast_unsigned()) | user << 32, value],
            thread: None,
        }
    }

    /// Its `siginfo_t`.
    pub fn record(&self) -> [u64; 16] {
        let ([number, code], [first, second]) = (
            [self.number, self.code].map(|it| u64::from(it.cast_unsigned())),
            self.details,
        );
        let mut words = [0; 16];
        words[..4].copy_from_slice(&[number, code, first, second]);
        words
    }

    /// Adds it to those that wait, and says whether there was room. The queue grows no longer than
    /// [`MAX_QUEUED`], and always has room for one of each signal that is not real-time.
    pub fn join(self, queue: &mut Vec<Self>) -> bool {
        let cancels = match self.number {
            libc::SIGCONT => STOPS,
            number if bit(number) & STOPS != 0 => bit(libc::SIGCONT),
            _ => 0,
        };
        queue.retain(|it| bit(it.number) & cancels == 0);
        let is_twin = |it: &Self| (it.number, it.thread) == (self.number, self.thread);
        let is_standard = self.number < FIRST_REAL_TIME;
        if is_standard && queue.iter().any(is_twin) {
            return true;
        }
        let kept = if is_standard && self.thread.is_none() {
            0
        } else {
            32
        };
        let has_room = queue.len() + kept < MAX_QUEUED;
        queue.extend(has_room.then_some(self));
        has_room
    }
}

/// What only a child's thread has of signals.
#[derive(Debug, Default)]
pub(crate) struct ChildSignals {
    /// The mask to go back to after a call that waits under another.
    pub(crate) outer_mask: Option<Mask>,
    /// What it waits for in `sigtimedwait`.
    pub(crate) awaited: Mask,
}

/// What its signals have done to a child.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fate {
    /// It goes on.
    Runs,
    /// This signal has stopped it.
    Stopped(i32),
    /// This signal has ended it.
    Killed(i32),
}

/// A handler that the current thread must [enter](Process::enter_handler).
#[derive(Clone, Copy, Debug)]
pub struct Handler {
    pub(super) signal: Signal,
    /// The kernel's `struct sigaction`: the function, the flags, the way back and the mask.
    pub(super) action: [u64; 4],
}

impl Handler {
    pub(super) fn has(&self, flag: i32) -> bool {
        self.action[1] & u64::from(flag.cast_unsigned()) != 0
    }
}

impl Process {
    /// Sends a child a signal, and says whether there was room for it.
    pub fn send(&mut self, signal: Signal) -> bool {
        self.child.as_mut().is_some_and(|child| {
            child.stopped_by.take_if(|_| signal.number == libc::SIGCONT);
            signal.join(&mut child.queue)
        })
    }

    /// Carries out the signals that need no handler, and wakes the threads for the others.
    pub fn attend(&mut self) -> Fate {
        self.ring_timer();
        let Some(child) = &mut self.child else {
            return Fate::Runs;
        };
        let mut killed_by = None;
        child.queue.retain(|signal| {
            let (number, bit) = (signal.number, bit(signal.number));
            let takes = |thread: &&mut crate::threads::Thread| {
                let signals = &thread.signals;
                signal.thread.is_none_or(|id| id == thread.id)
                    && (!signals.blocked | signals.of_child.awaited) & bit != 0
            };
            let is_held = child.stopped_by.is_some() && number != libc::SIGKILL;
            let Some(thread) = self.threads.iter_mut().find(takes).filter(|_| !is_held) else {
                return true;
            };
            let function = self.signals.actions.get(&number).map_or(0, |it| it[0]) as usize;
            if function > libc::SIG_IGN || thread.signals.of_child.awaited & bit != 0 {
                thread.wake_to_repeat();
                return true;
            }
            match function {
                libc::SIG_DFL if bit & STOPS != 0 => child.stopped_by = Some(number),
                libc::SIG_DFL if bit & HARMLESS == 0 => killed_by = killed_by.or(Some(number)),
                _ => {}
            }
            false
        });
        let stopped = child.stopped_by.map_or(Fate::Runs, Fate::Stopped);
        killed_by.map_or(stopped, Fate::Killed)
    }

    pub(crate) fn ring_timer(&mut self) {
        let Some(child) = &mut self.child else { return };
        if let Some((due, period)) = child.timer
            && let now = std::time::Instant::now()
            && due <= now
        {
            let next = due.checked_add(period).filter(|_| !period.is_zero());
            child.timer = next.map(|next| (if next > now { next } else { now + period }, period));
            self.send(Signal {
                number: libc::SIGALRM,
                code: libc::SI_KERNEL,
                ..Signal::default()
            });
        }
    }

    /// The handler for a signal, unless it has none or the current thread blocks it.
    pub fn handler_for(&self, signal: Signal) -> Option<Handler> {
        let action = *self.signals.actions.get(&signal.number)?;
        let is_open = self.threads.current().signals.blocked & bit(signal.number) == 0;
        (is_open && action[0] > libc::SIG_IGN as u64).then_some(Handler { signal, action })
    }

    /// The place in the queue of the lowest of these signals that the current thread can take.
    pub(crate) fn first_queued(&self, wanted: impl Fn(&Signal) -> bool) -> Option<usize> {
        let queue = self.child.as_ref()?.queue.iter().enumerate();
        let is_ours = |it: &Signal| it.thread.is_none_or(|id| self.threads.is_current(id));
        let found = queue.filter(|(_, it)| is_ours(it) && wanted(it));
        Some(found.min_by_key(|(_, it)| it.number)?.0)
    }

    /// The handler that the current thread must run before it goes on.
    pub fn due_handler(&self) -> Option<Handler> {
        let index = self.first_queued(|it| self.handler_for(*it).is_some())?;
        self.handler_for(self.child.as_ref()?.queue[index])
    }

    /// The answer to a call that the current thread was waiting in, if a handler ends the wait.
    pub(crate) fn interruption(&self, call: Sysno, args: [u64; 6]) -> Option<i64> {
        let handler = self.due_handler()?;
        let file = self.table.find((args[0] as u32).cast_signed());
        let on_disk = file.is_some_and(|it| it.stat.format() == libc::S_IFREG);
        let restarts = match call {
            Sysno::read
            | Sysno::write
            | Sysno::readv
            | Sysno::writev
            | Sysno::pread64
            | Sysno::pwrite64
            | Sysno::preadv
            | Sysno::pwritev
            | Sysno::preadv2
            | Sysno::pwritev2
            | Sysno::sendfile
            | Sysno::copy_file_range
            | Sysno::fallocate
            | Sysno::ftruncate
            | Sysno::fsync
            | Sysno::fdatasync
                if on_disk =>
            {
                return None;
            }
            Sysno::nanosleep
            | Sysno::clock_nanosleep
            | Sysno::poll
            | Sysno::ppoll
            | Sysno::select
            | Sysno::pselect6
            | Sysno::epoll_wait
            | Sysno::epoll_pwait
            | Sysno::epoll_pwait2
            | Sysno::pause
            | Sysno::rt_sigsuspend
            | Sysno::rt_sigtimedwait => false,
            // glibc expects no interruption of a wait for a lock with priority inheritance.
            Sysno::futex => match args[1] as i32 & libc::FUTEX_CMD_MASK {
                libc::FUTEX_WAIT | libc::FUTEX_WAIT_BITSET => {
                    args[3] == 0 && handler.has(libc::SA_RESTART)
                }
                _ => true,
            },
            _ => handler.has(libc::SA_RESTART),
        };
        Some(match self.threads.current().progress.bytes {
            0 if restarts => RESTART,
            0 => (-libc::EINTR).into(),
            moved => (moved as u64).cast_signed(),
        })
    }
}
