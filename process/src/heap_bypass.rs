//! Keeping Orbit's own writes out of an area that is the program's heap.
//!
//! A thaw loses any write that overlaps it, and the program can hold off only its own threads. So:
//!
//! - What Orbit's threads write is allocated outside the area: while a thread holds a
//!   [`HeapBypass`], the heap's allocator serves it from glibc and puts off its frees. Orbit's threads
//!   hold one for life, and callers while they make or change what those threads use.
//! - Where Orbit's threads must run the program's code, they hold a [`WritePermit`], which holds off thaws.
//!
//! Until [`install`] is called, none of this costs more than a load or two.
//!
//! LeakSanitizer passes over what a bypass allocates. A forked child lacks our threads, and would
//! report all that they held.

use std::sync::OnceLock;
use std::sync::atomic::AtomicIsize;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Release};
use std::time::Duration;

/// What the heap's allocator provides.
#[derive(Clone, Copy, Debug)]
pub struct Hooks {
    /// This thread's count of [`HeapBypass`]s, which the allocator reads.
    pub depth: fn() -> *mut usize,
    /// Runs when that count returns to zero.
    pub returned: fn(),
}

static HOOKS: OnceLock<Hooks> = OnceLock::new();
/// The number of write permits, or -1 during a thaw of the heap.
static PERMITS: AtomicIsize = AtomicIsize::new(0);

/// Names the heap's allocator. Only the first call counts.
///
/// # Safety
/// `depth` gives a word that belongs to the calling thread, and lasts as long.
pub unsafe fn install(hooks: Hooks) {
    let _ = HOOKS.set(hooks);
}

/// Whether an area is the program's heap.
pub fn is_installed() -> bool {
    HOOKS.get().is_some()
}

/// Whether the calling thread bypasses the heap.
pub fn is_active() -> bool {
    change_depth(|depth| depth).is_some_and(|depth| depth > 0)
}

/// Changes this thread's depth, and returns the old one.
fn change_depth(change: impl FnOnce(usize) -> usize) -> Option<usize> {
    let depth = (HOOKS.get()?.depth)();
    // SAFETY: the word is this thread's own, as `install` was promised.
    Some(unsafe { depth.replace(change(depth.read())) })
}

/// Calls a function of LeakSanitizer's, if the program has that.
macro_rules! tell_leak_sanitizer {
    ($name:literal) => {{
        let function: usize;
        // SAFETY: the linker fills the slot of a weak symbol with its address or with zero, and both
        // functions take and return nothing.
        let function = unsafe {
            std::arch::asm!(
                concat!(".weak ", $name),
                concat!("mov {}, qword ptr [rip + ", $name, "@GOTPCREL]"),
                out(reg) function,
                options(pure, readonly, nostack, preserves_flags),
            );
            std::mem::transmute::<usize, Option<extern "C" fn()>>(function)
        };
        function.inspect(|function| function());
    }};
}

/// While a thread holds one of these, it does not allocate in the heap's area or free into it.
#[derive(Debug)]
#[must_use]
pub struct HeapBypass {
    counted: bool,
    thread: std::marker::PhantomData<*const ()>,
}

impl HeapBypass {
    /// Begins one. Take it before a lock, so that it ends after.
    #[inline]
    pub fn enter() -> Self {
        tell_leak_sanitizer!("__lsan_disable");
        Self {
            counted: change_depth(|depth| depth + 1).is_some(),
            thread: std::marker::PhantomData,
        }
    }

    /// Makes this thread one of Orbit's own, through its thread-local destructors too.
    pub fn for_good() {
        std::mem::forget(Self::enter());
    }
}

impl Drop for HeapBypass {
    #[inline]
    fn drop(&mut self) {
        tell_leak_sanitizer!("__lsan_enable");
        if self.counted && change_depth(|depth| depth - 1) == Some(1) {
            HOOKS.get().inspect(|hooks| (hooks.returned)());
        }
    }
}

/// Runs `work` in a bypass whose end does not enter the heap's allocator, which a signal handler may
/// have interrupted.
pub fn within_handler<T>(work: impl FnOnce() -> T) -> T {
    let before = change_depth(|depth| depth + 1);
    let result = work();
    before.map(|depth| change_depth(|_| depth));
    result
}

/// Leave to write the heap's area: it does not thaw while one of these exists.
#[derive(Debug)]
#[must_use]
pub struct WritePermit(bool);

impl WritePermit {
    /// Waits for a thaw step that is under way.
    pub fn take() -> Self {
        let counted = is_installed();
        let one_more = |permits| (permits >= 0).then_some(permits + 1);
        while counted && PERMITS.fetch_update(AcqRel, Acquire, one_more).is_err() {
            std::thread::sleep(Duration::from_micros(50));
        }
        Self(counted)
    }
}

impl Drop for WritePermit {
    fn drop(&mut self) {
        if self.0 {
            // A fork in between has cleared the count.
            let _ = PERMITS.fetch_update(AcqRel, Acquire, |n| (n > 0).then_some(n - 1));
        }
    }
}

/// Runs the program's own code, such as a waker, on any thread. It uses the heap as usual,
/// and no alarm interrupts it.
pub fn as_program<T>(work: impl FnOnce() -> T) -> T {
    struct Restore(usize);
    impl Drop for Restore {
        fn drop(&mut self) {
            change_depth(|_| self.0);
        }
    }
    let _silence = crate::alarm::Silence::begin();
    let _permit = WritePermit::take();
    let _restore = change_depth(|_| 0).map(Restore);
    work()
}

/// Proof that no [`WritePermit`] exists.
#[derive(Debug)]
pub struct NoWritePermits(());

impl NoWritePermits {
    /// Fails while a permit exists.
    pub fn try_take() -> Option<Self> {
        let taken = PERMITS.compare_exchange(0, -1, AcqRel, Acquire);
        taken.ok().map(|_| Self(()))
    }
}

impl Drop for NoWritePermits {
    fn drop(&mut self) {
        PERMITS.store(0, Release);
    }
}

/// The threads that held permits did not survive the fork.
pub(crate) fn after_fork_in_child() {
    PERMITS.store(0, Release);
}

/// Holds off thaws until this thread has run its destructors. If it has run the program's code, the
/// heap's allocator has one among them, which writes the area.
pub fn permit_until_exit() {
    static KEY: OnceLock<Option<libc::pthread_key_t>> = OnceLock::new();
    unsafe extern "C" fn end(round: *mut libc::c_void) {
        match KEY.get() {
            // SAFETY: the key is ours. Setting it asks for another round, after the other keys.
            Some(&Some(key)) if round.addr() < 3 => unsafe {
                libc::pthread_setspecific(key, round.wrapping_byte_add(1));
            },
            _ => drop(WritePermit(true)),
        }
    }
    let make = || {
        let mut key = 0;
        // SAFETY: `key` is a place for the answer.
        (unsafe { libc::pthread_key_create(&mut key, Some(end)) } == 0).then_some(key)
    };
    let Some(key) = is_installed().then(|| *KEY.get_or_init(make)).flatten() else {
        return;
    };
    // SAFETY: the key is ours, and its value is only a count.
    if unsafe { libc::pthread_setspecific(key, std::ptr::without_provenance(1)) } == 0 {
        std::mem::forget(WritePermit::take());
    }
}
