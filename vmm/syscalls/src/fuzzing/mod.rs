//! Runs arbitrary system calls, and panics if the host can tell afterwards.
//!
//! The calls are real, so they are confined. The task has only descriptors made here, and it starts in
//! a temporary directory. Paths and link targets that are absolute or contain `..` are refused, so no
//! sequence of calls leads out of it. It can make only Unix sockets, and their only addresses are such
//! paths.

pub(crate) mod fake;
mod script;

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io;
use std::os::fd::{AsRawFd, RawFd};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::{UnixDatagram, UnixListener, UnixStream};
use std::path::Path;
use std::sync::Arc;
use std::time::Instant;

use syscalls::Sysno;

use self::fake::{FakeGuest, Ticker};
use self::script::Script;
use crate::description::{Description, Owner};
use crate::kernel::{self, Lock};
use crate::{End, Inheritance, Outcome, Process, Resume, Turn};

const MAX_CALLS: usize = 200;

pub(crate) fn could_escape(path: &[u8]) -> bool {
    path.starts_with(b"/") || path.split(|&byte| byte == b'/').any(|name| name == b"..")
}

/// Whether the path in a Unix socket's address is abstract, or could lead out of the directory.
pub(crate) fn could_reach_a_socket(path: &[u8]) -> bool {
    let path = path.split(|&byte| byte == 0).next().unwrap_or_default();
    path.is_empty() || could_escape(path)
}

/// An inheritance of nothing but this directory and these descriptors, numbered from 1.
pub(crate) fn inheritance_of(directory: &Path, descriptors: &[RawFd]) -> io::Result<Inheritance> {
    let mut table = BTreeMap::new();
    for (number, &fd) in (1..).zip(descriptors) {
        table.insert(number, Arc::new(Description::inherit(fd)?));
    }
    let directory = Description::new(File::open(directory)?.into(), Owner::Task)?;
    let (directory, descriptors) = (Some(Arc::new(directory)), Arc::new(table));
    Ok(Inheritance {
        directory,
        descriptors,
        ..Inheritance::capture(false)?
    })
}

/// Runs the calls that `input` describes, and returns the numbers of those that succeeded.
///
/// No other thread may open or close descriptors meanwhile.
pub fn run(input: &[u8]) -> io::Result<Vec<u64>> {
    let before = host_state()?;
    let root = tempfile::tempdir()?;
    let succeeded = run_in(&root.path().join("work"), input)?;
    assert_eq!(
        fs::read_dir(root.path())?.count(),
        1,
        "a call left its directory"
    );
    make_removable(root.path())?;
    root.close()?;
    assert_eq!(host_state()?, before);
    Ok(succeeded)
}

fn run_in(directory: &Path, input: &[u8]) -> io::Result<Vec<u64>> {
    fs::create_dir_all(directory.join("dir"))?;
    fs::write(directory.join("file"), input)?;
    let file = File::options()
        .read(true)
        .write(true)
        .open(directory.join("file"))?;
    let (pipe, pair) = (io::pipe()?, UnixStream::pair()?);
    let shared =
        [&pipe.1 as &dyn AsRawFd, &file, &pipe.0, &pair.0, &pair.1].map(AsRawFd::as_raw_fd);
    let flags = shared.map(kernel::status_flags);
    let mut inheritance = inheritance_of(directory, &shared)?;
    let listener = UnixListener::bind(directory.join("stream"))?;
    let _receiver = UnixDatagram::bind(directory.join("packet"))?;
    let _waiting = UnixStream::connect(directory.join("stream"))?;
    inheritance.grant(listener.as_raw_fd())?;
    let start = || {
        let mut process = Process::new(&inheritance);
        process.confined = true;
        process
    };

    let (mut process, mut guest) = (start(), FakeGuest::new(script::PAGES));
    let mut script = Script {
        bytes: input.iter(),
        descriptors: Vec::new(),
    };
    let mut succeeded = Vec::new();
    let ticker = Ticker::start();
    for _ in 0..MAX_CALLS {
        if script.bytes.len() == 0 {
            break;
        }
        script.descriptors = process.table.numbers().collect();
        let (number, mut args) = script.next_call(&mut guest);
        // These two would burden the whole file system.
        if number == Sysno::fallocate as u64 {
            args[3] %= 1 << 20;
        } else if number == Sysno::syncfs as u64 {
            continue;
        }
        guest.patience = 0;
        let mut outcome = process.call(&mut guest, number, args);
        if matches!(outcome, Outcome::Blocked | Outcome::Exited) {
            // The next call is that of a thread which has no other under way, if there is one.
            match process.threads().choose(Instant::now(), None) {
                Turn::Run(_, Resume::Continue | Resume::Answer(_)) => {}
                _ => outcome = Outcome::Ended(End::Exit(0)),
            }
        }
        match outcome {
            Outcome::Return(0..) | Outcome::Started(_) => succeeded.push(number),
            Outcome::Return(error) => assert!(error >= -4095 && error != -i64::from(libc::EINTR)),
            Outcome::Stopped | Outcome::Blocked | Outcome::Exited => {}
            Outcome::Ended(_) => process = start(),
        }
        assert!(
            guest.is_intact(),
            "call {number} with {args:x?} wrote where it must not"
        );
    }
    drop((ticker, process));

    assert_eq!(
        shared.map(kernel::status_flags),
        flags,
        "a shared description changed"
    );
    let mut lock = Lock::whole_file(libc::F_WRLCK);
    assert_eq!(
        lock.apply(file.as_raw_fd(), libc::F_OFD_SETLK),
        Ok(0),
        "a lock outlived its task"
    );
    // Descriptors that the task locked are kept until the first close after the host's.
    drop(file);
    drop(inheritance);
    Ok(succeeded)
}

/// The working directory, the number of descriptors, the umask and the signal dispositions.
fn host_state() -> io::Result<(std::path::PathBuf, usize, Vec<String>)> {
    let status = fs::read_to_string("/proc/self/status")?;
    let kept = status
        .lines()
        .filter(|line| line.starts_with("Umask") || line.starts_with("SigIgn"));
    let descriptors = fs::read_dir("/proc/self/fd")?.count();
    Ok((
        std::env::current_dir()?,
        descriptors,
        kept.map(String::from).collect(),
    ))
}

fn make_removable(directory: &Path) -> io::Result<()> {
    fs::set_permissions(directory, fs::Permissions::from_mode(0o700))?;
    for entry in fs::read_dir(directory)? {
        let entry = entry?;
        if entry.file_type()?.is_dir() {
            make_removable(&entry.path())?;
        }
    }
    Ok(())
}
