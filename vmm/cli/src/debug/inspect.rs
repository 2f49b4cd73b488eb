//! `inspect`.

use std::io::{self, Write};
use std::path::PathBuf;
use std::time::SystemTime;

use anyhow::Result;
use serde_json::{Value, json};

use super::connection::contents;
use super::list::{latency_cells, summary_json};
use super::protocol::{CallInfo, Details, Job, Layout, Region, RegionKind};
use super::steer::{limits_json, limits_text};
use super::symbols::{Symbols, frames_json};
use super::target::{ONE, Selector};
use super::text::{BOLD, escape, paint, print_json, row, size, table, time};

/// Show one orbit's memory, areas, calls, limits and last crash
#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:
  orbit-vmm inspect 4242/checker
  orbit-vmm inspect --core checker.core")]
pub(crate) struct Options {
    #[arg(help = ONE, required_unless_present = "core")]
    orbit: Option<Selector>,
    /// Show what a core says about its orbit
    #[arg(long, conflicts_with = "orbit", value_name = "FILE")]
    core: Option<PathBuf>,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

impl Options {
    pub(crate) fn run(self) -> Result<()> {
        if let Some(path) = &self.core {
            return super::dump::describe(path, self.json);
        }
        let mut target = self.orbit.unwrap_or_default().one()?;
        let symbols = Symbols::new(target.orbit.pid, target.program()?.modules);
        let details = target.details()?;
        // The rest is worth showing even if the orbit's thread cannot answer.
        let layout =
            (details.summary.state != "dead").then(|| contents!(target.job(Job::Layout), Layout));
        let (layout, outcome) = match layout.transpose() {
            Ok(layout) => (layout.unwrap_or_default(), Ok(())),
            Err(error) => (
                Layout::default(),
                Err(error.context("cannot list the orbit's memory")),
            ),
        };
        let report = Report {
            details,
            layout,
            symbols,
        };
        match self.json {
            true => print_json(&report.json())?,
            false => report.write(&mut io::stdout().lock())?,
        }
        outcome
    }
}

struct Report {
    details: Details,
    layout: Layout,
    symbols: Symbols,
}

fn kind(region: &Region) -> &'static str {
    match region.kind {
        RegionKind::Runtime => "runtime",
        RegionKind::Stack => "stack",
        RegionKind::Heap => "heap",
        RegionKind::File => "file",
        RegionKind::Scratch => "scratch",
        RegionKind::Area => "area",
        RegionKind::Globals => "globals",
        RegionKind::Shared => "shared",
        RegionKind::Program if region.executable => "code",
        RegionKind::Program => "constants",
    }
}

fn rights(region: &Region) -> &'static str {
    ["r--", "rw-", "r-x", "rwx"][usize::from(region.writable) + 2 * usize::from(region.executable)]
}

impl Report {
    fn call_json(&self, call: &CallInfo) -> Value {
        json!({
            "call": call.number,
            "function": self.symbols.task(call.code),
            "argument_bytes": call.argument_size,
            "areas": call.areas,
        })
    }

    fn json(&self) -> Value {
        let Self {
            details,
            layout,
            symbols,
        } = self;
        let mut object = summary_json(&details.summary);
        object["limits"] = limits_json(details);
        object["restart_policy"] = json!(details.restart);
        object["hold"] = json!(details.hold.0);
        object["hold_advice"] = json!(details.hold.1);
        object["privileged"] = json!(details.privileged);
        object["running"] = json!(details.running.as_ref().map(|(call, running)| {
            let mut call = self.call_json(call);
            call["running_seconds"] = running.as_secs_f64().into();
            call
        }));
        object["queue"] = details
            .queue
            .iter()
            .map(|call| self.call_json(call))
            .collect();
        object["borrowed"] = json!(details.borrowed);
        object["fresh"] = json!(details.fresh);
        object["renewals"] = json!(details.renewals);
        object["stale_page"] = json!(details.stale_page);
        object["descriptor_limit"] = json!(details.descriptor_limit);
        object["last_refusal"] = json!(details.last_refusal);
        object["last_lost_write"] = json!(details.last_lost_write);
        object["unsupported_system_calls"] = details.unsupported.iter().cloned().collect();
        object["regions"] = (layout.regions.iter())
            .map(|it| {
                let (start, end) = (it.range.start, it.range.end);
                json!({"start": start, "end": end, "rights": rights(it), "kind": kind(it), "module": symbols.module_at(start)})
            })
            .collect();
        object["areas"] = (layout.areas.iter())
            .map(|area| {
                json!({
                    "id": area.id,
                    "start": area.range.start,
                    "end": area.range.end,
                    "mode": area.mode,
                    "state": area.state,
                    "in_call": area.visible,
                    "written_pages": area.written_pages,
                    "task_written_pages": area.task_written_pages,
                    "snapshot_bytes": area.snapshot_bytes,
                    "frozen_because": area.frozen,
                    "huge_bytes": area.huge_bytes,
                })
            })
            .collect();
        object["last_crash"] = json!(details.last_crash.as_ref().map(|crash| json!({
            "report": crash.report,
            "call": crash.call,
            "unix_seconds": crash.time.as_secs_f64(),
            "frames": frames_json(&symbols.backtrace(&crash.backtrace)),
            "core": crash.core.as_ref().and_then(|core| core.as_ref().ok()),
            "core_error": crash.core.as_ref().and_then(|core| core.as_ref().err()),
        })));
        object
    }

    fn write(&self, out: &mut impl Write) -> io::Result<()> {
        let (details, it) = (&self.details, &self.details.summary);
        let [p50, p90, p99, max] = latency_cells(&it.latency.latency());
        let unsupported = details
            .unsupported
            .iter()
            .map(|(name, count)| format!("{name} ({count})"));
        let updates = if details.privileged {
            "may alter the host"
        } else {
            "data only"
        };
        let facts = [
            ("Orbit", format!("{}:{} {}", it.pid, it.id, it.name)),
            ("State", format!("{}, made {} ago", it.state, time(it.age))),
            (
                "Calls",
                format!(
                    "{} made, {} returned, {} queued, {} cancelled",
                    it.calls, it.returned, it.queued, it.cancelled
                ),
            ),
            (
                "Failures",
                format!(
                    "{} crashed, {} timed out; restarted {} (policy: {})",
                    it.crashes, it.timeouts, it.restarts, details.restart
                ),
            ),
            (
                "Latency",
                format!("p50 {p50}, p90 {p90}, p99 {p99}, max {max}"),
            ),
            (
                "Use",
                format!(
                    "cpu {}, memory {}, copies {}, {} exits, {} system calls",
                    time(it.cpu_time),
                    size(it.memory),
                    size(it.copied_memory),
                    it.exits,
                    it.system_calls
                ),
            ),
            ("Updates", format!("{} pushed; {updates}", it.updates)),
            ("Limits", limits_text(details)),
            ("Back end", it.backend.clone()),
            (
                "Hold",
                match &details.hold {
                    (hold, None) => hold.clone(),
                    (hold, Some(advice)) => format!("{hold}; for a better one: {advice}"),
                },
            ),
            ("Fresh", if details.fresh { format!("yes, renewed {} times", details.renewals) } else { String::new() }),
            ("Warning", details.stale_page.map(|page| format!("the borrowed page at {page:#x} was out of date: make the orbit fresh, or keep that data in an area")).unwrap_or_default()),
            ("Warning", details.last_lost_write.as_ref().map(|last| format!("writes lost: {}; {last}", details.summary.lost_writes)).unwrap_or_default()),
            ("Refused", details.last_refusal.clone().unwrap_or_default()),
            ("ENOSYS", unsupported.collect::<Vec<_>>().join(", ")),
        ];
        for (label, fact) in facts.iter().filter(|(_, fact)| !fact.is_empty()) {
            writeln!(
                out,
                "{} {}",
                paint(&format!("{label:9}"), BOLD),
                escape(fact)
            )?;
        }
        let sections = [
            ("Last crash", self.last_crash()),
            ("Calls", self.calls()),
            ("Areas", self.areas()),
            ("Address space", self.regions()),
            ("Borrowed pages", self.borrowed()),
        ];
        sections.into_iter().try_for_each(|(title, body)| {
            write!(
                out,
                "\n{}\n{}",
                paint(title, BOLD),
                body.as_deref().unwrap_or("  none\n")
            )
        })
    }

    fn last_crash(&self) -> Option<String> {
        let crash = self.details.last_crash.as_ref()?;
        let ago = SystemTime::UNIX_EPOCH
            .elapsed()
            .unwrap_or_default()
            .saturating_sub(crash.time);
        let core = match &crash.core {
            Some(Ok(path)) => format!("  core: {}\n", escape(path)),
            Some(Err(why)) => format!("  no core: {}\n", escape(why)),
            None => String::new(),
        };
        let frames = self.symbols.backtrace(&crash.backtrace);
        Some(format!(
            "  call {}, {} ago: {}\n{core}{frames}\n",
            crash.call,
            time(ago),
            escape(&crash.report)
        ))
    }

    fn calls(&self) -> Option<String> {
        let details = &self.details;
        let running = details
            .running
            .iter()
            .map(|(call, running)| (call, time(*running)));
        let calls = running.chain(details.queue.iter().map(|call| (call, "queued".into())));
        let rows: Vec<_> = calls
            .map(|(call, state)| {
                let areas = format!("{:?}", call.areas);
                row![
                    call.number,
                    state,
                    size(call.argument_size),
                    areas,
                    self.symbols.task(call.code)
                ]
            })
            .collect();
        let rest = more(details.summary.queued, details.queue.len());
        (!rows.is_empty())
            .then(|| table("  ", ">CALL RUNNING >ARGUMENT AREAS FUNCTION", rows) + &rest)
    }

    fn areas(&self) -> Option<String> {
        let rows = self.layout.areas.iter().map(|it| {
            let (start, bytes) = (
                format!("{:#014x}", it.range.start),
                it.range.end.saturating_sub(it.range.start),
            );
            let (held, in_call) = (
                size(it.snapshot_bytes),
                if it.visible { "yes" } else { "no" },
            );
            row![
                it.id,
                start,
                size(bytes),
                it.mode,
                it.state,
                it.written_pages,
                it.task_written_pages,
                held,
                size(it.huge_bytes),
                in_call,
                it.frozen.as_deref().unwrap_or_default()
            ]
        });
        let heads =
            ">ID START >SIZE MODE STATE >HOST-WROTE >TASK-WROTE >HELD >HUGE IN-CALL FROZEN-BECAUSE";
        (rows.len() > 0).then(|| table("  ", heads, rows))
    }

    fn regions(&self) -> Option<String> {
        let rows = self.layout.regions.iter().map(|it| {
            let (start, end) = (it.range.start, it.range.end);
            let what = format!(
                "{} {}",
                kind(it),
                self.symbols.module_at(start).unwrap_or_default()
            );
            row![
                format!("{start:#014x}-{end:#014x}"),
                size(end.saturating_sub(start)),
                rights(it),
                what.trim_end()
            ]
        });
        (rows.len() > 0).then(|| table("  ", "ADDRESSES >SIZE RIGHTS CONTENTS", rows))
    }

    fn borrowed(&self) -> Option<String> {
        let pages = &self.details.borrowed[..self.details.borrowed.len().min(60)];
        let line = |pages: &[u64]| {
            pages
                .iter()
                .map(|page| format!("  {page:#014x}"))
                .collect::<String>()
                + "\n"
        };
        let rest = more(self.details.summary.borrowed_pages, pages.len());
        (!pages.is_empty()).then(|| pages.chunks(5).map(line).collect::<String>() + &rest)
    }
}

fn more(all: u64, shown: usize) -> String {
    match all.saturating_sub(shown as u64) {
        0 => String::new(),
        rest => format!("  and {rest} more\n"),
    }
}
