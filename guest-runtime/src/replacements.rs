//! The library functions that a guest gets from us, and not from the host's libraries.

use std::ffi::CStr;
use std::ptr;

use crate::{abi, heap, sanitizer, stream_list};

/// Which definitions of a function are replaced.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scope {
    /// glibc's, any that takes its place, and all imports.
    Everywhere,
    /// Only one that is in the same module as `malloc`. Any other is built on `malloc`.
    Allocator,
    /// Only imports and exports, because the guest still calls the original for the host's blocks.
    ImportsOnly,
    /// Only glibc's, which glibc itself or a saved pointer may lead to.
    Glibc,
    /// Only AddressSanitizer's.
    Sanitizer,
    /// As `Everywhere`, if a guest cannot be rid of the host's records of its threads: under
    /// AddressSanitizer, or with a glibc that lists them in an unknown way.
    WithoutThreads,
}

/// Those that every glibc has. One that lacks any does that work in a function that we do not know.
pub const IN_EVERY_GLIBC: [&CStr; 8] = [
    c"malloc",
    c"calloc",
    c"realloc",
    c"free",
    c"exit",
    c"_IO_file_doallocate",
    c"_IO_link_in",
    c"_IO_un_link",
];

/// Each function's name, scope and replacement.
pub fn all() -> Vec<(&'static CStr, Scope, u64)> {
    macro_rules! table {
        ($($scope:ident: $($name:literal)+ => $function:path;)*) => {
            vec![$($(($name, Scope::$scope, $function as *const () as u64),)+)*]
        };
    }
    table! {
        Everywhere: c"malloc" => heap::malloc;
        Everywhere: c"calloc" => heap::calloc;
        Everywhere: c"realloc" => heap::realloc;
        Everywhere: c"free" c"free_sized" c"free_aligned_sized" => heap::free;
        Everywhere: c"memalign" c"aligned_alloc" => heap::memalign;
        Everywhere: c"posix_memalign" => heap::posix_memalign;
        Everywhere: c"valloc" c"pvalloc" => heap::valloc;
        ImportsOnly: c"malloc_usable_size" => heap::usable_size;
        Glibc: c"malloc_usable_size" => glibc_usable_size;

        // jemalloc's own interface.
        Everywhere: c"mallocx" => mallocx;
        Everywhere: c"rallocx" => heap::realloc;
        Everywhere: c"dallocx" c"sdallocx" => heap::free;
        ImportsOnly: c"sallocx" => heap::usable_size;
        ImportsOnly: c"nallocx" => nallocx;

        // The forms of C++'s `new` and `delete`.
        Allocator: c"_Znwm" c"_Znam" => new;
        Allocator: c"_ZnwmRKSt9nothrow_t" c"_ZnamRKSt9nothrow_t" => heap::malloc;
        Allocator: c"_ZnwmSt11align_val_t" c"_ZnamSt11align_val_t" => new_aligned;
        Allocator: c"_ZnwmSt11align_val_tRKSt9nothrow_t" c"_ZnamSt11align_val_tRKSt9nothrow_t" => new_aligned;
        Allocator: c"_ZdlPv" c"_ZdaPv" c"_ZdlPvm" c"_ZdaPvm" => heap::free;
        Allocator: c"_ZdlPvRKSt9nothrow_t" c"_ZdaPvRKSt9nothrow_t" => heap::free;
        Allocator: c"_ZdlPvSt11align_val_t" c"_ZdaPvSt11align_val_t" => heap::free;
        Allocator: c"_ZdlPvmSt11align_val_t" c"_ZdaPvmSt11align_val_t" => heap::free;

        // The sanitizer's own forms of these do not go through `malloc`.
        Sanitizer: c"strdup" c"__strdup" => sanitizer::strdup;
        Sanitizer: c"strndup" c"__strndup" => sanitizer::strndup;
        Sanitizer: c"reallocarray" => sanitizer::reallocarray;
        Sanitizer: c"malloc_usable_size" => heap::usable_size;
        Sanitizer: c"__asan_handle_no_return" => sanitizer::handle_no_return;
        Sanitizer: c"__asan_poison_memory_region" c"__asan_poison_cxx_array_cookie" => sanitizer::ignore_poison;
        Sanitizer: c"__sanitizer_annotate_contiguous_container" => sanitizer::ignore_poison;
        Sanitizer: c"__sanitizer_annotate_double_ended_contiguous_container" => sanitizer::ignore_poison;

        Everywhere: c"_IO_file_doallocate" => super::stdio::allocate_buffer;
        Glibc: c"_IO_link_in" => stream_list::add;
        Glibc: c"_IO_un_link" => stream_list::remove;

        // From 2.41 on, these would take a generator's state from a pool of the host's.
        Glibc: c"getrandom" => getrandom;
        Glibc: c"arc4random_buf" => fill_randomly;
        Glibc: c"arc4random" => random_word;

        // These would run the host's handlers, which may for one remove its pid file.
        Everywhere: c"exit" c"quick_exit" => exit;
        Everywhere: c"fork" => fork;

        WithoutThreads: c"pthread_create" => pthread_create;
    }
}

/// The address of what stands in for `exit`. A forked child keeps the real one.
pub fn of_exit() -> u64 {
    exit as *const () as u64
}

/// The size of a block of glibc's. The word before it has that of its chunk, and three flags.
pub fn glibc_block_size(block: usize, header: usize) -> usize {
    const MAPPED: usize = 2;
    let size = (header & !7).saturating_sub(16);
    // A block also has the word after its chunk, unless its mapping ends there, as before 2.43.
    let at_page_end = (block.wrapping_add(size) as u64).is_multiple_of(abi::PAGE);
    match header & MAPPED != 0 && at_page_end {
        true => size,
        false => size + 8,
    }
}

unsafe extern "C" fn glibc_usable_size(block: *mut u8) -> usize {
    // SAFETY: replacements run in a guest, and the block is null, the orbit's or glibc's.
    unsafe {
        if block.is_null() || heap::owns(block) {
            return heap::usable_size(block);
        }
        glibc_block_size(block.addr(), block.cast::<usize>().sub(1).read())
    }
}

unsafe extern "C" fn getrandom(buffer: *mut u8, size: usize, flags: u32) -> libc::c_long {
    // SAFETY: the caller has room for that much.
    unsafe { libc::syscall(libc::SYS_getrandom, buffer, size, flags) }
}

unsafe extern "C" fn fill_randomly(buffer: *mut u8, size: usize) {
    let mut filled = 0;
    while filled < size {
        // SAFETY: the caller has room for that much.
        match usize::try_from(unsafe { getrandom(buffer.add(filled), size - filled, 0) }) {
            Ok(more) => filled += more,
            Err(_) if std::io::Error::last_os_error().raw_os_error() == Some(libc::EINTR) => {}
            Err(_) => std::process::abort(),
        }
    }
}

extern "C" fn random_word() -> u32 {
    let mut bytes = [0; 4];
    // SAFETY: the buffer has that size.
    unsafe { fill_randomly(bytes.as_mut_ptr(), bytes.len()) };
    u32::from_ne_bytes(bytes)
}

unsafe extern "C" fn new(size: usize) -> *mut u8 {
    // SAFETY: replacements run in a guest.
    unsafe { new_aligned(size, 1) }
}

unsafe extern "C" fn new_aligned(size: usize, align: usize) -> *mut u8 {
    // SAFETY: replacements run in a guest.
    let block = unsafe { heap::memalign(align, size) };
    if block.is_null() {
        std::process::abort();
    }
    block
}

unsafe extern "C" fn mallocx(size: usize, flags: i32) -> *mut u8 {
    const ALIGNMENT_BITS: i32 = 0x3f;
    const ZEROED: i32 = 0x40;
    // SAFETY: replacements run in a guest, and the block has this size.
    unsafe {
        let block = heap::memalign(1 << (flags & ALIGNMENT_BITS), size);
        if flags & ZEROED != 0 && !block.is_null() {
            block.write_bytes(0, size);
        }
        block
    }
}

/// The orbit's blocks are exactly as large as asked.
extern "C" fn nallocx(size: usize) -> usize {
    size
}

unsafe extern "C" fn exit(status: i32) -> ! {
    // SAFETY: the guest's list holds only the standard streams and those that it opened.
    unsafe {
        libc::fflush(ptr::null_mut());
        libc::_exit(status)
    }
}

unsafe extern "C" fn fork() -> i32 {
    // SAFETY: in a guest the VMM only counts this call and refuses it.
    unsafe { libc::syscall(libc::SYS_fork) as i32 }
}

extern "C" fn pthread_create() -> i32 {
    libc::EAGAIN
}
