//! Finds the file behind a shared mapping of the host's, so that a helper can map it too.

use std::fs::{self, File};
use std::os::fd::{AsRawFd, RawFd};
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;

use super::locate::{Run, Source};
use crate::{Error, Result};

/// Gives `run` its file as a source. The second result keeps that open.
pub(super) fn find(run: Run) -> Result<(Run, Option<File>)> {
    let found = search(&run).ok_or_else(|| {
        Error::Unsupported(format!(
            "the task touched {:#x}, in a shared mapping that a helper process cannot be given: map \
             a file or a memfd that stays open instead of anonymous memory, or use KVM",
            run.guest.start
        ))
    });
    let (file, position, opened) = found?;
    let source = Source::File {
        file,
        origin: run.guest.start.wrapping_sub(position),
        shared: true,
    };
    Ok((Run { source, ..run }, opened))
}

fn search(run: &Run) -> Option<(RawFd, u64, Option<File>)> {
    let mut mappings = orbit_process::maps::all().ok()?.into_iter();
    let mapping = mappings.find(|it| it.range.contains(&run.host))?;
    let (start, end) = (mapping.range.start, mapping.range.end);
    let link = PathBuf::from(format!("/proc/self/map_files/{start:x}-{end:x}"));
    let (name, position) = (
        fs::read_link(&link).ok()?,
        mapping.offset + run.host - start,
    );
    let is_it = |file: fs::Metadata| file.ino() == mapping.inode;

    // Closing a descriptor of our own would release the program's locks on the file. It can have some
    // only if it has the file open, so then one of its own descriptors must do.
    let open = fs::read_dir("/proc/thread-self/fd").ok()?.flatten();
    let open: Vec<RawFd> = open
        .filter(|it| fs::read_link(it.path()).is_ok_and(|target| target == name))
        .filter(|it| fs::metadata(it.path()).is_ok_and(is_it))
        .filter_map(|it| it.file_name().to_str()?.parse().ok())
        .collect();
    if !open.is_empty() {
        // SAFETY: the call takes no pointer.
        let mode =
            |fd| unsafe { libc::fcntl(fd, libc::F_GETFL) } & (libc::O_ACCMODE | libc::O_PATH);
        let serves = |&fd: &RawFd| match mode(fd) {
            libc::O_RDONLY => !run.rights.write,
            other => other == libc::O_RDWR,
        };
        return Some((open.into_iter().find(serves)?, position, None));
    }
    // Only root may follow the link, which is the one way to anonymous memory.
    let open = |path| {
        File::options()
            .read(true)
            .write(run.rights.write)
            .open(path)
    };
    let by_name = fs::metadata(&name).is_ok_and(is_it);
    let file = open(if by_name { &name } else { &link }).ok()?;
    Some((file.as_raw_fd(), position, Some(file)))
}
