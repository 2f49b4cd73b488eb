//! The memory that a forked child gets besides the heap and the globals: stacks, and all from `mmap`.
//!
//! It reads the modules' constants in place, unless the parent could write or unload them.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::rc::Rc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use orbit_process::maps::{self, Mapped};

use orbit_syscalls::HostFile;

use super::Program;
use super::image::{SharedPart, merged, thread_pointer};
use crate::guest::abi;
use crate::os::{self, Mapping, copy_fragile, touched};
use crate::ranges::{overlap, size, without};
use crate::{Error, GIB, PAGE, Result, pages_of};

/// The most addresses that the private mappings may span. Each page of them is looked at.
const MOST_MAPPED: u64 = 64 * GIB;
/// How far the first thread's stack can grow at most, and how far it keeps from other mappings.
const STACK: (u64, u64) = (256 << 20, 1 << 20);
/// From this size on, mapping a file again is quicker than copying it.
const MAPPED_FROM: u64 = 128 << 10;
/// Below this size, copying zeros is quicker than asking which pages were touched.
const SPARSE_FROM: u64 = 4 * PAGE;

/// A mapping of this size may be what passes a limit. Smaller ones are summed up only at the end.
const CHECKED_FROM: u64 = 1 << 20;

/// How many modules the program started with. `dlclose` can unload only those after them.
static LASTING: AtomicUsize = AtomicUsize::new(0);

#[used]
#[unsafe(link_section = ".init_array")]
static COUNT_LASTING: extern "C" fn() = {
    extern "C" fn count() {
        super::modules::find_locked(|_| {
            LASTING.fetch_add(1, Relaxed);
            None::<()>
        });
    }
    count
};

/// What a caller knows of its program's memory.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Terms {
    /// The most bytes to copy.
    pub(crate) most_copied: u64,
    /// Whether glibc's allocator serves only Orbit.
    pub(crate) heap_is_malloc: bool,
    /// Whether some memory is known to be marked for a fork to wipe it or leave it out.
    pub(crate) has_marks: bool,
}

/// How a child has a mapping of its parent's.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Source {
    Anonymous,
    /// A copy of a private mapping of a file.
    File,
    Shared,
    /// It is Orbit's own, and is borrowed if the child ever looks at it.
    Left,
}

#[derive(Clone, Debug)]
pub(crate) struct Inherited {
    pub(crate) range: Range<u64>,
    pub(crate) protection: i32,
    pub(crate) source: Source,
}

/// The files that were opened to be mapped again. Closing one may have to wait, so that comes after the copying.
pub(crate) type Opened = Rc<RefCell<Files>>;

/// By path and inode.
type Files = BTreeMap<(String, u64), Option<HostFile>>;

/// The program's mappings, without Orbit's.
#[derive(Debug)]
pub(crate) struct Survey {
    terms: Terms,
    mappings: Vec<Mapped>,
    ours: Vec<Range<u64>>,
    opened: Opened,
}

/// What to do about each of them.
#[derive(Debug, Default)]
pub(super) struct Estate {
    /// Sorted by address.
    pub(super) all: Vec<Inherited>,
    pub(super) contents: Vec<Range<u64>>,
    pub(super) shared: Vec<SharedPart>,
    /// The anonymous memory that a hold may protect, since its holder does not write there.
    pub(super) protectable: Vec<Range<u64>>,
}

impl Survey {
    pub(crate) fn take(terms: Terms, opened: Opened) -> Result<Self> {
        let list = if terms.has_marks {
            maps::with_flags
        } else {
            maps::all
        };
        let (mappings, mut ours) = os::with_own_mappings(|ours| (list(), ours.to_vec()));
        let mappings = mappings.map_err(|error| Error::os("list the mappings in /proc", error))?;
        let others = orbit_snapshots::own_ranges().into_iter();
        let others = others.chain(orbit_process::own_threads().into_iter().map(|it| it.stack));
        ours.extend(others.map(|it| it.start as u64..it.end as u64));
        ours.push(abi::BASE..abi::TASK_END);
        Ok(Self {
            terms,
            mappings,
            ours,
            opened,
        })
    }

    pub(super) fn divide(mut self, program: &Program) -> Result<Estate> {
        let lasting = || program.modules.iter().take(LASTING.load(Relaxed));
        let constants = (program.constants.iter())
            .filter(|it| lasting().any(|module| module.span == it.module))
            .map(|it| it.range.clone());
        self.ours.extend(program.globals());
        let with_constants = merged(self.ours.iter().cloned().chain(constants).collect());
        let (ours, mut estate, mut below) = (merged(self.ours), Estate::default(), 0);
        let here = (&raw const below).addr() as u64;
        let locals = [pages_of(program.symbols.thread_block(thread_pointer()))];
        for mapping in &self.mappings {
            let floor = std::mem::replace(&mut below, mapping.range.end);
            let is_machinery = ["[v", "/memfd:orbit-", "anon_inode:kvm-"]
                .iter()
                .any(|prefix| mapping.name.starts_with(prefix));
            if is_machinery || mapping.protection == 0 || mapping.has("dc") {
                continue;
            }
            let covers = |it: Range<u64>| !overlap(&it, &mapping.range).is_empty();
            if mapping.shared && program.globals().any(covers) {
                return Err(Error::Unsupported(format!(
                    "a child cannot share the mapping at {:#x}, which lies over globals",
                    mapping.range.start
                )));
            }
            let may_change = mapping.allows(libc::PROT_WRITE);
            let left_out = if may_change { &ours } else { &with_constants };
            for mut range in without(&mapping.range, left_out) {
                let is_arena = is_arena_of_glibc(mapping);
                let source = match mapping {
                    _ if is_arena && self.terms.heap_is_malloc => Source::Left,
                    Mapped { shared: true, .. } => Source::Shared,
                    Mapped { inode: 0, .. } => Source::Anonymous,
                    _ => Source::File,
                };
                let source = estate.add(mapping, &range, source, &self.opened)?;
                let is_busy = is_arena || mapping.name == "[heap]" || range.contains(&here);
                if source == Source::Anonymous && mapping.allows(libc::PROT_WRITE) && !is_busy {
                    estate.protectable.extend(without(&range, &locals));
                }
                if mapping.name == "[stack]" {
                    let lowest = (range.end - stack_limit()).max(floor + STACK.1);
                    range.start = range.start.min(lowest);
                }
                estate.all.push(Inherited {
                    range,
                    protection: mapping.protection,
                    source,
                });
            }
            if size(&mapping.range) >= CHECKED_FROM {
                estate.check(self.terms)?;
            }
        }
        estate.check(self.terms)?;
        Ok(estate)
    }
}

impl Estate {
    /// Returns how the child really gets it.
    fn add(
        &mut self,
        mapping: &Mapped,
        range: &Range<u64>,
        source: Source,
        opened: &Opened,
    ) -> Result<Source> {
        let memory = match source {
            Source::Left => return Ok(source),
            Source::Shared => Mapping::duplicate(range).map_err(|error| {
                Error::Unsupported(format!(
                    "a child cannot share the mapping of {:?} at {:#x}: {error}",
                    mapping.name, range.start
                ))
            })?,
            Source::File => match map_again(mapping, range, &mut opened.borrow_mut()) {
                Some(memory) => memory,
                None => {
                    self.contents.push(range.clone());
                    return Ok(source);
                }
            },
            Source::Anonymous => {
                match size(range) {
                    _ if mapping.has("wf") => {}
                    ..SPARSE_FROM => self.contents.push(range.clone()),
                    SPARSE_FROM..=MOST_MAPPED => self.contents.extend(touched(range)),
                    _ => {}
                }
                return Ok(source);
            }
        };
        self.shared.push(SharedPart {
            range: range.clone(),
            writable: mapping.allows(libc::PROT_WRITE),
            memory,
        });
        Ok(Source::Shared)
    }

    /// The addresses that the image must have.
    pub(super) fn private(&self) -> impl Iterator<Item = Range<u64>> {
        let is_private = |it: &&Inherited| matches!(it.source, Source::Anonymous | Source::File);
        self.all
            .iter()
            .filter(is_private)
            .map(|it| it.range.clone())
    }

    fn check(&self, terms: Terms) -> Result<()> {
        let mapped = self.private().map(|it| size(&it)).sum::<u64>();
        let copied = self.contents.iter().map(size).sum::<u64>();
        let message = if mapped > MOST_MAPPED {
            format!(
                "its private mappings span more than {} GiB",
                MOST_MAPPED / GIB
            )
        } else if copied > terms.most_copied {
            format!(
                "more than {} MiB of private memory lie outside the heap, and would have to be \
                 copied: take that from malloc, or raise ORBIT_FORK_COPY_MIB",
                terms.most_copied >> 20
            )
        } else {
            return Ok(());
        };
        Err(Error::Refused {
            message: format!("this program cannot fork into an orbit: {message}"),
            errno: libc::ENOMEM,
        })
    }
}

fn stack_limit() -> u64 {
    let mut limit = libc::rlimit {
        rlim_cur: 0,
        rlim_max: 0,
    };
    // SAFETY: `limit` is a place for the answer.
    unsafe { libc::getrlimit(libc::RLIMIT_STACK, &mut limit) };
    crate::page_of(limit.rlim_cur.min(STACK.0))
}

/// Each of the heaps that glibc makes for threads is aligned, and says how much of it is mapped.
fn is_arena_of_glibc(mapping: &Mapped) -> bool {
    const ALIGNMENT: u64 = 64 << 20;
    let (start, mut header) = (mapping.range.start, [0_u64; 4]);
    mapping.is_anonymous()
        && start.is_multiple_of(ALIGNMENT)
        // SAFETY: the target is our array, which has this size.
        && unsafe { copy_fragile(start, header.as_mut_ptr() as u64, size_of_val(&header)) }
        && header[3] == size(&mapping.range)
        && (1..PAGE).contains(&(header[0] % ALIGNMENT))
}

/// Another mapping of a large file that is only read, if it can be found and no page was ever written.
fn map_again(mapping: &Mapped, range: &Range<u64>, opened: &mut Files) -> Option<Mapping> {
    const SWAPPED: u64 = 1 << 62;
    const PRESENT_AND_FROM_FILE: u64 = 5 << 61;
    if mapping.allows(libc::PROT_WRITE) || size(range) < MAPPED_FROM {
        return None;
    }
    let known = opened.entry((mapping.name.clone(), mapping.inode));
    let file = known
        .or_insert_with(|| HostFile::open(&mapping.name, mapping.inode))
        .as_ref()?;
    let pagemap = File::open("/proc/thread-self/pagemap").ok()?;
    let mut entries = [[0; 8]; 512];
    for start in range.clone().step_by(entries.len() * PAGE as usize) {
        let batch = overlap(range, &(start..start + entries.len() as u64 * PAGE));
        let entries = &mut entries[..(size(&batch) / PAGE) as usize];
        (pagemap.read_exact_at(entries.as_flattened_mut(), start / PAGE * 8)).ok()?;
        let is_written = |it: u64| it & SWAPPED != 0 || it & PRESENT_AND_FROM_FILE == 1 << 63;
        (!entries.iter().any(|it| is_written(u64::from_ne_bytes(*it)))).then_some(())?;
    }
    let memory = Mapping::sparse(size(range)).ok()?;
    let position = (mapping.offset + range.start - mapping.range.start).cast_signed();
    let mode = (libc::PROT_READ, libc::MAP_PRIVATE);
    memory
        .map_file(0..size(range), mode, file.get()?, position)
        .ok()?;
    Some(memory)
}
