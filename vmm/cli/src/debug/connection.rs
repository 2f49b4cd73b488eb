//! Finding control sockets, and talking over one.

use std::collections::VecDeque;
use std::fs::{self, File};
use std::io::{self, ErrorKind, Read, Write};
use std::os::fd::{AsRawFd, FromRawFd, RawFd};
use std::os::unix::net::UnixStream;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use orbit_vmm_core::control::{peer_of, socket_prefix};
use vmm_sys_util::sock_ctrl_msg::ScmSocket;

use super::protocol::{GREETING, Message, Request, put_frame, take_frame};
use super::text::escape;

/// How long an answer may take.
pub(super) const PATIENCE: Duration = Duration::from_secs(10);
const MAX_MESSAGE: usize = 64 << 20;

/// Takes the contents of the expected kind of answer.
macro_rules! contents {
    ($answer:expr, $kind:ident) => {
        $answer.and_then(|answer| match answer {
            $crate::debug::protocol::Message::$kind(contents) => anyhow::Ok(contents),
            _ => Err(anyhow::anyhow!("the process gave the wrong kind of answer")),
        })
    };
}
pub(super) use contents;

/// The process is somebody else's.
#[derive(Debug)]
pub(super) struct Refused(String);

impl std::fmt::Display for Refused {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.0)
    }
}

/// A listening socket, by its name's word.
pub(super) struct Listener {
    name: String,
    /// The pid in the process's own namespace.
    pub(super) claimed_pid: u32,
}

/// The control sockets in the network namespace of `process`, which is a name in /proc.
pub(super) fn listeners(process: &str) -> Result<Vec<Listener>> {
    const LISTENING: &str = "00010000";
    let (prefix, path) = (socket_prefix()?, format!("/proc/{process}/net/unix"));
    let table = fs::read(&path).with_context(|| format!("cannot read {path}"))?;
    let parse = |line: &str| {
        let fields: Vec<_> = line.split_ascii_whitespace().collect();
        let [_, _, _, LISTENING, _, _, _, name] = fields[..] else {
            return None;
        };
        let name = name.strip_prefix('@')?;
        let claimed_pid = name
            .strip_prefix(&prefix)?
            .split_once('/')?
            .0
            .parse()
            .ok()?;
        Some(Listener {
            name: name.into(),
            claimed_pid,
        })
    };
    Ok(String::from_utf8_lossy(&table)
        .lines()
        .filter_map(parse)
        .collect())
}

/// What a process calls itself, which differs in a container.
pub(super) fn inner_pid(pid: u32) -> u32 {
    let status = fs::read(format!("/proc/{pid}/status")).unwrap_or_default();
    let status = String::from_utf8_lossy(&status);
    let pids = status.lines().find_map(|line| line.strip_prefix("NSpid:"));
    pids.and_then(|pids| pids.split_whitespace().last()?.parse().ok())
        .unwrap_or(pid)
}

/// Connects without waiting for room in a backlog that nobody may be emptying.
fn connect(name: &str) -> io::Result<UnixStream> {
    let mut address = libc::sockaddr_un {
        sun_family: libc::AF_UNIX as _,
        sun_path: [0; 108],
    };
    let path = address.sun_path[1..].iter_mut().zip(name.bytes());
    let size = 3 + path
        .map(|(place, byte)| *place = byte.cast_signed())
        .count();
    let kind = libc::SOCK_STREAM | libc::SOCK_CLOEXEC | libc::SOCK_NONBLOCK;
    // SAFETY: the new descriptor gets one owner, and `size` is within the address.
    let stream = unsafe {
        let fd = libc::socket(libc::AF_UNIX, kind, 0);
        let stream = (fd >= 0).then(|| UnixStream::from_raw_fd(fd));
        let connected = fd >= 0 && libc::connect(fd, (&raw const address).cast(), size as _) == 0;
        stream
            .ok_or_else(io::Error::last_os_error)
            .and_then(|stream| match connected {
                true => Ok(stream),
                false => Err(io::Error::last_os_error()),
            })?
    };
    stream.set_nonblocking(false)?;
    stream.set_write_timeout(Some(PATIENCE))?;
    Ok(stream)
}

#[derive(Debug)]
pub(super) struct Connection {
    pub(super) pid: u32,
    stream: UnixStream,
    input: Vec<u8>,
    /// Messages that came while an answer was due.
    unasked: VecDeque<Message>,
    closed: bool,
}

impl Connection {
    /// `None` if the socket has gone, or is not held by the process that it names.
    pub(super) fn open(listener: &Listener) -> Result<Option<Self>> {
        let stream = match connect(&listener.name) {
            Err(error) if error.kind() == ErrorKind::ConnectionRefused => return Ok(None),
            stream => stream
                .with_context(|| format!("cannot connect to process {}", listener.claimed_pid))?,
        };
        let (pid, uid) = peer_of(&stream)?;
        if pid == 0 || inner_pid(pid) != listener.claimed_pid {
            return Ok(None);
        }
        // SAFETY: it has no preconditions.
        let me = unsafe { libc::geteuid() };
        // A server that has dropped root still has root's name on its socket.
        if me != 0 && uid != 0 && uid != me {
            bail!(Refused(format!(
                "process {pid}: permission denied: it belongs to user {uid}"
            )));
        }
        let mut new = Self {
            pid,
            stream,
            input: Vec::new(),
            unasked: VecDeque::new(),
            closed: false,
        };
        let until = Instant::now() + PATIENCE;
        while new.input.len() < GREETING.len() {
            match new.fill(until) {
                Ok(true) => {}
                Ok(false) => return Err(new.silent()),
                Err(_) => return Ok(None),
            }
        }
        ensure!(
            new.input.drain(..GREETING.len()).eq(GREETING),
            "process {pid} speaks another version of the protocol: use the orbit-vmm that came with its liborbit"
        );
        match new.receive(until)?.ok_or_else(|| new.silent())? {
            Message::Failed(why) if why.starts_with("permission") => {
                bail!(Refused(format!("process {pid}: {}", escape(&why))))
            }
            Message::Failed(why) => bail!("process {pid}: {}", escape(&why)),
            _ => Ok(Some(new)),
        }
    }

    fn silent(&self) -> anyhow::Error {
        let (pid, seconds) = (self.pid, PATIENCE.as_secs());
        anyhow::anyhow!(
            "process {pid} gave no answer in {seconds} s: it may be stopped, or the orbit's thread may be \
             stuck in the kernel or in the host's event handler"
        )
    }

    /// Whether the process has closed the connection, as it does with its last orbit.
    pub(super) fn is_closed(&self) -> bool {
        self.closed
    }

    fn hung_up(&mut self) -> anyhow::Error {
        self.closed = true;
        anyhow::anyhow!(
            "process {} has ended, or has destroyed its last orbit",
            self.pid
        )
    }

    /// Returns whether anything came in time.
    fn fill(&mut self, until: Instant) -> Result<bool> {
        let mut bytes = vec![0; 64 << 10];
        loop {
            let left = until.saturating_duration_since(Instant::now());
            self.stream
                .set_read_timeout(Some(left.max(Duration::from_micros(1))))?;
            match self.stream.read(&mut bytes) {
                Ok(size @ 1..) => {
                    self.input.extend_from_slice(&bytes[..size]);
                    return Ok(true);
                }
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(false),
                _ => return Err(self.hung_up()),
            }
        }
    }

    fn receive(&mut self, until: Instant) -> Result<Option<Message>> {
        loop {
            let message = take_frame(&mut self.input, MAX_MESSAGE).map_err(anyhow::Error::msg)?;
            if message.is_some() || !self.fill(until)? {
                return Ok(message);
            }
        }
    }

    /// The next message that is not an answer, if one comes within `limit`.
    pub(super) fn listen(&mut self, limit: Duration) -> Result<Option<Message>> {
        match self.unasked.pop_front() {
            None => self.receive(Instant::now() + limit),
            message => Ok(message),
        }
    }

    /// Whether [`Self::listen`] has something that polling the socket would not show.
    pub(super) fn has_buffered(&self) -> bool {
        !self.unasked.is_empty() || !self.input.is_empty()
    }

    pub(super) fn ask(&mut self, request: &Request) -> Result<Message> {
        self.ask_with(request, None, PATIENCE)
    }

    /// Sends `file` along, and waits for at most `limit`.
    pub(super) fn ask_with(
        &mut self,
        request: &Request,
        file: Option<&File>,
        limit: Duration,
    ) -> Result<Message> {
        let mut frame = Vec::new();
        put_frame(request, &mut frame);
        let sent = match file {
            Some(file) => self
                .stream
                .send_with_fd(&frame[..], file.as_raw_fd())
                .map_err(io::Error::from),
            None => Ok(0),
        };
        sent.and_then(|sent| self.stream.write_all(&frame[sent..]))
            .map_err(|_| self.hung_up())?;
        let until = Instant::now() + limit;
        loop {
            match self.receive(until)?.ok_or_else(|| self.silent())? {
                message @ (Message::Stopped(_) | Message::Trace(..)) => {
                    self.unasked.push_back(message)
                }
                Message::Failed(why) => bail!("{}", escape(&why)),
                answer => return Ok(answer),
            }
        }
    }
}

impl AsRawFd for Connection {
    fn as_raw_fd(&self) -> RawFd {
        self.stream.as_raw_fd()
    }
}
