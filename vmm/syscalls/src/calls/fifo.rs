//! Opening a FIFO among threads.
//!
//! An `open` that waits in the kernel is undone when its turn ends, so two of them would never meet.
//! Here each end is opened without waiting. A reader keeps its end while it waits for a writer, and a
//! writer tries again until there is a reader.

use std::sync::Arc;

use libc::{O_ACCMODE, O_NONBLOCK, O_PATH, O_RDONLY, O_WRONLY};
use syscalls::{Errno, Sysno};

use super::{Call, waiting};
use crate::description::{Description, Owner};
use crate::kernel;
use crate::outcome::Result;
use crate::place::Place;
use crate::raw::syscall;

/// Whether opening `found` in this way waits for its other end.
pub(super) fn waits(found: &Description, flags: i32) -> bool {
    found.stat.format() == libc::S_IFIFO
        && matches!(
            flags & (O_ACCMODE | O_NONBLOCK | O_PATH),
            O_RDONLY | O_WRONLY
        )
}

/// Whether a writer has come since `reader` was opened. `poll` does not show one that is silent. `tee`
/// does, and takes no data.
fn has_met_writer(reader: &Description) -> Result<bool> {
    let mut ends = [0_u32; 2];
    // SAFETY: `ends` holds two `int`s.
    unsafe { syscall!(Sysno::pipe2, &raw mut ends, libc::O_CLOEXEC) }?;
    // SAFETY: both descriptors are new.
    let _owned = ends.map(|end| unsafe { kernel::own(end as usize) });
    // SAFETY: no pointers.
    match unsafe {
        syscall!(
            Sysno::tee,
            reader.fd()?,
            ends[1],
            1,
            libc::SPLICE_F_NONBLOCK
        )
    } {
        Ok(0) => Ok(waiting::events(reader, libc::POLLIN)? != 0),
        Ok(_) | Err(Errno::EAGAIN) => Ok(true),
        Err(errno) => Err(errno.into()),
    }
}

impl Call<'_> {
    pub(super) fn open_fifo(
        &mut self,
        place: &Place,
        flags: i32,
        mode: u32,
    ) -> Result<Arc<Description>> {
        let file = match self.guest.retry(|| place.open(flags | O_NONBLOCK, mode)) {
            Err(failure) if failure == Errno::ENXIO.into() => {
                return self.block_briefly(None, None);
            }
            opened => Arc::new(Description::new(opened?, Owner::Task)?),
        };
        self.check_open(&file, flags)?;
        kernel::set_status_flags(file.fd()?, flags)?;
        match flags & O_ACCMODE == O_RDONLY && file.stat.format() == libc::S_IFIFO {
            true => self.await_writer(file),
            false => Ok(file),
        }
    }

    pub(super) fn await_writer(&mut self, reader: Arc<Description>) -> Result<Arc<Description>> {
        if has_met_writer(&reader)? {
            return Ok(reader);
        }
        self.progress().fifo = Some(Arc::clone(&reader));
        self.block_briefly(Some((reader, libc::POLLIN)), None)
    }
}
