//! The way from other threads to one client. Nothing here blocks or grows without bound.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex};

use vmm_sys_util::eventfd::EventFd;

use super::protocol::{Event, Message};
use super::socket::Private;
use crate::lock;

/// The most events that wait for one client. More are counted and dropped.
const MAX_EVENTS: usize = 1 << 15;

/// Wakes the supervisor.
pub(super) type Bell = Arc<Private<EventFd>>;

#[derive(Debug)]
pub(super) struct Link {
    bell: Bell,
    gone: AtomicBool,
    /// Each is the answer to a request, or a stop that a request allowed.
    messages: Mutex<Vec<Message>>,
    events: Mutex<(Vec<Event>, u64)>,
}

impl Link {
    pub(super) fn new(bell: Bell) -> Arc<Self> {
        let (gone, messages, events) = Default::default();
        Arc::new(Self {
            bell,
            gone,
            messages,
            events,
        })
    }

    pub(super) fn send(&self, message: Message) {
        lock(&self.messages).push(message);
        let _ = self.bell.write(1);
    }

    pub(super) fn take_messages(&self) -> Vec<Message> {
        std::mem::take(&mut lock(&self.messages))
    }

    /// The supervisor comes for events on a timer, so that a traced call makes no system call.
    pub(super) fn record(&self, event: Event) {
        let (events, lost) = &mut *lock(&self.events);
        if events.len() < MAX_EVENTS {
            events.push(event);
        } else {
            *lost += 1;
        }
    }

    pub(super) fn take_events(&self) -> Option<Message> {
        let (events, lost) = std::mem::take(&mut *lock(&self.events));
        (!events.is_empty()).then_some(Message::Trace(events, lost))
    }

    /// Must come before the client's holds are dropped, so that no new one follows.
    pub(super) fn cut(&self) {
        self.gone.store(true, SeqCst);
    }

    pub(super) fn is_cut(&self) -> bool {
        self.gone.load(SeqCst)
    }
}
