//! A private mapping of an area's file that reads as a chosen snapshot.
//!
//! Changes to the file show through by themselves, so a guest's translations stay valid. Where
//! the snapshot is ahead of the file, the view *overlays* the page with a private copy. Apart from
//! what its user wrote and has yet to revert, a view's private pages are exactly its overlay.
//! `mlockall` makes them all private, so after one the view starts over.
//!
//! A page that the user goes on writing can be *kept open* instead of reverted. It stays private, is no
//! part of the overlay, and gets its contents by a copy at every show.
//!
//! Another process can follow a view. It maps the file where the view reads as that, takes copies of the
//! other pages, and drops both wherever the overlay has changed.

use std::collections::{BTreeMap, btree_map::Entry};
use std::fmt;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use orbit_process::fork::Generation;

use crate::canary::Canaries;
use crate::engine::Engine;
use crate::mapping::Mapping;
use crate::pages::{Page, bytes, runs};
use crate::pieces::{Piece, Pieces, Vacancy};
use crate::shared::{Locked, Notify, Shared};
use crate::snapshot::check_process;
use crate::store::TIDY_STEP;
use crate::{Error, PAGE, Result, Snapshot};

/// An overlay of up to this many pages is refreshed by copying, which needs no system call...
const KEEP_PAGES: usize = 16;
/// ...until this many snapshots in a row have had no use for it.
const KEEP_SHOWS: u32 = 32;
/// The steps that [`View::try_show`] may take. Each copies a page at most.
const QUICK_STEPS: usize = 256;
/// Beyond this many changes to the overlay, a follower is told to drop everything.
const MOST_CHANGES: usize = 256;
/// The stamp of an overlay page that was copied from the file.
const FROM_FILE: u64 = 0;

static NEXT_KEY: AtomicU64 = AtomicU64::new(0);

/// One reader's mapping of an area, kept from one snapshot to the next.
///
/// In a forked child it is inert, and its pieces are not mapped.
pub struct View {
    pieces: Pieces,
    /// The stamp of each overlay page's contents.
    overlay: BTreeMap<usize, u64>,
    /// Overlay pages that were reverted since the last show.
    reverted: Vec<usize>,
    /// The pages that have entered, left or changed in the overlay, if anybody follows that.
    changes: Option<Vec<usize>>,
    /// Each page that is kept open, with a mapping of the file's page beneath it.
    open: BTreeMap<usize, Mapping>,
    /// Every delta up to this version is in the overlay.
    shown: u64,
    /// The file's generation when the overlay was last checked against it.
    generation: Option<u64>,
    shows_without_deltas: u32,
    showed_full: bool,
    canaries: Arc<Canaries>,
    /// The canaries' epoch when the view last had no private pages but its own.
    epoch: u64,
    key: u64,
    made_in: Generation,
    _notify: Arc<Notify>,
    shared: Arc<Shared>,
}

impl View {
    /// Makes a view of `snapshot`'s area, which shows nothing yet.
    ///
    /// `notify` runs when a snapshot of the area is revoked, and when the view becomes
    /// [orphaned](Self::is_orphaned). It runs on the background thread or in the area's drop,
    /// with none of this crate's locks held.
    pub fn new(snapshot: &Snapshot, notify: Arc<dyn Fn() + Send + Sync>) -> Result<Self> {
        check_process(snapshot.made_in)?;
        let canaries = Canaries::get()?;
        let key = NEXT_KEY.fetch_add(1, Relaxed);
        let mut state = snapshot.shared.lock();
        let file = state.engine()?.host().file().clone();
        state.add_view(key, Arc::downgrade(&notify));
        Ok(Self {
            pieces: Pieces::new(file),
            overlay: BTreeMap::new(),
            reverted: Vec::new(),
            changes: None,
            open: BTreeMap::new(),
            shown: 0,
            generation: None,
            shows_without_deltas: 0,
            showed_full: false,
            epoch: canaries.epoch(),
            canaries,
            key,
            made_in: snapshot.made_in,
            _notify: notify,
            shared: snapshot.shared.clone(),
        })
    }

    /// Makes the view read as `snapshot`, for as long as that lives. Versions may come in any
    /// order. Nobody may use the view's memory meanwhile.
    pub fn show(&mut self, snapshot: &Snapshot) -> Result<()> {
        self.show_within(snapshot, false).map(drop)
    }

    /// As [`show`](Self::show), if that takes little work and no wait for the area's lock. After
    /// `false` the view reads as no snapshot until another is shown.
    pub fn try_show(&mut self, snapshot: &Snapshot) -> Result<bool> {
        self.show_within(snapshot, true)
    }

    fn show_within(&mut self, snapshot: &Snapshot, quick: bool) -> Result<bool> {
        check_process(self.made_in)?;
        snapshot.check()?;
        if !Arc::ptr_eq(&self.shared, &snapshot.shared) {
            return Err(Error::WrongArea);
        }
        let epoch = self.canaries.epoch();
        if epoch != self.epoch || self.showed_full && self.shown != snapshot.version() {
            if quick {
                return Ok(false);
            }
            self.drop_pages(0..snapshot.reserved() / PAGE)?;
            self.epoch = epoch;
        }
        self.showed_full = snapshot.full;
        let updated = self.update(snapshot, epoch, quick);
        match updated.and_then(|()| self.restore_open(snapshot, quick)) {
            Ok(()) => Ok(true),
            Err(Unfinished::Declined) => Ok(false),
            Err(Unfinished::Failed(error)) => Err(error),
        }
    }

    /// Makes all but the open pages read as `snapshot`.
    fn update(&mut self, snapshot: &Snapshot, epoch: u64, quick: bool) -> Step<()> {
        if snapshot.in_file && self.overlay.is_empty() {
            self.reverted.clear();
        } else {
            self.update_overlay(snapshot, quick)?;
            // An update writes to the file, which a page that was copied meanwhile has missed.
            if self.canaries.epoch() != epoch {
                if quick {
                    return Err(Unfinished::Declined);
                }
                self.drop_pages(0..snapshot.reserved() / PAGE)?;
                self.update_overlay(snapshot, quick)?;
            }
        }
        self.shown = snapshot.version();
        Ok(())
    }

    fn restore_open(&mut self, snapshot: &Snapshot, quick: bool) -> Step<()> {
        let mut steps = Steps::new(&snapshot.shared, quick);
        for (&page, beneath) in &self.open {
            // SAFETY: the mapping is this one page, and stays while the page is open.
            let mut contents = unsafe { Page::at(beneath.base()) };
            if !snapshot.in_file {
                // `steps` keeps the lock, and so the delta, until its next step.
                let delta = (steps.next()?.store().versions()).lookup(page, snapshot.version());
                contents = delta.map_or(contents, |(_, delta)| delta.contents);
            }
            // Reading leaves the page in the cache of the processor that uses it.
            let own = self.pieces.page(page)?;
            match own.equals(contents) {
                true => own.make_private(),
                false => own.copy_from(contents),
            }
        }
        Ok(())
    }

    fn update_overlay(&mut self, snapshot: &Snapshot, quick: bool) -> Step<()> {
        // Taking these makes the show after a failed one start from nothing.
        let (shown, generation) = (std::mem::take(&mut self.shown), self.generation.take());
        let version = snapshot.version();
        let backwards = version < shown;
        self.shows_without_deltas = if snapshot.in_file {
            self.shows_without_deltas + 1
        } else {
            0
        };
        let mut steps = Steps::new(&snapshot.shared, quick);

        // If this is the oldest version, its deltas can go into the file, and need no overlay.
        loop {
            let engine = steps.next()?;
            if !engine.store().versions().has_backlog()
                || engine.store().versions().horizon() != Some(version)
            {
                break;
            }
            engine.tidy(1);
        }
        let mut needless = Vec::new();
        let mut cursor = (if backwards { 0 } else { shown + 1 }, 0);
        loop {
            let engine = steps.next()?;
            let Some((stamp, page)) = engine.store().versions().next_delta(cursor, version) else {
                break;
            };
            self.refresh(engine, page, version, &mut needless)?;
            cursor = (stamp, page + 1);
        }
        while let Some(page) = self.reverted.pop() {
            self.refresh(steps.next()?, page, version, &mut needless)?;
        }
        // This comes last, because deltas may have been folded between the steps above.
        let now = steps.next()?.store().generation();
        if backwards || generation != Some(now) || self.shows_without_deltas >= KEEP_SHOWS {
            let mut next = 0;
            while let Some((&page, _)) = self.overlay.range(next..).next() {
                self.refresh(steps.next()?, page, version, &mut needless)?;
                next = page + 1;
            }
        }
        drop(steps);
        needless.sort_unstable();
        runs(&needless).try_for_each(|run| self.drop_pages(run))?;
        self.reverted.clear();
        self.generation = Some(now);
        Ok(())
    }

    /// Makes one page read as `version`, or lists it as one for the file to provide.
    fn refresh(
        &mut self,
        engine: &Engine,
        page: usize,
        version: u64,
        needless: &mut Vec<usize>,
    ) -> Result<()> {
        if self.open.contains_key(&page) {
            return Ok(());
        }
        let present = self.overlay.get(&page).copied();
        let keep = self.overlay.len() <= KEEP_PAGES && self.shows_without_deltas < KEEP_SHOWS;
        let (stamp, contents) = match engine.store().versions().lookup(page, version) {
            Some((stamp, _)) if present == Some(stamp) => return Ok(()),
            Some((stamp, delta)) => (stamp, delta.contents),
            None if present.is_none() => return Ok(()),
            // A live page of the file changes without notice, so it cannot be kept.
            None if keep && page < engine.host().frozen() => (FROM_FILE, engine.host().page(page)),
            None => {
                needless.push(page);
                return Ok(());
            }
        };
        self.pieces.page(page)?.copy_from(contents);
        self.overlay.insert(page, stamp);
        self.note_change(page);
        Ok(())
    }

    fn note_change(&mut self, page: usize) {
        if let Some(changes) = self.changes.as_mut().filter(|it| it.len() <= MOST_CHANGES) {
            changes.push(page);
        }
    }

    /// Starts to record changes for [`take_changes`](Self::take_changes).
    pub fn record_changes(&mut self) {
        self.changes = Some(Vec::new());
    }

    /// Offers `follow` the offset and the address of each changed page that is in the overlay, and
    /// forgets the change if it says so. Returns whether none is left.
    pub fn follow_changes(&mut self, mut follow: impl FnMut(usize, *const u8) -> bool) -> bool {
        let Some(changes) = &mut self.changes else {
            return true;
        };
        if changes.len() <= MOST_CHANGES {
            changes.retain(|&page| {
                let own = self
                    .overlay
                    .contains_key(&page)
                    .then(|| self.pieces.page(page));
                !matches!(own, Some(Ok(own)) if follow(page * PAGE, own.address() as _))
            });
        }
        changes.is_empty()
    }

    /// The offsets of the overlay's pages, if they are few enough to stay from one show to the next.
    pub fn lasting_overlay(&self) -> impl Iterator<Item = usize> {
        let count = self.overlay.len() * usize::from(self.overlay.len() <= KEEP_PAGES);
        self.overlay.keys().take(count).map(|page| page * PAGE)
    }

    /// The offsets at which the overlay has changed since the last call, or `None` if they are many.
    pub fn take_changes(&mut self) -> Option<Vec<Range<usize>>> {
        let mut pages = self
            .changes
            .as_mut()
            .map(std::mem::take)
            .unwrap_or_default();
        (pages.len() <= MOST_CHANGES).then(|| {
            pages.sort_unstable();
            pages.dedup();
            runs(&pages).map(|run| bytes(&run)).collect()
        })
    }

    /// Whether the page at `offset` is the file's unless its user has written it, with the offsets
    /// around it of which the same is true.
    pub fn in_file_around(&self, offset: usize) -> (Range<usize>, bool) {
        let page = offset / PAGE;
        if self.overlay.contains_key(&page) {
            let run = self.overlay.range(page..).zip(page..page + crate::BLOCK);
            let count = run.take_while(|((found, _), next)| *found == next).count();
            return (bytes(&(page..page + count)), false);
        }
        let before = self.overlay.range(..page).next_back();
        let after = self.overlay.range(page..).next();
        let end = after.map_or(self.shared.space.reserved() / PAGE, |(page, _)| *page);
        (bytes(&(before.map_or(0, |(page, _)| page + 1)..end)), true)
    }

    /// The area's file, unless the program has closed it. It must never be written.
    pub fn file(&self) -> Option<std::os::fd::RawFd> {
        self.pieces.file().raw()
    }

    /// The piece that covers `offset`, which is mapped if need be. Pieces end at 2, 8, 32, 128
    /// and 512 MiB, and at every GiB.
    pub fn piece(&mut self, offset: usize) -> Result<Piece> {
        check_process(self.made_in)?;
        if offset >= self.shared.space.reserved() {
            return Err(Error::BadRange {
                start: offset,
                end: offset.saturating_add(1),
            });
        }
        self.pieces.at(offset)
    }

    /// Drops what was written to the pages that these offsets touch, with `MADV_DONTNEED`. They
    /// read as a snapshot again after the next [`show`](Self::show).
    pub fn revert(&mut self, range: Range<usize>) -> Result<()> {
        let pages = self.pages_within(range, self.shared.space.reserved())?;
        self.drop_pages(pages.clone())?;
        while let Some((&page, _)) = self.open.range(pages.clone()).next() {
            self.open.remove(&page);
            self.reverted.push(page);
        }
        Ok(())
    }

    /// Has every show undo what was written to the pages that these offsets touch, until they are
    /// [reverted](Self::revert). That takes a copy, but no system call, and no page is unmapped.
    pub fn keep_open(&mut self, range: Range<usize>) -> Result<()> {
        for page in self.pages_within(range, self.shared.space.len())? {
            if let Entry::Vacant(place) = self.open.entry(page) {
                place.insert(self.pieces.beneath(page)?);
                self.overlay.remove(&page);
            }
        }
        Ok(())
    }

    fn pages_within(&self, Range { start, end }: Range<usize>, len: usize) -> Result<Range<usize>> {
        check_process(self.made_in)?;
        if start > end || end > len {
            return Err(Error::BadRange { start, end });
        }
        Ok(start / PAGE..end.div_ceil(PAGE))
    }

    fn drop_pages(&mut self, pages: Range<usize>) -> Result<()> {
        self.pieces.drop_pages(bytes(&pages))?;
        while let Some((&page, _)) = self.overlay.range(pages.clone()).next() {
            self.overlay.remove(&page);
            self.reverted.push(page);
            self.note_change(page);
        }
        Ok(())
    }

    /// Lets go of all the view's memory, but not of its addresses. It then shows nothing.
    pub fn vacate(&mut self) -> Result<Vacancy> {
        check_process(self.made_in)?;
        self.pieces.empty_gently(self.shared.space.len());
        (self.overlay, self.open, self.shown) = Default::default();
        Ok(self.pieces.vacate())
    }

    /// The present figures of its area.
    pub fn stats(&self) -> crate::Stats {
        self.shared.stats()
    }

    /// Whether there will never be another snapshot to show, so that the view should be dropped.
    pub fn is_orphaned(&self) -> bool {
        self.shared.is_orphaned() || !self.made_in.is_current()
    }
}

impl Drop for View {
    fn drop(&mut self) {
        self.shared.lock().remove_view(self.key);
        if self.made_in.is_current() {
            self.pieces.empty_gently(self.shared.space.len());
        }
    }
}

impl fmt::Debug for View {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("View")
            .field("area", &self.shared.space.id)
            .field("shown", &self.shown)
            .finish_non_exhaustive()
    }
}

type Step<T> = std::result::Result<T, Unfinished>;

enum Unfinished {
    /// A quick show has used up its steps, or found the area's lock busy.
    Declined,
    Failed(Error),
}

impl From<Error> for Unfinished {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

/// Holds the area's lock for a few steps at a time, so that a long show stalls no caller.
struct Steps<'a> {
    shared: &'a Shared,
    state: Option<Locked<'a>>,
    taken: usize,
    quick: bool,
}

impl<'a> Steps<'a> {
    fn new(shared: &'a Shared, quick: bool) -> Self {
        Self {
            shared,
            state: None,
            taken: 0,
            quick,
        }
    }

    fn next(&mut self) -> Step<&mut Engine> {
        self.taken += 1;
        if self.quick {
            // A short spin outlasts another caller's snapshot of a small area.
            let locked = || {
                (0..200).find_map(|_| {
                    std::hint::spin_loop();
                    self.shared.try_lock()
                })
            };
            self.state = self.state.take().or_else(locked);
            if self.state.is_none() || self.taken > QUICK_STEPS {
                return Err(Unfinished::Declined);
            }
        } else if self.taken.is_multiple_of(TIDY_STEP) {
            self.state = None;
            self.state = Some(self.shared.lock_last());
        }
        let state = self.state.get_or_insert_with(|| self.shared.lock());
        Ok(state.engine()?)
    }
}
