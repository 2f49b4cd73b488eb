//! Plain memory for the baselines, and how much memory there is and is in use.

use std::collections::HashMap;
use std::ops::{Deref, DerefMut};
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::{fs, io, ptr, slice};

use anyhow::{Context, Result};
use orbit::{Alloc, Area};

use crate::report::Unit;

pub(crate) const KIB: usize = 1 << 10;
pub(crate) const MIB: usize = 1 << 20;
pub(crate) const GIB: usize = 1 << 30;
pub(crate) const PAGE: usize = 4 * KIB;
pub(crate) const PAGE_WORDS: usize = PAGE / 8;

pub(crate) type Words = orbit::collections::Vec<u64>;

pub(crate) fn show(bytes: usize) -> String {
    Unit::Bytes.show(bytes as f64)
}

/// The contents that all measured memory starts with. No word is zero, and no two are equal.
pub(crate) fn pattern(bytes: usize) -> impl Iterator<Item = u64> {
    (1..bytes / 8 + 1).map(|index| index as u64)
}

/// `bytes` of the [`pattern`], in an area.
pub(crate) fn words_in(alloc: Alloc, bytes: usize) -> Words {
    let mut words = Words::with_capacity_in(bytes / 8, alloc);
    words.extend(pattern(bytes));
    words
}

/// A sum that depends on the order of the words.
pub(crate) fn checksum(words: impl Iterator<Item = u64>) -> u64 {
    words.fold(0, |sum, word| sum.rotate_left(7).wrapping_add(word))
}

/// The first word of every `stride`th page. Each `round` takes other pages, where there are others.
pub(crate) fn spread(
    words: usize,
    stride: usize,
    round: usize,
) -> impl ExactSizeIterator<Item = usize> + Clone {
    let first = round % stride.min(words / PAGE_WORDS);
    (first * PAGE_WORDS..words).step_by(stride * PAGE_WORDS)
}

#[inline(never)]
pub(crate) fn sum(words: &[u64]) -> u64 {
    words.iter().fold(0, |sum, word| sum.wrapping_add(*word))
}

/// The size of the pages that `fork` has to deal with.
#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub(crate) enum Pages {
    Small,
    Huge,
}

impl Pages {
    pub(crate) const BOTH: [Self; 2] = [Self::Small, Self::Huge];

    pub(crate) fn word(self) -> &'static str {
        ["small", "huge"][self as usize]
    }

    pub(crate) fn fork_name(self) -> &'static str {
        let setting = fs::read_to_string("/sys/kernel/mm/transparent_hugepage/enabled");
        match self {
            Self::Small => "fork(), 4 KiB pages",
            Self::Huge if setting.is_ok_and(|it| !it.contains("[never]")) => "fork(), huge pages",
            Self::Huge => "fork(), huge pages refused by the kernel",
        }
    }
}

/// Resident private memory, which holds the [`pattern`].
pub(crate) struct Plain(&'static mut [u64]);

impl Plain {
    pub(crate) fn new(bytes: usize) -> Result<Self> {
        Self::in_pages(bytes, Pages::Small)
    }

    pub(crate) fn in_pages(bytes: usize, pages: Pages) -> Result<Self> {
        let mut plain = Self::untouched(bytes, pages)?;
        // SAFETY: the advice only saves time.
        unsafe { libc::madvise(plain.as_mut_ptr().cast(), bytes, libc::MADV_POPULATE_WRITE) };
        (plain.iter_mut().zip(pattern(bytes))).for_each(|(word, value)| *word = value);
        Ok(plain)
    }

    /// Plain memory and an area, which take their pages in turns. Whichever came first would get
    /// the kernel's scattered pages, and be some percent slower for that alone.
    pub(crate) fn beside_area(bytes: usize) -> Result<(Self, Area<Words>)> {
        let mut plain = Self::untouched(bytes, Pages::Small)?;
        let area = Area::new(|alloc| {
            let mut words = Words::with_capacity_in(bytes / 8, alloc);
            let values = plain.iter_mut().zip(pattern(bytes));
            words.extend(values.map(|(word, value)| {
                *word = value;
                value
            }));
            words
        })?;
        Ok((plain, area))
    }

    fn untouched(bytes: usize, pages: Pages) -> Result<Self> {
        let (access, kind) = (
            libc::PROT_READ | libc::PROT_WRITE,
            libc::MAP_PRIVATE | libc::MAP_ANONYMOUS,
        );
        // SAFETY: the kernel chooses a free address.
        let start = unsafe { libc::mmap(ptr::null_mut(), bytes, access, kind, -1, 0) };
        if start == libc::MAP_FAILED {
            return Err(io::Error::last_os_error())
                .with_context(|| format!("cannot map {}", show(bytes)));
        }
        // SAFETY: the mapping is ours alone until `drop`. The advice fails only on a kernel without
        // huge pages.
        Ok(Self(unsafe {
            libc::madvise(
                start,
                bytes,
                [libc::MADV_NOHUGEPAGE, libc::MADV_HUGEPAGE][pages as usize],
            );
            slice::from_raw_parts_mut(start.cast(), bytes / 8)
        }))
    }
}

impl Deref for Plain {
    type Target = [u64];

    fn deref(&self) -> &[u64] {
        self.0
    }
}

impl DerefMut for Plain {
    fn deref_mut(&mut self) -> &mut [u64] {
        self.0
    }
}

impl Drop for Plain {
    fn drop(&mut self) {
        // SAFETY: this is the whole mapping, and no borrow of it is left.
        unsafe { libc::munmap(self.0.as_mut_ptr().cast(), size_of_val(self.0)) };
    }
}

/// The bytes in a line such as `MemTotal: 4 kB`, if it has this `key`.
fn size_in(line: &str, key: &str) -> Option<usize> {
    let kib: usize = line
        .strip_prefix(key)?
        .split_whitespace()
        .next()?
        .parse()
        .ok()?;
    Some(kib * KIB)
}

pub(crate) fn read_size(file: &str, key: &str) -> Result<usize> {
    let text = fs::read_to_string(file).with_context(|| format!("cannot read {file}"))?;
    let size = text.lines().find_map(|line| size_in(line, key));
    size.with_context(|| format!("{file} has no {key}"))
}

/// What the machine has available, within the limits of our cgroup and those above it.
pub(crate) fn available() -> Result<usize> {
    let groups = fs::read_to_string("/proc/self/cgroup").unwrap_or_default();
    let group = groups.lines().find_map(|line| line.strip_prefix("0::/"));
    let limits = Path::new(group.unwrap_or(""))
        .ancestors()
        .filter_map(|group| {
            let file = Path::new("/sys/fs/cgroup").join(group).join("memory.max");
            fs::read_to_string(file).ok()?.trim().parse().ok()
        });
    Ok(limits.fold(read_size("/proc/meminfo", "MemAvailable:")?, usize::min))
}

/// This process's private pages, page tables and memory files, by the kernel's own count.
pub(crate) fn footprint() -> Result<f64> {
    let mut files = HashMap::new();
    for entry in fs::read_dir("/proc/self/fd")? {
        let path = entry?.path();
        let in_memory =
            fs::read_link(&path).is_ok_and(|to| to.to_string_lossy().starts_with("/memfd:"));
        if let (true, Ok(file)) = (in_memory, fs::metadata(&path)) {
            files.insert(file.ino(), file.blocks() as usize * 512);
        }
    }
    let mut total = files.values().sum::<usize>() + read_size("/proc/self/status", "VmPTE:")?;
    // Shared memory that has no descriptor is counted through its mappings.
    let mut mapped_only = false;
    for line in fs::read_to_string("/proc/self/smaps")?.lines() {
        let fields: Vec<_> = line.split_whitespace().collect();
        if let [range, _, _, _, inode, name @ ..] = &fields[..]
            && !range.ends_with(':')
        {
            let in_memory = |name: &&str| name.starts_with("/memfd:") || *name == "/dev/zero";
            mapped_only =
                name.first().is_some_and(in_memory) && !files.contains_key(&inode.parse()?);
        }
        total += size_in(line, if mapped_only { "Pss:" } else { "Anonymous:" }).unwrap_or(0);
    }
    Ok(total as f64)
}
