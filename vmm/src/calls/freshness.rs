//! Whether what the guest has of the host will do for the next call, and what a call is told about it.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use orbit_process::{maps, signal};

use super::{Call, Purpose, Shared, Ticket};
use crate::{Changes, page_of};

/// The heap may grow by this much, or double, before a fresh orbit looks for garbage in it.
const GARBAGE_ALLOWANCE: u64 = 256 << 10;
/// An orbit that is not fresh spends at most one part in this many on looking for a stale page.
const SAMPLING_PAUSE: u32 = 200;

#[derive(Debug, Default)]
pub(crate) struct Freshness {
    /// The guest must give back what it has of the host before it runs anything more.
    pub(crate) must_renew: bool,
    /// The call whose copy of the globals the guest has.
    pub(crate) copy_for: Option<u64>,
    /// The bytes in the task's heap that were last found to be in use.
    pub(crate) heap_kept: u64,
    /// A borrowed page that was found out of date, in an orbit that is not fresh.
    pub(crate) stale_page: Option<u64>,
    /// The running call keeps open files of the host, which must close before its caller hears of it.
    pub(crate) has_loans: bool,
    warned: bool,
    next_sample: (usize, Option<Instant>),
}

fn span<T>(start: *const T, count: usize) -> Range<u64> {
    start as u64..start as u64 + (count * size_of::<T>()) as u64
}

/// What Orbit itself writes during `call`. It may share a page with what a task reads.
pub(crate) fn our_memory(shared: &Shared, call: &Call) -> [Range<u64>; 11] {
    // An `Arc` keeps its two counts just before its value.
    let with_counts = |range: Range<u64>| range.start - 16..range.end;
    [
        with_counts(span(shared, 1)),
        with_counts(span(&*shared.reads, 1)),
        with_counts(span(&*shared.system, 1)),
        with_counts(span(&*shared.scratch, 1)),
        shared.tools_memory.clone(),
        with_counts(span::<Ticket>(Arc::as_ptr(&call.ticket), 1)),
        span(call.argument.as_ptr(), call.argument.capacity()),
        span(call.snapshots.as_ptr(), call.snapshots.capacity()),
        page_of(call.caller_stack)..call.caller_stack,
        call.caller_malloc[0].clone(),
        call.caller_malloc[1].clone(),
    ]
}

/// Those of the `changed` pages that Orbit's own use of `malloc` does not explain. It explains all
/// private memory if the program could not run: its only thread waited, and it handles no signal.
pub(crate) fn changed_by_host(mut changed: Vec<u64>, alone: bool) -> Vec<u64> {
    if alone && !changed.is_empty() && !signal::program_has_handlers() {
        let mut private = maps::all().unwrap_or_default();
        private.retain(|it| !it.shared && it.allows(libc::PROT_WRITE));
        changed.retain(|page| !private.iter().any(|it| it.range.contains(page)));
    }
    changed
}

impl Freshness {
    /// Whether the heap has grown enough to be searched for garbage.
    pub(crate) fn heap_has_grown(&self, shared: &Shared, memory_limit: u64) -> bool {
        let room = memory_limit.saturating_sub(self.heap_kept) / 4;
        let allowance = self.heap_kept.min(room).max(GARBAGE_ALLOWANCE);
        shared.system.reply().heap_bytes.load(Relaxed) > self.heap_kept + allowance
    }

    /// Readies the guest for `call`, unless that needs the orbit's thread.
    pub(super) fn try_prepare(&mut self, shared: &Shared, call: &Call) -> bool {
        let reads = &shared.reads;
        if !shared.fresh {
            return true;
        }
        if self.must_renew || self.copy_for.is_some() || reads.are_many() {
            return false;
        }
        if reads.has_locals() {
            reads.restore_locals();
        }
        self.must_renew = reads.len() != 0 && !reads.changed(&our_memory(shared, call)).is_empty();
        !self.must_renew
    }

    /// Whether the end of `call` is compared with the host.
    pub(crate) fn is_checked(&self, shared: &Shared, call: &Call) -> bool {
        call.purpose == Purpose::Task
            && (shared.fresh || call.fails_if_changed || self.copy_for == Some(call.number))
    }

    /// Whether the orbit's thread must look at what `call` has left, before its caller hears of it.
    pub(super) fn needs_review(&self, shared: &Shared, call: &Call, memory_limit: u64) -> bool {
        let (reads, lazy) = (&shared.reads, shared.fresh && self.copy_for.is_none());
        if self.has_loans {
            return true;
        }
        if lazy && shared.system.request().settle.load(Relaxed) != 0 {
            return true;
        }
        if !self.is_checked(shared, call) {
            return lazy && call.purpose == Purpose::Init;
        }
        let borrowed = reads.len() != 0;
        let request = shared.system.request();
        let may_have_written = request.open_count.load(Relaxed) != 0
            || request.wrote.load(Relaxed) == shared.published.load(Relaxed);
        lazy && may_have_written && shared.system.has_store()
            || borrowed && (!lazy || reads.are_many() || reads.are_written())
            || lazy && (borrowed || reads.has_locals()) && self.heap_has_grown(shared, memory_limit)
    }

    /// What the host has changed under a call that needs no review.
    pub(super) fn changes(&mut self, shared: &Shared, call: &Call) -> Option<Changes> {
        let reads = &shared.reads;
        (self.is_checked(shared, call) && !reads.are_many()).then(|| match reads.len() {
            0 => Changes::default(),
            _ => {
                let changed = reads.changed(&our_memory(shared, call));
                Changes::of(&changed_by_host(changed, call.alone), &[])
            }
        })
    }

    /// Looks at some borrowed pages of an orbit that is not fresh, unless one is known to be stale.
    pub(crate) fn sample(&mut self, shared: &Shared, ours: &[Range<u64>]) {
        if !shared.fresh && self.stale_page.is_none() {
            let ours = [ours, &[span(shared, 1)]].concat();
            self.stale_page = shared.reads.sample(&mut self.next_sample.0, &ours);
        }
    }

    /// The stale page to warn of as `call` is made. There is at most one in an orbit's life.
    pub(crate) fn warning(&mut self, shared: &Shared, call: &Call) -> Option<u64> {
        if shared.fresh || self.warned || shared.reads.len() == 0 || call.globals.is_some() {
            return None;
        }
        let now = Instant::now();
        if self.next_sample.1.is_none_or(|at| at <= now) {
            self.sample(shared, &our_memory(shared, call));
            self.next_sample.1 = Some(now + SAMPLING_PAUSE * now.elapsed());
        }
        self.stale_page.inspect(|_| self.warned = true)
    }
}
