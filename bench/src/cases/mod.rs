//! The cases. Each interleaves our side with its baselines, and checks every result.

mod areas;
mod backends;
mod c_api;
mod calls;
mod fresh;
mod lifecycle;
mod locks;
mod snapshots;
mod system_calls;
mod threaded;
mod work;

use anyhow::Result;

use crate::measure::Run;

pub(crate) use snapshots::rest;
pub(crate) use work::write_records;

pub(crate) struct Case {
    pub(crate) name: &'static str,
    pub(crate) title: &'static str,
    pub(crate) run: fn(&mut Run) -> Result<()>,
}

const fn case(name: &'static str, title: &'static str, run: fn(&mut Run) -> Result<()>) -> Case {
    Case { name, title, run }
}

pub(crate) const CASES: &[Case] = &[
    case(
        "hot",
        "Round trip of an empty call to a busy orbit",
        calls::hot,
    ),
    case(
        "hot-c",
        "Round trip of an empty call through the C interface",
        c_api::hot,
    ),
    case(
        "hot-area",
        "Round trip with a 4 KiB area that changes, and an update back",
        calls::hot_area,
    ),
    case(
        "hot-writes",
        "Round trip of a call that writes to its area",
        areas::writing,
    ),
    case(
        "backlog",
        "One call of 16,000 that queue, with a small area written between them",
        areas::backlog,
    ),
    case(
        "destroyed",
        "A warm pass over an area, after another is destroyed",
        areas::destroyed,
    ),
    case(
        "system-calls",
        "A quick system call in a task whose caller waits",
        system_calls::quick,
    ),
    case("parked", "Round trip to a parked orbit", calls::parked),
    case(
        "one-core",
        "Round trip with everything on one core",
        calls::one_core,
    ),
    case(
        "hot-fresh",
        "Round trip of an empty call to a busy fresh orbit",
        fresh::hot,
    ),
    case(
        "renewal",
        "Calls to a fresh orbit whose task reads the host",
        fresh::renewal,
    ),
    case(
        "backends",
        "The process back end beside KVM",
        backends::side_by_side,
    ),
    case("idle", "What an idle orbit uses", lifecycle::idle),
    case(
        "create",
        "Creating an orbit, by the size of the host's heap",
        lifecycle::create,
    ),
    case("crash", "From a crash to the next result", lifecycle::crash),
    case("compute", "The speed of a warm task", work::compute),
    case("push", "Pushing a large update", work::push),
    case(
        "checkpoint",
        "Writing an area to a file through stdio",
        work::checkpoint,
    ),
    case(
        "pause",
        "Pause by size, with 1% written since the last call",
        snapshots::by_size,
    ),
    case(
        "rewritten",
        "Pause when every page is new",
        snapshots::rewritten,
    ),
    case(
        "growing",
        "Pause for an area that grows with each call",
        snapshots::growing,
    ),
    case(
        "synchronous",
        "Synchronous call on an exclusive area, by size",
        snapshots::synchronous,
    ),
    case(
        "stall",
        "Longest stall in any of our functions, from call to thaw",
        snapshots::stall,
    ),
    case(
        "writes",
        "The host's writes to an exclusive area between snapshots",
        snapshots::write_speed,
    ),
    case(
        "memory",
        "Extra memory, with 10% written after each snapshot",
        snapshots::extra_memory,
    ),
    case(
        "threaded",
        "A server whose heap is saved while a thread never stops writing it",
        threaded::saves,
    ),
    case(
        "first-pass",
        "A new orbit's first pass over an area",
        snapshots::first_pass,
    ),
    case(
        "background",
        "Background work with five pages changed a call, in percent of a core",
        snapshots::background,
    ),
    case(
        "locks",
        "Lock manager model at about 500 checks a second, by client threads",
        locks::by_clients,
    ),
    case(
        "locks-busy",
        "Lock manager model at higher rates, 16 clients",
        locks::by_rate,
    ),
    case(
        "delegates",
        "Lock manager model by kind of call and delegate objects, 16 clients",
        locks::by_design,
    ),
];
