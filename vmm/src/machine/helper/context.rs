//! The task's registers while the helper waits in its signal handler, and what each signal means.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::{cell::RefCell, mem::offset_of, rc::Rc};

use libc::{REG_CR2, REG_CSGSFS, REG_ERR, REG_TRAPNO};
use orbit_guest_runtime::abi;
use orbit_guest_runtime::helper::Frame;
use orbit_process::Lost;
use vm_memory::VolatileSlice;
use zerocopy::IntoBytes;

use super::Station;
use super::link::Gone;
use super::space::Mapped;
use crate::machine::System;
use crate::machine::platform::{AddressSpace, Context, Exit, Registers, Suspended, Trap};
use crate::{Error, Result};

/// The place of each of [`Registers::general`] in a frame.
#[rustfmt::skip]
const PLACES: [i32; 18] = [
    libc::REG_RAX, libc::REG_RBX, libc::REG_RCX, libc::REG_RDX, libc::REG_RSI, libc::REG_RDI,
    libc::REG_RBP, libc::REG_RSP, libc::REG_R8, libc::REG_R9, libc::REG_R10, libc::REG_R11,
    libc::REG_R12, libc::REG_R13, libc::REG_R14, libc::REG_R15, libc::REG_RIP, libc::REG_EFL,
];
/// The words of the extended state in which the kernel describes a frame. The fifth is the state's size.
const DESCRIPTION: std::ops::Range<usize> = 116..128;
/// Each side polls for its turn for this many microseconds: about what it takes to sleep and wake.
const POLL_MICROS: u64 = 20;
/// The flag that holds back a debug trap for one instruction. The processor sets it at a fault.
const RESUME_FLAG: u64 = 1 << 16;

#[derive(Debug)]
pub(super) struct Stopped {
    space: Rc<RefCell<Mapped>>,
    station: Arc<Station>,
    /// Where the frame is on the helper's stack, and a copy of it that goes back before each run.
    at: u64,
    frame: Frame,
    bases: [u64; 2],
    /// The segments of a new process, and the size of its extended state.
    segments: u64,
    extended_size: usize,
    system: Arc<System>,
    counter: (u64, bool),
}

impl Stopped {
    pub(super) fn new(
        space: Rc<RefCell<Mapped>>,
        system: Arc<System>,
        counter: (u64, bool),
    ) -> Result<Self> {
        let station = space.borrow().link.station.clone();
        space.borrow_mut().link.poll_ticks = counter.0 * POLL_MICROS / 1000;
        let frame = Frame {
            header: [0; 5],
            registers: [0; 23],
            extended: 0,
        };
        let mut this = Self {
            space,
            station,
            at: 0,
            frame,
            bases: [0; 2],
            segments: 0,
            extended_size: DESCRIPTION.end * 4,
            system,
            counter,
        };
        let state = this.read_frame().and_then(|()| this.suspend().ok());
        let size = state.map_or(0, |it| it.extended[DESCRIPTION.start + 4] as usize);
        (this.segments, this.extended_size) = (*this.register(REG_CSGSFS), size);
        if !(576..=4096).contains(&size) {
            return Err(Error::Unsupported(format!(
                "this kernel saves {size} bytes of a process's vector registers, and orbits can keep \
                 576 to 4096: use KVM"
            )));
        }
        Ok(this)
    }

    fn register(&mut self, place: i32) -> &mut u64 {
        &mut self.frame.registers[place.unsigned_abs() as usize]
    }

    fn registers_in_frame(&self) -> Option<VolatileSlice<'_>> {
        let at = self.at.checked_add(offset_of!(Frame, registers) as u64)?;
        self.station.on_stack(at, size_of::<[u64; 24]>())
    }

    /// Takes a copy of the frame that the helper names, if that is one.
    fn read_frame(&mut self) -> Option<()> {
        let (control, mut words) = (self.station.control(), [0_u64; 24]);
        self.at = control.frame.load(Relaxed);
        self.registers_in_frame()?.copy_to(&mut words);
        let [registers @ .., extended] = words;
        self.station.on_stack(extended, self.extended_size)?;
        (self.frame.registers, self.frame.extended) = (registers, extended);
        self.bases = control.bases.each_ref().map(|base| base.load(Relaxed));
        Some(())
    }

    fn write_frame(&self) {
        if let Some(place) = self.registers_in_frame() {
            place.copy_from(&self.frame.registers);
        }
        for (word, base) in self.station.control().bases.iter().zip(self.bases) {
            word.store(base, Relaxed);
        }
    }

    fn allow_relays(&self, has_mailbox: bool) {
        (self.station.control().relays).store(has_mailbox.into(), Relaxed);
        if !has_mailbox {
            // The helper cannot clear the last answer, which would pass for that of its next call.
            (self.system.reply().relay.state).store(abi::Relay::IDLE, Relaxed);
        }
    }

    fn extended(&self) -> Result<VolatileSlice<'_>> {
        let state = self
            .station
            .on_stack(self.frame.extended, self.extended_size);
        state.ok_or(Error::Os {
            action: "reach the registers of the orbit's helper",
            errno: libc::EFAULT,
        })
    }

    fn classify(&mut self) -> Option<Exit> {
        self.read_frame()?;
        let trap = Trap {
            vector: *self.register(REG_TRAPNO) as u8,
            error_code: *self.register(REG_ERR),
            address: *self.register(REG_CR2),
        };
        Some(
            match self.station.control().signal.load(Relaxed).cast_signed() {
                libc::SIGIO => Exit::Interrupted,
                libc::SIGSYS => {
                    let [number, _, _, rdx, rsi, rdi, _, _, r8, r9, r10, ..] =
                        self.task_registers();
                    let arguments = [rdi, rsi, rdx, r10, r8, r9];
                    Exit::SystemCall { number, arguments }
                }
                libc::SIGBUS if trap.vector == 14 => Exit::BusError,
                libc::SIGSEGV if trap.vector == 14 => {
                    let wants_code = trap.error_code & 0x10 != 0;
                    self.space.borrow_mut().note_fault(trap.address, wants_code);
                    Exit::Trap(trap)
                }
                libc::SIGSEGV | libc::SIGBUS | libc::SIGILL | libc::SIGFPE | libc::SIGTRAP => {
                    Exit::Trap(trap)
                }
                _ => return None,
            },
        )
    }
}

impl Context for Stopped {
    fn start(&mut self, _: u64, thread_pointer: u64) -> Result<()> {
        let mut registers = [0; 18];
        (registers[Registers::RIP], registers[Registers::RSP]) =
            (self.system.entry(), abi::STACK_TOP);
        registers[Registers::RFLAGS] = 0x202;
        self.bases = [thread_pointer, 0];
        self.set_task_registers(registers)
    }

    fn run(&mut self, _: u64) -> Result<Exit> {
        let mut space = self.space.borrow_mut();
        if space.link.is_overdue {
            space.link.await_outcome(true);
        } else {
            self.write_frame();
            space.recover()?;
            self.allow_relays(space.has_mailbox());
            space.link.take_turns(true);
        }
        if space.link.is_overdue {
            return Ok(Exit::Unanswered { may_wait: true });
        }
        if space.link.gone.is_none() && space.recover()? {
            return Ok(Exit::Interrupted);
        }
        let is_there = space.link.gone.is_none();
        drop(space);
        if let Some(exit) = is_there.then(|| self.classify()).flatten() {
            return Ok(exit);
        }
        let link = &mut self.space.borrow_mut().link;
        link.end(Gone::Broken);
        match link.gone {
            Some(Gone::Lost) => Err(Lost.into()),
            Some(Gone::Killed) => Ok(Exit::Killed),
            Some(Gone::Silent) => Ok(Exit::Unanswered { may_wait: false }),
            _ => Ok(Exit::Broken),
        }
    }

    fn answer(&mut self, value: i64) {
        *self.register(libc::REG_RAX) = value.cast_unsigned();
    }

    /// The handler blocks every signal, so the task is never stopped half way into it.
    fn is_in_stub(&mut self) -> bool {
        false
    }

    fn task_registers(&mut self) -> [u64; 18] {
        PLACES.map(|place| *self.register(place))
    }

    fn set_task_registers(&mut self, mut registers: [u64; 18]) -> Result<()> {
        registers[Registers::RFLAGS] &= !RESUME_FLAG;
        for (place, value) in PLACES.into_iter().zip(registers) {
            *self.register(place) = value;
        }
        *self.register(REG_CSGSFS) = self.segments;
        Ok(())
    }

    fn has_pending_trap(&mut self) -> bool {
        false
    }

    fn suspend(&mut self) -> Result<Suspended> {
        let mut extended = Box::new([0; 1024]);
        self.extended()?.copy_to(extended.as_mut_bytes());
        Ok(Suspended {
            general: self.task_registers(),
            thread_pointer: self.bases[0],
            extended,
        })
    }

    fn resume(&mut self, state: &Suspended) -> Result<()> {
        let (place, bytes) = (self.extended()?, state.extended.as_bytes());
        // The description stays, whatever a debugger has put in its place.
        place.copy_from(&bytes[..DESCRIPTION.start * 4]);
        if let Ok(rest) = place.offset(DESCRIPTION.end * 4) {
            rest.copy_from(&bytes[DESCRIPTION.end * 4..]);
        }
        self.bases[0] = state.thread_pointer;
        self.set_task_registers(state.general)
    }

    fn counter(&self) -> (u64, bool) {
        self.counter
    }

    fn is_lost(&self) -> bool {
        self.space.is_lost()
    }
}
