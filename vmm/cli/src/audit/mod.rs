//! `orbit-vmm audit`: runs a program, and reports the heap objects that its tasks read.
//!
//! `launch.rs` runs it with `preload.c` as its `malloc`. Its liborbit then writes a log, which
//! `findings.rs` sums up by the lines that `blame.rs` picks, and `report.rs` prints.

mod blame;
mod findings;
mod launch;
mod report;

use std::ffi::OsString;
use std::io::{self, Write};
use std::os::unix::process::ExitStatusExt;
use std::process::ExitCode;

use anyhow::{Result, ensure};

use crate::debug::text::write_json;
use findings::{Audit, Status};
use launch::Session;

const STALE: u8 = 1;
/// These are as in `env` and `timeout`.
const NOT_AUDITED: u8 = 125;
const CANNOT_RUN: u8 = 126;
const NOT_FOUND: u8 = 127;

const AFTER_HELP: &str = "\
A task gets a copy of a heap object when it first touches it, and keeps that copy. A read is stale if
the host has since changed or freed the object. Build the program with -g and the system's malloc.

Example:
  orbit-vmm audit -- ./server --foreground

Exit status: the program's if that is not 0, with 128 + N for signal N. Otherwise 1 after a stale
read, 125 if nothing could be audited, and 0.";

/// Run a program, and report the heap objects that its tasks read outside their areas
#[derive(Debug, clap::Args)]
#[command(after_help = AFTER_HELP)]
pub(crate) struct Options {
    /// Print one JSON object, and send the program's output to standard error
    #[arg(long)]
    json: bool,
    /// Fail also for objects that are `changed` or `late`, which another run could read stale
    #[arg(long)]
    strict: bool,
    /// How many of the program's frames to show and group by, for an allocation or a read
    #[arg(long, value_name = "FRAMES", default_value_t = 3)]
    #[arg(value_parser = clap::value_parser!(u8).range(1..=48))]
    depth: u8,
    /// The program and its arguments
    #[arg(required = true, trailing_var_arg = true, value_name = "PROGRAM")]
    command: Vec<OsString>,
}

fn complain(error: &anyhow::Error, code: u8) -> u8 {
    let _ = writeln!(io::stderr(), "orbit-vmm: {error:#}");
    code
}

impl Options {
    pub(crate) fn run(&self) -> ExitCode {
        let outcome = self.audit();
        (outcome.unwrap_or_else(|error| complain(&error, NOT_AUDITED))).into()
    }

    fn audit(&self) -> Result<u8> {
        let session = Session::new()?;
        let status = match session.run(&self.command, self.json) {
            Ok(status) => status,
            Err(error) => {
                let missing = error.kind() == io::ErrorKind::NotFound;
                let error = anyhow::anyhow!("cannot run {:?}: {error}", self.command[0]);
                return Ok(complain(
                    &error,
                    if missing { NOT_FOUND } else { CANNOT_RUN },
                ));
            }
        };
        let ours = self.report(&session, status);
        let ours = ours.unwrap_or_else(|error| complain(&error, NOT_AUDITED));
        let theirs = (status.code()).or(status.signal().map(|signal| 128 + signal));
        let theirs = theirs.and_then(|code| u8::try_from(code).ok());
        Ok(theirs.filter(|code| *code != 0).unwrap_or(ours))
    }

    fn report(&self, session: &Session, status: std::process::ExitStatus) -> Result<u8> {
        let log = session.log()?;
        let audit = Audit::read(log.records, &session.preload_path(), self.depth.into())?;
        ensure!(
            log.programs > 0,
            "the program did not load the audit's malloc: it must link glibc dynamically, and not \
             be setuid"
        );
        ensure!(
            audit.orbits > 0,
            "the program made no orbit, so nothing was audited: it must stay in the foreground, \
             and pass LD_PRELOAD and ORBIT_AUDIT_LOG on to what it runs"
        );
        let mut out = io::BufWriter::new(io::stdout().lock());
        let written = match self.json {
            true => write_json(&mut out, &report::json(&audit, status)),
            false => report::text(&mut out, &audit, status),
        };
        // A reader such as `head` has had enough, and the exit status still counts.
        match written.and_then(|()| out.flush()) {
            Err(error) if error.kind() != io::ErrorKind::BrokenPipe => return Err(error.into()),
            _ => {}
        }
        ensure!(
            !audit.foreign_allocator,
            "the program has an allocator of its own, whose objects the audit cannot see: build it \
             with the system's malloc"
        );
        ensure!(
            !log.overflowed,
            "the audit's log is full, so the report is incomplete: audit a shorter run"
        );
        let least = if self.strict {
            Status::Late
        } else {
            Status::Stale
        };
        let fails = (audit.findings.iter()).any(|(_, finding)| finding.status() >= least);
        Ok(if fails { STALE } else { 0 })
    }
}
