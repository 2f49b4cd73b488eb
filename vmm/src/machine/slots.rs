//! KVM's memory slots, which give host memory a guest-physical address.
//!
//! A slot costs time and kernel memory in proportion to its size, so a large reservation is cut
//! into pieces that grow, and each gets its slot when the guest first needs it.

use std::collections::BTreeMap;
use std::ops::Range;

use kvm_bindings::{CpuId, KVM_MEM_READONLY, kvm_userspace_memory_region};
use kvm_ioctls::VmFd;
use orbit_process::Lost;

use super::{Handle, tables};
use crate::os::Mapping;
use crate::ranges::{FreeRanges, block_of, size};
use crate::{Error, GIB, HUGE_PAGE, Result};

/// The offsets of the piece of `memory` that holds `offset`.
pub(super) fn piece_of(memory: &Mapping, offset: u64) -> Range<u64> {
    const EDGES: [u64; 7] = [0, 4 << 20, 16 << 20, 64 << 20, 256 << 20, 512 << 20, GIB];
    let early = EDGES.windows(2).find(|edges| offset < edges[1]);
    let piece = early.map_or_else(|| block_of(offset, GIB), |edges| edges[0]..edges[1]);
    piece.start..piece.end.min(memory.size())
}

#[derive(Debug)]
struct Slot {
    number: u32,
    /// The addresses set aside for it, in whole huge pages.
    reserved: Option<Range<u64>>,
    physical: u64,
}

#[derive(Debug)]
pub(super) struct Slots {
    vm: Handle<VmFd>,
    /// KVM has missed a change, because the program closed the VM. The guest must never run again.
    out_of_step: bool,
    /// By their host range and whether the guest may write them.
    slots: BTreeMap<(u64, u64, bool), Slot>,
    numbers: FreeRanges,
    physical: FreeRanges,
}

impl Slots {
    pub(super) fn new(vm: Handle<VmFd>, cpuid: &CpuId) -> Self {
        let leaf = cpuid
            .as_slice()
            .iter()
            .find(|leaf| leaf.function == 0x8000_0008);
        // AMD keeps the last 12 GiB below 1 TiB for itself, and KVM some pages below 4 GiB.
        let end = (1 << leaf.map_or(36, |leaf| leaf.eax & 0xff).clamp(36, 40)).min(1000 * GIB);
        Self {
            vm,
            out_of_step: false,
            slots: BTreeMap::new(),
            numbers: FreeRanges::new(0..u16::MAX.into()),
            physical: FreeRanges::new(tables::CAPACITY.max(4 * GIB)..end),
        }
    }

    pub(super) fn is_lost(&self) -> bool {
        self.vm.get().is_err()
    }

    /// Tells KVM of a slot. A lost VM is reported only when the guest is next to run, which ends a
    /// call and not the orbit.
    ///
    /// # Safety
    ///
    /// As for [`Self::physical`].
    unsafe fn set(&mut self, region: kvm_userspace_memory_region) -> Result<(), kvm_ioctls::Error> {
        let Ok(vm) = self.vm.get() else {
            self.out_of_step = true;
            return Ok(());
        };
        // SAFETY: as the caller promises.
        unsafe { vm.set_user_memory_region(region) }
    }

    pub(super) fn count(&self) -> usize {
        self.slots.len()
    }

    /// Takes away all but the lowest `size` free physical addresses.
    #[cfg(test)]
    pub(super) fn leave_room_for(&mut self, size: u64) {
        self.physical = FreeRanges::new(self.physical.take(size, HUGE_PAGE).unwrap());
    }

    /// The physical address of the start of `host`, which gets a slot if it has none.
    ///
    /// # Safety
    ///
    /// If `writable`, the memory is the orbit's own until the slot is deleted or the VM closed.
    pub(super) unsafe fn physical(&mut self, host: &Range<u64>, writable: bool) -> Result<u64> {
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

    /// Gives slots to the page tables in use, whose physical address is their offset. The
    /// guest may run if this succeeds.
    pub(super) fn cover_tables(&mut self, tables: &tables::Tables) -> Result<()> {
        let (memory, mut offset) = (tables.memory(), 0);
        while offset < tables.used() {
            let piece = piece_of(memory, offset);
            let host = memory.start() + piece.start..memory.start() + piece.end;
            if !self.slots.contains_key(&(host.start, host.end, true)) {
                // SAFETY: the address space owns both, and closes the VM first.
                unsafe { self.add(&host, true, piece.start, None) }?;
            }
            offset = piece.end;
        }
        if self.out_of_step {
            Err(Lost.into())
        } else {
            Ok(())
        }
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

    /// Deletes the slots that start in `host`.
    pub(super) fn delete(&mut self, host: Range<u64>) -> Result<()> {
        let keys = (host.start, 0, false)..(host.end, 0, false);
        while let Some((&key, slot)) = self.slots.range(keys.clone()).next() {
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
