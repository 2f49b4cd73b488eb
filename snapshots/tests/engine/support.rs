//! What the tests share: areas of every kind, access to their words, and forked children.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::{Duration, Instant};
use std::{fs, thread};

use orbit_snapshots::{Area, Mode, Options, PAGE, Snapshot, Take, Tracker, View};
pub(crate) use orbit_test_support::alone;

pub(crate) const MIB: usize = 1 << 20;
pub(crate) const TRACKERS: [Tracker; 2] = [Tracker::PagemapScan, Tracker::Compare];
pub(crate) const STILL: Take = Take {
    full: false,
    still: true,
};

/// A loop count, cut down for emulated machines.
pub(crate) fn scaled(count: usize) -> usize {
    orbit_test_support::count(count, count.div_ceil(16))
}

pub(crate) fn options(pages: usize, mode: Mode, tracker: Tracker) -> Options {
    let mut options = Options::default();
    (options.initial, options.mode, options.tracker) = (pages * PAGE, mode, Some(tracker));
    options
}

pub(crate) fn area(pages: usize) -> Area {
    Area::new(&options(pages, Mode::Auto, Tracker::PagemapScan)).unwrap()
}

/// One that thaws only when it is told to.
pub(crate) fn area_by_hand(pages: usize) -> Area {
    let mut options = options(pages, Mode::Auto, Tracker::PagemapScan);
    options.thaws_itself = false;
    Area::new(&options).unwrap()
}

/// Every mode, with every tracker that it uses.
pub(crate) fn every_kind(pages: usize) -> impl Iterator<Item = Options> {
    let tracked = [Mode::Auto, Mode::Cow].map(|mode| TRACKERS.map(|by| options(pages, mode, by)));
    tracked
        .into_iter()
        .flatten()
        .chain([options(pages, Mode::Copy, Tracker::Compare)])
}

pub(crate) fn every_area(pages: usize) -> impl Iterator<Item = Area> {
    every_kind(pages).map(|options| {
        println!("{options:?}");
        Area::new(&options).unwrap()
    })
}

pub(crate) fn snap(area: &Area) -> Snapshot {
    area.snapshot(Take::default()).unwrap()
}

/// Thaws. The test's other threads must not be writing.
pub(crate) fn settle(area: &Area) {
    // SAFETY: tests call this while nobody writes.
    unsafe { area.settle() }.unwrap();
}

/// The first word of one of the host's pages.
pub(crate) fn word(area: &Area, page: usize) -> &AtomicU64 {
    assert!(page * PAGE < area.len());
    // SAFETY: the word is aligned and inside the area.
    unsafe { AtomicU64::from_ptr((area.base() + page * PAGE) as _) }
}

pub(crate) fn set(area: &Area, pages: impl IntoIterator<Item = usize>, value: u64) {
    pages
        .into_iter()
        .for_each(|page| word(area, page).store(value, SeqCst));
}

pub(crate) fn words(area: &Area) -> Vec<u64> {
    (0..area.len() / PAGE)
        .map(|page| word(area, page).load(SeqCst))
        .collect()
}

/// Stands in for a guest.
pub(crate) struct Reader(pub(crate) View);

impl Reader {
    pub(crate) fn new(snapshot: &Snapshot) -> Self {
        Self(View::new(snapshot, Arc::new(|| {})).unwrap())
    }

    pub(crate) fn page(&mut self, page: usize) -> *mut u8 {
        let piece = self.0.piece(page * PAGE).unwrap();
        piece.host.wrapping_add(page * PAGE - piece.offset)
    }

    pub(crate) fn word(&mut self, page: usize) -> &AtomicU64 {
        // SAFETY: the word is aligned and inside one of the view's pieces.
        unsafe { AtomicU64::from_ptr(self.page(page).cast()) }
    }

    /// Shows `snapshot`, and reads the first word of each page.
    pub(crate) fn words(&mut self, snapshot: &Snapshot) -> Vec<u64> {
        self.0.show(snapshot).unwrap();
        (0..snapshot.len() / PAGE)
            .map(|page| self.word(page).load(SeqCst))
            .collect()
    }
}

/// What a new view reads in `snapshot`.
pub(crate) fn seen(snapshot: &Snapshot) -> Vec<u64> {
    Reader::new(snapshot).words(snapshot)
}

#[track_caller]
pub(crate) fn assert_same(found: &[u64], expected: &[u64]) {
    assert_eq!(found.len(), expected.len());
    if let Some(page) = (0..found.len()).find(|&page| found[page] != expected[page]) {
        panic!("page {page} holds {}, not {}", found[page], expected[page]);
    }
}

/// Checks that a snapshot taken now equals the host's memory.
#[track_caller]
pub(crate) fn assert_exact(area: &Area) {
    assert_same(&seen(&snap(area)), &words(area));
}

#[track_caller]
pub(crate) fn eventually(mut condition: impl FnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(60);
    while !condition() {
        assert!(Instant::now() < deadline, "the condition never came true");
        thread::sleep(Duration::from_millis(2));
    }
}

/// A forked child that waits for [`Child::finish`] before it runs its body.
pub(crate) struct Child(libc::pid_t);

impl Child {
    pub(crate) fn fork(body: impl FnOnce()) -> Self {
        Self::fork_after(|| {}, body)
    }

    /// The child runs `first` before this returns.
    pub(crate) fn fork_after(first: impl FnOnce(), body: impl FnOnce()) -> Self {
        // SAFETY: the child runs only the closures, and leaves by `_exit`.
        let pid = unsafe { libc::fork() };
        assert!(pid >= 0);
        if pid == 0 {
            crate::injection::disarm();
            // SAFETY: these calls take no pointer.
            let stop = || unsafe {
                libc::prctl(libc::PR_SET_PDEATHSIG, libc::SIGKILL);
                libc::raise(libc::SIGSTOP)
            };
            let failed = catch_unwind(AssertUnwindSafe(|| (first(), stop(), body()))).is_err();
            // SAFETY: as above.
            unsafe { libc::_exit(failed.into()) };
        }
        let child = Self(pid);
        assert!(libc::WIFSTOPPED(child.wait()));
        child
    }

    fn wait(&self) -> i32 {
        let mut status = 0;
        // SAFETY: `status` is valid for writing.
        let outcome = unsafe { libc::waitpid(self.0, &raw mut status, libc::WUNTRACED) };
        assert_eq!(outcome, self.0);
        status
    }

    /// Lets the child run until it stops or ends, and returns its status.
    pub(crate) fn resume(&self) -> i32 {
        // SAFETY: the process is our child.
        unsafe { libc::kill(self.0, libc::SIGCONT) };
        self.wait()
    }

    pub(crate) fn finish(self) {
        assert_eq!(self.resume(), 0, "the child failed");
    }
}

pub(crate) fn mappings() -> usize {
    fs::read_to_string("/proc/self/maps")
        .unwrap()
        .lines()
        .count()
}

pub(crate) fn entries(directory: &str) -> Vec<std::path::PathBuf> {
    fs::read_dir(directory)
        .unwrap()
        .map(|entry| entry.unwrap().path())
        .collect()
}

pub(crate) fn limit(resource: libc::__rlimit_resource_t, value: u64) {
    let mut limit = libc::rlimit {
        rlim_cur: 0,
        rlim_max: 0,
    };
    // SAFETY: `limit` is valid for both calls.
    unsafe {
        libc::getrlimit(resource, &raw mut limit);
        limit.rlim_cur = value.min(limit.rlim_max);
        assert_eq!(libc::setrlimit(resource, &limit), 0);
    }
}

pub(crate) fn drop_privileges() {
    // SAFETY: these calls take no pointer.
    unsafe {
        assert!(libc::geteuid() != 0 || libc::setuid(65534) == 0);
        assert_eq!(libc::prctl(libc::PR_SET_DUMPABLE, 0), 0);
    }
    assert!(fs::File::open("/proc/self/pagemap").is_err());
}

/// Does what a daemon does as it starts.
pub(crate) fn close_all() {
    // SAFETY: tests use none of their descriptors after this.
    (3..200).for_each(|fd| _ = unsafe { libc::close(fd) });
}
