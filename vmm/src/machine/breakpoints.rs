//! Breakpoints that a debugger or a uprobe has put in the host's code, which a guest shares.

use super::{Machine, Registers};
use crate::Result;
use crate::program::modules::{self, ModuleFile};

const INT3: u8 = 0xcc;
/// The two-byte form, which no tool plants.
const INT_3: [u8; 2] = [0xcd, 0x03];

impl Machine {
    /// After a breakpoint trap: if the program's file has no breakpoint there, gives the guest the
    /// file's instruction, sets it to run that, and says so. The host keeps its breakpoint.
    pub(crate) fn pass_host_breakpoint(&mut self) -> Result<bool> {
        let mut registers = self.context.task_registers();
        let address = registers[Registers::RIP].wrapping_sub(1);
        registers[Registers::RIP] = address;
        let found = modules::with_module_at(address, |module| {
            Some((ModuleFile::of(module), module.offset_in_file(address)?))
        });
        let original = found.flatten().and_then(|(file, at)| file.byte_at(at));
        // The tool may have taken its breakpoint out again by now.
        let now = self.space.peek_value(address.wrapping_sub(1));
        let Some(original) = original.filter(|byte| *byte != INT3 && now != Some(INT_3)) else {
            return Ok(false);
        };
        self.space.overwrite(address, &[original])?;
        self.context.set_task_registers(registers).map(|()| true)
    }
}
