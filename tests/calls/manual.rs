//! Runs the Rust examples of the README and the manual, as documentation tests.

#[cfg(doctest)]
#[doc = include_str!("../../README.md")]
mod readme {}

#[cfg(doctest)]
#[doc = include_str!("../../liborbit/README.md")]
mod crates {}

#[cfg(doctest)]
#[doc = include_str!("../../docs/guide.md")]
mod guide {}

#[cfg(doctest)]
#[doc = include_str!("../../docs/memory.md")]
mod memory {}

#[cfg(doctest)]
#[doc = include_str!("../../docs/hazards.md")]
mod hazards {}

#[cfg(doctest)]
#[doc = include_str!("../../docs/containment.md")]
mod containment {}

#[cfg(doctest)]
#[doc = include_str!("../../docs/libraries.md")]
mod libraries {}

#[cfg(doctest)]
#[doc = include_str!("../../docs/snapshots.md")]
mod snapshots {}

#[cfg(doctest)]
#[doc = include_str!("../../docs/system-calls.md")]
mod system_calls {}

#[cfg(doctest)]
#[doc = include_str!("../../docs/threads.md")]
mod threads {}
