//! Reading paths from the guest; making, moving and removing names; the working directory.

use std::ffi::CString;
use std::os::unix::ffi::OsStringExt;
use std::sync::Arc;

use syscalls::{Errno, Sysno};

use super::Call;
use crate::description::{Description, Owner};
use crate::kernel;
use crate::outcome::{Result, fail};
use crate::place::Place;
use crate::raw::syscall;

/// A directory descriptor and the address of a path.
type PathAt = (i32, u64);

impl Call<'_> {
    /// Every path of every call is read here.
    fn path(&mut self, address: u64) -> Result<CString> {
        let path = self.guest.string(address)?;
        #[cfg(any(test, feature = "fuzzing"))]
        if self.process.confined && crate::fuzzing::could_escape(path.as_bytes()) {
            return fail(Errno::EXDEV);
        }
        Ok(path)
    }

    pub(super) fn place(&mut self, at: i32, path: u64) -> Result<Place> {
        let path = self.path(path)?;
        Ok(self.process.place(at, path.as_bytes())?)
    }

    /// For a call that changes the file at the end of the path.
    pub(super) fn settled_place(&mut self, at: i32, path: u64, follow: bool) -> Result<Place> {
        let place = self.place(at, path)?;
        if place.name.is_empty() {
            return Ok(place);
        }
        let (place, found) = self.process.settle(place, follow)?;
        found?;
        Ok(place)
    }

    /// An `O_PATH` descriptor of what the path leads to.
    pub(super) fn find(&mut self, at: i32, path: u64) -> Result<Description> {
        let place = self.place(at, path)?;
        Ok(self.process.settle(place, true)?.1?)
    }

    pub(super) fn mkdir(&mut self, at: i32, path: u64, mode: u32) -> Result {
        let place = self.place(at, path)?;
        let name = place.name.as_ptr();
        let (mode, withheld) = self.creation_mode(mode);
        // SAFETY: `name` is a C string.
        let make = || unsafe { syscall!(Sysno::mkdirat, place.directory()?, name, mode) };
        self.guest.retry(make)?;
        if withheld != 0
            && let Ok(made) =
                kernel::stat_at(place.directory()?, &place.name, libc::AT_SYMLINK_NOFOLLOW)
            && made.format() == libc::S_IFDIR
        {
            // SAFETY: `name` is a C string. A file system without modes may refuse.
            let _ = unsafe {
                syscall!(
                    Sysno::fchmodat,
                    place.directory()?,
                    name,
                    made.mode | withheld
                )
            };
        }
        Ok(0)
    }

    pub(super) fn unlink(&mut self, at: i32, path: u64, flags: i32) -> Result {
        let place = self.place(at, path)?;
        // SAFETY: the name is a C string.
        self.guest.retry(|| unsafe {
            syscall!(
                Sysno::unlinkat,
                place.directory()?,
                place.name.as_ptr(),
                flags
            )
        })
    }

    pub(super) fn rename(&mut self, from: PathAt, to: PathAt, flags: u32) -> Result {
        let from = self.place(from.0, from.1)?;
        let call = if flags == 0 {
            Sysno::renameat
        } else {
            Sysno::renameat2
        };
        self.give_name(call, &from, to, flags)
    }

    pub(super) fn link(&mut self, from: PathAt, to: PathAt, flags: i32) -> Result {
        let from = self.settled_place(from.0, from.1, flags & libc::AT_SYMLINK_FOLLOW != 0)?;
        self.give_name(Sysno::linkat, &from, to, flags.cast_unsigned())
    }

    fn give_name(&mut self, call: Sysno, from: &Place, to: PathAt, flags: u32) -> Result {
        let to = self.place(to.0, to.1)?;
        let (old, new) = (from.name.as_ptr(), to.name.as_ptr());
        // SAFETY: both callers name a call with these arguments, and the names are C strings.
        self.guest.retry(|| unsafe {
            syscall!(call, from.directory()?, old, to.directory()?, new, flags)
        })
    }

    pub(super) fn symlink(&mut self, target: u64, at: i32, path: u64) -> Result {
        let (target, place) = (self.path(target)?, self.place(at, path)?);
        let name = place.name.as_ptr();
        // SAFETY: both are C strings.
        self.guest.retry(|| unsafe {
            syscall!(Sysno::symlinkat, target.as_ptr(), place.directory()?, name)
        })
    }

    pub(super) fn read_link(&mut self, at: i32, path: u64, into: u64, room: i32) -> Result {
        if room <= 0 {
            return fail(Errno::EINVAL);
        }
        let place = self.place(at, path)?;
        let mut target = self
            .guest
            .retry(|| kernel::read_link(place.directory()?, &place.name))?;
        target.truncate(room.cast_unsigned() as usize);
        self.guest.put(into, target.as_slice())?;
        Ok(target.len())
    }

    pub(super) fn chdir(&mut self, path: u64) -> Result {
        let found = self.find(libc::AT_FDCWD, path)?;
        self.enter(found.fd()?)
    }

    pub(super) fn fchdir(&mut self, fd: i32) -> Result {
        self.enter(self.host_fd(fd)?)
    }

    fn enter(&mut self, host: i32) -> Result {
        // Looking up `.` checks that this is a directory, and one that may be searched.
        let directory = kernel::open_at(host, c".", libc::O_PATH, 0)?;
        self.process.directory = Some(Arc::new(Description::new(directory, Owner::Task)?));
        self.process.in_hosts_directory = false;
        Ok(0)
    }

    pub(super) fn getcwd(&mut self, into: u64, room: u64) -> Result {
        let directory = self.process.directory_at(libc::AT_FDCWD)?;
        if kernel::stat(directory.fd()?)?.links == 0 {
            return fail(Errno::ENOENT);
        }
        let mut path = kernel::name_of(directory.fd()?).or_else(|errno| {
            // Without /proc, the name is known as long as the host is in the same directory.
            let same = kernel::stat(libc::AT_FDCWD)?.identity() == directory.stat.identity();
            let path = std::env::current_dir().ok().filter(|_| same).ok_or(errno)?;
            Ok::<_, Errno>(path.into_os_string().into_vec())
        })?;
        path.push(0);
        if path.len() as u64 > room {
            return fail(Errno::ERANGE);
        }
        self.guest.put(into, path.as_slice())?;
        Ok(path.len())
    }
}
