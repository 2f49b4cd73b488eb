//! `orbit-vmm completions` and `man`, which are made from the command line's own definition.

use std::io::{self, Write};
use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::CommandFactory;

use crate::Cli;

/// Print a completion script for a shell
#[derive(Debug, clap::Args)]
#[command(after_help = "Example:\n  source <(orbit-vmm completions bash)")]
pub(crate) struct Completions {
    /// The shell
    shell: clap_complete::Shell,
}

impl Completions {
    pub(crate) fn run(self) -> Result<()> {
        // The generator panics if it cannot write.
        let mut script = Vec::new();
        clap_complete::generate(self.shell, &mut Cli::command(), "orbit-vmm", &mut script);
        Ok(io::stdout().write_all(&script)?)
    }
}

/// Print the man page
#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:
  orbit-vmm man | man -l -
  orbit-vmm man --directory /usr/local/share/man/man1")]
pub(crate) struct Man {
    /// Write it into this directory, with a page for each command
    #[arg(long)]
    directory: Option<PathBuf>,
}

impl Man {
    pub(crate) fn run(self) -> Result<()> {
        let Some(directory) = self.directory else {
            return Ok(clap_mangen::Man::new(Cli::command()).render(&mut io::stdout())?);
        };
        std::fs::create_dir_all(&directory)
            .and_then(|()| clap_mangen::generate_to(Cli::command(), &directory))
            .with_context(|| format!("cannot write man pages in {directory:?}"))
    }
}
