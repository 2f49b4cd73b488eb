//! The one way from this crate into the kernel.
//!
//! Calls are made directly, so none is a cancellation point or passes through an interposer.

use std::cell::Cell;

use syscalls::{Errno, Sysno};

thread_local! {
    static INTERRUPTIBLE: Cell<bool> = const { Cell::new(false) };
}

/// Lets the thread's alarm end the system calls of `work` with `EINTR`. Elsewhere they restart.
pub(crate) fn interruptibly<T>(work: impl FnOnce() -> T) -> T {
    let before = INTERRUPTIBLE.replace(true);
    let result = work();
    INTERRUPTIBLE.set(before);
    result
}

/// # Safety
///
/// Whatever the call does with these arguments must be sound.
pub(crate) unsafe fn call(call: Sysno, given: &[usize]) -> Result<usize, Errno> {
    let all = std::array::from_fn(|index| given.get(index).copied().unwrap_or(0));
    let [a, b, c, d, e, f] = all;
    // SAFETY: the caller's promise.
    unsafe {
        match INTERRUPTIBLE.get() {
            true => Errno::from_ret(orbit_process::alarm::interruptible_call(call as usize, all)),
            false => syscalls::syscall6(call, a, b, c, d, e, f),
        }
    }
}

/// [`call`], with integers and pointers of any type.
macro_rules! syscall {
    ($call:expr $(, $argument:expr)* $(,)?) => {{
        #[allow(clippy::cast_sign_loss, reason = "the kernel takes every argument as a word")]
        let arguments = [$($argument as usize),*];
        $crate::raw::call($call, &arguments)
    }};
}
pub(crate) use syscall;
