//! The plain data that goes into an area and comes out of it.

use std::fmt;
use std::time::Duration;

/// How an area's snapshots are made.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Mode {
    /// Copy small areas and often-written pages; copy the rest on write.
    #[default]
    Auto,
    /// Always copy on write.
    Cow,
    /// Compare and copy at every snapshot. The host's mapping is never replaced, so this is the
    /// mode for memory that the kernel pins: io_uring fixed buffers, `O_DIRECT`, RDMA.
    Copy,
}

/// How written pages are found.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Tracker {
    /// Asynchronous userfaultfd write protection and `PAGEMAP_SCAN` (Linux 6.7).
    PagemapScan,
    /// Compare the host's private pages with the last snapshot.
    Compare,
}

impl fmt::Display for Tracker {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::PagemapScan => "PAGEMAP_SCAN with userfaultfd write protection",
            Self::Compare => "pagemap and comparison",
        })
    }
}

/// How to make an area.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Options {
    /// The area's first length, rounded up to whole pages.
    pub initial: usize,
    /// The length it can grow to, rounded up to whole GiB and to `initial`. The default is 64 GiB.
    pub reserve: usize,
    /// Where it starts, which must be a multiple of 1 GiB. By default the kernel chooses.
    pub address: Option<usize>,
    /// How its snapshots are made.
    pub mode: Mode,
    /// Whether the owner holds off all writers during calls. The engine only records this: the
    /// promise itself is made by calling [`Area::snapshot_quiet`](crate::Area::snapshot_quiet).
    pub exclusive: bool,
    /// Whether it is the program's heap, under an allocator that follows
    /// [`heap_bypass`](orbit_process::heap_bypass).
    /// A task that does not name such an area borrows from it, as from any other heap.
    pub heap: bool,
    /// Whether the owner's types keep the program from `mprotect` and `mmap` on the area. The
    /// quickest snapshots then do not check, which saves them their only system call.
    pub never_remapped: bool,
    /// The most memory that held snapshots may cost. The default is no limit.
    pub snapshot_limit: Option<usize>,
    /// Whether the background thaws it, where there is a hold on writers. That is the default.
    pub thaws_itself: bool,
    /// The tracker to use if the kernel has it. The default is [`tracker`](crate::tracker).
    pub tracker: Option<Tracker>,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            initial: 0,
            reserve: 64 << 30,
            address: None,
            mode: Mode::Auto,
            exclusive: false,
            heap: false,
            never_remapped: false,
            snapshot_limit: None,
            thaws_itself: true,
            tracker: None,
        }
    }
}

/// How to take one snapshot.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Take {
    /// Keep nothing for the next snapshot: write tracking stops, and a view that showed this
    /// snapshot drops its pages before it shows another.
    pub full: bool,
    /// Nobody writes the area until the snapshot is dropped, so a live area need not freeze.
    /// If somebody does, the snapshot may show the write.
    pub still: bool,
}

/// How the host's mapping relates to the area's file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum State {
    /// The host writes the file itself. Nothing is tracked or stored twice.
    Live,
    /// The file holds a snapshot, and the host's writes go to private pages.
    Frozen,
    /// The host has memory of its own, which each snapshot compares and copies.
    Copied,
}

impl State {
    pub(crate) fn of(mode: Mode, any_frozen: bool) -> Self {
        match (mode, any_frozen) {
            (Mode::Copy, _) => Self::Copied,
            (_, true) => Self::Frozen,
            (_, false) => Self::Live,
        }
    }
}

impl fmt::Display for State {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Live => "live",
            Self::Frozen => "frozen",
            Self::Copied => "copied",
        })
    }
}

/// Why an area is frozen.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Frozen {
    /// A call holds a snapshot.
    InUse = 1,
    /// It is thawing, or will once snapshots come less often.
    Thawing,
    /// It is so small that its snapshots are quicker this way.
    Small,
    /// A forked child reads it, or it was frozen for a fork and has had no snapshot since.
    Forked,
    /// The process has no hold on writers, so only a thaw that the program asks for is safe.
    NoHold,
    /// The hold on writers keeps failing, or the area cannot be remapped.
    Failed,
    /// The process has I/O that the hold does not stop: an io_uring under parking, or for the heap
    /// also pinned memory or a file that is open with `O_DIRECT`.
    DirectIo,
    /// The program has changed part of its mapping, as `mprotect` does.
    Altered,
    /// The process has no `/proc`, through which sleepers on futexes are found.
    NoProc,
    /// Orbit's own allocations come from it.
    OwnHeap,
}

impl fmt::Display for Frozen {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::InUse => "a call holds a snapshot",
            Self::Thawing => "its thaw is yet to end",
            Self::Small => "it is small, and quicker so",
            Self::Forked => "the process has forked",
            Self::NoHold => "the process has no hold on writers: see `orbit-vmm doctor`",
            Self::Failed => "holding its writers or remapping it keeps failing",
            Self::DirectIo => "the hold does not stop the process's direct I/O or io_uring",
            Self::Altered => "the program has changed part of its mapping, as mprotect does",
            Self::NoProc => "the process has no /proc",
            Self::OwnHeap => "Orbit's own allocations come from it",
        })
    }
}

/// An area's figures at one moment.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stats {
    /// The mode it was made with.
    pub mode: Mode,
    /// Its present state.
    pub state: State,
    /// Its length in bytes.
    pub len: usize,
    /// The pages that the last snapshot found changed.
    pub written_pages: usize,
    /// The versions that are held.
    pub versions: usize,
    /// The memory that counts against the snapshot limit.
    pub snapshot_bytes: usize,
    /// Why it is frozen, if it is.
    pub frozen: Option<Frozen>,
    /// The longest that one step of its last thaw under a hold kept writers waiting.
    pub longest_hold: Duration,
    /// The bytes that are known to be in huge pages.
    pub huge_bytes: usize,
}
