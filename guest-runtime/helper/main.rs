//! The helper's ELF: a signal handler that hands each of the task's stops to the VMM.
//!
//! It has no writable data. `build.rs` compiles it on its own.
#![no_std]
#![no_main]

#[allow(dead_code, unreachable_pub)]
#[path = "../src/abi.rs"]
mod abi;
mod filter;
#[allow(dead_code, unreachable_pub)]
#[path = "../src/gate.rs"]
mod gate;
#[allow(dead_code, unreachable_pub)]
#[path = "../src/helper.rs"]
mod helper;
mod linux;
mod setup;

use core::arch::{asm, global_asm, x86_64::_rdtsc};
use core::hint::spin_loop;
use core::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};

use helper::{Command, Control, Frame, action, fd, kernel, turn};
use linux::*;

global_asm!(
    r#"
    .text
    .globl _start, on_signal, return_from_signal
_start:
    mov ${mmap}, %eax
    movabs ${control}, %rdi
    mov ${size}, %esi
    mov $3, %edx
    mov ${shared}, %r10d
    mov ${memory}, %r8d
    xor %r9d, %r9d
    syscall
    lea {size}(%rax), %rsp
    call {set_up}

on_signal:
    // The task may have turned on alignment checks.
    pushq $0x202
    popfq
    jmp {handle}

return_from_signal:
    mov ${sigreturn}, %eax
    syscall
    ud2
    "#,
    mmap = const MMAP,
    control = const helper::CONTROL,
    size = const helper::END - helper::CONTROL,
    shared = const MAP_SHARED | MAP_FIXED,
    memory = const fd::MEMORY,
    set_up = sym setup::set_up,
    handle = sym handle,
    sigreturn = const SIGRETURN,
    options(att_syntax),
);

fn control() -> &'static Control {
    // SAFETY: `_start` has mapped the record, which holds only atomics.
    unsafe { &*(helper::CONTROL as *const Control) }
}

fn exit() -> ! {
    loop {
        // SAFETY: the call takes no pointer.
        unsafe { kernel(EXIT_GROUP, [1]) };
    }
}

fn ticks() -> u64 {
    // SAFETY: every x86-64 processor has the instruction.
    unsafe { _rdtsc() }
}

/// Linux keeps the processor's number in the limit of a segment.
fn note_cpu() -> i32 {
    let mut limit = -1_i32;
    // SAFETY: the instruction only reads a descriptor, and changes nothing if it cannot.
    unsafe { asm!("lsl {:e}, {:e}", inout(reg) limit, in(reg) 0x7b, options(nomem, nostack)) };
    let (cpu, known) = (limit & 0xfff, &control().helper_cpu);
    if known.load(Relaxed) != cpu {
        known.store(cpu, Relaxed);
    }
    cpu
}

/// # Safety
///
/// The pointers are the kernel's. The VMM writes the frame, so no reference covers it.
unsafe extern "C" fn handle(signal: u32, info: &Info, frame: *mut Frame) {
    let (control, mut signal) = (control(), u64::from(signal));
    // SAFETY: as the caller promises.
    let registers = unsafe { &raw mut (*frame).registers }.cast::<u64>();
    let mut is_idle = false;
    match signal {
        SIGIO => {
            while receive(fd::CHANNEL).0 > 0 {}
            if control.interrupt.load(Acquire) == 0 {
                return;
            }
        }
        // Another process has sent it.
        _ if info.code <= 0 => return,
        // A guest has no 32-bit system calls, and gets a protection fault.
        SIGSYS if u64::from(info.architecture) != helper::X86_64 => {
            // SAFETY: it is one of the frame's registers.
            unsafe { registers.add(TRAP_NUMBER).write_volatile(13) };
            signal = SIGSEGV;
        }
        // SAFETY: these are the frame's registers.
        SIGSYS => unsafe {
            is_idle = registers.add(RAX).read_volatile() == abi::hypercall::IDLE;
            if control.relays.load(Relaxed) != 0 && relay(registers) {
                return;
            }
        },
        _ => {}
    }

    let (fs, gs): (u64, u64);
    // SAFETY: the VMM has checked that the processor has these instructions.
    unsafe { asm!("rdfsbase {}", "rdgsbase {}", out(reg) fs, out(reg) gs) };
    control.bases[0].store(fs, Relaxed);
    control.bases[1].store(gs, Relaxed);
    control.signal.store(signal as u32, Relaxed);
    control.frame.store(frame as u64, Relaxed);
    loop {
        take_turns(!is_idle);
        if carry_out_commands() && control.resume.load(Relaxed) != 0 {
            break;
        }
    }
    let (fs, gs) = (
        control.bases[0].load(Relaxed),
        control.bases[1].load(Relaxed),
    );
    // SAFETY: as above, and our own code uses neither base.
    unsafe { asm!("wrfsbase {}", "wrgsbase {}", in(reg) fs, in(reg) gs) };
}

/// Offers a system call to a caller that polls, as a guest's entry stub does. Says if it was answered.
///
/// # Safety
///
/// `registers` are those of a frame, and the mailbox is mapped.
unsafe fn relay(registers: *mut u64) -> bool {
    // SAFETY: as the caller promises.
    let (request, relay) = unsafe { (gate::request(), &gate::reply().relay) };
    let polls = request.relay_polls.0.load(Relaxed);
    if polls == 0 {
        relay.state.store(abi::Relay::IDLE, Relaxed);
        return false;
    }
    // SAFETY: as the caller promises.
    let read = |place| unsafe { registers.add(place).read_volatile() };
    relay.value.store(read(RAX), Relaxed);
    for (word, place) in relay.arguments.iter().zip(&ARGUMENTS) {
        word.store(read(*place), Relaxed);
    }
    relay.state.store(abi::Relay::ASKED, Release);
    for _ in 0..polls {
        match relay.state.load(Acquire) {
            abi::Relay::IDLE => break,
            abi::Relay::ANSWERED => {
                // SAFETY: as the caller promises.
                unsafe { registers.add(RAX).write_volatile(relay.value.load(Relaxed)) };
                return true;
            }
            _ => spin_loop(),
        }
    }
    false
}

/// Gives the VMM its turn, and waits for ours.
fn take_turns(may_poll: bool) {
    const WAIT: u64 = 0;
    const WAKE: u64 = 1;
    let (control, cpu) = (control(), note_cpu());
    // On the VMM's processor, polling would only keep it from running.
    let may_poll = may_poll && control.vmm_cpu.load(Relaxed) != cpu;
    let allowance = control.poll_ticks.load(Relaxed) * u64::from(may_poll);
    let (word, asleep) = (&control.turn, turn::VMM | turn::SLEEPER);
    // SAFETY: the kernel only reads the word.
    let futex =
        |what, value: u32| unsafe { kernel(FUTEX, [word.as_ptr() as u64, what, value.into()]) };
    match word.fetch_update(AcqRel, Acquire, |old| {
        (old != turn::GONE).then_some(turn::VMM)
    }) {
        Ok(turn::HELPER) => {}
        Ok(_) => _ = futex(WAKE, 1),
        Err(_) => exit(),
    }
    let since = ticks();
    while word.load(Relaxed) == turn::VMM && ticks().wrapping_sub(since) < allowance {
        spin_loop();
    }
    let _ = word.compare_exchange(turn::VMM, asleep, Relaxed, Relaxed);
    while word.load(Acquire) == asleep {
        futex(WAIT, asleep);
    }
    if word.load(Acquire) & !turn::SLEEPER != turn::HELPER {
        exit();
    }
    note_cpu();
}

/// Says whether all succeeded. Those after a failure are still carried out, and use up their files.
fn carry_out_commands() -> bool {
    let (control, mut errno) = (control(), 0);
    for command in (control.commands.iter()).take(control.count.load(Relaxed) as usize) {
        let result = carry_out(command);
        if result < 0 && errno == 0 {
            errno = result.unsigned_abs() as u32;
            control.errno.store(errno, Relaxed);
        }
    }
    errno == 0
}

fn carry_out(command: &Command) -> i64 {
    let (start, size) = (command.start.load(Relaxed), command.size.load(Relaxed));
    let protection = command.protection.load(Relaxed);
    let map = |sharing, file| {
        let (flags, at) = (MAP_FIXED | MAP_NORESERVE, command.position.load(Relaxed));
        // SAFETY: the VMM names only addresses of the task's.
        unsafe { kernel(MMAP, [start, size, protection, sharing | flags, file, at]) }
    };
    let sharing = match command.action.load(Relaxed) {
        action::MAP_OWN => return map(MAP_SHARED, fd::MEMORY),
        action::MAP_PRIVATE => MAP_PRIVATE,
        action::MAP_SHARED => MAP_SHARED,
        action::MOVE => {
            let from = command.position.load(Relaxed);
            // SAFETY: as above.
            return unsafe { kernel(MREMAP, [from, size, size, MREMAP_TO_FIXED, start]) };
        }
        // SAFETY: as above.
        action::PROTECT => return unsafe { kernel(MPROTECT, [start, size, protection]) },
        // SAFETY: as above.
        _ => return unsafe { kernel(MUNMAP, [start, size]) },
    };
    // An interrupt that came too late may be ahead of the files.
    let files = loop {
        match receive(fd::CHANNEL) {
            (1.., None) => {}
            (_, Some(files)) => break files,
            _ => return -EMFILE,
        }
    };
    let result = map(sharing, files[usize::from(sharing == MAP_PRIVATE)].into());
    for file in files {
        // SAFETY: the descriptor has just arrived.
        unsafe { kernel(CLOSE, [file.into()]) };
    }
    result
}

/// Takes a message without waiting. Returns its size or a negated `errno`, and its two files if it has any.
fn receive(socket: u64) -> (i64, Option<[u32; 2]>) {
    const DONTWAIT: u64 = 0x40;
    let (mut byte, mut rights) = (0_u8, [0_u64; 3]);
    let vector = [&raw mut byte as u64, 1];
    let (vector, room) = (vector.as_ptr() as u64, size_of_val(&rights) as u64);
    let mut message = [0, 0, vector, 1, rights.as_mut_ptr() as u64, room, 0];
    // SAFETY: the words are a `msghdr`, whose buffers have the sizes that it gives.
    let size = unsafe { kernel(RECVMSG, [socket, message.as_mut_ptr() as u64, DONTWAIT]) };
    let files = [rights[2] as u32, (rights[2] >> 32) as u32];
    (size, (rights[0] == room).then_some(files))
}

#[panic_handler]
fn panic(_: &core::panic::PanicInfo<'_>) -> ! {
    exit()
}
