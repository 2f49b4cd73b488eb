//! Areas as Rust values: the memory that calls snapshot, and the types that may live there.
//!
//! Three rules keep safe code sound, whatever it moves out of an area and whatever a task sends:
//!
//! - An area's memory lasts as long as any handle to it or any block in it (`memory`).
//! - Without a hold on writers, an area thaws only when every live block is reachable from a root
//!   that is borrowed mutably, which proves that nobody writes it (`walk`, `root`).
//! - A modification lands only on plain data that such a root reaches (`safe`, `named`).

mod alloc;
mod builder;
pub mod collections;
mod delegates;
pub(crate) mod kept;
mod load;
mod memory;
mod named;
mod on_heap;
mod plain;
mod root;
mod safe;
mod slots;
#[cfg(test)]
mod tests;
mod walk;

pub use alloc::Alloc;
pub use builder::AreaBuilder;
pub(crate) use builder::new_area;
pub use delegates::{Delegate, Delegates, DelegatesView};
pub use liborbit_derive::{AreaSafe, Delegator};
pub use load::LoadError;
pub use memory::Settled;
pub use named::{Areas, AreasMut};
pub use on_heap::{OnHeap, Roots};
pub use orbit_snapshots::{
    Error as AreaError, Frozen, Mode as AreaMode, State as AreaState, Stats as AreaStats,
};
pub use plain::Plain;
pub use root::Area;
pub use safe::AreaSafe;
pub use slots::DelegateId;
#[doc(hidden)]
pub use walk::Walk as __Walk;
