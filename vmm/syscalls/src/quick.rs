//! The calls that any thread of the host may carry out, while the guest runs on.
//!
//! Each is one call of the kernel's, with the meaning that it has there. None changes the
//! [`Process`], allocates, or waits for anything but a local disk, and none leaves a signal behind.
//! Whatever is in doubt is declined before it has had any effect, and goes to [`Process::call`].

use std::os::fd::RawFd;
use std::sync::Arc;

use syscalls::{Errno, Sysno};

use crate::appending::Change;
use crate::description::{Description, Owner, Tenure};
use crate::kernel::{self, Stat};
use crate::raw::syscall;
use crate::{Access, Process, guard};

/// The most bytes to or from a file. Beside more, an exit costs little, and the call must be stoppable.
const FILE_BYTES: u64 = 64 << 10;
/// The most bytes from a device or `getrandom` that a signal never cuts short.
const DEVICE_BYTES: u64 = 256;
const STATX_BYTES: u64 = 256;

/// File systems that ask no server and no daemon.
const LOCAL_FILE_SYSTEMS: [i64; 7] = [
    libc::EXT4_SUPER_MAGIC,
    libc::XFS_SUPER_MAGIC,
    libc::BTRFS_SUPER_MAGIC,
    libc::F2FS_SUPER_MAGIC,
    libc::TMPFS_MAGIC,
    libc::OVERLAYFS_SUPER_MAGIC,
    0x2fc1_2fc1, // ZFS
];

/// Whether no transfer with this file waits for another program.
pub(crate) fn is_prompt(fd: RawFd, stat: &Stat) -> bool {
    let is_local = || kernel::file_system(fd).is_ok_and(|it| LOCAL_FILE_SYSTEMS.contains(&it[0]));
    guard::is_plain_device(stat) || stat.format() == libc::S_IFREG && is_local()
}

/// The memory of a guest that is running.
///
/// # Safety
///
/// The kernel must be free to access what [`find`](Self::find) gives, for as long as this is borrowed.
pub unsafe trait RunningGuest {
    /// The host's address for a range, if the task could access it in this way without a fault.
    fn find(&self, address: u64, len: usize, access: Access) -> Option<u64>;
    /// Whether the C string at `address` is known to be empty.
    fn is_empty_string(&self, address: u64) -> bool;
}

/// What a quick call does with its arguments.
#[derive(Default)]
struct Plan {
    /// What the first names.
    file: Option<Arc<Description>>,
    /// Which of them points to memory, its length and its use.
    buffer: Option<(usize, u64, Access)>,
    /// Whether the second is a path, which must be empty.
    has_path: bool,
}

impl Process {
    fn plan(&self, call: Sysno, [a, b, c, d, ..]: [u64; 6]) -> Option<Plan> {
        let int = |register: u64| (register as u32).cast_signed();
        let file = || self.table.find_known(int(a))?.filter(|file| file.is_prompt);
        let on_file = |buffer, has_path| {
            let file = Some(file()?);
            Some(Plan {
                file,
                buffer,
                has_path,
            })
        };
        let transfer = |access| {
            let plan = on_file(Some((1, c, access)), false)?;
            let most = match plan.file.as_deref()? {
                file if file.stat.format() == libc::S_IFREG => FILE_BYTES,
                file if matches!(file.tenure, Tenure::Borrowed(_)) => return None,
                _ if access == Access::Read => FILE_BYTES,
                _ => DEVICE_BYTES,
            };
            (1..=most).contains(&c).then_some(plan)
        };
        let status = |index, len| Some((index, len, Access::Write));
        // The kernel's answer will not do for a file that may be a [database](crate::databases).
        let stat = |index, has_path| {
            file().filter(|it| it.owner == Owner::Host || it.stat.format() != libc::S_IFREG)?;
            on_file(status(index, size_of::<Stat>() as u64), has_path)
        };
        match call {
            Sysno::getpid
            | Sysno::gettid
            | Sysno::getppid
            | Sysno::getpgrp
            | Sysno::getuid
            | Sysno::geteuid
            | Sysno::getgid
            | Sysno::getegid => Some(Plan::default()),
            Sysno::read | Sysno::pread64 => transfer(Access::Write),
            // What goes to standard error is kept, for the report of an abort.
            Sysno::write | Sysno::pwrite64 if int(a) != 2 && !self.muted => transfer(Access::Read),
            Sysno::lseek => on_file(None, false),
            Sysno::fstat => stat(1, false),
            Sysno::newfstatat if int(d) == libc::AT_EMPTY_PATH => stat(2, true),
            Sysno::statx if int(c) & libc::AT_EMPTY_PATH != 0 => {
                on_file(status(4, STATX_BYTES), true)
            }
            Sysno::getrandom if (1..=DEVICE_BYTES).contains(&b) => Some(Plan {
                buffer: Some((0, b, Access::Write)),
                ..Plan::default()
            }),
            _ => None,
        }
    }

    /// Whether [`Self::call_quickly`] would take this call, if its memory were ready.
    pub fn is_quick(&self, number: u64, args: [u64; 6]) -> bool {
        Sysno::new(number as usize).is_some_and(|call| self.plan(call, args).is_some())
    }

    /// Carries out a call and returns its answer, or declines and has done nothing.
    pub fn call_quickly(
        &self,
        guest: &impl RunningGuest,
        number: u64,
        mut args: [u64; 6],
    ) -> Option<i64> {
        let call = Sysno::new(number as usize)?;
        let plan = self.plan(call, args)?;
        match call {
            Sysno::getpid => return Some(self.pid.into()),
            Sysno::gettid => return Some(self.threads.current().id.into()),
            _ => {}
        }
        if plan.has_path {
            args[1] = (guest.is_empty_string(args[1])).then_some(c"".as_ptr() as u64)?;
        }
        if let Some((index, len, access)) = plan.buffer {
            args[index] = guest.find(args[index], len as usize, access)?;
        }
        if let Some(file) = &plan.file {
            if Change::of(call, args).is_some_and(|(_, change)| !change.is_allowed(file)) {
                return None;
            }
            args[0] = file.fd().ok()?.cast_unsigned().into();
        }
        // SAFETY: the plan has replaced each descriptor and pointer that the call takes.
        let make = || unsafe { crate::raw::call(call, &args.map(|word| word as usize)) };
        let writes_file = matches!(call, Sysno::write | Sysno::pwrite64)
            && (plan.file.iter()).any(|file| file.stat.format() == libc::S_IFREG);
        let result = match writes_file {
            true => without_size_signal(make)?,
            false => make(),
        };
        match result {
            Ok(value) => Some((value as u64).cast_signed()),
            Err(Errno::EINTR) => None,
            Err(errno) => Some(-i64::from(errno.into_raw())),
        }
    }
}

/// Makes a write, and takes back the `SIGXFSZ` with which the kernel answers one past `RLIMIT_FSIZE`.
fn without_size_signal(
    write: impl FnOnce() -> Result<usize, Errno>,
) -> Option<Result<usize, Errno>> {
    let (signal, mut before, at_once) = (1_u64 << (libc::SIGXFSZ - 1), 0_u64, [0_u64; 2]);
    let set = &raw const signal;
    // SAFETY: each pointer is null, or leads to a signal set or a time of the kernel's size.
    unsafe {
        syscall!(
            Sysno::rt_sigprocmask,
            libc::SIG_BLOCK,
            set,
            &raw mut before,
            8
        )
        .ok()?;
        let result = write();
        if result == Err(Errno::EFBIG) {
            let _ = syscall!(Sysno::rt_sigtimedwait, set, 0, at_once.as_ptr(), 8);
        }
        if before & signal == 0 {
            let _ = syscall!(Sysno::rt_sigprocmask, libc::SIG_UNBLOCK, set, 0, 8);
        }
        Some(result)
    }
}
