//! The copy of the host's globals and thread-locals that every life of an orbit starts from.
//!
//! The copy is a memfd, which the guest maps privately. A restart drops the private pages.

use std::ops::Range;
use std::sync::Arc;

use orbit_guest_runtime::abi;
use orbit_process::{Descriptor, fork};

use super::{Copying, Inherited, NewThread, Patch, Program, Setup, Survey, Symbols, modules};
use crate::os::{Mapping, touched, wiped};
use crate::ranges::{overlap, size};
use crate::{Error, Result, pages_of};

/// Below this size, copying zeros is quicker than asking which pages were touched.
pub(super) const SPARSE_FROM: u64 = 256 << 10;

/// Addresses of the guest, and where they are in the image.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Part {
    pub(crate) range: Range<u64>,
    pub(crate) offset: u64,
}

/// A shared mapping of the host that stays shared, on request.
#[derive(Debug)]
pub(crate) struct SharedPart {
    pub(crate) range: Range<u64>,
    pub(crate) writable: bool,
    /// Our own mapping of it, so that the guest cannot reach what the host puts there later.
    pub(crate) memory: Mapping,
}

/// The file of an image that another thread will map, so that the creator need not wait for it.
#[derive(Debug)]
pub(crate) struct Unmapped {
    file: Descriptor,
    size: u64,
}

#[derive(Debug)]
pub(crate) struct Image<Memory = Mapping> {
    pub(crate) program: Arc<Program>,
    pub(crate) memory: Memory,
    /// Sorted by address.
    pub(crate) parts: Vec<Part>,
    /// The addresses whose contents were copied, sorted. The rest takes no memory until it is touched.
    pub(crate) copied: Vec<Range<u64>>,
    /// Those, and the pages that were patched. All others are zeros.
    written: Vec<Range<u64>>,
    pub(crate) shared: Vec<SharedPart>,
    pub(crate) thread_pointer: u64,
    /// Makes that thread the only one that glibc knows.
    pub(crate) thread_lists: Vec<Patch>,
    /// Whether it holds all private memory.
    pub(crate) whole: bool,
    /// A forked child's mappings, sorted, besides the modules.
    pub(crate) inherited: Option<Vec<Inherited>>,
    /// Whether it holds only thread-locals, so that globals are borrowed.
    pub(crate) lazy: bool,
    /// What a new thread's thread-locals are good for.
    pub(crate) setup: Setup,
}

impl Image<Unmapped> {
    /// Copies the globals and this thread's thread-locals, or with `whole` all private memory.
    /// `thread` takes this thread's place.
    pub(crate) fn capture(whole: bool, thread: Option<&NewThread>) -> Result<Self> {
        // This takes a lock of the loader's that comes before those below.
        Symbols::get();
        fork::without_forks(|| Self::capture_by(whole, thread, |copying| copying.copy()))
    }

    /// The image of a fresh orbit.
    pub(crate) fn lazy() -> Result<Self> {
        let (thread, plan) = (
            NewThread::current()?,
            Plan {
                lazy: true,
                ..Plan::default()
            },
        );
        fork::without_forks(|| plan.finish(false, Some(&thread), |_| Ok(())))
    }

    /// The same with `copy` to fill it, for a caller that holds off forks and has made an image before.
    pub(crate) fn capture_by(
        whole: bool,
        thread: Option<&NewThread>,
        copy: impl FnOnce(&mut Copying<'_>) -> Result<()>,
    ) -> Result<Self> {
        let mut plan = Plan::default();
        if whole {
            plan.add_all_memory()?;
        }
        plan.finish(whole, thread, copy)
    }

    /// A forked child's, on the same terms.
    pub(crate) fn of_child(
        survey: Survey,
        copy: impl FnOnce(&mut Copying<'_>) -> Result<()>,
    ) -> Result<Self> {
        let plan = Plan {
            survey: Some(survey),
            ..Plan::default()
        };
        plan.finish(true, None, copy)
    }

    pub(crate) fn map(self) -> Result<Image> {
        Ok(Image {
            memory: Mapping::private(self.memory.file.get()?, self.memory.size)?,
            program: self.program,
            parts: self.parts,
            copied: self.copied,
            written: self.written,
            shared: self.shared,
            thread_pointer: self.thread_pointer,
            thread_lists: self.thread_lists,
            whole: self.whole,
            inherited: self.inherited,
            lazy: self.lazy,
            setup: self.setup,
        })
    }
}

impl<Memory> Image<Memory> {
    pub(crate) fn copied_bytes(&self) -> u64 {
        self.copied.iter().map(size).sum()
    }
}

impl Image {
    /// The addresses around `address` that are all blank or all not, and which.
    pub(crate) fn blank_around(&self, address: u64) -> (Range<u64>, bool) {
        let index = self.written.partition_point(|run| run.end <= address);
        let next = self
            .written
            .get(index)
            .cloned()
            .unwrap_or(u64::MAX..u64::MAX);
        let start = self.written[..index].last().map_or(0, |run| run.end);
        match next.contains(&address) {
            true => (next, false),
            false => (start..next.start, true),
        }
    }

    /// Takes the contents of an image with the same parts, and keeps its addresses in the host.
    pub(crate) fn absorb(&mut self, newer: Self) -> Result<()> {
        (self.thread_pointer, self.copied) = (newer.thread_pointer, newer.copied);
        self.written = newer.written;
        self.memory.absorb(0, newer.memory)
    }

    pub(crate) fn part_at(&self, address: u64) -> Option<&Part> {
        part_at(&self.parts, address)
    }
}

pub(super) fn part_at(parts: &[Part], address: u64) -> Option<&Part> {
    let index = parts.partition_point(|part| part.range.end <= address);
    parts
        .get(index)
        .filter(|part| part.range.contains(&address))
}

#[derive(Default)]
struct Plan {
    survey: Option<Survey>,
    lazy: bool,
    /// What the guest will have.
    ranges: Vec<Range<u64>>,
    /// What must be copied. The rest is zeros.
    contents: Vec<Range<u64>>,
    /// What reads as zeros all the same, as in a forked child.
    wiped: Vec<Range<u64>>,
    shared: Vec<SharedPart>,
}

impl Plan {
    fn add(&mut self, range: Range<u64>, anonymous: bool) {
        if anonymous && size(&range) >= SPARSE_FROM {
            self.contents.extend(touched(&range));
        } else {
            self.contents.push(range.clone());
        }
        self.ranges.push(range);
    }

    fn add_all_memory(&mut self) -> Result<()> {
        let mappings = orbit_process::maps::with_flags()
            .map_err(|error| Error::os("read /proc/self/smaps", error))?;
        let areas = orbit_snapshots::own_ranges();
        for mapping in mappings {
            let (range, writable) = (mapping.range.clone(), mapping.allows(libc::PROT_WRITE));
            let in_area = areas
                .iter()
                .any(|area| area.contains(&(range.start as usize)));
            if mapping.has("wf") && writable {
                self.ranges.push(range.clone());
                self.wiped.push(range.clone());
            }
            // A forked child would not get its contents, or it is a device or a mere reservation.
            let has = |flag| mapping.has(flag);
            let left_out = ["dc", "wf", "io", "pf"].into_iter().any(has) || has("dd") && has("nr");
            if in_area || left_out || !mapping.allows(libc::PROT_READ) {
                continue;
            }
            if mapping.shared {
                // It fails if another thread has just unmapped it.
                let memory = Mapping::duplicate(&range).ok();
                self.shared.extend(memory.map(|memory| SharedPart {
                    range,
                    writable,
                    memory,
                }));
            } else if writable {
                self.add(range, mapping.is_anonymous());
            }
        }
        Ok(())
    }

    fn finish(
        self,
        whole: bool,
        thread: Option<&NewThread>,
        copy: impl FnOnce(&mut Copying<'_>) -> Result<()>,
    ) -> Result<Image<Unmapped>> {
        // `std` must not be caught setting up its buffer.
        let _ = std::io::stdout();
        let captured = Program::with_current(|program| self.capture(program, whole, thread, copy));
        captured.unwrap_or_else(|| Err(Error::Unsupported("the loader lists no modules".into())))
    }

    /// Adds the calling thread's thread-locals. Returns its pointer, and the patches that they need.
    fn add_this_thread(&mut self, symbols: &Symbols) -> (u64, Vec<Patch>) {
        let pointer = thread_pointer();
        self.add(pages_of(symbols.thread_block(pointer)), false);
        modules::find_locked(|module| {
            (module.thread_locals()).inspect(|range| self.add(pages_of(range.clone()), false));
            None::<()>
        });
        (pointer, move_thread_vector(pointer).into())
    }

    fn capture(
        mut self,
        program: Arc<Program>,
        whole: bool,
        thread: Option<&NewThread>,
        copy: impl FnOnce(&mut Copying<'_>) -> Result<()>,
    ) -> Result<Image<Unmapped>> {
        let lazy = self.lazy;
        let (mut inherited, mut protectable) = (None, Vec::new());
        if let Some(survey) = self.survey.take() {
            let estate = survey.divide(&program)?;
            self.ranges.extend(estate.private());
            (self.contents, self.shared) = (estate.contents, estate.shared);
            (inherited, protectable) = (Some(estate.all), estate.protectable);
        }
        for globals in program.globals.iter().filter(|_| !lazy) {
            let split = globals.zeroed_from.max(globals.range.start);
            self.add(globals.range.start..split, false);
            self.add(split..globals.range.end, true);
            if !whole || inherited.is_some() {
                self.wiped
                    .extend(wiped::in_data(&(split..globals.range.end)));
            }
        }
        let (thread_pointer, of_thread) = match thread {
            Some(thread) => (thread.pointer, thread.contents.clone()),
            None => self.add_this_thread(program.symbols),
        };
        (self.ranges).extend(of_thread.iter().map(|patch| pages_of(patch.range())));

        let mut total = 0;
        let parts: Vec<Part> = (merged(self.ranges).into_iter())
            .map(|range| {
                total += size(&range);
                Part {
                    offset: total - size(&range),
                    range,
                }
            })
            .collect();
        let file = create_file(total)?;
        let mut copying = Copying::new(&file, &parts, &program, self.contents);
        copying.protect_too(protectable);
        copy(&mut copying)?;
        self.wiped
            .iter()
            .try_for_each(|range| copying.wipe(range))?;
        let lists = program.symbols.thread_lists;
        let thread_lists = lists.map_or_else(Vec::new, |it| it.with_only(thread_pointer));
        let mut written = Vec::new();
        for patch in (of_thread
            .iter()
            .chain(program.patches_for(inherited.is_some())))
        .chain(&thread_lists)
        {
            written.push(pages_of(patch.range()));
            copying.write_bytes(patch.address, &patch.bytes)?;
        }
        let copied = copying.into_contents();
        written.extend(copied.iter().cloned().map(pages_of));
        let memory = Unmapped { file, size: total };
        Ok(Image {
            program,
            memory,
            parts,
            copied,
            written: merged(written),
            shared: self.shared,
            thread_pointer,
            thread_lists,
            whole,
            inherited,
            lazy,
            setup: thread.map(|thread| thread.setup).unwrap_or_default(),
        })
    }
}

pub(super) fn merged(mut ranges: Vec<Range<u64>>) -> Vec<Range<u64>> {
    ranges.retain(|range| !range.is_empty());
    ranges.sort_by_key(|range| range.start);
    ranges.dedup_by(|next, last| {
        let joins = next.start == last.end || !overlap(next, last).is_empty();
        if joins {
            last.end = last.end.max(next.end);
        }
        joins
    });
    ranges
}

pub(super) fn thread_pointer() -> u64 {
    let pointer;
    // SAFETY: the x86-64 ABI keeps the thread pointer in the first word that it points to.
    unsafe { std::arch::asm!("mov {}, fs:0", out(reg) pointer, options(nostack, readonly)) };
    pointer
}

/// Gives the guest its own copy of glibc's vector of thread-local blocks. The host's is on the heap,
/// and is freed when this thread ends.
pub(super) fn move_thread_vector(thread_pointer: u64) -> [Patch; 2] {
    const ENTRY: usize = 16;
    // SAFETY: the descriptor's second word points at entry 0. Entry -1 holds the number of entries
    // after entry 0, and only this thread changes the vector.
    let bytes = unsafe {
        let first = (thread_pointer as *const *const u8)
            .add(1)
            .read()
            .sub(ENTRY);
        std::slice::from_raw_parts(first, (first.cast::<usize>().read() + 2) * ENTRY).to_vec()
    };
    let pointer = (abi::THREAD_VECTOR + ENTRY as u64).to_le_bytes().to_vec();
    [
        Patch {
            address: abi::THREAD_VECTOR,
            bytes,
        },
        Patch {
            address: thread_pointer + 8,
            bytes: pointer,
        },
    ]
}

fn create_file(size: u64) -> Result<Descriptor> {
    let what = "the size of the orbit's globals, which `ulimit -f` bounds,";
    crate::os::check_file_size(what, size)?;
    Descriptor::memory(c"orbit-globals", size)
        .map_err(|error| Error::os("create a memfd for the orbit's globals", error))
}
