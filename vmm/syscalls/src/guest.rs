//! The only way to guest memory.
//!
//! Structures are copied out before they are checked, so the guest cannot change them afterwards.
//! Bulk data is never seen through a Rust reference: its host ranges go straight to the kernel.

use std::ffi::CString;

use syscalls::Errno;
use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::outcome::{Failure, Result, fail};

const PAGE: u64 = 4096;

/// The task may not access this range in this way.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct BadAddress;

/// What a call does to guest memory.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// It reads the memory, as `write(2)` does.
    Read,
    /// It writes the memory, as `read(2)` does.
    Write,
}

/// What a system call needs from the VMM. No range passed here is empty or wraps around.
///
/// # Safety
///
/// The ranges from [`translate`](Self::translate) must add up to the length asked for, and the
/// kernel must be free to access them in the given way until the system call returns.
pub unsafe trait Guest {
    /// Copies guest memory out.
    fn read(&mut self, address: u64, into: &mut [u8]) -> Result<(), BadAddress>;

    /// Copies into guest memory.
    fn write(&mut self, address: u64, from: &[u8]) -> Result<(), BadAddress>;

    /// Appends the host ranges that back a guest range. There may be more than `IOV_MAX`.
    fn translate(
        &mut self,
        address: u64,
        len: usize,
        access: Access,
        into: &mut Vec<libc::iovec>,
    ) -> Result<(), BadAddress>;

    /// Called after `EINTR` and between the slices of long work. On true the call goes on, with
    /// what remains of its time-out. On false it gives up with [`Stopped`](crate::Outcome::Stopped),
    /// or if there are other threads with [`Blocked`](crate::Outcome::Blocked), to go on later.
    fn may_continue(&mut self) -> bool;

    /// Nobody can end a futex wait on this word. True if it is a lock that is safe to release.
    fn may_break_lock(&mut self, address: u64) -> bool;

    /// The processor time that the task has had outside the calling thread.
    fn time_elsewhere(&self) -> std::time::Duration {
        std::time::Duration::ZERO
    }

    /// The host's address for one in memory that a forked child shares with its parent.
    fn shared_with_host(&mut self, _address: u64) -> Option<usize> {
        None
    }

    /// Whether a forked child has a process group of its own, after any `change`.
    fn leads_group(&mut self, _change: Option<bool>) -> bool {
        false
    }

    /// The bytes that a forked child has for itself.
    fn own_memory(&mut self) -> u64 {
        0
    }
}

pub(crate) fn check_range(address: u64, len: usize) -> Result<()> {
    address.checked_add(len as u64).ok_or(BadAddress)?;
    Ok(())
}

impl dyn Guest + '_ {
    pub(crate) fn copy_in(&mut self, address: u64, into: &mut [u8]) -> Result<()> {
        check_range(address, into.len())?;
        if !into.is_empty() {
            self.read(address, into)?;
        }
        Ok(())
    }

    pub(crate) fn get<T: FromBytes + IntoBytes>(&mut self, address: u64) -> Result<T> {
        let mut value = T::new_zeroed();
        self.copy_in(address, value.as_mut_bytes())?;
        Ok(value)
    }

    pub(crate) fn get_optional<T: FromBytes + IntoBytes>(&mut self, at: u64) -> Result<Option<T>> {
        (at != 0).then(|| self.get(at)).transpose()
    }

    /// Stores a value and yields 0, which is what most calls then return.
    pub(crate) fn put<T: IntoBytes + Immutable + ?Sized>(&mut self, at: u64, value: &T) -> Result {
        let bytes = value.as_bytes();
        check_range(at, bytes.len())?;
        if !bytes.is_empty() {
            self.write(at, bytes)?;
        }
        Ok(0)
    }

    pub(crate) fn put_optional<T: IntoBytes + Immutable>(&mut self, at: u64, value: &T) -> Result {
        if at == 0 { Ok(0) } else { self.put(at, value) }
    }

    /// Reads a C string of less than `PATH_MAX` bytes, touching no page beyond its end.
    pub(crate) fn string(&mut self, mut address: u64) -> Result<CString> {
        let mut text = Vec::new();
        while text.len() < libc::PATH_MAX as usize {
            let mut chunk = [0; 256];
            let chunk = &mut chunk[..(PAGE - address % PAGE).min(256) as usize];
            self.copy_in(address, chunk)?;
            let end = chunk.iter().position(|&byte| byte == 0);
            text.extend_from_slice(&chunk[..end.unwrap_or(chunk.len())]);
            if end.is_some() && text.len() < libc::PATH_MAX as usize {
                return Ok(CString::new(text).map_err(|_| Errno::EINVAL)?);
            }
            address += chunk.len() as u64;
        }
        fail(Errno::ENAMETOOLONG)
    }

    pub(crate) fn check_in(&mut self) -> Result<()> {
        self.may_continue().then_some(()).ok_or(Failure::Stopped)
    }

    /// Repeats a host call that a signal interrupted, for as long as the VMM agrees.
    pub(crate) fn retry<T>(&mut self, mut call: impl FnMut() -> Result<T, Errno>) -> Result<T> {
        loop {
            match crate::raw::interruptibly(&mut call) {
                Err(Errno::EINTR) => self.check_in()?,
                result => return Ok(result?),
            }
        }
    }
}
