//! `trace`.

use std::collections::HashMap;
use std::io::{self, BufWriter, Write};
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::Result;
use serde_json::{Value, json};

use super::connection::contents;
use super::perfetto::Perfetto;
use super::protocol::{Event, EventKind, Message, Request};
use super::symbols::Symbols;
use super::target::{Process, Selector};
use super::text::{escape, parse_time, size, time, write_json};

/// Stream calls, snapshots, system calls, pushes and faults, with their timings
#[derive(Debug, clap::Args)]
#[command(
    after_help = "An event is shown when it ends. The host never waits for this command: if that falls behind,
events are dropped and counted. Ctrl-C ends it.

Examples:
  orbit-vmm trace 4242/checker
  orbit-vmm trace 4242 --for 10s --perfetto trace.json"
)]
pub(crate) struct Options {
    /// The orbits of one process: PID, NAME, PID/NAME or PID:ID
    orbit: Selector,
    /// Write a file that Perfetto opens, and print nothing
    #[arg(short = 'o', long, value_name = "FILE", conflicts_with = "json")]
    perfetto: Option<PathBuf>,
    /// Stop after this time
    #[arg(long = "for", value_parser = parse_time, value_name = "TIME")]
    time: Option<Duration>,
    /// Stop after this many events
    #[arg(short = 'n', long)]
    count: Option<u64>,
    /// Print a JSON object for each event, one to a line
    #[arg(long)]
    json: bool,
}

/// An event with its names looked up. Times are nanoseconds on the monotonic clock.
pub(super) struct Entry {
    pub(super) orbit: u64,
    pub(super) call: u64,
    pub(super) kind: &'static str,
    pub(super) start: u64,
    pub(super) nanos: u64,
    /// A short name for a timeline.
    pub(super) title: String,
    text: String,
    pub(super) fields: Value,
}

struct Reader {
    symbols: Symbols,
    names: HashMap<u64, String>,
    functions: HashMap<(u64, u64), String>,
    /// Since when each orbit's calls have waited, or run.
    since: HashMap<(u64, u64), u64>,
}

fn system_call_result(result: Option<i64>) -> String {
    match result {
        None => "?".into(),
        Some(errno @ -4095..0) => format!("-1 {}", io::Error::from_raw_os_error(-errno as i32)),
        Some(address @ 0x1_0000_0000..) => format!("{address:#x}"),
        Some(value) => value.to_string(),
    }
}

impl Reader {
    fn read(&mut self, event: Event) -> Option<Entry> {
        let Event {
            orbit,
            call,
            mut start,
            nanos,
            kind,
        } = event;
        let (end, mut title) = (start.saturating_add(nanos), None);
        let (kind, text, fields) = match kind {
            EventKind::Orbit(name) => {
                self.names.insert(orbit, name);
                return None;
            }
            EventKind::Queued => {
                self.since.insert((orbit, call), start);
                return None;
            }
            EventKind::Started => {
                start = self.since.insert((orbit, call), end)?;
                ("queue", "waited for its turn".into(), json!({}))
            }
            EventKind::Call { code, outcome } => {
                // The orbit's own figure leaves out pauses, and so would not span the call's events.
                start = self
                    .since
                    .remove(&(orbit, call))
                    .filter(|_| nanos > 0)
                    .unwrap_or(start);
                let function = self
                    .functions
                    .entry(code)
                    .or_insert_with(|| self.symbols.task(code));
                let text = match &outcome {
                    Ok(value) => format!("{function} = {value}"),
                    Err(error) => format!("{function} failed: {error}"),
                };
                title = Some(function.clone());
                (
                    "call",
                    text,
                    json!({"function": function, "value": outcome.as_ref().ok(), "error": outcome.as_ref().err()}),
                )
            }
            EventKind::Snapshot {
                areas,
                bytes,
                written_pages,
            } => (
                "snapshot",
                format!(
                    "areas {areas}, size {}, written pages {written_pages}",
                    size(bytes)
                ),
                json!({"areas": areas, "bytes": bytes, "written_pages": written_pages}),
            ),
            EventKind::SystemCall {
                name,
                arguments,
                result,
            } => {
                let [a, b, c, ..] = arguments;
                let text = format!(
                    "{name}({a:#x}, {b:#x}, {c:#x}, ...) = {}",
                    system_call_result(result)
                );
                title = Some(name.clone());
                (
                    "syscall",
                    text,
                    json!({"syscall": name, "arguments": arguments, "result": result}),
                )
            }
            EventKind::Push { records, bytes } => (
                "push",
                format!("records {records}, size {}", size(bytes)),
                json!({"records": records, "bytes": bytes}),
            ),
            EventKind::Fault {
                address,
                access,
                served,
            } => (
                "fault",
                format!(
                    "{access} at {address:#x}{}",
                    if served { "" } else { ", fatal" }
                ),
                json!({"address": address, "access": access, "fatal": !served}),
            ),
            EventKind::Restart => ("restart", "the orbit starts afresh".into(), json!({})),
        };
        let title = title.unwrap_or_else(|| kind.into());
        Some(Entry {
            orbit,
            call,
            kind,
            start,
            nanos: end.saturating_sub(start),
            title,
            text,
            fields,
        })
    }
}

static INTERRUPTED: AtomicBool = AtomicBool::new(false);

/// Lets the first Ctrl-C finish the file. A second ends the command.
fn catch_interrupts() {
    extern "C" fn note(signal: i32) {
        INTERRUPTED.store(true, Relaxed);
        // SAFETY: a handler may call this.
        unsafe { libc::signal(signal, libc::SIG_DFL) };
    }
    for signal in [libc::SIGINT, libc::SIGTERM] {
        // SAFETY: the handler only stores to an atomic and resets itself.
        unsafe { libc::signal(signal, note as extern "C" fn(i32) as usize) };
    }
}

impl Options {
    pub(crate) fn run(self) -> Result<()> {
        let Process { mut connection, .. } = self.orbit.process()?;
        let pid = connection.pid;
        let modules = contents!(connection.ask(&Request::Program), Program)?.modules;
        let (names, functions, since) = Default::default();
        let mut reader = Reader {
            symbols: Symbols::new(pid, modules),
            names,
            functions,
            since,
        };
        let mut file = self
            .perfetto
            .as_deref()
            .map(|path| Perfetto::create(path, pid))
            .transpose()?;
        catch_interrupts();
        connection.ask(&Request::Trace {
            id: self.orbit.id,
            name: self.orbit.name.clone(),
        })?;
        let _ = writeln!(io::stderr(), "orbit-vmm: tracing process {pid}");

        let (began, mut origin) = (Instant::now(), None);
        let (mut out, mut left) = (BufWriter::new(io::stdout()), self.count.unwrap_or(u64::MAX));
        while left > 0
            && !INTERRUPTED.load(Relaxed)
            && self.time.is_none_or(|time| began.elapsed() < time)
        {
            let (events, lost) = match connection.listen(Duration::from_millis(50)) {
                Ok(Some(Message::Trace(events, lost))) => (events, lost),
                Ok(_) => continue,
                Err(_) if connection.is_closed() => break,
                Err(error) => return Err(error),
            };
            for event in events {
                origin.get_or_insert(event.start);
                let Some(entry) = reader.read(event).filter(|_| left > 0) else {
                    continue;
                };
                left -= 1;
                let name = reader.names.get(&entry.orbit).map_or("?", String::as_str);
                match &mut file {
                    Some(file) => file.add(name, entry)?,
                    None => self.print(&mut out, pid, origin.unwrap_or(0), name, entry)?,
                }
            }
            out.flush()?;
            if lost > 0 && left > 0 {
                reader.since.clear();
                let _ = writeln!(
                    io::stderr(),
                    "orbit-vmm: {lost} events came too fast, and were dropped"
                );
            }
        }
        file.map_or(Ok(()), Perfetto::finish)
    }

    fn print(
        &self,
        out: &mut impl Write,
        pid: u32,
        origin: u64,
        name: &str,
        entry: Entry,
    ) -> io::Result<()> {
        let Entry {
            orbit,
            call,
            kind,
            start,
            nanos,
            text,
            mut fields,
            ..
        } = entry;
        if self.json {
            let numbers = [
                ("pid", pid.into()),
                ("id", orbit),
                ("call", call),
                ("start_ns", start),
                ("duration_ns", nanos),
            ];
            numbers
                .into_iter()
                .for_each(|(key, number)| fields[key] = number.into());
            (fields["event"], fields["name"]) = (kind.into(), name.into());
            return write_json(out, &fields);
        }
        let (at, took) = (
            (start as f64 - origin as f64) / 1e9,
            time(Duration::from_nanos(nanos)),
        );
        writeln!(
            out,
            "{at:11.6} {took:>7}  {} #{call}  {kind:8}  {}",
            escape(name),
            escape(&text)
        )
    }
}
