//! Gives a helper the shared mappings of an image that inherits memory.
//!
//! Where a mapping's regular file can be found, the helper maps that. Anonymous memory has none that an
//! ordinary user may open, so then a forked helper takes over. Neither happens before the task needs it.

use std::fs::{self, File};
use std::os::fd::{AsRawFd, RawFd};
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;

use orbit_syscalls::HostFile;

use super::locate::{Run, Source};
use super::memory_calls::offsets;
use super::platform::Inherited;
use super::{Space, regions};
use crate::ranges::{overlap, size};
use crate::{Error, Result};

/// What keeps a mapping's file open: an opening of our own, or a duplicate of the program's.
type Held = (Option<File>, Option<HostFile>);

impl Space {
    /// Gives `run` a source that a helper can map. The second result keeps that open.
    pub(super) fn share(&mut self, run: Run) -> Result<(Run, Option<Held>)> {
        let (mut source, mut opened) = (Source::Attached, None);
        if !self.mapped.is_attached(&run.guest) {
            match search(&run) {
                Some((file, position, own)) => {
                    let (origin, shared) = (run.guest.start.wrapping_sub(position), true);
                    (source, opened) = (
                        Source::File {
                            file,
                            origin,
                            shared,
                        },
                        Some(own),
                    );
                }
                None => self.pass_on_by_fork()?,
            }
        }
        Ok((Run { source, ..run }, opened))
    }

    /// The task's own mappings of files go along, since nothing else has kept those files.
    fn pass_on_by_fork(&mut self) -> Result<()> {
        let regions = self.regions.within(&regions::MAPPABLE).into_iter();
        let files = regions.filter(|(_, kind)| kind.is_attached());
        let files = files.map(|(range, _)| (&self.task_pages, offsets(&range), range));
        let parts = self.image.shared.iter();
        let parts = parts.map(|it| (&it.memory, 0..it.memory.size(), it.range.clone()));
        let all = Vec::from_iter(files.chain(parts));
        let mappings = Vec::from_iter(all.iter().map(|(memory, offsets, guest)| Inherited {
            host: memory.start() + offsets.start,
            guest: guest.clone(),
        }));
        // They move in order, and none may land on one that has yet to.
        let is_in_the_way = |(index, first): (usize, &Inherited)| {
            let mut later = mappings[index..]
                .iter()
                .map(|it| it.host..it.host + size(&it.guest));
            later.any(|host| !overlap(&host, &first.guest).is_empty())
        };
        if mappings.iter().enumerate().any(is_in_the_way) {
            let action = "pass on a shared mapping that the program has unmapped";
            return Err(Error::Os {
                action,
                errno: libc::EFAULT,
            });
        }
        let advise = |advice| {
            (all.iter()).for_each(|(memory, offsets, _)| memory.advise(offsets.clone(), advice));
        };
        advise(libc::MADV_DOFORK);
        let inherited = self.mapped.inherit(&mappings);
        advise(libc::MADV_DONTFORK);
        inherited
    }
}

fn search(run: &Run) -> Option<(RawFd, u64, Held)> {
    let mut mappings = orbit_process::maps::all().ok()?.into_iter();
    let mapping = mappings.find(|it| it.range.contains(&run.host))?;
    let (start, end) = (mapping.range.start, mapping.range.end);
    let link = PathBuf::from(format!("/proc/self/map_files/{start:x}-{end:x}"));
    let (name, position) = (
        fs::read_link(&link).ok()?,
        mapping.offset + run.host - start,
    );
    // A device that is opened again is another, and files without a type may all share one inode.
    let is_it = |file: fs::Metadata| file.is_file() && file.ino() == mapping.inode;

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
        // The program may close its number and use it for another file at any time.
        let share = |fd| {
            let copy = HostFile::share(fd, mapping.inode)?;
            let number = Some(copy.get()?.as_raw_fd()).filter(serves)?;
            Some((number, position, (None, Some(copy))))
        };
        return open.into_iter().filter(serves).find_map(share);
    }
    // Only root may follow the link.
    let open = |path| {
        File::options()
            .read(true)
            .write(run.rights.write)
            .open(path)
    };
    let leads_there = |path: &&PathBuf| fs::metadata(path).is_ok_and(is_it);
    let file = open([&name, &link].into_iter().find(leads_there)?).ok()?;
    Some((file.as_raw_fd(), position, (Some(file), None)))
}
