//! The KVM platform: `/dev/kvm`, and what its guests' processors can do.

mod advice;
mod handle;
mod segments;
mod tables;
#[cfg(test)]
mod tests;
mod vcpu;
mod vm;

pub(crate) use advice::warnings;

use std::os::fd::{AsRawFd, FromRawFd, IntoRawFd};
use std::sync::atomic::{AtomicI32, Ordering};
use std::sync::{Arc, OnceLock};
use std::{io, path::Path};

use kvm_bindings::{CpuId, KVM_MAX_CPUID_ENTRIES, kvm_cpuid_entry2};
use kvm_ioctls::{Cap, Kvm};
use orbit_process::{Descriptor, fork, heap_bypass::HeapBypass};

use self::{advice::explain, handle::Handle, vcpu::Vcpu, vm::Vm};
use super::System;
use super::platform::{Guest, Platform};
use crate::{Backend, Error, Result};

/// Each part of the extended state that a guest may have.
const VECTORS: [(u64, &str); 4] = [
    (3, "XSAVE"),
    (4, "AVX"),
    (0xe0, "AVX-512"),
    (1 << 19, "APX"),
];

/// The descriptor that [`keep_open`] opened, or -1. It is no [`Descriptor`], since children keep it.
static KEPT: AtomicI32 = AtomicI32::new(-1);

/// An open `/dev/kvm`.
#[derive(Debug)]
pub(super) struct Device(Handle<Kvm>);

impl Device {
    pub(super) fn open() -> Result<Self> {
        // SAFETY: the path is a C string, and each call makes a new descriptor for the handle.
        let device = unsafe {
            let open = || match kept() {
                Some(kept) => libc::fcntl(kept, libc::F_DUPFD_CLOEXEC, 3),
                None => libc::open(c"/dev/kvm".as_ptr(), libc::O_RDWR | libc::O_CLOEXEC),
            };
            Self(Handle::new(open, |raw| Ok(Kvm::from_raw_fd(raw))).map_err(explain)?)
        };
        if !is_kvm(device.0.get()?.as_raw_fd()) {
            return Err(explain(io::Error::from_raw_os_error(libc::ENODEV)));
        }
        Ok(device)
    }

    /// Opens it, and checks that its guests could run this program.
    pub(super) fn open_usable() -> Result<Self> {
        let device = Self::open()?;
        device.processor()?;
        Ok(device)
    }

    /// What a guest's processor can offer, and the vector state to turn on in it.
    fn processor(&self) -> Result<&'static (CpuId, u64)> {
        // Asking takes a tenth of the time that a new guest does.
        static KNOWN: OnceLock<(CpuId, u64)> = OnceLock::new();
        if let Some(known) = KNOWN.get() {
            return Ok(known);
        }
        let _bypass = HeapBypass::enter();
        let answer = self.ask_about_processor()?;
        Ok(fork::without_forks(|| KNOWN.get_or_init(|| answer)))
    }

    fn ask_about_processor(&self) -> Result<(CpuId, u64)> {
        for (capability, name) in [
            (Cap::SyncRegs, "SYNC_REGS"),
            (Cap::ReadonlyMem, "READONLY_MEM"),
        ] {
            if !self.0.get()?.check_extension(capability) {
                return Err(Error::Unavailable(format!(
                    "this KVM lacks KVM_CAP_{name}: use Linux 5.15 or later"
                )));
            }
        }
        let cpuid = (self.0.get()?.get_supported_cpuid(KVM_MAX_CPUID_ENTRIES))
            .map_err(|error| Error::os("ask KVM about the processor", error))?;
        // SAFETY: it has no preconditions.
        let has_fsgsbase = unsafe { libc::getauxval(libc::AT_HWCAP2) } & 2 != 0;
        let state = vector_state(cpuid.as_slice(), host_vector_state(), has_fsgsbase)?;
        Ok((cpuid, state))
    }
}

impl Platform for Device {
    fn backend(&self) -> Backend {
        Backend::Kvm
    }

    fn create(&self, system: &Arc<System>) -> Result<Guest> {
        let (cpuid, vector_state) = self.processor()?;
        let vm = Vm::new(self.0.get()?, cpuid)?;
        let vcpu = Vcpu::new(vm.fd.get()?, cpuid, *vector_state, system.clone())?;
        Ok((Box::new(vcpu), Box::new(vm)))
    }
}

/// Keeps `/dev/kvm` open for good, and for forked children.
pub(crate) fn keep_open() -> Result<()> {
    if kept().is_none() {
        let copy = Device::open()?.0.descriptor.get()?.try_clone_to_owned();
        let copy = copy.map_err(|error| Error::os("keep /dev/kvm", error))?;
        KEPT.store(copy.into_raw_fd(), Ordering::Release);
    }
    Ok(())
}

/// The kernel module behind KVM, if it can be told.
pub(crate) fn module() -> Option<&'static str> {
    let loaded = |module: &&str| Path::new("/sys/module").join(module).exists();
    ["kvm_pvm", "kvm_intel", "kvm_amd"].into_iter().find(loaded)
}

/// The vector extensions that tasks can use. They are the host's, on either platform.
pub(crate) fn vector_extensions() -> Vec<&'static str> {
    let usable = (VECTORS[1..3].iter()).filter(|(bits, _)| host_vector_state() & bits != 0);
    usable.map(|(_, name)| *name).collect()
}

/// The vector state to turn on in a guest, given the leaves that KVM offers and the host's state.
fn vector_state(
    offered: &[kvm_cpuid_entry2],
    of_host: u64,
    host_has_fsgsbase: bool,
) -> Result<u64> {
    let leaf = |function| {
        let found = (offered.iter()).find(|leaf| (leaf.function, leaf.index) == (function, 0));
        found.copied().unwrap_or_default()
    };
    // `kvm_pvm` gives a guest whichever of these the host has, and lists neither.
    for (name, is_there) in [
        ("XSAVE", of_host != 0),
        ("FSGSBASE", host_has_fsgsbase || leaf(7).ebx & 1 != 0),
    ] {
        if !is_there {
            return Err(Error::Unsupported(format!(
                "orbits need {name}, which this processor or its KVM lacks: in a VM choose a newer \
                 processor model, such as `-cpu host`, and boot without `no{}`",
                name.to_lowercase()
            )));
        }
    }
    // glibc has chosen its routines for the host's processor, so the guest's must match it.
    let mut state = 0;
    for (bits, name) in VECTORS {
        if of_host & bits & !u64::from(leaf(0xd).eax) != 0 {
            return Err(Error::Unsupported(format!(
                "this processor has {name}, but its KVM does not offer {name} to guests: \
                 use a newer kernel"
            )));
        }
        state |= of_host & bits;
    }
    Ok(state)
}

/// What [`keep_open`] opened, unless a daemon has closed it since.
fn kept() -> Option<i32> {
    Some(KEPT.load(Ordering::Acquire)).filter(|&kept| Descriptor::is_tagged(kept) && is_kvm(kept))
}

fn is_kvm(fd: i32) -> bool {
    crate::os::is_device(fd, 10, 232)
}

fn host_vector_state() -> u64 {
    if !is_x86_feature_detected!("xsave") {
        return 0;
    }
    // SAFETY: the processor has the instruction, and the kernel has turned it on.
    unsafe { std::arch::x86_64::_xgetbv(0) }
}
