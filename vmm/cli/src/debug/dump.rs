//! `dump`, and `inspect --core`.

use std::ffi::CString;
use std::fs::File;
use std::io::{self, Write};
use std::os::fd::AsRawFd;
use std::os::unix::{ffi::OsStrExt, fs::FileExt, fs::OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use orbit_vmm_core::control::Note;
use serde_json::json;

use super::protocol::{Job, Request};
use super::target::{ONE, Selector};
use super::text::{escape, print_json, size};

/// How long writing a core may take.
const PATIENCE: Duration = Duration::from_secs(3600);

/// Write an orbit's memory and registers as an ELF core
#[derive(Debug, clap::Args)]
#[command(
    after_help = "The orbit stands still while the core is written, and then goes on. Only you can read the core.

Example:
  orbit-vmm dump 4242/checker -o checker.core && gdb ./server checker.core"
)]
pub(crate) struct Options {
    #[arg(help = ONE)]
    orbit: Selector,
    /// The file, which is replaced once the core is whole [default: orbit-PID-ID.core]
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

impl Options {
    pub(crate) fn run(self) -> Result<()> {
        let mut target = self.orbit.one()?;
        let (pid, id) = (target.orbit.pid, target.orbit.id);
        let path = self
            .output
            .unwrap_or_else(|| format!("orbit-{pid}-{id}.core").into());
        let failed = || format!("cannot write {path:?}");
        ensure!(
            path.is_file() || !path.exists(),
            "{}: it is not a regular file",
            failed()
        );
        let directory = path
            .parent()
            .filter(|parent| *parent != Path::new(""))
            .unwrap_or(Path::new("."));

        let mut fill = |file: &File| {
            target
                .connection
                .ask_with(&Request::Job(id, Job::Dump), Some(file), PATIENCE)?;
            Ok::<_, anyhow::Error>(file.sync_all()?)
        };
        let mut names = tempfile::Builder::new();
        names.prefix(".orbit-core");
        // A file with no name leaves nothing behind if this command is killed.
        let unnamed = File::options()
            .write(true)
            .mode(0o600)
            .custom_flags(libc::O_TMPFILE)
            .open(directory);
        let whole = match unnamed {
            Ok(file) => {
                fill(&file)?;
                let named = names.make_in(directory, |name| link(&file, name));
                named.with_context(failed)?.into_temp_path()
            }
            Err(_) => {
                let named = names.tempfile_in(directory).with_context(failed)?;
                fill(named.as_file())?;
                named.into_temp_path()
            }
        };
        let bytes = whole.metadata()?.len();
        whole.persist(&path).with_context(failed)?;
        match self.json {
            true => print_json(&json!({"path": path.to_string_lossy(), "bytes": bytes})),
            false => Ok(writeln!(
                io::stdout(),
                "{}",
                escape(&path.to_string_lossy())
            )?),
        }
    }
}

fn link(file: &File, name: &Path) -> io::Result<()> {
    let from = CString::new(format!("/proc/self/fd/{}", file.as_raw_fd()))?;
    let (to, here) = (CString::new(name.as_os_str().as_bytes())?, libc::AT_FDCWD);
    // SAFETY: both paths are C strings.
    match unsafe {
        libc::linkat(
            here,
            from.as_ptr(),
            here,
            to.as_ptr(),
            libc::AT_SYMLINK_FOLLOW,
        )
    } {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}

/// Finds our note in a core, whose first segment holds the notes.
fn read_note(file: &File) -> Result<Note> {
    const FOREIGN: &str = "it is not an orbit's core";
    let read = |offset: u64, size: u64| {
        ensure!(size <= 16 << 20, FOREIGN);
        let mut bytes = vec![0; size as usize];
        file.read_exact_at(&mut bytes, offset).context(FOREIGN)?;
        Ok(bytes)
    };
    let number = |bytes: &[u8]| {
        bytes
            .iter()
            .rev()
            .fold(0, |sum, &byte| sum << 8 | u64::from(byte))
    };
    let header = read(0, 64)?;
    ensure!(header.starts_with(b"\x7fELF\x02\x01"), FOREIGN);
    let segment = read(number(&header[32..40]), 56)?;
    ensure!(number(&segment[..4]) == u64::from(libc::PT_NOTE), FOREIGN);
    let notes = read(number(&segment[8..16]), number(&segment[32..40]))?;
    let mut rest = &notes[..];
    while let Some(head) = rest.split_off(..12) {
        let mut field = |size| {
            rest.split_off(..(number(size) as usize).next_multiple_of(4))
                .context(FOREIGN)
        };
        let (owner, contents) = (field(&head[..4])?, field(&head[4..8])?);
        if owner.starts_with(Note::OWNER.as_bytes()) && number(&head[8..]) == u64::from(Note::TYPE)
        {
            return Note::decode(contents).map_err(anyhow::Error::msg);
        }
    }
    bail!(FOREIGN)
}

pub(super) fn describe(path: &Path, json: bool) -> Result<()> {
    let note = File::open(path)
        .map_err(Into::into)
        .and_then(|file| read_note(&file));
    let note = note.with_context(|| format!("cannot read {path:?}"))?;
    if json {
        let areas = note.areas.iter().map(|area| json!({"id": area.id, "start": area.base, "end": area.base.saturating_add(area.size)}));
        return print_json(&json!({
            "version": Note::VERSION,
            "pid": note.pid,
            "id": note.id,
            "name": note.name,
            "unix_seconds": note.time.as_secs_f64(),
            "call": note.call,
            "signal": note.signal,
            "address": note.address,
            "report": note.report,
            "areas": areas.collect::<Vec<_>>(),
        }));
    }
    let out = &mut io::stdout();
    writeln!(
        out,
        "Orbit {}:{} {}, call {}",
        note.pid,
        note.id,
        escape(&note.name),
        note.call
    )?;
    writeln!(
        out,
        "{}",
        if note.signal == 0 {
            "dumped on request".into()
        } else {
            escape(&note.report)
        }
    )?;
    for area in &note.areas {
        writeln!(
            out,
            "area {}: {} at {:#014x}",
            area.id,
            size(area.size),
            area.base
        )?;
    }
    Ok(())
}
