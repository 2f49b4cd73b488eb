//! The VMM's reads and writes of a stopped guest's memory, with the task's own rights.

use vm_memory::VolatileSlice;
use zerocopy::{FromBytes, IntoBytes};

use super::locate::{Run, Source};
use super::{Miss, Space};
use crate::os::copy_fragile;
use crate::program::THREAD_PAGES;
use crate::{Access, PAGE, page_of};

impl Run {
    /// How many of `wanted` bytes from `address` on are in this run.
    fn share(&self, address: u64, wanted: usize) -> usize {
        wanted.min((self.guest.end - address) as usize)
    }

    fn slice(&self, address: u64, count: usize) -> VolatileSlice<'_> {
        // SAFETY: the bytes are in a run that is not fragile, and so in a mapping of ours that stays
        // while the address space is borrowed.
        unsafe { VolatileSlice::new(self.host_of(address) as *mut u8, self.share(address, count)) }
    }

    fn read(&self, address: u64, into: &mut [u8]) -> bool {
        if self.fragile {
            // SAFETY: the target is the caller's buffer.
            return unsafe {
                copy_fragile(self.host_of(address), into.as_mut_ptr() as u64, into.len())
            };
        }
        self.slice(address, into.len()).copy_to(into) == into.len()
    }

    pub(super) fn write(&self, address: u64, from: &[u8]) -> bool {
        if !self.block_writable || self.share(address, from.len()) < from.len() {
            return false;
        }
        if self.fragile {
            // SAFETY: the target is within a run that the guest could write itself.
            return unsafe {
                copy_fragile(from.as_ptr() as u64, self.host_of(address), from.len())
            };
        }
        self.slice(address, from.len()).copy_from(from);
        true
    }
}

impl Space {
    /// Hands `visit` each run of a range, with the address and the part of the range that it holds.
    fn each_run(
        &mut self,
        (address, length): (u64, usize),
        access: Access,
        mut visit: impl FnMut(&Run, u64, std::ops::Range<usize>) -> bool,
    ) -> Result<(), Miss> {
        address.checked_add(length as u64).ok_or(Miss::Denied)?;
        let mut done = 0;
        while done < length {
            let at = address + done as u64;
            let run = self.prepare(at, access)?;
            let count = run.share(at, length - done);
            if !visit(&run, at, done..done + count) {
                return Err(Miss::Denied);
            }
            done += count;
        }
        Ok(())
    }

    pub(crate) fn read(&mut self, address: u64, into: &mut [u8]) -> Result<(), Miss> {
        self.each_run((address, into.len()), Access::Read, |run, at, part| {
            run.read(at, &mut into[part])
        })
    }

    pub(crate) fn write(&mut self, address: u64, from: &[u8]) -> Result<(), Miss> {
        self.each_run((address, from.len()), Access::Write, |run, at, part| {
            run.write(at, &from[part])
        })
    }

    /// Appends the host's ranges for a range of the guest, for the kernel to use at once.
    pub(crate) fn translate(
        &mut self,
        address: u64,
        length: usize,
        access: Access,
        into: &mut Vec<libc::iovec>,
    ) -> Result<(), Miss> {
        self.each_run((address, length), access, |run, at, part| {
            let host = run.host_of(at);
            match into.last_mut() {
                Some(last)
                    if part.start > 0 && last.iov_base as u64 + last.iov_len as u64 == host =>
                {
                    last.iov_len += part.len()
                }
                _ => into.push(libc::iovec {
                    iov_base: host as _,
                    iov_len: part.len(),
                }),
            }
            true
        })
    }

    /// The host's address for a range, if that is in one piece and the task's `access` needs no change.
    pub(crate) fn find_ready(&self, address: u64, length: usize, access: Access) -> Option<u64> {
        // A fresh orbit notes each page of its thread-locals as it is touched.
        let is_noted = self.image.lazy && THREAD_PAGES.contains(&address);
        let run = self.locate(address).ok()??;
        let needs_copy =
            self.copies.is_some() && run.source == Source::Host && access == Access::Write;
        (!(is_noted || needs_copy) && run.allows(access) && run.share(address, length) == length)
            .then(|| run.host_of(address))
    }

    /// Reads what the task would see, and changes nothing: a page that it has yet to borrow is read
    /// from the host.
    pub(crate) fn peek(&self, address: u64, into: &mut [u8]) -> bool {
        let mut done = 0;
        while done < into.len() {
            let Some(at) = address.checked_add(done as u64).filter(|at| *at < 1 << 47) else {
                return false;
            };
            let count = (into.len() - done).min((page_of(at) + PAGE - at) as usize);
            let part = &mut into[done..done + count];
            let read = match self.locate(at) {
                Ok(Some(run)) => run.rights.user && run.read(at, part),
                Ok(None) if orbit_snapshots::area_at(at as usize).is_none() => {
                    // SAFETY: the target is the caller's buffer.
                    unsafe { copy_fragile(at, part.as_mut_ptr() as u64, count) }
                }
                _ => false,
            };
            if !read {
                return false;
            }
            done += count;
        }
        true
    }

    pub(crate) fn peek_value<T: FromBytes + IntoBytes>(&self, address: u64) -> Option<T> {
        let mut value = T::new_zeroed();
        self.peek(address, value.as_mut_bytes()).then_some(value)
    }
}
