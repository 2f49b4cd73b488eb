//! What glibc does not publish about itself, and orbits need.

use std::{cell::Cell, ffi::CStr, fmt, hint::black_box, ops::Range};

use super::{Patch, modules};
use crate::PAGE;
use crate::os::copy_fragile;
use crate::ranges::size;

/// The first two numbers of a version.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Version(pub(super) u32, pub(super) u32);

impl Version {
    pub(super) fn current() -> Self {
        // SAFETY: glibc returns a constant string.
        let text = unsafe { CStr::from_ptr(libc::gnu_get_libc_version()) }.to_string_lossy();
        let mut numbers = (text.split(|c: char| !c.is_ascii_digit())).flat_map(str::parse);
        Self(numbers.next().unwrap_or(0), numbers.next().unwrap_or(0))
    }
}

impl fmt::Display for Version {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{}", self.0, self.1)
    }
}

/// The sizes of `malloc`'s records. If they are wrong the records are not found, and the host's
/// allocations only look like changes to what a task has read.
struct MallocSizes {
    /// The part of an arena before its bins, and all of it.
    before_bins: u64,
    arena: u64,
    /// A thread's cache of blocks.
    cache: u64,
}

impl MallocSizes {
    fn current() -> Self {
        // 2.42 also caches large blocks, and 2.43 has no fast bins.
        let version = Version::current();
        let before_bins = if version < Version(2, 43) { 112 } else { 24 };
        Self {
            before_bins,
            arena: before_bins + 2088,
            cache: if version < Version(2, 42) { 640 } else { 760 },
        }
    }
}

/// Finds the state of `malloc`'s main arena in glibc's `data`. Every allocation may change it, and no
/// task reads it. An empty bin is two pointers to 16 bytes before itself, and the last is never used.
pub(super) fn malloc_state(data: &Range<u64>) -> Option<Range<u64>> {
    let sizes = MallocSizes::current();
    let mut words = vec![0_u64; size(data) as usize / 8];
    // SAFETY: the target is our buffer, which has this size.
    unsafe { copy_fragile(data.start, words.as_mut_ptr() as u64, words.len() * 8) }.then_some(())?;
    let pairs = (data.start..).step_by(8).zip(words.windows(2));
    let empty = pairs.filter(|(at, pair)| **pair == [at - 16; 2]);
    let bins: Vec<u64> = empty.map(|(at, _)| at).collect();
    let first = bins.last()?.checked_sub(126 * 16)?;
    let start = first - sizes.before_bins;
    let in_place = |at: &u64| *at >= first && (at - first).is_multiple_of(16);
    (bins.len() > 1 && bins.iter().all(in_place)).then_some(start..start + sizes.arena)
}

pub(super) fn word_at(address: u64) -> Option<u64> {
    let mut word = 0_u64;
    // SAFETY: the target is our word.
    unsafe { copy_fragile(address, (&raw mut word) as u64, 8) }.then_some(word)
}

/// glibc's own thread-locals in the calling thread.
pub(super) fn own_thread_locals() -> Option<Range<u64>> {
    // SAFETY: it has no preconditions.
    let errno = unsafe { libc::__errno_location() } as u64;
    modules::find(|it| it.thread_locals().filter(|it| it.contains(&errno)))
}

/// The calling thread's cache of blocks, and its arena unless that is the main one. Each shares a page
/// with the thread's first allocations. A range is empty if it cannot be found.
pub(crate) fn malloc_state_of_thread() -> [Range<u64>; 2] {
    const HEAP_ALIGNMENT: u64 = 64 << 20;
    thread_local!(static FOUND: Cell<Option<[(u64, u64); 2]>> = const { Cell::new(None) });
    let found = FOUND.get().unwrap_or_else(|| {
        // A thread has neither before it has allocated and freed.
        drop(black_box(Box::new(0_u8)));
        let (sizes, locals) = (MallocSizes::current(), own_thread_locals());
        let words = locals.into_iter().flatten().step_by(8).filter_map(word_at);
        let pointers: Vec<u64> = words.filter(|it| *it > 16 && it % 16 == 0).collect();
        // A block follows its size, and an arena follows a pointer to itself at its heap's start.
        let chunks = sizes.cache + 8..=sizes.cache + 40;
        let is_cache = |it: &&u64| word_at(**it - 8).is_some_and(|it| chunks.contains(&(it & !7)));
        let is_arena = |it: &&u64| word_at(**it - **it % HEAP_ALIGNMENT) == Some(**it);
        let found = [
            (pointers.iter().find(is_cache), sizes.cache),
            (pointers.iter().find(is_arena), sizes.arena),
        ];
        found.map(|(start, size)| start.map_or((0, 0), |start| (*start, start + size)))
    });
    FOUND.set(Some(found));
    found.map(|(start, end)| start..end)
}

/// All that lies around a thread's pointer: its descriptor, its static thread-locals with the room
/// for later ones, and from 2.41 on its `rseq` record. `sizes` are from [`thread_sizes`].
pub(super) fn thread_block(pointer: u64, (all, descriptor): (u64, u64)) -> Range<u64> {
    (pointer + descriptor).saturating_sub(all)..pointer + descriptor
}

/// The bytes in a thread's static thread-locals with its descriptor, and in the descriptor alone.
pub(super) fn thread_sizes() -> Option<(u64, u64)> {
    let (mut all, mut align) = (0_u64, 0_u64);
    // SAFETY: the names are C strings. glibc gives them these types, for debuggers and sanitizers.
    unsafe {
        let find = |name: &CStr| {
            let found = libc::dlsym(libc::RTLD_DEFAULT, name.as_ptr());
            (!found.is_null()).then_some(found)
        };
        let ask: unsafe extern "C" fn(&mut u64, &mut u64) =
            std::mem::transmute(find(c"_dl_get_tls_static_info")?);
        ask(&mut all, &mut align);
        let descriptor = find(c"_thread_db_sizeof_pthread")?.cast::<u32>().read();
        Some((all, descriptor.into()))
    }
}

/// Where glibc lists its threads and their spare stacks. All of those are the host's, and a task that
/// starts a thread must neither link it to them nor take one over.
#[derive(Clone, Copy, Debug)]
pub(super) struct ThreadLists {
    /// The heads of three lists: threads on glibc's stacks, those on their own, and spare stacks.
    /// The size of those stacks, a word for an operation under way and a lock follow.
    heads: u64,
    /// The offset of a thread's place in a list, from its pointer.
    link: u64,
}

impl ThreadLists {
    /// glibc 2.34 and later tell debuggers where the first two lists are.
    pub(super) fn find(address_of: impl Fn(&CStr) -> Option<u64>) -> Option<Self> {
        // Each field is described by three 32-bit numbers, of which the last is its offset.
        let offset = |name| Some(word_at(address_of(name)? + 4)? >> 32);
        let loader = word_at(address_of(c"__nptl_rtld_global")?)?;
        let used = offset(c"_thread_db_rtld_global__dl_stack_used")?;
        let (heads, link) = (loader + used, offset(c"_thread_db_pthread_list")?);
        // The rest is not published. Other threads may change it, but never to anything else.
        let word = |index: u64| word_at(heads + 8 * index);
        let is_known = offset(c"_thread_db_rtld_global__dl_stack_user")? == used + 16
            && (4..6).all(|index| word(index).is_some_and(|it| it >= PAGE && it % 8 == 0))
            && word(6)?.is_multiple_of(PAGE)
            && word(8)? as u32 <= 2;
        is_known.then_some(Self { heads, link })
    }

    /// Leaves the lists with the thread at `pointer` alone, as a process's first thread is.
    pub(super) fn with_only(self, pointer: u64) -> Vec<Patch> {
        let ([used, user, spare], link) =
            ([0, 16, 32].map(|at| self.heads + at), pointer + self.link);
        let patch = |address, words: &[u64], more: &[u8]| Patch {
            address,
            bytes: [zerocopy::IntoBytes::as_bytes(words), more].concat(),
        };
        vec![
            patch(used, &[used, used, link, link, spare, spare, 0, 0], &[0; 4]),
            patch(link, &[user, user], &[]),
        ]
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::program::Program;

    /// An arena ends with its count of threads, its size and its greatest size.
    fn assert_is_arena(range: &Range<u64>) {
        let [threads, size, greatest] = [24, 16, 8].map(|back| word_at(range.end - back).unwrap());
        assert!((1..1 << 16).contains(&threads), "{threads} in {range:x?}");
        assert!(size >= PAGE && greatest >= PAGE, "{size}, {greatest}");
    }

    #[test]
    fn the_state_of_malloc_is_found() {
        crate::program::Symbols::get();
        let find = || Program::with_current(|program| program.malloc_state.clone());
        let main = orbit_process::fork::without_forks(find);
        assert_is_arena(&main.flatten().unwrap());

        let [cache, arena] = malloc_state_of_thread();
        // A thread may be given the main arena.
        if !arena.is_empty() {
            assert_is_arena(&arena);
        }
        // The largest size that every version caches is the last of them to be listed.
        let block = black_box(Box::new([0_u8; 1032]));
        let address = block.as_ptr() as u64;
        drop(block);
        assert!(cache.step_by(8).any(|at| word_at(at) == Some(address)));
    }
}
