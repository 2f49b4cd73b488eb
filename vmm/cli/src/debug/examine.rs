//! `bt` and `peek`.

use std::io::{self, BufWriter, Write};

use anyhow::{Context, Result, ensure};
use orbit_vmm_core::control::parse_size;
use serde_json::json;

use super::connection::contents;
use super::protocol::{Job, MAX_READ, Thread};
use super::symbols::{Symbols, frames_json};
use super::target::{ONE, Selector};
use super::text::{escape, print_json, time};

/// Show where a running or stuck task and its threads are now
#[derive(Debug, clap::Args)]
#[command(after_help = "The task stops only while its stack is walked.

Example:\n  orbit-vmm bt 4242/checker")]
pub(crate) struct Bt {
    #[arg(help = ONE)]
    orbit: Selector,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

impl Bt {
    pub(crate) fn run(self) -> Result<()> {
        let mut target = self.orbit.one()?;
        let position = contents!(target.job(Job::Backtrace), Backtrace)?;
        let symbols = Symbols::new(target.orbit.pid, target.program()?.modules);
        let threads: Vec<_> = (position.threads.iter())
            .map(|thread| (thread, symbols.backtrace(&thread.backtrace)))
            .collect();
        let (current, frames) = threads.first().context("the orbit lists no thread")?;
        let (call, running) = position
            .call
            .map(|(call, running)| (call.number, running))
            .unzip();
        if self.json {
            let threads = threads.iter().map(|(thread, frames)| {
                json!({
                    "number": thread.number,
                    "name": thread.name,
                    "system_call": thread.system_call,
                    "frames": frames_json(frames),
                })
            });
            return print_json(&json!({
                "pid": target.orbit.pid,
                "id": target.orbit.id,
                "name": target.orbit.name,
                "call": call,
                "running_seconds": running.map(|time| time.as_secs_f64()),
                "system_call": current.system_call,
                "frames": frames_json(frames),
                "threads": threads.collect::<Vec<_>>(),
            }));
        }
        let out = &mut io::stdout();
        let inside = |thread: &Thread, words| match &thread.system_call {
            Some(name) => format!("{words} in the system call {}", escape(name)),
            None => String::new(),
        };
        let doing = match call.zip(running) {
            Some((0, running)) => format!("start-up has run for {}", time(running)),
            Some((call, running)) => format!("call {call} has run for {}", time(running)),
            None => "no call is running".into(),
        };
        if threads.len() == 1 && call.is_some() {
            let inside = inside(current, ", and is");
            return Ok(writeln!(out, "{target}: {doing}{inside}\n{frames}")?);
        }
        writeln!(out, "{target}: {doing}")?;
        for (thread, frames) in threads.iter().filter(|it| !it.0.backtrace.is_empty()) {
            let name = match &*thread.name {
                "" => String::new(),
                name => format!(" ({})", escape(name)),
            };
            let (number, inside) = (thread.number, inside(thread, ","));
            writeln!(out, "thread {number}{name}{inside}:\n{frames}")?;
        }
        Ok(())
    }
}

/// Print some memory as the orbit sees it
#[derive(Debug, clap::Args)]
#[command(
    after_help = "Pause the orbit first if its task may change more than 1M of what you read.

Examples:
  orbit-vmm peek checker 0x7f2a40000000 256
  orbit-vmm peek checker 0x7f2a40000000 16M --raw > area.bin"
)]
pub(crate) struct Peek {
    #[arg(help = ONE)]
    orbit: Selector,
    /// The first address, in decimal or with 0x
    #[arg(value_parser = parse_address)]
    address: u64,
    /// How many bytes
    #[arg(default_value = "64", value_parser = parse_size)]
    size: u64,
    /// Write the bytes as they are
    #[arg(long, conflicts_with = "json")]
    raw: bool,
    /// Print one JSON object, with the bytes in hexadecimal
    #[arg(long)]
    json: bool,
}

fn parse_address(text: &str) -> Result<u64, std::num::ParseIntError> {
    text.strip_prefix("0x")
        .map_or_else(|| text.parse(), |digits| u64::from_str_radix(digits, 16))
}

fn hex(bytes: &[u8], gap: &str) -> String {
    bytes
        .iter()
        .map(|byte| format!("{byte:02x}{gap}"))
        .collect()
}

impl Peek {
    pub(crate) fn run(self) -> Result<()> {
        let mut target = self.orbit.one()?;
        let (mut out, mut digits, mut done) = (BufWriter::new(io::stdout()), String::new(), 0);
        while done < self.size {
            let (address, wanted) = (
                self.address.saturating_add(done),
                MAX_READ.min(self.size - done),
            );
            let (bytes, stale) = target.read(address, wanted)?;
            if stale && done == 0 && !bytes.is_empty() {
                let _ = writeln!(
                    io::stderr(),
                    "orbit-vmm: no call holds this area: these are the last call's bytes, or later ones"
                );
            }
            if self.json {
                digits += &hex(&bytes, "");
            } else if self.raw {
                out.write_all(&bytes)?;
            } else {
                for (line, bytes) in bytes.chunks(16).enumerate() {
                    let shown = |&byte: &u8| {
                        if (b' '..=b'~').contains(&byte) {
                            byte.into()
                        } else {
                            '.'
                        }
                    };
                    let (at, text) = (
                        address.wrapping_add(16 * line as u64),
                        bytes.iter().map(shown),
                    );
                    writeln!(
                        out,
                        "{at:#014x}  {:48} |{}|",
                        hex(bytes, " "),
                        text.collect::<String>()
                    )?;
                }
            }
            out.flush()?;
            done += bytes.len() as u64;
            ensure!(
                bytes.len() as u64 == wanted,
                "the orbit cannot read {:#x}: `orbit-vmm inspect` lists its memory",
                self.address.saturating_add(done)
            );
        }
        if self.json {
            print_json(&json!({"address": self.address, "size": done, "hex": digits}))?;
        }
        Ok(())
    }
}
