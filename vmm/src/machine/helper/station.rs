//! What an orbit's helpers have in common, one after the other, and what any thread may ask of them.

use std::sync::atomic::{AtomicI32, AtomicU64, Ordering::Relaxed};
use std::{sync::Arc, time::Duration};

use orbit_guest_runtime::helper::{self, Control};
use vm_memory::VolatileSlice;

use crate::Result;
use crate::os::{Mapping, OrbitFile, read_clock};

const SIZE: u64 = helper::END - helper::CONTROL;

#[derive(Debug)]
pub(crate) struct Station {
    pub(super) file: Arc<OrbitFile>,
    /// The helper's control record and signal stack, from the start of the file.
    memory: Mapping,
    /// The present helper, or zero.
    pid: AtomicI32,
    /// The processor time of the helpers before it, and the most that all were seen to have.
    earlier_nanos: AtomicU64,
    seen_nanos: AtomicU64,
}

impl Station {
    pub(crate) fn new(file: Arc<OrbitFile>) -> Result<Self> {
        Ok(Self {
            memory: file.with(|file| Mapping::shared(file, SIZE))??,
            file,
            pid: AtomicI32::new(0),
            earlier_nanos: AtomicU64::new(0),
            seen_nanos: AtomicU64::new(0),
        })
    }

    /// Follows the file, which was replaced. There is no helper.
    pub(crate) fn move_to_new_file(&self) -> Result<()> {
        let mode = (libc::PROT_READ | libc::PROT_WRITE, libc::MAP_SHARED);
        (self.file).with(|file| self.memory.map_file(0..SIZE, mode, file, 0))?
    }

    pub(super) fn control(&self) -> &Control {
        // SAFETY: the record is at the start of the mapping, and holds only atomics.
        unsafe { &*(self.memory.start() as *const Control) }
    }

    /// So many bytes at the helper's `address`, if they are on its signal stack.
    pub(super) fn on_stack(&self, address: u64, size: usize) -> Option<VolatileSlice<'_>> {
        let fits = helper::STACK <= address && address <= helper::END.checked_sub(size as u64)?;
        let host = self.memory.start() + fits.then(|| address - helper::CONTROL)?;
        // SAFETY: the bytes are within the mapping, and are reached in no other way.
        Some(unsafe { VolatileSlice::new(host as *mut u8, size) })
    }

    pub(super) fn welcome(&self, pid: i32) {
        self.pid.store(pid, Relaxed);
    }

    /// Keeps the helper's time, before it ends.
    pub(super) fn dismiss(&self) {
        let nanos = self.cpu_time().as_nanos() as u64;
        self.pid.store(0, Relaxed);
        self.earlier_nanos.store(nanos, Relaxed);
    }

    /// The id of a helper that was killed is free for another process long before we deal with that.
    pub(crate) fn pid(&self) -> Option<i32> {
        let lives = || self.control().turn.load(Relaxed) != helper::turn::GONE;
        Some(self.pid.load(Relaxed)).filter(|pid| *pid > 0 && lives())
    }

    /// The processor that the helper last ran on.
    pub(crate) fn cpu(&self) -> i32 {
        self.control().helper_cpu.load(Relaxed)
    }

    /// The processor time of all the helpers so far.
    pub(crate) fn cpu_time(&self) -> Duration {
        let earlier = self.earlier_nanos.load(Relaxed);
        // The kernel's name for that clock: the inverted id, and then "by the scheduler".
        let own = self.pid().map(|pid| read_clock(!pid << 3 | 2));
        let nanos = earlier + own.unwrap_or_default().as_nanos() as u64;
        Duration::from_nanos(self.seen_nanos.fetch_max(nanos, Relaxed).max(nanos))
    }
}
