//! The directory of cores from crashes, which several processes may share.
//!
//! A core is written under a temporary name and then renamed. The directory is locked meanwhile, so
//! the limit holds at every moment, and a temporary file that is found there is a dead process's.

use std::fs::{self, DirBuilder, File, TryLockError};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};
use std::{io, thread};

use orbit_process::Descriptor;

use super::Core;
use crate::CrashDumps;
use crate::{Error, Result};

const PREFIX: &str = "orbit-";
const SUFFIX: &str = ".core";
const TEMPORARY: &str = ".orbit-core.partial";
/// How long a crash waits for another's core to be written.
const LOCK_TIMEOUT: Duration = Duration::from_secs(2);

impl Core<'_> {
    /// Writes the core into its directory, and returns its path.
    pub(crate) fn store(&self, dumps: &CrashDumps, go_on: &dyn Fn() -> bool) -> Result<PathBuf> {
        let (size, limit, directory) = (self.size(), dumps.limit, &dumps.directory);
        let what = "the core's size in bytes";
        let room = limit
            .checked_sub(size)
            .ok_or(Error::TooLarge { what, size, limit })?;
        let failed =
            |error| Error::Invalid(format!("cannot write a core in {directory:?}: {error}"));

        let _lock = lock_directory(directory).map_err(failed)?;
        let temporary = directory.join(TEMPORARY);
        let _ = fs::remove_file(&temporary);
        make_room(directory, room).map_err(failed)?;
        let file = File::options()
            .write(true)
            .create_new(true)
            .mode(0o600)
            .open(&temporary);
        let file = file
            .and_then(|file| Descriptor::new(file.into()))
            .map_err(failed)?;

        let note = &self.note;
        let plain = |c: char| if c.is_ascii_alphanumeric() { c } else { '_' };
        let name: String = note.name.chars().take(64).map(plain).collect();
        let (pid, id, micros) = (note.pid, note.id, note.time.as_micros());
        let path = directory.join(format!("{PREFIX}{name}-{pid}-{id}-{micros}{SUFFIX}"));
        let stored = self
            .write(&file, go_on)
            .and_then(|()| fs::rename(&temporary, &path).map_err(failed));
        if stored.is_err() {
            let _ = fs::remove_file(&temporary);
        }
        stored.map(|()| path)
    }
}

fn lock_directory(directory: &Path) -> io::Result<Descriptor> {
    DirBuilder::new()
        .recursive(true)
        .mode(0o700)
        .create(directory)?;
    let (handle, start) = (File::open(directory)?, Instant::now());
    loop {
        match handle.try_lock() {
            Err(TryLockError::WouldBlock) if start.elapsed() < LOCK_TIMEOUT => {
                thread::sleep(LOCK_TIMEOUT / 1000)
            }
            Err(TryLockError::WouldBlock) => {
                return Err(io::Error::other("another core is being written"));
            }
            Err(TryLockError::Error(error)) => return Err(error),
            Ok(()) => return Descriptor::new(handle.into()),
        }
    }
}

/// The time in the name of a core that [`Core::store`] wrote. Other files are not ours to delete.
fn time_in(name: &str) -> Option<u128> {
    let fields: Vec<_> = name
        .strip_prefix(PREFIX)?
        .strip_suffix(SUFFIX)?
        .split('-')
        .collect();
    let [_, pid, id, micros] = fields[..] else {
        return None;
    };
    pid.parse::<u32>()
        .and(id.parse::<u64>())
        .and(micros.parse())
        .ok()
}

/// Deletes the oldest cores until the rest take at most `room` bytes.
fn make_room(directory: &Path, mut room: u64) -> io::Result<()> {
    let ours = |entry: fs::DirEntry| {
        let size = entry.metadata().ok().filter(fs::Metadata::is_file)?.len();
        Some((time_in(entry.file_name().to_str()?)?, size, entry.path()))
    };
    let mut cores: Vec<_> = fs::read_dir(directory)?
        .flatten()
        .filter_map(ours)
        .collect();
    cores.sort_unstable();
    while let Some(left) = cores
        .last()
        .and_then(|(_, size, _)| room.checked_sub(*size))
    {
        room = left;
        cores.pop();
    }
    cores
        .into_iter()
        .try_for_each(|(_, _, path)| fs::remove_file(path))
}
