//! The catalogue of faults that a task commits on request.
//!
//! All of it is undefined behaviour or worse in a host, so [`Fault::commit`] refuses to run there.
#![allow(
    clippy::undocumented_unsafe_blocks,
    reason = "each block is wrong on purpose"
)]

use std::arch::asm;
use std::hint::black_box;
use std::ptr::{null, null_mut};

use orbit::{Access, Cause};
use orbit_guest_runtime::abi;

use crate::Targets;

/// How a call with a fault must end.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fate {
    /// With a crash that has the fault's function in its backtrace.
    Crashes(Cause),
    /// With a crash, after the task has destroyed its stack.
    Wrecks(Cause),
    /// Only when it is stopped.
    Hangs,
    /// Normally.
    Returns,
}

/// One way for a task to go wrong.
#[derive(Clone, Copy, Debug)]
pub struct Fault {
    /// The name of its function.
    pub name: &'static str,
    /// What must come of it.
    pub fate: Fate,
    function: fn(Targets),
}

impl Fault {
    /// The fault with this name.
    pub fn named(name: &str) -> Self {
        *FAULTS
            .iter()
            .find(|fault| fault.name == name)
            .expect("no such fault")
    }

    /// Overwrites the targets, and then commits the fault.
    pub fn commit(self, targets: Targets) {
        assert!(orbit::is_inside(), "faults are for tasks");
        for page in targets.pages() {
            unsafe { page.write_bytes(0xa5, Targets::SIZE) };
        }
        (self.function)(targets);
    }
}

macro_rules! catalogue {
    ($($function:ident => $fate:expr,)*) => {
        &[$(Fault { name: stringify!($function), fate: $fate, function: $function },)*]
    };
}

/// Every fault.
pub const FAULTS: &[Fault] = {
    use {Cause::*, Fate::*};
    catalogue! {
        read_null => Crashes(Segfault(Access::Read)),
        write_null => Crashes(Segfault(Access::Write)),
        call_null => Crashes(Segfault(Access::Execute)),
        pass_null_to_libc => Crashes(Segfault(Access::Read)),
        write_to_the_kernel => Crashes(Segfault(Access::Write)),
        follow_a_wild_pointer => Crashes(ProtectionFault),
        write_to_code => Crashes(Segfault(Access::Write)),
        write_to_a_constant => Crashes(Segfault(Access::Write)),
        write_to_the_request => Crashes(Segfault(Access::Write)),
        write_to_the_descriptor_tables => Crashes(Segfault(Access::Write)),
        run_data => Crashes(Segfault(Access::Execute)),
        use_after_unmap => Crashes(Segfault(Access::Write)),
        write_after_protect => Crashes(Segfault(Access::Write)),
        read_past_a_file => Crashes(BusError),
        overflow_the_stack => Crashes(StackOverflow),
        divide_by_zero => Crashes(Arithmetic),
        run_an_illegal_instruction => Crashes(IllegalInstruction),
        halt => Crashes(ProtectionFault),
        switch_page_tables => Crashes(ProtectionFault),
        use_a_port => Crashes(ProtectionFault),
        hit_a_breakpoint => Crashes(Breakpoint),
        call_abort => Crashes(Abort),
        fail_an_assert => Crashes(Abort),
        call_exit => Crashes(Exit(3)),
        raise_a_panic => Crashes(Panic),
        panic_while_unwinding => Crashes(Panic),
        free_twice => Crashes(InvalidFree),
        kill_the_process => Crashes(Signal(libc::SIGKILL)),
        lock_twice => Crashes(Deadlock),
        allocate_without_end => Crashes(MemoryLimit),
        overwrite_everything => Wrecks(ProtectionFault),
        loop_for_ever => Hangs,
        sleep_for_ever => Hangs,
        read_an_empty_pipe => Hangs,
        write_to_a_full_pipe => Hangs,
        poll_an_empty_pipe => Hangs,
        pass_host_addresses => Returns,
        close_every_descriptor => Returns,
        replace_every_descriptor => Returns,
        change_directory_and_umask => Returns,
        write_to_a_closed_pipe => Returns,
        free_host_memory => Returns,
        overwrite_the_reply => Returns,
    }
};

/// One access that the compiler can neither check nor remove.
macro_rules! access {
    (read $address:expr) => {
        unsafe { asm!("mov al, [{}]", in(reg) $address, out("rax") _) }
    };
    (write $address:expr) => {
        unsafe { asm!("mov byte ptr [{}], 1", in(reg) $address) }
    };
    (call $address:expr) => {
        unsafe { asm!("call {}", in(reg) $address, clobber_abi("C")) }
    };
}

fn errno() -> i32 {
    std::io::Error::last_os_error().raw_os_error().unwrap_or(0)
}

fn map(protection: i32, flags: i32, fd: i32) -> *mut libc::c_void {
    let page = unsafe { libc::mmap(null_mut(), 4096, protection, flags, fd, 0) };
    assert_ne!(page, libc::MAP_FAILED);
    page
}

fn touched_page() -> *mut libc::c_void {
    let page = map(
        libc::PROT_READ | libc::PROT_WRITE,
        libc::MAP_PRIVATE | libc::MAP_ANONYMOUS,
        -1,
    );
    access!(write page);
    page
}

fn pipe() -> [i32; 2] {
    let mut ends = [0; 2];
    assert_eq!(unsafe { libc::pipe(ends.as_mut_ptr()) }, 0);
    ends
}

fn read_null(_: Targets) {
    access!(read 0_usize);
}

fn write_null(_: Targets) {
    access!(write 0_usize);
}

fn call_null(_: Targets) {
    access!(call 0_usize);
}

fn pass_null_to_libc(_: Targets) {
    black_box(unsafe { libc::strlen(black_box(null())) });
}

fn write_to_the_kernel(_: Targets) {
    access!(write 0xffff_ffff_8100_0000_usize);
}

fn follow_a_wild_pointer(_: Targets) {
    access!(read 0xdead_beef_dead_beef_usize);
}

fn write_to_code(_: Targets) {
    access!(write read_null as *const ());
}

fn write_to_a_constant(_: Targets) {
    access!(write "constant".as_ptr());
}

fn write_to_the_request(_: Targets) {
    access!(write abi::REQUEST);
}

fn write_to_the_descriptor_tables(_: Targets) {
    access!(write abi::TABLES);
}

fn run_data(targets: Targets) {
    access!(call targets.pages()[1]);
}

fn use_after_unmap(_: Targets) {
    let page = touched_page();
    unsafe { libc::munmap(page, 4096) };
    access!(write page);
}

fn write_after_protect(_: Targets) {
    let page = touched_page();
    unsafe { libc::mprotect(page, 4096, libc::PROT_READ) };
    access!(write page);
}

fn read_past_a_file(_: Targets) {
    let (protection, sharing) = (libc::PROT_READ, libc::MAP_PRIVATE);
    let page = unsafe {
        let program = libc::open(c"/proc/self/exe".as_ptr(), libc::O_RDONLY);
        libc::mmap(null_mut(), 4096, protection, sharing, program, 1 << 40)
    };
    access!(read page);
}

fn overflow_the_stack(targets: Targets) {
    let frame = black_box([0_u8; 3000]);
    if black_box(true) {
        overflow_the_stack(black_box(targets));
    }
    black_box(&frame);
}

fn divide_by_zero(_: Targets) {
    unsafe { asm!("div {}", in(reg) 0_u64, inout("rax") 1 => _, inout("rdx") 0 => _) };
}

fn run_an_illegal_instruction(_: Targets) {
    unsafe { asm!("ud2") };
}

fn halt(_: Targets) {
    unsafe { asm!("hlt") };
}

fn switch_page_tables(_: Targets) {
    unsafe { asm!("mov cr3, {}", in(reg) 0_u64) };
}

fn use_a_port(_: Targets) {
    unsafe { asm!("out 0x80, al") };
}

fn hit_a_breakpoint(_: Targets) {
    unsafe { asm!("int3", "nop") };
}

fn call_abort(_: Targets) {
    unsafe { libc::abort() };
}

fn fail_an_assert(_: Targets) {
    unsafe extern "C" {
        /// What C's `assert` expands to.
        fn __assert_fail(test: *const i8, file: *const i8, line: u32, function: *const i8) -> !;
    }
    unsafe { __assert_fail(c"1 == 2".as_ptr(), c"task.c".as_ptr(), 7, c"check".as_ptr()) };
}

fn call_exit(_: Targets) {
    unsafe { libc::exit(3) };
}

fn raise_a_panic(_: Targets) {
    panic!("on request");
}

fn panic_while_unwinding(_: Targets) {
    struct Bomb;
    impl Drop for Bomb {
        fn drop(&mut self) {
            panic!("the second");
        }
    }
    let _bomb = Bomb;
    panic!("the first");
}

fn free_twice(_: Targets) {
    unsafe {
        let block = libc::malloc(100);
        libc::free(black_box(block));
        libc::free(black_box(block));
    }
    black_box(());
}

fn kill_the_process(_: Targets) {
    black_box(unsafe { libc::kill(libc::getpid(), libc::SIGKILL) });
}

fn lock_twice(_: Targets) {
    let mut mutex = libc::PTHREAD_MUTEX_INITIALIZER;
    for _ in 0..2 {
        unsafe { libc::pthread_mutex_lock(&mut mutex) };
    }
}

fn allocate_without_end(_: Targets) {
    loop {
        black_box(unsafe { libc::malloc(100 << 20) });
    }
}

/// Overwrites the orbit's bookkeeping, mailbox, heap and stack, and returns through what is left.
pub fn overwrite_the_orbit() -> ! {
    assert!(orbit::is_inside(), "faults are for tasks");
    unsafe {
        asm!(
            "rep stosb",
            "mov rdi, r8", "mov ecx, {heap}", "rep stosb",
            "lea rdi, [rsp - 4096]", "mov rcx, r9", "sub rcx, rdi", "rep stosb",
            "ret",
            heap = const 64 << 10,
            in("al") 0xa5_u8,
            in("rdi") abi::STATE,
            in("rcx") abi::REQUEST - abi::STATE,
            in("r8") abi::FIRST_HEAP,
            in("r9") abi::STACK_TOP,
            options(noreturn),
        )
    }
}

fn overwrite_everything(_: Targets) {
    overwrite_the_orbit();
}

fn loop_for_ever(_: Targets) {
    unsafe { asm!("2:", "jmp 2b") };
}

fn sleep_for_ever(_: Targets) {
    black_box(unsafe { libc::sleep(u32::MAX) });
}

fn read_an_empty_pipe(_: Targets) {
    black_box(unsafe { libc::read(pipe()[0], [0_u8].as_mut_ptr().cast(), 1) });
}

fn write_to_a_full_pipe(targets: Targets) {
    let [_, end] = pipe();
    while unsafe { libc::write(end, targets.pages()[0].cast(), Targets::SIZE) } > 0 {}
}

fn poll_an_empty_pipe(_: Targets) {
    let mut wanted = libc::pollfd {
        fd: pipe()[0],
        events: libc::POLLIN,
        revents: 0,
    };
    black_box(unsafe { libc::poll(&mut wanted, 1, -1) });
}

fn pass_host_addresses(targets: Targets) {
    const SIZE: usize = Targets::SIZE;
    let fixed = libc::MAP_FIXED | libc::MAP_PRIVATE | libc::MAP_ANONYMOUS;
    unsafe {
        let zeros = libc::open(c"/dev/zero".as_ptr(), libc::O_RDONLY);
        for page in targets.pages().map(<*mut u8>::cast) {
            // This one lands in the orbit's copy.
            assert_eq!(libc::read(zeros, page, SIZE), SIZE.cast_signed());
            assert_eq!(libc::munmap(page, SIZE), -1);
            assert_eq!(libc::mprotect(page, SIZE, libc::PROT_NONE), -1);
            assert_eq!(libc::madvise(page, SIZE, libc::MADV_DONTNEED), -1);
            assert_eq!(
                libc::mremap(page, SIZE, 2 * SIZE, libc::MREMAP_MAYMOVE),
                libc::MAP_FAILED
            );
            assert_eq!(libc::mmap(page, SIZE, 0, fixed, -1, 0), libc::MAP_FAILED);
        }
        assert_eq!(libc::read(zeros, read_null as *mut _, 1), -1);
        assert_eq!(errno(), libc::EFAULT);
        libc::close(zeros);
    }
}

fn close_every_descriptor(_: Targets) {
    for fd in 0..16 {
        unsafe { libc::close(fd) };
    }
    assert_eq!(unsafe { libc::close_range(0, u32::MAX, 0) }, 0);
}

fn replace_every_descriptor(_: Targets) {
    let null = unsafe { libc::open(c"/dev/null".as_ptr(), libc::O_RDWR) };
    for fd in 0..32 {
        assert_eq!(unsafe { libc::dup2(null, fd) }, fd);
    }
    unsafe { libc::close_range(3, u32::MAX, 0) };
}

fn change_directory_and_umask(_: Targets) {
    std::env::set_current_dir("/dev").unwrap();
    assert!(std::fs::exists("null").unwrap());
    unsafe { libc::umask(0o777) };
    assert_eq!(unsafe { libc::umask(0o777) }, 0o777);
}

fn write_to_a_closed_pipe(_: Targets) {
    let [reader, writer] = pipe();
    unsafe {
        libc::close(reader);
        assert_eq!(libc::write(writer, c"x".as_ptr().cast(), 1), -1);
        assert_eq!(errno(), libc::EPIPE);
        libc::close(writer);
    }
}

fn free_host_memory(targets: Targets) {
    for page in targets.pages() {
        unsafe { libc::free(page.cast()) };
    }
}

fn overwrite_the_reply(_: Targets) {
    // This exit lets the host collect an update that is still in the reply.
    std::thread::yield_now();
    unsafe { (abi::REPLY as *mut u8).write_bytes(0xff, (abi::REQUEST - abi::REPLY) as usize) };
}
