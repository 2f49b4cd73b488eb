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
    let thread = thread.as_pthread();
    // SAFETY: the handle is valid, and each set has this size.
    unsafe {
        leave(
            cpu,
            |set| libc::pthread_getaffinity_np(thread, SET_SIZE, set),
            |set| libc::pthread_setaffinity_np(thread, SET_SIZE, set),
        )
    }
}

/// The same for a process of ours.
pub(crate) fn move_process_off(pid: i32, cpu: i32) -> bool {
    // SAFETY: each set has this size.
    unsafe {
        leave(
            cpu,
            |set| libc::sched_getaffinity(pid, SET_SIZE, set),
            |set| libc::sched_setaffinity(pid, SET_SIZE, set),
        )
    }
}

const SET_SIZE: usize = size_of::<libc::cpu_set_t>();

fn leave(
    cpu: i32,
    get: impl FnOnce(&mut libc::cpu_set_t) -> i32,
    set: impl Fn(&libc::cpu_set_t) -> i32,
) -> bool {
    if orbit_process::is_filtered() {
        return false;
    }
    let Some(cpu) = usize::try_from(cpu).ok().filter(|cpu| *cpu < 8 * SET_SIZE) else {
        return false;
    };
    // SAFETY: all zeros is an empty set, and `cpu` is within it.
    unsafe {
        let mut allowed: libc::cpu_set_t = std::mem::zeroed();
        get(&mut allowed);
        let mut others = allowed;
        libc::CPU_CLR(cpu, &mut others);
        libc::CPU_COUNT(&others) > 0 && set(&others) == 0 && set(&allowed) == 0
    }
}
