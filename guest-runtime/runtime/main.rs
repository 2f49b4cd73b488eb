//! The guest's ELF: exception stubs, the system call entry, the call loop and the clock.
//!
//! It has no writable data. `build.rs` compiles it on its own.
#![no_std]
#![no_main]

#[allow(dead_code, unreachable_pub)]
#[path = "../src/abi.rs"]
mod abi;
mod clock;
#[allow(dead_code, unreachable_pub)]
#[path = "../src/gate.rs"]
mod gate;

use core::arch::{asm, global_asm, x86_64::_rdtsc};
use core::mem::offset_of;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};

// Ring 0 is emulated on kvm_pvm, where SSE kills the guest, so all of it is here in assembly.
// Each stub leaves the same frame: CR2, RAX, error code, RIP, CS, RFLAGS, RSP, SS.
global_asm!(
    r#"
    .section .traps, "ax"
    .set vector, 0
    .rept 32
    .balign {trap_size}
    .if ((0x60227d00 >> vector) & 1) == 0
    push $0
    .endif
    push %rax
    mov %cr2, %rax
    push %rax
    out %al, ${port}
    jmp resume
    .set vector, vector + 1
    .endr
resume:
    pop %rax
    pop %rax
    add $8, %rsp
    iretq

    .section .stubs, "ax"
    // None of this may change the flags, which `kvm_pvm` would not bring back, or use the stack.
    mov %rcx, resume_at(%rip)
    mov relay_polls(%rip), %rcx
    jrcxz unattended
    mov %rcx, polls_left(%rip)
    mov %rax, value(%rip)
    .set place, 0
    .irp register, rdi, rsi, rdx, r10, r8, r9
    mov %\register, arguments + place(%rip)
    .set place, place + 8
    .endr
    movq ${asked}, state(%rip)
    jmp look
unattended:
    movq $0, state(%rip)
    jmp give_up
look:
    mov state(%rip), %rcx
    jrcxz give_up
    loop wait_on
    mov value(%rip), %rax
    mov resume_at(%rip), %rcx
    jmp *syscall_return(%rip)
wait_on:
    pause
    mov polls_left(%rip), %rcx
    lea -1(%rcx), %rcx
    mov %rcx, polls_left(%rip)
    jrcxz give_up
    jmp look
give_up:
    mov resume_at(%rip), %rcx
    jmp leave_guest
    .org {exit}
leave_guest:
    out %al, ${port}
    jmp *syscall_return(%rip)
    .balign 16
    sysretq
    .balign 16
    jmp *%rcx
    .balign 16
    jmp {clock_gettime}
    .balign 16
    jmp {gettimeofday}
    .balign 16
    jmp {time}

    .set syscall_return, runtime_base + {syscall_return}
    .set relay_polls, runtime_base + {relay_polls}
    .set state, runtime_base + {relay} + {state}
    .set value, runtime_base + {relay} + {value}
    .set arguments, runtime_base + {relay} + {arguments}
    .set resume_at, runtime_base + {relay} + {resume}
    .set polls_left, runtime_base + {relay} + {polls_left}

    .text
    .globl _start
_start:
    fninit
    push $0x1f80
    ldmxcsr (%rsp)
    pop %rax
    call {serve}
    "#,
    trap_size = const abi::TRAP_SIZE,
    port = const abi::PORT,
    syscall_return = const abi::REQUEST - abi::BASE + offset_of!(abi::Request, syscall_return) as u64,
    relay_polls = const abi::REQUEST - abi::BASE + offset_of!(abi::Request, relay_polls) as u64,
    relay = const abi::REPLY - abi::BASE + offset_of!(abi::Reply, relay) as u64,
    state = const offset_of!(abi::Relay, state),
    value = const offset_of!(abi::Relay, value),
    arguments = const offset_of!(abi::Relay, arguments),
    resume = const offset_of!(abi::Relay, resume),
    polls_left = const offset_of!(abi::Relay, polls_left),
    asked = const abi::Relay::ASKED,
    exit = const abi::SYSCALL_EXIT - abi::SYSCALL_ENTRY,
    clock_gettime = sym clock::clock_gettime,
    gettimeofday = sym clock::gettimeofday,
    time = sym clock::time,
    serve = sym serve,
    options(att_syntax),
);

const _: () = assert!(abi::Relay::IDLE == 0 && abi::Relay::ANSWERED == 1);

fn ticks() -> u64 {
    // SAFETY: ring 3 may read the counter, since CR4.TSD is clear.
    unsafe { _rdtsc() }
}

/// Runs calls for ever.
extern "C" fn serve() -> ! {
    // SAFETY: this is the guest.
    let (request, reply) = unsafe { (gate::request(), gate::reply()) };
    let mut last = 0;
    loop {
        wait_for_call(request, last);
        // This fetches the reply's cache line from the caller while the task runs.
        reply.value.store(0, Relaxed);
        // SAFETY: the host stores an `Entry` there, and the task cannot write the request.
        let entry: abi::Entry = unsafe { core::mem::transmute(request.entry.load(Relaxed)) };
        // SAFETY: the host pairs each entry with its parameter.
        let value = unsafe { entry(request.function.load(Relaxed)) };
        // Read again, since a task that smashed its stack would have changed a saved copy, and the
        // call would then run twice.
        last = request.ticket.load(Relaxed);
        reply.value.store(value.cast_unsigned(), Relaxed);
        reply.done.store(last, Release);
    }
}

/// Polls for as long as the host allows, and then leaves the guest until there is news.
fn wait_for_call(request: &abi::Request, last: u64) {
    let mut since = ticks();
    loop {
        // Reading the counter takes as long as a pause, and would delay the call that it falls on.
        for _ in 0..16 {
            if request.ticket.load(Acquire) != last {
                return;
            }
            core::hint::spin_loop();
        }
        if ticks().wrapping_sub(since) >= request.poll_ticks.load(Relaxed)
            && request.ticket.load(Acquire) == last
        {
            // SAFETY: this is the guest, and the request takes no pointer.
            unsafe { gate::call(abi::hypercall::IDLE, [0; 6]) };
            since = ticks();
        }
    }
}

#[panic_handler]
fn panic(_: &core::panic::PanicInfo<'_>) -> ! {
    // SAFETY: the instruction only raises an exception, which ends the call.
    unsafe { asm!("ud2", options(noreturn)) }
}
