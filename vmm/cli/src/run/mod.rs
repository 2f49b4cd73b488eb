//! `orbit-vmm run`: starts an unmodified program on Orbit's heap, with some of its forks as orbits.
//!
//! `program.rs` finds the files that it will load, and `functions.rs` the chosen code in them. This
//! process then becomes the program, whose id, signals and exit status therefore need no passing on.

mod elf;
mod functions;
mod inlined;
mod names;
mod program;

use std::ffi::OsString;
use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitCode};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::{env, fs};

use anyhow::{Context, Result, anyhow, ensure};
use orbit_vmm_core::control::run_plan::{self, Plan};

use elf::Elf;
use program::{CannotRun, Program};

const LIBRARY: &str = "liborbit_malloc.so";
/// These are as in `env` and `timeout`.
const REFUSED: u8 = 125;
const CANNOT_RUN: u8 = 126;
const NOT_FOUND: u8 = 127;

const AFTER_HELP: &str = "\
A fork becomes an orbit if a chosen function is anywhere on its stack. All others stay real, and so
does one for which orbit_fork fails.

Examples:
  orbit-vmm run --list-forks -- redis-server
  orbit-vmm run --fork-in rdbSaveBackground -- redis-server

Environment:
  ORBIT_LIB_DIR   The folder with liborbit_malloc.so, if that is not installed or built with orbit-vmm

Exit status: the program's. If it does not start, 127 for no such program, 126 for one that cannot
be run, and 125 for any other reason.";

/// Run an unmodified program, and turn the forks of some functions into orbits
#[derive(Debug, clap::Args)]
#[command(after_help = AFTER_HELP)]
#[command(group = clap::ArgGroup::new("forks").required(true).multiple(true))]
pub(crate) struct Options {
    /// A function whose forks become orbits, or a FILE+0xOFFSET from --list-forks; may be repeated
    #[arg(long, value_name = "FUNCTION", group = "forks")]
    #[arg(value_parser = clap::builder::NonEmptyStringValueParser::new())]
    fork_in: Vec<String>,
    /// Print the stack of each place that forks on standard error, as the program comes to it
    #[arg(long, group = "forks")]
    list_forks: bool,
    /// Look for functions also in this file, which the program loads or executes later
    #[arg(long, value_name = "FILE")]
    search: Vec<PathBuf>,
    /// Give the heap and the choice of forks also to the programs that it executes
    #[arg(long)]
    inherit: bool,
    /// Without a userfaultfd, hold its threads with a signal, which can end their waits with EINTR
    #[arg(long)]
    allow_parking: bool,
    /// Load this library too, ahead of Orbit's
    #[arg(long, value_name = "FILE")]
    preload: Vec<PathBuf>,
    /// The program and its arguments
    #[arg(required = true, trailing_var_arg = true, value_name = "PROGRAM")]
    command: Vec<OsString>,
}

/// What SIGPIPE did before Rust's start-up had it ignored.
static FIRST_SIGPIPE: AtomicUsize = AtomicUsize::new(libc::SIG_DFL);

#[used]
#[unsafe(link_section = ".init_array")]
static NOTE_SIGPIPE: extern "C" fn() = {
    extern "C" fn note() {
        // SAFETY: ignoring a signal involves no handler.
        FIRST_SIGPIPE.store(
            unsafe { libc::signal(libc::SIGPIPE, libc::SIG_IGN) },
            Relaxed,
        );
    }
    note
};

fn find_library() -> Result<PathBuf> {
    let folders = match env::var_os("ORBIT_LIB_DIR").filter(|it| !it.is_empty()) {
        Some(folder) => vec![PathBuf::from(folder)],
        None => {
            let own = env::current_exe().context("cannot tell where orbit-vmm is")?;
            let beside = own.parent().unwrap_or(&own);
            let prefix = beside.parent().unwrap_or(beside);
            let installed = ["lib", "lib64", "lib/x86_64-linux-gnu"].map(|it| prefix.join(it));
            [beside.to_owned()].into_iter().chain(installed).collect()
        }
    };
    let found = (folders.iter().map(|it| it.join(LIBRARY))).find(|it| it.is_file());
    let library = found.ok_or_else(|| {
        anyhow!(
            "there is no {LIBRARY} in {folders:?}: build it with `cargo build --release`, or name \
             its folder in ORBIT_LIB_DIR"
        )
    })?;
    ensure!(
        Elf::read(&library)?.exports("orbit_fork"),
        "{library:?} has no orbit_fork: it is older than this orbit-vmm"
    );
    Ok(library)
}

/// A file's name as `LD_PRELOAD` can hold it.
fn preload_entry(path: &Path) -> Result<OsString> {
    let path = fs::canonicalize(path).with_context(|| format!("cannot preload {path:?}"))?;
    ensure!(
        !(path.as_os_str().as_bytes().iter()).any(|byte| b" :".contains(byte)),
        "cannot preload {path:?}: the loader takes no path with a space or a colon"
    );
    Elf::read(&path)?;
    Ok(path.into())
}

impl Options {
    pub(crate) fn run(&self) -> ExitCode {
        let error = match self.prepare() {
            Ok(mut command) => CannotRun::new(&self.command[0], command.exec()).into(),
            Err(error) => error,
        };
        let _ = writeln!(io::stderr(), "orbit-vmm: {error:#}");
        ExitCode::from(match error.downcast_ref::<CannotRun>() {
            Some(failure) if failure.is_missing() => NOT_FOUND,
            Some(_) => CANNOT_RUN,
            None => REFUSED,
        })
    }

    fn prepare(&self) -> Result<Command> {
        let program = Program::find(&self.command)?;
        let files = program
            .files
            .iter()
            .chain(&self.preload)
            .chain(&self.search);
        let plan = Plan {
            lists: self.list_forks,
            parks: self.allow_parking,
            sites: functions::find(&self.fork_in, files)?,
        };

        let mut preloads = self.preload.clone();
        preloads.push(find_library()?);
        // Its `new` calls `malloc`, where that of an allocator like jemalloc would not.
        preloads.extend(program.overridden_cxx_runtime());
        let mut preloads =
            (preloads.iter().map(|it| preload_entry(it))).collect::<Result<Vec<_>>>()?;
        let inherited = env::var_os("LD_PRELOAD");
        preloads.extend(inherited.clone());

        let mut command = Command::new(&program.path);
        command.arg0(&self.command[0]).args(&self.command[1..]);
        command.env("LD_PRELOAD", preloads.join(":".as_ref()));
        command.env(run_plan::VARIABLE, plan.to_string());
        command.env_remove(run_plan::RESTORE);
        if !self.inherit {
            let entry = inherited.map(|it| ["LD_PRELOAD".into(), it].join("=".as_ref()));
            command.env(run_plan::RESTORE, entry.unwrap_or_default());
        }
        let restore_sigpipe = || {
            // SAFETY: it is what `exec` left, and so no handler.
            unsafe { libc::signal(libc::SIGPIPE, FIRST_SIGPIPE.load(Relaxed)) };
            Ok(())
        };
        // SAFETY: no fork comes before it.
        unsafe { command.pre_exec(restore_sigpipe) };
        Ok(command)
    }
}
