//! `pause`, `resume`, `restart`, `kill` and `limit`. They print nothing on success, but for limits.

use std::io::{self, Write};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use orbit_vmm_core::control::parse_size;
use serde_json::{Value, json};

use super::connection::PATIENCE;
use super::protocol::{Details, Job, LimitChange, Order};
use super::target::{ONE, Selector};
use super::text::{parse_time, print_json, size, time};

/// Stop an orbit until `resume`: calls queue up, and no deadline runs
#[derive(Debug, clap::Args)]
#[command(
    after_help = "A host thread that waits for a call to this orbit waits too.

Examples:
  orbit-vmm pause 4242/checker
  orbit-vmm pause 4242/checker --for 30s"
)]
pub(crate) struct Pause {
    #[arg(help = ONE)]
    orbit: Selector,
    /// Stay, and end the pause after this time or as soon as this command ends
    #[arg(long = "for", value_parser = parse_time, value_name = "TIME")]
    time: Option<Duration>,
}

impl Pause {
    pub(crate) fn run(self) -> Result<()> {
        let mut target = self.orbit.one()?;
        target.job(Job::Pause)?;
        match self.time {
            Some(time) => target.connection.listen(time).map(drop),
            None => target.order(Order::Keep).map(drop),
        }
    }
}

#[derive(Debug, clap::Args)]
pub(crate) struct Which {
    #[arg(help = ONE)]
    orbit: Selector,
}

impl Which {
    pub(crate) fn resume(self) -> Result<()> {
        self.orbit.one()?.order(Order::Resume).map(drop)
    }

    pub(crate) fn kill(self) -> Result<()> {
        self.orbit.one()?.order(Order::Kill).map(drop)
    }

    pub(crate) fn restart(self) -> Result<()> {
        let (mut target, start) = (self.orbit.one()?, Instant::now());
        target.order(Order::Restart)?;
        while target.details()?.summary.restarts == target.orbit.restarts {
            ensure!(
                start.elapsed() < PATIENCE,
                "{target} has yet to restart: it is paused in start-up, or stuck in the kernel"
            );
            std::thread::sleep(Duration::from_millis(2));
        }
        Ok(())
    }
}

/// Show or change an orbit's limits, for its running call too
#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:
  orbit-vmm limit checker
  orbit-vmm limit checker --cpu 25 --memory 256M --timeout 30s")]
pub(crate) struct Limit {
    #[arg(help = ONE)]
    orbit: Selector,
    /// How long one call may run, or `none`
    #[arg(long, value_parser = parse_timeout, value_name = "TIME")]
    timeout: Option<Timeout>,
    /// How much memory it may use
    #[arg(long, value_parser = parse_size, value_name = "SIZE")]
    memory: Option<u64>,
    /// Its share of one core, from 1 to 100
    #[arg(long, value_parser = clap::value_parser!(u32).range(1..=100), value_name = "PERCENT")]
    cpu: Option<u32>,
    /// How many calls may wait
    #[arg(long, value_name = "CALLS")]
    queue: Option<u64>,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

#[derive(Clone, Debug)]
struct Timeout(Option<Duration>);

fn parse_timeout(text: &str) -> Result<Timeout, String> {
    (text != "none")
        .then(|| parse_time(text))
        .transpose()
        .map(Timeout)
}

pub(super) fn limits_json(details: &Details) -> Value {
    json!({
        "timeout_seconds": details.timeout.map(|time| time.as_secs_f64()),
        "memory_bytes": details.memory_limit,
        "cpu_percent": details.cpu_percent,
        "queue_length": details.queue_length,
    })
}

pub(super) fn limits_text(details: &Details) -> String {
    let (timeout, memory) = (
        details.timeout.map_or("none".into(), time),
        size(details.memory_limit),
    );
    format!(
        "timeout {timeout}, memory {memory}, cpu {}%, queue {}",
        details.cpu_percent, details.queue_length
    )
}

impl Limit {
    pub(crate) fn run(self) -> Result<()> {
        let mut target = self.orbit.one()?;
        let change = LimitChange {
            timeout: self.timeout.map(|timeout| timeout.0),
            memory: self.memory,
            cpu_percent: self.cpu,
            queue_length: self.queue,
        };
        if change != LimitChange::default() {
            target.order(Order::Limit(change))?;
        }
        match target.details()? {
            details if self.json => print_json(&limits_json(&details)),
            details => Ok(writeln!(io::stdout(), "{}", limits_text(&details))?),
        }
    }
}
