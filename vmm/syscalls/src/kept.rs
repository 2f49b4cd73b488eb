//! What the descriptors of all orbits share: a witness to `closefrom`, and the parked files.

use std::os::fd::{OwnedFd, RawFd};
use std::sync::{Arc, Mutex, PoisonError, Weak};

use orbit_process::Descriptor;
use orbit_process::fork::{PerProcess, without_forks};
use orbit_process::heap_bypass::HeapBypass;
use syscalls::{Errno, Sysno};

use crate::description::Parked;
use crate::kernel;
use crate::raw::syscall;

static PARKED: PerProcess<Vec<Parked>> = PerProcess::new();

fn errno(error: std::io::Error) -> Errno {
    Errno::from_io_error(error).unwrap_or(Errno::EIO)
}

/// See [`Descriptor::witnessed_by`]. It lasts as long as any descriptor that relies on it.
pub(crate) fn witness() -> Result<Arc<Descriptor>, Errno> {
    static WITNESS: Mutex<Weak<Descriptor>> = Mutex::new(Weak::new());
    without_forks(|| {
        let mut kept = WITNESS.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(witness) = kept.upgrade().filter(|known| known.get().is_ok()) {
            return Ok(witness);
        }
        let name = c"orbit-witness".as_ptr();
        // SAFETY: `name` is a C string, and the descriptor is new.
        let file = unsafe { kernel::own(syscall!(Sysno::memfd_create, name, libc::MFD_CLOEXEC)?) };
        let witness = Arc::new(Descriptor::new(file).map_err(errno)?);
        *kept = Arc::downgrade(&witness);
        Ok(witness)
    })
}

/// Takes over a descriptor that we opened. It keeps its number unless that is a standard stream's.
pub(crate) fn adopt(fd: OwnedFd) -> Result<Descriptor, Errno> {
    Descriptor::in_place(fd)
        .map_err(errno)?
        .witnessed_by(witness)
}

/// Duplicates a descriptor of the host.
pub(crate) fn share(host: RawFd) -> Result<Descriptor, Errno> {
    // Closing the duplicate after a failure would release the host's locks, so this comes first.
    share_before(host, &witness()?)
}

/// The same with a [`witness`] that is at hand.
pub(crate) fn share_before(host: RawFd, witness: &Arc<Descriptor>) -> Result<Descriptor, Errno> {
    (Descriptor::duplicate(host).map_err(errno)?).witnessed_by(|| Ok(witness.clone()))
}

/// Runs `work` on the parked descriptors, if there are any. Another thread that looks for one
/// meanwhile waits, since a miss would park one more for as long as the file is locked.
///
/// The caller may be holding off forks, so `work` must not.
pub(crate) fn with_parked<T>(work: impl FnOnce(&mut Vec<Parked>) -> T) -> Option<T> {
    let _bypass = HeapBypass::enter();
    let mut parked = PARKED.lock();
    (!parked.is_empty()).then(|| work(&mut parked))
}

pub(crate) fn park(file: Parked) {
    let _bypass = HeapBypass::enter();
    PARKED.lock().push(file);
}
