//! Memory areas with exact point-in-time snapshots that cost far less than `fork`.
//!
//! An [`Area`] is memory that grows in place. A [`Snapshot`] holds one version of it. A [`View`]
//! is a second, private mapping that reads as whichever snapshot it was last shown. Nothing here
//! knows of KVM. `docs/snapshots.md` explains the design and states its limits.
//!
//! ```
//! use orbit_snapshots::{Area, Options, Take, View};
//!
//! let area = Area::new(&Options::default())?;
//! let value = area.malloc(1)?;
//! // SAFETY: `value` is a live allocation of one byte.
//! unsafe { value.write(1) };
//! let snapshot = area.snapshot(Take::default())?;
//! // SAFETY: as above.
//! unsafe { value.write(2) };
//!
//! let mut view = View::new(&snapshot, std::sync::Arc::new(|| {}))?;
//! view.show(&snapshot)?;
//! let offset = value.as_ptr() as usize - area.base();
//! let piece = view.piece(offset)?;
//! // SAFETY: the piece covers `offset`, and lives as long as the view.
//! assert_eq!(unsafe { piece.host.add(offset - piece.offset).read() }, 1);
//! # Ok::<(), orbit_snapshots::Error>(())
//! ```
//!
//! # Lock order
//!
//! `without_forks`, the list of areas, an area's state, its released versions, the fork token, the pagemap, the
//! background's agenda, the list of mappings, an area's heap, its growth. `fork.rs` takes them all.

mod area;
mod canary;
mod changes;
mod cut;
mod devices;
mod engine;
mod error;
mod file;
mod fork;
mod futexes;
mod heap;
mod holes;
mod host;
mod hot;
mod huge;
mod mapping;
mod options;
mod pace;
mod pagemap;
mod pages;
mod pieces;
mod placement;
mod pool;
mod self_thaw;
mod shared;
mod snapshot;
mod space;
mod store;
mod survey;
mod sweeps;
mod thawing;
mod versions;
mod view;
mod worker;

use fork::register_fork_handlers;

pub use area::Area;
pub use cut::Cut;
pub use error::{Error, Result};
pub use huge::HUGE_FROM;
pub use mapping::{area_at, own_ranges};
pub use options::{Frozen, Mode, Options, State, Stats, Take, Tracker};
pub use pagemap::{means, prepare, tracker};
pub use pieces::{Piece, Vacancy};
pub use snapshot::Snapshot;
pub use view::View;
pub use worker::start_beside_heap;

/// Older names for [`orbit_process::heap_bypass`], which programs may still use.
#[doc(hidden)]
pub mod aside {
    pub use orbit_process::heap_bypass::{
        HeapBypass as Aside, Hooks, WritePermit as Pass, as_program, install,
        permit_until_exit as pass_until_exit,
    };
}

/// The size of a page, the unit in which snapshots are kept.
pub const PAGE: usize = 4096;

/// The most address space that one area can reserve.
pub const MAX_RESERVE: usize = 16 << 40;

const MIB: usize = 1 << 20;
const GIB: usize = 1 << 30;
const HUGE_PAGE: usize = 2 * MIB;
/// The pages in a huge one.
const BLOCK: usize = HUGE_PAGE / PAGE;

fn soft_limit(resource: libc::__rlimit_resource_t) -> usize {
    let mut limit = libc::rlimit {
        rlim_cur: libc::RLIM_INFINITY,
        rlim_max: 0,
    };
    // SAFETY: `limit` is valid for writing.
    unsafe { libc::getrlimit(resource, &raw mut limit) };
    limit.rlim_cur as usize
}
