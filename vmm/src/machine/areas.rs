//! Areas in the guest: their views, and which of them a call sees.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use orbit_snapshots::{Snapshot, View};

use super::copies::Copies;
use super::locate::Source;
use super::platform::Owner;
use super::system::make_equal;
use super::{Space, System};
use crate::ranges::{overlap, size};
use crate::{PAGE, Result, lock};

/// For how many calls pages stay open. Restoring them so often costs about what reopening them does.
const OPEN_CALLS: u32 = 1024;

/// An area that an orbit has seen. Any thread may show another snapshot in it between calls.
#[derive(Debug)]
pub(crate) struct Binding {
    pub(crate) id: u64,
    /// All the addresses that the area has reserved.
    pub(super) range: Range<u64>,
    /// The size of the snapshot on show.
    len: AtomicU64,
    contents: Mutex<Contents>,
    system: Arc<System>,
}

#[derive(Debug)]
struct Contents {
    view: View,
    /// The pages that stay open: each one's place in the request's list, its address in the host, and
    /// that of the copy which the task uses instead, if there is one.
    open: Vec<(usize, u64, Option<u64>)>,
    calls_left: u32,
    /// A helper's copies of a small overlay, by their offsets. Any thread can keep them up to date.
    followed: BTreeMap<usize, u64>,
    /// Whether a helper has needed pages of the file after the program closed that. It got copies,
    /// which do not follow the file.
    has_lost_file: bool,
}

impl Contents {
    fn must_close(&self) -> bool {
        !self.open.is_empty() && self.calls_left == 0
    }

    /// Renews those of a helper's copies that it can, and says whether that has left nothing out of date.
    fn follow(&mut self) -> bool {
        let follow = |offset, page| {
            // SAFETY: both are pages of the orbit's own, and a copy is listed only until it is dropped.
            let renew = |copy: &u64| unsafe { make_equal(*copy, page as u64) };
            self.followed.get(&offset).map(renew).is_some()
        };
        self.view.follow_changes(follow) && !self.has_lost_file
    }

    /// Gives the guest its copies of the open pages, which read as a snapshot now.
    fn finish_show(&mut self, system: &System) {
        self.calls_left = self.calls_left.saturating_sub(1);
        for &(place, page, copy) in &self.open {
            // SAFETY: both are pages of the orbit's own, and are listed only while they are mapped.
            unsafe {
                system.set_original(place, page);
                copy.inspect(|copy| make_equal(*copy, page));
            }
        }
    }
}

impl Binding {
    fn new(
        snapshot: &Snapshot,
        notify: Arc<dyn Fn() + Send + Sync>,
        system: Arc<System>,
    ) -> Result<Self> {
        let mut view = View::new(snapshot, notify)?;
        if system.file.is_some() {
            view.record_changes();
        }
        Ok(Self {
            id: snapshot.area_id(),
            range: snapshot.base() as u64..(snapshot.base() + snapshot.reserved()) as u64,
            len: AtomicU64::new(0),
            contents: Mutex::new(Contents {
                view,
                open: Vec::new(),
                calls_left: 0,
                followed: BTreeMap::new(),
                has_lost_file: false,
            }),
            system,
        })
    }

    /// Returns the addresses of which a helper's mappings and copies are now out of date.
    fn show(&self, snapshot: &Snapshot) -> Result<Vec<Range<u64>>> {
        let mut contents = lock(&self.contents);
        contents.view.show(snapshot)?;
        contents.finish_show(&self.system);
        self.len.store(snapshot.len() as u64, Relaxed);
        // The caller may drop them, and lists them again.
        contents.follow();
        contents.followed.clear();
        let changes = contents.view.take_changes();
        let address = |offset| self.range.start + offset as u64;
        Ok(
            match changes.filter(|_| !std::mem::take(&mut contents.has_lost_file)) {
                Some(offsets) => Vec::from_iter(
                    offsets
                        .into_iter()
                        .map(|it| address(it.start)..address(it.end)),
                ),
                None => vec![self.range.clone()],
            },
        )
    }

    /// Says whether it could show `snapshot` with little work and no wait.
    pub(crate) fn try_show(&self, snapshot: &Snapshot) -> bool {
        self.len.store(snapshot.len() as u64, Relaxed);
        let mut contents = lock(&self.contents);
        let shown = !contents.must_close()
            && contents.view.try_show(snapshot).unwrap_or(false)
            && contents.follow();
        if shown {
            contents.finish_show(&self.system);
        }
        shown
    }

    /// Has every show restore those of `pages` that are in this area. They are the request's list.
    pub(super) fn keep_open(&self, pages: &[u64], copies: Option<&Copies>) -> Result<()> {
        let contents = &mut *lock(&self.contents);
        (contents.open, contents.calls_left) = (Vec::new(), OPEN_CALLS);
        for (place, page) in (pages.iter().enumerate()).filter(|it| self.range.contains(it.1)) {
            let offset = self.offset(*page);
            let piece = contents.view.piece(offset)?;
            contents.view.keep_open(offset..offset + PAGE as usize)?;
            let host = piece.host as usize + offset - piece.offset;
            let copy = copies.and_then(|copies| copies.host_of(*page));
            contents.open.push((place, host as u64, copy));
        }
        Ok(())
    }

    /// Drops what was written to `pages`. All its open pages must be reverted together.
    pub(super) fn revert(&self, pages: Range<u64>) -> Result<()> {
        let mut contents = lock(&self.contents);
        contents.open.clear();
        contents.followed.clear();
        Ok((contents.view).revert(self.offset(pages.start)..self.offset(pages.end))?)
    }

    /// Forgets a helper's copies, which are gone.
    pub(super) fn forget_copies(&self) {
        lock(&self.contents).followed.clear();
    }

    fn offset(&self, address: u64) -> usize {
        (address - self.range.start) as usize
    }

    pub(super) fn stats(&self) -> orbit_snapshots::Stats {
        lock(&self.contents).view.stats()
    }

    fn is_orphaned(&self) -> bool {
        lock(&self.contents).view.is_orphaned()
    }

    pub(super) fn filled(&self) -> Range<u64> {
        self.range.start..self.range.start + self.len.load(Relaxed)
    }

    /// Where a helper can find `address` as long as it is closed, and what else is alike.
    pub(super) fn source(&self, address: u64) -> (Range<u64>, Source) {
        if self.system.file.is_none() {
            return (self.filled(), Source::Host);
        }
        let (contents, origin) = (&mut *lock(&self.contents), self.range.start);
        let (offsets, is_in_file) = contents.view.in_file_around(self.offset(address));
        let file = is_in_file.then(|| contents.view.file()).flatten();
        contents.has_lost_file |= is_in_file && file.is_none();
        let alike = origin + offsets.start as u64..origin + offsets.end as u64;
        let source = file.map_or(Source::Host, |file| Source::File {
            file,
            origin,
            shared: false,
        });
        (overlap(&alike, &self.filled()), source)
    }

    /// The guest's addresses and the host's for the piece of the view that holds `address`.
    pub(super) fn piece(&self, address: u64) -> Result<(Range<u64>, Range<u64>)> {
        let piece = lock(&self.contents).view.piece(self.offset(address))?;
        let [guest, host] = [self.range.start + piece.offset as u64, piece.host as u64]
            .map(|start| start..start + piece.len as u64);
        Ok((guest, host))
    }
}

impl Space {
    /// Makes exactly these snapshots visible. They are sorted by area.
    pub(crate) fn show(
        &mut self,
        snapshots: &[Snapshot],
        notify: &Arc<dyn Fn() + Send + Sync>,
    ) -> Result<Vec<Arc<Binding>>> {
        let same = (snapshots.iter().map(Snapshot::area_id)).eq(self.shown.iter().map(|it| it.id));
        if !same || (self.shown.iter()).any(|area| lock(&area.contents).must_close()) {
            self.revert_areas()?;
        }
        let mut shown = Vec::with_capacity(snapshots.len());
        for snapshot in snapshots {
            let id = snapshot.area_id();
            let binding = match self.bindings.get(&id) {
                Some(binding) => binding.clone(),
                None => Arc::new(Binding::new(snapshot, notify.clone(), self.system.clone())?),
            };
            self.bindings.insert(id, binding.clone());
            self.show_in(&binding, snapshot)?;
            shown.push(binding);
        }
        self.shown.clone_from(&shown);
        self.select_areas()?;
        if self.copies.is_some() {
            self.follow_overlays();
        }
        Ok(shown)
    }

    fn show_in(&mut self, area: &Binding, snapshot: &Snapshot) -> Result<()> {
        for outdated in area.show(snapshot)? {
            for closed in self.dirty.closed_in(outdated) {
                self.mapped
                    .change(Owner::Area(area.id), closed.clone(), None);
                self.drop_copies(&closed);
            }
        }
        Ok(())
    }

    /// Copies the few pages in which a shown snapshot differs from its file, so that the next shows need
    /// no exit. Whatever is not copied is left to a fault.
    fn follow_overlays(&mut self) {
        for area in self.shown.clone() {
            let offsets = Vec::from_iter(lock(&area.contents).view.lasting_overlay());
            for offset in offsets {
                let page = area.range.start + offset as u64;
                drop(self.bring_all(page..page + PAGE));
                let copy = self.copies.as_ref().and_then(|copies| copies.host_of(page));
                lock(&area.contents)
                    .followed
                    .extend(copy.map(|copy| (offset, copy)));
            }
        }
    }

    pub(super) fn select_areas(&mut self) -> Result<()> {
        let areas: Vec<_> = self
            .shown
            .iter()
            .map(|area| (area.id, area.range.clone()))
            .collect();
        self.mapped.select(&areas)
    }

    pub(super) fn shown_at(&self, address: u64) -> Option<&Arc<Binding>> {
        self.shown.iter().find(|area| area.range.contains(&address))
    }

    /// Shows the running call's snapshots again, after [`Self::settle_areas`].
    pub(crate) fn show_again(&mut self, snapshots: &[Snapshot]) -> Result<()> {
        (self.shown.clone().iter().zip(snapshots))
            .try_for_each(|(area, snapshot)| self.show_in(area, snapshot))
    }

    /// Lets go of the areas that are destroyed, and of those in `also`. No call is running.
    pub(crate) fn unbind_areas(&mut self, also: &[u64]) -> Result<()> {
        let gone = |area: &&Arc<Binding>| also.contains(&area.id) || area.is_orphaned();
        let gone: Vec<_> = self.bindings.values().filter(gone).cloned().collect();
        if !gone.is_empty() {
            self.revert_areas()?;
            for area in &gone {
                self.vacancies.push(lock(&area.contents).view.vacate()?);
                self.drop_copies(&area.range);
                self.mapped.forget(area.id, size(&area.filled()));
                self.bindings.remove(&area.id);
            }
            self.shown.clear();
            self.select_areas()?;
        }
        self.trim_tables()
    }

    /// Clears what is mapped if that has grown wasteful. No call is running.
    pub(crate) fn trim_tables(&mut self) -> Result<()> {
        if self.mapped.is_wasteful() {
            self.map_afresh()?;
        }
        Ok(())
    }
}
