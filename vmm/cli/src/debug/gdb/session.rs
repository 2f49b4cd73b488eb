//! The stub's loop, which waits for gdb and for the orbit at once.

use std::fs::File;
use std::io::{self, BufRead, BufReader, BufWriter, Read, Write};
use std::os::fd::{AsFd, AsRawFd, RawFd};

use anyhow::{Error, Result, anyhow};
use gdbstub::common::Signal;
use gdbstub::conn::{Connection, ConnectionExt};
use gdbstub::stub::run_blocking::{BlockingEventLoop, Event, WaitForStopReasonError};
use gdbstub::stub::{DisconnectReason, GdbStub, MultiThreadStopReason};

use super::stub::{Stub, tell};
use crate::debug::connection::PATIENCE;
use crate::debug::protocol::{Halt, Job, Message, Order};
use crate::debug::target::Target;
use crate::debug::text::escape;

type Stop = MultiThreadStopReason<u64>;

struct Pipe {
    input: BufReader<File>,
    output: BufWriter<File>,
}

impl Connection for Pipe {
    type Error = io::Error;

    fn write(&mut self, byte: u8) -> io::Result<()> {
        Write::write_all(&mut self.output, &[byte])
    }

    fn flush(&mut self) -> io::Result<()> {
        Write::flush(&mut self.output)
    }
}

impl ConnectionExt for Pipe {
    fn read(&mut self) -> io::Result<u8> {
        let mut byte = [0];
        Connection::flush(self)?;
        self.input.read_exact(&mut byte).map(|()| byte[0])
    }

    fn peek(&mut self) -> io::Result<Option<u8>> {
        Ok(self.input.buffer().first().copied())
    }
}

fn stop_for(stub: &mut Stub, halt: Halt) -> Stop {
    let signal = match halt {
        Halt::Requested => Signal::SIGINT,
        Halt::Breakpoint => return Stop::SwBreak(stub.stopped()),
        Halt::Step => Signal::SIGTRAP,
        Halt::Crash { signal, report } => {
            tell(escape(&report));
            match signal {
                libc::SIGSEGV => Signal::SIGSEGV,
                libc::SIGBUS => Signal::SIGBUS,
                libc::SIGFPE => Signal::SIGFPE,
                libc::SIGILL => Signal::SIGILL,
                libc::SIGTRAP => Signal::SIGTRAP,
                // gdb passes SIGALRM on without stopping.
                libc::SIGALRM => Signal::SIGXCPU,
                _ => Signal::SIGABRT,
            }
        }
        Halt::Ended => return Stop::Terminated(Signal::SIGKILL),
    };
    let tid = stub.stopped();
    Stop::SignalWithThread { tid, signal }
}

/// Waits until one of `fds` is readable or closed, and says which are.
fn readable<const N: usize>(fds: [RawFd; N]) -> [bool; N] {
    let mut fds = fds.map(|fd| libc::pollfd {
        fd,
        events: libc::POLLIN,
        revents: 0,
    });
    // SAFETY: the array has this many entries.
    unsafe { libc::poll(fds.as_mut_ptr(), N as libc::nfds_t, -1) };
    fds.map(|fd| fd.revents != 0)
}

enum Session {}

impl BlockingEventLoop for Session {
    type Target = Stub;
    type Connection = Pipe;
    type StopReason = Stop;

    fn wait_for_stop_reason(
        stub: &mut Stub,
        pipe: &mut Pipe,
    ) -> Result<Event<Stop>, WaitForStopReasonError<Error, io::Error>> {
        let connection = &mut stub.target.connection;
        Connection::flush(pipe).map_err(WaitForStopReasonError::Connection)?;
        loop {
            let [news, typed] = match [connection.has_buffered(), !pipe.input.buffer().is_empty()] {
                [false, false] => {
                    readable([connection.as_raw_fd(), pipe.input.get_ref().as_raw_fd()])
                }
                buffered => buffered,
            };
            if news {
                match connection.listen(PATIENCE) {
                    Ok(Some(Message::Stopped(halt))) => {
                        return Ok(Event::TargetStopped(stop_for(stub, halt)));
                    }
                    Err(_) if connection.is_closed() => {
                        return Ok(Event::TargetStopped(stop_for(stub, Halt::Ended)));
                    }
                    Err(error) => return Err(WaitForStopReasonError::Target(error)),
                    Ok(_) => {}
                }
            } else if typed {
                return ConnectionExt::read(pipe)
                    .map(Event::IncomingData)
                    .map_err(WaitForStopReasonError::Connection);
            }
        }
    }

    /// The stop follows as a message, unless another is on its way already.
    fn on_interrupt(stub: &mut Stub) -> Result<Option<Stop>> {
        let _ = stub.target.job(Job::Attach).map_err(tell);
        Ok(None)
    }
}

/// Serves gdb until it leaves. Closing the connection removes the breakpoints and ends the pause.
pub(super) fn serve(target: Target) -> Result<()> {
    let mut pipe = Pipe {
        input: BufReader::new(io::stdin().as_fd().try_clone_to_owned()?.into()),
        output: BufWriter::new(io::stdout().as_fd().try_clone_to_owned()?.into()),
    };
    let mut stub = Stub::new(target)?;
    // The orbit is left alone until a debugger speaks.
    readable([pipe.input.get_ref().as_raw_fd()]);
    stub.target.job(Job::Attach)?;
    // gdb asks for the first stop, and must not hear of it again.
    stub.target.connection.listen(PATIENCE)?;
    stub.stopped();
    // If that took long, gdb has repeated its first packet, and expects one answer.
    let waiting = pipe.input.fill_buf()?;
    let mut packets = waiting.split(|&byte| byte == b'$');
    let (before, first) = (
        packets.next().unwrap_or_default(),
        packets.next().unwrap_or_default(),
    );
    let repeats = packets
        .take_while(|packet| packet.starts_with(first))
        .count();
    let stale = before.len() + repeats * (1 + first.len());
    pipe.input.consume(stale);
    match GdbStub::new(pipe).run_blocking::<Session>(&mut stub) {
        Ok(DisconnectReason::Kill) => stub.target.order(Order::Restart).map(drop),
        Err(error) if !error.is_connection_error() => Err(anyhow!("{error:#}")),
        _ => Ok(()),
    }
}
