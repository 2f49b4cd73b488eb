//! A guest without KVM, and a timer that interrupts its calls as the VMM's does.

use std::ops::Range;
use std::ptr;

use crate::{Access, BadAddress, Guest};

pub(crate) const PAGE: usize = 4096;
/// The first writable address. One read-only page lies before it, and nothing else is mapped.
pub(crate) const BASE: u64 = 0x10_0000;
pub(crate) const READ_ONLY: u64 = BASE - PAGE as u64;

const CANARY: u8 = 0xa5;
const GAP: usize = 64;

/// Its pages lie apart in the host, with canaries between them.
pub(crate) struct FakeGuest {
    memory: Vec<u8>,
    /// How many more times a call may continue.
    pub(crate) patience: usize,
    pub(crate) breaks_locks: bool,
}

impl FakeGuest {
    pub(crate) fn new(pages: usize) -> Self {
        let mut memory = vec![0; (pages + 1) * (GAP + PAGE) + GAP];
        memory
            .chunks_mut(GAP + PAGE)
            .for_each(|page| page[..GAP].fill(CANARY));
        Self {
            memory,
            patience: usize::MAX,
            breaks_locks: false,
        }
    }

    /// Whether the canaries and the read-only page are as they began.
    pub(crate) fn is_intact(&self) -> bool {
        self.memory
            .chunks(GAP + PAGE)
            .all(|page| page[..GAP] == [CANARY; GAP])
            && self.memory[GAP..GAP + PAGE] == [0; PAGE]
    }

    fn pieces(
        &self,
        address: u64,
        len: usize,
        access: Access,
    ) -> Result<Vec<Range<usize>>, BadAddress> {
        assert!(
            len > 0 && address.checked_add(len as u64).is_some(),
            "a range is empty or wraps"
        );
        let lowest = if access == Access::Write {
            BASE
        } else {
            READ_ONLY
        };
        let size = self.memory.len() / (GAP + PAGE) * PAGE;
        if address < lowest || address + len as u64 > READ_ONLY + size as u64 {
            return Err(BadAddress);
        }
        let start = (address - READ_ONLY) as usize;
        let pieces = (start / PAGE..(start + len).div_ceil(PAGE)).map(|page| {
            let shift = (page + 1) * GAP;
            start.max(page * PAGE) + shift..(start + len).min((page + 1) * PAGE) + shift
        });
        Ok(pieces.collect())
    }
}

// SAFETY: the ranges lie in `memory`, which does not move while a call borrows the guest.
unsafe impl Guest for FakeGuest {
    fn read(&mut self, address: u64, into: &mut [u8]) -> Result<(), BadAddress> {
        let mut done = 0;
        for piece in self.pieces(address, into.len(), Access::Read)? {
            into[done..][..piece.len()].copy_from_slice(&self.memory[piece.clone()]);
            done += piece.len();
        }
        Ok(())
    }

    fn write(&mut self, address: u64, from: &[u8]) -> Result<(), BadAddress> {
        let mut done = 0;
        for piece in self.pieces(address, from.len(), Access::Write)? {
            self.memory[piece.clone()].copy_from_slice(&from[done..][..piece.len()]);
            done += piece.len();
        }
        Ok(())
    }

    fn translate(
        &mut self,
        address: u64,
        len: usize,
        access: Access,
        into: &mut Vec<libc::iovec>,
    ) -> Result<(), BadAddress> {
        for piece in self.pieces(address, len, access)? {
            let iov_base = self.memory.as_mut_ptr().wrapping_add(piece.start).cast();
            into.push(libc::iovec {
                iov_base,
                iov_len: piece.len(),
            });
        }
        Ok(())
    }

    fn may_continue(&mut self) -> bool {
        self.patience
            .checked_sub(1)
            .map(|left| self.patience = left)
            .is_some()
    }

    fn may_break_lock(&mut self, _: u64) -> bool {
        self.breaks_locks
    }
}

/// Blocks `SIGPIPE` and `SIGXFSZ` on this thread, and interrupts it every millisecond until dropped.
pub(crate) struct Ticker(libc::timer_t);

impl Ticker {
    pub(crate) fn start() -> Self {
        extern "C" fn ignore(_: i32) {}
        let period = libc::timespec {
            tv_sec: 0,
            tv_nsec: 1_000_000,
        };
        let schedule = libc::itimerspec {
            it_interval: period,
            it_value: period,
        };
        // SAFETY: zero is valid for these structures, and every pointer is null or to a local.
        unsafe {
            let mut action: libc::sigaction = std::mem::zeroed();
            action.sa_sigaction = ignore as extern "C" fn(i32) as usize;
            assert_eq!(
                libc::sigaction(libc::SIGRTMAX(), &action, ptr::null_mut()),
                0
            );
            let mut blocked = std::mem::zeroed();
            libc::sigaddset(&mut blocked, libc::SIGPIPE);
            libc::sigaddset(&mut blocked, libc::SIGXFSZ);
            assert_eq!(
                libc::pthread_sigmask(libc::SIG_BLOCK, &blocked, ptr::null_mut()),
                0
            );
            let mut event: libc::sigevent = std::mem::zeroed();
            event.sigev_notify = libc::SIGEV_THREAD_ID;
            event.sigev_signo = libc::SIGRTMAX();
            event.sigev_notify_thread_id = libc::gettid();
            let mut timer = ptr::null_mut();
            assert_eq!(
                libc::timer_create(libc::CLOCK_MONOTONIC, &mut event, &mut timer),
                0
            );
            assert_eq!(libc::timer_settime(timer, 0, &schedule, ptr::null_mut()), 0);
            Self(timer)
        }
    }
}

impl Drop for Ticker {
    fn drop(&mut self) {
        // SAFETY: this value owns the timer.
        unsafe { libc::timer_delete(self.0) };
    }
}
