//! The guest's page tables. They are a cache of the address space, filled as the guest faults.
//!
//! `kvm_pvm` does not notice when the host changes an entry that is in use. So:
//!
//! - Entries above the last level are written once. To hide an area the guest is given another root.
//!   Roots share their page directories, and there is one root for each set of areas.
//! - So is an entry for a huge page. To write part of a read-only one, the guest is given another
//!   directory, and with that other roots.
//! - A last-level entry may gain rights at any time, since the guest's fault makes KVM read it again.
//! - When one loses rights, the caller must also make KVM forget the page, by unmapping or protecting
//!   it in the host.
//! - A table is reused only after [`Tables::clear`], for which the caller must delete all slots.
//!
//! The tables are not mapped in the guest, so a task cannot touch them.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::machine::platform::{Owner, Rights};
use crate::os::Mapping;
use crate::ranges::{block_of, overlap, size};
use crate::{Error, GIB, HUGE_PAGE, PAGE, Result};

/// The tables lie at guest-physical address 0, and may grow to this size.
pub(super) const CAPACITY: u64 = GIB;

/// After so many of its huge pages were split, a directory does without them.
const MOST_SPLITS: u32 = 32;

const PRESENT: u64 = 1;
const WRITABLE: u64 = 2;
const USER: u64 = 4;
/// Set from the start, so that neither the processor nor KVM writes the tables.
const ACCESSED_AND_DIRTY: u64 = 0x60;
const HUGE: u64 = 0x80;
const NO_EXECUTE: u64 = 1 << 63;
const ADDRESS: u64 = 0x000f_ffff_ffff_f000;
const LINK: u64 = PRESENT | WRITABLE | USER | ACCESSED_AND_DIRTY;

fn bits(rights: Rights) -> u64 {
    let bit = |set: bool, bit: u64| if set { bit } else { 0 };
    let access = bit(rights.write, WRITABLE) | bit(rights.user, USER);
    PRESENT | ACCESSED_AND_DIRTY | access | bit(!rights.execute, NO_EXECUTE)
}

#[derive(Debug)]
pub(super) struct Tables {
    pub(super) memory: Mapping,
    /// The bytes that hold tables.
    pub(super) used: u64,
    /// By owner and by the first address that they map. No area shares one.
    directories: BTreeMap<(Owner, u64), u64>,
    /// By their sorted set of areas.
    roots: BTreeMap<Vec<u64>, u64>,
    pub(super) root: u64,
    /// The areas that it shows.
    selected: Vec<(u64, Range<u64>)>,
    /// How often each directory was replaced. Clearing keeps this, or it would all happen again.
    splits: BTreeMap<(Owner, u64), u32>,
    /// An estimate of the tables that nothing will use again.
    stale: u64,
}

impl Tables {
    pub(super) fn new() -> Result<Self> {
        let (directories, roots, selected, splits) = Default::default();
        Ok(Self {
            memory: Mapping::sparse(CAPACITY)?,
            used: 0,
            directories,
            roots,
            root: 0,
            selected,
            splits,
            stale: 0,
        })
    }

    pub(super) fn is_wasteful(&self) -> bool {
        self.stale > 2048 || self.roots.len() > 1024 || self.used > CAPACITY / 4 * 3
    }

    pub(super) fn clear(&mut self) {
        self.memory.discard(0..self.used);
        self.directories.clear();
        self.roots.clear();
        (self.used, self.stale) = (0, 0);
    }

    fn allocate(&mut self) -> Result<u64> {
        if self.used == CAPACITY {
            let what = "the size of the orbit's page tables in bytes";
            return Err(Error::TooLarge {
                what,
                size: CAPACITY + PAGE,
                limit: CAPACITY,
            });
        }
        self.memory.open(self.used..self.used + PAGE)?;
        self.used += PAGE;
        Ok(self.used - PAGE)
    }

    /// The entry for `address` in `table`, whose entries each map `span` bytes.
    fn entry(&self, table: u64, address: u64, span: u64) -> &AtomicU64 {
        let offset = table % CAPACITY + address / span % 512 * 8;
        // SAFETY: the offset is aligned and within the mapping, which is only reached like this.
        unsafe { AtomicU64::from_ptr((self.memory.start() + offset) as *mut u64) }
    }

    fn descend(&mut self, table: u64, address: u64, span: u64) -> Result<u64> {
        if self.entry(table, address, span).load(Relaxed) == 0 {
            let child = self.allocate()?;
            self.entry(table, address, span)
                .store(child | LINK, Relaxed);
        }
        Ok(self.entry(table, address, span).load(Relaxed) & ADDRESS)
    }

    /// Shows `directory` in the current root, unless that has one for `address`.
    fn link(&mut self, address: u64, directory: u64) -> Result<()> {
        let table = self.descend(self.root, address, 512 * GIB)?;
        let _ =
            self.entry(table, address, GIB)
                .compare_exchange(0, directory | LINK, Relaxed, Relaxed);
        Ok(())
    }

    /// Switches to the root that shows `areas`.
    pub(super) fn select(&mut self, areas: &[(u64, Range<u64>)]) -> Result<()> {
        let ids: Vec<u64> = areas.iter().map(|(id, _)| *id).collect();
        areas.clone_into(&mut self.selected);
        if let Some(&root) = self.roots.get(&ids) {
            self.root = root;
            return Ok(());
        }
        self.root = self.allocate()?;
        for ((owner, address), directory) in self.directories.clone() {
            let shown = match owner {
                // The host may have had something else there, before the area.
                Owner::Everyone => !areas.iter().any(|(_, range)| range.contains(&address)),
                Owner::Area(id) => ids.binary_search(&id).is_ok(),
            };
            if shown {
                self.link(address, directory)?;
            }
        }
        self.roots.insert(ids, self.root);
        Ok(())
    }

    /// Drops the roots and directories of an area, of which the guest had mapped `size` bytes.
    pub(super) fn forget(&mut self, area: u64, size: u64) {
        let is_another = |(owner, _): &(Owner, u64)| *owner != Owner::Area(area);
        self.directories.retain(|key, _| is_another(key));
        self.splits.retain(|key, _| is_another(key));
        self.drop_roots(area);
        self.stale += 2 + size / HUGE_PAGE;
    }

    fn drop_roots(&mut self, area: u64) {
        let before = self.roots.len();
        self.roots.retain(|ids, _| !ids.contains(&area));
        self.stale += 4 * (before - self.roots.len()) as u64;
    }

    /// Replaces `old`, the area's directory, by one without the huge page at `address`.
    fn split(&mut self, area: u64, old: u64, address: u64) -> Result<()> {
        let (new, all) = (self.allocate()?, block_of(address, GIB));
        let key = (Owner::Area(area), all.start);
        let splits = self.splits.entry(key).or_default();
        *splits += 1;
        let keeps_huge = *splits < MOST_SPLITS;
        for block in blocks(&all).filter(|block| !block.contains(&address)) {
            let entry = self.entry(old, block.start, HUGE_PAGE).load(Relaxed);
            if keeps_huge || entry & HUGE == 0 {
                (self.entry(new, block.start, HUGE_PAGE)).store(entry, Relaxed);
            }
        }
        self.directories.insert(key, new);
        self.drop_roots(area);
        self.select(&self.selected.clone())
    }

    fn directory(&mut self, owner: Owner, address: u64) -> Result<u64> {
        let key = (owner, block_of(address, GIB).start);
        let directory = match self.directories.get(&key) {
            Some(&directory) => directory,
            None => self.allocate()?,
        };
        self.directories.insert(key, directory);
        self.link(address, directory)?;
        Ok(directory)
    }

    /// Maps those of `pages` that are not mapped, to physical memory from `physical` on. If they may be
    /// `huge`, whole blocks get one entry each, which only an area's can lose again: by being written.
    pub(super) fn map(
        &mut self,
        owner: Owner,
        pages: Range<u64>,
        physical: u64,
        rights: Rights,
        huge: bool,
    ) -> Result<()> {
        for block in blocks(&pages) {
            let physical = physical + (block.start - pages.start);
            let directory = self.directory(owner, block.start)?;
            let entry = self.entry(directory, block.start, HUGE_PAGE);
            let (old, key) = (
                entry.load(Relaxed),
                (owner, block_of(block.start, GIB).start),
            );
            let fits = size(&block) == HUGE_PAGE && physical.is_multiple_of(HUGE_PAGE);
            match owner {
                _ if old == 0 && huge && fits && self.splits.get(&key) < Some(&MOST_SPLITS) => {
                    entry.store(physical | bits(rights) | HUGE, Relaxed);
                }
                _ if old & HUGE == 0 => self.map_small(owner, block, physical, rights)?,
                Owner::Area(area) if rights.write => {
                    self.split(area, directory, block.start)?;
                    self.map_small(owner, block, physical, rights)?;
                }
                _ => {}
            }
        }
        Ok(())
    }

    fn map_small(
        &mut self,
        owner: Owner,
        block: Range<u64>,
        at: u64,
        rights: Rights,
    ) -> Result<()> {
        let directory = self.directory(owner, block.start)?;
        let (table, bits) = (
            self.descend(directory, block.start, HUGE_PAGE)?,
            bits(rights),
        );
        for page in block.clone().step_by(PAGE as usize) {
            let entry = self.entry(table, page, PAGE);
            if entry.load(Relaxed) == 0 {
                entry.store((at + (page - block.start)) | bits, Relaxed);
            }
        }
        Ok(())
    }

    /// Huge pages stay as they are.
    pub(super) fn change(
        &mut self,
        owner: Owner,
        pages: Range<u64>,
        rights: Option<Rights>,
    ) -> bool {
        let mut found = false;
        let keys = (owner, block_of(pages.start, GIB).start)..(owner, pages.end);
        for (&(_, start), &directory) in self.directories.range(keys) {
            for block in blocks(&overlap(&pages, &(start..start + GIB))) {
                let link = self.entry(directory, block.start, HUGE_PAGE).load(Relaxed);
                if link == 0 || link & HUGE != 0 {
                    continue;
                }
                for page in block.step_by(PAGE as usize) {
                    let entry = self.entry(link & ADDRESS, page, PAGE);
                    let old = entry.load(Relaxed);
                    if old != 0 {
                        entry.store(
                            rights.map_or(0, |rights| old & ADDRESS | bits(rights)),
                            Relaxed,
                        );
                        found = true;
                    }
                }
            }
        }
        found
    }
}

/// Cuts a range where one last-level table ends and the next begins.
fn blocks(range: &Range<u64>) -> impl Iterator<Item = Range<u64>> {
    let starts = (block_of(range.start, HUGE_PAGE).start..range.end).step_by(HUGE_PAGE as usize);
    starts
        .map(|start| overlap(range, &(start..start + HUGE_PAGE)))
        .filter(|block| !block.is_empty())
}

#[cfg(test)]
mod tests {
    use super::*;

    /// What the processor would find.
    fn walk(tables: &Tables, address: u64) -> Option<(u64, bool)> {
        let mut entry = tables.root;
        for span in [512 * GIB, GIB, HUGE_PAGE, PAGE] {
            entry = tables.entry(entry & ADDRESS, address, span).load(Relaxed);
            if entry & PRESENT == 0 {
                break;
            } else if span == PAGE || entry & HUGE != 0 {
                return Some(((entry & ADDRESS) + address % span, entry & WRITABLE != 0));
            }
        }
        None
    }

    #[test]
    fn writing_part_of_a_huge_page_changes_no_entry_in_use_and_opens_no_other_page() {
        let (mut random, mut tables) = (fastrand::Rng::with_seed(3), Tables::new().unwrap());
        let (area, owner) = (GIB..GIB + 100 * HUGE_PAGE + PAGE, Owner::Area(1));
        let words = |tables: &Tables, table| {
            Vec::from_iter((0..512).map(|index| tables.entry(table, index, 1).load(Relaxed)))
        };
        tables.select(&[(1, GIB..2 * GIB)]).unwrap();
        (tables.map(owner, area.clone(), area.start, Rights::CONSTANT, true)).unwrap();
        assert_eq!(tables.used, 4 * PAGE);
        let mut written = Vec::new();
        for _ in 0..200 {
            let page = random.u64(area.clone()) / PAGE * PAGE;
            let directory = tables.directories[&(owner, GIB)];
            let before = words(&tables, directory);
            tables.change(owner, page..page + PAGE, Some(Rights::DATA));
            (tables.map(owner, page..page + PAGE, page, Rights::DATA, false)).unwrap();
            written.push(page);
            assert_eq!(walk(&tables, page), Some((page, true)));
            let after = words(&tables, directory);
            assert!((before.iter().zip(after)).all(|(old, new)| *old == 0 || *old == new));

            let block = overlap(&block_of(random.u64(area.clone()), HUGE_PAGE), &area);
            (tables.map(owner, block.clone(), block.start, Rights::CONSTANT, true)).unwrap();
            for page in block.step_by(PAGE as usize) {
                assert_eq!(walk(&tables, page), Some((page, written.contains(&page))));
            }
            assert_eq!(walk(&tables, area.end), None);
        }
        assert_eq!(tables.splits[&(owner, GIB)], MOST_SPLITS);
    }

    #[test]
    fn each_root_shows_common_pages_and_its_own_areas_only() {
        let mut random = fastrand::Rng::with_seed(2);
        let mut tables = Tables::new().unwrap();
        let mut model = BTreeMap::new();
        let base = |zone: u64| (zone + 1) * 300 * GIB + HUGE_PAGE - 8 * PAGE;
        let owner = |zone| {
            if zone == 0 {
                Owner::Everyone
            } else {
                Owner::Area(zone)
            }
        };
        for _ in 0..2000 {
            let shown: Vec<u64> = (0..4).filter(|&zone| zone == 0 || random.bool()).collect();
            let areas: Vec<_> = shown[1..]
                .iter()
                .map(|&id| (id, block_of(base(id), GIB)))
                .collect();
            tables.select(&areas).unwrap();

            let zone = shown[random.usize(..shown.len())];
            let start = base(zone) + random.u64(..12) * PAGE;
            let range = start..start + random.u64(1..5) * PAGE;
            let pages = range.clone().step_by(PAGE as usize);
            let rights = Rights {
                write: random.bool(),
                ..Rights::DATA
            };
            match random.u8(..3) {
                0 => {
                    let physical = random.u64(..1 << 20) * PAGE;
                    (tables.map(owner(zone), range, physical, rights, false)).unwrap();
                    for page in pages {
                        let mapped = model
                            .entry(page)
                            .or_insert((physical + page - start, rights.write));
                        assert_eq!(walk(&tables, page), Some(*mapped));
                    }
                }
                1 => {
                    tables.change(owner(zone), range.clone(), Some(rights));
                    model
                        .range_mut(range)
                        .for_each(|(_, mapped)| mapped.1 = rights.write);
                }
                _ => {
                    let any = tables.change(owner(zone), range, None);
                    assert_eq!(
                        any,
                        pages.filter_map(|page| model.remove(&page)).count() > 0
                    );
                }
            }
            for (zone, index) in (0..4).flat_map(|zone| (0..16).map(move |index| (zone, index))) {
                let page = base(zone) + index * PAGE;
                // An old root learns of a new directory only when the guest faults on it.
                if let Some(found) = walk(&tables, page) {
                    assert!(shown.contains(&zone));
                    assert_eq!(Some(&found), model.get(&page));
                }
            }
        }
    }
}
