//! A forked child's share of its parent's mappings, and what it may do to them.

use std::ops::Range;

use super::locate::Run;
use super::platform::{Owner, Rights};
use super::{Miss, Space};
use crate::os::wiped;
use crate::program::{Inherited, Source};
use crate::ranges::{overlap, size, without};
use crate::{PAGE, Result};

/// Where glibc's descriptor of a thread has its id.
const THREAD_ID: u64 = 720;

impl Space {
    fn inherited(&self) -> &[Inherited] {
        self.image.inherited.as_deref().unwrap_or_default()
    }

    pub(super) fn inherited_at(&self, address: u64) -> Option<&Inherited> {
        let all = self.inherited();
        let index = all.partition_point(|it| it.range.end <= address);
        all.get(index).filter(|it| it.range.contains(&address))
    }

    /// Whether the guest may borrow at `address`. For a child that would be newer than the fork.
    pub(super) fn may_be_late(&self, address: u64) -> bool {
        self.image.inherited.is_none()
            || self.booting
            || (self.inherited_at(address)).is_some_and(|it| it.source == Source::Left)
    }

    /// Cuts a run down to one mapping of the parent's, and gives it that one's rights.
    pub(super) fn as_inherited(&self, run: Run, address: u64) -> Option<Run> {
        let all = self.inherited();
        let index = all.partition_point(|it| it.range.end <= address);
        let (range, rights) = match all.get(index) {
            Some(found) if found.range.contains(&address) => {
                let has = |bit| found.protection & bit != 0;
                let rights = Rights::task(has(libc::PROT_WRITE), has(libc::PROT_EXEC));
                (found.protection != 0).then(|| (found.range.clone(), rights))?
            }
            next => {
                let start = index.checked_sub(1).map_or(0, |it| all[it].range.end);
                (
                    start..next.map_or(u64::MAX, |it| it.range.start),
                    run.rights,
                )
            }
        };
        Some(Run { rights, ..run }.within(&range))
    }

    /// The host's address for one that the child shares with its parent.
    pub(crate) fn shared_with_host(&self, address: u64) -> Option<u64> {
        let part = (self.image.shared.iter()).find(|it| it.range.contains(&address))?;
        Some(part.memory.start() + (address - part.range.start))
    }

    /// Does to the copy what the kernel and glibc do to a child: wipes the memory that is marked for
    /// that, makes the thread the only one, with a new id, and frees the loader's locks.
    pub(crate) fn make_child(&mut self, (parent_thread, id): (i32, i32)) {
        let anonymous = self
            .inherited()
            .iter()
            .filter(|it| it.source == Source::Anonymous);
        let anonymous: Vec<_> = anonymous.map(|it| it.range.clone()).collect();
        for marked in anonymous
            .iter()
            .filter_map(|it| wiped::around(it.end - PAGE))
        {
            for run in self.image.copied.clone() {
                drop(self.zero(overlap(&run, &marked)));
            }
        }
        let field = self.image.thread_pointer + THREAD_ID;
        if self.peek_value(field) == Some(parent_thread) {
            drop(self.write(field, &id.to_ne_bytes()));
        }
        if let Some(count) = orbit_process::thread_count_address() {
            drop(self.write(count, &1_u32.to_ne_bytes()));
        }
        for data in self.image.program.clone().libc_data() {
            let mut words = vec![0_u32; size(data) as usize / 4];
            self.peek(
                data.start,
                zerocopy::IntoBytes::as_mut_bytes(&mut words[..]),
            );
            for (at, mutex) in (data.start..).step_by(8).zip(words.windows(10).step_by(2)) {
                // A recursive mutex that is held: its word, depth, owner, users and kind.
                if let [1 | 2, 1..64, 1..0x40_0000, 1, 1, 0, 0, 0, 0, 0] = mutex {
                    drop(self.write(at, &[0; 16]));
                }
            }
        }
    }

    fn zero(&mut self, pages: Range<u64>) -> Result<(), Miss> {
        const ZEROS: [u8; PAGE as usize] = [0; PAGE as usize];
        pages.step_by(PAGE as usize).try_for_each(|page| {
            let part = self.image.part_at(page).ok_or(Miss::Denied)?;
            let offset = part.offset + (page - part.range.start);
            // Only a page that was copied has other contents in the image's file.
            if self.image.blank_around(page).1 {
                self.image.memory.discard(offset..offset + PAGE);
                self.drop_copies(&(page..page + PAGE));
                return Ok(());
            }
            let run = self.prepare(page, crate::Access::Read)?;
            let is_written = self.bring(run, page)?.write(page, &ZEROS);
            is_written.then_some(()).ok_or(Miss::Denied)
        })
    }

    /// Answers a child's call about pages that it has from its parent.
    pub(super) fn call_on_inherited(
        &mut self,
        number: i64,
        [address, length, third, ..]: [u64; 6],
    ) -> Option<Result<i64, Miss>> {
        let calls = [
            libc::SYS_mprotect,
            libc::SYS_munmap,
            libc::SYS_madvise,
            libc::SYS_msync,
        ];
        self.image
            .inherited
            .as_ref()
            .filter(|_| calls.contains(&number))?;
        let range = address..address.checked_add(length.checked_next_multiple_of(PAGE)?)?;
        let (third, refuse) = (third as i32, |errno: i32| Some(Ok((-errno).into())));
        let drops = matches!(third, libc::MADV_DONTNEED | libc::MADV_REMOVE);
        if number == libc::SYS_madvise && !drops && self.shown_at(address).is_some() {
            return Some(Ok(0));
        }
        let mut parts = self.inherited().to_vec();
        parts
            .iter_mut()
            .for_each(|it| it.range = overlap(&it.range, &range));
        parts.retain(|it| !it.range.is_empty() && it.source != Source::Left);
        let is_covered = parts.iter().map(|it| size(&it.range)).sum::<u64>() == size(&range);
        if parts.is_empty() || !is_covered || !address.is_multiple_of(PAGE) {
            return None;
        }
        let is_read_only = |it: &Inherited| {
            (self.image.shared.iter())
                .any(|part| part.range.contains(&it.range.start) && !part.writable)
        };
        let done = match number {
            libc::SYS_mprotect
                if third & libc::PROT_WRITE != 0 && parts.iter().any(is_read_only) =>
            {
                return refuse(libc::EACCES);
            }
            libc::SYS_mprotect => self.protect_inherited(range, parts, third),
            libc::SYS_munmap => self.protect_inherited(range, parts, libc::PROT_NONE),
            libc::SYS_madvise if !drops => Ok(()),
            libc::SYS_madvise => {
                let can_drop = |it: &Inherited| match it.source {
                    Source::Anonymous => it.protection != 0,
                    source => source == Source::Shared,
                };
                if third == libc::MADV_REMOVE || !parts.iter().all(can_drop) {
                    return refuse(libc::EINVAL);
                }
                parts.retain(|it| it.source == Source::Anonymous);
                parts.into_iter().try_for_each(|it| self.zero(it.range))
            }
            libc::SYS_msync => {
                for part in parts {
                    let Some(host) = self.shared_with_host(part.range.start) else {
                        continue;
                    };
                    // SAFETY: the range is in our mapping, and writing it back changes no memory.
                    if unsafe { libc::msync(host as _, size(&part.range) as usize, third) } != 0 {
                        return refuse(crate::Error::last_os("write back a mapping").errno());
                    }
                }
                Ok(())
            }
            _ => return None,
        };
        Some(done.map(|()| 0))
    }

    /// `parts` are the mappings that fill `range`.
    fn protect_inherited(
        &mut self,
        range: Range<u64>,
        parts: Vec<Inherited>,
        protection: i32,
    ) -> Result<(), Miss> {
        let mut all: Vec<_> =
            (parts.into_iter().map(|it| Inherited { protection, ..it })).collect();
        for old in self.inherited() {
            let rests = without(&old.range, std::slice::from_ref(&range));
            all.extend(rests.into_iter().map(|range| Inherited { range, ..*old }));
        }
        all.sort_by_key(|it| it.range.start);
        self.image.inherited = Some(all);
        if self.mapped.change(Owner::Everyone, range, None) {
            self.map_afresh()?;
        }
        Ok(())
    }
}
