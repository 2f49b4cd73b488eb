//! Giving back the pages that readers add to an area's file.
//!
//! A fault on a hole fills it with zeros for good, even a read through a private mapping. So while a
//! sparse area has readers we watch its file's size in memory. When that has grown enough, a *scan*
//! frees the pages that hold only zeros. That is safe for frozen pages, which only we write.

use std::ops::Range;
use std::time::{Duration, Instant};

use crate::host::HostMapping;
use crate::pages::{Bits, runs};
use crate::{MIB, PAGE, Result};

/// The growth that is worth a scan once readers have been gone for `IDLE`, and before that. The
/// second figure spares a task that reads the same few holes at every call.
const SLACK: (usize, usize) = (MIB / PAGE, 16 * MIB / PAGE);
const IDLE: Duration = Duration::from_millis(200);
/// The pause between two checks. It doubles while the file does not grow.
const PAUSE: (Duration, Duration) = (Duration::from_millis(10), Duration::from_millis(160));
/// The pages that one step of a scan examines.
const STEP: usize = 512;

#[derive(Debug, Default)]
pub(crate) struct Holes {
    /// Pages that a scan found in use, and need not read again.
    filled: Bits,
    /// The area's length when it was last found to have few holes.
    dense_at: usize,
    watch: Option<Watch>,
    /// The pages that the file has gained while watched, since the last scan began.
    gained: usize,
    scan: Option<Scan>,
}

#[derive(Debug)]
struct Watch {
    pages_in_use: usize,
    last_reader: Instant,
    /// `None` leaves it to the next thaw.
    due: Option<Instant>,
    pause: Duration,
    /// Whether a reader was given live pages.
    reads_live: bool,
}

#[derive(Debug, Default)]
struct Scan {
    next: usize,
    /// The live pages that were found to hold only zeros.
    live_zeros: usize,
}

impl Holes {
    /// Notes a new reader, which may read `live` pages too.
    pub(crate) fn watch(&mut self, host: &HostMapping, live: bool, in_background: bool) {
        let len = host.space().len() / PAGE;
        if len <= SLACK.0 || len == self.dense_at {
            return;
        }
        let now = Instant::now();
        if self.watch.is_none() {
            let sparse = host
                .file()
                .pages_in_use()
                .filter(|used| used + SLACK.0 < len);
            self.dense_at = sparse.map_or(len, |_| 0);
            self.watch = sparse.map(|pages_in_use| Watch {
                pages_in_use,
                last_reader: now,
                due: None,
                pause: PAUSE.0,
                reads_live: false,
            });
        }
        if let Some(watch) = &mut self.watch {
            (watch.last_reader, watch.reads_live) = (now, watch.reads_live || live);
            watch.due = watch.due.or(in_background.then(|| now + PAUSE.0));
        }
    }

    /// These pages are holes again. Allocates nothing.
    pub(crate) fn discard(&mut self, pages: Range<usize>) {
        self.filled.remove_all(pages);
        self.dense_at = 0;
    }

    /// These pages are one huge page, which is worth its few zeros.
    pub(crate) fn keep(&mut self, pages: Range<usize>) {
        pages.for_each(|page| _ = self.filled.insert(page));
    }

    pub(crate) fn is_scanning(&self) -> bool {
        self.scan.is_some()
    }

    pub(crate) fn stop(&mut self) {
        (self.watch, self.scan) = (None, None);
    }

    pub(crate) fn due(&self) -> Option<Instant> {
        let watch = self.watch.as_ref()?;
        self.scan
            .as_ref()
            .map_or(watch.due, |_| Some(watch.last_reader))
    }

    /// Starts a scan if the file has gained `slack` pages.
    fn check(&mut self, host: &HostMapping, slack: usize) {
        let Some(watch) = self.watch.as_mut().filter(|_| self.scan.is_none()) else {
            return;
        };
        let used = host.file().pages_in_use().unwrap_or(0);
        let gained = used.saturating_sub(std::mem::replace(&mut watch.pages_in_use, used));
        watch.pause = if gained > 0 {
            PAUSE.0
        } else {
            PAUSE.1.min(watch.pause * 2)
        };
        self.gained += gained;
        if self.gained >= slack {
            (self.gained, self.scan) = (0, Some(Scan::default()));
        }
    }

    /// Starts a scan if one should come before a thaw.
    pub(crate) fn check_before_thaw(&mut self, host: &HostMapping) {
        self.check(host, SLACK.0);
    }

    /// Does the work that is due.
    pub(crate) fn work(&mut self, host: &mut HostMapping, has_readers: bool) {
        if self.is_scanning() {
            return self.scan_step(host);
        }
        let (now, Some(watch)) = (Instant::now(), &mut self.watch) else {
            return;
        };
        if has_readers {
            watch.last_reader = now;
        }
        let idle = now - watch.last_reader >= IDLE;
        watch.due = Some(now + watch.pause);
        self.check(host, if idle { SLACK.0 } else { SLACK.1 });
        self.watch.take_if(|_| idle && self.scan.is_none());
    }

    pub(crate) fn scan_step(&mut self, host: &mut HostMapping) {
        if self.scan_on(host) != Ok(true) {
            self.scan = None;
        }
    }

    /// Says whether there is more to scan.
    fn scan_on(&mut self, host: &mut HostMapping) -> Result<bool> {
        let (Some(scan), Some(watch)) = (&mut self.scan, &mut self.watch) else {
            return Ok(false);
        };
        let (frozen, len) = (host.frozen(), host.space().len() / PAGE);
        let live = frozen..len.min(host.live().end);
        let end = if watch.reads_live && host.is_unaltered(live.clone()) {
            live.end.max(frozen)
        } else {
            frozen
        };
        let mut zeros = Vec::new();
        for _ in 0..STEP {
            let page = self.filled.first_absent(scan.next);
            scan.next = (page < end)
                .then(|| host.file().data_from(page))
                .flatten()
                .unwrap_or(usize::MAX);
            if scan.next >= end {
                break;
            } else if scan.next == page {
                match (page < frozen).then(|| host.page(page)) {
                    Some(stored) if stored.is_zero() => zeros.push(page),
                    None if host.space().page(page).is_zero() => scan.live_zeros += 1,
                    _ => drop(self.filled.insert(page)),
                }
                scan.next += 1;
            }
        }
        for run in runs(&zeros).filter(|run| host.punch(run.clone())) {
            watch.pages_in_use = watch.pages_in_use.saturating_sub(run.len());
        }
        if scan.live_zeros >= SLACK.0 {
            // The program may write a live page at any moment.
            (scan.next, scan.live_zeros) = (frozen, 0);
            return host.freeze_all().map(|()| true);
        }
        Ok(scan.next < end)
    }
}
