//! One virtual machine: a processor, and an address space that mirrors the host's.

mod access;
mod areas;
mod audited;
mod bare;
mod breakpoints;
mod frames;
mod layout;
mod locate;
mod memory_calls;
mod own;
mod slots;
mod space;
mod system;
mod tables;
#[cfg(test)]
mod tests;
mod vcpu;

pub(crate) use areas::Binding;
pub use bare::BareGuest;
pub(crate) use locate::Miss;
pub(crate) use space::Space;
pub(crate) use system::System;
pub(crate) use vcpu::{Exit, Trap, Vcpu};

use std::sync::Arc;

use crate::host::Device;
use crate::program::Image;
use crate::updates::Scratch;
use crate::{Borrowing, Error, Result};

/// A guest. Only the orbit's thread touches it.
#[derive(Debug)]
pub(crate) struct Machine {
    // The processor goes first: the VM must be gone before its memory is.
    pub(crate) vcpu: Vcpu,
    pub(crate) space: Space,
}

impl Machine {
    pub(crate) fn new(
        device: &Device,
        system: Arc<System>,
        scratch: Arc<Scratch>,
        image: Image,
        borrowing: Borrowing,
    ) -> Result<Self> {
        let (cpuid, vector_state) = device.processor()?;
        let vm = loop {
            match device.kvm().create_vm() {
                Err(error) if error.errno() == libc::EINTR => {}
                made => {
                    break made.map_err(|error| Error::os("create a virtual machine", error))?;
                }
            }
        };
        system.load()?;
        let vcpu = Vcpu::new(&vm, cpuid, *vector_state, system.clone())?;
        let slots = slots::Slots::new(vm, cpuid);
        let space = Space::new(slots, system, scratch, image, borrowing)?;
        Ok(Self { vcpu, space })
    }

    /// Puts the processor at the runtime's first instruction.
    pub(crate) fn start(&mut self) -> Result<()> {
        let root = self.space.root()?;
        self.vcpu.start(root, self.space.image().thread_pointer)
    }

    /// Runs the guest until it needs the VMM.
    pub(crate) fn run(&mut self) -> Result<Exit> {
        self.vcpu.set_root(self.space.root()?)?;
        self.vcpu.run()
    }
}
