//! Scheduling policies and priorities. Every thread has those of the orbit's, and none can change them.

use libc::{SCHED_BATCH, SCHED_DEADLINE, SCHED_FIFO, SCHED_IDLE, SCHED_OTHER, SCHED_RR};
use syscalls::{Errno, Sysno};

use super::Call;
use crate::outcome::{Result, fail};
use crate::raw::syscall;
use crate::refusal::Why;

const CHANGE: Why = Why::Rule(
    "a task cannot change how it is scheduled; leave the priority alone, or give the orbit a CPU \
     share",
);
const OTHERS: Why =
    Why::Rule("a task can ask only about itself; ask in the host, and pass the answer");

/// The first form of `struct sched_attr`: its size, the policy, two words of flags, the nice value,
/// the priority, and three times for `SCHED_DEADLINE`.
type Attributes = [i32; 12];
const SIZE: u32 = size_of::<Attributes>() as u32;

struct Scheduling {
    policy: i32,
    nice: i32,
    priority: i32,
}

impl Scheduling {
    /// A seccomp filter may kill for the question, so under one the answer is Linux's default.
    fn of_this_thread() -> Result<Self> {
        let mut attributes = Attributes::default();
        if !orbit_process::is_filtered() {
            // SAFETY: `attributes` has this size.
            unsafe { syscall!(Sysno::sched_getattr, 0, &raw mut attributes, SIZE, 0) }?;
        }
        let [_, policy, _, _, nice, priority, ..] = attributes;
        Ok(Self {
            policy,
            nice,
            priority,
        })
    }
}

/// The lowest and the highest priority of a policy.
pub(super) fn priorities(policy: i32) -> Result<[usize; 2]> {
    match policy {
        SCHED_FIFO | SCHED_RR => Ok([1, 99]),
        SCHED_OTHER | SCHED_BATCH | SCHED_IDLE | SCHED_DEADLINE => Ok([0, 0]),
        _ => fail(Errno::EINVAL),
    }
}

impl Call<'_> {
    fn scheduling(&mut self, id: i32) -> Result<Scheduling> {
        match id {
            ..0 => fail(Errno::EINVAL),
            _ if self.is_self(id) => Scheduling::of_this_thread(),
            _ => self.refuse(OTHERS, Errno::EPERM),
        }
    }

    pub(super) fn policy(&mut self, id: i32) -> Result {
        Ok(self.scheduling(id)?.policy.cast_unsigned() as usize)
    }

    pub(super) fn priority(&mut self, id: i32, into: u64) -> Result {
        let priority = self.scheduling(id)?.priority;
        self.guest.put(into, &priority)
    }

    pub(super) fn scheduling_attributes(
        &mut self,
        id: i32,
        into: u64,
        room: u32,
        flags: i32,
    ) -> Result {
        if !(SIZE..=4096).contains(&room) || flags != 0 {
            return fail(Errno::EINVAL);
        }
        let (now, mut attributes) = (self.scheduling(id)?, Attributes::default());
        attributes[..6].copy_from_slice(&[
            SIZE.cast_signed(),
            now.policy,
            0,
            0,
            now.nice,
            now.priority,
        ]);
        self.guest.put(into, &attributes)
    }

    /// `sched_setscheduler`, or with no policy `sched_setparam`.
    pub(super) fn keep_scheduling(&mut self, id: i32, policy: Option<i32>, at: u64) -> Result {
        let priority: i32 = self.guest.get_optional(at)?.ok_or(Errno::EINVAL)?;
        let now = self.scheduling(id)?;
        let policy = policy.unwrap_or(now.policy) & !libc::SCHED_RESET_ON_FORK;
        let [lowest, highest] = priorities(policy)?;
        if !usize::try_from(priority).is_ok_and(|it| (lowest..=highest).contains(&it)) {
            return fail(Errno::EINVAL);
        }
        match (policy, priority) == (now.policy, now.priority) {
            true => Ok(0),
            false => self.refuse(CHANGE, Errno::EPERM),
        }
    }

    /// `getpriority`, whose result is 20 less the nice value.
    pub(super) fn niceness(&mut self, kind: u32, id: i32) -> Result {
        match kind {
            libc::PRIO_PROCESS => Ok((20 - self.scheduling(id)?.nice).cast_unsigned() as usize),
            libc::PRIO_PGRP | libc::PRIO_USER => self.refuse(OTHERS, Errno::EPERM),
            _ => fail(Errno::EINVAL),
        }
    }

    pub(super) fn keep_niceness(&mut self, kind: u32, id: i32, nice: i32) -> Result {
        match self.niceness(kind, id)? == (20 - nice.clamp(-20, 19)).cast_unsigned() as usize {
            true => Ok(0),
            false => self.refuse(CHANGE, Errno::EPERM),
        }
    }
}
