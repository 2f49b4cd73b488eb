//! Writers that no hold stops: devices, and the kernel on an io_uring's behalf.

use std::fs;

use orbit_process::hold::Hold;
use orbit_process::maps;

/// The search for descriptors ends after so many numbers in a row that are not in use.
const GAP: i32 = 1024;

/// Whether a thaw under `hold` could lose what one of them writes. Memory that they pin belongs in an
/// area in `Copy` mode, but a program that knows nothing of Orbit has it in its heap.
///
/// The caller holds no lock.
pub(crate) fn may_write(hold: Hold, is_heap: bool) -> bool {
    let parks = hold == Hold::Signal;
    let ask_kernel =
        move || parks && maps::has_io_uring().unwrap_or(true) || is_heap && has_pinned_memory();
    is_heap && has_direct_file()
        || (parks || is_heap) && crate::worker::with_own_descriptors(ask_kernel).unwrap_or(true)
}

fn has_pinned_memory() -> bool {
    let status = fs::read("/proc/thread-self/status").unwrap_or_default();
    let status = String::from_utf8_lossy(&status);
    let pinned = status.lines().find_map(|line| line.strip_prefix("VmPin:"));
    pinned.is_some_and(|size| size.trim() != "0 kB")
}

fn has_direct_file() -> bool {
    let (mut descriptor, mut end) = (0, GAP);
    while descriptor < end {
        // SAFETY: the request takes no pointer, and changes nothing.
        match unsafe { libc::fcntl(descriptor, libc::F_GETFL) } {
            -1 => {}
            flags if flags & libc::O_DIRECT != 0 && flags & libc::O_ACCMODE != libc::O_WRONLY => {
                return true;
            }
            _ => end = descriptor.saturating_add(GAP),
        }
        descriptor += 1;
    }
    false
}
