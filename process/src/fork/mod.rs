//! Surviving the program's `fork`.
//!
//! A child must find our data whole, which usually means holding every lock from the prepare handler
//! on. But the program's own prepare handler may run after ours, and wait for a thread that needs
//! one of those locks. So we hold none:
//!
//! ```text
//! our prepare handler    takes every Lock, marks the fork pending, and lets them all go
//! the program's handlers a Lock can be taken, but only with glibc's lock on the list of streams
//! glibc's fork           takes that lock, so nobody is inside a Lock at the moment of the copy
//! our parent handler     ends the pending state
//! ```
//!
//! An [`Allocator`]'s locks are held throughout, so it must install the handlers before any other.

mod lock;
mod per_process;

pub use lock::{Guard, Lock};
pub use per_process::PerProcess;

use std::sync::OnceLock;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicI32, AtomicU64};

use crate::uncancellable;

/// The generation in the upper half, and the number of pending forks in the lower.
static STATE: AtomicU64 = AtomicU64::new(0);
/// The process in which the pending forks began.
static PARENT: AtomicI32 = AtomicI32::new(0);
static OUTERMOST: Lock<()> = Lock::new(());
static ALLOCATOR: OnceLock<Allocator> = OnceLock::new();
static ALLOCATOR_LOCKED: AtomicBool = AtomicBool::new(false);
static CHILD_IS_URGENT: AtomicBool = AtomicBool::new(false);
static PARTICIPANT: OnceLock<Participant> = OnceLock::new();

/// The one user of [`Lock`]s outside this crate.
#[derive(Clone, Copy, Debug)]
pub struct Participant {
    /// Runs first, with no lock held.
    pub before: fn(),
    /// Readies its data for a fork, and calls its argument once while it holds all its locks. It
    /// takes no other until it has let them all go. It passes whether the child is unsafe to run
    /// without `child`.
    pub prepare: fn(&mut dyn FnMut(bool)),
    /// Runs in the parent, after the fork or its failure.
    pub parent: fn(),
    /// Runs in the child, before anything there takes a lock.
    pub child: fn(),
}

/// The program's allocator, which takes [`Lock`]s under locks of its own.
#[derive(Clone, Copy, Debug)]
pub struct Allocator {
    /// Takes those, and has this thread bypass the heap.
    pub lock: fn(),
    /// Undoes that, in the parent or the child.
    pub unlock: fn(),
}

/// Has `allocator` locked during every fork. Only the first call counts.
pub fn lock_allocator(allocator: Allocator) {
    without_forks(|| ALLOCATOR.get_or_init(|| allocator));
}

/// Does what the handlers would around `fork`, which makes a process without running them and returns
/// zero in it. A child that starts elsewhere must call [`in_raw_child`] instead.
pub fn around_raw(fork: impl FnOnce() -> i32) -> i32 {
    // A signal handler has interrupted us, perhaps under the very locks that this needs.
    if crate::heap_bypass::is_active() {
        // SAFETY: glibc gives this thread's own word.
        unsafe { *libc::__errno_location() = libc::EAGAIN };
        return -1;
    }
    prepare();
    let child = fork();
    // SAFETY: glibc gives this thread's own word.
    let errno = unsafe { *libc::__errno_location() };
    if child == 0 {
        in_raw_child(false)
    } else {
        in_parent()
    }
    // SAFETY: as above.
    unsafe { *libc::__errno_location() = errno };
    child
}

/// Such a child may find glibc's locks held, so what can wait does, until it takes a [`Lock`].
pub fn in_raw_child(shares_descriptors: bool) {
    if shares_descriptors {
        crate::descriptor::disown_all();
    }
    match CHILD_IS_URGENT.load(Relaxed) {
        true => in_child(),
        false => unlock_allocator(lock::_IO_list_resetlock),
    }
}

fn unlock_allocator(unlock_streams: unsafe extern "C" fn()) {
    if let Some(allocator) = ALLOCATOR
        .get()
        .filter(|_| ALLOCATOR_LOCKED.swap(false, AcqRel))
    {
        (allocator.unlock)();
        // SAFETY: `prepare` took that lock on this thread.
        unsafe { unlock_streams() };
    }
}

/// Has `participant` take part in every fork. Only the first call counts.
pub fn take_part(participant: Participant) {
    if PARTICIPANT.get().is_none() {
        without_forks(|| PARTICIPANT.get_or_init(|| participant));
    }
}

/// Runs `work` while no other thread forks or runs such work. It must be short, and not nest.
///
/// This is for locks that a child would otherwise inherit held, such as the loader's.
pub fn without_forks<T>(work: impl FnOnce() -> T) -> T {
    install_handlers();
    let _bypass = crate::heap_bypass::HeapBypass::enter();
    let _outermost = OUTERMOST.lock();
    work()
}

/// Whether a thread is between our fork handlers. To the holder of a [`Lock`], a `false` stays
/// true of the world until it unlocks.
#[inline]
pub fn is_pending() -> bool {
    state() as u32 != 0
}

/// Tells a process from the children that it forks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Generation(u32);

impl Generation {
    /// That of the calling process.
    pub fn current() -> Self {
        install_handlers();
        Self::of(state())
    }

    /// Whether the caller is the process that this was taken in.
    #[inline]
    pub fn is_current(self) -> bool {
        self == Self::of(state())
    }

    pub(crate) fn number(self) -> u32 {
        self.0
    }

    fn of(state: u64) -> Self {
        Self((state >> 32) as u32)
    }
}

#[inline]
fn state() -> u64 {
    match STATE.load(Acquire) {
        state if state as u32 == 0 => state,
        _ => state_while_pending(),
    }
}

/// The program's own child handler may run before ours, and use us.
#[cold]
fn state_while_pending() -> u64 {
    if std::process::id().cast_signed() != PARENT.load(Relaxed) {
        in_child();
    }
    STATE.load(Acquire)
}

fn install_handlers() {
    extern "C" fn install() {
        // SAFETY: the handlers are plain functions, and glibc removes them if we are unloaded.
        unsafe { libc::pthread_atfork(Some(prepare), Some(in_parent), Some(in_child)) };
    }
    // Unlike `std::sync::Once`, this recovers in a child that was forked half-way through it.
    static ONCE: AtomicI32 = AtomicI32::new(libc::PTHREAD_ONCE_INIT);
    // SAFETY: only `pthread_once` touches `ONCE`.
    unsafe { libc::pthread_once(ONCE.as_ptr(), install) };
}

extern "C" fn prepare() {
    uncancellable(mark_pending);
}

fn mark_pending() {
    let _bypass = crate::heap_bypass::HeapBypass::enter();
    PARTICIPANT
        .get()
        .inspect(|participant| (participant.before)());
    // `fork` needs the list of streams, whose holder may be waiting for a stream's user to allocate.
    let allocator = ALLOCATOR.get().inspect(|_| lock::_IO_list_lock());
    let mut outermost = Some(OUTERMOST.lock());
    if let Some(allocator) = allocator {
        (allocator.lock)();
        ALLOCATOR_LOCKED.store(true, Release);
    }
    let mut mark = |urgent| {
        CHILD_IS_URGENT.store(urgent, Relaxed);
        PARENT.store(std::process::id().cast_signed(), Relaxed);
        STATE.fetch_add(1, AcqRel);
        drop(outermost.take());
    };
    match PARTICIPANT.get() {
        Some(participant) => (participant.prepare)(&mut mark),
        None => mark(false),
    }
}

extern "C" fn in_parent() {
    STATE.fetch_sub(1, AcqRel);
    unlock_allocator(lock::_IO_list_unlock);
    if let Some(participant) = PARTICIPANT.get() {
        uncancellable(participant.parent);
    }
}

extern "C" fn in_child() {
    let state = STATE.load(Acquire);
    if state as u32 == 0 {
        return;
    }
    STATE.store((state | u64::from(u32::MAX)).wrapping_add(1), Release);
    unlock_allocator(lock::_IO_list_resetlock);
    crate::heap_bypass::after_fork_in_child();
    crate::descriptor::after_fork_in_child();
    if let Some(participant) = PARTICIPANT.get() {
        uncancellable(participant.child);
    }
}
