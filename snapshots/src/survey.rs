//! Finding where the program has changed an area's mapping, with `mprotect`, `mmap` or `munmap`.
//!
//! Any such change to part of one of our mappings splits it, and one cheap system call shows that.
//! Only then do we read the kernel's list, since `madvise` and `mlock` split mappings harmlessly.

use std::ops::Range;

use orbit_process::maps::{self, Mapped};

use crate::PAGE;
use crate::mapping::READ_WRITE;
use crate::pages::bytes;
use crate::space::Space;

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

/// The alterations of `parts`, which ascend.
pub(crate) fn alterations(space: &Space, parts: impl Iterator<Item = Expected>) -> Vec<Alteration> {
    let split: Vec<_> = parts.filter(|part| !part.is_unsplit(space)).collect();
    let mut found = Vec::new();
    let Some(listed) = split.first().map(|_| maps::all().ok()) else {
        return found;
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
        let tried = listed.is_none().then(|| by_trial(space, &part));
        for mapping in listed.iter().chain(&tried).flatten() {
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
    found
}

/// The mappings in `part`, for when `/proc` is missing or no descriptor is free. This sees neither the
/// right to execute, nor another file in the place of ours.
fn by_trial(space: &Space, part: &Expected) -> Vec<Mapped> {
    let (mapping, mut found, mut start) = (&space.mapping, Vec::new(), part.pages.start);
    while start < part.pages.end {
        let (mut end, mut too_far) = (start, part.pages.end + 1);
        while let middle = end.midpoint(too_far)
            && middle > end
        {
            *(if mapping.is_unsplit(bytes(&(start..middle))) {
                &mut end
            } else {
                &mut too_far
            }) = middle;
        }
        let (offsets, addresses) = (bytes(&(start..end)), space.addresses(&(start..end)));
        start = end.max(start + 1);
        if offsets.is_empty() {
            continue;
        }
        let first_page = offsets.start..offsets.start + PAGE;
        let right = |advice, right| right * i32::from(mapping.advise(first_page.clone(), advice));
        // The kernel takes this advice only for private anonymous memory.
        let is_foreign = part.inode != 0
            && mapping.advise(offsets.clone(), libc::MADV_WIPEONFORK)
            && mapping.advise(offsets.clone(), libc::MADV_KEEPONFORK);
        found.push(Mapped {
            range: addresses.start as u64..addresses.end as u64,
            protection: right(libc::MADV_POPULATE_READ, libc::PROT_READ)
                | right(libc::MADV_POPULATE_WRITE, libc::PROT_WRITE),
            shared: part.shared,
            offset: offsets.start as u64,
            inode: if is_foreign { 0 } else { part.inode },
            name: String::new(),
            flags: String::new(),
        });
    }
    found
}
