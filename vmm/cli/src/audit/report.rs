//! An audit's findings, as text and as JSON.

use std::io::{self, Write};
use std::os::unix::process::ExitStatusExt;
use std::path::Path;
use std::process::ExitStatus;

use orbit_vmm_core::audit::log::Verdict;
use serde_json::{Value, json};

use super::findings::{Audit, Finding, Place, Status};
use crate::debug::text::escape;

fn status_name(status: Status) -> &'static str {
    match status {
        Status::Stale => "stale",
        Status::Changed => "changed",
        Status::Late => "late",
        Status::Unchanged => "unchanged",
    }
}

fn count(number: usize, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

/// `file:line`, from the current directory if the file is under it.
fn position(place: &Place) -> String {
    if let Some((module, address)) = &place.code {
        return escape(&format!("{module}+{address:#x}"));
    }
    let file = Path::new(place.file.as_deref().unwrap_or(""));
    let here = std::env::current_dir().unwrap_or_default();
    let file = file.strip_prefix(here).unwrap_or(file).display();
    escape(&format!("{file}:{}", place.line.unwrap_or(0)))
}

/// The first place's function, and where that was called from.
fn context(places: &[Place]) -> String {
    let function = places.first().and_then(|place| place.function.as_deref());
    let callers = places.iter().skip(1).map(position);
    (function
        .map(|name| format!(" in {}", escape(name)))
        .into_iter())
    .chain(callers.map(|caller| format!(", from {caller}")))
    .collect()
}

fn first_position(places: &[Place]) -> String {
    places.first().map_or("??".into(), position)
}

fn write_finding(out: &mut impl Write, places: &[Place], finding: &Finding) -> io::Result<()> {
    writeln!(
        out,
        "{}: {}: {}, {}, allocated{}",
        first_position(places),
        status_name(finding.status()),
        count(finding.sizes.len(), "object"),
        count(finding.bytes() as usize, "byte"),
        context(places)
    )?;
    for ((places, orbit, write), verdict) in &finding.uses {
        let verb = if *write { "written" } else { "read" };
        let (at, within, orbit) = (first_position(places), context(places), escape(orbit));
        write!(out, "  {verb} at {at}{within}, by orbit \"{orbit}\"")?;
        match verdict {
            Verdict::Current => writeln!(out),
            Verdict::Late => writeln!(
                out,
                ": allocated or changed after the orbit began to borrow"
            ),
            Verdict::NotAsCalled => writeln!(out, ": changed after the call was made"),
            Verdict::Changed { offset } => {
                writeln!(out, ": changed after it was borrowed, at byte {offset}")
            }
            Verdict::Freed => writeln!(out, ": freed before this use"),
        }?;
    }
    if finding.status() == Status::Changed {
        writeln!(out, "  changed after it was borrowed, but not read since")?;
    }
    Ok(())
}

fn notes(audit: &Audit) -> Vec<String> {
    let mut notes = Vec::new();
    if audit.unverified > 0 {
        notes.push(format!(
            "calls came too fast to record the heap at each, so for {} a change between the call \
             and the first read would have gone unseen",
            count(audit.unverified, "read")
        ));
    }
    let mut allocations = audit
        .findings
        .iter()
        .filter_map(|(places, _)| places.first());
    if allocations.any(|place| place.code.is_some()) {
        notes.push("some code has no debug information: build it with -g".into());
    }
    notes
}

pub(super) fn text(out: &mut impl Write, audit: &Audit, ended: ExitStatus) -> io::Result<()> {
    for (places, finding) in &audit.findings {
        write_finding(out, places, finding)?;
    }
    for note in notes(audit) {
        writeln!(out, "audit: {note}")?;
    }
    if !ended.success() {
        writeln!(out, "audit: the program ended with {ended}")?;
    }
    writeln!(
        out,
        "audit: {} read {} outside areas, {} stale",
        count(audit.orbits, "orbit"),
        count(audit.objects, "heap object"),
        audit.stale_objects
    )
}

fn places_json(places: &[Place]) -> Value {
    let one = |place: &Place| {
        let (module, address) = place.code.clone().unzip();
        json!({
            "path": place.file, "line": place.line, "function": place.function,
            "module": module, "address": address,
        })
    };
    places.iter().map(one).collect()
}

fn finding_json((places, finding): &(Vec<Place>, Finding)) -> Value {
    let uses = (finding.uses.iter()).map(|((places, orbit, write), verdict)| {
        let (verdict, offset) = match verdict {
            Verdict::Current => ("current", None),
            Verdict::Late => ("late", None),
            Verdict::NotAsCalled => ("changed_after_call", None),
            Verdict::Changed { offset } => ("changed_after_borrow", Some(offset)),
            Verdict::Freed => ("freed", None),
        };
        json!({
            "at": places_json(places), "orbit": orbit, "write": write,
            "verdict": verdict, "offset": offset,
        })
    });
    json!({
        "status": status_name(finding.status()),
        "allocated": places_json(places),
        "objects": finding.sizes.len(),
        "bytes": finding.bytes(),
        "stale_objects": finding.stale.len(),
        "changed_objects": finding.changed.len(),
        "uses": uses.collect::<Value>(),
    })
}

pub(super) fn json(audit: &Audit, ended: ExitStatus) -> Value {
    json!({
        "exit_code": ended.code(),
        "signal": ended.signal(),
        "orbits": audit.orbits,
        "objects": audit.objects,
        "stale_objects": audit.stale_objects,
        "sites": audit.findings.iter().map(finding_json).collect::<Value>(),
        "notes": notes(audit),
    })
}
