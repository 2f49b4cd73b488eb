//! Asking the kernel which pages were written, and which are private.
//!
//! The descriptors are opened with the first area and closed with the last. Any of them may be
//! refused, or closed by the program; callers then compare more pages, and stay exact.

use std::mem::MaybeUninit;
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::sync::{Arc, Weak};

use orbit_process::Descriptor;
use orbit_process::fork::{Guard, Lock};
use orbit_process::hold::{Hold, Means, Userfault};

use crate::file::{File, file_offset};
use crate::mapping::{Backing, Mapping};
use crate::pages::Page;
use crate::{PAGE, Tracker, register_fork_handlers};

// From <linux/userfaultfd.h> and <linux/fs.h> of Linux 6.7.
const UFFD_USER_MODE_ONLY: i32 = 1;
const WP_SHMEM_UNPOPULATED_ASYNC: usize = 1 << 12 | 1 << 13 | 1 << 15;
const PAGEMAP_SCAN: libc::Ioctl = 0xc060_6610;
const PROTECT_MATCHING_OR_FAIL: u64 = 1 | 2;
const WRITTEN: u64 = 1 << 1;
const FILE: u64 = 1 << 2;
const PRESENT: u64 = 1 << 3;
const SWAPPED: u64 = 1 << 4;

/// Which private pages to report. Under write protection an unmapped page passes for a swapped one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Private {
    All,
    Present,
}

#[repr(C)]
#[derive(Default)]
struct ScanArguments {
    size: usize,
    flags: u64,
    start: usize,
    end: usize,
    walk_end: usize,
    regions: usize,
    capacity: usize,
    max_pages: u64,
    inverted: u64,
    all_of: u64,
    any_of: u64,
    returned: u64,
}

#[repr(C)]
struct Region {
    start: usize,
    end: usize,
    categories: u64,
}

/// The process's one [`Pagemap`].
#[derive(Debug)]
pub(crate) struct Opened {
    current: Weak<Pagemap>,
    prepared: Option<Arc<Pagemap>>,
    /// The blocking userfaultfd, which areas keep while they may have to thaw.
    holder: Weak<Userfault>,
}

static OPENED: Lock<Opened> = Lock::new(Opened {
    current: Weak::new(),
    prepared: None,
    holder: Weak::new(),
});

pub(crate) fn opened() -> Guard<'static, Opened> {
    OPENED.lock()
}

/// The tracker that new areas use, found by trying it. `ORBIT_TRACKER=compare` in the environment
/// forces the fallback.
pub fn tracker() -> Tracker {
    Pagemap::get().tracker()
}

/// Opens what write tracking needs, and keeps it open. Call it before dropping privileges, which
/// makes `/proc/self/pagemap` unreadable. A forked child must call it for itself.
pub fn prepare() {
    let _bypass = orbit_process::heap_bypass::HeapBypass::enter();
    let pagemap = Pagemap::get();
    opened().prepared = Some(pagemap);
}

/// The best hold on writers that the process may have now. It may open a descriptor, which the
/// background thread must not do: the program may count on getting the lowest free number.
pub fn means() -> Means {
    let userfault = (Hold::available() == Hold::Userfaultfd).then(|| {
        let mut opened = opened();
        let holder =
            (opened.holder.upgrade().filter(|it| it.is_open())).or_else(Userfault::open)?;
        opened.holder = Arc::downgrade(&holder);
        Some(holder)
    });
    Means::with(userfault.flatten())
}

/// What a forked child has inherited describes its parent.
pub(crate) fn after_fork_in_child() {
    let mut opened = opened();
    (opened.current, opened.prepared) = (Weak::new(), None);
    opened.holder = Weak::new();
}

/// Reports on this process's page tables. Ranges are addresses.
#[derive(Debug)]
pub(crate) struct Pagemap {
    file: Option<Descriptor>,
    userfault: Option<Userfault>,
    can_scan: bool,
}

impl Pagemap {
    pub(crate) fn get() -> Arc<Self> {
        register_fork_handlers();
        let mut opened = opened();
        let current = opened.current.upgrade().filter(|it| !it.is_lost());
        current.unwrap_or_else(|| {
            let pagemap = Arc::new(Self::open());
            opened.current = Arc::downgrade(&pagemap);
            pagemap
        })
    }

    fn open() -> Self {
        let flags = libc::O_RDONLY | libc::O_CLOEXEC;
        // `self` names the main thread, whose pagemap is empty once that thread has exited.
        // SAFETY: the path is a C string, and the descriptor is new.
        let file = unsafe {
            Descriptor::from_result(libc::open(c"/proc/thread-self/pagemap".as_ptr(), flags))
        };
        let can_scan = std::env::var_os("ORBIT_TRACKER").is_none_or(|name| name != "compare");
        let mut this = Self {
            file: file.ok(),
            userfault: None,
            can_scan,
        };
        if this.file.is_some() {
            this.probe();
        }
        this
    }

    /// Tries each facility on three pages, and gives up those that answer wrongly.
    fn probe(&mut self) {
        let sample = File::new(c"orbit-probe", 3 * PAGE, false)
            .and_then(|file| Mapping::new(3 * PAGE, Backing::Private(&file, 0)));
        let Ok(sample) = sample else {
            self.can_scan = false;
            return;
        };
        let all = sample.base()..sample.base() + sample.len();
        // SAFETY: `sample` maps three pages, and outlives these.
        let [first, _, last] = [0, 1, 2].map(|n| unsafe { Page::at(all.start + n * PAGE) });
        let finds = |page: Page, ask: &dyn Fn(&mut Vec<Range<usize>>) -> bool| {
            let (mut found, expected) = (Vec::new(), page.address()..page.address() + PAGE);
            ask(&mut found) && found == [expected]
        };
        first.make_private();
        if !finds(first, &|found| {
            self.private(all.clone(), Tracker::Compare, Private::All, found)
        }) {
            self.file = None;
        }
        self.can_scan &= finds(first, &|found| {
            self.private(all.clone(), Tracker::PagemapScan, Private::All, found)
        });
        self.userfault = (self.can_scan)
            .then(|| Userfault::new(UFFD_USER_MODE_ONLY, WP_SHMEM_UNPOPULATED_ASYNC))
            .flatten();
        let written = |found: &mut Vec<_>| self.take_written(all.clone(), found);
        let tracks = self.register(all.clone())
            && finds(first, &written)
            && [last, first].into_iter().all(|page| {
                page.make_private();
                finds(page, &written)
            });
        if !tracks {
            self.userfault = None;
        }
    }

    /// Whether the program has closed a descriptor.
    pub(crate) fn is_lost(&self) -> bool {
        self.file.iter().any(|file| file.get().is_err())
            || self.userfault.iter().any(|it| !it.is_open())
    }

    pub(crate) fn tracker(&self) -> Tracker {
        self.userfault
            .as_ref()
            .map_or(Tracker::Compare, |_| Tracker::PagemapScan)
    }

    /// Allows [`Self::take_written`] on `range`. This touches no page table.
    pub(crate) fn register(&self, range: Range<usize>) -> bool {
        (self.userfault.as_ref()).is_some_and(|it| it.register(&range).is_ok())
    }

    pub(crate) fn unregister(&self, range: Range<usize>) {
        let _ = self.userfault.as_ref().map(|it| it.unregister(&range));
    }

    /// Appends the pages that were written, or first read, since they were last reported, and
    /// protects them. After a failure some may be protected but unreported.
    pub(crate) fn take_written(&self, range: Range<usize>, found: &mut Vec<Range<usize>>) -> bool {
        // Asking for private pages only would make the kernel look up every mapped page, which
        // costs ten times the scan. Leaving out unmapped pages means that nothing needs arming.
        let query = ScanArguments {
            flags: PROTECT_MATCHING_OR_FAIL,
            all_of: WRITTEN,
            any_of: PRESENT | SWAPPED,
            ..ScanArguments::default()
        };
        self.scan(range, query, found)
    }

    /// Appends at least the pages that the mapping holds privately. Says whether it could tell.
    pub(crate) fn private(
        &self,
        range: Range<usize>,
        by: Tracker,
        which: Private,
        found: &mut Vec<Range<usize>>,
    ) -> bool {
        if by == Tracker::PagemapScan && self.can_scan {
            let query = ScanArguments {
                all_of: FILE,
                inverted: FILE,
                any_of: PRESENT | if which == Private::All { SWAPPED } else { 0 },
                ..ScanArguments::default()
            };
            return self.scan(range, query, found);
        }
        self.read_private(range, which, found)
    }

    fn scan(
        &self,
        range: Range<usize>,
        mut query: ScanArguments,
        found: &mut Vec<Range<usize>>,
    ) -> bool {
        // No other kind of file takes this request.
        let Some(Ok(file)) = self.file.as_ref().map(Descriptor::unverified) else {
            return false;
        };
        let mut regions = [const { MaybeUninit::<Region>::uninit() }; 256];
        query.size = size_of::<ScanArguments>();
        (query.start, query.end) = (range.start, range.end);
        (query.regions, query.capacity) = (regions.as_mut_ptr() as usize, regions.len());
        while query.start < query.end {
            // SAFETY: `query` has the kernel's layout, and points to `capacity` regions.
            let count = unsafe { libc::ioctl(file, PAGEMAP_SCAN, &raw mut query) };
            let Ok(count) = usize::try_from(count) else {
                return false;
            };
            for region in regions.iter().take(count) {
                // SAFETY: the kernel filled the first `count`.
                let region = unsafe { region.assume_init_ref() };
                found.push(region.start..region.end);
            }
            if query.walk_end <= query.start {
                return false;
            }
            query.start = query.walk_end;
        }
        true
    }

    fn read_private(
        &self,
        range: Range<usize>,
        which: Private,
        found: &mut Vec<Range<usize>>,
    ) -> bool {
        const OF_FILE: u64 = 1 << 61;
        const BATCH: usize = 1024;
        let Some(file) = &self.file else { return false };
        let Ok(fd) = file.get() else { return false };
        let mapped = 1 << 63 | u64::from(which == Private::All) << 62;
        let mut entries = [0u64; BATCH];
        for start in range.clone().step_by(BATCH * PAGE) {
            let entries = &mut entries[..BATCH.min((range.end - start) / PAGE)];
            let (size, offset) = (size_of_val(entries), file_offset(start / PAGE * 8));
            // SAFETY: `entries` has room for `size` bytes.
            let read =
                unsafe { libc::pread(fd.as_raw_fd(), entries.as_mut_ptr().cast(), size, offset) };
            if usize::try_from(read) != Ok(size) {
                return false;
            }
            for (entry, at) in entries.iter().zip((start..).step_by(PAGE)) {
                match found.last_mut() {
                    _ if entry & mapped == 0 || entry & OF_FILE != 0 => {}
                    Some(run) if run.end == at => run.end += PAGE,
                    _ => found.push(at..at + PAGE),
                }
            }
        }
        // It may have been closed meanwhile.
        file.get().is_ok()
    }
}
