//! One connection, as the supervisor sees it.
//!
//! A request is read only once the last one's answer has been sent, so a client that does not read
//! costs one answer's worth of memory.

use std::io::{self, ErrorKind};
use std::os::fd::RawFd;
use std::sync::Arc;
use std::time::{Duration, Instant};

use event_manager::EventSet;
use orbit_process::Descriptor;

use super::link::{Bell, Link};
use super::protocol::{GREETING, MAX_REQUEST, Message, Request, put_frame, take_frame};
use super::{registry, requests, socket};

/// How long a connection may keep its place without a first request.
const SILENCE: Duration = Duration::from_secs(5);

#[derive(Debug)]
pub(super) struct Client {
    socket: Descriptor,
    uid: u32,
    link: Arc<Link>,
    input: Vec<u8>,
    output: Vec<u8>,
    file: Option<Descriptor>,
    /// An orbit's thread owes it an answer.
    waiting: bool,
    tracing: bool,
    silent_since: Option<Instant>,
}

/// `None` if the socket is not ready.
fn if_ready<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) => {
            Ok(None)
        }
        result => result.map(Some),
    }
}

impl Client {
    /// Welcomes a new connection, or tells it why not.
    pub(super) fn greet(socket: Descriptor, bell: &Bell, full: bool) -> Option<Self> {
        let (_, uid) = socket::peer_of(&socket.get().ok()?).ok()?;
        let busy = "the process has too many clients: close some and try again";
        let verdict = socket::admit(uid).and(if full { Err(busy) } else { Ok(()) });
        let answer = verdict.map_or_else(|why| Message::Failed(why.into()), |()| Message::Done);
        let mut greeting = GREETING.to_vec();
        put_frame(&answer, &mut greeting);
        socket::send(&socket, &greeting).ok()?;
        verdict.ok()?;
        Some(Self {
            socket,
            uid,
            link: Link::new(bell.clone()),
            input: Vec::new(),
            output: Vec::new(),
            file: None,
            waiting: false,
            tracing: false,
            silent_since: Some(Instant::now()),
        })
    }

    pub(super) fn fd(&self) -> io::Result<RawFd> {
        socket::number(&self.socket)
    }

    pub(super) fn needs_ticks(&self) -> bool {
        self.tracing || self.silent_since.is_some()
    }

    /// A hang-up is reported whatever this says.
    pub(super) fn interest(&self) -> EventSet {
        match (self.output.is_empty(), self.waiting) {
            (false, _) => EventSet::OUT,
            (true, false) => EventSet::IN,
            (true, true) => EventSet::empty(),
        }
    }

    /// Does all that can be done without waiting. An error ends the connection.
    pub(super) fn serve(&mut self, ready: EventSet, tick: bool) -> io::Result<()> {
        if ready.intersects(EventSet::HANG_UP | EventSet::ERROR)
            || self
                .silent_since
                .is_some_and(|since| since.elapsed() > SILENCE)
        {
            return Err(ErrorKind::ConnectionAborted.into());
        }
        if ready.contains(EventSet::IN) {
            self.read()?;
        }
        let mut messages = self.link.take_messages();
        self.waiting &= messages
            .iter()
            .all(|message| matches!(message, Message::Stopped(_)));
        if tick && self.output.is_empty() {
            messages.extend(self.link.take_events());
        }
        messages
            .iter()
            .for_each(|message| put_frame(message, &mut self.output));
        while self.flush()? && !self.waiting {
            match take_frame(&mut self.input, MAX_REQUEST).map_err(io::Error::other)? {
                Some(request) => self.answer(request),
                None => break,
            }
        }
        Ok(())
    }

    fn read(&mut self) -> io::Result<()> {
        let mut bytes = [0; 4096];
        match if_ready(socket::receive(&self.socket, &mut bytes))? {
            Some((0, _)) => return Err(ErrorKind::UnexpectedEof.into()),
            Some((size, file)) => {
                self.input.extend_from_slice(&bytes[..size]);
                self.file = file.or(self.file.take());
            }
            None => {}
        }
        Ok(())
    }

    /// Returns whether all is sent.
    fn flush(&mut self) -> io::Result<bool> {
        if !self.output.is_empty() {
            // The process may have changed its user since the client came.
            socket::admit(self.uid).map_err(io::Error::other)?;
            let sent = if_ready(socket::send(&self.socket, &self.output))?;
            self.output.drain(..sent.unwrap_or(0));
        }
        Ok(self.output.is_empty())
    }

    fn answer(&mut self, request: Request) {
        self.silent_since = None;
        let traces = matches!(request, Request::Trace { .. });
        let answer = match socket::admit(self.uid) {
            Ok(()) if traces && self.tracing => Err("this connection traces already".into()),
            Ok(()) => requests::serve(request, &self.link, self.file.take()),
            Err(why) => Err(why.into()),
        };
        self.tracing |= traces;
        match answer.unwrap_or_else(|why| Some(Message::Failed(why))) {
            Some(message) => put_frame(&message, &mut self.output),
            None => self.waiting = true,
        }
    }
}

impl Drop for Client {
    fn drop(&mut self) {
        registry::cut(&self.link);
        // The last orbit's last words.
        let rest = self
            .link
            .take_messages()
            .into_iter()
            .chain(self.link.take_events());
        rest.for_each(|message| put_frame(&message, &mut self.output));
        let _ = self.flush();
    }
}
