//! The addresses and records that the guest and the VMM agree on.
//!
//! Every orbit has the same private addresses. The host reserves them, so that none of its own
//! pointers can fall among them.
//!
//! ```text
//! BASE        +------------+
//!             | traps      |  ring 0, one stub per exception
//!             | text       |  ring 3: system call entry, call loop, clock
//!             | tables     |  ring 0: GDT, IDT, TSS and the exception stack
//!             | state      |  the guest's own: heap roots and the store
//!             | reply      |  guest to host
//!             | request    |  host to guest, read-only to the task; the argument follows it
//!             | ...        |  unmapped, and so the stack's guard
//! TASK_START  | stack      |
//!             | ...        |
//! FIRST_HEAP  | heap, mmap |
//! TASK_END    +------------+
//! ```

use core::sync::atomic::AtomicU64;

/// The size of a page.
pub const PAGE: u64 = 4096;
const MIB: u64 = 1 << 20;

/// The first private address. `link.ld` repeats it.
pub const BASE: u64 = 0x2000_0000_0000;
/// The exception stubs, [`TRAP_SIZE`] bytes each.
pub const TRAPS: u64 = BASE;
/// The distance between two exception stubs.
pub const TRAP_SIZE: u64 = 16;
/// The ring-3 code, which starts with the stubs below.
pub const TEXT: u64 = BASE + PAGE;
/// Where `syscall` leads.
pub const SYSCALL_ENTRY: u64 = TEXT;
/// Where a system call leaves the guest, unless the [`Relay`] has answered it.
pub const SYSCALL_EXIT: u64 = TEXT + 0x100;
/// The way back from a system call that entered ring 0.
pub const RETURN_FROM_RING_0: u64 = SYSCALL_EXIT + 0x10;
/// The way back on `kvm_pvm`, where `syscall` stays in ring 3.
pub const RETURN_FROM_RING_3: u64 = SYSCALL_EXIT + 0x20;
/// Stands in for the vDSO's `clock_gettime`.
pub const CLOCK_GETTIME: u64 = SYSCALL_EXIT + 0x30;
/// Stands in for the vDSO's `gettimeofday`.
pub const GETTIMEOFDAY: u64 = SYSCALL_EXIT + 0x40;
/// Stands in for the vDSO's `time`.
pub const TIME: u64 = SYSCALL_EXIT + 0x50;
/// The descriptor tables, followed by the exception stack.
pub const TABLES: u64 = BASE + 8 * PAGE;
/// The top of the exception stack.
pub const TRAP_STACK_TOP: u64 = TABLES + 2 * PAGE;
/// One page for the guest's own bookkeeping, zero at every start.
pub const STATE: u64 = TRAP_STACK_TOP;
/// Where the [`Reply`] is.
pub const REPLY: u64 = STATE + PAGE;
/// Where the [`Request`] is.
pub const REQUEST: u64 = REPLY + size_of::<Reply>().next_multiple_of(PAGE as usize) as u64;
/// Where the running call's argument is, unless it is [short](Request::short_argument).
pub const ARGUMENT: u64 = REQUEST + size_of::<Request>() as u64;
/// What each page of [`Request::open`] held when the running call began.
pub const ORIGINALS: u64 = SYSTEM_END - OPEN_PAGES as u64 * PAGE;
/// The end of the memory above.
pub const SYSTEM_END: u64 = BASE + 4 * MIB;
/// The orbit's copy of glibc's vector of thread-local blocks.
pub const THREAD_VECTOR: u64 = SYSTEM_END;

/// The bottom of the stack, and of the memory that the task may map.
pub const TASK_START: u64 = BASE + 1024 * MIB;
/// The top of the stack.
pub const STACK_TOP: u64 = TASK_START + 8 * MIB;
/// The heap's first block, which is mapped from the start.
pub const FIRST_HEAP: u64 = STACK_TOP + 2 * MIB;
/// The size of the heap's first block.
pub const FIRST_HEAP_SIZE: u64 = MIB;
/// The end of the private addresses.
pub const TASK_END: u64 = TASK_START + 64 * 1024 * MIB;

/// A flag that Linux's `mmap` ignores, with which the heap marks its own mappings.
pub const MAP_ALLOCATOR: u64 = 0x800;

/// The one port that ring 3 may use. The VMM tells exits apart by their instruction pointer.
pub const PORT: u16 = 0x11;

/// Requests to the VMM, made with `syscall` under numbers that Linux does not use.
pub mod hypercall {
    /// There is nothing to run. Returns when there may be.
    pub const IDLE: u64 = 0x0b17_0000;
    /// `(size)`: returns the address of that much scratch.
    pub const SCRATCH: u64 = IDLE + 1;
    /// `(table, size)`: hands over an update.
    pub const PUSH: u64 = IDLE + 2;
    /// Has the VMM look at the reply now.
    pub const NOTIFY: u64 = IDLE + 3;
    /// `(bytes, size)`: hands over a result that is too large for the reply.
    pub const RESULT: u64 = IDLE + 4;
    /// `(message, size)`: a panic begins here. The task may still catch it.
    pub const PANIC_BEGINS: u64 = IDLE + 5;
    /// `(message, size)`: a panic reached the top of the task.
    pub const PANICKED: u64 = IDLE + 6;
    /// `(pointer)`: the task freed something that is not allocated.
    pub const BAD_FREE: u64 = IDLE + 7;
    /// Rust's global allocator does not draw on the orbit's heap.
    pub const FOREIGN_ALLOCATOR: u64 = IDLE + 8;
    /// `(address)`: gives back scratch that will not be pushed.
    pub const DISCARD: u64 = IDLE + 9;
    /// Undoes what the running call has written to its areas.
    pub const REVERT: u64 = IDLE + 20;
    /// The task has kept or leaked blocks of an area. It returns if they were only leaked.
    pub const KEPT_BLOCKS: u64 = IDLE + 21;
    /// The task has returned. Returns when its other threads have come to rest.
    pub const SETTLE: u64 = IDLE + 30;
    /// `(thread pointer)`: returns 1 if that thread is another, and computes or waits in a write.
    /// Zero stands for any thread.
    pub const MAY_BE_WRITING: u64 = IDLE + 31;
    /// A stream could not be flushed, because another thread is in the middle of using it.
    pub const NOT_FLUSHED: u64 = IDLE + 32;
    /// `(address)`: returns the host's next stream above that which holds the task's output, or zero.
    /// The lowest bit is set for a `std::filebuf`, and clear for a `FILE`.
    pub const NEXT_UNFLUSHED: u64 = IDLE + 33;
}

/// What the runtime calls for each request. It is handed [`Request::function`].
pub type Entry = unsafe extern "C" fn(function: u64) -> i64;

/// The host's clocks at one reading of the time-stamp counter.
#[derive(Debug)]
#[repr(C, align(64))]
pub struct Clock {
    /// The counter, read just after the clocks.
    pub counter: AtomicU64,
    /// For how many ticks the reading may be extrapolated. Zero sends every query to the VMM.
    pub valid_for: AtomicU64,
    /// Nanoseconds per tick, times 2^32, a little on the low side.
    pub scale: AtomicU64,
    /// Nanoseconds on each of [`Clock::IDS`].
    pub nanos: [AtomicU64; 4],
}

impl Clock {
    /// Real and monotonic time, then their coarse forms, which are not extrapolated.
    pub const IDS: [i32; 4] = [0, 1, 5, 6];
}

/// The call that the guest should run. Only the host writes it.
#[derive(Debug)]
#[repr(C, align(64))]
pub struct Request {
    /// The clocks.
    pub clock: Clock,
    /// The argument, if it fits. With the next four it fills the one cache line that every call changes.
    pub short_argument: [AtomicU64; SHORT_ARGUMENT / 8],
    /// Changes last, to announce a call. It is never zero, and hard to write by accident.
    pub ticket: AtomicU64,
    /// An [`Entry`].
    pub entry: AtomicU64,
    /// The entry's parameter.
    pub function: AtomicU64,
    /// The argument's size in bytes.
    pub argument_size: AtomicU64,
    /// [`RETURN_FROM_RING_0`] or [`RETURN_FROM_RING_3`].
    pub syscall_return: AtomicU64,
    /// Not zero if updates may alter the host.
    pub privileged: AtomicU64,
    /// For how many ticks the guest polls before it exits.
    pub poll_ticks: AtomicU64,
    /// A page of scratch that the call may use without asking, or zero.
    pub spare: AtomicU64,
    /// Not zero if someone sleeps until an update comes, so that a push must exit to tell of it.
    pub listening: AtomicU64,
    /// The floating-point modes for the call, or zero to keep those of the last.
    pub float_modes: AtomicU64,
    /// The ticket of the last call that wrote to a page of an area that was not open.
    pub wrote: AtomicU64,
    /// How many of `open` are in use.
    pub open_count: AtomicU64,
    /// Zero while Rust's standard output cannot need a flush. Otherwise its checksum when it needs none.
    pub rust_output: AtomicU64,
    /// What C's output needs after a call, in the bits that `stdio` names.
    pub c_output: AtomicU64,
    /// Not zero if the task must end with [`hypercall::SETTLE`].
    pub settle: AtomicU64,
    /// Not zero while a thread that a task has started has the processor.
    pub other_thread: AtomicU64,
    /// The pages of areas that earlier calls have written, and this one can write without a fault.
    pub open: [AtomicU64; OPEN_PAGES],
    /// Streams of the host's that the guest has in view, up to the first zero.
    pub streams: [AtomicU64; 16],
    /// How many times the guest looks for the [`Relay`]'s answer, or zero while no caller attends to it.
    pub relay_polls: Apart,
}

const _: () = assert!(core::mem::offset_of!(Request, short_argument).is_multiple_of(64));

/// The most bytes of an argument that travel in the request.
pub const SHORT_ARGUMENT: usize = 32;
/// The bytes of a result that share a cache line with [`Reply::done`].
pub const SHORT_RESULT: usize = 16;

/// The most pages of areas that stay open from one call to the next.
pub const OPEN_PAGES: usize = 32;

/// The most bytes of a result that travel in the reply.
pub const INLINE_RESULT: usize = 2008;
/// The most bytes of an update's table and data that travel in the reply.
pub const OUTBOX: usize = 6144;

/// What the guest answers. The task can overwrite it, so the host checks all of it.
#[derive(Debug)]
#[repr(C, align(64))]
pub struct Reply {
    /// The ticket of the last call that returned.
    pub done: AtomicU64,
    /// The ticket of the last call that filled the outbox.
    pub posted: AtomicU64,
    /// The entry's return value.
    pub value: AtomicU64,
    /// The bytes used in `result`.
    pub result_size: AtomicU64,
    /// The bytes used in `outbox`.
    pub outbox_size: AtomicU64,
    /// A checksum of them, since the task runs on while they wait for the host.
    pub outbox_sum: AtomicU64,
    /// A short result.
    pub result: [AtomicU64; INLINE_RESULT / 8],
    /// A call's first update, if that fits the spare page: its table, then its data.
    pub outbox: [AtomicU64; OUTBOX / 8],
    /// One of [`repair`], while the guest starts.
    pub repair: AtomicU64,
    /// About how many bytes the heap's live blocks take.
    pub heap_bytes: AtomicU64,
    /// The system call that a polling caller is asked to carry out.
    pub relay: Relay,
}

/// A word with a cache line to itself.
#[derive(Debug)]
#[repr(C, align(64))]
pub struct Apart(pub AtomicU64);

/// A system call on its way to a caller and back, while the guest spins in its entry stub.
#[derive(Debug)]
#[repr(C, align(64))]
pub struct Relay {
    /// [`Self::IDLE`], [`Self::ANSWERED`] or [`Self::ASKED`].
    pub state: AtomicU64,
    /// The call's number, and then its answer.
    pub value: AtomicU64,
    /// The call's arguments.
    pub arguments: [AtomicU64; 6],
    /// Where the task goes on. The stub needs `rcx` for itself.
    pub resume: AtomicU64,
    /// What is left of [`Request::relay_polls`].
    pub polls_left: AtomicU64,
}

impl Relay {
    /// Nothing is asked, or the call must take an exit.
    pub const IDLE: u64 = 0;
    /// The call was carried out.
    pub const ANSWERED: u64 = 1;
    /// The guest waits. This is hard to write by accident.
    pub const ASKED: u64 = 0x5ca1_ab1e;
}

/// The stages in which a new guest mends the libraries' state that it copied in mid-use.
pub mod repair {
    /// Not repairing.
    pub const NONE: u64 = 0;
    /// Draining the host's buffered output. Writes go nowhere and held locks are broken.
    pub const OUTPUT: u64 = 1;
    /// Replacing the panic hook.
    pub const PANIC_HOOK: u64 = 2;
}
