//! The program's side of `orbit-vmm run`: a `fork` that is `orbit_fork` under the chosen functions.
//!
//! Without a plan in the environment, it is glibc's.

mod environment;
mod listing;
mod sites;
mod stack;

use std::ffi::{CString, c_int, c_void};
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, AtomicPtr, Ordering::Relaxed};

use orbit_process::heap_bypass::HeapBypass;
use orbit_vmm_core::control::run_plan::Plan;

use listing::Listing;
use sites::Sites;

unsafe extern "C" {
    fn __fork() -> c_int;
    fn orbit_last_error() -> *const libc::c_char;
}

struct Run {
    sites: Sites,
    listing: Option<Listing>,
    /// The file that was standard error at the start.
    errors: Option<(u64, u64)>,
}

static RUN: OnceLock<Run> = OnceLock::new();
/// The `fork` that ours stands before. A signal handler may fork, and could not look it up.
static NEXT_FORK: AtomicPtr<c_void> = AtomicPtr::new(std::ptr::null_mut());

/// Runs as the library is loaded.
pub(crate) fn start() {
    // SAFETY: the name is a C string.
    let next = unsafe { libc::dlsym(libc::RTLD_NEXT, c"fork".as_ptr()) };
    NEXT_FORK.store(next, Relaxed);
    let _bypass = HeapBypass::enter();
    let Some(text) = environment::take_plan() else {
        return;
    };
    let errors = standard_error();
    let Some(plan) = Plan::parse(&text) else {
        let message = "this liborbit_malloc.so is of another version, so every fork is a real one";
        return warn(errors, message);
    };
    if plan.parks {
        orbit::allow_parking();
    }
    let _ = RUN.set(Run {
        listing: plan.lists.then(Listing::new).flatten(),
        sites: Sites::new(plan.sites),
        errors,
    });
}

#[unsafe(no_mangle)]
unsafe extern "C" fn fork() -> c_int {
    if let Some(run) = RUN.get().filter(|_| !orbit::is_inside()) {
        let is_chosen = run.sites.are_on_stack();
        run.listing.iter().for_each(|it| it.note_fork(is_chosen));
        if is_chosen {
            match crate::children::orbit_fork() {
                -1 => run.report_fallback(),
                id => return id,
            }
        }
    }
    type Fork = Option<unsafe extern "C" fn() -> c_int>;
    // SAFETY: it is null or a function of this type, and the program has asked for a fork.
    unsafe { std::mem::transmute::<*mut c_void, Fork>(NEXT_FORK.load(Relaxed)).unwrap_or(__fork)() }
}

impl Run {
    fn report_fallback(&self) {
        static SAID: AtomicBool = AtomicBool::new(false);
        if !SAID.swap(true, Relaxed) {
            // SAFETY: it is a C string, which lasts until this thread's next call of Orbit.
            let cause = unsafe { std::ffi::CStr::from_ptr(orbit_last_error()) }.to_string_lossy();
            let message = format!("using a real fork, now and whenever orbit_fork fails: {cause}");
            warn(self.errors, &message);
        }
    }
}

/// The device and inode of descriptor 2.
fn standard_error() -> Option<(u64, u64)> {
    // SAFETY: all zeros is a valid record, which the call only writes.
    unsafe {
        let mut status: libc::stat = std::mem::zeroed();
        (libc::fstat(2, &raw mut status) == 0).then_some((status.st_dev, status.st_ino))
    }
}

/// Writes to standard error if that is still the file `errors`, and otherwise to the system's log: a
/// daemon's descriptor 2 leads nowhere, or to its data.
fn warn(errors: Option<(u64, u64)>, message: &str) {
    let line = format!("orbit-vmm: {message}\n");
    if errors.is_some() && errors == standard_error() {
        write_quietly(2, &line);
    } else if let Ok(line) = CString::new(line) {
        // SAFETY: the format takes one C string.
        let log = || unsafe { libc::syslog(libc::LOG_WARNING, c"%s".as_ptr(), line.as_ptr()) };
        orbit_process::uncancellable(log);
    }
}

/// Writes as much as it can. That is no cancellation point, and a reader who has left raises no signal.
fn write_quietly(fd: c_int, text: &str) {
    let (pipe, mut before) = (1_u64 << (libc::SIGPIPE - 1), 0_u64);
    let no_time = orbit_process::timespec(std::time::Duration::ZERO);
    // SAFETY: each pointer is to as many bytes as its call is told of.
    unsafe {
        use libc::{SIG_BLOCK, SIG_SETMASK, SYS_rt_sigprocmask, syscall};
        syscall(SYS_rt_sigprocmask, SIG_BLOCK, &pipe, &mut before, 8);
        let failed = syscall(libc::SYS_write, fd, text.as_ptr(), text.len()) < 0;
        if failed && *libc::__errno_location() == libc::EPIPE && before & pipe == 0 {
            syscall(libc::SYS_rt_sigtimedwait, &pipe, 0_usize, &no_time, 8);
        }
        syscall(SYS_rt_sigprocmask, SIG_SETMASK, &before, 0_usize, 8);
    }
}
