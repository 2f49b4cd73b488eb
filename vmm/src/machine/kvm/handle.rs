//! KVM's objects, on descriptors that the program may close at any time.

use std::mem::ManuallyDrop;
use std::os::fd::RawFd;

use orbit_process::Descriptor;

use crate::Result;

/// One of `kvm_ioctls`' wrappers. It is never dropped, since it would close its number blindly.
#[derive(Debug)]
pub(super) struct Handle<T> {
    pub(super) descriptor: Descriptor,
    wrapper: ManuallyDrop<T>,
}

impl<T> Handle<T> {
    /// `make` is a system call that returns a new descriptor, and `wrap` gets that.
    ///
    /// # Safety
    ///
    /// Nobody else owns what `make` returns.
    pub(super) unsafe fn new(
        make: impl Fn() -> RawFd,
        wrap: impl FnOnce(RawFd) -> Result<T, kvm_ioctls::Error>,
    ) -> std::io::Result<Self> {
        let descriptor = loop {
            // SAFETY: as the caller promises.
            match unsafe { Descriptor::from_result(make()) } {
                Err(error) if error.raw_os_error() == Some(libc::EINTR) => {}
                made => break made?,
            }
        };
        let raw = descriptor.unverified().map_err(std::io::Error::other)?;
        Ok(Self {
            wrapper: ManuallyDrop::new(wrap(raw)?),
            descriptor,
        })
    }

    /// The wrapper, if its descriptor is still ours. That takes a system call.
    pub(super) fn get(&self) -> Result<&T> {
        self.descriptor.get()?;
        Ok(&self.wrapper)
    }

    /// The wrapper, for a request that anything but our own kind of file refuses.
    pub(super) fn unverified(&mut self) -> Result<&mut T> {
        self.descriptor.unverified()?;
        Ok(&mut self.wrapper)
    }

    /// The wrapper, for the memory that it has mapped and for no request.
    pub(super) fn memory(&mut self) -> &mut T {
        &mut self.wrapper
    }
}
