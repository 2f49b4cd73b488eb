//! Which versions are held, and the pages in which they differ from the file.
//!
//! A *delta* is one page's contents from the version of its *stamp* on. A version reads, for each
//! page, the newest delta that is not after it, or else the file. A delta may be folded into the
//! file once nothing older than its stamp is held. This module makes no system call: `T` stands
//! for the contents.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

/// A place in the order in which deltas were recorded: a stamp, then a page.
pub(crate) type Cursor = (u64, usize);

#[derive(Debug)]
pub(crate) struct Versions<T> {
    latest: u64,
    /// Ascending.
    held: VecDeque<u64>,
    /// Forked children read the file as it was at this version. They need no deltas.
    pin: Option<u64>,
    by_page: BTreeMap<(usize, u64), T>,
    by_stamp: BTreeSet<Cursor>,
    /// Deltas from this cursor to this stamp may hide older ones that nobody needs.
    unpruned: Option<(Cursor, u64)>,
}

/// A delta that is no longer needed.
#[derive(Debug)]
pub(crate) enum Retired<T> {
    /// Its contents belong in this page of the file.
    Fold(usize, T),
    /// Every held version reads another.
    Hidden(T),
    /// This step found none.
    Nothing,
}

impl<T> Default for Versions<T> {
    fn default() -> Self {
        Self {
            latest: 0,
            held: VecDeque::new(),
            pin: None,
            by_page: BTreeMap::new(),
            by_stamp: BTreeSet::new(),
            unpruned: None,
        }
    }
}

impl<T> Versions<T> {
    /// Starts the version that later records belong to.
    pub(crate) fn begin(&mut self) {
        self.latest += 1;
    }

    pub(crate) fn hold_latest(&mut self) -> u64 {
        self.held.push_back(self.latest);
        self.latest
    }

    pub(crate) fn release(&mut self, version: u64) {
        let Ok(index) = self.held.binary_search(&version) else {
            return;
        };
        self.held.remove(index);
        if self.deltas() > 0 && self.horizon().is_some_and(|oldest| oldest < version) {
            let until = self.held.get(index).copied().unwrap_or(self.latest);
            let from = (version + 1, 0);
            let (old_from, old_until) = self.unpruned.unwrap_or((from, until));
            self.unpruned = Some((from.min(old_from), until.max(old_until)));
        }
    }

    pub(crate) fn is_pinned(&self) -> bool {
        self.pin.is_some()
    }

    pub(crate) fn set_pinned(&mut self, pinned: bool) {
        self.pin = pinned.then_some(self.latest);
    }

    pub(crate) fn held(&self) -> &VecDeque<u64> {
        &self.held
    }

    /// The oldest version that anybody reads. Without one, the file may be written freely.
    pub(crate) fn horizon(&self) -> Option<u64> {
        self.held.front().copied().into_iter().chain(self.pin).min()
    }

    pub(crate) fn deltas(&self) -> usize {
        self.by_page.len()
    }

    /// The delta that `version` reads for `page`, with its stamp.
    pub(crate) fn lookup(&self, page: usize, version: u64) -> Option<(u64, &T)> {
        if self.by_page.is_empty() {
            return None;
        }
        let (&(found, stamp), contents) = self.by_page.range(..=(page, version)).next_back()?;
        (found == page).then_some((stamp, contents))
    }

    /// The first delta from `cursor` on whose stamp is at most `until`.
    pub(crate) fn next_delta(&self, cursor: Cursor, until: u64) -> Option<Cursor> {
        self.by_stamp
            .range(cursor..)
            .next()
            .copied()
            .filter(|&(stamp, _)| stamp <= until)
    }

    /// Visits the newest delta of each page that has one, from the last page down. The time does not
    /// grow with the number of versions.
    pub(crate) fn for_newest(&mut self, mut visit: impl FnMut(usize, &mut T)) {
        let mut below = usize::MAX;
        'search: loop {
            for (&(page, _), contents) in self.by_page.range_mut(..(below, 0)).rev() {
                if page == below {
                    continue 'search;
                }
                below = page;
                visit(page, contents);
            }
            return;
        }
    }

    /// Records a page of the latest version, once, and frees the deltas that this hides.
    pub(crate) fn record(&mut self, page: usize, contents: T, mut free: impl FnMut(T)) {
        self.by_page.insert((page, self.latest), contents);
        self.by_stamp.insert((self.latest, page));
        while let Some(hidden) = self.take_hidden(page, self.latest) {
            free(hidden);
        }
    }

    /// Removes one of `page`'s deltas, ahead of a direct write to the file.
    pub(crate) fn take_any(&mut self, page: usize) -> Option<T> {
        let (stamp, _) = self.lookup(page, u64::MAX)?;
        self.take(page, stamp)
    }

    fn take(&mut self, page: usize, stamp: u64) -> Option<T> {
        self.by_stamp.remove(&(stamp, page));
        self.by_page.remove(&(page, stamp))
    }

    /// Removes the delta of `page` before the one at `stamp`, if no held version reads it.
    fn take_hidden(&mut self, page: usize, stamp: u64) -> Option<T> {
        let (older, _) = self.lookup(page, stamp.checked_sub(1)?)?;
        let reader = self
            .held
            .get(self.held.partition_point(|&version| version < older));
        if reader.is_some_and(|&version| version < stamp) {
            return None;
        }
        self.take(page, older)
    }

    fn foldable(&self) -> Option<Cursor> {
        let &(stamp, page) = self.by_stamp.first()?;
        self.horizon()
            .is_none_or(|oldest| stamp <= oldest)
            .then_some((stamp, page))
    }

    /// Whether [`Self::retire`] has work to do.
    pub(crate) fn has_backlog(&self) -> bool {
        self.unpruned.is_some() || self.foldable().is_some()
    }

    /// One small step of tidying, or `None` if there is none left.
    pub(crate) fn retire(&mut self) -> Option<Retired<T>> {
        if let Some((stamp, page)) = self.foldable() {
            return self
                .take(page, stamp)
                .map(|contents| Retired::Fold(page, contents));
        }
        let (cursor, until) = self.unpruned.take()?;
        let (stamp, page) = self.next_delta(cursor, until)?;
        let hidden = self.take_hidden(page, stamp);
        self.unpruned = Some(((stamp, page + usize::from(hidden.is_none())), until));
        Some(hidden.map_or(Retired::Nothing, Retired::Hidden))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const PAGES: usize = 6;

    #[test]
    fn held_versions_read_their_own_pages_and_no_needless_delta_is_kept() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut versions = Versions::default();
        let (mut file, mut host) = ([0u32; PAGES], [0u32; PAGES]);
        let mut copies = Vec::new();
        for step in 1..20_000 {
            if copies.len() < 6 && random.bool() {
                versions.begin();
                for page in (0..PAGES).filter(|_| random.u8(..3) == 0) {
                    host[page] = step;
                    versions.record(page, step, drop);
                }
                copies.push((versions.hold_latest(), host));
            } else if !copies.is_empty() {
                versions.release(copies.remove(random.usize(..copies.len())).0);
            }
            for _ in 0..random.usize(..12) {
                if let Some(Retired::Fold(page, contents)) = versions.retire() {
                    file[page] = contents;
                }
            }
            let mut needed = BTreeSet::new();
            for (version, copy) in copies.iter().chain(&[(u64::MAX, host)]) {
                for page in 0..PAGES {
                    let delta = versions.lookup(page, *version);
                    assert_eq!(delta.map_or(file[page], |delta| *delta.1), copy[page]);
                    needed.extend(delta.map(|delta| (delta.0, page)));
                }
            }
            let mut visited = Vec::new();
            versions.for_newest(|page, contents| visited.push((page, *contents)));
            let with_delta = (0..PAGES).rev();
            let with_delta = with_delta.filter(|&page| versions.lookup(page, u64::MAX).is_some());
            assert_eq!(visited, Vec::from_iter(with_delta.map(|it| (it, host[it]))));
            if !versions.has_backlog() {
                assert_eq!(versions.by_stamp, needed);
            }
        }
    }
}
