//! Holds the running call to its limits, after every exit and every alarm.

use std::time::Instant;

use super::footprint::Footprint;
use super::throttle::{SLICE, Throttle};
use crate::calls::{Locked, Purpose, Stop};
use crate::machine::Space;
use crate::os::cpu;
use crate::program::Image;

#[derive(Debug)]
pub(super) struct Watchdog {
    throttle: Throttle,
    pub(super) footprint: Footprint,
}

impl Watchdog {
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
            if space.has_written_areas() {
                state.views.request_cleanup(None);
            }
            let memory = space.memory() + self.footprint.charged();
            (state.stats.memory, state.stats.copied_memory) = (memory, self.footprint.uncharged());
            let new = space.borrowed_pages().get(state.borrowed.len()..);
            state.borrowed.extend_from_slice(new.unwrap_or_default());
            state.stopwatch.slow = state.running.is_some();
            state.advance();
            if let Some(garbage) = state.garbage.take() {
                state = state.unlocked(|| drop(garbage));
                continue;
            }

            let (now, limits) = (Instant::now(), state.limits);
            let Some(running) = &mut state.running else {
                return state;
            };
            space.memory_limit = limits.memory;
            space.booting = running.call.purpose == Purpose::Boot;
            let deadline = running.deadline(&limits);
            running.stop_if_due(&limits, now);
            if memory > limits.memory {
                running.stop(Stop::MemoryLimit);
            }
            if running.stop_reason().is_some() {
                return state;
            }

            let mut alarm = deadline.map(|(_, at)| at);
            let sooner =
                |alarm: Option<Instant>, at: Instant| Some(alarm.map_or(at, |alarm| alarm.min(at)));
            if limits.cpu_percent == 100 {
                self.throttle = Throttle::default();
            } else if let Some(until) =
                self.throttle
                    .rest_until(limits.cpu_percent, state.shared.system.cpu_time(), now)
            {
                state = state.sleep(sooner(alarm, until));
                continue;
            } else {
                alarm = sooner(alarm, now + SLICE);
            }
            state.thread.renew_alarm(now, alarm);
            state.polling.guest_cpu = Some(cpu::current_cpu());
            return state;
        }
    }
}
