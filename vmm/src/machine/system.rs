//! The guest's first 4 MiB: the runtime, the processor's tables and the mailbox.

use std::io::Cursor;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

use linux_loader::loader::{Elf, KernelLoader};
use orbit_guest_runtime::{ELF, abi};
use vm_memory::{GuestAddress, GuestMemoryMmap, GuestRegionMmap, MmapRegion, VolatileSlice};

use super::Station;
use super::platform::Rights;
use crate::os::{Mapping, OrbitFile, read_clock};
use crate::updates::Scratch;
use crate::{Backend, Error, HUGE_PAGE, PAGE, Result};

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
    /// Where all of the orbit's own memory is, and its helpers' place there, on the process back end.
    pub(super) file: Option<Arc<OrbitFile>>,
    pub(crate) station: Option<Arc<Station>>,
}

impl System {
    const SIZE: u64 = abi::SYSTEM_END - abi::BASE;

    /// Makes an orbit's scratch too. One mapping serves both, since the creator waits for this.
    pub(crate) fn with_scratch(backend: Backend) -> Result<(Arc<Self>, Arc<Scratch>)> {
        reserve_private_addresses()?;
        let all = Mapping::sparse_inherited(Self::SIZE + 2 * Scratch::SIZE)?;
        let (private, host_side) = all.split(Self::SIZE + Scratch::SIZE);
        let file = (backend == Backend::Process).then(OrbitFile::new);
        let file = file.transpose()?.map(Arc::new);
        let station = file.clone().map(Station::new).transpose()?.map(Arc::new);
        let (memory, guest_side) = private.not_inherited().in_file(&file)?.split(Self::SIZE);
        memory.open(0..Self::SIZE)?;
        let entry = AtomicU64::new(0);
        Ok((
            Arc::new(Self {
                memory,
                entry,
                file,
                station,
            }),
            Scratch::new(host_side, guest_side),
        ))
    }

    /// Addresses for more of the orbit's own memory, as [`Mapping::sparse`] gives them.
    pub(super) fn reserve(&self, size: u64) -> Result<Mapping> {
        Mapping::sparse(size)?.in_file(&self.file)
    }

    /// Gives up all of the orbit's own memory but this. Results and updates may outlast the guest.
    pub(crate) fn retire(&self) {
        let own = self.memory.start()..self.memory.start() + self.memory.size();
        self.file.iter().for_each(|file| file.retire(own.clone()));
    }

    /// The processor time that tasks have had outside the orbit's thread.
    pub(crate) fn helper_time(&self) -> Duration {
        self.station
            .as_ref()
            .map_or(Duration::ZERO, |it| it.cpu_time())
    }

    /// All the orbit's processor time. Only its thread may ask.
    pub(crate) fn cpu_time(&self) -> Duration {
        read_clock(libc::CLOCK_THREAD_CPUTIME_ID) + self.helper_time()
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

    /// Whether the task has a store.
    pub(crate) fn has_store(&self) -> bool {
        // SAFETY: the word is within the mapping, is aligned, and is an atomic to the guest too.
        let store = unsafe { AtomicU64::from_ptr(self.host(crate::guest::ROOTS.start).cast()) };
        store.load(Ordering::Relaxed) != 0
    }

    /// Makes the copy at this `place` among [`abi::ORIGINALS`] equal to `page`.
    ///
    /// # Safety
    ///
    /// `page` is a page of the orbit's own, and is mapped.
    pub(super) unsafe fn set_original(&self, place: usize, page: u64) {
        let copy = self.host(abi::ORIGINALS + (place % abi::OPEN_PAGES) as u64 * PAGE);
        // SAFETY: the copy is within the mapping, and the caller vouches for the page.
        unsafe { make_equal(copy as u64, page) };
    }

    /// Whether the thread that has the processor must keep it.
    pub(crate) fn is_exclusive(&self) -> bool {
        // SAFETY: the word is within the mapping, is aligned, and is an atomic to the guest too.
        let word = unsafe { AtomicU64::from_ptr(self.host(crate::guest::EXCLUSIVE).cast()) };
        word.load(Ordering::Relaxed) != 0
    }

    /// Zeroes what the last life could write.
    pub(super) fn wipe(&self) {
        self.slice(abi::STATE..abi::REQUEST)
            .copy_from(&[0u8; (abi::REQUEST - abi::STATE) as usize]);
    }

    /// Writes the runtime.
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
        Ok(())
    }
}

/// Copies a page unless that would change nothing, which leaves `copy` in other processors' caches.
///
/// # Safety
///
/// Both are mapped pages of the orbit's own, which are never reached through a reference.
pub(super) unsafe fn make_equal(copy: u64, page: u64) {
    // SAFETY: as the caller promises.
    unsafe {
        if libc::memcmp(copy as _, page as _, PAGE as usize) != 0 {
            (copy as *mut u8).copy_from_nonoverlapping(page as _, PAGE as usize);
        }
    }
}

/// Keeps the host away from the addresses that are private to every orbit.
fn reserve_private_addresses() -> Result<()> {
    static RESERVED: AtomicBool = AtomicBool::new(false);
    orbit_process::fork::without_forks(|| {
        if RESERVED.load(Ordering::Relaxed) {
            return Ok(());
        }
        if let Err(error) = Mapping::reserve(abi::BASE..abi::TASK_END) {
            let error = Error::Os {
                action: "reserve the orbits' addresses, from 0x200000000000",
                errno: error.errno(),
            };
            // Another copy of this library may have done it.
            let mut mappings = orbit_process::maps::all().unwrap_or_default().into_iter();
            if !mappings.any(|found| {
                found.range == (abi::BASE..abi::TASK_END) && !found.allows(libc::PROT_READ)
            }) {
                return Err(error);
            }
        }
        RESERVED.store(true, Ordering::Relaxed);
        Ok(())
    })
}

const _: () = assert!(System::SIZE.is_multiple_of(HUGE_PAGE));
// The init function and the saved state travel together.
const _: () = assert!(
    abi::ARGUMENT + (crate::limits::MAX_ARGUMENT + crate::limits::MAX_DESCRIBED_ARGUMENT) as u64
        <= abi::ORIGINALS
);
