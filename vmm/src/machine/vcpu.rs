//! The guest's one processor: its set-up, and what its exits mean.

mod debug;

use std::sync::{Arc, atomic::Ordering};

use kvm_bindings::{
    CpuId, Msrs, kvm_device_attr, kvm_dtable, kvm_msr_entry, kvm_regs, kvm_segment, kvm_sregs,
    kvm_xcrs,
};
use kvm_ioctls::{SyncReg, VcpuExit, VcpuFd, VmFd};
use orbit_guest_runtime::abi;
use vm_memory::Bytes;

use super::Handle;
use super::system::{self, System};
use crate::crash::Registers;
use crate::os::Mapping;
use crate::{Error, PAGE, Result};

/// Protection, paging and write protection, with native floating point.
const CR0: u64 = 0x8005_0033;
/// PAE, SSE with its exceptions, FSGSBASE and XSAVE.
const CR4: u64 = 0x0005_0620;
/// `syscall`, long mode and no-execute pages.
const EFER: u64 = 0xd01;
const MSR_STAR: u32 = 0xc000_0081;
const MSR_LSTAR: u32 = 0xc000_0082;
const MSR_FMASK: u32 = 0xc000_0084;
/// The flags that are set in any process: interrupts, of which a guest has none, and bit 1.
const FIXED_FLAGS: u64 = 0x202;
/// The flags that `syscall` keeps out of ring 0: trap, direction, nested task and alignment check.
const MASKED_FLAGS: u64 = 0x4_4500;

/// An exception that the guest raised.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Trap {
    pub(crate) vector: u8,
    pub(crate) error_code: u64,
    /// The address of the last page fault.
    pub(crate) address: u64,
}

/// Why the guest stopped.
#[derive(Debug)]
pub(crate) enum Exit {
    SystemCall {
        number: u64,
        arguments: [u64; 6],
    },
    /// Running on retries the instruction.
    Trap(Trap),
    /// The alarm rang.
    Interrupted,
    /// It used an I/O port.
    Port,
    /// The host cannot supply a page that the guest has mapped.
    BusError,
    /// The processor cannot go on.
    Broken,
}

/// What the exception stubs leave on their stack.
#[derive(Clone, Copy, Debug)]
struct TrapFrame([u64; 8]);

impl TrapFrame {
    const ADDRESS: usize = 0;
    const RAX: usize = 1;
    const ERROR_CODE: usize = 2;
    const RIP: usize = 3;
    const RFLAGS: usize = 5;
    const RSP: usize = 6;
}

#[derive(Debug)]
pub(crate) struct Vcpu {
    fd: Handle<VcpuFd>,
    /// The record that KVM shares with us, which `fd` points into.
    _run: Mapping,
    system: Arc<System>,
    /// The special registers of a new guest.
    initial: kvm_sregs,
    vector_state: u64,
    root: u64,
    /// KVM is half way through emulating an instruction.
    emulating: bool,
    ticks_per_milli: u64,
    shares_counter: bool,
}

fn failed(error: impl Into<std::io::Error>) -> Error {
    Error::os("set up the guest's processor", error)
}

impl Vcpu {
    pub(super) fn new(
        vm: &VmFd,
        cpuid: &CpuId,
        vector_state: u64,
        system: Arc<System>,
    ) -> Result<Self> {
        vmm_sys_util::ioctl_io_nr!(KVM_CREATE_VCPU, kvm_bindings::KVMIO, 0x41);
        // SAFETY: the request takes a number, and makes a descriptor for a processor.
        let handle = unsafe {
            let create = || vmm_sys_util::ioctl::ioctl_with_val(vm, KVM_CREATE_VCPU(), 0);
            Handle::new(create, |raw| vm.create_vcpu_from_rawfd(raw))
        };
        let mut handle = handle.map_err(failed)?;
        let start = std::ptr::from_mut(handle.memory().get_kvm_run()) as u64;
        // SAFETY: the wrapper has just mapped this, and never unmaps it.
        let run = unsafe { Mapping::adopt(start, vm.run_size() as u64) };
        // A child that kept the mapping would keep the whole VM alive.
        let run = run.not_inherited();
        handle.memory().set_sync_valid_reg(SyncReg::Register);

        let fd = handle.get()?;
        fd.set_cpuid2(cpuid).map_err(failed)?;
        let initial = special_registers(fd.get_sregs().map_err(failed)?);
        let rate = fd.get_tsc_khz().ok().filter(|rate| *rate > 0);
        Ok(Self {
            shares_counter: rate.is_some() && clear_counter_offset(fd),
            ticks_per_milli: rate.map_or(2_500_000, u64::from),
            fd: handle,
            _run: run,
            system,
            initial,
            vector_state,
            root: 0,
            emulating: false,
        })
    }

    pub(super) fn is_lost(&self) -> bool {
        self.fd.get().is_err()
    }

    /// The rate of the time-stamp counter.
    pub(crate) fn ticks_per_milli(&self) -> u64 {
        self.ticks_per_milli
    }

    /// Whether the guest's counter is the host's.
    pub(crate) fn shares_counter(&self) -> bool {
        self.shares_counter
    }

    /// Sets all of the processor's state, since `kvm_amd` resets it after a triple fault.
    pub(super) fn start(&mut self, root: u64, thread_pointer: u64) -> Result<()> {
        // KVM would finish the old instruction on the new registers.
        let fd = self.fd.unverified()?;
        fd.set_kvm_immediate_exit(1);
        while self.emulating {
            self.emulating = matches!(
                fd.run(),
                Ok(VcpuExit::MmioRead(..) | VcpuExit::MmioWrite(..))
            );
        }
        fd.set_kvm_immediate_exit(0);

        let mut special = self.initial;
        (special.cr3, special.fs.base, self.root) = (root, thread_pointer, root);
        self.fd.get()?.set_sregs(&special).map_err(failed)?;
        self.set_system_call_entry()?;
        let mut extended = kvm_xcrs {
            nr_xcrs: 1,
            ..Default::default()
        };
        extended.xcrs[0].value = self.vector_state;
        self.fd.get()?.set_xcrs(&extended).map_err(failed)?;
        self.fd
            .get()?
            .set_vcpu_events(&Default::default())
            .map_err(failed)?;
        *self.registers_mut() = kvm_regs {
            rip: self.system.entry(),
            rsp: abi::STACK_TOP,
            rflags: FIXED_FLAGS,
            ..Default::default()
        };
        Ok(())
    }

    fn set_system_call_entry(&self) -> Result<()> {
        let selectors =
            u64::from(system::USER_STACK - 8) << 48 | u64::from(system::KERNEL_CODE) << 32;
        // Only `sysret` brings the flags back, and a stub in ring 3 needs no shield from them.
        let way_back = self.system.request().syscall_return.load(Ordering::Relaxed);
        let in_ring_0 = way_back == abi::RETURN_FROM_RING_0;
        let entries = [
            (MSR_STAR, selectors),
            (MSR_LSTAR, abi::SYSCALL_ENTRY),
            (MSR_FMASK, if in_ring_0 { MASKED_FLAGS } else { 0 }),
        ]
        .map(|(index, data)| kvm_msr_entry {
            index,
            data,
            ..Default::default()
        });
        let refused = || failed(kvm_ioctls::Error::new(libc::EINVAL));
        let list = Msrs::from_entries(&entries).map_err(|_| refused())?;
        let taken = self.fd.get()?.set_msrs(&list).map_err(failed)?;
        (taken == entries.len()).then_some(()).ok_or_else(refused)
    }

    pub(super) fn set_root(&mut self, root: u64) -> Result<()> {
        if root != self.root {
            let special = kvm_sregs {
                cr3: root,
                ..self.fd.get()?.get_sregs().map_err(failed)?
            };
            self.fd.get()?.set_sregs(&special).map_err(failed)?;
            self.root = root;
        }
        Ok(())
    }

    fn registers(&mut self) -> kvm_regs {
        self.fd.memory().sync_regs_mut().regs
    }

    fn registers_mut(&mut self) -> &mut kvm_regs {
        self.fd.memory().set_sync_dirty_reg(SyncReg::Register);
        &mut self.fd.memory().sync_regs_mut().regs
    }

    /// Sets the answer to the system call that the guest stopped for.
    pub(crate) fn answer(&mut self, value: i64) {
        self.registers_mut().rax = value.cast_unsigned();
    }

    pub(super) fn run(&mut self) -> Result<Exit> {
        // Only another KVM processor would obey this request, so checking can wait for a failure.
        let fd = self.fd.unverified()?;
        // A device that ignores the request must not leave the last exit standing.
        fd.get_kvm_run().exit_reason = kvm_bindings::KVM_EXIT_UNKNOWN;
        let exit = match fd.run() {
            Ok(VcpuExit::IoOut(abi::PORT, _)) => return self.classify(),
            Ok(VcpuExit::Intr) => return Ok(Exit::Interrupted),
            Ok(exit) => {
                let port = matches!(exit, VcpuExit::IoIn(..) | VcpuExit::IoOut(..));
                self.emulating = true;
                Ok(if port { Exit::Port } else { Exit::Broken })
            }
            Err(error) => match error.errno() {
                libc::EINTR | libc::EAGAIN => return Ok(Exit::Interrupted),
                libc::EFAULT | libc::EHWPOISON => Ok(Exit::BusError),
                _ => Err(Error::os("run the guest", error)),
            },
        };
        self.fd.get().and(exit)
    }

    fn classify(&mut self) -> Result<Exit> {
        let r = self.registers();
        if in_system_call(&r) {
            let way_back = &self.system.request().syscall_return;
            if way_back.load(Ordering::Relaxed) == 0 {
                // The first system call is the runtime's own, and shows which kind of KVM this is.
                let in_ring_0 = self.fd.get()?.get_sregs().map_err(failed)?.cs.selector & 3 == 0;
                way_back.store(
                    if in_ring_0 {
                        abi::RETURN_FROM_RING_0
                    } else {
                        abi::RETURN_FROM_RING_3
                    },
                    Ordering::Relaxed,
                );
                self.set_system_call_entry()?;
            }
            return Ok(Exit::SystemCall {
                number: r.rax,
                arguments: [r.rdi, r.rsi, r.rdx, r.r10, r.r8, r.r9],
            });
        }
        Ok(match self.trap_frame(&r) {
            Some(TrapFrame(frame)) => Exit::Trap(Trap {
                vector: ((r.rip - abi::TRAPS) / abi::TRAP_SIZE) as u8,
                error_code: frame[TrapFrame::ERROR_CODE],
                address: frame[TrapFrame::ADDRESS],
            }),
            None => {
                self.emulating = true;
                Exit::Port
            }
        })
    }

    fn trap_frame(&self, registers: &kvm_regs) -> Option<TrapFrame> {
        let stack = abi::TRAP_STACK_TOP - PAGE..abi::TRAP_STACK_TOP;
        if !(abi::TRAPS..abi::TEXT).contains(&registers.rip) || !stack.contains(&registers.rsp) {
            return None;
        }
        // Ring 0 does not fault, so the frame is at the top, however far the stub has got.
        let offset = PAGE as usize - size_of::<TrapFrame>();
        self.system
            .slice(stack)
            .read_obj(offset)
            .ok()
            .map(TrapFrame)
    }

    /// The task's registers, as they were before any stub ran.
    pub(crate) fn task_registers(&mut self) -> kvm_regs {
        let mut r = self.registers();
        if let Some(TrapFrame(frame)) = self.trap_frame(&r) {
            (r.rax, r.rip) = (frame[TrapFrame::RAX], frame[TrapFrame::RIP]);
            (r.rflags, r.rsp) = (frame[TrapFrame::RFLAGS], frame[TrapFrame::RSP]);
        } else if in_system_call(&r) {
            (r.rip, r.rflags) = (r.rcx, r.r11);
        }
        r
    }

    /// The same, for unwinding.
    pub(crate) fn frame(&mut self) -> Registers {
        let r = self.task_registers();
        [
            r.rax, r.rdx, r.rcx, r.rbx, r.rsi, r.rdi, r.rbp, r.rsp, r.r8, r.r9, r.r10, r.r11,
            r.r12, r.r13, r.r14, r.r15, r.rip,
        ]
    }
}

fn in_system_call(registers: &kvm_regs) -> bool {
    (abi::SYSCALL_ENTRY..abi::CLOCK_GETTIME).contains(&registers.rip)
}

fn special_registers(reset: kvm_sregs) -> kvm_sregs {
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
    let table = |range: std::ops::Range<u64>| kvm_dtable {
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
            selector: system::USER_CODE,
            type_: 11,
            l: 1,
            ..flat
        },
        ss: kvm_segment {
            selector: system::USER_STACK,
            ..data
        },
        ds: data,
        es: data,
        fs: data,
        gs: data,
        tr: kvm_segment {
            base: system::TSS.start,
            limit: table(system::TSS).limit.into(),
            selector: system::TASK_SELECTOR,
            type_: 11,
            present: 1,
            ..Default::default()
        },
        gdt: table(system::GDT),
        idt: table(system::IDT),
        ..reset
    }
}

/// Makes the guest's time-stamp counter equal the host's, which Linux 5.16 and later can do.
fn clear_counter_offset(vcpu: &VcpuFd) -> bool {
    vmm_sys_util::ioctl_iow_nr!(
        KVM_SET_DEVICE_ATTR,
        kvm_bindings::KVMIO,
        0xe1,
        kvm_device_attr
    );
    let offset = 0u64;
    let attribute = kvm_device_attr {
        group: kvm_bindings::KVM_VCPU_TSC_CTRL,
        attr: kvm_bindings::KVM_VCPU_TSC_OFFSET.into(),
        addr: (&raw const offset) as u64,
        flags: 0,
    };
    // SAFETY: the kernel only reads the attribute and the offset.
    unsafe { vmm_sys_util::ioctl::ioctl_with_ref(vcpu, KVM_SET_DEVICE_ATTR(), &attribute) == 0 }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::machine::bare;

    #[test]
    fn a_restart_mends_a_triple_fault() {
        let mut machine = bare::machine().unwrap();
        let fd = machine.vcpu.fd.get().unwrap();
        let mut special = fd.get_sregs().unwrap();
        special.idt.limit = 0;
        fd.set_sregs(&special).unwrap();
        machine.vcpu.registers_mut().rip = 0;
        assert!(matches!(machine.run().unwrap(), Exit::Broken));
        // This is what `kvm_amd` has done by now.
        let cleared = [MSR_STAR, MSR_LSTAR].map(|index| kvm_msr_entry {
            index,
            ..Default::default()
        });
        let cleared = Msrs::from_entries(&cleared).unwrap();
        machine.vcpu.fd.get().unwrap().set_msrs(&cleared).unwrap();

        machine.start().unwrap();
        assert!(matches!(machine.run().unwrap(), Exit::SystemCall { .. }));
    }

    #[test]
    fn every_data_segment_belongs_to_ring_3() {
        let special = special_registers(kvm_sregs::default());
        let segments = [special.ds, special.es, special.fs, special.gs, special.ss];
        assert_eq!(segments.map(|segment| segment.dpl), [3; 5]);
    }
}
