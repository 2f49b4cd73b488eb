//! The cases. Each interleaves our side with its baselines, and checks every result.

mod calls;
mod lifecycle;
mod work;

use anyhow::Result;

use crate::measure::Run;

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
        "hot-area",
        "Round trip with a 4 KiB area that changes, and an update back",
        calls::hot_area,
    ),
    case("parked", "Round trip to a parked orbit", calls::parked),
    case(
        "one-core",
        "Round trip with everything on one core",
        calls::one_core,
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
];
