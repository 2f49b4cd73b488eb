//! The descriptor tables and special registers that put a processor in ring 3 of long mode.

use std::ops::Range;

use kvm_bindings::{kvm_dtable, kvm_segment, kvm_sregs};
use orbit_guest_runtime::abi;

use crate::machine::System;

/// Protection, paging and write protection, with native floating point.
const CR0: u64 = 0x8005_0033;
/// PAE, SSE with its exceptions, FSGSBASE and XSAVE.
const CR4: u64 = 0x0005_0620;
/// `syscall`, long mode and no-execute pages.
const EFER: u64 = 0xd01;

const KERNEL_CODE: u16 = 0x10;
const KERNEL_STACK: u16 = 0x18;
const USER_STACK: u16 = 0x2b;
const USER_CODE: u16 = 0x33;
const TASK_SELECTOR: u16 = 0x40;

const GDT: Range<u64> = abi::TABLES..abi::TABLES + 80;
const IDT: Range<u64> = abi::TABLES + 0x100..abi::TABLES + 0x100 + 32 * 16;
/// The task state, and then an I/O bitmap for 32 ports with its closing byte.
const TSS: Range<u64> = abi::TABLES + 0x400..abi::TABLES + 0x400 + 104 + 5;
const _: () = assert!(TSS.end + 8 <= abi::TABLES + abi::PAGE);

/// The selectors that `sysret` and `syscall` load.
pub(super) const STAR: u64 = (USER_STACK as u64 - 8) << 48 | (KERNEL_CODE as u64) << 32;

pub(super) fn write_tables(system: &System) {
    let put = |address: u64, word: u64| system.slice(address..address + 8).copy_from(&[word]);
    for (selector, descriptor) in [
        (KERNEL_CODE, 0x00af_9b00_0000_ffff),
        (KERNEL_STACK, 0x00cf_9300_0000_ffff),
        (USER_STACK, 0x00cf_f300_0000_ffff),
        (USER_CODE, 0x00af_fb00_0000_ffff),
    ] {
        put(GDT.start + u64::from(selector & !7), descriptor);
    }
    for (vector, gate) in (0..).zip(IDT.step_by(16)) {
        let stub = abi::TRAPS + vector * abi::TRAP_SIZE;
        // An interrupt gate. Only `int3` may be raised from ring 3. Each names the first
        // interrupt stack, because `syscall` enters ring 0 on the task's stack.
        let kind = if vector == 3 { 0xee01 } else { 0x8e01 };
        put(
            gate,
            stub & 0xffff | u64::from(KERNEL_CODE) << 16 | kind << 32 | (stub >> 16 & 0xffff) << 48,
        );
        put(gate + 8, stub >> 32);
    }
    put(TSS.start + 4, abi::TRAP_STACK_TOP);
    put(TSS.start + 36, abi::TRAP_STACK_TOP);
    put(TSS.start + 96, 104 << 48);
    // kvm_pvm runs the system call stub in ring 3, and forgets IOPL.
    put(TSS.start + 104, !(1 << abi::PORT));
}

pub(super) fn special_registers(reset: kvm_sregs) -> kvm_sregs {
    let flat = kvm_segment {
        limit: u32::MAX,
        present: 1,
        dpl: 3,
        s: 1,
        g: 1,
        ..Default::default()
    };
    // `iretq` to ring 3 empties a segment register of ring 0, and the thread pointer with it.
    let data = kvm_segment {
        type_: 3,
        db: 1,
        ..flat
    };
    let table = |range: Range<u64>| kvm_dtable {
        base: range.start,
        limit: (range.end - range.start - 1) as u16,
        ..Default::default()
    };
    kvm_sregs {
        cr0: CR0,
        cr3: 0,
        cr4: CR4,
        efer: EFER,
        cs: kvm_segment {
            selector: USER_CODE,
            type_: 11,
            l: 1,
            ..flat
        },
        ss: kvm_segment {
            selector: USER_STACK,
            ..data
        },
        ds: data,
        es: data,
        fs: data,
        gs: data,
        tr: kvm_segment {
            base: TSS.start,
            limit: table(TSS).limit.into(),
            selector: TASK_SELECTOR,
            type_: 11,
            present: 1,
            ..Default::default()
        },
        gdt: table(GDT),
        idt: table(IDT),
        ..reset
    }
}
