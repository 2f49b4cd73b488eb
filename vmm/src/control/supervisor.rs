//! The thread that serves the control socket.

use std::collections::BTreeMap;
use std::os::fd::{AsRawFd, RawFd};
use std::os::unix::net::UnixListener;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::{io, time::Duration};

use event_manager::{EventManager, EventOps, EventSet, Events, MutEventSubscriber, SubscriberOps};
use orbit_process::Thread;
use orbit_syscalls::TrackedFd;
use vmm_sys_util::eventfd::{EFD_CLOEXEC, EFD_NONBLOCK, EventFd};
use vmm_sys_util::timerfd::TimerFd;

use super::client::Client;
use super::link::Bell;
use super::socket::{self, Private};

/// The most connections at a time. Each takes one of the host's descriptors.
const MAX_CLIENTS: usize = 32;
/// How often events are sent, and how long the socket rests after it fails or refuses.
const TICK: Duration = Duration::from_millis(10);
const JOIN_LIMIT: Duration = Duration::from_secs(5);

/// The handle on the thread.
pub(super) struct Supervisor {
    thread: Thread,
    bell: Bell,
    quit: Arc<AtomicBool>,
}

impl Supervisor {
    /// The socket listens by the time that this returns.
    pub(super) fn start(prefix: &str) -> io::Result<Self> {
        // A daemon that has closed its standard streams will put others under their numbers.
        let mut plugs = Vec::new();
        let bell: Bell = loop {
            match EventFd::new(EFD_CLOEXEC | EFD_NONBLOCK)? {
                low if low.as_raw_fd() < 3 => plugs.push(low),
                bell => break Arc::new(bell.into()),
            }
        };
        let mut manager = new_manager()?;
        manager.add_subscriber(Server {
            listener: socket::listen(prefix)?.into(),
            timer: TimerFd::new()?.into(),
            bell: bell.clone(),
            clients: BTreeMap::new(),
            resting: false,
            ticking: false,
        });
        let quit = Arc::new(AtomicBool::new(false));
        let told = quit.clone();
        let thread = Thread::spawn("orbit-vmm", move || {
            while !told.load(SeqCst) && manager.run().is_ok() {}
        });
        Ok(Self {
            thread: thread?,
            bell,
            quit,
        })
    }

    pub(super) fn stop(self) {
        self.quit.store(true, SeqCst);
        let _ = self.bell.write(1);
        self.thread.join(JOIN_LIMIT);
    }
}

fn new_manager() -> io::Result<Private<EventManager<Server>>> {
    let manager = EventManager::new_with_capacity(8).map_err(io::Error::other)?;
    // event-manager tells its descriptor in no other way, and a forked child must close it.
    let text = format!("{manager:?}");
    let after = text.split("epoll_fd: ").nth(1);
    let fd = after.and_then(|rest| rest.split(' ').next()?.parse().ok());
    Ok(Private::with_number(
        manager,
        fd.ok_or(io::ErrorKind::Unsupported)?,
    ))
}

#[derive(Debug)]
struct Server {
    listener: Private<UnixListener>,
    timer: Private<TimerFd>,
    bell: Bell,
    clients: BTreeMap<RawFd, Client>,
    /// The listener is not watched until the next tick.
    resting: bool,
    ticking: bool,
}

impl Server {
    fn watch_listener(&mut self, ops: &EventOps<'_>, watch: bool) {
        let wanted = if watch {
            EventSet::IN
        } else {
            EventSet::empty()
        };
        let _ = ops.modify(Events::new(&*self.listener, wanted));
        self.resting = !watch;
    }

    fn accept(&mut self, ops: &mut EventOps<'_>) {
        let socket = self
            .listener
            .accept()
            .and_then(|(stream, _)| TrackedFd::new(stream.into()));
        let full = self.clients.len() >= MAX_CLIENTS;
        match socket
            .ok()
            .and_then(|socket| Client::greet(socket, &self.bell, full))
        {
            Some(client) if ops.add(Events::new_raw(client.fd(), EventSet::IN)).is_ok() => {
                self.clients.insert(client.fd(), client);
            }
            // Neither a lack of descriptors nor a stranger's flood may keep this thread busy.
            _ => self.watch_listener(ops, false),
        }
    }
}

impl MutEventSubscriber for Server {
    fn init(&mut self, ops: &mut EventOps<'_>) {
        for fd in [
            self.listener.as_raw_fd(),
            self.timer.as_raw_fd(),
            self.bell.as_raw_fd(),
        ] {
            let _ = ops.add(Events::new_raw(fd, EventSet::IN));
        }
    }

    fn process(&mut self, events: Events, ops: &mut EventOps<'_>) {
        let fd = events.fd();
        let tick = fd == self.timer.as_raw_fd();
        if tick {
            // Setting the timer also makes it unreadable, and unlike a read never blocks.
            self.ticking = false;
            let _ = self.timer.clear();
            if self.resting {
                self.watch_listener(ops, true);
            }
        } else if fd == self.listener.as_raw_fd() {
            self.accept(ops);
        } else if fd == self.bell.as_raw_fd() {
            let _ = self.bell.read();
        }

        self.clients.retain(|&number, client| {
            let ready = if number == fd {
                events.event_set()
            } else {
                EventSet::empty()
            };
            let before = client.interest();
            let stays = client.serve(ready, tick).is_ok();
            if !stays {
                let _ = ops.remove(Events::empty_raw(number));
            } else if client.interest() != before {
                let _ = ops.modify(Events::new_raw(number, client.interest()));
            }
            stays
        });
        if !self.ticking && (self.resting || self.clients.values().any(Client::needs_ticks)) {
            self.ticking = self.timer.reset(TICK, None).is_ok();
        }
    }
}
