//! An orbit as an ELF core.
//!
//! It holds the orbit's own memory, its globals, the pages that it borrowed and the call's areas.
//! Code and constants stay in their files, as in the kernel's cores.

mod elf;
mod note;
mod store;

pub use note::{Note, NoteArea};

use std::fs::File;
use std::mem::ManuallyDrop;
use std::ops::Range;
use std::os::fd::{AsRawFd, FromRawFd};
use std::os::unix::{ffi::OsStringExt, fs::FileExt};

use orbit_guest_runtime::abi;
use orbit_process::Descriptor;

use super::protocol::{RegionKind, Registers};
use super::requests::auxv;
use crate::machine::{FIRST_THREAD, Machine, Space};
use crate::program::modules;
use crate::ranges::size;
use crate::{Error, PAGE, Result, page_of, pages_of};

const READ_WRITE: u32 = libc::PF_R | libc::PF_W;
const CHUNK: usize = 64 << 10;

pub(super) struct Core<'a> {
    space: &'a Space,
    note: Note,
    head: Vec<u8>,
    segments: Vec<(Range<u64>, u32)>,
}

impl<'a> Core<'a> {
    pub(super) fn plan(machine: &'a mut Machine, note: Note, in_call: bool) -> Result<Self> {
        let numbers: Vec<_> = machine.threads.all().map(|(number, _)| number).collect();
        let threads = numbers
            .into_iter()
            .map(|it| Ok((it, machine.registers_of(it)?)));
        let threads: Vec<_> = threads.collect::<Result<_>>()?;
        let stack_pointer = machine.registers_of(FIRST_THREAD)?.general[Registers::RSP];
        let space = &machine.space;
        let mut segments = Vec::new();
        for region in space.regions(in_call) {
            let Range { mut start, mut end } = region.range;
            match region.kind {
                RegionKind::Stack if (start + PAGE..end).contains(&stack_pointer) => {
                    start = page_of(stack_pointer) - PAGE;
                }
                RegionKind::Runtime if start == abi::REQUEST => {
                    end = pages_of(start..abi::ARGUMENT + space.argument_size())
                        .end
                        .min(end);
                }
                RegionKind::File if !region.writable => continue,
                RegionKind::Program | RegionKind::Scratch | RegionKind::Shared => continue,
                _ => {}
            }
            let flag = |set, flag| if set { flag } else { 0 };
            let flags = libc::PF_R
                | flag(region.writable, libc::PF_W)
                | flag(region.executable, libc::PF_X);
            segments.push((start..end, flags));
        }
        segments.extend(
            space
                .borrowed_pages()
                .iter()
                .map(|&page| (page..page + PAGE, READ_WRITE)),
        );
        let files = add_modules(space, &mut segments);

        segments.retain(|(range, _)| !range.is_empty());
        segments.sort_by_key(|(range, _)| (range.start, u64::MAX - range.end));
        segments.dedup_by(|(next, next_flags), (last, flags)| {
            let joins = next.start < last.end || next.start == last.end && next_flags == flags;
            if joins {
                last.end = last.end.max(next.end);
            }
            joins
        });
        let notes = elf::notes(&note, &threads, &auxv(&[libc::AT_SYSINFO_EHDR]), &files);
        Ok(Self {
            space,
            note,
            head: elf::head(&notes, &segments),
            segments,
        })
    }

    fn size(&self) -> u64 {
        self.head.len() as u64
            + self
                .segments
                .iter()
                .map(|(range, _)| size(range))
                .sum::<u64>()
    }

    /// Fills an empty file, and leaves holes for zeros. `go_on` is asked as it goes.
    pub(super) fn write(&self, file: &Descriptor, go_on: &dyn Fn() -> bool) -> Result<()> {
        let file = || {
            let fd = file.get()?;
            // SAFETY: the descriptor is ours for now, and is not closed through this handle.
            Ok::<_, Error>(ManuallyDrop::new(unsafe {
                File::from_raw_fd(fd.as_raw_fd())
            }))
        };
        let failed = |error| Error::os("write the core", error);
        // A pipe's reader could keep the orbit waiting.
        if !file()?.metadata().map_err(failed)?.is_file() {
            return Err(Error::Invalid("a core needs a regular file".into()));
        }
        file()?.set_len(self.size()).map_err(failed)?;
        file()?.write_all_at(&self.head, 0).map_err(failed)?;
        let mut offset = self.head.len() as u64;
        let (mut buffer, zeros) = (vec![0; CHUNK], vec![0; CHUNK]);
        for (range, _) in &self.segments {
            for start in range.clone().step_by(CHUNK) {
                if !go_on() {
                    return Err(Error::Cancelled);
                }
                let chunk = &mut buffer[..CHUNK.min((range.end - start) as usize)];
                for (page, bytes) in (start..)
                    .step_by(PAGE as usize)
                    .zip(chunk.chunks_mut(PAGE as usize))
                {
                    if !self.space.peek(page, bytes) {
                        bytes.fill(0);
                    }
                }
                if *chunk != zeros[..chunk.len()] {
                    file()?.write_all_at(chunk, offset).map_err(failed)?;
                }
                offset += chunk.len() as u64;
            }
        }
        Ok(())
    }
}

/// Adds what a debugger needs to find the modules, and lists their files.
fn add_modules(space: &Space, segments: &mut Vec<(Range<u64>, u32)>) -> Vec<elf::FileMapping> {
    let program = std::env::current_exe()
        .unwrap_or_default()
        .into_os_string()
        .into_vec();
    let (mut files, mut dynamic) = (Vec::new(), None);
    modules::find(|module| {
        let (span, is_program) = (module.span(), module.name().is_empty());
        let path = if is_program {
            &program[..]
        } else {
            module.name()
        };
        if is_program {
            dynamic = module.segment(libc::PT_DYNAMIC);
        }
        // The vDSO has no file. Of the others, the first page has the build id.
        let has_file = is_program || path.contains(&b'/');
        let kept = [
            Some(if has_file {
                span.start..span.start + 1
            } else {
                span
            }),
            module.segment(libc::PT_GNU_RELRO),
        ];
        segments.extend(
            kept.into_iter()
                .flatten()
                .map(|range| (pages_of(range), libc::PF_R)),
        );
        for (range, header) in module.loads().filter(|_| has_file && !path.is_empty()) {
            let range = pages_of(range.start..range.start + header.p_filesz);
            files.push((range, header.p_offset, path.to_vec()));
        }
        None::<()>
    });

    // The loader's list lies in host memory that the task need not have borrowed.
    const DT_DEBUG: u64 = 21;
    let mut keep = |address: u64, size: u64| {
        let range = pages_of(address.min(1 << 47)..address.min(1 << 47) + size);
        segments.push((range, READ_WRITE));
    };
    let entries = dynamic
        .unwrap_or_default()
        .step_by(16)
        .filter_map(|at| space.peek_value(at));
    let list = entries
        .filter(|[tag, _]: &[u64; 2]| *tag == DT_DEBUG)
        .map(|[_, list]| list)
        .next();
    let mut next = list
        .and_then(|list| space.peek_value::<[u64; 2]>(list))
        .map_or(0, |[_, first]| first);
    for _ in 0..4096 {
        let Some([_, name, _, after]) = space.peek_value::<[u64; 4]>(next) else {
            break;
        };
        keep(next, 64);
        keep(name, 512);
        next = after;
    }
    files
}
