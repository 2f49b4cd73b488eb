//! Writers that no hold stops: devices, and the kernel on an io_uring's behalf.

use std::fs;

use orbit_process::hold::Hold;
use orbit_process::maps;

use crate::worker::with_own_descriptors;

/// The search for descriptors ends after so many numbers in a row that are not in use.
const GAP: i32 = 1024;

/// Whether a thaw under `hold` could lose what one of them writes. Memory that they pin belongs in an
/// area in `Copy` mode, but a program that knows nothing of Orbit has it in its heap.
///
/// The caller holds no lock.
pub(crate) fn may_write(hold: Hold, is_heap: bool) -> bool {
    is_heap && (any_descriptor(is_direct) || with_own_descriptors(has_pinned_memory) != Some(false))
        || escapes(hold)
}

/// Whether the process has an io_uring, and `hold` does not stop it. The caller holds no lock.
pub(crate) fn escapes(hold: Hold) -> bool {
    let is_mapped = || maps::has_io_uring().unwrap_or(true);
    hold == Hold::Signal
        && (any_descriptor(is_ring) || with_own_descriptors(is_mapped) != Some(false))
}

fn has_pinned_memory() -> bool {
    let status = fs::read("/proc/thread-self/status").unwrap_or_default();
    let status = String::from_utf8_lossy(&status);
    let pinned = status.lines().find_map(|line| line.strip_prefix("VmPin:"));
    pinned.is_some_and(|size| size.trim() != "0 kB")
}

fn is_direct(_: i32, flags: i32) -> bool {
    flags & libc::O_DIRECT != 0 && flags & libc::O_ACCMODE != libc::O_WRONLY
}

fn is_ring(descriptor: i32, _: i32) -> bool {
    let target = fs::read_link(format!("/proc/thread-self/fd/{descriptor}"));
    target.is_ok_and(|name| name.as_os_str() == "anon_inode:[io_uring]")
}

/// Whether an open descriptor passes `test`, which is also given its flags.
fn any_descriptor(test: fn(i32, i32) -> bool) -> bool {
    let (mut descriptor, mut end) = (0, GAP);
    while descriptor < end {
        // SAFETY: the request takes no pointer, and changes nothing.
        match unsafe { libc::fcntl(descriptor, libc::F_GETFL) } {
            -1 => {}
            flags if test(descriptor, flags) => return true,
            _ => end = descriptor.saturating_add(GAP),
        }
        descriptor += 1;
    }
    false
}
