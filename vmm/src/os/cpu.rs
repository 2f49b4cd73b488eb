//! Which processor a thread runs on, and for how long.

use std::time::Duration;

use orbit_process::Thread;

use super::read_clock;

/// The processor that this thread is on.
pub(crate) fn current_cpu() -> i32 {
    // SAFETY: it has no preconditions.
    unsafe { libc::sched_getcpu() }
}

pub(crate) fn cpu_time(thread: &Thread) -> Duration {
    let mut clock = 0;
    // SAFETY: the thread is neither joined nor detached, so the handle is valid.
    match unsafe { libc::pthread_getcpuclockid(thread.as_pthread(), &mut clock) } {
        0 => read_clock(clock),
        _ => Duration::ZERO,
    }
}

/// Moves the thread off processor `cpu`, and leaves it free to return. Says whether it has
/// another. Under a seccomp filter it stays, since that may kill for the attempt.
pub(crate) fn move_off(thread: &Thread, cpu: i32) -> bool {
    if orbit_process::is_filtered() {
        return false;
    }
    let size = size_of::<libc::cpu_set_t>();
    let Some(cpu) = usize::try_from(cpu).ok().filter(|cpu| *cpu < 8 * size) else {
        return false;
    };
    // SAFETY: the handle is valid, all zeros is an empty set, and `cpu` is within it.
    unsafe {
        let mut allowed: libc::cpu_set_t = std::mem::zeroed();
        libc::pthread_getaffinity_np(thread.as_pthread(), size, &mut allowed);
        let mut others = allowed;
        libc::CPU_CLR(cpu, &mut others);
        libc::CPU_COUNT(&others) > 0
            && libc::pthread_setaffinity_np(thread.as_pthread(), size, &others) == 0
            && libc::pthread_setaffinity_np(thread.as_pthread(), size, &allowed) == 0
    }
}
