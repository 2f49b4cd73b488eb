//! The thread that serves the control socket.
//!
//! The program may close the socket's descriptors. The thread looks for that whenever it wakes, and
//! then starts over with a new socket. Other threads wake it through its alarm, which needs none.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::time::{Duration, Instant};
use std::{io, mem};

use event_manager::{EventSet, Events};
use orbit_process::{Descriptor, Thread, futex};

use super::client::Client;
use super::link::Bell;
use super::poller::{Poller, Ready};
use super::socket;

/// The most connections at a time. Each takes one of the host's descriptors.
const MAX_CLIENTS: usize = 32;
/// How often events are sent, and how long the socket rests after it fails or refuses.
const TICK: Duration = Duration::from_millis(10);
/// How soon a connection that the program closed is noticed, and a failed start is tried again.
const SLOW_TICK: Duration = Duration::from_secs(1);
const JOIN_LIMIT: Duration = Duration::from_secs(5);

/// The handle on the thread.
pub(super) struct Supervisor {
    thread: Thread,
    bell: Bell,
    quit: Arc<AtomicU32>,
}

impl Supervisor {
    /// The socket listens by the time that this returns.
    pub(super) fn start(prefix: &str) -> io::Result<Self> {
        let (bell, quit) = (Bell::default(), Arc::<AtomicU32>::default());
        let server = Server::open(prefix)?;
        let given = (prefix.to_owned(), bell.clone(), quit.clone());
        let thread = Thread::spawn("orbit-vmm", move || {
            let (prefix, bell, quit) = given;
            supervise(Some(server), &prefix, &bell, &quit);
            bell.disconnect();
        })?;
        Ok(Self { thread, bell, quit })
    }

    /// Has the thread make sure that it still has its socket.
    pub(super) fn check_socket(&self) {
        self.bell.ring();
    }

    pub(super) fn stop(self) {
        self.quit.store(1, SeqCst);
        self.bell.ring();
        self.thread.join(JOIN_LIMIT);
    }
}

fn supervise(mut server: Option<Server>, prefix: &str, bell: &Bell, quit: &AtomicU32) {
    loop {
        let reachable = bell.reset();
        if quit.load(SeqCst) != 0 {
            return;
        }
        server = server.or_else(|| Server::open(prefix).ok());
        let turn = |server: &mut Server| server.turn(bell).is_ok();
        if !(reachable && server.as_mut().is_some_and(turn)) {
            // Whatever fails may do so again at once.
            let was_open = server.take().is_some() && reachable;
            futex::wait(quit, 0, Some(if was_open { TICK } else { SLOW_TICK }));
        }
    }
}

#[derive(Debug)]
struct Server {
    poller: Poller,
    listener: Descriptor,
    clients: Vec<Client>,
    ready: Ready,
    /// The listener is not watched until the next tick.
    resting: bool,
    next_tick: Option<Instant>,
}

impl Server {
    fn open(prefix: &str) -> io::Result<Self> {
        let (mut poller, listener) = (Poller::new()?, socket::listen(prefix)?);
        let fd = socket::number(&listener)?;
        poller.change(|ops| ops.add(Events::new_raw(fd, EventSet::IN)))?;
        Ok(Self {
            poller,
            listener,
            clients: Vec::new(),
            ready: Ready::default(),
            resting: false,
            next_tick: None,
        })
    }

    /// Does what is due, and waits for more. It fails if any of its descriptors is lost: a copy of
    /// that one could go on causing events, and there would be no way to remove it.
    fn turn(&mut self, bell: &Bell) -> io::Result<()> {
        let listener = socket::number(&self.listener)?;
        let tick = self.next_tick.take_if(|at| *at <= Instant::now()).is_some();
        if tick && self.resting {
            self.rest(false)?;
        } else if !self.ready.of(listener).is_empty() {
            self.accept(bell)?;
        }
        self.serve_clients(tick)?;

        if self.resting || self.clients.iter().any(Client::needs_ticks) {
            self.next_tick.get_or_insert(Instant::now() + TICK);
        }
        let limit = self.next_tick.map(|at| at - Instant::now());
        // A lost connection must not keep an orbit paused.
        let limit = limit.or(self.clients.first().map(|_| SLOW_TICK));
        self.ready = self.poller.wait(limit)?;
        Ok(())
    }

    fn rest(&mut self, resting: bool) -> io::Result<()> {
        let wanted = if resting {
            EventSet::empty()
        } else {
            EventSet::IN
        };
        let events = Events::new_raw(socket::number(&self.listener)?, wanted);
        self.resting = resting;
        self.poller.change(|ops| ops.modify(events))
    }

    fn accept(&mut self, bell: &Bell) -> io::Result<()> {
        let full = self.clients.len() >= MAX_CLIENTS;
        let socket = socket::accept(&self.listener).ok();
        if let Some(client) = socket.and_then(|socket| Client::greet(socket, bell, full)) {
            let events = Events::new_raw(client.fd()?, EventSet::IN);
            if self.poller.change(|ops| ops.add(events)).is_ok() {
                self.clients.push(client);
                return Ok(());
            }
        }
        // Neither a lack of descriptors nor a stranger's flood may keep this thread busy.
        self.rest(true)
    }

    fn serve_clients(&mut self, tick: bool) -> io::Result<()> {
        for mut client in mem::take(&mut self.clients) {
            let (fd, before) = (client.fd()?, client.interest());
            if client.serve(self.ready.of(fd), tick).is_err() {
                self.poller
                    .change(|ops| ops.remove(Events::empty_raw(fd)))?;
                continue;
            }
            if client.interest() != before {
                let events = Events::new_raw(fd, client.interest());
                self.poller.change(|ops| ops.modify(events))?;
            }
            self.clients.push(client);
        }
        Ok(())
    }
}
