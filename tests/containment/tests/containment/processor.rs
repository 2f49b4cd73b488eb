//! Processor features work in a task, or are refused by name.

use std::arch::asm;
use std::sync::atomic::{AtomicI64, AtomicU64, Ordering::Relaxed};

use orbit::{Error, Orbit};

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
