//! A forked child that closes all descriptors, opens its own, and goes on using Orbit.

use std::fs::{self, File};
use std::os::fd::{AsRawFd, FromRawFd, RawFd};
use std::os::unix::fs::{FileExt, MetadataExt};

use orbit::{Error, Orbit};

use super::child::in_child;
use super::{Outcome, Scene, checked, is_full_of, require, task_finds};

/// Longer than any area here, so that a stray mapping of the file would not just fault.
const FILE_SIZE: usize = 2 << 20;

pub(super) fn close_all_and_go_on(mut scene: Scene<'_>) -> Outcome {
    let value = scene.random.u64(..);
    let mut inherited = Some(scene.area(value)?);
    if let (Some(words), true) = (&inherited, scene.random.bool()) {
        task_finds(scene.orbit, words, value)?;
    }
    in_child(|| {
        let copies = replace_all_descriptors()?;
        let old = scene.orbit.call((), |()| ());
        require(
            matches!(old, Err(Error::Forked)),
            "the parent's orbit took a call",
        )?;

        let mut words = inherited.take().ok_or("the area is gone")?;
        let orbit = Orbit::builder("daemon").spawn()?;
        task_finds(&orbit, &words, value)?;
        let length = words.len();
        words.resize(2 * length, value);
        task_finds(&orbit, &words, value)?;
        let _ = words.settle()?;
        require(is_full_of(&words, value), "a thaw changed the area")?;
        words.fill(!value);
        task_finds(&orbit, &words, !value)?;
        task_finds(&orbit, &scene.area(7)?, 7)?;
        drop((orbit, words));
        are_untouched(&copies)
    })?;
    let words = inherited.ok_or("the area is gone")?;
    require(
        is_full_of(&words, value),
        "the child changed its parent's area",
    )?;
    task_finds(scene.orbit, &words, value)
}

/// Closes all but the standard descriptors, and gives each of their numbers to one file of its own.
fn replace_all_descriptors() -> Outcome<Vec<File>> {
    let numbers = fs::read_dir("/proc/self/fd")?
        .filter_map(|entry| entry.ok()?.file_name().to_str()?.parse::<RawFd>().ok());
    let highest = numbers.max().unwrap_or(3);
    // SAFETY: whatever owns them belongs to the parent's threads, and is not used in this child.
    checked(unsafe { libc::syscall(libc::SYS_close_range, 3, u32::MAX, 0) })?;
    // SAFETY: the name is a C string.
    let mut last = checked(unsafe { libc::memfd_create(c"daemon".as_ptr(), 0) })?;
    // SAFETY: it was just opened.
    let mut copies = vec![unsafe { File::from_raw_fd(last) }];
    copies[0].write_all_at(&vec![b'D'; FILE_SIZE], 0)?;
    while last < highest {
        copies.push(copies[0].try_clone()?);
        last = copies[copies.len() - 1].as_raw_fd();
    }
    Ok(copies)
}

fn are_untouched(copies: &[File]) -> Outcome {
    let first = copies[0].metadata()?;
    let is_the_file = |copy: &File| copy.metadata().is_ok_and(|it| it.ino() == first.ino());
    require(
        copies.iter().all(is_the_file),
        "a descriptor of the program's was closed",
    )?;
    let mut contents = vec![0; FILE_SIZE];
    copies[0].read_exact_at(&mut contents, 0)?;
    let same = first.len() == FILE_SIZE as u64 && contents == vec![b'D'; FILE_SIZE];
    require(same, "the program's file was changed")
}
