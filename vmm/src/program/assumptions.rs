//! Checks, before the first orbit, that glibc is built as orbits assume.
//!
//! A version number alone refuses only what is known to be too old: a server should outlive an
//! upgrade of its distribution. Each probe reads through [`word_at`], so a wrong guess cannot fault.
//! What is merely missed in safety, such as the loader's counters, is not checked here.

use std::ffi::{CStr, c_char, c_void};
use std::mem::{MaybeUninit, offset_of};
use std::ptr::null_mut;

use super::glibc::{self, Version, word_at};
use super::image::thread_pointer;
use crate::guest::replacements::glibc_block_size;
use crate::guest::stdio::File;

const OLDEST: Version = Version(2, 34);
const NEWEST_TESTED: Version = Version(2, 43);

type AddressOf<'a> = &'a dyn Fn(&CStr) -> Option<u64>;

/// What the look-up of symbols has learnt of glibc.
pub(super) struct Findings<'a> {
    /// Finds a symbol of glibc's, unless that is not a shared library.
    pub(super) address_of: Option<AddressOf<'a>>,
    /// Whether its `malloc` is the program's.
    pub(super) allocates: bool,
    /// A function that a guest must not run, and that cannot be replaced.
    pub(super) unpatched: Option<&'static CStr>,
    pub(super) thread_sizes: Option<(u64, u64)>,
}

/// Why orbits cannot run on this glibc, with the remedy.
pub(super) fn refusal(findings: &Findings<'_>) -> Option<String> {
    let version = Version::current();
    let Some(address_of) = findings.address_of else {
        return Some("orbits cannot run with a static glibc: link it dynamically".into());
    };
    if version < OLDEST {
        return Some(format!(
            "orbits cannot run on glibc {version}: they need {OLDEST} or later"
        ));
    }
    let difference = if let Some(name) = findings.unpatched {
        &format!("its `{}` cannot be replaced", name.to_string_lossy())
    } else if findings.thread_sizes.and_then(thread_locals).is_none() {
        "it lays out thread-locals in another way"
    } else if streams().is_none() {
        "it lays out a `FILE` or its lock in another way"
    } else if findings.allocates && blocks(address_of).is_none() {
        "its `malloc` records sizes in another way"
    } else if !keeps_the_signal() {
        "it does not keep signal 33 for itself"
    } else {
        return None;
    };
    Some(format!(
        "orbits cannot run on this glibc {version}, because {difference}: use a newer Orbit, or a \
         distribution's glibc from {OLDEST} to {NEWEST_TESTED}"
    ))
}

/// What a user should know of a glibc that is not refused.
pub(super) fn warnings(has_thread_lists: bool) -> Vec<String> {
    let (version, mut all) = (Version::current(), Vec::new());
    if version > NEWEST_TESTED {
        all.push(format!(
            "glibc {version} passes Orbit's checks, but the newest that was tested is \
             {NEWEST_TESTED}: run Orbit's tests on it, or use a newer Orbit"
        ));
    }
    if !has_thread_lists {
        all.push(format!(
            "tasks cannot start threads, because glibc {version} lists them in an unknown way: use \
             a newer Orbit"
        ));
    }
    all
}

/// One block holds the static thread-locals and the descriptor, whose second word leads to a vector
/// of pairs, with their number before it.
fn thread_locals((all, descriptor): (u64, u64)) -> Option<()> {
    let pointer = thread_pointer();
    let block = glibc::thread_block(pointer, (all, descriptor));
    let own = glibc::own_thread_locals()?;
    (block.start <= own.start && own.end <= pointer && descriptor >= 64).then_some(())?;
    let vector = word_at(pointer + 8)?;
    let count = word_at(vector.wrapping_sub(16)).filter(|count| *count < 1 << 15)?;
    word_at(vector + 16 * count + 8)?;
    ((1..=count).any(|index| word_at(vector + 16 * index) == Some(own.start))).then_some(())
}

/// A stream's lock follows it, is zeros while free, and has its holder in its second word.
///
/// A stream in memory is on no list, so this waits for no other thread.
fn streams() -> Option<()> {
    unsafe extern "C" {
        fn flockfile(file: *mut libc::FILE);
        fn funlockfile(file: *mut libc::FILE);
    }
    let (mut text, mut size) = (null_mut::<c_char>(), 0);
    // SAFETY: both places outlive the stream.
    let file = unsafe { libc::open_memstream(&mut text, &mut size) };
    if file.is_null() {
        // That is a lack of memory, which making the orbit will report.
        return Some(());
    }
    let field = |offset: usize| word_at(file as u64 + offset as u64);
    let lock = field(offset_of!(File, lock)).unwrap_or(0);
    let words = || word_at(lock).zip(word_at(lock.wrapping_add(8)));
    // SAFETY: the stream is open, and is ours alone.
    let held = unsafe {
        libc::fputc(0, file);
        flockfile(file);
        let held = words();
        funlockfile(file);
        held
    };
    let is_known = field(0).is_some_and(|flags| flags as u32 >> 16 == File::MAGIC)
        && field(offset_of!(File, write_base)).map(|base| base.wrapping_add(1))
            == field(offset_of!(File, write_next))
        && File::is_own_lock(file as u64, lock)
        && held.is_some_and(|(_, holder)| holder == thread_pointer())
        && words() == Some((0, 0));
    // SAFETY: neither is used again, and the stream took its text from `malloc`.
    unsafe {
        libc::fclose(file);
        libc::free(text.cast());
    }
    is_known.then_some(())
}

/// A guest reads the size of the host's blocks from the word before them.
fn blocks(address_of: AddressOf<'_>) -> Option<()> {
    type Size = unsafe extern "C" fn(*mut c_void) -> usize;
    // SAFETY: the function has this type, and the block is glibc's until it is freed.
    unsafe {
        let size_of_block = std::mem::transmute::<u64, Size>(address_of(c"malloc_usable_size")?);
        let agrees = |size| {
            let block = libc::malloc(size);
            let read = word_at((block as u64).wrapping_sub(8));
            let read = read.map(|header| glibc_block_size(block as usize, header as usize));
            let agrees = block.is_null() || read == Some(size_of_block(block));
            libc::free(block);
            agrees
        };
        [1, 100, 3000].into_iter().all(agrees).then_some(())
    }
}

fn keeps_the_signal() -> bool {
    let mut set = MaybeUninit::uninit();
    // SAFETY: the first call fills the set.
    unsafe {
        libc::sigfillset(set.as_mut_ptr());
        libc::sigismember(set.as_ptr(), orbit_process::signal::NUMBER) != 1
    }
}
