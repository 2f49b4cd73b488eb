//! The numbers that the helper needs of Linux on x86-64. It is built without libc.

pub(crate) const CLOSE: i64 = 3;
pub(crate) const MMAP: i64 = 9;
pub(crate) const MPROTECT: i64 = 10;
pub(crate) const MUNMAP: i64 = 11;
pub(crate) const SIGACTION: i64 = 13;
pub(crate) const SIGPROCMASK: i64 = 14;
pub(crate) const SIGRETURN: i64 = 15;
pub(crate) const MREMAP: i64 = 25;
pub(crate) const GETPID: i64 = 39;
pub(crate) const RECVMSG: i64 = 47;
pub(crate) const FCNTL: i64 = 72;
pub(crate) const SIGALTSTACK: i64 = 131;
pub(crate) const PRCTL: i64 = 157;
pub(crate) const FUTEX: i64 = 202;
pub(crate) const EXIT_GROUP: i64 = 231;
pub(crate) const PRLIMIT: i64 = 302;

pub(crate) const SIGILL: u64 = 4;
pub(crate) const SIGTRAP: u64 = 5;
pub(crate) const SIGBUS: u64 = 7;
pub(crate) const SIGFPE: u64 = 8;
pub(crate) const SIGKILL: u64 = 9;
pub(crate) const SIGSEGV: u64 = 11;
pub(crate) const SIGIO: u64 = 29;
pub(crate) const SIGSYS: u64 = 31;

pub(crate) const MAP_SHARED: u64 = 1;
pub(crate) const MAP_PRIVATE: u64 = 2;
pub(crate) const MAP_FIXED: u64 = 0x10;
pub(crate) const MAP_NORESERVE: u64 = 0x4000;
pub(crate) const MREMAP_TO_FIXED: u64 = 3;

pub(crate) const EMFILE: i64 = 24;

/// The places of `rax`, of a system call's arguments and of the trap's number among a frame's registers.
pub(crate) const RAX: usize = 13;
pub(crate) const ARGUMENTS: [usize; 6] = [8, 9, 12, 2, 0, 1];
pub(crate) const TRAP_NUMBER: usize = 20;

/// The start of a `siginfo_t`, with the fields of `SIGSYS`.
#[repr(C)]
pub(crate) struct Info {
    _number_and_errno: [i32; 2],
    /// Positive if the kernel raised the signal.
    pub(crate) code: i32,
    _address: u64,
    _system_call: i32,
    pub(crate) architecture: u32,
}
