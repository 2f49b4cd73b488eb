//! Orbit's own threads.
//!
//! They are not `std` threads. Those register thread-local destructors as they start, which takes
//! the loader's lock, and so would hang whoever waits for them in a constructor under `dlopen`.

use std::cell::Cell;
use std::ffi::c_void;
use std::sync::atomic::{AtomicI32, AtomicPtr, AtomicU8, AtomicU32, Ordering::Relaxed};
use std::time::{Duration, SystemTime};
use std::{io, mem::MaybeUninit, panic, ptr};

use crate::heap_bypass::{self, HeapBypass};

type Work = Box<dyn FnOnce() + Send>;

/// glibc's count of threads, if it is known. The thread that takes it to zero calls `exit`.
static THREAD_COUNT: AtomicPtr<AtomicU32> = AtomicPtr::new(ptr::null_mut());

thread_local!(static IS_OURS: Cell<bool> = const { Cell::new(false) });

/// A running thread of Orbit's.
#[derive(Clone, Debug)]
pub struct OwnThread {
    /// As `gettid` gives it.
    pub id: libc::pid_t,
    /// Its stack, or nothing if glibc does not tell.
    pub stack: std::ops::Range<usize>,
}

static OWN: crate::fork::PerProcess<Vec<OwnThread>> = crate::fork::PerProcess::new();

/// Orbit's threads, but for any that is just starting or ending.
pub fn own_threads() -> Vec<OwnThread> {
    OWN.lock().clone()
}

/// Runs `work` with the calling thread among those.
fn as_own(work: impl FnOnce()) {
    let (mut attributes, mut start, mut size) = (MaybeUninit::uninit(), ptr::null_mut(), 0);
    // SAFETY: the attributes are used only if they were filled in.
    let id = unsafe {
        if libc::pthread_getattr_np(libc::pthread_self(), attributes.as_mut_ptr()) == 0 {
            libc::pthread_attr_getstack(attributes.as_ptr(), &mut start, &mut size);
            libc::pthread_attr_destroy(attributes.as_mut_ptr());
        }
        libc::gettid()
    };
    let stack = start.addr()..start.addr() + size;
    OWN.lock().push(OwnThread { id, stack });
    // A panic here is a bug of ours, and still no reason to end the host.
    drop(panic::catch_unwind(panic::AssertUnwindSafe(work)));
    OWN.lock().retain(|it| it.id != id);
}

/// Keeps a thread out of glibc's count while it lives. A program whose own threads have all ended, the
/// first by `pthread_exit`, would otherwise live on in ours, deaf to its signals.
struct Uncounted(&'static AtomicU32);

impl Drop for Uncounted {
    fn drop(&mut self) {
        // At zero the process is exiting already, and this thread must not do so again.
        let _ = (self.0).fetch_update(Relaxed, Relaxed, |count| Some(count.max(1) + 1));
    }
}

/// The program's last thread has ended while a new one of ours was still counted, and so did not call
/// `exit`. A thread that does nothing takes its place, since the caller may hold locks.
fn exit_for_last_thread() {
    extern "C" fn nothing(_: *mut c_void) -> *mut c_void {
        ptr::null_mut()
    }
    // SAFETY: the function takes any argument, and the handle has a place.
    unsafe { libc::pthread_create(&mut 0, ptr::null(), nothing, ptr::null_mut()) };
}

/// Keeps `dlclose` from unmapping this code. Call it before the first thread, and with no lock of
/// ours held: it takes the loader's lock the first time.
pub fn stay_loaded() {
    static DONE: AtomicI32 = AtomicI32::new(0);
    if DONE.swap(1, Relaxed) != 0 {
        return;
    }
    // SAFETY: all zeros is a valid `Dl_info`. With RTLD_NOLOAD nothing is loaded, so no constructor
    // runs. `dlerror` only clears the message that the look-up of a main program leaves.
    unsafe {
        let mut module: libc::Dl_info = std::mem::zeroed();
        let flags = libc::RTLD_LAZY | libc::RTLD_NOLOAD | libc::RTLD_NODELETE;
        let (name, version) = (c"__nptl_nthreads".as_ptr(), c"GLIBC_PRIVATE".as_ptr());
        THREAD_COUNT.store(
            libc::dlvsym(libc::RTLD_DEFAULT, name, version).cast(),
            Relaxed,
        );
        if libc::dladdr(DONE.as_ptr().cast(), &mut module) != 0
            && libc::dlopen(module.dli_fname, flags).is_null()
        {
            libc::dlerror();
        }
    }
}

/// Whether the process has never had a second thread.
pub fn is_single_threaded() -> bool {
    unsafe extern "C" {
        safe static __libc_single_threaded: AtomicU8;
    }
    __libc_single_threaded.load(Relaxed) != 0
}

/// Whether the calling thread is known to be the program's only one. Orbit's do not count.
pub fn is_only_thread() -> bool {
    program_threads() == Some(1) && !IS_OURS.get()
}

/// How many threads glibc has started for the program, if that is known.
pub(crate) fn program_threads() -> Option<usize> {
    // SAFETY: it is null or glibc's counter, which lasts.
    let count = unsafe { THREAD_COUNT.load(Relaxed).as_ref() }?;
    Some(count.load(Relaxed) as usize)
}

/// Where glibc keeps that count.
pub fn thread_count_address() -> Option<u64> {
    Some(THREAD_COUNT.load(Relaxed).addr() as u64).filter(|it| *it != 0)
}

/// Runs `work` where `pthread_cancel` cannot unwind through it.
pub fn uncancellable<T>(work: impl FnOnce() -> T) -> T {
    const CANCEL_DISABLE: i32 = 1;
    unsafe extern "C" {
        safe fn pthread_setcancelstate(state: i32, old: &mut i32) -> i32;
    }
    let mut state = 0;
    pthread_setcancelstate(CANCEL_DISABLE, &mut state);
    let result = work();
    pthread_setcancelstate(state, &mut 0);
    result
}

/// A duration as the kernel takes it.
pub fn timespec(time: Duration) -> libc::timespec {
    libc::timespec {
        tv_sec: time.as_secs().try_into().unwrap_or(i64::MAX),
        tv_nsec: time.subsec_nanos().into(),
    }
}

/// A thread that starts with the program's signals blocked. Dropping the handle detaches it.
#[derive(Debug)]
pub struct Thread(libc::pthread_t);

impl Thread {
    /// Starts `work`. Tools show the first 15 bytes of `name`.
    pub fn spawn(name: &str, work: impl FnOnce() + Send + 'static) -> io::Result<Self> {
        extern "C" fn start(work: *mut c_void) -> *mut c_void {
            HeapBypass::for_good();
            IS_OURS.set(true);
            // SAFETY: `spawn` passes a box that it has given up.
            let work = unsafe { Box::from_raw(work.cast::<Work>()) };
            as_own(work);
            crate::alarm::forget_this_thread();
            heap_bypass::permit_until_exit();
            ptr::null_mut()
        }
        let _bypass = HeapBypass::enter();
        let mut short = [0u8; 16];
        for (place, c) in short[..15].iter_mut().zip(name.chars()) {
            *place = if c.is_ascii_graphic() { c as u8 } else { b'_' };
        }
        // SAFETY: it is null or glibc's word, which lasts and is only changed atomically.
        let count = unsafe { THREAD_COUNT.load(Relaxed).as_ref() };
        let work: Work = Box::new(move || {
            let _uncounted = count.map(Uncounted);
            // SAFETY: the name ends with a zero.
            unsafe { libc::prctl(libc::PR_SET_NAME, short.as_ptr()) };
            work();
        });
        let (work, mut thread) = (Box::into_raw(Box::new(work)), 0);
        let was_running = count.is_some_and(|count| count.load(Relaxed) > 0);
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
            return Err(io::Error::from_raw_os_error(errno));
        }
        if count.is_some_and(|count| count.fetch_sub(1, Relaxed) == 1) && was_running {
            exit_for_last_thread();
        }
        Ok(Self(thread))
    }

    /// The same for a thread that keeps its own handle.
    pub fn spawn_with_handle(
        name: &str,
        work: impl FnOnce(Self) + Send + 'static,
    ) -> io::Result<()> {
        // SAFETY: it has no preconditions.
        let work = move || work(Self(unsafe { libc::pthread_self() }));
        Self::spawn(name, work).map(std::mem::forget)
    }

    /// The handle, which is valid while this lives.
    pub fn as_pthread(&self) -> libc::pthread_t {
        self.0
    }

    /// Whether it is the calling thread.
    pub fn is_current(&self) -> bool {
        // SAFETY: it has no preconditions.
        self.0 == unsafe { libc::pthread_self() }
    }

    /// Waits for the thread to end, and detaches it if that takes longer than `limit`.
    pub fn join(self, limit: Duration) {
        let until = timespec(SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default() + limit);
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
