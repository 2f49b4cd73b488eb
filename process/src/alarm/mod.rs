//! The timer that gets one of our threads out of its guest, or out of a system call that waits.
//!
//! It sends [our signal](crate::signal) to that thread alone. Once due it repeats every millisecond
//! until it is set again, so a signal that lands just before the thread blocks is not lost. It slows
//! down for a thread that cannot keep up.

mod slowing;

pub(crate) use slowing::slow_down;

use std::arch::{asm, naked_asm};
use std::cell::Cell;
use std::io;
use std::mem::ManuallyDrop;
use std::sync::{Arc, Mutex, PoisonError, Weak};
use std::time::{Duration, Instant};

use crate::fork::Generation;
use crate::signal::{self, Reason};
use crate::timespec;

const REPEAT: Duration = Duration::from_millis(1);

thread_local! {
    /// A destructor here would take the loader's lock, so [`forget_this_thread`] stands in for one.
    static OWN: Cell<ManuallyDrop<Weak<Timer>>> = const { Cell::new(ManuallyDrop::new(Weak::new())) };
}

/// A timer aimed at the [`Thread`](crate::Thread) that made it. Any thread may set it.
#[derive(Debug)]
pub struct Alarm(Arc<Timer>);

#[derive(Debug)]
struct Timer {
    id: usize,
    /// In a forked child the same id may be a timer of the program's.
    generation: Generation,
    setting: Mutex<Setting>,
}

#[derive(Debug, Default)]
struct Setting {
    due: Option<Instant>,
    /// How many [`Silence`]s there are.
    silences: u32,
}

impl Setting {
    fn rings_at(&self) -> Option<Instant> {
        self.due.filter(|_| self.silences == 0)
    }
}

impl Alarm {
    /// Makes the calling thread's one alarm.
    pub fn for_this_thread() -> io::Result<Self> {
        slowing::prepare();
        let id = signal::timer_for_this_thread(Reason::Alarm)?;
        let timer = Arc::new(Timer {
            id: id as usize,
            generation: Generation::current(),
            setting: Mutex::default(),
        });
        exchange_own(Arc::downgrade(&timer));
        Ok(Self(timer))
    }

    /// Rings after `delay`, or never.
    pub fn set(&self, delay: Option<Duration>) {
        let due = delay.and_then(|delay| Instant::now().checked_add(delay));
        self.0.change(|setting| setting.due = due);
    }
}

impl Timer {
    fn change(&self, change: impl FnOnce(&mut Setting)) {
        if !self.generation.is_current() {
            return;
        }
        let mut setting = self.setting.lock().unwrap_or_else(PoisonError::into_inner);
        let before = setting.rings_at();
        change(&mut setting);
        let first = match setting.rings_at() {
            same if same == before => return,
            None => Duration::ZERO,
            Some(due) => (due - Instant::now()).max(Duration::from_nanos(1)),
        };
        let times = libc::itimerspec {
            it_value: timespec(first),
            it_interval: timespec(REPEAT),
        };
        slowing::set(self.id, &times);
    }
}

impl Drop for Timer {
    fn drop(&mut self) {
        if self.generation.is_current() {
            // SAFETY: the timer exists, and is not used again.
            unsafe { libc::timer_delete(self.id as _) };
        }
    }
}

fn exchange_own(new: Weak<Timer>) -> Weak<Timer> {
    ManuallyDrop::into_inner(OWN.replace(ManuallyDrop::new(new)))
}

pub(crate) fn forget_this_thread() {
    exchange_own(Weak::new());
}

/// Keeps this thread's alarm, if it has one, from failing the program's own waits with `EINTR`.
///
/// It stops the timer. Blocking the signal would hold up a `setuid` in any other thread.
pub(crate) struct Silence(Arc<Timer>);

impl Silence {
    pub(crate) fn begin() -> Option<Self> {
        let own = exchange_own(Weak::new());
        let timer = own.upgrade();
        exchange_own(own);
        let timer = timer?;
        timer.change(|setting| setting.silences += 1);
        Some(Self(timer))
    }
}

impl Drop for Silence {
    fn drop(&mut self) {
        self.0.change(|setting| setting.silences -= 1);
    }
}

/// Makes a system call that this thread's alarm ends with `-EINTR`. The signal has `SA_RESTART`, so
/// the kernel would go back into an ordinary `read`, `write`, `open` or `flock`.
///
/// # Safety
/// Whatever the call does with these arguments must be sound.
pub unsafe fn interruptible_call(number: usize, arguments: [usize; 6]) -> usize {
    let [a, b, c, d, e, f] = arguments;
    let result;
    // SAFETY: these are the registers that `syscall` reads and changes. The caller vouches for the rest.
    unsafe {
        asm!(
            "call {}", sym interruptible_instruction,
            inlateout("rax") number => result,
            in("rdi") a, in("rsi") b, in("rdx") c, in("r10") d, in("r8") e, in("r9") f,
            lateout("rcx") _, lateout("r11") _,
        );
    }
    result
}

/// The one `syscall` whose address the handler knows.
#[unsafe(naked)]
unsafe extern "C" fn interruptible_instruction() {
    naked_asm!(".cfi_startproc", "syscall", "ret", ".cfi_endproc")
}

/// To restart a call, the kernel points the thread back at its instruction. We step over that.
pub(crate) fn cancel_restart(registers: &mut [libc::greg_t; 23]) {
    const INSTRUCTION_SIZE: i64 = 2;
    if registers[libc::REG_RIP as usize] == interruptible_instruction as *const () as i64 {
        registers[libc::REG_RIP as usize] += INSTRUCTION_SIZE;
        registers[libc::REG_RAX as usize] = (-libc::EINTR).into();
    }
}
