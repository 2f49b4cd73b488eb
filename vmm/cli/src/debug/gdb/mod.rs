//! `gdb`: starts gdb, which in turn starts this program as its remote stub.
//!
//! The two talk through a pipe. A port would let every local user past the socket's check.

mod registers;
mod session;
mod stub;

use std::ffi::OsString;
use std::os::unix::process::CommandExt;
use std::{fs, process::Command};

use anyhow::{Context, Result, ensure};

use super::symbols::locate;
use super::target::{ONE, Selector};

/// Debug an orbit in gdb, while its host goes on
#[derive(Debug, clap::Args)]
#[command(
    after_help = "gdb stops at breakpoints, crashes and missed deadlines. The orbit goes on when gdb leaves.

Examples:
  orbit-vmm gdb 4242/checker
  orbit-vmm gdb --catch checker -- -batch -ex 'bt full'
  gdb ./server -ex 'target remote | orbit-vmm gdb --stdio 4242/checker'"
)]
pub(crate) struct Options {
    #[arg(help = ONE)]
    orbit: Selector,
    /// Let the orbit run until its next crash
    #[arg(long)]
    catch: bool,
    /// The debugger to start
    #[arg(long, default_value = "gdb", value_name = "PROGRAM")]
    gdb: OsString,
    /// Start no debugger, and speak gdb's remote protocol on standard input and output
    #[arg(long, conflicts_with_all = ["catch", "gdb", "arguments"])]
    stdio: bool,
    /// More arguments for gdb
    #[arg(last = true)]
    arguments: Vec<OsString>,
}

impl Options {
    pub(crate) fn run(self) -> Result<()> {
        let mut target = self.orbit.one()?;
        if self.stdio {
            return session::serve(target);
        }
        let (pid, id) = (target.orbit.pid, target.orbit.id);
        ensure!(
            target.orbit.state != "dead",
            "{target} is dead: `orbit-vmm inspect` shows its last crash"
        );
        let mut gdb = Command::new(&self.gdb);
        gdb.args(["-q", "-iex", "set can-use-hw-watchpoints 0"]);
        gdb.args(["-iex", "set remotetimeout 60"]);
        let mounts = |process: &str| fs::read_link(format!("/proc/{process}/ns/mnt")).ok();
        let apart = mounts(&pid.to_string()).is_some_and(|theirs| Some(theirs) != mounts("self"));
        let root = if apart {
            format!("/proc/{pid}/root")
        } else {
            "/".into()
        };
        gdb.args(["-iex", &format!("set sysroot {root}")]);
        if let Some(program) = target
            .program()?
            .modules
            .first()
            .and_then(|module| locate(pid, module))
        {
            gdb.arg("-se").arg(program);
        }
        // A path in a variable needs no quoting for gdb's shell.
        gdb.env(
            "ORBIT_VMM",
            std::env::current_exe().context("cannot find this program's file")?,
        );
        gdb.args([
            "-ex",
            &format!("target remote | \"$ORBIT_VMM\" gdb --stdio {pid}:{id}"),
        ]);
        if self.catch {
            gdb.args(["-ex", "continue"]);
        }
        let error = gdb.args(&self.arguments).exec();
        Err(error).with_context(|| {
            format!(
                "cannot start {:?}: install gdb, or name it with --gdb",
                self.gdb
            )
        })
    }
}
