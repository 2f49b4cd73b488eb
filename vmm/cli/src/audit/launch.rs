//! Runs the program with the preloaded allocator, and keeps the log that it writes.
//!
//! Both are memfds of this process, which the program opens through `/proc`. So it inherits no
//! descriptor, and nothing is left on disk.

use std::ffi::{CStr, OsString};
use std::fs::File;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::os::fd::{AsRawFd, FromRawFd};
use std::os::unix::process::CommandExt;
use std::process::{Command, ExitStatus};
use std::{env, mem, ptr};

use anyhow::{Context, Result};

const PRELOAD: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/preload.so"));
/// Only the part that is written costs memory.
const LOG_SIZE: u64 = 4 << 30;
const PASSED_ON: [i32; 6] = [
    libc::SIGHUP,
    libc::SIGINT,
    libc::SIGQUIT,
    libc::SIGTERM,
    libc::SIGUSR1,
    libc::SIGUSR2,
];

pub(super) struct Session {
    preload: File,
    log: File,
}

pub(super) struct Log<R> {
    /// How many programs loaded the allocator.
    pub(super) programs: u64,
    pub(super) overflowed: bool,
    pub(super) records: R,
}

fn memfd(name: &CStr) -> io::Result<File> {
    // SAFETY: the name is a C string.
    match unsafe { libc::memfd_create(name.as_ptr(), libc::MFD_CLOEXEC) } {
        -1 => Err(io::Error::last_os_error()),
        // SAFETY: the descriptor is new.
        fd => Ok(unsafe { File::from_raw_fd(fd) }),
    }
}

fn path_of(file: &File) -> String {
    format!("/proc/{}/fd/{}", std::process::id(), file.as_raw_fd())
}

impl Session {
    pub(super) fn new() -> Result<Self> {
        let make = || {
            let (mut preload, log) = (memfd(c"orbit-audit-malloc")?, memfd(c"orbit-audit-log")?);
            preload.write_all(PRELOAD)?;
            log.set_len(LOG_SIZE).map(|()| Self { preload, log })
        };
        make().context("cannot make the audit's files in memory")
    }

    pub(super) fn preload_path(&self) -> String {
        path_of(&self.preload)
    }

    /// Waits for the program. Signals go to it, so that there is a report however it is stopped.
    pub(super) fn run(&self, words: &[OsString], keep_stdout: bool) -> io::Result<ExitStatus> {
        // It goes last, so that a library which wraps `malloc` still does.
        let mut preloads = env::var_os("LD_PRELOAD").unwrap_or_default();
        preloads.push(format!(" {}", self.preload_path()));
        let mut command = Command::new(&words[0]);
        command.args(&words[1..]).env("LD_PRELOAD", preloads);
        command.env("ORBIT_AUDIT_LOG", path_of(&self.log));
        if keep_stdout {
            command.stdout(io::stderr());
        }

        // SAFETY: all zeros is an empty set. This is the only thread, and the child's step between
        // fork and exec is async-signal-safe.
        let awaited = unsafe {
            let (mut awaited, mut before) = (mem::zeroed(), mem::zeroed());
            for signal in PASSED_ON.into_iter().chain([libc::SIGCHLD]) {
                libc::sigaddset(&mut awaited, signal);
            }
            // If it were inherited as ignored, there would be no status to wait for.
            libc::signal(libc::SIGCHLD, libc::SIG_DFL);
            libc::sigprocmask(libc::SIG_BLOCK, &awaited, &mut before);
            command.pre_exec(move || {
                libc::sigprocmask(libc::SIG_SETMASK, &before, ptr::null_mut());
                Ok(())
            });
            awaited
        };
        let mut child = command.spawn()?;
        loop {
            if let Some(status) = child.try_wait()? {
                return Ok(status);
            }
            // SAFETY: all zeros is a valid `siginfo_t`, and the child's id is its own until reaped.
            unsafe {
                let mut about: libc::siginfo_t = mem::zeroed();
                let signal = libc::sigwaitinfo(&awaited, &mut about);
                // The terminal sends its signals to the program too.
                if PASSED_ON.contains(&signal) && about.si_code != libc::SI_KERNEL {
                    libc::kill(child.id().cast_signed(), signal);
                }
            }
        }
    }

    pub(super) fn log(&self) -> Result<Log<impl BufRead>> {
        let mut file = BufReader::new(&self.log);
        let mut header = [[0; 8]; 2];
        file.read_exact(header.as_flattened_mut())?;
        let [used, programs] = header.map(u64::from_ne_bytes);
        Ok(Log {
            programs,
            overflowed: used > LOG_SIZE - size_of_val(&header) as u64,
            records: file.take(used),
        })
    }
}
