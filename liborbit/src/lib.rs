//! Runs a program's own functions in isolation, on snapshots of its memory.
//!
//! An [`Orbit`] is a tiny KVM guest inside your process, or a helper process where there is no KVM.
//! A call runs one of your closures there, on a snapshot of the [`Area`]s that it names. The host does
//! not stop for it, and nothing that the task does can harm the host: a crash comes back as an
//! [`Error`] with a backtrace.
//!
//! ```
//! use orbit::{Area, Orbit, collections::HashMap};
//!
//! let mut accounts = Area::new(HashMap::new_in)?;
//! accounts.insert(7, 100_i64);
//!
//! let auditor = Orbit::new("auditor")?;
//! let total = auditor.call_async(&accounts, |accounts| accounts.values().sum::<i64>())?;
//! accounts.insert(8, 1); // The call does not see this.
//! assert_eq!(total.wait()?, 100);
//! # Ok::<(), orbit::Error>(())
//! ```
//!
//! # What a task sees
//!
//! | Memory | In the orbit |
//! | --- | --- |
//! | The call's areas | As they were when the call was made. Writes last until the call ends. |
//! | Other areas | A crash. |
//! | What the closure captures, and the [argument](Call::arg) | A copy. |
//! | Statics, the heap and stacks | No older than the call. Writes last until the call ends. |
//! | Thread-locals | Those of a new thread. |
//! | The [store](Builder::init) | Its own, kept between calls. |
//!
//! That is a [fresh](Orbit::new) orbit. Any other keeps the statics and thread-locals of its creation,
//! and each other page from when it was first [borrowed](Borrowing).
//!
//! # What comes back
//!
//! A task's result is serialized, and so is the data in its [`Update`]s. The host decodes and checks
//! both, so safe code stays sound whatever the task does. The format describes itself, so tagged enums,
//! flattened and skipped fields and `serde_json::Value` all come back. A task that uses `?` is called
//! with [`Orbit::try_call`].
//!
//! # What does not compile
//!
//! A task cannot capture a reference to a local, or anything that owns memory of the host's heap,
//! since it would read a stale page. Put such data in an area, or pass it with [`Call::arg`].
//!
//! ```compile_fail,E0277
//! # let orbit = orbit::Orbit::builder("x").spawn().unwrap();
//! let name = String::from("on the heap");
//! orbit.call((), move |()| name.len());
//! ```
//!
//! ```compile_fail,E0373
//! # let orbit = orbit::Orbit::builder("x").spawn().unwrap();
//! let local = 5;
//! orbit.call((), |()| local + 1); // `move` would copy it.
//! ```
//!
//! A result cannot point into the orbit:
//!
//! ```compile_fail,E0277
//! # let orbit = orbit::Orbit::builder("x").spawn().unwrap();
//! orbit.call((), |()| std::ptr::null::<u8>());
//! ```
//!
//! A task cannot keep a view of an area for a later call:
//!
//! ```compile_fail,E0521
//! # use orbit::{Area, Orbit};
//! let orbit = Orbit::builder("x").init(|| None::<&'static u32>).spawn().unwrap();
//! let area = Area::new(|_| 1_u32).unwrap();
//! orbit.prepare(&area).run(|number, task| *task.store = Some(&*number));
//! ```

// The derive macros name this crate `::orbit`, here as anywhere else.
extern crate self as orbit;

mod allocator;
mod area;
mod builder;
#[cfg(feature = "c")]
mod c;
mod call;
mod encoding;
mod fallible;
mod future;
mod handle;
mod operation;
mod task;
mod update;

pub use allocator::Allocator;
/// The version of the crate whose `Allocator`, `Box` and iterators [`collections`] uses.
pub use allocator_api2;
pub use area::*;
pub use builder::Builder;
#[cfg(feature = "c")]
#[doc(hidden)]
pub use c::{adopt_area, at_boundary};
pub use call::Call;
pub use fallible::IntoTaskError;
pub use future::Future;
pub use handle::Orbit;
pub use operation::Operation;
pub use orbit_vmm_core::{
    Access, Activity, Backend, Backtrace, Borrowing, Cause, Changes, Crash, Error, Event, Frame,
    Hold, HostReport, Latency, Limits, Restart, Result, Stats, TaskError, ThreadName,
    allow_parking, check_host, is_inside, metrics, prepare, set_signal,
};
pub use task::{Task, UpdateBuilder};
pub use update::{Record, Update};

/// The limits that are the same for every orbit. Past one, the answer is [`Error::TooLarge`], or for
/// threads `EAGAIN`.
pub mod limits {
    pub use orbit_vmm_core::limits::{
        MAX_AREAS, MAX_ARGUMENT, MAX_DESCRIBED_ARGUMENT, MAX_NAME, MAX_QUEUED_BYTES, MAX_RECORDS,
        MAX_RESULT, MAX_THREADS, MAX_UPDATE,
    };

    /// A number of items like `()` that any value may hold. Each takes a byte, and only the value's size
    /// limits them.
    pub const MAX_EMPTY_ITEMS: usize = 1 << 22;
}
