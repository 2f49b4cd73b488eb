//! An x86-64 program or library, read from its file.

use std::fs;
use std::ops::Range;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use object::elf::{PF_R, PF_X, PT_INTERP, PT_LOAD, PT_NOTE};
use object::read::elf::{ElfFile64, ProgramHeader};
use object::{Architecture, LittleEndian as LE, Object, ObjectSymbol};
use orbit_vmm_core::control::run_plan::fingerprint;

pub(super) struct Elf(Vec<u8>);

impl Elf {
    pub(super) fn read(path: &Path) -> Result<Self> {
        let cannot_read = || format!("cannot read {path:?}");
        let is_file = fs::metadata(path).with_context(cannot_read)?.is_file();
        ensure!(is_file, "{path:?} is not a file");
        let bytes = fs::read(path).with_context(cannot_read)?;
        let file = ElfFile64::<LE>::parse(&bytes[..]);
        ensure!(
            file.is_ok_and(|file| file.architecture() == Architecture::X86_64),
            "{path:?} is not a program or a library for x86-64"
        );
        Ok(Self(bytes))
    }

    pub(super) fn file(&self) -> ElfFile64<'_, LE> {
        ElfFile64::parse(&self.0[..]).expect("it was parsed when it was read")
    }

    pub(super) fn exports(&self, name: &str) -> bool {
        (self.file().dynamic_symbols()).any(|it| !it.is_undefined() && it.name() == Ok(name))
    }

    pub(super) fn has_loader(&self) -> bool {
        (self.file().elf_program_headers().iter()).any(|it| it.p_type(LE) == PT_INTERP)
    }

    /// Whether one segment with these flags holds all of `range`.
    fn maps(&self, range: Range<u64>, flags: u32) -> bool {
        self.file().elf_program_headers().iter().any(|it| {
            let (start, end) = (
                it.p_vaddr(LE),
                it.p_vaddr(LE).saturating_add(it.p_filesz(LE)),
            );
            let holds = start <= range.start && range.end <= end;
            it.p_type(LE) == PT_LOAD && it.p_flags(LE) & flags == flags && holds
        })
    }

    pub(super) fn is_code(&self, range: &Range<u64>) -> bool {
        !range.is_empty() && self.maps(range.clone(), PF_X)
    }

    /// What the library will compute from this module in memory.
    pub(super) fn fingerprint(&self) -> u64 {
        let headers = self.file().elf_program_headers();
        let notes = headers.iter().filter(|it| {
            let range = it.p_vaddr(LE)..it.p_vaddr(LE).saturating_add(it.p_filesz(LE));
            it.p_type(LE) == PT_NOTE && self.maps(range, PF_R)
        });
        let notes = notes.filter_map(|it| it.data(LE, &self.0[..]).ok());
        fingerprint([object::bytes_of_slice(headers)].into_iter().chain(notes))
    }
}
