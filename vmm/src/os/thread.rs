//! The VMM's threads.
//!
//! They are not `std` threads. Those register thread-local destructors as they start, which takes
//! the loader's lock, and so would hang when an orbit is made from a constructor under `dlopen`.

use std::{ffi::c_void, mem::MaybeUninit, panic, ptr, time::Duration};

use orbit_snapshots::aside::Aside;

use super::read_clock;
use crate::{Error, Result};

type Work = Box<dyn FnOnce() + Send>;

/// A thread that starts with every signal blocked. Dropping the handle detaches it.
#[derive(Debug)]
pub(crate) struct Thread(libc::pthread_t);

impl Thread {
    pub(crate) fn spawn(work: impl FnOnce() + Send + 'static) -> Result<Self> {
        extern "C" fn start(work: *mut c_void) -> *mut c_void {
            Aside::for_good();
            // SAFETY: `spawn` passes a box that it has given up.
            let work = unsafe { Box::from_raw(work.cast::<Work>()) };
            // A panic here is a bug of ours, and still no reason to end the host.
            drop(panic::catch_unwind(panic::AssertUnwindSafe(work)));
            orbit_snapshots::aside::pass_until_exit();
            ptr::null_mut()
        }
        let _aside = Aside::enter();
        let work = Box::into_raw(Box::new(Box::new(work) as Work));
        let mut thread = 0;
        // SAFETY: each object is initialized before use, and the new thread owns `work`.
        let errno = unsafe {
            let (mut all, mut old) = (MaybeUninit::uninit(), MaybeUninit::uninit());
            libc::sigfillset(all.as_mut_ptr());
            libc::pthread_sigmask(libc::SIG_SETMASK, all.as_ptr(), old.as_mut_ptr());
            let errno = libc::pthread_create(&mut thread, ptr::null(), start, work.cast());
            libc::pthread_sigmask(libc::SIG_SETMASK, old.as_ptr(), ptr::null_mut());
            errno
        };
        if errno != 0 {
            // SAFETY: no thread took it.
            drop(unsafe { Box::from_raw(work) });
            return Err(Error::Os {
                action: "start the orbit's thread",
                errno,
            });
        }
        Ok(Self(thread))
    }

    pub(crate) fn is_current(&self) -> bool {
        // SAFETY: it has no preconditions.
        self.0 == unsafe { libc::pthread_self() }
    }

    pub(crate) fn cpu_time(&self) -> Duration {
        let mut clock = 0;
        // SAFETY: the thread is neither joined nor detached, so the handle is valid.
        match unsafe { libc::pthread_getcpuclockid(self.0, &mut clock) } {
            0 => read_clock(clock),
            _ => Duration::ZERO,
        }
    }

    /// Moves the thread off processor `cpu`, and leaves it free to return. Says whether it has
    /// another. Under a seccomp filter it stays, since that may kill for the attempt.
    pub(crate) fn move_off(&self, cpu: i32) -> bool {
        if orbit_syscalls::is_filtered() {
            return false;
        }
        let size = size_of::<libc::cpu_set_t>();
        let Some(cpu) = usize::try_from(cpu).ok().filter(|cpu| *cpu < 8 * size) else {
            return false;
        };
        // SAFETY: the handle is valid, all zeros is an empty set, and `cpu` is within it.
        unsafe {
            let mut allowed: libc::cpu_set_t = std::mem::zeroed();
            libc::pthread_getaffinity_np(self.0, size, &mut allowed);
            let mut others = allowed;
            libc::CPU_CLR(cpu, &mut others);
            libc::CPU_COUNT(&others) > 0
                && libc::pthread_setaffinity_np(self.0, size, &others) == 0
                && libc::pthread_setaffinity_np(self.0, size, &allowed) == 0
        }
    }

    /// Waits for the thread to end, and detaches it if that takes longer than `limit`.
    pub(crate) fn join(self, limit: Duration) {
        let until = timespec(read_clock(libc::CLOCK_REALTIME) + limit);
        // SAFETY: the handle is valid. A thread that joins itself gets an error.
        if unsafe { libc::pthread_timedjoin_np(self.0, ptr::null_mut(), &until) } == 0 {
            std::mem::forget(self);
        }
    }
}

impl Drop for Thread {
    fn drop(&mut self) {
        // SAFETY: the thread is neither joined nor detached yet.
        unsafe { libc::pthread_detach(self.0) };
    }
}

pub(super) fn timespec(time: Duration) -> libc::timespec {
    libc::timespec {
        tv_sec: time.as_secs().try_into().unwrap_or(i64::MAX),
        tv_nsec: time.subsec_nanos().into(),
    }
}

/// Names this thread for `ps` and debuggers. The kernel keeps 15 bytes.
pub(crate) fn set_name(name: &str) {
    let mut bytes = [0u8; 16];
    let name = name
        .chars()
        .map(|c| if c.is_ascii_graphic() { c as u8 } else { b'_' });
    bytes[..15]
        .iter_mut()
        .zip(name)
        .for_each(|(place, byte)| *place = byte);
    // SAFETY: the name ends with a zero.
    unsafe { libc::prctl(libc::PR_SET_NAME, bytes.as_ptr()) };
}

/// The processor that this thread is on.
pub(crate) fn current_cpu() -> i32 {
    // SAFETY: it has no preconditions.
    unsafe { libc::sched_getcpu() }
}
