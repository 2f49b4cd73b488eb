//! The way from other threads to one client. Nothing here blocks or grows without bound.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use orbit_process::alarm::Alarm;

use super::protocol::{Event, Message};
use crate::lock;

/// The most events that wait for one client. More are counted and dropped.
const MAX_EVENTS: usize = 1 << 15;

/// Wakes the supervisor.
#[derive(Clone, Debug, Default)]
pub(super) struct Bell(Arc<Mutex<Option<Alarm>>>);

impl Bell {
    pub(super) fn ring(&self) {
        if let Some(alarm) = &*lock(&self.0) {
            alarm.set(Some(Duration::ZERO));
        }
    }

    /// The supervisor calls this before it looks for work. Returns whether later rings reach it.
    pub(super) fn reset(&self) -> bool {
        let mut alarm = lock(&self.0);
        *alarm = alarm.take().or_else(|| Alarm::for_this_thread().ok());
        alarm.as_ref().inspect(|alarm| alarm.set(None)).is_some()
    }

    pub(super) fn disconnect(&self) {
        lock(&self.0).take();
    }
}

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
        self.bell.ring();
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
