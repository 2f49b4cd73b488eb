//! The guest's copies of the standard streams, in C and in Rust.

use std::cell::RefCell;
use std::io::{self, LineWriter, Write};
use std::{mem, ops::Range, ptr};

/// In [`rust_output`](crate::abi::Request::rust_output) or
/// [`c_output`](crate::abi::Request::c_output): flush after every call.
pub const ALWAYS: u64 = 1;
/// In [`c_output`](crate::abi::Request::c_output): close `syslog`'s connection after the call.
pub const CLOSE_LOG: u64 = 2;
/// In the same: look at [`streams`](crate::abi::Request::streams) after the call.
pub const LISTED: u64 = 4;
/// In the same: the host has streams in view that are not listed there.
pub const UNLISTED: u64 = 8;
/// In the same: flush the streams that the task has opened.
pub const OPENED: u64 = 16;

/// Where a `FILE`, and a `std::filebuf` too, has the start and the end of its pending output.
pub const PENDING: u64 = mem::offset_of!(File, write_base) as u64;
/// Where `sync` is in the virtual table of a `std::streambuf`.
pub const SYNC: u64 = 48;

/// The start of glibc's `FILE`, which is part of its ABI.
#[derive(Debug)]
#[repr(C)]
#[allow(missing_docs, reason = "the fields are glibc's")]
pub struct File {
    pub flags: u32,
    read: [u64; 3],
    pub write_base: u64,
    pub write_next: u64,
    /// The end of the write area, then the buffer and the put-back area.
    rest: [u64; 6],
    markers: u64,
    pub next: *mut File,
    pub descriptor: i32,
    position: [u32; 5],
    pub lock: *mut Lock,
}

/// A stream's lock.
pub type Lock = [u64; 2];

impl File {
    /// The top half of `flags`.
    pub const MAGIC: u32 = 0xfbad;
    /// The offset of the pointer to its methods. `fopen` puts the lock right after that.
    pub const METHODS: u64 = 216;
    const FOREIGN_BUFFER: u32 = 0x1;
    const WRITE_ONLY: u32 = 0x4;
    pub(crate) const LISTED: u32 = 0x80;
    const IN_PUT_BACK: u32 = 0x100;
    const LINE_BUFFERED: u32 = 0x200;
    const WRITING: u32 = 0x800;

    /// Whether `lock` is in the block of the stream at `file`, after the few more words that some
    /// kinds have.
    pub fn is_own_lock(file: u64, lock: u64) -> bool {
        (Self::METHODS..2 * Self::METHODS).contains(&lock.wrapping_sub(file))
    }
}

unsafe extern "C" {
    static mut _IO_2_1_stdin_: File;
    pub(crate) static mut _IO_2_1_stdout_: File;
    static mut _IO_2_1_stderr_: File;
    pub(crate) static mut _IO_list_all: *mut File;
    fn _IO_list_resetlock();
    fn _IO_setb(file: *mut File, start: *mut u8, end: *mut u8, owned: i32);
}

/// Unlocks the standard streams and drops what the host had buffered in them.
///
/// # Safety
///
/// The caller is a new guest, in the stage where the VMM discards output and breaks locks.
pub(super) unsafe fn repair() {
    // SAFETY: there is one thread, and these are the guest's own copies.
    unsafe {
        _IO_list_resetlock();
        // Other streams are on the heap, where the VMM mends them.
        _IO_list_all = ptr::null_mut();
        for file in [
            &raw mut _IO_2_1_stdin_,
            &raw mut _IO_2_1_stdout_,
            &raw mut _IO_2_1_stderr_,
        ] {
            unlock(file);
            // Without a buffer it allocates one at first use, from the orbit's heap.
            (*file).flags &= !(File::FOREIGN_BUFFER | File::IN_PUT_BACK | File::WRITING);
            ((*file).read, (*file).rest) = Default::default();
            ((*file).write_base, (*file).write_next) = (0, 0);
            (*file).next = ptr::replace(&raw mut _IO_list_all, file);
        }
        release_cell::<_, LineWriter<io::Sink>>(&io::stdout());
        release_cell::<_, ()>(&io::stderr());
    }
    drop(io::stderr().lock());
    let _ = io::stdout().flush();
}

/// Frees the streams that other threads held, and keeps their buffers, as `fork` does.
///
/// # Safety
///
/// The caller is the only thread of a forked child.
pub unsafe fn unlock_all() {
    // SAFETY: the list holds open streams, whose locks are null or valid.
    unsafe {
        _IO_list_resetlock();
        let mut file = _IO_list_all;
        while !file.is_null() {
            // A write would cost the child a page of the heap.
            let is_held = |lock: &Lock| *lock != Lock::default() && lock[1] != libc::pthread_self();
            if (*file).lock.as_ref().is_some_and(is_held) {
                unlock(file);
            }
            file = (*file).next;
        }
    }
}

unsafe fn unlock(file: *mut File) {
    // SAFETY: the caller passes a stream, whose lock is null or valid.
    if let Some(lock) = unsafe { (*file).lock.as_mut() } {
        *lock = Lock::default();
    }
}

/// Ends the borrow that another thread may have had on one of `std`'s streams.
///
/// `std` offers no way to do this. Its handle points at a lock around a `RefCell<Inner>`, where a
/// mutable borrow is the only word that can be -1. Should that layout change, the harm stays within
/// this guest, and `printing_works_while_other_threads_print` fails.
unsafe fn release_cell<Handle, Inner>(handle: &Handle) {
    if size_of::<Handle>() != size_of::<usize>() {
        return;
    }
    let words = size_of::<(u64, u32, u32, RefCell<Inner>)>() / size_of::<isize>();
    // SAFETY: the handle is a pointer to a static of that size, and there is one thread.
    unsafe {
        let first: *mut isize = mem::transmute_copy(handle);
        for word in (0..words).map(|index| first.add(index)) {
            if word.read_volatile() == -1 {
                word.write_volatile(0);
            }
        }
    }
}

/// Gives a stream its buffer, in the place of glibc, which stops at 8 KiB. A system call leaves the
/// guest, so a file is worth a far larger one.
///
/// # Safety
///
/// glibc calls it, in a guest, with a stream that has no buffer.
pub(super) unsafe extern "C" fn allocate_buffer(file: *mut File) -> i32 {
    // SAFETY: as the caller promises. All zeros is a valid `stat`, and the stream frees the buffer.
    unsafe {
        let (fd, mut status) = (libc::fileno(file.cast()), mem::zeroed::<libc::stat>());
        libc::fstat(fd, &mut status);
        let kind = status.st_mode & libc::S_IFMT;
        // A reader that seeks would fill all of a large buffer each time.
        let size = match kind {
            libc::S_IFREG if (*file).flags & File::WRITE_ONLY != 0 => 512 << 10,
            libc::S_IFREG => 64 << 10,
            _ => 4 << 10,
        };
        if kind == libc::S_IFCHR && libc::isatty(fd) == 1 {
            (*file).flags |= File::LINE_BUFFERED;
        }
        let buffer = libc::malloc(size).cast::<u8>();
        if buffer.is_null() {
            return libc::EOF;
        }
        _IO_setb(file, buffer, buffer.add(size), 1);
        1
    }
}

fn span<T>(start: *const T, size: usize) -> Range<u64> {
    start as u64..start as u64 + size as u64
}

/// The static behind a handle of `std`'s, laid out as [`release_cell`] says.
fn static_of<Handle, Inner>(handle: &Handle) -> Range<u64> {
    if size_of::<Handle>() != size_of::<usize>() {
        return 0..0;
    }
    // SAFETY: the handle has the size of a pointer.
    let start: *const u8 = unsafe { mem::transmute_copy(handle) };
    span(start, size_of::<(u64, u32, u32, RefCell<Inner>)>())
}

/// Where the state of Rust's standard output is, and that of C's.
pub fn standard_output() -> (Range<u64>, Range<u64>) {
    let rust = static_of::<_, LineWriter<io::Sink>>(&io::stdout());
    (rust, span(&raw const _IO_2_1_stdout_, size_of::<File>()))
}

/// Where glibc keeps its pointer to the newest stream.
pub fn list_head() -> u64 {
    (&raw const _IO_list_all) as u64
}

/// All that a new guest's repair settles, whether or not it had to change it.
pub fn repaired() -> Vec<Range<u64>> {
    let mut ranges = vec![
        standard_output().0,
        static_of::<_, ()>(&io::stderr()),
        span(&raw const _IO_list_all, size_of::<usize>()),
    ];
    for file in [
        &raw const _IO_2_1_stdin_,
        &raw const _IO_2_1_stdout_,
        &raw const _IO_2_1_stderr_,
    ] {
        // SAFETY: it is glibc's own stream, whose lock never moves.
        let lock = unsafe { (*file).lock };
        ranges.extend([span(file, size_of::<File>()), span(lock, size_of::<Lock>())]);
    }
    ranges
}
