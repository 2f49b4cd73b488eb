//! The `orbit-vmm` command.

mod audit;
mod debug;
mod demo;
mod doctor;
mod manual;
mod run;

use std::io::{self, Write};
use std::process::ExitCode;

use clap::{Parser, Subcommand};

use debug::{dump, examine, gdb, inspect, list, steer, trace};

const AFTER_HELP: &str = "\
An ORBIT is named as PID, NAME, PID/NAME or PID:ID.

Examples:
  orbit-vmm ps                    List the orbits of your processes
  orbit-vmm bt 4242/checker       See where a task is
  orbit-vmm gdb --catch checker   Wait in gdb for its next crash

Environment:
  ORBIT_SOCKET_GROUP   See only the processes that were started with the same value
  NO_COLOR             No colour, even on a terminal

Exit status: 0 on success, 1 on failure, 2 for a wrong command line.";

/// Shows, steers and debugs the orbits in running programs
#[derive(Debug, Parser)]
#[command(version, after_help = AFTER_HELP)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Debug, Subcommand)]
enum Command {
    Ps(list::Ps),
    Top(list::Top),
    Inspect(inspect::Options),
    Trace(trace::Options),
    Bt(examine::Bt),
    Peek(examine::Peek),
    Pause(steer::Pause),
    /// Let a paused orbit go on
    #[command(after_help = "Example:\n  orbit-vmm resume 4242/checker")]
    Resume(steer::Which),
    /// Cancel the running call and start the orbit afresh; queued calls stay
    #[command(after_help = "Example:\n  orbit-vmm restart 4242/checker")]
    Restart(steer::Which),
    /// End an orbit for good: its calls fail, and its host lives on
    #[command(after_help = "Example:\n  orbit-vmm kill 4242/checker")]
    Kill(steer::Which),
    Limit(steer::Limit),
    Gdb(gdb::Options),
    Dump(dump::Options),
    Metrics(list::Metrics),
    Audit(audit::Options),
    Run(run::Options),
    Demo(demo::Options),
    Doctor(doctor::Options),
    Completions(manual::Completions),
    Man(manual::Man),
}

fn main() -> ExitCode {
    let outcome = match Cli::parse().command {
        Command::Ps(options) => options.run(),
        Command::Top(options) => options.run(),
        Command::Inspect(options) => options.run(),
        Command::Trace(options) => options.run(),
        Command::Bt(options) => options.run(),
        Command::Peek(options) => options.run(),
        Command::Pause(options) => options.run(),
        Command::Resume(which) => which.resume(),
        Command::Restart(which) => which.restart(),
        Command::Kill(which) => which.kill(),
        Command::Limit(options) => options.run(),
        Command::Gdb(options) => options.run(),
        Command::Dump(options) => options.run(),
        Command::Metrics(options) => options.run(),
        Command::Audit(options) => return options.run(),
        Command::Run(options) => return options.run(),
        Command::Demo(options) => demo::run(&options),
        Command::Doctor(options) => doctor::run(&options),
        Command::Completions(options) => options.run(),
        Command::Man(options) => options.run(),
    };
    let Err(error) = outcome else {
        return ExitCode::SUCCESS;
    };
    // A reader such as `head` has had enough, and needs no message.
    if error
        .downcast_ref::<io::Error>()
        .is_none_or(|error| error.kind() != io::ErrorKind::BrokenPipe)
    {
        let _ = writeln!(io::stderr(), "orbit-vmm: {error:#}");
    }
    ExitCode::FAILURE
}
