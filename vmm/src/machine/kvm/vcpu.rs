//! The guest's one processor: its set-up, and what its exits mean.

use std::sync::{Arc, atomic::Ordering::Relaxed};

use kvm_bindings::{
    CpuId, Msrs, kvm_device_attr, kvm_msr_entry, kvm_regs, kvm_sregs, kvm_xcrs, kvm_xsave,
};
use kvm_ioctls::{SyncReg, VcpuExit, VcpuFd, VmFd};
use orbit_guest_runtime::abi;
use vm_memory::Bytes;

use super::{Handle, segments};
use crate::machine::System;
use crate::machine::platform::{Context, Exit, Registers, Suspended, Trap};
use crate::os::Mapping;
use crate::{Error, PAGE, Result};

const MSR_STAR: u32 = 0xc000_0081;
const MSR_LSTAR: u32 = 0xc000_0082;
const MSR_FMASK: u32 = 0xc000_0084;
/// The flags that are set in any process: interrupts, of which a guest has none, and bit 1.
const FIXED_FLAGS: u64 = 0x202;
/// The flags that `syscall` keeps out of ring 0: trap, direction, nested task and alignment check.
const MASKED_FLAGS: u64 = 0x4_4500;
/// The flags that a task can change.
const TASK_FLAGS: u64 = 0x24_0dd5;
/// The protection fault that a process would get.
const USED_A_PORT: Exit = Exit::Trap(Trap {
    vector: 13,
    error_code: 0,
    address: 0,
});

/// What the exception stubs leave on their stack.
#[derive(Clone, Copy, Debug, zerocopy::FromBytes)]
#[repr(C)]
struct TrapFrame {
    address: u64,
    rax: u64,
    error_code: u64,
    rip: u64,
    _cs: u64,
    rflags: u64,
    rsp: u64,
    _ss: u64,
}

#[derive(Debug)]
pub(super) struct Vcpu {
    pub(super) fd: Handle<VcpuFd>,
    /// The record that KVM shares with us, which `fd` points into.
    _run: Mapping,
    system: Arc<System>,
    /// The special registers of a new guest.
    initial: kvm_sregs,
    vector_state: u64,
    root: u64,
    /// KVM is half way through emulating an instruction.
    emulating: bool,
    counter: (u64, bool),
}

fn failed(error: impl Into<std::io::Error>) -> Error {
    Error::os("reach the guest's processor", error)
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
        segments::write_tables(&system);
        let initial = segments::special_registers(fd.get_sregs().map_err(failed)?);
        let rate = fd.get_tsc_khz().ok().filter(|rate| *rate > 0);
        let is_shared = rate.is_some() && clear_counter_offset(fd);
        Ok(Self {
            counter: (rate.map_or(2_500_000, u64::from), is_shared),
            fd: handle,
            _run: run,
            system,
            initial,
            vector_state,
            root: 0,
            emulating: false,
        })
    }

    fn set_system_call_entry(&self) -> Result<()> {
        // Only `sysret` brings the flags back, and a stub in ring 3 needs no shield from them.
        let way_back = self.system.request().syscall_return.load(Relaxed);
        let in_ring_0 = way_back == abi::RETURN_FROM_RING_0;
        let entries = [
            (MSR_STAR, segments::STAR),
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

    fn change_special(&self, change: impl FnOnce(&mut kvm_sregs)) -> Result<()> {
        let fd = self.fd.get()?;
        let mut special = fd.get_sregs().map_err(failed)?;
        change(&mut special);
        fd.set_sregs(&special).map_err(failed)
    }

    fn registers(&mut self) -> kvm_regs {
        self.fd.memory().sync_regs_mut().regs
    }

    fn registers_mut(&mut self) -> &mut kvm_regs {
        self.fd.memory().set_sync_dirty_reg(SyncReg::Register);
        &mut self.fd.memory().sync_regs_mut().regs
    }

    fn set_general(&mut self, mut registers: [u64; 18]) {
        registers[Registers::RFLAGS] = registers[Registers::RFLAGS] & TASK_FLAGS | FIXED_FLAGS;
        let places = in_order(self.registers_mut()).into_iter();
        places.zip(registers).for_each(|(to, from)| *to = from);
    }

    fn classify(&mut self) -> Result<Exit> {
        let r = self.registers();
        if in_system_call(&r) {
            let way_back = &self.system.request().syscall_return;
            if way_back.load(Relaxed) == 0 {
                // The first system call is the runtime's own, and shows which kind of KVM this is.
                match self.fd.get()?.get_sregs().map_err(failed)?.cs.selector & 3 {
                    0 => way_back.store(abi::RETURN_FROM_RING_0, Relaxed),
                    _ => way_back.store(abi::RETURN_FROM_RING_3, Relaxed),
                }
                self.set_system_call_entry()?;
            }
            let (number, arguments) = (r.rax, [r.rdi, r.rsi, r.rdx, r.r10, r.r8, r.r9]);
            return Ok(Exit::SystemCall { number, arguments });
        }
        let Some(frame) = self.trap_frame(&r) else {
            self.emulating = true;
            return Ok(USED_A_PORT);
        };
        Ok(Exit::Trap(Trap {
            vector: ((r.rip - abi::TRAPS) / abi::TRAP_SIZE) as u8,
            error_code: frame.error_code,
            address: frame.address,
        }))
    }

    fn trap_frame(&self, registers: &kvm_regs) -> Option<TrapFrame> {
        let stack = abi::TRAP_STACK_TOP - PAGE..abi::TRAP_STACK_TOP;
        if !(abi::TRAPS..abi::TEXT).contains(&registers.rip) || !stack.contains(&registers.rsp) {
            return None;
        }
        // Ring 0 does not fault, so the frame is at the top, however far the stub has got.
        let offset = PAGE as usize - size_of::<TrapFrame>();
        let words: [u64; 8] = self.system.slice(stack).read_obj(offset).ok()?;
        Some(zerocopy::transmute!(words))
    }
}

impl Context for Vcpu {
    /// Sets all of the processor's state, since `kvm_amd` resets it after a triple fault.
    fn start(&mut self, root: u64, thread_pointer: u64) -> Result<()> {
        // KVM would finish the old instruction on the new registers.
        let fd = self.fd.unverified()?;
        fd.set_kvm_immediate_exit(1);
        while self.emulating {
            use VcpuExit::{MmioRead, MmioWrite};
            self.emulating = matches!(fd.run(), Ok(MmioRead(..) | MmioWrite(..)));
        }
        fd.set_kvm_immediate_exit(0);

        let (fd, mut special, mut extended) = (self.fd.get()?, self.initial, kvm_xcrs::default());
        (special.cr3, special.fs.base, self.root) = (root, thread_pointer, root);
        (extended.nr_xcrs, extended.xcrs[0].value) = (1, self.vector_state);
        fd.set_sregs(&special).map_err(failed)?;
        fd.set_xcrs(&extended).map_err(failed)?;
        fd.set_vcpu_events(&Default::default()).map_err(failed)?;
        *self.registers_mut() = kvm_regs {
            rip: self.system.entry(),
            rsp: abi::STACK_TOP,
            rflags: FIXED_FLAGS,
            ..Default::default()
        };
        self.set_system_call_entry()
    }

    fn run(&mut self, root: u64) -> Result<Exit> {
        if root != self.root {
            self.change_special(|special| special.cr3 = root)?;
            self.root = root;
        }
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
                Ok(if port { USED_A_PORT } else { Exit::Broken })
            }
            Err(error) => match error.errno() {
                libc::EINTR | libc::EAGAIN => return Ok(Exit::Interrupted),
                libc::EFAULT | libc::EHWPOISON => Ok(Exit::BusError),
                _ => Err(Error::os("run the guest", error)),
            },
        };
        self.fd.get().and(exit)
    }

    fn answer(&mut self, value: i64) {
        self.registers_mut().rax = value.cast_unsigned();
    }

    fn is_in_stub(&mut self) -> bool {
        (abi::TRAPS..abi::CLOCK_GETTIME).contains(&self.registers().rip)
    }

    fn task_registers(&mut self) -> [u64; 18] {
        let mut r = self.registers();
        if let Some(frame) = self.trap_frame(&r) {
            (r.rax, r.rip, r.rflags, r.rsp) = (frame.rax, frame.rip, frame.rflags, frame.rsp);
        } else if in_system_call(&r) {
            if (abi::SYSCALL_ENTRY + 1..abi::SYSCALL_EXIT).contains(&r.rip) {
                r.rcx = self.system.reply().relay.resume.load(Relaxed);
            }
            (r.rip, r.rflags) = (r.rcx, r.r11);
        }
        in_order(&mut r).map(|register| *register)
    }

    fn set_task_registers(&mut self, registers: [u64; 18]) -> Result<()> {
        if self.is_in_stub() {
            self.change_special(|it| (it.cs, it.ss) = (self.initial.cs, self.initial.ss))?;
        }
        self.set_general(registers);
        Ok(())
    }

    fn has_pending_trap(&mut self) -> bool {
        let events = self.fd.get().ok().and_then(|fd| fd.get_vcpu_events().ok());
        events.is_some_and(|it| it.exception.injected | it.exception.pending != 0)
    }

    fn suspend(&mut self) -> Result<Suspended> {
        let (general, fd) = (self.task_registers(), self.fd.get()?);
        Ok(Suspended {
            general,
            thread_pointer: fd.get_sregs().map_err(failed)?.fs.base,
            extended: Box::new(fd.get_xsave().map_err(failed)?.region),
        })
    }

    fn resume(&mut self, state: &Suspended) -> Result<()> {
        let extended = kvm_xsave {
            region: *state.extended,
            ..Default::default()
        };
        // SAFETY: KVM reads more than this record only for a guest with features that make
        // `get_xsave` fail.
        unsafe { self.fd.get()?.set_xsave(&extended) }.map_err(failed)?;
        self.change_special(|it| {
            (it.cs, it.ss, it.fs.base) = (self.initial.cs, self.initial.ss, state.thread_pointer);
        })?;
        self.set_general(state.general);
        Ok(())
    }

    fn counter(&self) -> (u64, bool) {
        self.counter
    }

    fn is_lost(&self) -> bool {
        self.fd.get().is_err()
    }
}

fn in_system_call(registers: &kvm_regs) -> bool {
    (abi::SYSCALL_ENTRY..abi::CLOCK_GETTIME).contains(&registers.rip)
}

#[rustfmt::skip]
fn in_order(r: &mut kvm_regs) -> [&mut u64; 18] {
    [
        &mut r.rax, &mut r.rbx, &mut r.rcx, &mut r.rdx, &mut r.rsi, &mut r.rdi, &mut r.rbp,
        &mut r.rsp, &mut r.r8, &mut r.r9, &mut r.r10, &mut r.r11, &mut r.r12, &mut r.r13,
        &mut r.r14, &mut r.r15, &mut r.rip, &mut r.rflags,
    ]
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
