//! `ps`, `top` and `metrics`.

use std::io::{self, Write};
use std::time::Duration;

use anyhow::Result;
use orbit::Latency;
use serde_json::{Value, json};

use super::protocol::Summary;
use super::target::{SOME, Selector};
use super::text::{self, parse_time, print_json, row, size, table, time};

const PERCENTILES: [(&str, f64); 4] = [("p50", 50.0), ("p90", 90.0), ("p99", 99.0), ("max", 100.0)];

fn latency_json(latency: &Latency) -> Value {
    let entry = |(name, percent)| {
        (
            name,
            latency.percentile(percent).map(|time| time.as_secs_f64()),
        )
    };
    PERCENTILES.map(entry).into_iter().collect()
}

pub(super) fn latency_cells(latency: &Latency) -> [String; 4] {
    PERCENTILES.map(|(_, percent)| latency.percentile(percent).map_or("-".into(), time))
}

pub(super) fn summary_json(orbit: &Summary) -> Value {
    json!({
        "pid": orbit.pid,
        "id": orbit.id,
        "name": orbit.name,
        "state": orbit.state,
        "backend": orbit.backend,
        "age_seconds": orbit.age.as_secs_f64(),
        "calls": orbit.calls,
        "returned": orbit.returned,
        "queued": orbit.queued,
        "crashes": orbit.crashes,
        "timeouts": orbit.timeouts,
        "cancelled": orbit.cancelled,
        "restarts": orbit.restarts,
        "updates": orbit.updates,
        "exits": orbit.exits,
        "system_calls": orbit.system_calls,
        "refused_system_calls": orbit.refused_system_calls,
        "lost_writes": orbit.lost_writes,
        "cpu_seconds": orbit.cpu_time.as_secs_f64(),
        "memory_bytes": orbit.memory,
        "copied_bytes": orbit.copied_memory,
        "borrowed_pages": orbit.borrowed_pages,
        "latency_seconds": latency_json(&orbit.latency.latency()),
    })
}

/// List the orbits of your processes, or of all for root
#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:\n  orbit-vmm ps\n  orbit-vmm ps 4242 --json")]
pub(crate) struct Ps {
    #[arg(help = SOME)]
    orbit: Option<Selector>,
    /// Print a JSON array
    #[arg(long)]
    json: bool,
}

impl Ps {
    pub(crate) fn run(self) -> Result<()> {
        let orbits = self.orbit.unwrap_or_default().all()?;
        if self.json {
            return print_json(&orbits.iter().map(summary_json).collect());
        }
        let rows = orbits.iter().map(|it| {
            let (cpu, memory) = (time(it.cpu_time), size(it.memory + it.copied_memory));
            row![
                it.pid,
                it.id,
                it.state,
                it.calls,
                it.queued,
                it.crashes,
                it.timeouts,
                cpu,
                memory,
                it.backend,
                it.name
            ]
        });
        let heads = ">PID >ID STATE >CALLS >QUEUE >CRASHES >TIMEOUTS >CPU >MEMORY BACKEND NAME";
        Ok(write!(io::stdout(), "{}", table("", heads, rows))?)
    }
}

/// Watch orbits live, with call rates and latency percentiles
#[derive(Debug, clap::Args)]
#[command(
    after_help = "Rates and percentiles are those of the last interval. Ctrl-C ends it.

Examples:
  orbit-vmm top
  orbit-vmm top 4242 --interval 10s --count 1 --json"
)]
pub(crate) struct Top {
    #[arg(help = SOME)]
    orbit: Option<Selector>,
    /// The time between two views
    #[arg(short, long, default_value = "1s", value_parser = parse_time, value_name = "TIME")]
    interval: Duration,
    /// Stop after this many views
    #[arg(short = 'n', long)]
    count: Option<u64>,
    /// Print a JSON array for each view, one to a line
    #[arg(long)]
    json: bool,
}

/// What an orbit did between two looks.
struct Change<'a> {
    orbit: &'a Summary,
    calls_per_second: f64,
    cpu_percent: f64,
    latency: Latency,
}

impl<'a> Change<'a> {
    fn of(orbit: &'a Summary, before: &[Summary]) -> Self {
        let new = Summary::default();
        let before = before
            .iter()
            .find(|old| (old.pid, old.id) == (orbit.pid, orbit.id))
            .unwrap_or(&new);
        let seconds = orbit.age.saturating_sub(before.age).as_secs_f64().max(1e-9);
        Self {
            orbit,
            calls_per_second: orbit.calls.saturating_sub(before.calls) as f64 / seconds,
            cpu_percent: orbit.cpu_time.saturating_sub(before.cpu_time).as_secs_f64() / seconds
                * 100.0,
            latency: orbit.latency.latency().since(&before.latency.latency()),
        }
    }

    fn json(&self) -> Value {
        let mut object = summary_json(self.orbit);
        object["calls_per_second"] = self.calls_per_second.into();
        object["cpu_percent"] = self.cpu_percent.into();
        object["latency_seconds"] = latency_json(&self.latency);
        object
    }

    fn row(&self) -> Vec<String> {
        let (it, [p50, p90, p99, _]) = (self.orbit, latency_cells(&self.latency));
        let (rate, cpu) = (
            format!("{:.1}", self.calls_per_second),
            format!("{:.0}", self.cpu_percent),
        );
        row![
            it.pid,
            it.id,
            it.state,
            it.calls,
            rate,
            p50,
            p90,
            p99,
            it.queued,
            it.crashes,
            cpu,
            size(it.memory + it.copied_memory),
            it.name
        ]
    }
}

impl Top {
    pub(crate) fn run(self) -> Result<()> {
        let selector = self.orbit.unwrap_or_default();
        let mut before = selector.all()?;
        for view in 0..self.count.unwrap_or(u64::MAX) {
            std::thread::sleep(self.interval);
            let orbits = selector.any()?;
            let mut changes: Vec<_> = orbits
                .iter()
                .map(|orbit| Change::of(orbit, &before))
                .collect();
            changes.sort_by(|a, b| b.cpu_percent.round().total_cmp(&a.cpu_percent.round()));
            if self.json {
                print_json(&changes.iter().map(Change::json).collect())?;
            } else {
                let heads = ">PID >ID STATE >CALLS >CALLS/S >P50 >P90 >P99 >QUEUE >CRASHES >CPU% >MEMORY NAME";
                let gap = if view == 0 { "" } else { "\n" };
                let start = if text::is_rich_terminal() {
                    "\x1b[H\x1b[J"
                } else {
                    gap
                };
                write!(
                    io::stdout(),
                    "{start}{}",
                    table("", heads, changes.iter().map(Change::row))
                )?;
            }
            before = orbits;
        }
        Ok(())
    }
}

/// Print the counters in Prometheus's text format
#[derive(Debug, clap::Args)]
#[command(after_help = "Example:\n  orbit-vmm metrics > orbit.tmp && mv orbit.tmp orbit.prom")]
pub(crate) struct Metrics {
    #[arg(help = SOME)]
    orbit: Option<Selector>,
}

impl Metrics {
    pub(crate) fn run(self) -> Result<()> {
        let orbits = self.orbit.unwrap_or_default().all()?;
        Ok(write!(
            io::stdout(),
            "{}",
            orbit_vmm_core::control::render_metrics(&orbits)
        )?)
    }
}
