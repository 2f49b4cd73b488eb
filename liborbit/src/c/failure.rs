//! Each thread's last failure. It is kept as data, and put into words only when somebody asks.

use std::cell::RefCell;
use std::ffi::{CStr, CString, c_char, c_int, c_uint, c_void};
use std::ptr::null;
use std::sync::atomic::{AtomicU32, Ordering::*};

use super::boundary::{errno, set_errno, shielded};
use super::{foreign, task};
use crate::{Access, Backtrace, Cause, Crash, Error};

/// Why a C function fails.
#[derive(Debug)]
pub(super) enum Failure {
    Error(Error),
    /// A wait ended before the call did.
    Pending,
    /// A task's allocation failed.
    HeapFull,
    /// We panicked.
    Bug,
}

impl<E: Into<Error>> From<E> for Failure {
    fn from(error: E) -> Self {
        Self::Error(error.into())
    }
}

impl Failure {
    fn errno(&self) -> c_int {
        match self {
            Self::Error(error) => error.errno(),
            Self::Pending => libc::EAGAIN,
            Self::HeapFull => libc::ENOMEM,
            Self::Bug => libc::ENOTRECOVERABLE,
        }
    }

    fn words(&self) -> CString {
        match self {
            Self::Error(error) => c_string(&error.to_string()),
            Self::Pending => c"the call has not ended yet".into(),
            Self::HeapFull => c"the orbit's heap has no room for a block of this size".into(),
            Self::Bug => c"an internal error in liborbit: please report it".into(),
        }
    }

    /// The crash, or nothing for a missed deadline, and where the task was.
    fn ending(&self) -> Option<(Option<&Crash>, &Backtrace)> {
        let error = match self {
            Self::Error(Error::Dead(last)) => last,
            Self::Error(error) => error,
            _ => return None,
        };
        match error {
            Error::Crashed(crash) => Some((Some(crash), &crash.backtrace)),
            Error::TimedOut { backtrace, .. } => Some((None, backtrace)),
            _ => None,
        }
    }
}

fn c_string(text: &str) -> CString {
    CString::new(text.replace('\0', "\\0")).unwrap_or_default()
}

/// A failure, and the strings that were handed out for it.
#[derive(Debug)]
pub(super) struct Last {
    failure: Failure,
    words: Option<CString>,
    message: Option<CString>,
    /// The function, file and module of each frame.
    names: Option<Vec<[Option<CString>; 3]>>,
}

type Place = RefCell<Option<Last>>;

/// The key of each thread's [`Place`]. A `thread_local!` would be gone before exit handlers run.
fn key() -> Option<libc::pthread_key_t> {
    const NONE: u32 = u32::MAX;
    static KEY: AtomicU32 = AtomicU32::new(NONE);
    unsafe extern "C" fn end(place: *mut c_void) {
        // SAFETY: `with_last` boxed it, and glibc has cleared the thread's pointer to it.
        drop(unsafe { Box::from_raw(place.cast::<Place>()) });
    }
    if KEY.load(Acquire) == NONE {
        let mut key = NONE;
        // SAFETY: glibc writes one word of ours, and a key that lost the race was never used.
        unsafe {
            if libc::pthread_key_create(&mut key, Some(end)) == 0
                && KEY.compare_exchange(NONE, key, AcqRel, Acquire).is_err()
            {
                libc::pthread_key_delete(key);
            }
        }
    }
    Some(KEY.load(Acquire)).filter(|&key| key != NONE)
}

fn with_last<T>(work: impl FnOnce(&mut Option<Last>) -> Option<T>) -> Option<T> {
    let enter = |last: &Place| work(&mut *last.try_borrow_mut().ok()?);
    // The thread-specific data of a guest's first thread is a copy, which points into the host's heap.
    if let Some(state) = task::state().filter(|_| !orbit_vmm_core::guest::is_other_thread()) {
        return enter(&state.last_failure);
    }
    let key = key()?;
    // SAFETY: the key holds null or this thread's own box, which lasts as long as the thread.
    unsafe {
        if libc::pthread_getspecific(key).is_null() {
            libc::pthread_setspecific(key, Box::into_raw(Box::<Place>::default()).cast());
        }
        enter(libc::pthread_getspecific(key).cast::<Place>().as_ref()?)
    }
}

/// Makes `failure` this thread's last, and returns its `errno`.
#[cold]
pub(super) fn record(failure: Failure) -> c_int {
    let number = failure.errno();
    with_last(|last| {
        last.replace(Last {
            failure,
            words: None,
            message: None,
            names: None,
        })
    });
    number
}

/// Looks at the last failure, and leaves it and `errno` as they are.
fn inspect<T>(work: impl FnOnce(&mut Last) -> Option<T>) -> Option<T> {
    let before = errno();
    let found = shielded(|| with_last(|last| work(last.as_mut()?)));
    set_errno(before);
    found.flatten()
}

#[unsafe(no_mangle)]
extern "C" fn orbit_last_error() -> *const c_char {
    let words = |last: &mut Last| {
        let words = last.words.get_or_insert_with(|| last.failure.words());
        Some(words.as_ptr())
    };
    inspect(words).unwrap_or(c"no failure is on record for this thread".as_ptr())
}

#[repr(C)]
struct CrashReport {
    cause: c_uint,
    code: c_int,
    address: usize,
    message: *const c_char,
    backtrace: *const usize,
    depth: usize,
    has_address: bool,
    in_init: bool,
    padding: [u8; 6],
}

#[repr(C)]
struct FrameReport {
    address: usize,
    /// The function, file and module.
    names: [*const c_char; 3],
    line: c_uint,
    padding: u32,
}

/// The value in `enum orbit_cause`, and the code.
fn classify(crash: Option<&Crash>) -> (c_uint, c_int) {
    let Some(crash) = crash else { return (20, 0) };
    let cause = match crash.cause {
        Cause::Segfault(Access::Read) => 1,
        Cause::Segfault(Access::Write) => 2,
        Cause::Segfault(Access::Execute) => 3,
        Cause::StackOverflow => 4,
        Cause::AreaNotNamed => 5,
        Cause::BorrowRefused => 6,
        Cause::BusError => 7,
        Cause::Arithmetic => 8,
        Cause::IllegalInstruction => 9,
        Cause::ProtectionFault => 10,
        Cause::Breakpoint => 11,
        Cause::Abort => 12,
        Cause::Signal(signal) => return (13, signal),
        Cause::Exit(status) => return (14, status),
        Cause::Panic => 15,
        Cause::InvalidFree => 16,
        Cause::Deadlock => 17,
        Cause::MemoryLimit => 18,
        Cause::Corruption => 19,
        _ => 0,
    };
    (cause, 0)
}

/// Fills the caller's struct. A failure here does not replace the one that is being read.
///
/// # Safety
///
/// As for [`foreign::write_versioned`].
unsafe fn answer<T>(place: *mut T, size: usize, report: Option<T>) -> c_int {
    // SAFETY: as the caller promises.
    match report.map(|report| unsafe { foreign::write_versioned(place, size, &report) }) {
        Some(Ok(())) => return 0,
        Some(Err(error)) => set_errno(error.errno()),
        None => set_errno(libc::ENOENT),
    }
    -1
}

#[unsafe(no_mangle)]
unsafe extern "C" fn orbit_last_crash(place: *mut CrashReport, size: usize) -> c_int {
    let report = inspect(|last| {
        let (crash, backtrace) = last.failure.ending()?;
        let (cause, code) = classify(crash);
        let address = crash.and_then(|crash| crash.address);
        let message = || c_string(crash.map_or("", |crash| &crash.message));
        Some(CrashReport {
            cause,
            code,
            address: address.unwrap_or(0),
            message: last.message.get_or_insert_with(message).as_ptr(),
            backtrace: backtrace.addresses().as_ptr(),
            depth: backtrace.addresses().len(),
            has_address: address.is_some(),
            in_init: crash.is_some_and(|crash| crash.in_init),
            padding: [0; 6],
        })
    });
    // SAFETY: the header asks for a struct of this size.
    unsafe { answer(place, size, report) }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn orbit_last_frame(index: usize, place: *mut FrameReport, size: usize) -> c_int {
    let report = inspect(|last| {
        let frames = last.failure.ending()?.1.frames();
        let names = last.names.get_or_insert_with(|| {
            (frames.iter())
                .map(|frame| [&frame.function, &frame.file, &frame.module])
                .map(|names| names.map(|name| name.as_deref().map(c_string)))
                .collect()
        });
        let (frame, names) = (frames.get(index)?, names.get(index)?.each_ref());
        Some(FrameReport {
            address: frame.address,
            names: names.map(|name| name.as_deref().map_or(null(), CStr::as_ptr)),
            line: frame.line.unwrap_or(0),
            padding: 0,
        })
    });
    // SAFETY: the header asks for a struct of this size.
    unsafe { answer(place, size, report) }
}
