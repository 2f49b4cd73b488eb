//! One virtual machine: a processor, and an address space that mirrors the host's.

mod access;
mod areas;
mod audited;
mod bare;
mod breakpoints;
mod frames;
mod handle;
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
pub(crate) use handle::Handle;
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
        system.load()?;
        let (vcpu, slots) = create(device, &system)?;
        let space = Space::new(slots, system, scratch, image, borrowing)?;
        Ok(Self { vcpu, space })
    }

    /// Puts the processor at the runtime's first instruction. If the program has closed the guest's
    /// descriptors, that is in a new guest.
    pub(crate) fn start(&mut self) -> Result<()> {
        if self.vcpu.is_lost() || self.space.slots.is_lost() {
            (self.vcpu, self.space.slots) = create(&Device::open()?, &self.space.system)?;
            self.space.rebuild_tables()?;
        }
        let root = self.space.root()?;
        self.vcpu.start(root, self.space.image().thread_pointer)
    }

    /// Runs the guest until it needs the VMM.
    pub(crate) fn run(&mut self) -> Result<Exit> {
        self.vcpu.set_root(self.space.root()?)?;
        self.vcpu.run()
    }
}

fn create(device: &Device, system: &Arc<System>) -> Result<(Vcpu, slots::Slots)> {
    vmm_sys_util::ioctl_io_nr!(KVM_CREATE_VM, kvm_bindings::KVMIO, 0x01);
    let ((cpuid, vector_state), kvm) = (device.processor()?, device.kvm()?);
    // SAFETY: the request takes a number, and makes a descriptor for a VM.
    let vm = unsafe {
        let create = || vmm_sys_util::ioctl::ioctl_with_val(kvm, KVM_CREATE_VM(), 0);
        Handle::new(create, |raw| kvm.create_vmfd_from_rawfd(raw))
    };
    let vm = vm.map_err(|error| Error::os("create a virtual machine", error))?;
    let vcpu = Vcpu::new(vm.get()?, cpuid, *vector_state, system.clone())?;
    Ok((vcpu, slots::Slots::new(vm, cpuid)))
}
