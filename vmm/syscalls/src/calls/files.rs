//! Reading and changing what the file system knows about a file.

use libc::{AT_FDCWD, AT_SYMLINK_NOFOLLOW};
use syscalls::{Errno, Sysno};
use zerocopy::FromZeros;

use super::Call;
use crate::databases;
use crate::description::Owner;
use crate::kernel::{self, Stat};
use crate::outcome::Result;
use crate::raw::syscall;
use crate::refusal::Why;

const LISTING_BUFFER: u32 = 64 << 10;

/// `struct statx`, in words.
type Statx = [u64; size_of::<libc::statx>() / 8];

const OWNER_UNDER_FILTER: Why = Why::Rule(
    "a seccomp filter might kill the host for a change of owner; make the change in the host",
);

impl Call<'_> {
    /// Stands in for `chown`, for which a service's filter may kill. Only what changes nothing succeeds.
    fn keep_owner(&mut self, stat: &Stat, wanted: [u64; 2]) -> Result {
        let kept = |(wanted, has)| [has, u32::MAX].contains(&(wanted as u32));
        match wanted.into_iter().zip(stat.owner).all(kept) {
            true => Ok(0),
            false => self.refuse(OWNER_UNDER_FILTER, Errno::EPERM),
        }
    }

    pub(super) fn stat_descriptor(&mut self, fd: i32, into: u64) -> Result {
        let file = self.process.table.get(fd)?;
        let mut stat = kernel::stat(file.fd()?)?;
        if file.owner == Owner::Task {
            stat = databases::as_opened(stat, file.fd()?);
        }
        self.guest.put(into, &stat)
    }

    pub(super) fn stat(&mut self, at: i32, path: u64, into: u64, flags: i32) -> Result {
        // glibc makes `fstat` this way.
        if flags == libc::AT_EMPTY_PATH && at >= 0 && self.guest.get::<u8>(path)? == 0 {
            return self.stat_descriptor(at, into);
        }
        let place = self.place(at, path)?;
        let stat = self
            .guest
            .retry(|| kernel::stat_at(place.directory()?, &place.name, flags))?;
        let stat = databases::as_named(stat, place.directory()?, &place.name);
        self.guest.put(into, &stat)
    }

    pub(super) fn statx(&mut self, at: i32, path: u64, flags: i32, mask: u32, into: u64) -> Result {
        let (place, mut stat) = (self.place(at, path)?, Statx::new_zeroed());
        let name = place.name.as_ptr();
        // SAFETY: `name` is a C string and `stat` has the kernel's size.
        self.guest.retry(|| unsafe {
            syscall!(
                Sysno::statx,
                place.directory()?,
                name,
                flags,
                mask,
                &raw mut stat
            )
        })?;
        self.guest.put(into, &stat)
    }

    pub(super) fn statfs(&mut self, path: u64, into: u64) -> Result {
        let found = self.find(AT_FDCWD, path)?;
        self.guest.put(into, &kernel::file_system(found.fd()?)?)
    }

    pub(super) fn statfs_descriptor(&mut self, fd: i32, into: u64) -> Result {
        let host = self.host_fd(fd)?;
        self.guest.put(into, &kernel::file_system(host)?)
    }

    pub(super) fn access(&mut self, at: i32, path: u64, mode: i32, flags: i32) -> Result {
        let place = self.place(at, path)?;
        let call = if flags == 0 {
            Sysno::faccessat
        } else {
            Sysno::faccessat2
        };
        // SAFETY: the name is a C string.
        self.guest.retry(|| unsafe {
            syscall!(call, place.directory()?, place.name.as_ptr(), mode, flags)
        })
    }

    pub(super) fn chmod(&mut self, at: i32, path: u64, mode: u32) -> Result {
        let place = self.settled_place(at, path, true)?;
        // SAFETY: the name is a C string.
        self.guest.retry(|| unsafe {
            syscall!(
                Sysno::fchmodat,
                place.directory()?,
                place.name.as_ptr(),
                mode
            )
        })
    }

    pub(super) fn chown(
        &mut self,
        at: i32,
        path: u64,
        [user, group]: [u64; 2],
        flags: i32,
    ) -> Result {
        let place = self.settled_place(at, path, flags & AT_SYMLINK_NOFOLLOW == 0)?;
        if orbit_process::is_filtered() {
            let stat = kernel::stat_at(place.directory()?, &place.name, flags)?;
            return self.keep_owner(&stat, [user, group]);
        }
        let name = place.name.as_ptr();
        // SAFETY: `name` is a C string.
        self.guest.retry(|| unsafe {
            syscall!(
                Sysno::fchownat,
                place.directory()?,
                name,
                user,
                group,
                flags
            )
        })
    }

    pub(super) fn chown_descriptor(&mut self, fd: i32, [user, group]: [u64; 2]) -> Result {
        if orbit_process::is_filtered() {
            return self.keep_owner(&kernel::stat(self.host_fd(fd)?)?, [user, group]);
        }
        // SAFETY: after the descriptor, the call takes only integers.
        unsafe { self.forward(Sysno::fchown, fd, [user, group, 0]) }
    }

    pub(super) fn set_times(&mut self, at: i32, path: u64, times: u64, flags: i32) -> Result {
        let times = self.guest.get_optional::<[u64; 4]>(times)?;
        let times = times.as_ref().map_or(std::ptr::null(), std::ptr::from_ref);
        let follow = flags & AT_SYMLINK_NOFOLLOW == 0;
        let place = (path != 0)
            .then(|| self.settled_place(at, path, follow))
            .transpose()?;
        let table = &self.process.table;
        self.guest.retry(|| {
            let (fd, name) = match &place {
                Some(place) => (place.directory()?, place.name.as_ptr()),
                None => (table.get(at)?.fd()?, std::ptr::null()),
            };
            // SAFETY: `name` is null or a C string, and `times` null or two `struct timespec`.
            unsafe { syscall!(Sysno::utimensat, fd, name, times, flags) }
        })
    }

    pub(super) fn list_directory(&mut self, fd: i32, into: u64, room: u32) -> Result {
        let file = self.process.table.get(fd)?;
        let mut entries = vec![0_u8; room.min(LISTING_BUFFER) as usize];
        let (buffer, room) = (entries.as_mut_ptr(), entries.len());
        // SAFETY: the buffer has `room` bytes.
        let len = self
            .guest
            .retry(|| unsafe { syscall!(Sysno::getdents64, file.fd()?, buffer, room) })?;
        self.guest
            .put(into, entries.get(..len).ok_or(Errno::EIO)?)?;
        Ok(len)
    }
}
