//! The control socket's system calls, and who may use it.
//!
//! Its name is abstract, so it leaves no file behind and needs no directory. Anybody can connect to
//! such a name, or take one, so each side checks the other's credentials.

use std::hash::{BuildHasher, RandomState};
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd, RawFd};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixListener};
use std::{io, mem, ptr::null_mut};

use orbit_process::Descriptor;

/// A socket's number, if the program has not closed it.
pub(super) fn number(socket: &Descriptor) -> io::Result<RawFd> {
    Ok(socket.get().map_err(io::Error::other)?.as_raw_fd())
}

/// The random part keeps others from taking the name first.
pub(super) fn listen(prefix: &str) -> io::Result<Descriptor> {
    let name = format!(
        "{prefix}{}/{:016x}",
        std::process::id(),
        RandomState::new().hash_one(0)
    );
    let listener = UnixListener::bind_addr(&SocketAddr::from_abstract_name(name)?)?;
    listener.set_nonblocking(true)?;
    Descriptor::new(listener.into())
}

pub(super) fn accept(listener: &Descriptor) -> io::Result<Descriptor> {
    let (fd, flags) = (number(listener)?, libc::SOCK_CLOEXEC);
    // SAFETY: no address is asked for, and the descriptor is new.
    unsafe { Descriptor::from_result(libc::accept4(fd, null_mut(), null_mut(), flags)) }
}

/// The pid and the user id of the process at the other end of a Unix socket.
pub fn peer_of(socket: &impl AsRawFd) -> io::Result<(u32, u32)> {
    let mut peer = libc::ucred {
        pid: 0,
        uid: 0,
        gid: 0,
    };
    let mut size = size_of::<libc::ucred>() as libc::socklen_t;
    let (fd, place) = (socket.as_raw_fd(), (&raw mut peer).cast());
    // SAFETY: `peer` has room for `size` bytes.
    match unsafe { libc::getsockopt(fd, libc::SOL_SOCKET, libc::SO_PEERCRED, place, &mut size) } {
        0 => Ok((peer.pid.cast_unsigned(), peer.uid)),
        _ => Err(io::Error::last_os_error()),
    }
}

/// Whether `uid` may use the socket, as this process is now.
pub(super) fn admit(uid: u32) -> Result<(), &'static str> {
    const UNMAPPED: u32 = 65534;
    let mut own = [0; 3];
    let [real, effective, saved] = &mut own;
    // SAFETY: each pointer is a place for an id, and the query takes no argument.
    let dumpable = unsafe {
        libc::getresuid(real, effective, saved);
        libc::prctl(libc::PR_GET_DUMPABLE) == 1
    };
    // Inside a user namespace, every user from outside it has this one id.
    let stranger = uid == UNMAPPED
        && !std::fs::read_to_string("/proc/self/uid_map")
            .is_ok_and(|map| map.contains("4294967295"));
    judge(uid, if stranger { [0; 3] } else { own }, dumpable)
}

fn judge(peer: u32, own: [u32; 3], dumpable: bool) -> Result<(), &'static str> {
    match peer {
        0 => Ok(()),
        _ if own != [peer; 3] => {
            Err("permission denied: only the process's own user and root may connect")
        }
        _ if !dumpable => {
            Err("permission denied: the process is not dumpable, so only root may connect")
        }
        _ => Ok(()),
    }
}

fn count(result: isize) -> io::Result<usize> {
    usize::try_from(result).map_err(|_| io::Error::last_os_error())
}

/// Sends what fits without waiting.
pub(super) fn send(socket: &Descriptor, bytes: &[u8]) -> io::Result<usize> {
    let flags = libc::MSG_DONTWAIT | libc::MSG_NOSIGNAL;
    // SAFETY: the kernel only reads the bytes.
    count(unsafe { libc::send(number(socket)?, bytes.as_ptr().cast(), bytes.len(), flags) })
}

/// Receives what is there without waiting, and one descriptor if that came along.
pub(super) fn receive(
    socket: &Descriptor,
    into: &mut [u8],
) -> io::Result<(usize, Option<Descriptor>)> {
    #[repr(C)]
    struct Rights(libc::cmsghdr, RawFd);
    let mut part = libc::iovec {
        iov_base: into.as_mut_ptr().cast(),
        iov_len: into.len(),
    };
    // SAFETY: all zeros is valid for both records.
    let (mut header, mut rights): (libc::msghdr, Rights) = unsafe { mem::zeroed() };
    (header.msg_iov, header.msg_iovlen) = (&raw mut part, 1);
    // With no room for a second descriptor, the kernel closes any more.
    let room = size_of::<libc::cmsghdr>() + size_of::<RawFd>();
    (header.msg_control, header.msg_controllen) = ((&raw mut rights).cast(), room);
    let flags = libc::MSG_DONTWAIT | libc::MSG_CMSG_CLOEXEC;
    // SAFETY: the header points at buffers of the sizes that it gives.
    let size = count(unsafe { libc::recvmsg(number(socket)?, &mut header, flags) })?;
    let passed = rights.0.cmsg_type == libc::SCM_RIGHTS && rights.0.cmsg_len == room;
    // SAFETY: the kernel has just made the descriptor for us.
    let file = passed.then(|| Descriptor::new(unsafe { OwnedFd::from_raw_fd(rights.1) }));
    Ok((size, file.transpose()?))
}

#[cfg(test)]
mod tests {
    use super::judge;

    #[test]
    fn only_root_and_the_own_user_of_a_dumpable_process_are_admitted() {
        assert!(judge(0, [7; 3], false).is_ok());
        assert!(judge(7, [7; 3], true).is_ok());
        assert!(judge(7, [7; 3], false).is_err());
        for own in [[8; 3], [0; 3], [7, 0, 0], [7, 7, 0], [0, 7, 7]] {
            assert!(judge(7, own, true).is_err(), "{own:?}");
        }
    }
}
