//! The counters in Prometheus's text format.

use std::fmt::Write;

use super::protocol::Summary;
use super::registry;
use super::requests::{current, summary};

type Family = (&'static str, &'static str, fn(&Summary) -> u64);

#[rustfmt::skip]
const FAMILIES: [Family; 15] = [
    ("calls_total", "Calls that were accepted.", |orbit| orbit.calls),
    ("returned_total", "Calls that returned.", |orbit| orbit.returned),
    ("crashes_total", "Crashes of calls and of the init function.", |orbit| orbit.crashes),
    ("timeouts_total", "Calls that ran past their deadline.", |orbit| orbit.timeouts),
    ("cancelled_total", "Calls that were cancelled, replaced or skipped.", |orbit| orbit.cancelled),
    ("restarts_total", "Restarts.", |orbit| orbit.restarts),
    ("updates_total", "Updates that were pushed.", |orbit| orbit.updates),
    ("exits_total", "Times that the guest stopped for the VMM.", |orbit| orbit.exits),
    ("system_calls_total", "System calls that the host carried out.", |orbit| orbit.system_calls),
    ("refused_system_calls_total", "System calls that only an orbit refuses.", |orbit| orbit.refused_system_calls),
    ("lost_writes_total", "Writes to descriptors of the host that were not granted.", |orbit| orbit.lost_writes),
    ("queued_calls", "Calls that wait for their turn.", |orbit| orbit.queued),
    ("memory_bytes", "Memory that counts toward the limit.", |orbit| orbit.memory),
    ("copied_bytes", "Copies of the host's globals or inherited memory.", |orbit| orbit.copied_memory),
    ("borrowed_pages", "Host pages borrowed since the last restart.", |orbit| orbit.borrowed_pages),
];

/// The counters of all of this process's orbits, in Prometheus's text format. Inside an orbit there
/// are none.
pub fn metrics() -> String {
    let orbits = (!crate::is_inside()).then(|| registry::list(true));
    let summaries: Vec<_> = orbits
        .into_iter()
        .flatten()
        .map(|orbit| summary(&current(&orbit)))
        .collect();
    render_metrics(&summaries)
}

/// The format has escapes for three characters only, so other controls are spelled out.
fn label(text: &str) -> String {
    let escape = |c: char| match c {
        '\\' | '"' | '\n' => c.escape_default().to_string(),
        _ if c.is_control() => format!("\\{}", c.escape_default()),
        _ => c.to_string(),
    };
    text.chars().map(escape).collect()
}

/// The same for orbits of any process.
pub fn render_metrics(orbits: &[Summary]) -> String {
    let mut text = String::new();
    // Each sample is the end of its name, its further labels, and its value.
    type Samples = Vec<(&'static str, String, String)>;
    let mut family = |name: &str, kind: &str, help: &str, samples: &dyn Fn(&Summary) -> Samples| {
        let _ = writeln!(
            text,
            "# HELP orbit_{name} {help}\n# TYPE orbit_{name} {kind}"
        );
        for orbit in orbits {
            let (pid, id, shown) = (orbit.pid, orbit.id, label(&orbit.name));
            for (suffix, more, value) in samples(orbit) {
                let labels = format!("pid=\"{pid}\",id=\"{id}\",name=\"{shown}\"{more}");
                let _ = writeln!(text, "orbit_{name}{suffix}{{{labels}}} {value}");
            }
        }
    };
    let plain = |suffix, value: &dyn ToString| (suffix, String::new(), value.to_string());
    for (name, help, read) in FAMILIES {
        let kind = if name.ends_with("_total") {
            "counter"
        } else {
            "gauge"
        };
        family(name, kind, help, &|orbit| vec![plain("", &read(orbit))]);
    }
    family(
        "cpu_seconds_total",
        "counter",
        "Processor time of the orbit's thread.",
        &|orbit| vec![plain("", &orbit.cpu_time.as_secs_f64())],
    );
    family(
        "state",
        "gauge",
        "1 for the state that the orbit is in.",
        &|orbit| {
            let sample = |state| {
                (
                    "",
                    format!(",state=\"{state}\""),
                    u8::from(orbit.state == state).to_string(),
                )
            };
            ["starting", "idle", "running", "paused", "dead"]
                .map(sample)
                .into()
        },
    );
    family(
        "call_seconds",
        "summary",
        "How long the calls that returned ran.",
        &|orbit| {
            let latency = orbit.latency.latency();
            let sample = |quantile: f64| {
                let seconds = latency
                    .percentile(quantile * 100.0)
                    .map_or(f64::NAN, |time| time.as_secs_f64());
                ("", format!(",quantile=\"{quantile}\""), seconds.to_string())
            };
            let totals = [
                plain("_sum", &latency.total().as_secs_f64()),
                plain("_count", &latency.count()),
            ];
            [0.5, 0.9, 0.99]
                .map(sample)
                .into_iter()
                .chain(totals)
                .collect()
        },
    );
    text
}
