//! The signal by which Orbit interrupts a thread.
//!
//! It is the one with which glibc carries `setuid` to every thread. glibc lets no program block it,
//! reset it or handle it, and debuggers pass it on in silence, so it always arrives and never kills.
//! We wrap glibc's handler, keep its flags (`SA_RESTART` among them), and hand on whatever does not
//! bear our mark.

use std::ffi::c_void;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::sync::atomic::{AtomicI32, AtomicUsize};
use std::{io, mem, ptr};

/// glibc calls it `SIGSETXID`.
pub const NUMBER: i32 = 33;

/// glibc's handler, or that of another copy of Orbit. Zero until ours is installed.
static WRAPPED: AtomicUsize = AtomicUsize::new(0);

type Handler = unsafe extern "C" fn(i32, *mut libc::siginfo_t, *mut c_void);

/// Why a thread is sent the signal.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reason {
    /// It sleeps on a futex, and should look at the word again.
    RestartFutex,
    /// Its [alarm](crate::alarm) is due.
    Alarm,
    /// It should stop while another [holds the writers](crate::hold).
    Park,
    /// It holds the writers, and may be stuck.
    Watchdog,
}

impl Reason {
    const ALL: [Self; 4] = [Self::RestartFutex, Self::Alarm, Self::Park, Self::Watchdog];

    /// The value that travels with the signal. It differs for each copy of Orbit.
    pub(crate) fn mark(self) -> usize {
        WRAPPED.as_ptr().addr() + self as usize
    }
}

/// The kernel's `sigaction`. glibc's refuses this signal.
#[derive(Default)]
#[repr(C)]
struct Action {
    handler: usize,
    flags: u64,
    restorer: usize,
    mask: u64,
}

fn exchange_action(new: Option<&Action>) -> Action {
    let (new, mut old) = (new.map_or(ptr::null(), ptr::from_ref), Action::default());
    // SAFETY: both records have the kernel's layout, and a new one holds a handler of ours.
    unsafe { libc::syscall(libc::SYS_rt_sigaction, NUMBER, new, &raw mut old, 8) };
    old
}

/// Whether the program handles any signal that can come while its threads wait.
pub fn program_has_handlers() -> bool {
    use libc::{SIGBUS, SIGFPE, SIGILL, SIGSEGV};
    let mut waking =
        (1..=libc::SIGRTMAX()).filter(|it| ![SIGBUS, SIGFPE, SIGILL, SIGSEGV].contains(it));
    waking.any(|number| {
        // SAFETY: all zeros is a valid `sigaction`, and the call only fills it. glibc refuses its own.
        unsafe {
            let mut action: libc::sigaction = mem::zeroed();
            libc::sigaction(number, ptr::null(), &mut action) == 0
                && action.sa_sigaction > libc::SIG_IGN
        }
    })
}

/// Wraps glibc's handler, once, and says whether there was one. glibc installs it with the first
/// thread, so call this only when there has been one. This code must then [`stay_loaded`](crate::stay_loaded).
pub fn install() -> bool {
    extern "C" fn wrap() {
        let action = exchange_action(None);
        if action.handler > libc::SIG_IGN && action.flags & libc::SA_SIGINFO as u64 != 0 {
            WRAPPED.store(action.handler, Release);
            let handler = on_signal as Handler as usize;
            exchange_action(Some(&Action { handler, ..action }));
        }
    }
    // glibc has no handler before the first thread.
    if crate::is_single_threaded() {
        return false;
    }
    static ONCE: AtomicI32 = AtomicI32::new(libc::PTHREAD_ONCE_INIT);
    // SAFETY: only `pthread_once` touches `ONCE`.
    unsafe { libc::pthread_once(ONCE.as_ptr(), wrap) };
    WRAPPED.load(Acquire) != 0
}

/// Sends the signal to a thread of this process, and says whether it could.
pub fn send(thread: libc::pid_t, reason: Reason) -> bool {
    let process = std::process::id();
    // A `siginfo_t` for SI_QUEUE: the number, the code, the sender and the value.
    let mut record = [0usize; 16];
    let code = libc::SI_QUEUE.cast_unsigned() as usize;
    record[..4].copy_from_slice(&[NUMBER as usize, code, process as usize, reason.mark()]);
    let call = libc::SYS_rt_tgsigqueueinfo;
    // SAFETY: the kernel only reads the record, which has the size that it expects.
    install() && unsafe { libc::syscall(call, process, thread, NUMBER, record.as_ptr()) } == 0
}

/// Makes a timer that sends the signal to the calling thread.
pub(crate) fn timer_for_this_thread(reason: Reason) -> io::Result<libc::timer_t> {
    if !install() {
        return Err(io::Error::from_raw_os_error(libc::ENOSYS));
    }
    let mut id = ptr::null_mut();
    // SAFETY: all zeros is a valid `sigevent`, and `id` is a place for the answer.
    let status = unsafe {
        let mut event: libc::sigevent = mem::zeroed();
        event.sigev_notify = libc::SIGEV_THREAD_ID;
        event.sigev_notify_thread_id = libc::gettid();
        event.sigev_signo = NUMBER;
        event.sigev_value.sival_ptr = ptr::without_provenance_mut(reason.mark());
        libc::timer_create(libc::CLOCK_MONOTONIC, &mut event, &mut id)
    };
    (status == 0)
        .then_some(id)
        .ok_or_else(io::Error::last_os_error)
}

/// Sets this thread's blocked signals, a bit for each, and returns the old ones.
pub fn set_mask(blocked: u64) -> u64 {
    let mut old = 0u64;
    // SAFETY: both sets have the kernel's size.
    unsafe {
        libc::syscall(
            libc::SYS_rt_sigprocmask,
            libc::SIG_SETMASK,
            &raw const blocked,
            &raw mut old,
            8,
        )
    };
    old
}

/// Keeps the program's handlers off this thread while it lives. Our own signal still comes.
#[derive(Debug)]
#[must_use]
pub struct Blocked(u64);

impl Blocked {
    /// Blocks every signal that a program can.
    pub fn all() -> Self {
        /// glibc's two signals.
        const RESERVED: u64 = 3 << (NUMBER - 2);
        Self(set_mask(!RESERVED))
    }

    /// Whether a signal was blocked before.
    pub fn included(&self, signal: i32) -> bool {
        self.0 >> (signal - 1) & 1 != 0
    }
}

impl Drop for Blocked {
    fn drop(&mut self) {
        set_mask(self.0);
    }
}

unsafe extern "C" fn on_signal(signal: i32, info: *mut libc::siginfo_t, context: *mut c_void) {
    // SAFETY: the kernel passes a filled record, and these two codes come with a value.
    let mark = unsafe {
        matches!((*info).si_code, libc::SI_QUEUE | libc::SI_TIMER)
            .then(|| (*info).si_value().sival_ptr.addr())
    };
    let Some(reason) = Reason::ALL.into_iter().find(|r| Some(r.mark()) == mark) else {
        // SAFETY: `install` stored a handler of this shape before ours could run.
        return unsafe {
            mem::transmute::<usize, Handler>(WRAPPED.load(Acquire))(signal, info, context)
        };
    };
    // SAFETY: the kernel passes the interrupted thread's registers, which only we use now.
    let registers = unsafe { &mut (*context.cast::<libc::ucontext_t>()).uc_mcontext.gregs };
    // SAFETY: glibc gives this thread's own word.
    let errno = unsafe { *libc::__errno_location() };
    match reason {
        Reason::RestartFutex => hide_interruption(registers),
        Reason::Park => {
            hide_interruption(registers);
            crate::hold::park_this_thread();
        }
        Reason::Watchdog => crate::hold::tick(),
        Reason::Alarm => {
            crate::alarm::cancel_restart(registers);
            // SAFETY: only a timer sends this reason, and its record has the id and the overrun there.
            let [timer, missed] = unsafe { info.byte_add(16).cast::<[u32; 2]>().read() };
            if missed > 0 {
                crate::alarm::slow_down(timer as usize);
            }
        }
    }
    // SAFETY: as above.
    unsafe { *libc::__errno_location() = errno };
}

/// The kernel restarts a futex wait by itself, unless it has a time limit. That one fails with
/// `EINTR`, which `sem_timedwait` would pass on. We make it a spurious wake-up, which is allowed.
fn hide_interruption(registers: &mut [libc::greg_t; 23]) {
    let register = |name: i32| registers[name.unsigned_abs() as usize];
    let modifiers = libc::FUTEX_PRIVATE_FLAG | libc::FUTEX_CLOCK_REALTIME;
    // The call's number is gone, so it is known by its arguments.
    let is_timed_wait = register(libc::REG_RAX) == (-libc::EINTR).into()
        && register(libc::REG_RSI) as i32 & !modifiers == libc::FUTEX_WAIT_BITSET
        && register(libc::REG_RDX) as i32 == 0
        && register(libc::REG_R10) != 0
        && register(libc::REG_R9) as i32 == libc::FUTEX_BITSET_MATCH_ANY
        // `syscall` leaves its return address there.
        && register(libc::REG_RCX) == register(libc::REG_RIP);
    if is_timed_wait {
        registers[libc::REG_RAX as usize] = 0;
    }
}
