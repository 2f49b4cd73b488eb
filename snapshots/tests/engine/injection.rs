//! Makes chosen system calls fail. These definitions take the place of glibc's for the engine.

use std::cell::Cell;

use libc::c_long;

thread_local! {
    /// How many of this thread's calls succeed first, and how many fail after them.
    static PLAN: Cell<(usize, usize)> = const { Cell::new((0, 0)) };
    static FAILED: Cell<usize> = const { Cell::new(0) };
}

/// Runs `work` with `count` failures after `skip` calls. Says whether there was any.
pub(crate) fn failing<T>(skip: usize, count: usize, work: impl FnOnce() -> T) -> (T, bool) {
    let before = FAILED.get();
    PLAN.set((skip, count));
    let result = work();
    disarm();
    (result, FAILED.get() > before)
}

pub(crate) fn without_failures(work: impl FnOnce()) {
    let plan = PLAN.take();
    work();
    PLAN.set(plan);
}

pub(crate) fn disarm() {
    PLAN.set((0, 0));
}

fn fails_now() -> bool {
    let (skip, count) = PLAN.get();
    let fails = skip == 0 && count > 0;
    PLAN.set((skip.saturating_sub(1), count - usize::from(fails)));
    FAILED.set(FAILED.get() + usize::from(fails));
    fails
}

unsafe fn call(number: c_long, [a, b, c, d, e, f]: [c_long; 6]) -> c_long {
    let result: c_long;
    // SAFETY: it is the call that the caller asked for.
    unsafe {
        std::arch::asm!(
            "syscall", inlateout("rax") number => result, in("rdi") a, in("rsi") b, in("rdx") c,
            in("r10") d, in("r8") e, in("r9") f, out("rcx") _, out("r11") _, options(nostack),
        );
    }
    result
}

#[unsafe(no_mangle)]
unsafe extern "C" fn syscall(
    number: c_long,
    a: c_long,
    b: c_long,
    c: c_long,
    d: c_long,
    e: c_long,
    f: c_long,
) -> c_long {
    let spared = [
        libc::SYS_futex,
        libc::SYS_close,
        libc::SYS_getrandom,
        libc::SYS_gettid,
    ];
    let needs_room = c_long::from(libc::MREMAP_FIXED | libc::MREMAP_DONTUNMAP);
    // SAFETY: these are the calls that the caller asked for, or part of their effect.
    unsafe {
        let result = if spared.contains(&number) || !fails_now() {
            call(number, [a, b, c, d, e, f])
        } else {
            // The kernel unmaps the target before it finds that it lacks the address space.
            if number == libc::SYS_mremap && d & needs_room == needs_room {
                call(libc::SYS_munmap, [e, c, 0, 0, 0, 0]);
            }
            (-libc::ENOMEM).into()
        };
        if !(-4095..0).contains(&result) {
            return result;
        }
        *libc::__errno_location() = -result as i32;
    }
    -1
}

macro_rules! through_syscall {
    ($($name:ident => $number:ident,)*) => {$(
        #[unsafe(no_mangle)]
        unsafe extern "C" fn $name(a: c_long, b: c_long, c: c_long, d: c_long, e: c_long, f: c_long) -> c_long {
            // SAFETY: it is the call that the caller asked for. The kernel ignores the rest.
            unsafe { syscall(libc::$number, a, b, c, d, e, f) }
        }
    )*};
}

through_syscall! {
    mmap => SYS_mmap,
    mremap => SYS_mremap,
    munmap => SYS_munmap,
    mprotect => SYS_mprotect,
    madvise => SYS_madvise,
    munlock => SYS_munlock,
    memfd_create => SYS_memfd_create,
    ftruncate => SYS_ftruncate,
    ioctl => SYS_ioctl,
    lseek => SYS_lseek,
    pread => SYS_pread64,
}
