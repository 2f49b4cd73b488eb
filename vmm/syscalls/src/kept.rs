//! What the descriptors of all orbits share: a witness to `closefrom`, and the parked files.

use std::mem;
use std::os::fd::{OwnedFd, RawFd};
use std::sync::{Arc, Mutex, PoisonError, Weak};

use orbit_process::Descriptor;
use orbit_process::fork::without_forks;
use syscalls::{Errno, Sysno};

use crate::description::Parked;
use crate::kernel;
use crate::raw::syscall;

struct Kept {
    /// See [`Descriptor::witnessed_by`]. It lasts as long as any descriptor that relies on it.
    witness: Weak<Descriptor>,
    parked: Vec<Parked>,
}

fn with_kept<T>(work: impl FnOnce(&mut Kept) -> T) -> T {
    static KEPT: Mutex<Kept> = Mutex::new(Kept {
        witness: Weak::new(),
        parked: Vec::new(),
    });
    without_forks(|| work(&mut KEPT.lock().unwrap_or_else(PoisonError::into_inner)))
}

fn errno(error: std::io::Error) -> Errno {
    Errno::from_io_error(error).unwrap_or(Errno::EIO)
}

pub(crate) fn witness() -> Result<Arc<Descriptor>, Errno> {
    with_kept(|kept| {
        if let Some(witness) = kept.witness.upgrade().filter(|known| known.get().is_ok()) {
            return Ok(witness);
        }
        let name = c"orbit-witness".as_ptr();
        // SAFETY: `name` is a C string, and the descriptor is new.
        let file = unsafe { kernel::own(syscall!(Sysno::memfd_create, name, libc::MFD_CLOEXEC)?) };
        let witness = Arc::new(Descriptor::new(file).map_err(errno)?);
        kept.witness = Arc::downgrade(&witness);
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

/// Takes all parked descriptors, so that they can be examined without the lock.
pub(crate) fn take_parked() -> Vec<Parked> {
    with_kept(|kept| mem::take(&mut kept.parked))
}

pub(crate) fn park(mut parked: Vec<Parked>) {
    if !parked.is_empty() {
        with_kept(|kept| kept.parked.append(&mut parked));
    }
}
