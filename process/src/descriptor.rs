//! Descriptors that notice when the program has closed them.
//!
//! A daemon closes every descriptor that it does not know, and its next file gets one of our
//! numbers. So each of ours can be recognized: one that we opened bears a tag, and any other is
//! known by its inode and its [witness](Descriptor::witnessed_by). A register by number tells one of
//! ours from a later one, and lets a forked child close them all. It has no lock.

use std::ffi::CStr;
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, IntoRawFd, OwnedFd, RawFd};
use std::ptr::null_mut;
use std::sync::Arc;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicI32, AtomicPtr, AtomicU64};
use std::{fmt, io};

use crate::fork::Generation;
use crate::heap_bypass::{self, HeapBypass};

const F_SETSIG: i32 = 10;
const F_GETSIG: i32 = 11;
/// The signal that an open file would send if it were asynchronous. No program can use this one.
const TAG: i32 = crate::signal::NUMBER;
/// The identity of a descriptor that bears the tag.
const TAGGED: u64 = 0;
/// Beside a whole heap, our descriptors lie from here on if they can. They are opened before
/// `main`, and the program expects the low numbers for itself.
const OUT_OF_THE_WAY: RawFd = 768;
/// Segment `n` of the register has this many entries, times `2^n`.
const FIRST_SEGMENT: usize = 64;

#[derive(Debug, Default)]
struct Entry {
    /// The serial number of the [`Descriptor`] that last got this number, or zero.
    owner: AtomicU64,
    identity: AtomicU64,
    /// The number and the serial number of its witness, or zeros.
    witness: (AtomicI32, AtomicU64),
    kept_in_children: AtomicBool,
}

static SEGMENTS: [AtomicPtr<Entry>; 26] = [const { AtomicPtr::new(null_mut()) }; 26];
static NEXT_SERIAL: AtomicU64 = AtomicU64::new(1);

fn segment(index: usize) -> &'static [Entry] {
    match SEGMENTS[index].load(Acquire) {
        first if first.is_null() => &[],
        // SAFETY: a segment has this many entries, and is never freed.
        first => unsafe { std::slice::from_raw_parts(first, FIRST_SEGMENT << index) },
    }
}

/// The segment of a number, and its place there.
fn locate(raw: RawFd) -> (usize, usize) {
    let number = raw.unsigned_abs() as usize + FIRST_SEGMENT;
    let index = (number / FIRST_SEGMENT).ilog2() as usize;
    (index, number - (FIRST_SEGMENT << index))
}

fn entry(raw: RawFd) -> &'static Entry {
    let (index, place) = locate(raw);
    if segment(index).is_empty() {
        let _bypass = HeapBypass::enter();
        let entries = (0..FIRST_SEGMENT << index).map(|_| Entry::default());
        let new = Vec::leak(entries.collect()).as_mut_ptr();
        // The loser of a race leaks its segment.
        let _ = SEGMENTS[index].compare_exchange(null_mut(), new, AcqRel, Acquire);
    }
    &segment(index)[place]
}

fn control(raw: RawFd, command: i32, argument: i32) -> i32 {
    // SAFETY: none of our commands takes a pointer.
    unsafe { libc::fcntl(raw, command, argument) }
}

/// Says whether the descriptor took the tag. An `O_PATH` one does not.
fn tag(raw: RawFd) -> bool {
    control(raw, F_SETSIG, TAG) == 0
}

fn inode(raw: RawFd) -> Option<u64> {
    // SAFETY: all zeros is a valid `stat`, which the kernel only fills in.
    let status = unsafe {
        let mut status: libc::stat = std::mem::zeroed();
        (libc::fstat(raw, &mut status) == 0).then_some(status)
    }?;
    Some((status.st_dev.wrapping_mul(0x9e37_79b9_7f4a_7c15) ^ status.st_ino).max(TAGGED + 1))
}

impl Entry {
    fn describes(&self, raw: RawFd) -> bool {
        match self.identity.load(Relaxed) {
            TAGGED => Descriptor::is_tagged(raw),
            identity => inode(raw) == Some(identity) && self.witness_holds(),
        }
    }

    fn witness_holds(&self) -> bool {
        let (raw, serial) = (self.witness.0.load(Relaxed), self.witness.1.load(Relaxed));
        serial == 0 || (entry(raw).owner.load(Acquire) == serial && entry(raw).describes(raw))
    }

    fn close(&self, raw: RawFd) {
        if self.describes(raw) {
            // SAFETY: the number is still ours. glibc's `close` would be a cancellation point.
            unsafe { libc::syscall(libc::SYS_close, raw) };
        }
    }
}

pub(crate) fn after_fork_in_child() {
    // Witnesses are tagged, and must outlast what they vouch for.
    close_all(|entry| entry.identity.load(Relaxed) != TAGGED);
    close_all(|entry| !entry.kept_in_children.load(Relaxed));
}

/// For a child that shares its parent's table.
pub(crate) fn disown_all() {
    ((0..SEGMENTS.len()).flat_map(segment)).for_each(|entry| entry.owner.store(0, Relaxed));
}

fn close_all(chosen: impl Fn(&Entry) -> bool) {
    for index in 0..SEGMENTS.len() {
        let first = (FIRST_SEGMENT << index) - FIRST_SEGMENT;
        for (number, entry) in (first..).zip(segment(index)) {
            if entry.owner.load(Relaxed) != 0 && chosen(entry) {
                entry.owner.store(0, Relaxed);
                entry.close(RawFd::try_from(number).unwrap_or(-1));
            }
        }
    }
}

/// The program has closed a descriptor of ours, or this is a forked child.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Lost;

impl fmt::Display for Lost {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(
            "the program has closed one of Orbit's descriptors: close unknown descriptors before \
             making an orbit, or make a new one afterwards",
        )
    }
}

impl std::error::Error for Lost {}

/// An owned descriptor that is never one of the standard three. A forked child closes it.
#[derive(Debug)]
pub struct Descriptor {
    raw: RawFd,
    serial: u64,
    entry: &'static Entry,
    witness: Option<Arc<Descriptor>>,
}

impl Descriptor {
    /// Takes over a descriptor that we opened ourselves, with close-on-exec. Its number may change.
    pub fn new(fd: OwnedFd) -> io::Result<Self> {
        match heap_bypass::is_installed() && fd.as_raw_fd() < OUT_OF_THE_WAY {
            true => Self::in_place(duplicate(fd.as_raw_fd())?),
            false => Self::in_place(fd),
        }
    }

    /// As [`Self::new`], but only the standard three numbers change. A move closes the old number,
    /// which would release the program's locks on the file.
    pub fn in_place(mut fd: OwnedFd) -> io::Result<Self> {
        // A daemon that closed its output may still print, and must not print into a file of ours.
        if fd.as_raw_fd() < 3 {
            fd = duplicate(fd.as_raw_fd())?;
        }
        let raw = fd.into_raw_fd();
        Ok(Self::register(raw, tag(raw)))
    }

    /// Takes over what a system call has just returned, or gives its error.
    ///
    /// # Safety
    /// Nobody else owns `raw`.
    pub unsafe fn from_result(raw: RawFd) -> io::Result<Self> {
        // SAFETY: as the caller promises.
        Self::new(unsafe { owned(raw) }?)
    }

    /// Makes a file in memory, of `len` bytes that take no room yet. The caller has checked
    /// `RLIMIT_FSIZE`, past which the kernel would raise SIGXFSZ.
    pub fn memory(name: &CStr, len: u64) -> io::Result<Self> {
        let flags = libc::MFD_CLOEXEC | libc::MFD_ALLOW_SEALING;
        // SAFETY: `name` is a C string, and the descriptor is new.
        let file = unsafe { Self::from_result(libc::memfd_create(name.as_ptr(), flags)) }?;
        // A program that closes a number twice may have put a file of its own there by now.
        // SAFETY: neither call takes a pointer.
        match unsafe {
            control(file.raw, libc::F_GET_SEALS, 0) == 0
                && libc::ftruncate(file.raw, len.cast_signed()) == 0
        } {
            true => Ok(file),
            false => Err(io::Error::last_os_error()),
        }
    }

    /// Duplicates a descriptor of the program's. The open file is shared, so it gets no tag.
    pub fn duplicate(raw: RawFd) -> io::Result<Self> {
        Ok(Self::register(duplicate(raw)?.into_raw_fd(), false))
    }

    /// Has a descriptor that could take no tag count as lost once `witness`, a tagged one, is.
    ///
    /// After `closefrom` a daemon may well open `/dev/null`, its log or its directory again, under
    /// the very number of our duplicate. Only the witness tells that from the duplicate.
    pub fn witnessed_by<E>(
        mut self,
        witness: impl FnOnce() -> Result<Arc<Self>, E>,
    ) -> Result<Self, E> {
        if self.entry.identity.load(Relaxed) != TAGGED {
            let witness = self.witness.insert(witness()?);
            self.entry.witness.0.store(witness.raw, Relaxed);
            self.entry.witness.1.store(witness.serial, Relaxed);
        }
        Ok(self)
    }

    fn register(raw: RawFd, tagged: bool) -> Self {
        // This installs the fork handlers.
        Generation::current();
        let serial = NEXT_SERIAL.fetch_add(1, Relaxed);
        let identity = if tagged { None } else { inode(raw) };
        let entry = entry(raw);
        entry.identity.store(identity.unwrap_or(TAGGED), Relaxed);
        entry.witness.1.store(0, Relaxed);
        entry.kept_in_children.store(false, Relaxed);
        entry.owner.store(serial, Release);
        Self {
            raw,
            serial,
            entry,
            witness: None,
        }
    }

    /// Leaves it open, and ours, in forked children.
    pub fn keep_in_children(&self) {
        self.entry.kept_in_children.store(true, Relaxed);
    }

    /// Whether `raw` is one of ours.
    pub fn is_ours(raw: RawFd) -> bool {
        let (index, place) = locate(raw);
        let known = |entry: &Entry| entry.owner.load(Acquire) != 0 && entry.describes(raw);
        raw >= 0 && segment(index).get(place).is_some_and(known)
    }

    /// Whether `raw` is open on a file that [`Self::new`] has taken over, or is a duplicate of one.
    pub fn is_tagged(raw: RawFd) -> bool {
        control(raw, F_GETSIG, 0) == TAG
    }

    /// The descriptor, if it is still ours. That takes one system call, and is true only for now.
    pub fn get(&self) -> Result<BorrowedFd<'_>, Lost> {
        let raw = self.unverified()?;
        // SAFETY: it is open and ours.
        let borrow = || unsafe { BorrowedFd::borrow_raw(raw) };
        self.entry.describes(raw).then(borrow).ok_or(Lost)
    }

    /// The number, unless another of ours has it now. It may be the program's, so this is only for
    /// a request that any other kind of file refuses.
    #[inline]
    pub fn unverified(&self) -> Result<RawFd, Lost> {
        let ours = self.entry.owner.load(Acquire) == self.serial;
        ours.then_some(self.raw).ok_or(Lost)
    }

    /// Takes it out of the register, and says whether it was still there.
    fn unregister(&self) -> bool {
        let owner = &self.entry.owner;
        owner
            .compare_exchange(self.serial, 0, AcqRel, Relaxed)
            .is_ok()
    }
}

impl Drop for Descriptor {
    fn drop(&mut self) {
        if self.unregister() {
            self.entry.close(self.raw);
        }
    }
}

/// Registers a descriptor of ours that another library's type owns and closes. Drop it first.
#[derive(Debug)]
pub struct Mark(Descriptor);

impl Mark {
    /// Marks a descriptor that was opened for us. A forked child closes it.
    pub fn new(raw: RawFd) -> Self {
        Self(Descriptor::register(raw, tag(raw)))
    }

    /// Whether the number is still ours. If not, its owner must be forgotten instead of dropped.
    pub fn holds(&self) -> bool {
        self.0.get().is_ok()
    }
}

impl Drop for Mark {
    fn drop(&mut self) {
        self.0.unregister();
    }
}

/// # Safety
/// `raw` is a new descriptor, or negative with the reason in `errno`.
unsafe fn owned(raw: RawFd) -> io::Result<OwnedFd> {
    match raw {
        ..0 => Err(io::Error::last_os_error()),
        // SAFETY: as the caller promises.
        _ => Ok(unsafe { OwnedFd::from_raw_fd(raw) }),
    }
}

fn duplicate(raw: RawFd) -> io::Result<OwnedFd> {
    // SAFETY: the duplicate is new.
    let from = |first| unsafe { owned(control(raw, libc::F_DUPFD_CLOEXEC, first)) };
    let high = heap_bypass::is_installed().then(|| from(OUT_OF_THE_WAY).ok());
    high.flatten().map_or_else(|| from(3), Ok)
}
