//! One helper, as the orbit's thread deals with it: whose turn it is, and what it is told to do.
//!
//! A helper that fails is gone for good. That is reported only when the task is next to run, which ends
//! a call and not the orbit.

use std::ops::Range;
use std::os::fd::{AsRawFd, RawFd};
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use std::time::{Duration, Instant};
use std::{hint::spin_loop, os::unix::net::UnixStream, sync::Arc};

use orbit_guest_runtime::helper::{self, COMMANDS, Control, action, kernel, stage, turn};
use orbit_process::{Descriptor, Lost, alarm::interruptible_call, timespec};

use super::Station;
use super::keeper::{self, Keeper};
use crate::machine::platform::Inherited;
use crate::os::{cpu::current_cpu, ticks};
use crate::ranges::{RangeSet, size};
use crate::{Error, PAGE, Result};

/// The task's addresses: all but the helper's own.
pub(super) const TASKS: [Range<u64>; 2] = [0..helper::CODE, helper::END..(1 << 47) - PAGE];

/// How often a thread that waits for a running task checks on the keeper. The kernel wakes it when that
/// ends, but the task may have overwritten the word.
const WATCH: Duration = Duration::from_secs(1);
/// How often it checks on one that was asked to stop or to end.
const STEP: Duration = Duration::from_millis(1);

/// The time that such a helper has left.
#[derive(Debug)]
struct Patience {
    left: Duration,
    since: Instant,
}

impl Patience {
    fn new() -> Self {
        let (left, since) = (Duration::from_secs(3), Instant::now());
        Self { left, since }
    }

    /// A long gap between two checks counts for little: the helper may have been stopped along with us.
    fn is_over(&mut self) -> bool {
        let before = std::mem::replace(&mut self.since, Instant::now());
        self.left = self
            .left
            .saturating_sub((self.since - before).min(100 * STEP));
        self.left.is_zero()
    }
}

/// Why a helper is no more.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Gone {
    /// The program has closed one of its descriptors.
    Lost,
    Killed,
    /// It did not carry out its commands in time.
    Silent,
    /// It crashed in its own code, or made no sense.
    Broken,
}

#[derive(Debug)]
pub(super) struct Link {
    pub(super) station: Arc<Station>,
    keeper: Keeper,
    channel: Descriptor,
    lifeline: Descriptor,
    /// The commands that wait for the helper's next turn, and whether a file waits with them.
    queued: usize,
    has_file: bool,
    /// The first command to fail since this was last taken.
    pub(super) errno: Option<i32>,
    pub(super) gone: Option<Gone>,
    /// Whether the task was asked to stop, and has yet to. One can only wait on, or end the helper.
    pub(super) is_overdue: bool,
    /// For how many ticks each side polls for its turn.
    pub(super) poll_ticks: u64,
}

/// Our end and the helper's. That one gets no tag, since the helper sets its signal.
fn socket_pair() -> Result<[Descriptor; 2]> {
    let pair = UnixStream::pair().and_then(|(ours, its)| {
        Ok([
            Descriptor::new(ours.into())?,
            Descriptor::duplicate(its.as_raw_fd())?,
        ])
    });
    pair.map_err(|error| Error::os("create a socket for the orbit's helper", error))
}

/// Sleeps while the turn is `expected`. Returns whether this thread's alarm rang.
fn sleep(control: &Control, expected: u32, limit: Duration) -> bool {
    let (word, limit) = (control.turn.as_ptr() as usize, timespec(limit));
    let wait = libc::FUTEX_WAIT as usize;
    let arguments = [
        word,
        wait,
        expected as usize,
        &raw const limit as usize,
        0,
        0,
    ];
    // SAFETY: the kernel only reads the word and the limit.
    let result = unsafe { interruptible_call(libc::SYS_futex as usize, arguments) };
    result.wrapping_neg() == libc::EINTR as usize
}

impl Link {
    /// Starts a helper, and waits until it has stopped. It has nothing mapped but what is `inherited`,
    /// and that is closed.
    pub(super) fn start(station: Arc<Station>, inherited: &[Inherited]) -> Result<Self> {
        let control = station.control();
        for word in [
            &control.errno,
            &control.stage,
            &control.interrupt,
            &control.relays,
        ] {
            word.store(0, Relaxed);
        }
        // SAFETY: the call takes no pointer.
        let dumpable = unsafe { libc::prctl(libc::PR_GET_DUMPABLE) } == 1;
        control.dumpable.store(dumpable.into(), Relaxed);
        control.poll_ticks.store(0, Relaxed);
        control.turn.store(turn::HELPER, Relaxed);

        let ([channel, its_channel], [lifeline, its_lifeline]) = (socket_pair()?, socket_pair()?);
        let (first, second) = (its_channel.get()?, its_lifeline.get()?);
        let keeper = (station.file)
            .with(|file| Keeper::start(&station, [file, first, second], !inherited.is_empty()))??;
        drop((its_channel, its_lifeline));
        let mut link = Self {
            station: station.clone(),
            keeper,
            channel,
            lifeline,
            queued: 0,
            has_file: false,
            errno: None,
            gone: None,
            is_overdue: false,
            poll_ticks: 0,
        };
        link.await_turn(false);
        let mut kept = RangeSet::default();
        for Inherited { host, guest } in inherited {
            link.order(action::MOVE, guest, 0, *host);
            link.order(action::PROTECT, guest, libc::PROT_NONE, 0);
            kept.insert(guest.clone());
        }
        for rest in TASKS.iter().flat_map(|range| kept.gaps(range)) {
            link.order(action::UNMAP, &rest, 0, 0);
        }
        link.flush();
        if let Some(errno) = link.errno {
            return Err(keeper::failure(stage::EMPTYING, errno.unsigned_abs()));
        }
        match link.gone {
            None => station.welcome(control.pid.load(Relaxed)),
            Some(Gone::Lost) => return Err(Lost.into()),
            Some(_) => {
                let [stage, errno] = [&control.stage, &control.errno].map(|it| it.load(Relaxed));
                return Err(keeper::failure(stage, errno));
            }
        }
        Ok(link)
    }

    /// Whether a new helper is needed. That takes a few system calls.
    pub(super) fn is_lost(&mut self) -> bool {
        self.gone.is_some() || self.keeper.ending().is_some() || !self.has_descriptors()
    }

    fn has_descriptors(&self) -> bool {
        (self.channel.get().and(self.lifeline.get())).is_ok()
            && self.station.file.with(|_| ()).is_ok()
    }

    /// Queues a command.
    pub(super) fn order(
        &mut self,
        action: u64,
        pages: &Range<u64>,
        protection: i32,
        position: u64,
    ) {
        if self.queued == COMMANDS {
            self.flush();
        }
        let command = &self.station.control().commands[self.queued];
        command.action.store(action, Relaxed);
        command.start.store(pages.start, Relaxed);
        command.size.store(size(pages), Relaxed);
        (command.protection).store(protection.unsigned_abs().into(), Relaxed);
        command.position.store(position, Relaxed);
        self.queued += 1;
    }

    /// Queues a command to map `file`. Unless it is `shared`, the helper can never write it.
    pub(super) fn order_file(
        &mut self,
        (file, shared): (RawFd, bool),
        pages: &Range<u64>,
        protection: i32,
        position: u64,
    ) -> Result<()> {
        if self.has_file || self.queued == COMMANDS {
            self.flush();
        }
        let (action, place) = match shared {
            true => (action::MAP_SHARED, 0),
            false => (action::MAP_PRIVATE, 1),
        };
        let sent = self.station.file.with(|own| {
            let mut files = [own.as_raw_fd(); 2];
            files[place] = file;
            self.send(Some(files))
        });
        match sent.unwrap_or(Err(libc::EBADF)) {
            Ok(()) => self.order(action, pages, protection, position),
            Err(_) if !self.has_descriptors() => self.end(Gone::Lost),
            // The helper has ended, as its next turn will show.
            Err(libc::EPIPE | libc::ECONNRESET) => {}
            Err(errno) => {
                let action = "pass a file to the orbit's helper";
                return Err(Error::Os { action, errno });
            }
        }
        self.has_file = true;
        Ok(())
    }

    /// Sends a byte, which raises a signal in the helper.
    fn send(&self, files: Option<[RawFd; 2]>) -> Result<(), i32> {
        #[repr(C)]
        struct Rights(usize, [i32; 2], [RawFd; 2]);
        let socket = self.channel.get().map_err(|_| libc::EBADF)?.as_raw_fd();
        let kind = [libc::SOL_SOCKET, libc::SCM_RIGHTS];
        let rights = Rights(size_of::<Rights>(), kind, files.unwrap_or_default());
        let vector = [c"".as_ptr() as usize, 1];
        let length = files.map_or(0, |_| rights.0);
        let message = [
            0,
            0,
            vector.as_ptr() as usize,
            1,
            &raw const rights as usize,
            length,
            0,
        ];
        let flags = (libc::MSG_DONTWAIT | libc::MSG_NOSIGNAL) as u64;
        let arguments = [socket.unsigned_abs().into(), message.as_ptr() as u64, flags];
        // SAFETY: the words are a `msghdr`, and the kernel only reads what it points to.
        match unsafe { kernel(libc::SYS_sendmsg, arguments) } {
            error @ ..0 => Err(-error as i32),
            _ => Ok(()),
        }
    }

    /// Has the helper carry out the commands.
    pub(super) fn flush(&mut self) {
        if self.queued != 0 {
            self.take_turns(false);
        }
    }

    /// The same, and with `resume` the task then runs until it stops, unless a command has failed.
    pub(super) fn take_turns(&mut self, resume: bool) {
        let count = std::mem::take(&mut self.queued);
        self.has_file = false;
        if self.station.file.check().is_err() {
            self.end(Gone::Lost);
        }
        if self.gone.is_some() {
            return;
        }
        let control = self.station.control();
        control.count.store(count as u32, Relaxed);
        control.resume.store(resume.into(), Relaxed);
        control.errno.store(0, Relaxed);
        control.interrupt.store(0, Relaxed);
        control.signal.store(0, Relaxed);
        control.vmm_cpu.store(current_cpu(), Relaxed);
        control.poll_ticks.store(self.poll_ticks, Relaxed);
        let give = |old| (old != turn::GONE).then_some(turn::HELPER);
        if control.turn.fetch_update(AcqRel, Acquire, give) != Ok(turn::VMM) {
            let arguments = [control.turn.as_ptr() as u64, libc::FUTEX_WAKE as u64, 1];
            // SAFETY: the kernel uses only the word's address.
            unsafe { kernel(libc::SYS_futex, arguments) };
        }
        self.await_outcome(resume);
    }

    /// Waits for the end of the helper's turn, or until that is overdue.
    pub(super) fn await_outcome(&mut self, runs_task: bool) {
        self.is_overdue = false;
        self.await_turn(runs_task);
        let control = self.station.control();
        // If the task has run, the word is its own to scribble on.
        if let (0, errno @ 1..) = (control.signal.load(Relaxed), control.errno.load(Relaxed))
            && !self.is_overdue
        {
            self.errno.get_or_insert(errno.cast_signed());
        }
    }

    /// Waits for the helper to stop. If it is running the task, the alarm interrupts that.
    fn await_turn(&mut self, runs_task: bool) {
        let station = self.station.clone();
        let (control, since) = (station.control(), ticks());
        // On the helper's processor, polling would only keep it from running.
        while control.turn.load(Relaxed) == turn::HELPER
            && station.cpu() != current_cpu()
            && ticks().wrapping_sub(since) < self.poll_ticks
        {
            spin_loop();
        }
        let (asleep, mut patience) = (turn::HELPER | turn::SLEEPER, None);
        loop {
            let _ = (control.turn).compare_exchange(turn::HELPER, asleep, Relaxed, Relaxed);
            match control.turn.load(Acquire) {
                now if now & !turn::SLEEPER == turn::VMM => return,
                now if now != asleep => return self.end(Gone::Broken),
                _ if !patience.as_mut().is_some_and(Patience::is_over) => {}
                _ if runs_task => return self.is_overdue = true,
                _ => return self.end(Gone::Silent),
            }
            let rang = sleep(control, asleep, patience.as_ref().map_or(WATCH, |_| STEP));
            if control.turn.load(Relaxed) != asleep {
                continue;
            }
            if rang && runs_task && control.interrupt.swap(1, Release) == 0 {
                if self.send(None).is_err() {
                    return self.end(Gone::Broken);
                }
            } else if self.keeper.ending().is_some() {
                return self.end(Gone::Broken);
            }
            if rang {
                patience.get_or_insert_with(Patience::new);
            }
        }
    }

    /// Makes sure that the helper has ended, and notes why: `reason`, unless there is a better one.
    pub(super) fn end(&mut self, reason: Gone) {
        if self.gone.is_some() {
            return;
        }
        self.is_overdue = false;
        self.station.dismiss();
        let control = self.station.control();
        // The kernel clears the turn a moment before the keeper can be reaped.
        let had_ended = control.turn.load(Acquire) == turn::GONE || self.keeper.ending().is_some();
        let was_killed = self.await_ending(had_ended) == Some(libc::SIGKILL);
        self.gone = Some(match reason {
            _ if !self.has_descriptors() => Gone::Lost,
            _ if was_killed => Gone::Killed,
            reason => reason,
        });
    }

    /// Cuts the lifeline and reaps the keeper. Returns the helper's signal if it `had_ended` by itself.
    fn await_ending(&mut self, had_ended: bool) -> Option<i32> {
        let control = self.station.control();
        // A task that wrote that zero itself has not ended, and waiting a little tells.
        let early = (0..if had_ended { 20 } else { 0 }).find_map(|_| {
            self.keeper.ending().or_else(|| {
                sleep(control, turn::GONE, STEP);
                None
            })
        });
        if let Ok(lifeline) = self.lifeline.get() {
            // SAFETY: the call takes no pointer.
            unsafe { libc::shutdown(lifeline.as_raw_fd(), libc::SHUT_RDWR) };
        }
        let mut pause = Duration::from_micros(20);
        let mut patience = Patience::new();
        while !patience.is_over() {
            if self.keeper.ending().is_some() {
                return early;
            }
            match control.turn.load(Relaxed) {
                turn::GONE => {
                    sleep(control, turn::GONE, pause);
                    pause = STEP.min(2 * pause);
                }
                other => _ = sleep(control, other, STEP),
            }
        }
        // Somebody has stopped the keeper, or holds a copy of a lifeline that we have lost.
        if self.keeper.kill() {
            self.keeper.await_ending();
        }
        None
    }
}

impl Drop for Link {
    fn drop(&mut self) {
        self.end(Gone::Broken);
    }
}
