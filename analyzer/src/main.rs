//! `orbit-analyze`: lists the allocations that a function can reach, which belong in an area.
//!
//! [`llvm`] lowers the input files to the small language of [`ir`], [`analysis`] computes what
//! each pointer can point to, and [`report`] says which of the host's objects the task touches.

mod analysis;
mod error;
mod ir;
mod llvm;
mod lookup;
mod report;
mod types;

use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use clap::Parser;

use crate::error::Error;

const STACK_SIZE: usize = 512 << 20;

/// Lists the allocation sites and mutable globals that a function can reach through its
/// arguments and globals. They belong in an area when the function runs in an orbit.
#[derive(Debug, Parser)]
#[command(
    version,
    after_help = "Build each input with: clang -g -O0 -emit-llvm -c FILE.c"
)]
struct Arguments {
    /// The task's function: name, Class::method, file.c:name or a mangled name
    #[arg(long, value_name = "FUNCTION")]
    entry: String,
    /// An allocator whose callers are the sites to list (may be repeated)
    #[arg(long, value_name = "FUNCTION")]
    alloc: Vec<String>,
    /// A function that the task will not call, such as a logger (may be repeated)
    #[arg(long, value_name = "FUNCTION")]
    skip: Vec<String>,
    /// Let a pointer to one struct be used as any other; lists more sites
    #[arg(long)]
    ignore_types: bool,
    /// Trust declared types more, as is done unasked for a large program; lists fewer sites
    #[arg(long, conflicts_with = "ignore_types")]
    strict_types: bool,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
    /// LLVM bitcode or text with debug information: all files of the program
    #[arg(required = true, value_name = "FILE")]
    files: Vec<PathBuf>,
}

fn run(arguments: &Arguments) -> Result<(), Error> {
    let program = llvm::read(&arguments.files)?;
    let options = analysis::Options {
        entries: lookup::entry(&program, &arguments.entry)?,
        allocators: lookup::functions(&program, &arguments.alloc)?,
        skipped: lookup::functions(&program, &arguments.skip)?,
        ignore_types: arguments.ignore_types,
        strict_types: arguments.strict_types,
    };
    let report = report::build(&program, &options, &analysis::run(&program, &options)?);

    let mut out = io::BufWriter::new(io::stdout().lock());
    if arguments.json {
        serde_json::to_writer_pretty(&mut out, &report).map_err(io::Error::from)?;
        writeln!(out)?;
        out.flush()?;
    } else {
        report.write_lines(&mut out)?;
        out.flush()?;
        report.write_summary(&mut io::stderr())?;
    }
    Ok(())
}

fn main() -> ExitCode {
    // Call graphs and types are walked recursively, and can be thousands deep.
    let worker = std::thread::Builder::new()
        .stack_size(STACK_SIZE)
        .spawn(|| run(&Arguments::parse()));
    let outcome = match worker {
        Ok(worker) => worker
            .join()
            .unwrap_or_else(|panic| std::panic::resume_unwind(panic)),
        Err(_) => run(&Arguments::parse()),
    };
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(Error::Output(error)) if error.kind() == io::ErrorKind::BrokenPipe => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("orbit-analyze: {error}");
            ExitCode::FAILURE
        }
    }
}
