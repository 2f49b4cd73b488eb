//! Socket addresses. The path of a Unix socket starts at the orbit's directory, like any other.

use std::os::fd::RawFd;

use syscalls::{Errno, Sysno};

use super::{Call, Value};
use crate::kernel;
use crate::outcome::{Result, fail};
use crate::place::Place;
use crate::raw::syscall;
use crate::refusal::Why;

/// How the abstract name of every process's control socket begins.
pub const CONTROL_SOCKET_PREFIX: &str = "orbit-vmm/";

const UNIX: [u8; 2] = (libc::AF_UNIX as u16).to_ne_bytes();

const CONTROL_SOCKET: Why =
    Why::Rule("that is Orbit's control socket; run orbit-vmm from outside the orbit");

/// An address as the host's kernel is to see it.
pub(super) struct Address {
    pub(super) value: Value,
    /// Keeps open the directory that the path leads through.
    _place: Option<Place>,
}

impl Address {
    pub(super) fn is_unix(&self) -> bool {
        self.value.used().starts_with(&UNIX)
    }

    pub(super) fn plain(value: Value) -> Self {
        Self {
            value,
            _place: None,
        }
    }
}

fn until_nul(path: &[u8]) -> &[u8] {
    path.split(|&byte| byte == 0).next().unwrap_or(path)
}

fn name(call: Sysno, fd: RawFd) -> Result<Value, Errno> {
    let mut name = Value::ROOM;
    // SAFETY: both callers name a call that stores an address, and `len` is the size of `bytes`.
    unsafe { syscall!(call, fd, &raw mut name.bytes, &raw mut name.len) }?;
    Ok(name)
}

/// Whether a descriptor of the host is connected to the system's log, under either usual name.
pub(crate) fn leads_to_syslog(fd: RawFd) -> bool {
    name(Sysno::getpeername, fd).is_ok_and(|peer| {
        let path = peer.used().strip_prefix(&UNIX).map(until_nul);
        matches!(path, Some(b"/dev/log" | b"/run/systemd/journal/dev-log"))
    })
}

impl Call<'_> {
    /// Every address that a task connects, binds or sends to is read here.
    pub(super) fn address(&mut self, at: (u64, u32)) -> Result<Address> {
        self.check_network()?;
        let given = self.get_value(at)?;
        let path = given.used().strip_prefix(&UNIX);
        #[cfg(any(test, feature = "fuzzing"))]
        if self.process.confined && path.is_none_or(crate::fuzzing::could_reach_a_socket) {
            return fail(Errno::EXDEV);
        }
        let path = match path {
            Some([0, name @ ..]) if name.starts_with(CONTROL_SOCKET_PREFIX.as_bytes()) => {
                return self.refuse(CONTROL_SOCKET, Errno::EACCES);
            }
            None | Some([] | [0, ..]) => return Ok(Address::plain(given)),
            Some(path) => until_nul(path),
        };
        let place = self.process.place(libc::AT_FDCWD, path)?;
        let directory = place.directory()?;
        let identity = |fd| kernel::stat(fd).map(|stat| stat.identity());
        // There is no `connectat`. Peers see the name that was bound, so keep it where that works.
        let prefix = if directory < 0 || identity(directory) == identity(libc::AT_FDCWD) {
            Vec::new()
        } else {
            [kernel::link_to(directory).as_bytes(), b"/"].concat()
        };
        let whole = [&UNIX, &prefix[..], place.name.as_bytes()].concat();
        if whole.len() > size_of::<libc::sockaddr_un>() {
            return fail(Errno::ENAMETOOLONG);
        }
        let mut value = Value::ROOM;
        value.bytes[..whole.len()].copy_from_slice(&whole);
        value.len = whole.len() as u32;
        Ok(Address {
            value,
            _place: Some(place),
        })
    }

    /// `getsockname` or `getpeername`.
    pub(in crate::calls) fn socket_name(
        &mut self,
        call: Sysno,
        fd: i32,
        into: (u64, u64),
    ) -> Result {
        let name = name(call, self.host_fd(fd)?)?;
        self.put_value(into, &name)
    }
}
