//! A debugger's view of the task's registers.

use kvm_bindings::{kvm_regs, kvm_sregs};
use orbit_guest_runtime::abi;
use zerocopy::IntoBytes;

use super::{FIXED_FLAGS, Vcpu};
use crate::control::protocol::Registers;
use crate::{Error, Result};

/// The size of the part of the extended state that `fxsave` writes. The header follows it.
const LEGACY: usize = 512;
/// The flags that a task can change.
const TASK_FLAGS: u64 = 0x24_0dd5;

fn failed(error: kvm_ioctls::Error) -> Error {
    Error::os("reach the guest's registers", error)
}

#[rustfmt::skip]
fn in_order(r: &mut kvm_regs) -> [&mut u64; 18] {
    [
        &mut r.rax, &mut r.rbx, &mut r.rcx, &mut r.rdx, &mut r.rsi, &mut r.rdi, &mut r.rbp,
        &mut r.rsp, &mut r.r8, &mut r.r9, &mut r.r10, &mut r.r11, &mut r.r12, &mut r.r13,
        &mut r.r14, &mut r.r15, &mut r.rip, &mut r.rflags,
    ]
}

impl Vcpu {
    /// Whether it is in an exception's or a system call's stub. Unless it stopped there of its own
    /// accord, the task's registers may be half saved.
    pub(crate) fn is_in_stub(&mut self) -> bool {
        (abi::TRAPS..abi::CLOCK_GETTIME).contains(&self.registers().rip)
    }

    /// Puts the processor in ring 3 with these registers, and skips the rest of any stub.
    pub(crate) fn set_task_registers(&mut self, registers: kvm_regs) -> Result<()> {
        if self.is_in_stub() {
            let (cs, ss) = (self.initial.cs, self.initial.ss);
            let special = kvm_sregs {
                cs,
                ss,
                ..self.fd.get()?.get_sregs().map_err(failed)?
            };
            self.fd.get()?.set_sregs(&special).map_err(failed)?;
        }
        *self.registers_mut() = kvm_regs {
            rflags: registers.rflags & TASK_FLAGS | FIXED_FLAGS,
            ..registers
        };
        Ok(())
    }

    pub(crate) fn all_registers(&mut self) -> Result<Registers> {
        Ok(Registers {
            general: in_order(&mut self.task_registers()).map(|register| *register),
            thread_pointer: self.fd.get()?.get_sregs().map_err(failed)?.fs.base,
            float: self
                .fd
                .get()?
                .get_xsave()
                .map_err(failed)?
                .region
                .as_bytes()[..LEGACY]
                .to_vec(),
        })
    }

    /// The thread pointer stays as it is.
    pub(crate) fn set_all_registers(&mut self, new: &Registers) -> Result<()> {
        let mut state = self.fd.get()?.get_xsave().map_err(failed)?;
        let bytes = state.region.as_mut_bytes();
        if new.float.len() == LEGACY && bytes[..LEGACY] != new.float {
            bytes[..LEGACY].copy_from_slice(&new.float);
            // The x87 and SSE registers are no longer in their initial state.
            bytes[LEGACY] |= 3;
            let fd = self.fd.get()?;
            // SAFETY: KVM reads more than this record only for a guest with features that make
            // `get_xsave` fail.
            unsafe { fd.set_xsave(&state) }.map_err(failed)?;
        }
        let mut registers = kvm_regs::default();
        in_order(&mut registers)
            .into_iter()
            .zip(new.general)
            .for_each(|(place, value)| *place = value);
        self.set_task_registers(registers)
    }
}
