//! A client of this process's own control socket.

use std::io::{Read, Write};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixStream};

use orbit_vmm_core::control::protocol::{self, Message, Request, Summary};

use crate::support::*;

pub(crate) struct Tool {
    pub(crate) socket: UnixStream,
    input: Vec<u8>,
}

impl Tool {
    /// Waits until the socket listens.
    pub(crate) fn connect() -> Self {
        let prefix = orbit_vmm_core::control::socket_prefix().unwrap();
        let ours = format!("{prefix}{}/", std::process::id());
        let mut socket = None;
        eventually(|| {
            let sockets = std::fs::read_to_string("/proc/net/unix").unwrap();
            socket = (sockets.lines())
                .filter_map(|line| Some(&line[line.find(&ours)?..]))
                .map(|name| SocketAddr::from_abstract_name(name).unwrap())
                .find_map(|address| UnixStream::connect_addr(&address).ok());
            socket.is_some()
        });
        let (mut socket, mut greeting) = (socket.unwrap(), [0; 8]);
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        socket.read_exact(&mut greeting).unwrap();
        let input = Vec::new();
        let mut tool = Self { socket, input };
        assert_eq!(tool.receive(), Message::Done);
        tool
    }

    pub(crate) fn ask(&mut self, request: &Request) -> Message {
        let mut frame = Vec::new();
        protocol::put_frame(request, &mut frame);
        self.socket.write_all(&frame).unwrap();
        self.receive()
    }

    pub(crate) fn list(&mut self) -> Vec<Summary> {
        match self.ask(&Request::List) {
            Message::List(orbits) => orbits,
            other => panic!("{other:?}"),
        }
    }

    pub(crate) fn receive(&mut self) -> Message {
        loop {
            if let Some(message) = protocol::take_frame(&mut self.input, usize::MAX).unwrap() {
                return message;
            }
            let mut bytes = [0; 4096];
            let size = self.socket.read(&mut bytes).unwrap();
            assert_ne!(size, 0, "the supervisor hung up");
            self.input.extend(&bytes[..size]);
        }
    }
}
