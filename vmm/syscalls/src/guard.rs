//! Which files an orbit may have open.
//!
//! Every rule looks at the file that was reached, never at the path that led there, so links,
//! `..` and directory descriptors make no difference.

use std::os::fd::RawFd;

use syscalls::Errno;

use crate::kernel::{self, Stat};

/// File systems whose files are controls of the kernel.
const CONTROL_FILE_SYSTEMS: [i64; 7] = [
    libc::PROC_SUPER_MAGIC,
    libc::SYSFS_MAGIC,
    libc::CGROUP_SUPER_MAGIC,
    libc::CGROUP2_SUPER_MAGIC,
    libc::DEBUGFS_MAGIC,
    libc::TRACEFS_MAGIC,
    libc::SECURITYFS_MAGIC,
];

/// Files of procfs that show live memory or registers, or that reading consumes.
const WINDOWS_ON_MEMORY: [&str; 14] = [
    "auxv",
    "cmdline",
    "environ",
    "kcore",
    "kmem",
    "kmsg",
    "kpagecgroup",
    "kpagecount",
    "kpageflags",
    "mem",
    "pagemap",
    "stack",
    "syscall",
    "vmcore",
];

/// Whether this is `/dev/null`, `zero`, `full`, `random` or `urandom`.
pub(crate) fn is_plain_device(stat: &Stat) -> bool {
    stat.format() == libc::S_IFCHR
        && libc::major(stat.special_device) == 1
        && matches!(libc::minor(stat.special_device), 3 | 5 | 7 | 8 | 9)
}

/// Whether this is a console, a serial line, `/dev/tty` or the far end of a pseudo-terminal.
pub(crate) fn is_terminal(stat: &Stat) -> bool {
    let device = stat.special_device;
    stat.format() == libc::S_IFCHR
        && matches!(
            (libc::major(device), libc::minor(device)),
            (4 | 136..=143, _) | (5, 0 | 1)
        )
}

pub(crate) fn is_on_procfs(fd: RawFd) -> Result<bool, Errno> {
    Ok(kernel::file_system(fd)?[0] == libc::PROC_SUPER_MAGIC)
}

pub(crate) fn opens_for_writing(flags: i32) -> bool {
    flags & (libc::O_ACCMODE | libc::O_TRUNC) != libc::O_RDONLY
}

/// Fails unless a task may open this file with these flags.
pub(crate) fn check_open(fd: RawFd, stat: &Stat, flags: i32) -> Result<(), Errno> {
    let allowed = match stat.format() {
        libc::S_IFCHR | libc::S_IFBLK => is_plain_device(stat),
        libc::S_IFREG => match kernel::file_system(fd)?[0] {
            kind if opens_for_writing(flags) => !CONTROL_FILE_SYSTEMS.contains(&kind),
            libc::PROC_SUPER_MAGIC => kernel::name_of(fd).is_ok_and(|name| !shows_memory(&name)),
            _ => true,
        },
        _ => true,
    };
    if allowed { Ok(()) } else { Err(Errno::EACCES) }
}

fn shows_memory(path: &[u8]) -> bool {
    let path = path.strip_suffix(b" (deleted)").unwrap_or(path);
    let name = path.rsplit(|&byte| byte == b'/').next();
    WINDOWS_ON_MEMORY
        .iter()
        .any(|window| name == Some(window.as_bytes()))
}

/// Whether a descriptor of the host leads to its memory or signals, or to Orbit's machinery.
pub(crate) fn is_never_inherited(fd: RawFd) -> bool {
    const PREFIXES: [&str; 9] = [
        "/memfd:orbit-",
        "/dev/kvm",
        "/dev/mem",
        "/dev/userfaultfd",
        "anon_inode:kvm-",
        "anon_inode:[kvm-",
        "anon_inode:[userfaultfd]",
        "anon_inode:[signalfd]",
        "anon_inode:[io_uring]",
    ];
    let name = kernel::name_of(fd).unwrap_or_default();
    PREFIXES
        .iter()
        .any(|prefix| name.starts_with(prefix.as_bytes()))
        || (is_on_procfs(fd) == Ok(true) && (name.is_empty() || shows_memory(&name)))
}
