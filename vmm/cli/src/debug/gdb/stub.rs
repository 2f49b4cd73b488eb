//! gdb's requests, as jobs for the orbit's thread.

use std::io::{self, Write};

use anyhow::{Error, Result};
use gdbstub::common::Signal;
use gdbstub::target::ext::base::BaseOps;
use gdbstub::target::ext::base::singlethread::{
    SingleThreadBase, SingleThreadResume, SingleThreadResumeOps, SingleThreadSingleStep,
    SingleThreadSingleStepOps,
};
use gdbstub::target::ext::breakpoints::{
    Breakpoints, BreakpointsOps, SwBreakpoint, SwBreakpointOps,
};
use gdbstub::target::ext::{auxv, libraries};
use gdbstub::target::{TargetError, TargetResult};

use super::registers::{Amd64, Packet};
use crate::debug::connection::contents;
use crate::debug::protocol::{Job, Program, Registers};
use crate::debug::symbols::locate;
use crate::debug::target::Target;

pub(super) struct Stub {
    pub(super) target: Target,
    auxv: Vec<u8>,
    libraries: String,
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
        })
    }

    fn registers(&mut self) -> TargetResult<Registers, Self> {
        contents!(self.target.job(Job::Registers), Registers).map_err(refused)
    }
}

impl gdbstub::target::Target for Stub {
    type Arch = Amd64;
    type Error = Error;

    fn base_ops(&mut self) -> BaseOps<'_, Amd64, Error> {
        BaseOps::SingleThread(self)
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

impl SingleThreadBase for Stub {
    fn read_registers(&mut self, packet: &mut Packet) -> TargetResult<(), Self> {
        self.registers()
            .map(|registers| *packet = Packet::of(&registers))
    }

    fn write_registers(&mut self, packet: &Packet) -> TargetResult<(), Self> {
        let old = self.registers()?;
        let mut new = old.clone();
        packet.update(&mut new);
        if new != old {
            self.target.job(Job::SetRegisters(new)).map_err(refused)?;
        }
        Ok(())
    }

    fn read_addrs(&mut self, address: u64, into: &mut [u8]) -> TargetResult<usize, Self> {
        match self
            .target
            .read(address, into.len() as u64)
            .map_err(refused)?
        {
            (bytes, _) if bytes.is_empty() => Err(TargetError::Errno(libc::EFAULT as u8)),
            (bytes, _) => Ok(copy_part(&bytes, 0, bytes.len(), into)),
        }
    }

    fn write_addrs(&mut self, address: u64, bytes: &[u8]) -> TargetResult<(), Self> {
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

    fn support_resume(&mut self) -> Option<SingleThreadResumeOps<'_, Self>> {
        Some(self)
    }
}

impl Stub {
    /// A task has no signals to deliver. If the orbit is gone, waiting for its next stop says so.
    fn go_on(&mut self, step: bool) -> Result<()> {
        let _ = self.target.job(Job::Continue { step }).map_err(tell);
        Ok(())
    }
}

impl SingleThreadResume for Stub {
    fn resume(&mut self, _: Option<Signal>) -> Result<()> {
        self.go_on(false)
    }

    fn support_single_step(&mut self) -> Option<SingleThreadSingleStepOps<'_, Self>> {
        Some(self)
    }
}

impl SingleThreadSingleStep for Stub {
    fn step(&mut self, _: Option<Signal>) -> Result<()> {
        self.go_on(true)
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
