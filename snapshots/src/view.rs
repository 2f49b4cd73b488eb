//! A private mapping of an area's file that reads as a chosen snapshot.
//!
//! Changes to the file show through by themselves, so a guest's translations stay valid. Where
//! the snapshot is ahead of the file, the view *overlays* the page with a private copy. Apart from
//! what its user wrote and has yet to revert, a view's private pages are exactly its overlay.
//! `mlockall` makes them all private, so after one the view starts over.

use std::collections::BTreeMap;
use std::fmt;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use orbit_process::fork::Generation;

use crate::canary::Canaries;
use crate::engine::Engine;
use crate::file::File;
use crate::mapping::{Backing, GENTLE_STEP, Mapping};
use crate::pages::{Page, bytes, runs};
use crate::shared::{Locked, Notify, Shared};
use crate::snapshot::check_process;
use crate::store::TIDY_STEP;
use crate::{Error, GIB, MIB, PAGE, Result, Snapshot};

/// Where the pieces of the first GiB start and end.
const EDGES: [usize; 7] = [0, 2 * MIB, 8 * MIB, 32 * MIB, 128 * MIB, 512 * MIB, GIB];
/// An overlay of up to this many pages is refreshed by copying, which needs no system call...
const KEEP_PAGES: usize = 16;
/// ...until this many snapshots in a row have had no use for it.
const KEEP_SHOWS: u32 = 32;
/// A view of an area this long drops its pages in steps.
const GENTLE_FROM: usize = 32 * MIB;
/// The steps that [`View::try_show`] may take. Each copies a page at most.
const QUICK_STEPS: usize = 256;
/// The stamp of an overlay page that was copied from the file.
const FROM_FILE: u64 = 0;

static NEXT_KEY: AtomicU64 = AtomicU64::new(0);

/// A part of a view that is contiguous in the host.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Piece {
    /// Where it starts in the area.
    pub offset: usize,
    /// Its length in bytes.
    pub len: usize,
    /// Its first byte: readable and writable until the view is dropped.
    pub host: *mut u8,
}

/// One reader's mapping of an area, kept from one snapshot to the next.
///
/// In a forked child it is inert, and its pieces are not mapped.
pub struct View {
    pieces: Pieces,
    /// The stamp of each overlay page's contents.
    overlay: BTreeMap<usize, u64>,
    /// Overlay pages that were reverted since the last show.
    reverted: Vec<usize>,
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
            pieces: Pieces {
                file,
                mapped: BTreeMap::new(),
            },
            overlay: BTreeMap::new(),
            reverted: Vec::new(),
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
            self.revert(0..snapshot.reserved())?;
            self.epoch = epoch;
        }
        self.showed_full = snapshot.full;
        if snapshot.in_file && self.overlay.is_empty() {
            self.reverted.clear();
        } else {
            let updated = self.update_overlay(snapshot, quick).and_then(|()| {
                // An update writes to the file, which a page that was copied meanwhile has missed.
                match (self.canaries.epoch() == epoch, quick) {
                    (true, _) => Ok(()),
                    (false, true) => Err(Unfinished::Declined),
                    (false, false) => {
                        self.revert(0..snapshot.reserved())?;
                        self.update_overlay(snapshot, quick)
                    }
                }
            });
            match updated {
                Ok(()) => {}
                Err(Unfinished::Declined) => return Ok(false),
                Err(Unfinished::Failed(error)) => return Err(error),
            }
        }
        self.shown = snapshot.version();
        Ok(true)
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
        let mut steps = Steps {
            shared: &snapshot.shared,
            state: None,
            taken: 0,
            quick,
        };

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
        runs(&needless).try_for_each(|run| self.revert(bytes(&run)))?;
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
        let piece = self.pieces.at(page * PAGE)?;
        // SAFETY: the piece covers the page, and stays mapped as long as the view.
        unsafe { Page::at(piece.host as usize + page * PAGE - piece.offset) }.copy_from(contents);
        self.overlay.insert(page, stamp);
        Ok(())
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
        check_process(self.made_in)?;
        if range.start > range.end || range.end > self.shared.space.reserved() {
            return Err(Error::BadRange {
                start: range.start,
                end: range.end,
            });
        }
        let pages = range.start / PAGE..range.end.div_ceil(PAGE);
        self.pieces.drop_pages(bytes(&pages))?;
        while let Some((&page, _)) = self.overlay.range(pages.clone()).next() {
            self.overlay.remove(&page);
            self.reverted.push(page);
        }
        Ok(())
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
        // Unmapping many pages at once would keep the host from its own address space meanwhile.
        let len = self.shared.space.len();
        if len >= GENTLE_FROM && self.made_in.is_current() {
            for start in (0..len).step_by(GENTLE_STEP) {
                let _ = self.pieces.drop_pages(start..start + GENTLE_STEP);
            }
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

impl Steps<'_> {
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

struct Pieces {
    file: Arc<File>,
    /// By their offsets.
    mapped: BTreeMap<usize, Mapping>,
}

impl Pieces {
    fn at(&mut self, offset: usize) -> Result<Piece> {
        let (offset, len) = match EDGES.windows(2).find(|edges| offset < edges[1]) {
            Some(edges) => (edges[0], edges[1] - edges[0]),
            None => (offset / GIB * GIB, GIB),
        };
        let base = match self.mapped.get(&offset) {
            Some(mapping) => mapping.base(),
            None => {
                let mapping = Mapping::new(len, Backing::Private(&self.file, offset))?.hidden();
                self.mapped.entry(offset).or_insert(mapping).base()
            }
        };
        Ok(Piece {
            offset,
            len,
            host: base as _,
        })
    }

    fn drop_pages(&self, range: Range<usize>) -> Result<()> {
        for (&offset, mapping) in self.mapped.range(..range.end) {
            let part = range.start.saturating_sub(offset)..mapping.len().min(range.end - offset);
            if !part.is_empty() && !mapping.discard(part) {
                return Err(Error::last("drop a view's pages"));
            }
        }
        Ok(())
    }
}
