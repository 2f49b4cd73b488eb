//! Futexes, among the orbit's own threads. The host's threads are out of their reach.

use libc::{CLOCK_MONOTONIC, CLOCK_REALTIME, FUTEX_OWNER_DIED, FUTEX_TID_MASK, FUTEX_WAITERS};
use syscalls::Errno;

use super::Call;
use super::time::{self, Unit};
use crate::End;
use crate::outcome::{Failure, Result, fail};
use crate::threads::{ANY, Wait};

/// As in Linux, which gives up on a longer list, since it may be a loop.
const MAX_ROBUST_MUTEXES: usize = 2048;
const FUTEX_LOCK_PI2: i32 = 13;

fn count(register: u64) -> Result<usize> {
    Ok(usize::try_from(super::int(register)).map_err(|_| Errno::EINVAL)?)
}

impl Call<'_> {
    pub(super) fn futex(
        &mut self,
        [address, operation, value, limit, other, third]: [u64; 6],
    ) -> Result {
        let (operation, third) = (super::int(operation), third as u32);
        let command = operation & libc::FUTEX_CMD_MASK;
        let has_mask = matches!(command, libc::FUTEX_WAIT_BITSET | libc::FUTEX_WAKE_BITSET);
        let mask = if has_mask { third } else { ANY };
        if !address.is_multiple_of(4) || mask == 0 {
            return fail(Errno::EINVAL);
        }
        let by_date = operation & libc::FUTEX_CLOCK_REALTIME != 0 || command == libc::FUTEX_LOCK_PI;
        let clock = if by_date {
            CLOCK_REALTIME
        } else {
            CLOCK_MONOTONIC
        };
        match command {
            libc::FUTEX_WAIT | libc::FUTEX_WAIT_BITSET => {
                self.expect(address, value as u32)?;
                self.sleep_on(address, mask, (clock, has_mask, limit))
            }
            libc::FUTEX_WAKE | libc::FUTEX_WAKE_BITSET => {
                let most = count(value).unwrap_or(0).max(1);
                match self.process.threads.wake(address, mask, most) {
                    0 => self.check_not_orphaned(address),
                    woken => Ok(woken),
                }
            }
            libc::FUTEX_REQUEUE | libc::FUTEX_CMP_REQUEUE => {
                let (to_wake, to_move) = (count(value)?, count(limit)?);
                if command == libc::FUTEX_CMP_REQUEUE {
                    self.expect(address, third)?;
                }
                let threads = &mut self.process.threads;
                Ok(threads.wake(address, ANY, to_wake) + threads.requeue(address, other, to_move))
            }
            libc::FUTEX_LOCK_PI | FUTEX_LOCK_PI2 if !self.try_lock(address)? => {
                self.sleep_on(address, ANY, (clock, true, limit))?;
                self.try_lock(address).map(|_| 0)
            }
            libc::FUTEX_TRYLOCK_PI if !self.try_lock(address)? => fail(Errno::EAGAIN),
            libc::FUTEX_LOCK_PI | FUTEX_LOCK_PI2 | libc::FUTEX_TRYLOCK_PI => Ok(0),
            libc::FUTEX_UNLOCK_PI => {
                let owner = self.guest.get::<u32>(address)? & FUTEX_TID_MASK;
                if !self.process.threads.is_current(owner.cast_signed()) {
                    return fail(Errno::EPERM);
                }
                self.process.threads.wake_to_retry(address);
                self.guest.put(address, &0_u32)
            }
            _ => Err(Failure::Unsupported),
        }
    }

    fn expect(&mut self, address: u64, value: u32) -> Result<()> {
        match self.guest.get::<u32>(address)? == value {
            true => Ok(()),
            false => fail(Errno::EAGAIN),
        }
    }

    fn check_not_orphaned(&self, address: u64) -> Result {
        match self.process.threads.is_orphan(address) {
            true => Err(Failure::Ended(End::ThreadIsGone)),
            false => Ok(0),
        }
    }

    /// The time-out is a clock, whether it is absolute, and its address or zero.
    fn sleep_on(&mut self, address: u64, mask: u32, limit: (i32, bool, u64)) -> Result {
        let (clock, absolute, at) = limit;
        let futex = Some(self.process.threads.sleeper(address, mask));
        if let Some(words) = self.guest.get_optional(at)? {
            self.sleep_for(clock, absolute, time::from_words(words, Unit::Nano)?, futex)?;
            fail(Errno::ETIMEDOUT)
        } else if self.can_be_woken() {
            self.block(Wait {
                futex,
                ..Wait::default()
            })
        } else if self.guest.may_break_lock(address) && self.guest.put(address, &0_u32).is_ok() {
            Ok(0)
        } else {
            Err(Failure::Ended(End::Deadlock { address }))
        }
    }

    /// Takes a priority-inheriting mutex, or else makes its owner come here to unlock it.
    fn try_lock(&mut self, address: u64) -> Result<bool> {
        let word = self.guest.get::<u32>(address)?;
        let is_free = word & FUTEX_TID_MASK == 0;
        let owner = match is_free {
            true => self.id_in_descriptor().cast_unsigned(),
            false => FUTEX_WAITERS,
        };
        self.guest.put(address, &(word | owner)).map(|_| is_free)
    }

    /// The id by which glibc knows the current thread.
    fn id_in_descriptor(&self) -> i32 {
        let threads = &self.process.threads;
        match threads.is_first_current() && self.process.is_fresh() {
            true => crate::NEW_THREAD_ID,
            false => threads.current().id,
        }
    }

    /// Tells those who want the robust mutexes of a thread that ends that their owner is dead.
    pub(super) fn abandon_mutexes(&mut self) -> Result<()> {
        let thread = self.process.threads.current();
        let (head, id) = (thread.robust_list, thread.id.cast_unsigned());
        let [mut entry, offset, _] = self.guest.get_optional(head)?.unwrap_or([head; 3]);
        for _ in 0..MAX_ROBUST_MUTEXES {
            // The lowest bit marks a mutex that inherits priority.
            let (at, inherits) = (entry & !1, entry & 1 != 0);
            if at == head {
                break;
            }
            let address = at.wrapping_add(offset);
            let word = self.guest.get::<u32>(address)?;
            if word & FUTEX_TID_MASK == id {
                (self.guest).put(address, &(word & FUTEX_WAITERS | FUTEX_OWNER_DIED))?;
                match inherits {
                    true => self.process.threads.wake_to_retry(address),
                    false => _ = self.process.threads.wake(address, ANY, 1),
                }
            }
            entry = self.guest.get(at)?;
        }
        Ok(())
    }
}
