//! The baseline that a call's cost is measured against.

use std::sync::atomic::Ordering::Relaxed;

use orbit_guest_runtime::abi;

use super::{Exit, Machine, Platform, System, platform};
use crate::program::Image;
use crate::{Backend, Borrowing, Error, Result};

/// A guest that does nothing but leave, on the caller's own thread. One entry and exit is the least
/// that any design pays which enters a guest for each call.
#[derive(Debug)]
pub struct BareGuest(Machine, u64);

/// A started machine that belongs to no orbit.
pub(super) fn machine(platform: &dyn Platform) -> Result<Machine> {
    let ((system, scratch), image) = (
        System::with_scratch(platform.backend())?,
        Image::capture(false, None)?.map()?,
    );
    let mut machine = Machine::new(platform, system, scratch, image, Borrowing::Refuse)?;
    machine.start()?;
    Ok(machine)
}

impl BareGuest {
    /// Makes one, and runs it up to its first exit.
    pub fn new() -> Result<Self> {
        let mut machine = machine(&*platform::open(Backend::Kvm)?)?;
        // With this as the way back from a system call, the stub's `out` repeats for ever.
        let way_back = &machine.space.system.request().syscall_return;
        way_back.store(abi::SYSCALL_EXIT, Relaxed);
        let root = machine.space.mapped.commit()?;
        let mut guest = Self(machine, root);
        guest.enter_and_exit()?;
        Ok(guest)
    }

    /// Enters the guest, which runs two instructions and exits.
    pub fn enter_and_exit(&mut self) -> Result<()> {
        loop {
            match self.0.context.run(self.1)? {
                Exit::SystemCall { .. } => return Ok(()),
                Exit::Interrupted => {}
                other => return Err(Error::Unavailable(format!("a bare guest met {other:?}"))),
            }
        }
    }
}
