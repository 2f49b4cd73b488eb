//! Processor features work in a task, or are refused by name.

use std::arch::asm;
use std::sync::atomic::{AtomicI64, AtomicU64, Ordering::Relaxed};

use orbit::{Cause, Error, Orbit};

use crate::support::*;

/// Loads a register, leaves the guest for a system call and a page fault, and stores it again.
macro_rules! round_trip {
    ($copy:literal, $register:literal) => {{
        let (from, mut to) = ([0x5a_u8; 64], [0_u8; 64]);
        let page = map(4 * MIB, libc::PROT_READ, libc::MAP_PRIVATE).wrapping_byte_add(3 * MIB);
        unsafe {
            asm!(
                concat!($copy, " ", $register, ", [r12]"),
                "syscall",
                "mov al, [r14]",
                concat!($copy, " [r13], ", $register),
                in("r12") &from, in("r13") &mut to, in("r14") page, in("rax") libc::SYS_sched_yield,
                clobber_abi("C"),
            )
        };
        to.iter().filter(|byte| **byte == 0x5a).count()
    }};
}

#[test]
fn the_widest_vector_registers_work_and_survive_exits() {
    let orbit = orbit();
    let (copied, width) = if is_x86_feature_detected!("avx512f") {
        (orbit.call((), |()| round_trip!("vmovdqu64", "zmm31")), 64)
    } else if is_x86_feature_detected!("avx") {
        (orbit.call((), |()| round_trip!("vmovdqu", "ymm15")), 32)
    } else {
        (orbit.call((), |()| round_trip!("movdqu", "xmm15")), 16)
    };
    assert_eq!(copied.unwrap(), width);
}

const TRAP_FLAG: u64 = 1 << 8;
const INTERRUPT_FLAG: u64 = 1 << 9;

/// Makes a system call with the flags that lie at `stack`, and returns the flags after it.
fn system_call_with_flags_at(stack: *const u64) -> u64 {
    let flags;
    unsafe {
        asm!(
            "xchg rsp, r12", "popfq", "syscall", "mov rsp, r12",
            "pushfq", "pop rax", "push 0x202", "popfq",
            inout("r12") stack => _, inout("rax") libc::SYS_getpid as u64 => flags,
            out("rcx") _, out("r11") _,
        )
    };
    flags
}

#[test]
fn a_system_call_keeps_the_flags() {
    // Carry, zero, direction, overflow and alignment check.
    for flag in [1, 1 << 6, 1 << 10, 1 << 11, 1 << 18] {
        let after = orbit().call((), move |()| system_call_with_flags_at(&(flag | 0x202)));
        assert_eq!(after.unwrap() & 0x4_0dc1, flag);
    }
}

#[test]
fn the_trap_flag_over_a_system_call_is_a_breakpoint_with_any_stack() {
    let orbit = orbit();
    for is_mapped in [true, false, true] {
        let outcome = orbit.call((), move |()| unsafe {
            let pages = map(8192, libc::PROT_READ | libc::PROT_WRITE, libc::MAP_PRIVATE);
            let stack = pages.byte_add(4096).cast::<u64>();
            stack.write(TRAP_FLAG | 0x202);
            if !is_mapped {
                libc::munmap(pages, 4096);
            }
            system_call_with_flags_at(stack)
        });
        assert_eq!(cause(outcome), Cause::Breakpoint);
        assert_works(&orbit);
    }
}

#[test]
fn a_task_starts_with_the_interrupt_flag_of_any_process() {
    let flags = orbit().call((), |()| unsafe {
        let flags: u64;
        asm!("pushfq", "pop {}", out(reg) flags);
        flags
    });
    assert_ne!(flags.unwrap() & INTERRUPT_FLAG, 0);
}

#[test]
fn segment_bases_survive_exits() {
    let bases = orbit().call((), |()| unsafe {
        let page = map(4 * MIB, libc::PROT_READ, libc::MAP_PRIVATE).byte_add(3 * MIB);
        let (before, after, other): (u64, u64, u64);
        asm!(
            "rdfsbase {before}", "wrgsbase {page}",
            "syscall", "mov al, gs:[0]",
            "rdfsbase {after}", "rdgsbase {other}",
            page = in(reg) page, before = out(reg) before, after = out(reg) after,
            other = out(reg) other, inout("rax") libc::SYS_getpid => _, out("rcx") _, out("r11") _,
        );
        [(before, after), (page as u64, other)]
    });
    for (before, after) in bases.unwrap() {
        assert!(before != 0 && before == after, "{before:#x} {after:#x}");
    }
}

/// Few machines have AMX or shadow stacks. This makes `arch_prctl` on this thread answer `ANSWER` to
/// the request `ASKED`, as their kernels would, and zero to any other.
fn imitate_arch_prctl() {
    extern "C" fn answer(_: i32, _: *mut libc::siginfo_t, context: &mut libc::ucontext_t) {
        let registers = &mut context.uc_mcontext.gregs;
        if registers[libc::REG_RDI as usize] == ASKED.load(Relaxed) {
            unsafe { *(registers[libc::REG_RSI as usize] as *mut u64) = ANSWER.load(Relaxed) };
        }
        registers[libc::REG_RAX as usize] = 0;
    }
    unsafe {
        let mut action: libc::sigaction = std::mem::zeroed();
        (action.sa_sigaction, action.sa_flags) = (answer as *const () as usize, libc::SA_SIGINFO);
        libc::sigaction(libc::SIGSYS, &action, std::ptr::null_mut());
        let mut filter = [
            libc::BPF_STMT((libc::BPF_LD | libc::BPF_W | libc::BPF_ABS) as u16, 0),
            libc::BPF_JUMP(
                (libc::BPF_JMP | libc::BPF_JEQ) as u16,
                libc::SYS_arch_prctl as u32,
                0,
                1,
            ),
            libc::BPF_STMT(libc::BPF_RET as u16, libc::SECCOMP_RET_TRAP),
            libc::BPF_STMT(libc::BPF_RET as u16, libc::SECCOMP_RET_ALLOW),
        ];
        let program = libc::sock_fprog {
            len: 4,
            filter: filter.as_mut_ptr(),
        };
        assert_eq!(libc::prctl(libc::PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0), 0);
        assert_eq!(
            libc::prctl(libc::PR_SET_SECCOMP, libc::SECCOMP_MODE_FILTER, &program),
            0
        );
    }
}

static ASKED: AtomicI64 = AtomicI64::new(0);
static ANSWER: AtomicU64 = AtomicU64::new(0);

#[test]
fn amx_and_shadow_stacks_are_refused_by_name() {
    fresh(|| {
        imitate_arch_prctl();
        for (request, bits, name) in [(0x1022, 0x6_02e7, "AMX"), (0x5005, 1, "shadow stacks")] {
            ASKED.store(request, Relaxed);
            ANSWER.store(bits, Relaxed);
            let error = Orbit::builder("refused").spawn().unwrap_err();
            assert!(
                matches!(&error, Error::Unsupported(why) if why.contains(name)),
                "{error}"
            );
        }
        ANSWER.store(0, Relaxed);
        assert_works(&orbit());
    });
}
