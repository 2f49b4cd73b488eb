//! What orbits need of the machine and the process, and whether they have it.

mod advice;

use std::os::fd::{AsRawFd, IntoRawFd};
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, AtomicI32, Ordering};
use std::{io, os::fd::FromRawFd, path::Path};

use kvm_bindings::{CpuId, KVM_MAX_CPUID_ENTRIES, kvm_cpuid_entry2};
use kvm_ioctls::{Cap, Kvm};
use orbit_guest_runtime::abi;
use orbit_process::{Descriptor, fork};
use orbit_snapshots::aside::Aside;

use crate::machine::Handle;
use crate::os::Mapping;
use crate::{Error, Result};
use advice::explain;

/// The descriptor that [`prepare`] opened, or -1. It is no [`Descriptor`], since children keep it.
static KEPT: AtomicI32 = AtomicI32::new(-1);

/// An open `/dev/kvm`.
#[derive(Debug)]
pub(crate) struct Device(Handle<Kvm>);

impl Device {
    pub(crate) fn open() -> Result<Self> {
        // SAFETY: the path is a C string, and each call makes a new descriptor for the handle.
        let device = unsafe {
            let open = || match kept() {
                Some(kept) => libc::fcntl(kept, libc::F_DUPFD_CLOEXEC, 3),
                None => libc::open(c"/dev/kvm".as_ptr(), libc::O_RDWR | libc::O_CLOEXEC),
            };
            Self(Handle::new(open, |raw| Ok(Kvm::from_raw_fd(raw))).map_err(explain)?)
        };
        if !is_kvm(device.kvm()?.as_raw_fd()) {
            return Err(explain(io::Error::from_raw_os_error(libc::ENODEV)));
        }
        Ok(device)
    }

    pub(crate) fn kvm(&self) -> Result<&Kvm> {
        self.0.get()
    }

    /// What a guest's processor can offer, and the vector state to turn on in it.
    pub(crate) fn processor(&self) -> Result<&'static (CpuId, u64)> {
        // Asking takes a tenth of the time that a new guest does.
        static KNOWN: OnceLock<(CpuId, u64)> = OnceLock::new();
        if let Some(known) = KNOWN.get() {
            return Ok(known);
        }
        let _aside = Aside::enter();
        let answer = self.ask_about_processor()?;
        Ok(fork::without_forks(|| KNOWN.get_or_init(|| answer)))
    }

    fn ask_about_processor(&self) -> Result<(CpuId, u64)> {
        for (capability, name) in [
            (Cap::SyncRegs, "SYNC_REGS"),
            (Cap::ReadonlyMem, "READONLY_MEM"),
        ] {
            if !self.kvm()?.check_extension(capability) {
                return Err(Error::Unavailable(format!(
                    "this KVM lacks KVM_CAP_{name}: use Linux 5.15 or later"
                )));
            }
        }
        let cpuid = (self.kvm()?.get_supported_cpuid(KVM_MAX_CPUID_ENTRIES))
            .map_err(|error| Error::os("ask KVM about the processor", error))?;
        // SAFETY: it has no preconditions.
        let has_fsgsbase = unsafe { libc::getauxval(libc::AT_HWCAP2) } & 2 != 0;
        let state = vector_state(cpuid.as_slice(), host_vector_state(), has_fsgsbase)?;
        Ok((cpuid, state))
    }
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
    for (bits, name) in [
        (0x3, "XSAVE"),
        (0x4, "AVX"),
        (0xe0, "AVX-512"),
        (1 << 19, "APX"),
    ] {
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

/// What [`prepare`] opened, unless a daemon has closed it since.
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

/// Refuses a process that uses a tool or processor features which a guest lacks.
pub(crate) fn check_process() -> Result<()> {
    crate::program::Symbols::get().tool.check()?;
    const XCOMP_PERMISSIONS: i32 = 0x1022;
    const SHADOW_STACK_STATUS: i32 = 0x5005;
    let ask = |request: i32| {
        let mut bits = 0u64;
        // SAFETY: both requests write one word. An older kernel refuses them, and it stays zero.
        unsafe { libc::syscall(libc::SYS_arch_prctl, request, &raw mut bits) };
        bits
    };
    let (feature, remedy) = if ask(XCOMP_PERMISSIONS) & (1 << 18) != 0 {
        (
            "AMX",
            "create orbits before asking the kernel for it, and keep it out of tasks",
        )
    } else if ask(SHADOW_STACK_STATUS) & 1 != 0 {
        (
            "shadow stacks",
            "start it with GLIBC_TUNABLES=glibc.cpu.hwcaps=-SHSTK",
        )
    } else {
        return Ok(());
    };
    Err(Error::Unsupported(format!(
        "this program uses {feature}, which orbits lack: {remedy}"
    )))
}

/// Keeps the host away from the addresses that are private to every orbit.
pub(crate) fn reserve_private_addresses() -> Result<()> {
    static RESERVED: AtomicBool = AtomicBool::new(false);
    fork::without_forks(|| {
        if RESERVED.load(Ordering::Relaxed) {
            return Ok(());
        }
        if let Err(error) = Mapping::reserve(abi::BASE..abi::OWN_END) {
            let error = Error::Os {
                action: "reserve the orbits' addresses, from 0x200000000000",
                errno: error.errno(),
            };
            // Another copy of this library may have done it.
            let mut mappings = crate::os::maps::all().unwrap_or_default().into_iter();
            if !mappings.any(|found| found.range == (abi::BASE..abi::OWN_END) && !found.readable) {
                return Err(error);
            }
        }
        RESERVED.store(true, Ordering::Relaxed);
        Ok(())
    })
}

/// Opens `/dev/kvm` now and keeps it, so that orbits can be made after the process has given up its
/// privileges or changed its root. Forked children inherit it; `exec` closes it.
pub fn prepare() -> Result<()> {
    if kept().is_none() {
        let device = Device::open()?;
        // SAFETY: `device` holds the descriptor open.
        let fd = unsafe { std::os::fd::BorrowedFd::borrow_raw(device.kvm()?.as_raw_fd()) };
        let kept = fd
            .try_clone_to_owned()
            .map_err(|error| Error::os("keep /dev/kvm", error))?;
        KEPT.store(kept.into_raw_fd(), Ordering::Release);
    }
    orbit_snapshots::prepare();
    Ok(())
}

/// Has no effect, since orbits need none of the program's signals. It accepts `SIGUSR1`, `SIGUSR2`,
/// `SIGURG` and the real-time signals.
pub fn set_signal(signal: i32) -> Result<()> {
    let spare = [libc::SIGUSR1, libc::SIGUSR2, libc::SIGURG];
    if spare.contains(&signal) || (libc::SIGRTMIN()..=libc::SIGRTMAX()).contains(&signal) {
        return Ok(());
    }
    Err(Error::Invalid(format!(
        "signal {signal} is not a spare one: leave this call out, since orbits need no signal"
    )))
}

/// What this machine offers to orbits.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct HostReport {
    /// The kernel module behind KVM, if it can be told.
    pub kvm_module: Option<&'static str>,
    /// The vector extensions that tasks can use, beyond SSE.
    pub vector_extensions: Vec<&'static str>,
    /// How writes to areas are found.
    pub write_tracking: String,
    /// The signal that orbits use. It is one that glibc keeps from programs.
    pub signal: i32,
    /// Settings of this machine under which a task can harm its host, each with its remedy.
    pub warnings: Vec<String>,
}

/// Checks that this process could make an orbit, without making one.
pub fn check_host() -> Result<HostReport> {
    check_process()?;
    let &(_, state) = Device::open()?.processor()?;
    let loaded = |module: &&str| Path::new("/sys/module").join(module).exists();
    let extensions = [(0x4, "AVX"), (0xe0, "AVX-512")].into_iter();
    Ok(HostReport {
        kvm_module: ["kvm_pvm", "kvm_intel", "kvm_amd"].into_iter().find(loaded),
        vector_extensions: extensions
            .filter(|(bits, _)| state & bits != 0)
            .map(|(_, name)| name)
            .collect(),
        write_tracking: orbit_snapshots::tracker().to_string(),
        signal: orbit_process::signal::NUMBER,
        warnings: advice::warnings(),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_missing_processor_feature_is_named() {
        let offer = |fsgsbase: u32, state: u32| {
            [(7, 0, fsgsbase), (0xd, state, 0)].map(|(function, eax, ebx)| kvm_cpuid_entry2 {
                function,
                eax,
                ebx,
                ..Default::default()
            })
        };
        assert_eq!(vector_state(&offer(1, 0x2e7), 0x207, false).unwrap(), 7);
        for (offered, of_host, name) in [
            (offer(1, 0), 0, "XSAVE"),
            (offer(1, 0), 7, "XSAVE"),
            (offer(0, 7), 7, "FSGSBASE"),
            (offer(1, 7), 0xe7, "AVX-512"),
        ] {
            let error = vector_state(&offered, of_host, false).unwrap_err();
            assert!(matches!(&error, Error::Unsupported(why) if why.contains(name)));
        }
    }
}
