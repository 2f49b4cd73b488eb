//! The guest's first 4 MiB: the runtime, the processor's tables and the mailbox.

use std::io::Cursor;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use linux_loader::loader::{Elf, KernelLoader};
use orbit_guest_runtime::{ELF, abi};
use vm_memory::{Bytes, GuestAddress, GuestMemoryMmap, GuestRegionMmap, MmapRegion, VolatileSlice};

use super::tables::Rights;
use crate::os::Mapping;
use crate::updates::Scratch;
use crate::{Error, HUGE_PAGE, PAGE, Result};

pub(super) const KERNEL_CODE: u16 = 0x10;
pub(super) const KERNEL_STACK: u16 = 0x18;
pub(super) const USER_STACK: u16 = 0x2b;
pub(super) const USER_CODE: u16 = 0x33;
pub(super) const TASK_SELECTOR: u16 = 0x40;

pub(super) const GDT: Range<u64> = abi::TABLES..abi::TABLES + 80;
pub(super) const IDT: Range<u64> = abi::TABLES + 0x100..abi::TABLES + 0x100 + 32 * 16;
/// The task state, and then an I/O bitmap for 32 ports with its closing byte.
pub(super) const TSS: Range<u64> = abi::TABLES + 0x400..abi::TABLES + 0x400 + 104 + 5;

/// Each part, and what the guest may do there.
pub(super) const PARTS: [(Range<u64>, Rights); 5] = [
    (abi::TRAPS..abi::TEXT, Rights::CODE.in_ring_0()),
    (abi::TEXT..abi::TABLES, Rights::CODE),
    (abi::TABLES..abi::TRAP_STACK_TOP, Rights::DATA.in_ring_0()),
    (abi::STATE..abi::REQUEST, Rights::DATA),
    (abi::REQUEST..abi::SYSTEM_END, Rights::CONSTANT),
];

/// The memory from [`abi::BASE`] to [`abi::SYSTEM_END`]. The mailbox in it is shared by all threads.
#[derive(Debug)]
pub(crate) struct System {
    memory: Mapping,
    entry: AtomicU64,
}

impl System {
    const SIZE: u64 = abi::SYSTEM_END - abi::BASE;

    /// Makes an orbit's scratch too. One mapping serves both, since the creator waits for this.
    pub(crate) fn with_scratch() -> Result<(Arc<Self>, Arc<Scratch>)> {
        let all = Mapping::sparse_inherited(Self::SIZE + 2 * Scratch::SIZE)?;
        let (private, host_side) = all.split(Self::SIZE + Scratch::SIZE);
        let (memory, guest_side) = private.not_inherited().split(Self::SIZE);
        memory.open(0..Self::SIZE)?;
        let entry = AtomicU64::new(0);
        Ok((
            Arc::new(Self { memory, entry }),
            Scratch::new(host_side, guest_side),
        ))
    }

    pub(super) fn memory(&self) -> &Mapping {
        &self.memory
    }

    /// The runtime's first instruction.
    pub(super) fn entry(&self) -> u64 {
        self.entry.load(Ordering::Relaxed)
    }

    fn host(&self, address: u64) -> *mut u8 {
        (self.memory.start() + address - abi::BASE) as *mut u8
    }

    /// The guest's `addresses`, which must be constants within this memory.
    pub(crate) fn slice(&self, addresses: Range<u64>) -> VolatileSlice<'_> {
        // SAFETY: the range is within the mapping, and is reached in no way but this and atomics.
        unsafe {
            VolatileSlice::new(
                self.host(addresses.start),
                (addresses.end - addresses.start) as usize,
            )
        }
    }

    pub(crate) fn request(&self) -> &abi::Request {
        // SAFETY: the record is within the mapping, is aligned, and holds only atomics.
        unsafe { &*self.host(abi::REQUEST).cast() }
    }

    pub(crate) fn reply(&self) -> &abi::Reply {
        // SAFETY: the record is within the mapping, is aligned, and holds only atomics.
        unsafe { &*self.host(abi::REPLY).cast() }
    }

    /// Zeroes what the last life could write.
    pub(super) fn wipe(&self) {
        self.slice(abi::STATE..abi::REQUEST)
            .copy_from(&[0u8; (abi::REQUEST - abi::STATE) as usize]);
    }

    /// Writes the runtime and the processor's tables.
    pub(super) fn load(&self) -> Result<()> {
        let failed =
            || Error::Unsupported("the guest runtime does not load: rebuild liborbit".into());
        let (protection, flags) = (
            libc::PROT_READ | libc::PROT_WRITE,
            libc::MAP_PRIVATE | libc::MAP_ANONYMOUS,
        );
        // SAFETY: it describes our mapping, which outlives it, and does not take it over.
        let region = unsafe {
            MmapRegion::<()>::build_raw(
                self.host(abi::BASE),
                self.memory.size() as usize,
                protection,
                flags,
            )
        };
        let region = region
            .ok()
            .and_then(|region| GuestRegionMmap::new(region, GuestAddress(0)))
            .ok_or_else(failed)?;
        let memory = GuestMemoryMmap::from_regions(vec![region]).map_err(|_| failed())?;
        let loaded = Elf::load(&memory, None, &mut Cursor::new(ELF), None).map_err(|_| failed())?;
        self.entry.store(loaded.kernel_load.0, Ordering::Relaxed);

        let put = |address: u64, word: u64| {
            memory
                .write_obj(word, GuestAddress(address - abi::BASE))
                .map_err(|_| failed())
        };
        for (selector, descriptor) in [
            (KERNEL_CODE, 0x00af_9b00_0000_ffff),
            (KERNEL_STACK, 0x00cf_9300_0000_ffff),
            (USER_STACK, 0x00cf_f300_0000_ffff),
            (USER_CODE, 0x00af_fb00_0000_ffff),
        ] {
            put(GDT.start + u64::from(selector & !7), descriptor)?;
        }
        for (vector, gate) in (0..).zip(IDT.step_by(16)) {
            let stub = abi::TRAPS + vector * abi::TRAP_SIZE;
            // An interrupt gate. Only `int3` may be raised from ring 3. Each names the first
            // interrupt stack, because `syscall` enters ring 0 on the task's stack.
            let kind = if vector == 3 { 0xee01 } else { 0x8e01 };
            put(
                gate,
                stub & 0xffff
                    | u64::from(KERNEL_CODE) << 16
                    | kind << 32
                    | (stub >> 16 & 0xffff) << 48,
            )?;
            put(gate + 8, stub >> 32)?;
        }
        put(TSS.start + 4, abi::TRAP_STACK_TOP)?;
        put(TSS.start + 36, abi::TRAP_STACK_TOP)?;
        put(TSS.start + 96, 104 << 48)?;
        // kvm_pvm runs the system call stub in ring 3, and forgets IOPL.
        put(TSS.start + 104, !(1 << abi::PORT))
    }
}

const _: () = assert!(System::SIZE.is_multiple_of(HUGE_PAGE));
const _: () = assert!(TSS.end + 8 <= abi::TABLES + PAGE);
const _: () = assert!(abi::ARGUMENT + 2 * crate::limits::MAX_ARGUMENT as u64 <= abi::SYSTEM_END);
