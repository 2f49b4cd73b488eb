//! The look that the orbit's thread takes at the running call, after every exit and every alarm.

use std::time::Instant;

use super::footprint::Footprint;
use super::throttle::{SLICE, Throttle};
use crate::calls::shared::{Locked, Purpose, Stop};
use crate::machine::Space;
use crate::os::{cpu, read_clock};
use crate::program::Image;

#[derive(Debug)]
pub(super) struct Watch {
    throttle: Throttle,
    pub(super) footprint: Footprint,
}

impl Watch {
    pub(super) fn new(image: &Image) -> Self {
        Self {
            throttle: Throttle::default(),
            footprint: Footprint::of(image),
        }
    }

    /// Moves calls along and enforces the limits. Afterwards the running call, if any, is either
    /// marked to stop, or may go on and has its alarm set.
    pub(super) fn check<'a>(&mut self, mut state: Locked<'a>, space: &mut Space) -> Locked<'a> {
        loop {
            state.untidy |= space.has_written_areas();
            let memory = space.memory() + self.footprint.charged();
            (state.stats.memory, state.stats.copied_memory) = (memory, self.footprint.uncharged());
            let known = state.borrowed.len();
            state
                .borrowed
                .extend_from_slice(space.borrowed_pages().get(known..).unwrap_or_default());
            state.control.stopwatch.slow = state.running.is_some();
            state.advance();
            if !state.garbage.is_empty() {
                state = state.free_garbage();
                continue;
            }

            let (now, deadline, limits) = (Instant::now(), state.deadline(), state.limits);
            let Some(running) = &mut state.running else {
                return state;
            };
            space.memory_limit = limits.memory;
            space.booting = running.call.purpose == Purpose::Boot;
            if running.stop.is_none() {
                let revoked = running
                    .call
                    .snapshots
                    .iter()
                    .find_map(|snapshot| snapshot.check().err());
                running.stop = (revoked.map(|error| Stop::Error(error.into())))
                    .or(deadline
                        .filter(|(_, at)| *at <= now)
                        .map(|(limit, _)| Stop::Deadline(limit)))
                    .or((memory > limits.memory).then_some(Stop::MemoryLimit));
            }
            if running.stop.is_some() {
                return state;
            }

            let mut alarm = deadline.map(|(_, at)| at);
            let sooner =
                |alarm: Option<Instant>, at: Instant| Some(alarm.map_or(at, |alarm| alarm.min(at)));
            if limits.cpu_percent == 100 {
                self.throttle = Throttle::default();
            } else if let Some(until) = self.throttle.rest_until(
                limits.cpu_percent,
                read_clock(libc::CLOCK_THREAD_CPUTIME_ID),
                now,
            ) {
                state = state.sleep(sooner(alarm, until));
                continue;
            } else {
                alarm = sooner(alarm, now + SLICE);
            }
            // An alarm that is still to come, and soon enough, is left as it is.
            if !state
                .alarm_at
                .is_some_and(|set| now < set && alarm.is_none_or(|alarm| set <= alarm))
            {
                state.set_alarm(alarm);
            }
            state.polling.guest_cpu = cpu::current_cpu();
            return state;
        }
    }
}
