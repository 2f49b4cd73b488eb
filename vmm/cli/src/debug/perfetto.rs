//! A trace in the Trace Event Format's array form, which Perfetto opens even if it is cut short.

use std::collections::HashSet;
use std::fs::File;
use std::io::{BufWriter, Write};
use std::path::Path;

use anyhow::{Context, Result};
use serde_json::{Value, json};

use super::trace::Entry;

const FAILED: &str = "cannot write the trace";

pub(super) struct Perfetto {
    out: BufWriter<File>,
    pid: u32,
    /// The orbits whose tracks have their names.
    named: HashSet<u64>,
}

impl Perfetto {
    pub(super) fn create(path: &Path, pid: u32) -> Result<Self> {
        let mut out =
            BufWriter::new(File::create(path).with_context(|| format!("cannot write {path:?}"))?);
        let process =
            json!({"ph": "M", "name": "process_name", "pid": pid, "args": {"name": "orbits"}});
        write!(out, "[{process}").context(FAILED)?;
        Ok(Self {
            out,
            pid,
            named: HashSet::new(),
        })
    }

    fn put(&mut self, orbit: u64, mut event: Value) -> Result<()> {
        (event["pid"], event["tid"]) = (self.pid.into(), orbit.into());
        write!(self.out, ",\n{event}").context(FAILED)
    }

    pub(super) fn add(&mut self, name: &str, entry: Entry) -> Result<()> {
        let Entry {
            orbit,
            call,
            kind,
            start,
            nanos,
            title,
            mut fields,
            ..
        } = entry;
        if self.named.insert(orbit) {
            self.put(
                orbit,
                json!({"ph": "M", "name": "thread_name", "args": {"name": name}}),
            )?;
        }
        fields["call"] = call.into();
        let micros = |nanos: u64| Value::from(nanos as f64 / 1e3);
        let mut event = json!({"name": title, "cat": kind, "ts": micros(start), "args": fields});
        match kind {
            // These happen on the callers' side, and overlap the orbit's work and each other.
            "queue" | "snapshot" => {
                event["name"] = format!("{name}: {kind}").into();
                (event["ph"], event["id"]) = ("b".into(), format!("{orbit}.{call}").into());
                self.put(orbit, event.clone())?;
                (event["ph"], event["ts"]) = ("e".into(), micros(start.saturating_add(nanos)));
            }
            _ if nanos == 0 => (event["ph"], event["s"]) = ("i".into(), "t".into()),
            _ => (event["ph"], event["dur"]) = ("X".into(), micros(nanos)),
        }
        self.put(orbit, event)
    }

    pub(super) fn finish(mut self) -> Result<()> {
        writeln!(self.out, "]")
            .and_then(|()| self.out.flush())
            .context(FAILED)
    }
}
