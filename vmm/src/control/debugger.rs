//! Breakpoints and single steps, on the orbit's thread.
//!
//! A breakpoint is an `int3` in the orbit's own copy of a code page. It is there only while the
//! guest runs, so whatever reads a stopped guest sees the real code. A step is the task's own trap
//! flag, which both kinds of KVM honour.

use std::collections::{BTreeMap, BTreeSet};

use orbit_guest_runtime::abi;

use super::protocol::Halt;
use crate::machine::{Machine, Registers, Space, Trap};
use crate::{Error, Result};

const INT3: u8 = 0xcc;
const SYSCALL: [u8; 2] = [0x0f, 0x05];
const TRAP_FLAG: u64 = 1 << 8;
const MAX_BREAKPOINTS: usize = 4096;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Step {
    #[default]
    None,
    Wanted,
    /// The trap flag is set.
    Flagged,
    /// The step ends with a system call. The flag would follow `syscall` into ring 0.
    SystemCall,
}

#[derive(Debug, Default)]
pub(super) struct Debugger {
    wanted: BTreeSet<u64>,
    /// The byte that each `int3` stands in for.
    planted: BTreeMap<u64, u8>,
    /// What was planted last, and whether the flag was ever set: KVM can deliver a trap late.
    lifted: BTreeSet<u64>,
    has_stepped: bool,
    pub(super) step: Step,
    /// The thread that steps, or that runs ahead of the others.
    pub(super) thread: Option<u32>,
}

impl Debugger {
    pub(super) fn set_breakpoint(
        &mut self,
        space: &mut Space,
        address: u64,
        set: bool,
    ) -> Result<()> {
        if !set {
            self.wanted.remove(&address);
            return Ok(());
        }
        crate::limits::within(
            "the number of breakpoints",
            self.wanted.len() + 1,
            MAX_BREAKPOINTS,
        )?;
        let byte: u8 = (space.peek_value(address))
            .ok_or_else(|| Error::Invalid(format!("the orbit has no code at {address:#x}")))?;
        // This makes the page's copy, which is the part that can fail.
        space.overwrite(address, &[byte])?;
        self.wanted.insert(address);
        Ok(())
    }

    pub(super) fn detach(&mut self) {
        (self.wanted, self.step, self.thread) = (BTreeSet::new(), Step::None, None);
    }

    /// Takes all that the debugger has put in the guest out of it.
    pub(super) fn withdraw(&mut self, machine: &mut Machine) {
        if !self.planted.is_empty() {
            self.lifted = self.planted.keys().copied().collect();
        }
        for (address, byte) in std::mem::take(&mut self.planted) {
            let _ = machine.space.overwrite(address, &[byte]);
        }
        if self.step == Step::Flagged {
            self.step = Step::Wanted;
            let _ = adjust(machine, 0, false);
        }
    }

    /// Our own start-up code runs without breakpoints.
    pub(super) fn before_entry(&mut self, machine: &mut Machine) -> Result<()> {
        if self.step == Step::Wanted && self.thread == Some(machine.threads.number) {
            let next = machine
                .space
                .peek_value(machine.context.task_registers()[Registers::RIP]);
            self.step = if next == Some(SYSCALL) {
                Step::SystemCall
            } else {
                Step::Flagged
            };
            self.has_stepped = true;
            adjust(machine, 0, self.step == Step::Flagged)?;
        }
        if self.planted.is_empty() && !machine.space.booting {
            for &address in &self.wanted {
                if let Some(byte) = machine.space.peek_value(address)
                    && machine.space.overwrite(address, &[INT3]).is_ok()
                {
                    self.planted.insert(address, byte);
                }
            }
        }
        Ok(())
    }

    /// `None` if the trap is the task's own doing. Otherwise, whether to stop for it.
    pub(super) fn claim(
        &mut self,
        machine: &mut Machine,
        trap: Trap,
    ) -> Result<Option<Option<Halt>>> {
        if !self.has_stepped && self.planted.is_empty() && self.lifted.is_empty() {
            return Ok(None);
        }
        if trap.vector == 1 && self.has_stepped {
            adjust(machine, 0, false)?;
            return Ok(Some(
                (std::mem::take(&mut self.step) != Step::None).then_some(Halt::Step),
            ));
        }
        // A function that gdb calls returns to a breakpoint on the stack, which cannot be run.
        let rip = machine.context.task_registers()[Registers::RIP];
        if trap.vector == 14
            && trap.address == rip
            && self.planted.contains_key(&rip)
            && is_tasks_memory(rip)
        {
            return Ok(Some(Some(Halt::Breakpoint)));
        }
        if trap.vector != 3 {
            return Ok(None);
        }
        let address = rip.wrapping_sub(1);
        let halt = self
            .planted
            .contains_key(&address)
            .then_some(Halt::Breakpoint);
        let late =
            self.lifted.contains(&address) && machine.space.peek_value(address) != Some(INT3);
        if halt.is_none() && !late {
            return Ok(None);
        }
        if halt.is_some() {
            self.step = Step::None;
        }
        adjust(machine, 1, self.step == Step::Flagged)?;
        Ok(Some(halt))
    }
}

fn is_tasks_memory(address: u64) -> bool {
    (abi::TASK_START..abi::TASK_END).contains(&address)
}

/// Moves the task `back` bytes, and sets its trap flag.
fn adjust(machine: &mut Machine, back: u64, flag: bool) -> Result<()> {
    let mut registers = machine.context.task_registers();
    registers[Registers::RIP] = registers[Registers::RIP].wrapping_sub(back);
    registers[Registers::RFLAGS] =
        registers[Registers::RFLAGS] & !TRAP_FLAG | if flag { TRAP_FLAG } else { 0 };
    machine.context.set_task_registers(registers)
}
