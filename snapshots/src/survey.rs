//! Finding where the program has changed an area's mapping, with `mprotect`, `mmap` or `munmap`.
//!
//! Any such change to part of one of our mappings splits it, and one cheap system call shows that.
//! Only then do we read the kernel's list, since `madvise` and `mlock` split mappings harmlessly.

use std::ops::Range;

use orbit_process::maps;

use crate::mapping::READ_WRITE;
use crate::pages::bytes;
use crate::space::Space;
use crate::{Error, Result};

/// Pages that we mapped in one piece, and how.
#[derive(Clone, Debug)]
pub(crate) struct Expected {
    pub(crate) pages: Range<usize>,
    /// Zero for anonymous memory.
    pub(crate) inode: u64,
    pub(crate) shared: bool,
}

/// Pages that are not as we mapped them.
#[derive(Clone, Debug)]
pub(crate) struct Alteration {
    pub(crate) pages: Range<usize>,
    pub(crate) protection: i32,
    /// Whether something else is there now, or nothing.
    pub(crate) replaced: bool,
}

impl Expected {
    pub(crate) fn is_unsplit(&self, space: &Space) -> bool {
        self.pages.is_empty() || space.mapping.is_unsplit(bytes(&self.pages))
    }
}

/// The alterations of `parts`, which ascend. Without `/proc` there is no telling, and none is found.
pub(crate) fn alterations(
    space: &Space,
    parts: impl Iterator<Item = Expected>,
) -> Result<Vec<Alteration>> {
    let split: Vec<_> = parts.filter(|part| !part.is_unsplit(space)).collect();
    let mut found = Vec::new();
    let mappings = match split.first().map(|_| maps::all()) {
        Some(Ok(mappings)) => mappings,
        Some(Err(error)) if error.kind() != std::io::ErrorKind::NotFound => {
            return Err(Error::of("read /proc/self/maps", &error));
        }
        _ => return Ok(found),
    };
    for part in split {
        let all = space.addresses(&part.pages);
        let mut add = |addresses: Range<usize>, protection, replaced| {
            if !addresses.is_empty() && (replaced || protection != READ_WRITE) {
                let pages = space.pages(&addresses);
                found.push(Alteration {
                    pages,
                    protection,
                    replaced,
                });
            }
        };
        let mut next = all.start;
        for mapping in &mappings {
            let start = mapping.range.start as usize;
            let within = start.max(next)..all.end.min(mapping.range.end as usize);
            if !within.is_empty() {
                let in_place = part.inode == 0 || space.base() + mapping.offset as usize == start;
                let ours = (mapping.inode, mapping.shared) == (part.inode, part.shared) && in_place;
                add(next..within.start, libc::PROT_NONE, true);
                next = within.end;
                add(within, mapping.protection, !ours);
            }
        }
        add(next..all.end, libc::PROT_NONE, true);
    }
    Ok(found)
}
