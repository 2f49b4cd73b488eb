//! The frame that Linux puts on the stack for a signal's handler.
//!
//! ```text
//! the way back | ucontext_t: flags, link, stack, registers, mask | siginfo_t | what `fxsave` writes
//! ```

use super::Handler;
use crate::calls::bit;
use crate::{Guest, Process};

/// `rax`, `rbx`, `rcx`, `rdx`, `rsi`, `rdi`, `rbp`, `rsp`, `r8` to `r15`, `rip`, `rflags`.
pub type General = [u64; 18];

const RSP: usize = 7;
const RIP: usize = 16;
/// The places in [`General`] of a context's registers.
const ORDER: [usize; 18] = [8, 9, 10, 11, 12, 13, 14, 15, 5, 4, 6, 1, 3, 0, 2, 7, 16, 17];
// These are places among a context's words.
const REGISTERS: usize = 5;
const FLOAT_POINTER: usize = REGISTERS + 23;
const MASK: usize = REGISTERS + 32;
type Context = [u64; MASK + 1];

const RED_ZONE: u64 = 128;
/// The trap flag and the direction flag.
const CLEARED_FLAGS: u64 = 0x500;

impl Process {
    /// Sends the current thread, which has these registers, into a handler. Returns where the context
    /// lies, or `None` if the stack has no room.
    pub fn enter_handler(
        &mut self,
        guest: &mut dyn Guest,
        handler: Handler,
        general: &mut General,
        float: &[u8],
    ) -> Option<u64> {
        let (signal, [function, _, way_back, mask]) = (handler.signal, handler.action);
        let queue = &mut self.child.as_mut()?.queue;
        if let Some(index) = queue.iter().position(|it| *it == signal) {
            queue.remove(index);
        }
        if handler.has(libc::SA_RESETHAND) {
            self.signals.actions.remove(&signal.number);
        }
        let signals = &mut self.threads.current_mut().signals;
        let top = match signals.stack {
            Some([start, _, size])
                if handler.has(libc::SA_ONSTACK) && general[RSP].wrapping_sub(start) > size =>
            {
                start.checked_add(size)?
            }
            _ => general[RSP].checked_sub(RED_ZONE)?,
        };
        let float_at = top.checked_sub(float.len() as u64)? & !63;
        let record_at = float_at.checked_sub(size_of_val(&signal.record()) as u64)?;
        let context_at = record_at.checked_sub(size_of::<Context>() as u64)? & !15;

        let mut context: Context = [0; MASK + 1];
        context[2..REGISTERS].copy_from_slice(&signals.stack.unwrap_or_default());
        context[REGISTERS..][..ORDER.len()].copy_from_slice(&ORDER.map(|index| general[index]));
        context[FLOAT_POINTER] = float_at;
        context[MASK] = (signals.of_child.outer_mask.take()).unwrap_or(signals.blocked);
        guest.put(float_at, float).ok()?;
        guest.put(record_at, &signal.record()).ok()?;
        guest.put(context_at, &context).ok()?;
        guest.put(context_at.checked_sub(8)?, &way_back).ok()?;

        let itself = bit(signal.number) * u64::from(!handler.has(libc::SA_NODEFER));
        signals.set_blocked(signals.blocked | mask | itself);
        let number = signal.number.cast_unsigned().into();
        (general[0], general[3], general[4], general[5]) = (0, context_at, record_at, number);
        (general[RSP], general[RIP]) = (context_at - 8, function);
        general[RIP + 1] &= !CLEARED_FLAGS;
        Some(context_at)
    }

    /// Carries out `rt_sigreturn` with the context at `address`, and returns the registers in it
    /// and the address of the vector registers.
    pub fn leave_handler(&mut self, guest: &mut dyn Guest, address: u64) -> Option<(General, u64)> {
        let (context, mut general) = (guest.get::<Context>(address).ok()?, General::default());
        for (index, value) in ORDER.into_iter().zip(&context[REGISTERS..]) {
            general[index] = *value;
        }
        (self.threads.current_mut().signals).set_blocked(context[MASK]);
        Some((general, context[FLOAT_POINTER]))
    }
}
