//! Waking the threads that a freeze or a thaw has stranded on a futex.
//!
//! The kernel finds the sleepers on a futex that is not private by a key: the file and offset while
//! the page is shared, and the address while it is private. A thread that fell asleep before a
//! remapping therefore misses every wake-up after it. `std::future`, robust and process-shared
//! locks, and `pthread_join` all use such futexes.
//!
//! So after a remapping we ask `/proc` what each thread waits for, and signal those that the
//! present key does not reach. The kernel restarts their wait, which reads the word again.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;
use std::{fs, io};

use libc::pid_t;
use orbit_process::heap_bypass::WritePermit;
use orbit_process::signal::{self, Reason};
use orbit_process::threads::{self, State, cpu_time};

/// A running thread may have worked out the old key, and not sleep yet. It is past that once it has
/// run for this long.
const PAST_DOUBT: Duration = Duration::from_millis(20);
const SYS_FUTEX_WAIT: i64 = 455;

static BLIND: AtomicBool = AtomicBool::new(false);

/// False once `/proc` is found missing, as after `chroot`. Areas then stay frozen.
pub(crate) fn can_find_sleepers() -> bool {
    !BLIND.load(Relaxed)
}

/// Asks the question of [`can_find_sleepers`] anew.
pub(crate) fn look_for_proc() {
    BLIND.store(
        fs::exists("/proc/thread-self").is_ok_and(|found| !found),
        Relaxed,
    );
}

/// The threads that may yet fall asleep under an old key, with their processor time at first sight.
pub(crate) type Doubtful = BTreeMap<pid_t, Duration>;

#[derive(Debug, PartialEq, Eq)]
enum Doing {
    Running,
    SleepsOn(usize),
    /// It may sleep on a futex, and there is no telling which.
    Sleeps,
    Other,
}

fn doing(thread: pid_t) -> io::Result<Doing> {
    let read = |name| fs::read_to_string(format!("/proc/self/task/{thread}/{name}"));
    let call = match read("syscall") {
        // After a change of user, only root may read that.
        Err(error) if error.kind() == io::ErrorKind::PermissionDenied => None,
        call => Some(call?),
    };
    if let Some(doing) = call.as_deref().and_then(parse) {
        return Ok(doing);
    }
    let place = read("wchan").unwrap_or_default();
    Ok(match place.as_str() {
        // Those are the answers for a running thread, and from a kernel without symbols.
        "" | "0" => match threads::state(thread)? {
            State::Running | State::Blocked => Doing::Running,
            State::Asleep => Doing::Sleeps,
            State::Inert => Doing::Other,
        },
        _ if place.contains("futex") || place.contains("rt_mutex") => Doing::Sleeps,
        _ => Doing::Other,
    })
}

/// Reads a thread's system call and arguments. A restarted call does not say which it was.
fn parse(text: &str) -> Option<Doing> {
    let mut words = text.split_ascii_whitespace();
    let Ok(number) = words.next()?.parse::<i64>() else {
        return Some(Doing::Running);
    };
    let mut argument = || usize::from_str_radix(words.next()?.strip_prefix("0x")?, 16).ok();
    Some(match number {
        libc::SYS_futex => match (argument()?, argument()? & libc::FUTEX_PRIVATE_FLAG as usize) {
            (address, 0) => Doing::SleepsOn(address),
            _ => Doing::Other,
        },
        libc::SYS_futex_waitv | SYS_FUTEX_WAIT => Doing::Sleeps,
        libc::SYS_restart_syscall => return None,
        _ => Doing::Other,
    })
}

/// Wakes the stranded among the `doubtful` threads, or among all after a new remapping. Says whether
/// it could list them.
pub(crate) fn repair(doubtful: &mut Doubtful, remapped: bool) -> bool {
    if remapped {
        match threads::all() {
            Ok(all) => *doubtful = all.filter_map(|id| Some((id, cpu_time(id)?))).collect(),
            Err(error) if error.kind() != io::ErrorKind::NotFound => return false,
            Err(_) => {
                BLIND.store(true, Relaxed);
                threads::all_by_trial().for_each(|id| _ = signal::send(id, Reason::RestartFutex));
            }
        }
    }
    doubtful.retain(|&id, &mut first| {
        let (before, seen, Some(now)) = (cpu_time(id), doing(id), cpu_time(id)) else {
            return false;
        };
        let address = match seen {
            Ok(Doing::SleepsOn(address)) if crate::mapping::is_own(address) => Some(address),
            Ok(Doing::Sleeps) => None,
            Ok(Doing::Running) => return now < first + PAST_DOUBT,
            Ok(_) => return false,
            Err(error) => return error.kind() != io::ErrorKind::NotFound,
        };
        before != Some(now) || !rouse(id, now, address)
    });
    true
}

/// Has a thread that was asleep at processor time `then` wait anew. Says whether it will.
fn rouse(id: pid_t, then: Duration, address: Option<usize>) -> bool {
    // It may write the heap as it wakes.
    let _permit = WritePermit::take();
    // A signal would interrupt whatever the thread goes on to, so it is only for one that cannot be
    // woken. A spurious wake-up is allowed, and tells the two apart.
    if let Some(address) = address {
        // SAFETY: the kernel checks the address, and changes no memory.
        unsafe { libc::syscall(libc::SYS_futex, address, libc::FUTEX_WAKE, i32::MAX) };
        if doing(id).is_ok_and(|doing| doing != Doing::SleepsOn(address)) {
            return true;
        }
    }
    cpu_time(id) != Some(then) || signal::send(id, Reason::RestartFutex)
}
