//! `orbit-vmm demo`: a checkpoint that the host does not wait for, and a crash that it survives.

mod pause;
mod words;

use std::fs::{self, File};
use std::io::{self, BufWriter, Write};
use std::os::fd::{FromRawFd, RawFd};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::Instant;

use anyhow::{Context, Result, anyhow, bail, ensure};
use orbit::{Area, Orbit, collections};

type Counts = collections::HashMap<collections::Vec<u8>, u64>;

const TEXT: &str = "\
A server keeps its state in an area. An orbit takes a snapshot of the area and writes it out.
The server does not wait for the orbit, and the orbit does not see what the server does next.
If the orbit crashes, the server gets an error and goes on.
";

/// Count a file's words, and have an orbit write them out while the counts are overwritten
#[derive(Debug, clap::Args)]
#[command(after_help = "Example:\n  orbit-vmm demo README.md --out counts.tsv")]
pub(crate) struct Options {
    /// The bytes to split on ASCII white space [default: a built-in text]
    file: Option<PathBuf>,
    /// Where to write the `word<TAB>count` lines [default: a new temporary file]
    #[arg(long, value_name = "PATH")]
    out: Option<PathBuf>,
}

pub(crate) fn run(options: &Options) -> Result<()> {
    let say = &mut io::stdout();
    let plain = match &options.file {
        Some(path) => File::open(path)
            .and_then(words::count)
            .with_context(|| format!("cannot read {path:?}"))?,
        None => words::count(TEXT.as_bytes())?,
    };
    let marks: [&[u8]; 3] = [b"\xef\xbb\xbf", b"\xff\xfe", b"\xfe\xff"];
    if plain
        .keys()
        .any(|word| marks.iter().any(|mark| word.starts_with(mark)))
    {
        writeln!(
            say,
            "Note: the file has a byte-order mark. Its bytes are counted as they are, undecoded."
        )?;
    }
    let total: u64 = plain.values().sum();
    // Before any area exists, so that `fork` has only the same data to deal with.
    let (fork, [small_pages, huge_pages]) = (pause::of_fork()?, pause::of_large_forks()?);

    let orbit = Orbit::builder("demo")
        .fresh(true)
        .timeout(None)
        .memory_limit((1 << 30) + 64 * plain.len() as u64)
        .spawn()?;
    let host = orbit::check_host()?;
    match host.kvm_problem {
        None => writeln!(say, "Back end: {}.", host.backend)?,
        Some(_) => writeln!(
            say,
            "Back end: {}, since KVM cannot be used. `orbit-vmm doctor` says why.",
            host.backend
        )?,
    }
    let mut counts = Area::new(|alloc| {
        let mut counts = Counts::new_in(alloc.clone());
        counts.extend(plain.iter().map(|(word, count)| (alloc.vec(word), *count)));
        counts
    })?;
    writeln!(
        say,
        "1. Counted {total} words, {} of them different, into a map in an area.",
        counts.len()
    )?;

    let (path, file) = create_output(options)?;
    let fd = orbit.grant(&file)?;
    let started = Instant::now();
    let call = orbit.call_async(&counts, move |counts| {
        write_counts(counts, fd).map_err(|error| error.to_string())
    })?;
    let paused = started.elapsed();
    counts.values_mut().for_each(|count| *count = 0);
    counts.clear();
    let written = call
        .wait()?
        .map_err(|error| anyhow!("cannot write {path:?}: {error}"))?;
    ensure!(
        written == total,
        "the orbit wrote counts for {written} words, and not {total}"
    );
    writeln!(
        say,
        "2. An orbit wrote the counts to {path:?} while the host overwrote the map."
    )?;
    writeln!(
        say,
        "   They add up to {written}, as when the call was made."
    )?;

    let Err(crash) = orbit.call((), |()| dereference_null()) else {
        bail!("a task read address 0 and did not crash");
    };
    writeln!(
        say,
        "3. A task dereferenced null, and only its call failed:\n   {}",
        crash.to_string().replace('\n', "\n   ")
    )?;
    let left = orbit.call(&counts, |counts| counts.len())?;
    writeln!(
        say,
        "4. The next call succeeded, and found {left} words in the overwritten map."
    )?;

    let large = pause::of_large_snapshot(&orbit)?;
    writeln!(say, "5. How long the host paused:")?;
    writeln!(say, "   {:<36}{:>12}{:>12}", "", "orbit", "fork()")?;
    for (name, orbit, fork) in [
        ("the map", paused, fork),
        ("256 MiB, forked in 4 KiB pages", large, small_pages),
        ("256 MiB, forked in huge pages", large, huge_pages),
    ] {
        writeln!(
            say,
            "   {name:<36}{:>9} µs{:>9} µs",
            orbit.as_micros(),
            fork.as_micros()
        )?;
    }
    Ok(())
}

fn create_output(options: &Options) -> Result<(PathBuf, File)> {
    let Some(path) = &options.out else {
        let made = tempfile::Builder::new()
            .prefix("orbit-demo-")
            .suffix(".tsv")
            .tempfile();
        let (file, path) = made
            .context("cannot create a temporary file: name one with --out")?
            .keep()?;
        return Ok((path, file));
    };
    let identity = |path: &Path| {
        fs::metadata(path)
            .ok()
            .filter(|file| file.is_file())
            .map(|file| (file.dev(), file.ino()))
    };
    if identity(path)
        .is_some_and(|output| Some(output) == options.file.as_deref().and_then(identity))
    {
        bail!("{path:?} is the input file: give --out another path");
    }
    Ok((
        path.clone(),
        File::create(path).with_context(|| format!("cannot write {path:?}"))?,
    ))
}

/// Runs in the orbit. Returns the sum of the counts.
fn write_counts(counts: &Counts, fd: RawFd) -> io::Result<u64> {
    let mut sorted: Vec<(&[u8], u64)> = counts
        .iter()
        .map(|(word, count)| (&word[..], *count))
        .collect();
    sorted.sort_unstable();
    // SAFETY: the host granted this descriptor to the orbit, where nothing else uses it.
    let mut out = BufWriter::with_capacity(1 << 20, unsafe { File::from_raw_fd(fd) });
    for (word, count) in &sorted {
        out.write_all(word)?;
        writeln!(out, "\t{count}")?;
    }
    out.flush()?;
    Ok(sorted.iter().map(|(_, count)| count).sum())
}

/// Runs in the orbit.
#[inline(never)]
fn dereference_null() -> u64 {
    let value;
    // SAFETY: the load faults, which ends the call. It is assembly because in Rust it would be
    // undefined, and a debug build would panic first.
    unsafe {
        std::arch::asm!("mov {}, [{}]", out(reg) value, in(reg) 0_usize, options(nostack, readonly))
    };
    value
}
