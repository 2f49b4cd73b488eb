//! The orbit's own heap, which the VMM puts in the place of the `malloc` family.
//!
//! Every block follows a header with its size and a seal, which is how a double free is caught.
//! Pointers from the host's heap or an area may be freed, to no effect, and reallocated.
//!
//! # Safety
//!
//! The caller of each function runs inside an orbit. Whatever changes the heap does so under an
//! [`Exclusive`].

use core::cell::Cell;
use core::ptr::null_mut;
use core::sync::atomic::Ordering::Relaxed;

use dlmalloc::Dlmalloc;
use libc::{__errno_location, EINVAL, ENOMEM};

use crate::call::Inside;
use crate::{Exclusive, State, abi, gate};

const HEADER: usize = size_of::<Header>();
const PAGE: usize = abi::PAGE as usize;
/// From this size on a block is a mapping of its own, and freeing it gives the memory back. Smaller
/// ones are kept for reuse, because touching a new page is slow in a guest.
const MAPPED_FROM: usize = 64 << 20;
const MOST: usize = (abi::TASK_END - abi::TASK_START) as usize;
const SEAL: u32 = 0x6f72_6269;

/// The function that knows the size of the host's blocks.
pub(crate) type UsableSize = Option<unsafe extern "C" fn(*mut u8) -> usize>;

#[repr(C)]
struct Header {
    size: usize,
    /// The distance from the start of the allocation to the block.
    offset: u32,
    seal: u32,
}

pub(crate) struct Heap {
    blocks: Dlmalloc<Pages>,
    host_usable_size: UsableSize,
}

impl Heap {
    pub(crate) fn new(host_usable_size: UsableSize) -> Self {
        let mut blocks = Dlmalloc::new_with_allocator(Pages {
            first_taken: Cell::new(false),
        });
        blocks.set_granularity(abi::FIRST_HEAP_SIZE as usize);
        Self {
            blocks,
            host_usable_size,
        }
    }
}

struct Pages {
    first_taken: Cell<bool>,
}

// SAFETY: `alloc` returns new, writable memory of the size that it reports, and none is released.
unsafe impl dlmalloc::Allocator for Pages {
    fn alloc(&self, size: usize) -> (*mut u8, usize, u32) {
        let first = abi::FIRST_HEAP_SIZE as usize;
        if size <= first && !self.first_taken.replace(true) {
            return (abi::FIRST_HEAP as *mut u8, first, 0);
        }
        (map(size), size, 0)
    }
    fn remap(&self, _: *mut u8, _: usize, _: usize, _: bool) -> *mut u8 {
        null_mut()
    }
    fn free_part(&self, _: *mut u8, _: usize, _: usize) -> bool {
        false
    }
    fn free(&self, _: *mut u8, _: usize) -> bool {
        false
    }
    fn can_release_part(&self, _: u32) -> bool {
        false
    }
    fn allocates_zeros(&self) -> bool {
        true
    }
    fn page_size(&self) -> usize {
        PAGE
    }
}

fn map(size: usize) -> *mut u8 {
    const READ_WRITE: u64 = 3;
    const PRIVATE_ANONYMOUS: u64 = 0x22;
    let arguments = [
        0,
        size as u64,
        READ_WRITE,
        PRIVATE_ANONYMOUS | abi::MAP_ALLOCATOR,
        u64::MAX,
        0,
    ];
    // SAFETY: only the guest's heap gets here, and a new mapping disturbs nothing.
    let address = unsafe { gate::call(libc::SYS_mmap as u64, arguments) };
    usize::try_from(address).unwrap_or(0) as *mut u8
}

/// # Safety
///
/// The caller drops the reference before it allocates.
unsafe fn heap(_: &mut Exclusive) -> &mut Heap {
    // SAFETY: `boot` put it there, and no other thread runs.
    unsafe { &mut (*(abi::STATE as *mut State)).heap }
}

#[inline(always)]
fn exclusive() -> Exclusive {
    Exclusive::within(Inside(()))
}

fn fail(errno: i32) -> *mut u8 {
    // SAFETY: glibc returns this thread's `errno`.
    unsafe { *__errno_location() = errno };
    null_mut()
}

fn seal(block: *mut u8) -> u32 {
    SEAL ^ (block as usize >> 4) as u32
}

/// Whether `pointer` lies in the orbit's own memory.
pub fn owns(pointer: *const u8) -> bool {
    (abi::TASK_START..abi::TASK_END).contains(&(pointer as u64))
}

/// The size of the block at `address`, if the bytes before it are the header of a live one.
pub fn live_size(address: u64, header: &[u8; HEADER]) -> Option<u64> {
    // SAFETY: any bytes are a header.
    let header: Header = unsafe { core::mem::transmute(*header) };
    let sealed = header.seal == seal(address as *mut u8);
    (sealed && header.size <= MOST && header.offset as usize >= HEADER)
        .then_some(header.size as u64)
}

/// What a block of `size` adds to [`abi::Reply::heap_bytes`].
pub fn counted(size: u64) -> u64 {
    size + 2 * HEADER as u64
}

fn count(size: usize, change: fn(u64, u64) -> u64) {
    // SAFETY: only the guest's heap gets here.
    let bytes = unsafe { &gate::reply().heap_bytes };
    bytes.store(change(bytes.load(Relaxed), counted(size as u64)), Relaxed);
}

/// Writes the header of a block at `offset` in an allocation.
unsafe fn finish(start: *mut u8, offset: usize, size: usize) -> *mut u8 {
    let block = start.wrapping_add(offset);
    count(size, u64::wrapping_add);
    let header = Header {
        size,
        offset: offset as u32,
        seal: seal(block),
    };
    // SAFETY: the allocation has `offset` bytes, at least a header's worth, before the block.
    unsafe { block.cast::<Header>().sub(1).write(header) };
    block
}

/// The header of a live block. Anything else ends the call.
unsafe fn header(block: *mut u8) -> &'static mut Header {
    let header = block.cast::<Header>().wrapping_sub(1);
    // SAFETY: if this is no block, the read finds no seal or faults, and either ends the call.
    if !header.is_aligned() || unsafe { (*header).seal } != seal(block) {
        // SAFETY: the request takes the pointer as a number.
        unsafe { gate::call(abi::hypercall::BAD_FREE, [block as u64, 0, 0, 0, 0, 0]) };
    }
    // SAFETY: the seal shows that `finish` wrote it.
    unsafe { &mut *header }
}

/// `memalign` and `aligned_alloc`.
pub(crate) unsafe extern "C" fn memalign(align: usize, size: usize) -> *mut u8 {
    if size > MOST || align > 1 << 30 {
        return fail(ENOMEM);
    }
    let align = align.next_power_of_two().max(HEADER);
    let mut turn = exclusive();
    let start = if size >= MAPPED_FROM {
        map(size + align)
    } else {
        // SAFETY: as the caller promises; the alignment is a power of two.
        unsafe { heap(&mut turn).blocks.c_memalign(align, size + align) }
    };
    if start.is_null() {
        return fail(ENOMEM);
    }
    // SAFETY: the allocation has `align` bytes to spare.
    unsafe { finish(start, align - start as usize % align, size) }
}

/// `malloc`.
pub(crate) unsafe extern "C" fn malloc(size: usize) -> *mut u8 {
    // SAFETY: as the caller promises.
    unsafe { memalign(HEADER, size) }
}

/// `calloc`.
pub(crate) unsafe extern "C" fn calloc(count: usize, size: usize) -> *mut u8 {
    let size = count.saturating_mul(size);
    // SAFETY: as the caller promises.
    let block = unsafe { malloc(size) };
    if !block.is_null() && size < MAPPED_FROM {
        // SAFETY: the block has this size.
        unsafe { block.write_bytes(0, size) };
    }
    block
}

/// `posix_memalign`.
pub(crate) unsafe extern "C" fn posix_memalign(
    out: &mut *mut u8,
    align: usize,
    size: usize,
) -> i32 {
    if !align.is_power_of_two() || align < size_of::<usize>() {
        return EINVAL;
    }
    // SAFETY: as the caller promises.
    let block = unsafe { memalign(align, size) };
    if block.is_null() {
        return ENOMEM;
    }
    *out = block;
    0
}

/// `valloc` and `pvalloc`.
pub(crate) unsafe extern "C" fn valloc(size: usize) -> *mut u8 {
    // SAFETY: as the caller promises.
    unsafe { memalign(PAGE, size.saturating_add(PAGE - 1) & !(PAGE - 1)) }
}

/// `free`.
///
/// # Safety
///
/// The caller does not use the block again.
pub unsafe extern "C" fn free(block: *mut u8) {
    if !owns(block) {
        return;
    }
    let mut turn = exclusive();
    // SAFETY: as the caller promises.
    let header = unsafe { header(block) };
    header.seal = !header.seal;
    let (offset, size) = (header.offset as usize, header.size);
    count(size, u64::saturating_sub);
    let start = block.wrapping_sub(offset);
    if size >= MAPPED_FROM {
        // SAFETY: the mapping holds this block alone.
        unsafe {
            gate::call(
                libc::SYS_munmap as u64,
                [start as u64, (offset + size) as u64, 0, 0, 0, 0],
            )
        };
    } else {
        // SAFETY: the header says that the allocation starts here.
        unsafe { heap(&mut turn).blocks.c_free(start) };
    }
}

/// `malloc_usable_size`.
///
/// # Safety
///
/// `block` is null or came from `malloc`, in the orbit or in the host.
pub(crate) unsafe extern "C" fn usable_size(block: *mut u8) -> usize {
    // SAFETY: each allocator is asked about its own blocks.
    unsafe {
        let host_usable_size = heap(&mut exclusive()).host_usable_size;
        match host_usable_size {
            _ if owns(block) => header(block).size,
            Some(ask) if !block.is_null() => ask(block),
            _ => 0,
        }
    }
}

/// Resizes one of our blocks without the help of a second one, or returns null.
unsafe fn resize(block: *mut u8, size: usize) -> *mut u8 {
    let mut turn = exclusive();
    // SAFETY: the caller passes one of our blocks.
    let header = unsafe { header(block) };
    let (offset, old) = (header.offset as usize, header.size);
    let start = block.wrapping_sub(offset);
    header.seal = !header.seal;
    let start = if old < MAPPED_FROM && size < MAPPED_FROM && offset == HEADER {
        // SAFETY: the header says that the allocation starts here.
        unsafe { heap(&mut turn).blocks.c_realloc(start, offset + size) }
    } else if old >= MAPPED_FROM && (MAPPED_FROM..MOST).contains(&size) {
        let arguments = [start as usize, offset + old, offset + size, 0, 0, 0].map(|n| n as u64);
        // SAFETY: the mapping holds this block alone, and does not move.
        usize::try_from(unsafe { gate::call(libc::SYS_mremap as u64, arguments) }).unwrap_or(0)
            as *mut u8
    } else {
        null_mut()
    };
    if start.is_null() {
        header.seal = seal(block);
        return start;
    }
    count(old, u64::saturating_sub);
    // SAFETY: the allocation kept its offset.
    unsafe { finish(start, offset, size) }
}

/// `realloc`.
///
/// # Safety
///
/// As for `usable_size`, and the caller does not use the old block again.
pub unsafe extern "C" fn realloc(block: *mut u8, size: usize) -> *mut u8 {
    // SAFETY: as the caller promises; no more is copied than either block holds.
    unsafe {
        if size == 0 && !block.is_null() {
            free(block);
            return null_mut();
        }
        if owns(block) {
            let resized = resize(block, size);
            if !resized.is_null() {
                return resized;
            }
        }
        let kept = usable_size(block).min(size);
        let new = malloc(size);
        if !new.is_null() && !block.is_null() {
            new.copy_from_nonoverlapping(block, kept);
            free(block);
        }
        new
    }
}
