//! The supervisor's event loop, on an epoll descriptor that the program may close at any time.

use std::mem::{self, ManuallyDrop};
use std::os::fd::{AsRawFd, RawFd};
use std::{io, time::Duration};

use event_manager::{
    EventManager, EventOps, EventSet, Events, MutEventSubscriber, SubscriberId, SubscriberOps,
};
use orbit_process::Mark;
use vmm_sys_util::eventfd::{EFD_CLOEXEC, EventFd};

/// The events of one wait.
#[derive(Debug, Default)]
pub(super) struct Ready(Vec<Events>);

impl Ready {
    pub(super) fn of(&self, fd: RawFd) -> EventSet {
        let found = self.0.iter().find(|events| events.fd() == fd);
        found.map_or(EventSet::empty(), Events::event_set)
    }
}

impl MutEventSubscriber for Ready {
    fn init(&mut self, _: &mut EventOps<'_>) {}

    fn process(&mut self, events: Events, _: &mut EventOps<'_>) {
        self.0.push(events);
    }
}

/// Every method fails once the descriptor is no longer ours.
#[derive(Debug)]
pub(super) struct Poller {
    manager: ManuallyDrop<EventManager<Ready>>,
    subscriber: SubscriberId,
    mark: Option<Mark>,
}

impl Poller {
    pub(super) fn new() -> io::Result<Self> {
        // A daemon that has closed its standard streams will put others under their numbers.
        let mut plugs = Vec::new();
        let probe = loop {
            match EventFd::new(EFD_CLOEXEC)? {
                low if low.as_raw_fd() < 3 => plugs.push(low),
                probe => break probe,
            }
        };
        let mut manager = EventManager::new_with_capacity(8).map_err(io::Error::other)?;
        let subscriber = manager.add_subscriber(Ready::default());
        let mut ops = manager.event_ops(subscriber).map_err(io::Error::other)?;
        let watched = Events::new(&probe, EventSet::empty());
        ops.add(watched).map_err(io::Error::other)?;
        let mark = epoll_watching(probe.as_raw_fd()).map(Mark::new);
        if mark.is_some() {
            let _ = ops.remove(watched);
        }
        let poller = Self {
            manager: ManuallyDrop::new(manager),
            subscriber,
            mark,
        };
        poller.check().map(|()| poller)
    }

    fn check(&self) -> io::Result<()> {
        match &self.mark {
            Some(mark) if mark.holds() => Ok(()),
            _ => Err(io::Error::other(orbit_process::Lost)),
        }
    }

    /// Adds, modifies or removes a descriptor.
    pub(super) fn change(
        &mut self,
        change: impl FnOnce(&mut EventOps<'_>) -> event_manager::Result<()>,
    ) -> io::Result<()> {
        self.check()?;
        let ops = self.manager.event_ops(self.subscriber);
        ops.and_then(|mut ops| change(&mut ops))
            .map_err(io::Error::other)
    }

    /// Waits for events, for this thread's alarm, or for `limit`.
    pub(super) fn wait(&mut self, limit: Option<Duration>) -> io::Result<Ready> {
        let millis = |limit: Duration| limit.as_micros().div_ceil(1000).try_into().ok();
        self.check()?;
        (self
            .manager
            .run_with_timeout(limit.and_then(millis).unwrap_or(-1)))
        .and_then(|_| self.manager.subscriber_mut(self.subscriber))
        .map(mem::take)
        .map_err(io::Error::other)
    }
}

impl Drop for Poller {
    fn drop(&mut self) {
        // A manager closes its number, so one that has lost it is leaked.
        if self.mark.take().is_some_and(|mark| mark.holds()) {
            // SAFETY: it is not used again.
            unsafe { ManuallyDrop::drop(&mut self.manager) };
        }
    }
}

/// The number of the one epoll that watches `probe`, for no events.
///
/// event-manager does not tell its descriptor. Any other refuses this request and stays as it was.
/// The right one was opened just after the probe, and so is nearly always the first that is tried.
fn epoll_watching(probe: RawFd) -> Option<RawFd> {
    let mut nothing = libc::epoll_event { events: 0, u64: 0 };
    // SAFETY: it has no preconditions.
    let end = unsafe { libc::getdtablesize() };
    (probe + 1..end).chain(0..probe).find(|&epoll| {
        // SAFETY: the kernel only reads the event.
        unsafe { libc::epoll_ctl(epoll, libc::EPOLL_CTL_MOD, probe, &mut nothing) == 0 }
    })
}
