//! A call, as its caller asks for it and as the queue holds it.

use std::sync::Arc;

use orbit_snapshots::Snapshot;

use super::Ticket;
use crate::{Entry, program::Image};

/// What a call does about the calls before it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Admission {
    /// Fail if a call is running or queued.
    pub skip_if_busy: bool,
    /// Fail if such a call has the same code and argument.
    pub skip_if_same: bool,
    /// Cancel the calls that have not started.
    pub replace_queued: bool,
}

/// A call, but for its snapshots.
#[derive(Debug)]
pub struct Request {
    /// Runs in the guest, and should wrap its work in [`crate::guest::run`].
    pub entry: Entry,
    /// The entry's parameter.
    pub function: u64,
    /// What [`crate::guest::with_argument`] gives.
    pub argument: Vec<u8>,
    /// What to do about earlier calls.
    pub admission: Admission,
    /// Whether to drop the orbit's views of the areas after the call.
    pub unbind: bool,
    /// Whether the orbit starts afresh for this call, with the globals as they are now.
    pub globals: bool,
    /// Whether the caller keeps other threads from writing, so that no hold is needed.
    pub writers_held: bool,
    /// Whether the call fails if the host changes what it borrows.
    pub fails_if_changed: bool,
    /// Where the frames of a caller that waits for the call end, or zero. Ours lie below.
    pub caller_stack: u64,
    /// Whether its updates are kept for pulling, or dropped as they come.
    pub keeps_updates: bool,
}

/// Whose code a call runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Purpose {
    Boot,
    Init,
    Task,
}

/// A newer copy of the globals, and its size. The orbit starts afresh with it before its call.
#[derive(Debug)]
pub(crate) struct Globals(pub(crate) Image, pub(crate) u64);

#[derive(Debug)]
pub(crate) struct Call {
    pub(crate) purpose: Purpose,
    /// Counts the callers' calls from 1, for tools.
    pub(crate) number: u64,
    pub(crate) ticket: Arc<Ticket>,
    pub(crate) code: (Entry, u64),
    pub(crate) argument: Vec<u8>,
    /// Sorted by area.
    pub(crate) snapshots: Vec<Snapshot>,
    pub(crate) globals: Option<Box<Globals>>,
    /// Whether to drop the views of its areas afterwards.
    pub(crate) unbind: bool,
    /// As in [`Request`].
    pub(crate) fails_if_changed: bool,
    pub(crate) caller_stack: u64,
    /// Whether the caller waits, and is the program's only thread.
    pub(crate) alone: bool,
    /// What `malloc` writes for a caller that waits.
    pub(crate) caller_malloc: [std::ops::Range<u64>; 2],
    /// The caller's floating-point modes, in a fresh orbit.
    pub(crate) float_modes: u64,
    /// What a tool noted when the call was made.
    pub(crate) memo: Option<super::tools::Memo>,
}

impl Call {
    pub(crate) fn new(
        purpose: Purpose,
        ticket: Arc<Ticket>,
        code: (Entry, u64),
        argument: Vec<u8>,
    ) -> Self {
        Self {
            purpose,
            number: 0,
            ticket,
            code,
            argument,
            snapshots: Vec::new(),
            globals: None,
            unbind: false,
            fails_if_changed: false,
            caller_stack: 0,
            alone: false,
            caller_malloc: Default::default(),
            float_modes: 0,
            memo: None,
        }
    }
}
