//! The calls that differ in a [forked child](crate::child).

use std::io::Write;
use std::time::{Duration, Instant};

use syscalls::{Errno, Sysno};

use super::time::{Unit, from_words, to_words};
use super::{Call, bit, int};
use crate::child::{Mask, Signal};
use crate::kernel;
use crate::outcome::{Failure, Result, fail};
use crate::raw::syscall;
use crate::refusal::Why;
use crate::threads::Wait;

const OTHER_PROCESS: Why =
    Why::Rule("a child of orbit_fork can signal only itself and its parent; use a pipe");
const NO_PROCESS: Why =
    Why::Rule("a child of orbit_fork is no process, and cannot start or become one; use fork");
const NO_LOCK: Why = Why::Rule(
    "the lock would outlast the child, since the parent shares this descriptor; open the file anew",
);
const IOPRIO_WHO_PROCESS: i32 = 1;

fn parents_group() -> i32 {
    // SAFETY: it has no preconditions.
    unsafe { libc::getpgrp() }
}

impl Call<'_> {
    /// Carries out any call of a child's. `repeats` says that it has been made before, and gave up.
    pub(crate) fn dispatch_in_child(
        &mut self,
        number: u64,
        args: [u64; 6],
        repeats: bool,
    ) -> Result {
        let call = Sysno::new(number as usize).ok_or(Failure::Unsupported)?;
        self.process.threads.current_mut().signals.of_child.awaited = 0;
        if repeats && let Some(answer) = self.process.interruption(call, args) {
            self.store_time_left(call, args);
            return Ok(answer.cast_unsigned() as usize);
        }
        if !repeats && let Some(mask) = self.mask_of(call, args)? {
            let signals = &mut self.process.threads.current_mut().signals;
            signals.of_child.outer_mask = Some(signals.blocked);
            signals.set_blocked(mask);
            // The signals that it lets in come first.
            if self
                .process
                .first_queued(|it| bit(it.number) & !mask != 0)
                .is_some()
            {
                return Err(Failure::Stopped);
            }
        }
        let result = self.carry_out(call, args);
        let signals = &mut self.process.threads.current_mut().signals;
        if !matches!(result, Err(Failure::Blocked | Failure::Stopped))
            && let Some(mask) = signals.of_child.outer_mask.take()
        {
            signals.set_blocked(mask);
        }
        let flags = match call {
            Sysno::sendto | Sysno::sendmmsg => int(args[3]),
            Sysno::sendmsg => int(args[2]),
            _ => 0,
        };
        if result == fail(Errno::EPIPE) && flags & libc::MSG_NOSIGNAL == 0 {
            let thread = Some(self.process.threads.current().id);
            self.signal(self.process.pid, thread, libc::SIGPIPE, (libc::SI_USER, 0))?;
        }
        result
    }

    fn carry_out(&mut self, call: Sysno, args: [u64; 6]) -> Result {
        let [a, b, c, d, ..] = args;
        match call {
            Sysno::getppid => Ok(self.process.host_pid.cast_unsigned() as usize),
            Sysno::kill
                if [0, -self.process.pid].contains(&int(a)) && self.guest.leads_group(None) =>
            {
                self.signal(self.process.pid, None, int(b), (libc::SI_USER, 0))
            }
            Sysno::setpgid if self.is_child(int(a)) => {
                let is_own = [0, self.process.pid].contains(&int(b));
                if !is_own && int(b) != parents_group() {
                    return fail(Errno::EPERM);
                }
                self.guest.leads_group(Some(is_own));
                Ok(0)
            }
            Sysno::getpgrp | Sysno::getpgid if call == Sysno::getpgrp || self.is_self(int(a)) => {
                let is_own = (call == Sysno::getpgrp || self.is_child(int(a)))
                    && self.guest.leads_group(None);
                let group = if is_own {
                    self.process.pid
                } else {
                    parents_group()
                };
                Ok(group.cast_unsigned() as usize)
            }
            // SAFETY: no pointers.
            Sysno::getsid if self.is_self(int(a)) => Ok(unsafe { syscall!(call, 0) }?),
            // SAFETY: no pointers.
            Sysno::sync => Ok(unsafe { syscall!(call) }?),
            Sysno::getresuid | Sysno::getresgid => {
                let [mut real, mut effective, mut saved] = [0_u32; 3];
                // SAFETY: each is a place for an id.
                unsafe { syscall!(call, &raw mut real, &raw mut effective, &raw mut saved) }?;
                self.guest.put(a, &real)?;
                self.guest.put(b, &effective)?;
                self.guest.put(c, &saved)
            }
            Sysno::kill => self.signal(int(a), None, int(b), (libc::SI_USER, 0)),
            Sysno::tkill => {
                self.signal(self.process.pid, Some(int(a)), int(b), (libc::SI_TKILL, 0))
            }
            Sysno::tgkill => self.signal(int(a), Some(int(b)), int(c), (libc::SI_TKILL, 0)),
            Sysno::rt_sigqueueinfo => {
                let [_, code, _, value] = self.guest.get::<[u64; 4]>(c)?;
                self.signal(int(a), None, int(b), (int(code), value))
            }
            Sysno::rt_tgsigqueueinfo => {
                let [_, code, _, value] = self.guest.get::<[u64; 4]>(d)?;
                self.signal(int(a), Some(int(b)), int(c), (int(code), value))
            }
            Sysno::rt_sigpending => {
                let is_queued = |it: &i32| self.process.first_queued(|s| s.number == *it).is_some();
                let pending: Mask = (1..=64).filter(is_queued).map(bit).sum();
                self.guest.put(a, &pending)
            }
            Sysno::rt_sigtimedwait => self.await_signal(a, b, c),
            Sysno::alarm => {
                let [left, _] =
                    self.exchange_timer([Duration::from_secs(u64::from(a as u32)), Duration::ZERO]);
                let seconds = (left + Duration::from_millis(500)).as_secs();
                Ok(seconds.max((!left.is_zero()).into()) as usize)
            }
            Sysno::setitimer if int(a) == libc::ITIMER_REAL => {
                let [period, first] = self
                    .guest
                    .get_optional::<[[u64; 2]; 2]>(b)?
                    .unwrap_or_default();
                let new = [
                    from_words(first, Unit::Micro)?,
                    from_words(period, Unit::Micro)?,
                ];
                let old = self.exchange_timer(new);
                self.guest.put_optional(c, &timer_words(old))
            }
            Sysno::getitimer if int(a) == libc::ITIMER_REAL => {
                let times = timer_words(self.timer_times());
                self.guest.put(b, &times)
            }
            // It ends with its parent in any case.
            Sysno::prctl if int(a) == libc::PR_SET_PDEATHSIG => Ok(0),
            // The orbit's thread serves this child alone, and ends with it.
            Sysno::sched_setaffinity if self.is_child(int(a)) => {
                let mut mask = vec![0; (b as u32).min(1024) as usize];
                self.guest.copy_in(c, &mut mask)?;
                // SAFETY: the length is that of `mask`.
                Ok(unsafe { syscall!(call, 0, mask.len(), mask.as_ptr()) }?)
            }
            Sysno::setpriority if a as u32 == libc::PRIO_PROCESS && self.is_child(int(b)) => {
                // SAFETY: no pointers.
                Ok(unsafe { syscall!(call, a, 0, c) }?)
            }
            Sysno::ioprio_set | Sysno::ioprio_get
                if int(a) == IOPRIO_WHO_PROCESS && self.is_child(int(b)) =>
            {
                // SAFETY: no pointers.
                Ok(unsafe { syscall!(call, a, 0, c) }?)
            }
            Sysno::futex if int(b) & libc::FUTEX_PRIVATE_FLAG == 0 => {
                match self.guest.shared_with_host(a) {
                    Some(word) => self.shared_futex(word, args),
                    None => self.futex(args),
                }
            }
            Sysno::fcntl if self.would_lock_for_parent(int(a), int(b)) => {
                self.refuse(NO_LOCK, Errno::EPERM)
            }
            Sysno::openat if self.names_own_smaps(b)? => self.open_smaps(int(c)),
            Sysno::fork | Sysno::vfork | Sysno::execve | Sysno::execveat => {
                self.refuse(NO_PROCESS, Errno::EPERM)
            }
            Sysno::clone | Sysno::clone3 => match self.dispatch(call as u64, args) {
                Err(Failure::Errno(Errno::EPERM)) => self.refuse(NO_PROCESS, Errno::EPERM),
                result => result,
            },
            _ => self.dispatch(call as u64, args),
        }
    }

    fn is_child(&self, id: i32) -> bool {
        id != self.process.host_pid && self.is_self(id)
    }

    fn would_lock_for_parent(&self, fd: i32, command: i32) -> bool {
        matches!(command, libc::F_SETLK | libc::F_SETLKW)
            && (self.process.table.find(fd))
                .is_some_and(|it| it.owner == crate::description::Owner::Host)
    }

    /// The mask that a call waits under, if it has one of its own.
    fn mask_of(&mut self, call: Sysno, [a, _, _, d, e, f]: [u64; 6]) -> Result<Option<Mask>> {
        let address = match call {
            Sysno::rt_sigsuspend => a,
            Sysno::ppoll => d,
            Sysno::epoll_pwait | Sysno::epoll_pwait2 => e,
            Sysno::pselect6 => self.guest.get_optional(f)?.unwrap_or(0),
            _ => 0,
        };
        self.guest.get_optional(address)
    }

    /// Tells a sleep or a `select` that was interrupted how much of its time is left.
    fn store_time_left(&mut self, call: Sysno, [a, b, c, d, e, _]: [u64; 6]) -> Option<usize> {
        let (asked, into, unit) = match call {
            Sysno::nanosleep => (a, b, Unit::Nano),
            Sysno::clock_nanosleep if int(b) & libc::TIMER_ABSTIME == 0 => (c, d, Unit::Nano),
            Sysno::select => (e, e, Unit::Micro),
            Sysno::pselect6 => (e, e, Unit::Nano),
            _ => return None,
        };
        let time = from_words(self.guest.get_optional(asked).ok()??, unit).ok()?;
        let [seconds, nanos] = to_words(time.saturating_sub(self.began().elapsed()));
        (self
            .guest
            .put_optional(into, &[seconds, nanos / unit as u64]))
        .ok()
    }

    fn signal(
        &mut self,
        process: i32,
        thread: Option<i32>,
        number: i32,
        (code, value): (i32, u64),
    ) -> Result {
        let signal = Signal::sent(number, code, self.process.pid, value);
        if !(0..=64).contains(&number) {
            fail(Errno::EINVAL)
        } else if process == self.process.pid {
            match thread.is_none_or(|id| self.process.threads.has(id)) {
                false => fail(Errno::ESRCH),
                true if number == 0 || self.process.send(Signal { thread, ..signal }) => Ok(0),
                true => fail(Errno::EAGAIN),
            }
        } else if process == self.process.host_pid
            && thread.is_none()
            && !(32..libc::SIGRTMIN()).contains(&number)
        {
            Ok(crate::signal_host(&signal.record())?)
        } else {
            self.refuse(OTHER_PROCESS, Errno::EPERM)
        }
    }

    /// `rt_sigtimedwait`.
    fn await_signal(&mut self, set: u64, into: u64, limit: u64) -> Result {
        let awaited = self.guest.get::<Mask>(set)? & !super::signals::UNSTOPPABLE;
        let limit = self.guest.get_optional(limit)?;
        let until = self.deadline(limit.map(|it| from_words(it, Unit::Nano)).transpose()?);
        let found = self
            .process
            .first_queued(|it| bit(it.number) & awaited != 0);
        if let Some((index, child)) = found.zip(self.process.child.as_mut()) {
            let signal = child.queue.remove(index);
            self.guest.put_optional(into, &signal.record())?;
            return Ok(signal.number.cast_unsigned() as usize);
        }
        if until.is_some_and(|at| at <= Instant::now()) {
            return fail(Errno::EAGAIN);
        }
        self.process.threads.current_mut().signals.of_child.awaited = awaited;
        self.block(Wait {
            until,
            ..Wait::default()
        })
    }

    /// The time until `SIGALRM`, which is zero for never, and its period.
    fn timer_times(&mut self) -> [Duration; 2] {
        self.process.ring_timer();
        let timer = self.process.child.as_ref().and_then(|it| it.timer);
        let left = |due: Instant| (due - Instant::now()).max(Duration::from_micros(1));
        timer.map_or([Duration::ZERO; 2], |(due, period)| [left(due), period])
    }

    fn exchange_timer(&mut self, [first, period]: [Duration; 2]) -> [Duration; 2] {
        const LONGEST: Duration = Duration::from_secs(1 << 32);
        let old = self.timer_times();
        let timer = (Instant::now() + first.min(LONGEST), period.min(LONGEST));
        if let Some(child) = &mut self.process.child {
            child.timer = Some(timer).filter(|_| !first.is_zero());
        }
        old
    }

    /// A futex that the parent can reach too, so the kernel must keep its sleepers.
    fn shared_futex(
        &mut self,
        word: usize,
        [_, operation, value, limit, _, mask]: [u64; 6],
    ) -> Result {
        let command = int(operation) & libc::FUTEX_CMD_MASK;
        let limit = match command {
            libc::FUTEX_WAIT | libc::FUTEX_WAIT_BITSET => self.guest.get_optional(limit)?,
            libc::FUTEX_WAKE | libc::FUTEX_WAKE_BITSET => None,
            _ => return Err(Failure::Unsupported),
        };
        let (limit, began) = (
            limit.map(|it| from_words(it, Unit::Nano)).transpose()?,
            self.began(),
        );
        self.guest.retry(|| {
            let words = limit.map(|limit| match command {
                libc::FUTEX_WAIT => to_words(limit.saturating_sub(began.elapsed())),
                _ => to_words(limit),
            });
            let limit = words.as_ref().map_or(std::ptr::null(), std::ptr::from_ref);
            // SAFETY: these commands only read the word, and `limit` is null or a `struct timespec`.
            unsafe { syscall!(Sysno::futex, word, operation, value, limit, 0, mask) }
        })
    }

    fn names_own_smaps(&mut self, path: u64) -> Result<bool> {
        let path = self.guest.string(path)?;
        let rest = path.to_str().ok().and_then(|it| it.strip_prefix("/proc/"));
        Ok(rest
            .and_then(|it| it.split_once('/'))
            .is_some_and(|(process, name)| {
                matches!(name, "smaps" | "smaps_rollup")
                    && (process == "self" || process.parse() == Ok(self.process.pid))
            }))
    }

    /// Children read this to learn what they cost. The host's file would say what the parent does,
    /// and hold up the parent's `mmap` for as long as it takes to write.
    fn open_smaps(&mut self, flags: i32) -> Result {
        // What the parent has written since is anonymous memory too.
        let before = self.process.child.as_ref().and_then(|it| it.anonymous_kib);
        let now = kernel::Status::read().anonymous_kib();
        let grown = now
            .zip(before)
            .map_or(0, |(now, before)| now.saturating_sub(before));
        let kib = grown.max(self.guest.own_memory() / 1024);
        let mut text = "00000000-7ffffffff000 rw-p 00000000 00:00 0 [orbit]\n".to_owned();
        for name in ["Rss", "Pss", "Private_Dirty", "Anonymous"] {
            text += &format!("{name}: {kib} kB\n");
        }
        self.process.table.check_room(1)?;
        // SAFETY: the name is a C string, and the descriptor is new.
        let mut file = std::fs::File::from(unsafe {
            kernel::own(syscall!(
                Sysno::memfd_create,
                c"smaps".as_ptr(),
                libc::MFD_CLOEXEC
            )?)
        });
        file.write_all(text.as_bytes()).map_err(|_| Errno::ENOMEM)?;
        kernel::seek(std::os::fd::AsRawFd::as_raw_fd(&file), 0, libc::SEEK_SET)?;
        self.adopt(file.into(), flags & libc::O_CLOEXEC != 0)
    }
}

/// A `struct itimerval`.
fn timer_words([left, period]: [Duration; 2]) -> [[u64; 2]; 2] {
    [period, left].map(|time| [time.as_secs(), time.subsec_micros().into()])
}
