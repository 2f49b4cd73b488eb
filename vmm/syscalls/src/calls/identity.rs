//! Facts about the machine and the process. Usage is that of the calling thread and the task alone.

use std::time::Duration;

use syscalls::{Errno, Sysno};

use super::Call;
use crate::outcome::{Result, fail};
use crate::raw::syscall;

const MAX_GROUPS: usize = 1 << 16;
const TICKS_PER_SECOND: u64 = 100;

/// `struct rusage`, which begins with the user and the system time.
fn thread_usage(elsewhere: Duration) -> Result<[u64; 18]> {
    let mut usage = [0; 18];
    // SAFETY: `usage` is as large as `struct rusage`.
    unsafe { syscall!(Sysno::getrusage, libc::RUSAGE_THREAD, &raw mut usage) }?;
    let user = Duration::from_secs(usage[0]) + Duration::from_micros(usage[1]) + elsewhere;
    (usage[0], usage[1]) = (user.as_secs(), user.subsec_micros().into());
    Ok(usage)
}

impl Call<'_> {
    pub(super) fn uname(&mut self, into: u64) -> Result {
        let mut names = [0_u8; size_of::<libc::utsname>()];
        // SAFETY: `names` has the structure's size.
        unsafe { syscall!(Sysno::uname, &raw mut names) }?;
        self.guest.put(into, &names)
    }

    pub(super) fn sysinfo(&mut self, into: u64) -> Result {
        let mut facts = [0_u8; size_of::<libc::sysinfo>()];
        // SAFETY: `facts` has the structure's size.
        unsafe { syscall!(Sysno::sysinfo, &raw mut facts) }?;
        self.guest.put(into, &facts)
    }

    pub(super) fn groups(&mut self, room: i32, into: u64) -> Result {
        let room = usize::try_from(room).map_err(|_| Errno::EINVAL)?;
        let mut groups = vec![0_u32; room.min(MAX_GROUPS)];
        // SAFETY: the length is that of `groups`.
        let count = unsafe { syscall!(Sysno::getgroups, groups.len(), groups.as_mut_ptr()) }?;
        groups.truncate(count);
        self.guest.put(into, groups.as_slice())?;
        Ok(count)
    }

    pub(super) fn cpu(&mut self, cpu_into: u64, node_into: u64) -> Result {
        let (mut cpu, mut node) = (0_u32, 0_u32);
        // SAFETY: both point to an `unsigned`.
        unsafe { syscall!(Sysno::getcpu, &raw mut cpu, &raw mut node, 0) }?;
        self.guest.put_optional(cpu_into, &cpu)?;
        self.guest.put_optional(node_into, &node)
    }

    pub(super) fn affinity(&mut self, id: i32, room: u32, into: u64) -> Result {
        if !self.is_self(id) {
            return fail(Errno::EPERM);
        }
        let mut mask = vec![0_u8; room.min(1024) as usize];
        // SAFETY: the length is that of `mask`.
        let len = unsafe { syscall!(Sysno::sched_getaffinity, 0, mask.len(), mask.as_mut_ptr()) }?;
        mask.truncate(len);
        self.guest.put(into, mask.as_slice())?;
        Ok(len)
    }

    pub(super) fn usage(&mut self, whose: i32, into: u64) -> Result {
        match whose {
            libc::RUSAGE_SELF | libc::RUSAGE_THREAD => {
                let usage = thread_usage(self.guest.time_elsewhere())?;
                self.guest.put(into, &usage)
            }
            libc::RUSAGE_CHILDREN => self.guest.put(into, &[0_u64; 18]),
            _ => fail(Errno::EINVAL),
        }
    }

    pub(super) fn times(&mut self, into: u64) -> Result {
        let usage = thread_usage(self.guest.time_elsewhere())?;
        let ticks =
            |at: usize| (usage[at] * 1_000_000 + usage[at + 1]) * TICKS_PER_SECOND / 1_000_000;
        self.guest.put_optional(into, &[ticks(0), ticks(2), 0, 0])?;
        // SAFETY: the call accepts a null pointer.
        Ok(unsafe { syscall!(Sysno::times, 0) }?)
    }
}
