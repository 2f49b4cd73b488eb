//! The stub's loop, which waits for gdb and for the orbit at once.

use std::fs::File;
use std::io::{self, BufRead, BufReader, BufWriter, Read, Write};
use std::os::fd::{AsFd, AsRawFd};

use anyhow::{Error, Result, anyhow};
use gdbstub::common::Signal;
use gdbstub::conn::{Connection, ConnectionExt};
use gdbstub::stub::run_blocking::{BlockingEventLoop, Event, WaitForStopReasonError};
use gdbstub::stub::{DisconnectReason, GdbStub, SingleThreadStopReason};

use super::stub::{Stub, tell};
use crate::debug::connection::PATIENCE;
use crate::debug::protocol::{Halt, Job, Message, Order};
use crate::debug::target::Target;
use crate::debug::text::escape;

type Stop = SingleThreadStopReason<u64>;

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

fn stop_for(halt: Halt) -> Stop {
    match halt {
        Halt::Requested => Stop::Signal(Signal::SIGINT),
        Halt::Breakpoint => Stop::SwBreak(()),
        Halt::Step => Stop::DoneStep,
        Halt::Crash { signal, report } => {
            tell(escape(&report));
            Stop::Signal(match signal {
                libc::SIGSEGV => Signal::SIGSEGV,
                libc::SIGBUS => Signal::SIGBUS,
                libc::SIGFPE => Signal::SIGFPE,
                libc::SIGILL => Signal::SIGILL,
                libc::SIGTRAP => Signal::SIGTRAP,
                // gdb passes SIGALRM on without stopping.
                libc::SIGALRM => Signal::SIGXCPU,
                _ => Signal::SIGABRT,
            })
        }
        Halt::Ended => Stop::Terminated(Signal::SIGKILL),
    }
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
            let mut fds =
                [connection.as_raw_fd(), pipe.input.get_ref().as_raw_fd()].map(|fd| libc::pollfd {
                    fd,
                    events: libc::POLLIN,
                    revents: 0,
                });
            let typed = !pipe.input.buffer().is_empty();
            if !typed && !connection.has_buffered() {
                // SAFETY: the array has two entries.
                unsafe { libc::poll(fds.as_mut_ptr(), 2, -1) };
            }
            if fds[0].revents != 0 || connection.has_buffered() {
                match connection.listen(PATIENCE) {
                    Ok(Some(Message::Stopped(halt))) => {
                        return Ok(Event::TargetStopped(stop_for(halt)));
                    }
                    Err(_) if connection.is_closed() => {
                        return Ok(Event::TargetStopped(stop_for(Halt::Ended)));
                    }
                    Err(error) => return Err(WaitForStopReasonError::Target(error)),
                    Ok(_) => {}
                }
            } else if typed || fds[1].revents != 0 {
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
    if pipe.input.fill_buf()?.is_empty() {
        return Ok(());
    }
    stub.target.job(Job::Attach)?;
    // gdb asks for the first stop, and must not hear of it again.
    stub.target.connection.listen(PATIENCE)?;
    match GdbStub::new(pipe).run_blocking::<Session>(&mut stub) {
        Ok(DisconnectReason::Kill) => stub.target.order(Order::Restart).map(drop),
        Err(error) if !error.is_connection_error() => Err(anyhow!("{error:#}")),
        _ => Ok(()),
    }
}
