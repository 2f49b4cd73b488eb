//! Walks a stopped guest's stack, by the `.eh_frame` of the host's modules.

use gimli::{BaseAddresses, CfaRule, EhFrame, EhFrameHdr, LittleEndian, Pointer, RegisterRule};
use gimli::{UnwindContext, UnwindSection};
use orbit_guest_runtime::abi;

use super::Backtrace;
use crate::program::modules::{self, Module};

const MAX_DEPTH: usize = 64;
const STACK_POINTER: usize = 7;
const INSTRUCTION: usize = 16;

/// The general registers in DWARF's order, then the instruction pointer.
type Registers = [u64; 17];

/// How to get from a frame to its caller's.
struct Rules {
    /// The frame's base is this register plus this offset.
    base: (usize, i64),
    /// Where each register was saved, from the base.
    saved: [Option<i64>; 17],
}

impl Rules {
    /// The rules at a function's first instruction.
    fn at_entry() -> Self {
        let mut saved = [None; 17];
        saved[INSTRUCTION] = Some(-8);
        Self {
            base: (STACK_POINTER, 8),
            saved,
        }
    }

    fn find(module: &Module<'_>, address: u64, context: &mut UnwindContext<usize>) -> Option<Self> {
        let index_at = module.segment(libc::PT_GNU_EH_FRAME)?.start;
        let bases = BaseAddresses::default().set_eh_frame_hdr(index_at);
        let index = EhFrameHdr::new(module.constants_from(index_at)?, LittleEndian);
        let index = index.parse(&bases, 8).ok()?;
        let Pointer::Direct(frames_at) = index.eh_frame_ptr() else {
            return None;
        };
        let frames = EhFrame::new(module.constants_from(frames_at)?, LittleEndian);
        let bases = bases.set_eh_frame(frames_at);
        let row = (index.table()?)
            .unwind_info_for_address(&frames, &bases, context, address, EhFrame::cie_from_offset)
            .ok()?;
        let &CfaRule::RegisterAndOffset { register, offset } = row.cfa() else {
            return None;
        };
        let mut saved = [None; 17];
        for (register, rule) in row.registers() {
            if let (Some(place), RegisterRule::Offset(at)) =
                (saved.get_mut(usize::from(register.0)), rule)
            {
                *place = Some(*at);
            }
        }
        Some(Self {
            base: (register.0.into(), offset),
            saved,
        })
    }

    fn apply(
        &self,
        frame: &Registers,
        read: &mut dyn FnMut(u64) -> Option<u64>,
    ) -> Option<Registers> {
        self.saved[INSTRUCTION]?;
        let base = frame.get(self.base.0)?.checked_add_signed(self.base.1)?;
        let mut caller = *frame;
        for (register, offset) in caller.iter_mut().zip(self.saved) {
            if let Some(offset) = offset {
                *register = read(base.checked_add_signed(offset)?)?;
            }
        }
        caller[STACK_POINTER] = base;
        (base > frame[STACK_POINTER]).then_some(caller)
    }
}

/// `registers` are in gdb's order. `read` fetches a word of the guest's memory, which may be anything.
pub(crate) fn unwind(registers: [u64; 18], read: &mut dyn FnMut(u64) -> Option<u64>) -> Backtrace {
    let [mut frame @ .., _flags] = registers;
    frame.swap(1, 3);
    let mut context = UnwindContext::new();
    let mut addresses = Vec::new();
    let mut address = frame[INSTRUCTION];
    // The runtime's call loop is where every stack begins.
    let in_runtime = |address| (abi::BASE..abi::SYSTEM_END).contains(&address);
    while addresses.len() < MAX_DEPTH && (addresses.is_empty() || !in_runtime(address)) {
        addresses.push(address as usize);
        let rules =
            modules::with_module_at(address, |module| Rules::find(module, address, &mut context));
        // A call through a bad pointer has only its return address to show for itself.
        let rules = rules
            .flatten()
            .or_else(|| (addresses.len() == 1).then(Rules::at_entry));
        match rules.and_then(|rules| rules.apply(&frame, read)) {
            Some(caller) if caller[INSTRUCTION] != 0 => frame = caller,
            _ => break,
        }
        address = frame[INSTRUCTION] - 1;
    }
    Backtrace {
        addresses,
        ..Backtrace::default()
    }
}
