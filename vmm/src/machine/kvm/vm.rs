//! A VM as an address space: memory slots, which give blocks of host memory a guest-physical address,
//! and the page tables that lead there. A block gets its slot when the guest first needs it.

use std::collections::BTreeMap;
use std::ops::Range;

use kvm_bindings::{CpuId, KVM_MEM_READONLY, kvm_userspace_memory_region};
use kvm_ioctls::{Kvm, VmFd};
use orbit_process::Lost;

use super::Handle;
use super::tables::{self, Tables};
use crate::machine::locate::{Run, block_in};
use crate::machine::platform::{AddressSpace, Owner, Rights};
use crate::ranges::{FreeRanges, size};
use crate::{Error, GIB, HUGE_PAGE, Result};

#[derive(Debug)]
struct Slot {
    number: u32,
    /// The addresses set aside for it, in whole huge pages.
    reserved: Option<Range<u64>>,
    physical: u64,
}

#[derive(Debug)]
pub(super) struct Vm {
    // The VM goes first, and then the memory in its slots.
    pub(super) fd: Handle<VmFd>,
    tables: Tables,
    /// KVM has missed a change, because the program closed the VM. The guest must never run again.
    out_of_step: bool,
    /// By their host range and whether the guest may write them.
    slots: BTreeMap<(u64, u64, bool), Slot>,
    numbers: FreeRanges,
    pub(super) physical: FreeRanges,
}

impl Vm {
    pub(super) fn new(kvm: &Kvm, cpuid: &CpuId) -> Result<Self> {
        vmm_sys_util::ioctl_io_nr!(KVM_CREATE_VM, kvm_bindings::KVMIO, 0x01);
        // SAFETY: the request takes a number, and makes a descriptor for a VM.
        let fd = unsafe {
            let create = || vmm_sys_util::ioctl::ioctl_with_val(kvm, KVM_CREATE_VM(), 0);
            Handle::new(create, |raw| kvm.create_vmfd_from_rawfd(raw))
        };
        let leaf = (cpuid.as_slice().iter()).find(|leaf| leaf.function == 0x8000_0008);
        // AMD keeps the last 12 GiB below 1 TiB for itself, and KVM some pages below 4 GiB.
        let end = (1 << leaf.map_or(36, |leaf| leaf.eax & 0xff).clamp(36, 40)).min(1000 * GIB);
        Ok(Self {
            fd: fd.map_err(|error| Error::os("create a virtual machine", error))?,
            tables: Tables::new()?,
            out_of_step: false,
            slots: BTreeMap::new(),
            numbers: FreeRanges::new(0..u16::MAX.into()),
            physical: FreeRanges::new(tables::CAPACITY.max(4 * GIB)..end),
        })
    }

    /// Tells KVM of a slot. A lost VM is reported only when the guest is next to run, which ends a
    /// call and not the orbit.
    ///
    /// # Safety
    ///
    /// As for [`AddressSpace::map`].
    unsafe fn set(&mut self, region: kvm_userspace_memory_region) -> Result<(), kvm_ioctls::Error> {
        let Ok(vm) = self.fd.get() else {
            self.out_of_step = true;
            return Ok(());
        };
        // SAFETY: as the caller promises.
        unsafe { vm.set_user_memory_region(region) }
    }

    /// The physical address of the start of `host`, which gets a slot if it has none.
    ///
    /// # Safety
    ///
    /// As for [`AddressSpace::map`].
    unsafe fn physical(&mut self, host: &Range<u64>, writable: bool) -> Result<u64> {
        if let Some(slot) = self.slots.get(&(host.start, host.end, writable)) {
            return Ok(slot.physical);
        }
        // The two addresses agree within a huge page, so that KVM can use huge pages.
        let skew = host.start % HUGE_PAGE;
        let reserved = self
            .physical
            .take((skew + size(host)).next_multiple_of(HUGE_PAGE), HUGE_PAGE);
        let reserved = reserved.ok_or(Error::Os {
            action: "fit the call's areas into a guest",
            errno: libc::ENOMEM,
        })?;
        let physical = reserved.start + skew;
        // SAFETY: as the caller promises.
        let added = unsafe { self.add(host, writable, physical, Some(reserved.clone())) };
        added
            .map(|()| physical)
            .inspect_err(|_| self.physical.give(reserved))
    }

    unsafe fn add(
        &mut self,
        host: &Range<u64>,
        writable: bool,
        physical: u64,
        reserved: Option<Range<u64>>,
    ) -> Result<()> {
        let numbers = self.numbers.take(1, 1).unwrap_or(u64::from(u16::MAX)..0);
        let region = kvm_userspace_memory_region {
            slot: numbers.start as u32,
            flags: if writable { 0 } else { KVM_MEM_READONLY },
            guest_phys_addr: physical,
            memory_size: size(host),
            userspace_addr: host.start,
        };
        // SAFETY: the callers vouch for writable memory, and reading harms nobody.
        unsafe { self.set(region) }
            .map_err(|error| Error::os("give memory to the guest", error))?;
        self.slots.insert(
            (host.start, host.end, writable),
            Slot {
                number: region.slot,
                reserved,
                physical,
            },
        );
        Ok(())
    }

    fn delete_slots(&mut self) -> Result<()> {
        while let Some((&key, slot)) = self.slots.first_key_value() {
            let region = kvm_userspace_memory_region {
                slot: slot.number,
                ..Default::default()
            };
            // SAFETY: a size of zero only takes memory away.
            unsafe { self.set(region) }
                .map_err(|error| Error::os("take memory from the guest", error))?;
            self.numbers
                .give(region.slot.into()..u64::from(region.slot) + 1);
            if let Some(reserved) = self.slots.remove(&key).and_then(|slot| slot.reserved) {
                self.physical.give(reserved);
            }
        }
        Ok(())
    }
}

impl AddressSpace for Vm {
    unsafe fn map(&mut self, run: &Run, pages: Range<u64>) -> Result<()> {
        // SAFETY: as the caller promises.
        let slot = unsafe { self.physical(&run.block, run.block_writable) }?;
        let physical = slot + (run.host_of(pages.start) - run.block.start);
        (self.tables).map(run.owner, pages, physical, run.rights, run.huge)
    }

    fn change(&mut self, owner: Owner, pages: Range<u64>, rights: Option<Rights>) -> bool {
        self.tables.change(owner, pages, rights)
    }

    fn select(&mut self, areas: &[(u64, Range<u64>)]) -> Result<()> {
        self.tables.select(areas)
    }

    /// The area's slots stay until all go: deleting one makes KVM drop the translations of every other.
    fn forget(&mut self, area: u64, size: u64) {
        self.tables.forget(area, size);
    }

    fn clear(&mut self) -> Result<()> {
        self.delete_slots().map(|()| self.tables.clear())
    }

    fn is_wasteful(&self) -> bool {
        // KVM has some 32,000 slots, and an area may take dozens.
        self.tables.is_wasteful() || self.slots.len() > 16_000
    }

    /// Gives slots to the page tables in use, whose physical address is their offset.
    fn commit(&mut self) -> Result<u64> {
        let (start, mut offset) = (self.tables.memory.start(), 0);
        while offset < self.tables.used {
            let block = block_in(&self.tables.memory, offset);
            let host = start + block.start..start + block.end;
            if !self.slots.contains_key(&(host.start, host.end, true)) {
                // SAFETY: the tables are ours, and outlive the VM.
                unsafe { self.add(&host, true, block.start, None) }?;
            }
            offset = block.end;
        }
        let root = (!self.out_of_step).then_some(self.tables.root);
        Ok(root.ok_or(Lost)?)
    }

    fn is_lost(&self) -> bool {
        self.fd.get().is_err()
    }
}
