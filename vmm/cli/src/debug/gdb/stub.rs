//! gdb's requests, as jobs for the orbit's thread.

use std::io::{self, Write};

use anyhow::{Error, Result};
use gdbstub::common::{Signal, Tid};
use gdbstub::target::ext::base::BaseOps;
use gdbstub::target::ext::base::multithread::{
    MultiThreadBase, MultiThreadResume, MultiThreadResumeOps, MultiThreadSchedulerLocking,
    MultiThreadSchedulerLockingOps, MultiThreadSingleStep, MultiThreadSingleStepOps,
};
use gdbstub::target::ext::breakpoints::{
    Breakpoints, BreakpointsOps, SwBreakpoint, SwBreakpointOps,
};
use gdbstub::target::ext::thread_extra_info::{ThreadExtraInfo, ThreadExtraInfoOps};
use gdbstub::target::ext::{auxv, libraries};
use gdbstub::target::{TargetError, TargetResult};

use super::registers::{Amd64, Packet};
use crate::debug::connection::contents;
use crate::debug::protocol::{Job, Program, Registers, Thread};
use crate::debug::symbols::locate;
use crate::debug::target::Target;
use crate::debug::text::escape;

pub(super) struct Stub {
    pub(super) target: Target,
    auxv: Vec<u8>,
    libraries: String,
    /// As of the last stop. The one that stopped comes first.
    threads: Vec<Thread>,
    plan: Plan,
}

/// How gdb wants the orbit to go on.
#[derive(Clone, Copy, Default)]
struct Plan {
    step: Option<Tid>,
    go: Option<Tid>,
    /// Whether the threads that it has not named should stay where they are.
    locked: bool,
}

fn tid_of(thread: &Thread) -> Tid {
    Tid::new(thread.number as usize).unwrap_or(Tid::MIN)
}

fn number_of(tid: Tid) -> u32 {
    tid.get() as u32
}

/// The libraries as gdb wants them listed. The vDSO has no file, and no task runs it.
fn library_list(pid: u32, program: &Program) -> String {
    let entries = program.modules.iter().skip(1).filter(|module| module.path.contains(&b'/')).map(|module| {
        let path = match module.path.starts_with(b"/") {
            true => String::from_utf8_lossy(&module.path).into_owned(),
            false => locate(pid, module).unwrap_or_default().to_string_lossy().into(),
        };
        let name: String = path.chars().map(|c| format!("&#{};", u32::from(c))).collect();
        let (bias, dynamic) = (module.bias, module.dynamic);
        format!(r#"<library name="{name}" lm="{dynamic:#x}" l_addr="{bias:#x}" l_ld="{dynamic:#x}" lmid="0"/>"#)
    });
    format!(
        r#"<library-list-svr4 version="1.0">{}</library-list-svr4>"#,
        entries.collect::<String>()
    )
}

fn copy_part(all: &[u8], offset: u64, length: usize, into: &mut [u8]) -> usize {
    let rest = all.get(offset as usize..).unwrap_or_default();
    let count = rest.len().min(length).min(into.len());
    into[..count].copy_from_slice(&rest[..count]);
    count
}

/// gdb shows what its stub writes to standard error, where the protocol has only numbers.
pub(super) fn tell(text: impl std::fmt::Display) {
    let _ = writeln!(io::stderr(), "orbit-vmm: {text}");
}

fn refused(error: Error) -> TargetError<Error> {
    tell(error);
    TargetError::NonFatal
}

impl Stub {
    pub(super) fn new(mut target: Target) -> Result<Self> {
        let program = target.program()?;
        let auxv = program
            .auxv
            .iter()
            .flat_map(|&(key, value)| [key, value])
            .flat_map(u64::to_le_bytes);
        Ok(Self {
            auxv: auxv.collect(),
            libraries: library_list(target.orbit.pid, &program),
            target,
            threads: Vec::new(),
            plan: Plan::default(),
        })
    }

    /// Takes note of the threads at a stop, and returns the one that has the processor.
    pub(super) fn stopped(&mut self) -> Tid {
        if let Ok(position) = contents!(self.target.job(Job::Backtrace), Backtrace) {
            self.threads = position.threads;
        }
        self.threads.first().map_or(Tid::MIN, tid_of)
    }

    fn registers(&mut self, tid: Tid) -> TargetResult<Registers, Self> {
        contents!(self.target.job(Job::Registers(number_of(tid))), Registers).map_err(refused)
    }
}

impl gdbstub::target::Target for Stub {
    type Arch = Amd64;
    type Error = Error;

    fn base_ops(&mut self) -> BaseOps<'_, Amd64, Error> {
        BaseOps::MultiThread(self)
    }

    fn support_breakpoints(&mut self) -> Option<BreakpointsOps<'_, Self>> {
        Some(self)
    }

    fn support_auxv(&mut self) -> Option<auxv::AuxvOps<'_, Self>> {
        Some(self)
    }

    fn support_libraries_svr4(&mut self) -> Option<libraries::LibrariesSvr4Ops<'_, Self>> {
        Some(self)
    }
}

impl MultiThreadBase for Stub {
    fn read_registers(&mut self, packet: &mut Packet, tid: Tid) -> TargetResult<(), Self> {
        self.registers(tid)
            .map(|registers| *packet = Packet::of(&registers))
    }

    fn write_registers(&mut self, packet: &Packet, tid: Tid) -> TargetResult<(), Self> {
        let old = self.registers(tid)?;
        let mut new = old.clone();
        packet.update(&mut new);
        if new != old {
            self.target
                .job(Job::SetRegisters(number_of(tid), new))
                .map_err(refused)?;
        }
        Ok(())
    }

    fn read_addrs(&mut self, address: u64, into: &mut [u8], _: Tid) -> TargetResult<usize, Self> {
        match self
            .target
            .read(address, into.len() as u64)
            .map_err(refused)?
        {
            (bytes, _) if bytes.is_empty() => Err(TargetError::Errno(libc::EFAULT as u8)),
            (bytes, _) => Ok(copy_part(&bytes, 0, bytes.len(), into)),
        }
    }

    fn write_addrs(&mut self, address: u64, bytes: &[u8], _: Tid) -> TargetResult<(), Self> {
        if !bytes.is_empty() {
            self.target
                .job(Job::Write {
                    address,
                    bytes: bytes.into(),
                })
                .map_err(refused)?;
        }
        Ok(())
    }

    fn list_active_threads(&mut self, add: &mut dyn FnMut(Tid)) -> Result<()> {
        self.threads.iter().map(tid_of).for_each(add);
        Ok(())
    }

    fn support_resume(&mut self) -> Option<MultiThreadResumeOps<'_, Self>> {
        Some(self)
    }

    fn support_thread_extra_info(&mut self) -> Option<ThreadExtraInfoOps<'_, Self>> {
        Some(self)
    }
}

impl ThreadExtraInfo for Stub {
    fn thread_extra_info(&self, tid: Tid, into: &mut [u8]) -> Result<usize> {
        let thread = self.threads.iter().find(|thread| tid_of(thread) == tid);
        // After one empty answer gdb asks about no other thread.
        let name = thread.map(|it| &*it.name).filter(|it| !it.is_empty());
        let name = escape(name.unwrap_or("unnamed"));
        Ok(copy_part(name.as_bytes(), 0, name.len(), into))
    }
}

/// A task has no signals to deliver.
impl MultiThreadResume for Stub {
    /// If the orbit is gone, waiting for its next stop says so.
    fn resume(&mut self) -> Result<()> {
        let Plan { step, go, locked } = self.plan;
        let thread = step.or(go.filter(|_| locked)).map(number_of);
        let step = step.is_some();
        let _ = self
            .target
            .job(Job::Continue { step, thread })
            .map_err(tell);
        Ok(())
    }

    fn clear_resume_actions(&mut self) -> Result<()> {
        self.plan = Plan::default();
        Ok(())
    }

    fn set_resume_action_continue(&mut self, tid: Tid, _: Option<Signal>) -> Result<()> {
        self.plan.go = Some(tid);
        Ok(())
    }

    fn support_single_step(&mut self) -> Option<MultiThreadSingleStepOps<'_, Self>> {
        Some(self)
    }

    fn support_scheduler_locking(&mut self) -> Option<MultiThreadSchedulerLockingOps<'_, Self>> {
        Some(self)
    }
}

impl MultiThreadSingleStep for Stub {
    fn set_resume_action_step(&mut self, tid: Tid, _: Option<Signal>) -> Result<()> {
        self.plan.step = Some(tid);
        Ok(())
    }
}

impl MultiThreadSchedulerLocking for Stub {
    fn set_resume_action_scheduler_lock(&mut self) -> Result<()> {
        self.plan.locked = true;
        Ok(())
    }
}

impl Breakpoints for Stub {
    fn support_sw_breakpoint(&mut self) -> Option<SwBreakpointOps<'_, Self>> {
        Some(self)
    }
}

impl SwBreakpoint for Stub {
    fn add_sw_breakpoint(&mut self, address: u64, _: usize) -> TargetResult<bool, Self> {
        Ok(self
            .target
            .job(Job::Breakpoint { address, set: true })
            .map_err(tell)
            .is_ok())
    }

    fn remove_sw_breakpoint(&mut self, address: u64, _: usize) -> TargetResult<bool, Self> {
        Ok(self
            .target
            .job(Job::Breakpoint {
                address,
                set: false,
            })
            .is_ok())
    }
}

impl auxv::Auxv for Stub {
    fn get_auxv(&self, offset: u64, length: usize, into: &mut [u8]) -> TargetResult<usize, Self> {
        Ok(copy_part(&self.auxv, offset, length, into))
    }
}

impl libraries::LibrariesSvr4 for Stub {
    fn get_libraries_svr4(
        &self,
        offset: u64,
        length: usize,
        into: &mut [u8],
    ) -> TargetResult<usize, Self> {
        Ok(copy_part(self.libraries.as_bytes(), offset, length, into))
    }
}
