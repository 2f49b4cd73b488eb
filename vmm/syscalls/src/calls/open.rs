//! Opening files, and the umask that applies to new ones.
//!
//! A file is checked twice: before it is opened, since merely opening some devices has effects,
//! and after, since the name may have come to mean another file.

use std::sync::Arc;

use libc::{O_ACCMODE, O_CLOEXEC, O_CREAT, O_DIRECTORY, O_EXCL, O_NOFOLLOW, O_PATH, O_TMPFILE};
use syscalls::{Errno, Sysno};

use super::{Call, fifo};
use crate::appending::Change;
use crate::description::{Description, Owner};
use crate::outcome::{Result, fail};
use crate::place::{Place, Route};
use crate::raw::syscall;
use crate::{guard, kernel, refusal};

pub(super) const CREAT_FLAGS: i32 = O_CREAT | libc::O_WRONLY | libc::O_TRUNC;

/// `open` ignores other bits, where `openat2` would refuse them.
const PATH_FLAGS: i32 = O_PATH | O_DIRECTORY | O_NOFOLLOW;
const FILE_FLAGS: i32 = O_ACCMODE
    | O_CREAT
    | O_EXCL
    | O_NOFOLLOW
    | O_TMPFILE
    | libc::O_TRUNC
    | libc::O_APPEND
    | libc::O_NONBLOCK
    | libc::O_SYNC
    | libc::O_DIRECT
    | libc::O_NOATIME;

/// The mask that a task set. The kernel applies the host's too, and the difference is put back.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Umask {
    task: u32,
    host: u32,
}

impl Umask {
    /// A forked child's.
    pub(crate) fn inherited(mask: u32) -> Self {
        Self {
            task: mask,
            host: mask,
        }
    }
}

fn host_umask() -> Option<u32> {
    kernel::Status::read().umask()
}

impl Call<'_> {
    pub(super) fn umask(&mut self, mask: u32) -> Result {
        let host = host_umask().unwrap_or(0o022);
        let old = self.process.umask.replace(Umask {
            task: mask & 0o777,
            host,
        });
        Ok(old.map_or(host, |old| old.task) as usize)
    }

    /// The mode to create a file with, and the bits of it that the host's umask will remove.
    pub(super) fn creation_mode(&self, mode: u32) -> (u32, u32) {
        let Umask { task, host } = self.process.umask.unwrap_or(Umask { task: 0, host: 0 });
        let mode = mode & 0o7777 & !task;
        // A parent may have changed its own since.
        let now = (mode != 0 && self.process.child.is_some()).then(host_umask);
        (mode, mode & now.flatten().unwrap_or(host))
    }

    pub(super) fn open(&mut self, at: i32, path: u64, flags: i32, mode: u32) -> Result {
        let file = if let Some(reader) = self.progress().fifo.take() {
            self.process.table.check_room(1)?;
            self.await_writer(reader)?
        } else {
            let place = self.place(at, path)?;
            self.process.table.check_room(1)?;
            self.open_place(place, flags, mode)?
        };
        Ok(self.process.table.add(file, 0, flags & O_CLOEXEC != 0)?)
    }

    pub(super) fn truncate(&mut self, path: u64, len: u64) -> Result {
        let place = self.place(libc::AT_FDCWD, path)?;
        let file = self.open_place(place, libc::O_WRONLY | libc::O_NONBLOCK, 0)?;
        if let Some(why) = Change::Rewrite.objection(file.fd()?, &file) {
            return self.refuse(why, Errno::EPERM);
        }
        self.guest.retry(|| kernel::truncate(file.fd()?, len))
    }

    pub(super) fn check_open(&mut self, file: &Description, flags: i32) -> Result<()> {
        guard::check_open(file.fd()?, &file.stat, flags)
            .or_else(|errno| self.refuse(refusal::GUARDED_FILE, errno))
    }

    fn open_place(&mut self, place: Place, flags: i32, mode: u32) -> Result<Arc<Description>> {
        let flags = match flags & O_PATH {
            0 => flags & FILE_FLAGS | libc::O_NOCTTY,
            _ => flags & PATH_FLAGS,
        };
        let exclusive = flags & (O_CREAT | O_EXCL) == O_CREAT | O_EXCL;
        let temporary = flags & O_TMPFILE == O_TMPFILE;
        let (place, found) = self
            .process
            .settle(place, flags & O_NOFOLLOW == 0 && !exclusive)?;
        if let Route::Descriptor(file) = &place.route {
            return match file.stat.format() {
                _ if exclusive => fail(Errno::EEXIST),
                libc::S_IFDIR => {
                    self.open_place(Place::of_directory(Arc::clone(file)), flags, mode)
                }
                _ if flags & O_DIRECTORY != 0 => fail(Errno::ENOTDIR),
                _ => share(file, flags),
            };
        }
        let mut plugs = Vec::new();
        if let Ok(found) = &found {
            self.check_open(found, flags)?;
            if found.stat.format() == libc::S_IFREG && !exclusive && flags & O_DIRECTORY == 0 {
                if let Some(file) = Description::reopen(&found.stat, flags)? {
                    return Ok(Arc::new(file));
                }
                plugs.extend(kernel::plug_standard_streams());
            }
        }
        let creates = temporary || (flags & O_CREAT != 0 && matches!(found, Err(Errno::ENOENT)));
        let meets = found.is_ok_and(|found| fifo::waits(&found, flags)) && self.has_company();
        let (mode, withheld) = self.creation_mode(mode);
        let mode = if temporary || flags & O_CREAT != 0 {
            mode
        } else {
            0
        };
        if meets {
            return self.open_fifo(&place, flags, mode);
        }
        let file = Description::new(self.guest.retry(|| place.open(flags, mode))?, Owner::Task)?;
        drop(plugs);
        self.check_open(&file, flags)?;
        if creates && withheld != 0 {
            // SAFETY: no pointers. A file system without modes may refuse; the file is still good.
            let _ = unsafe { syscall!(Sysno::fchmod, file.fd()?, file.stat.mode | withheld) };
        }
        Ok(Arc::new(file))
    }
}

/// Opening a descriptor by name duplicates it, so `fopen("/dev/stdout", "w")` empties no log.
fn share(file: &Arc<Description>, flags: i32) -> Result<Arc<Description>> {
    let has = kernel::status_flags(file.fd()?)? & (O_ACCMODE | O_PATH);
    if flags & O_PATH != 0 || has == libc::O_RDWR || has == flags & O_ACCMODE {
        Ok(Arc::clone(file))
    } else {
        fail(Errno::EACCES)
    }
}
