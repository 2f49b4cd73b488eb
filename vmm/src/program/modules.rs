//! The loader's list of modules. While it is walked, none is unloaded.

use std::ffi::{CStr, OsStr, c_void};
use std::fs::File;
use std::ops::Range;
use std::os::unix::{ffi::OsStrExt, fs::FileExt};
use std::path::{Path, PathBuf};

use libc::{Elf64_Phdr, dl_phdr_info};
use orbit_process::fork;

use crate::PAGE;

/// The program or a shared library.
#[derive(Debug)]
pub(crate) struct Module<'a>(&'a dl_phdr_info);

impl Module<'_> {
    /// What to add to an address in its file.
    pub(crate) fn bias(&self) -> u64 {
        self.0.dlpi_addr
    }

    /// The file's name, which is empty for the program.
    pub(crate) fn name(&self) -> &[u8] {
        if self.0.dlpi_name.is_null() {
            return &[];
        }
        // SAFETY: the loader keeps the string for as long as the module.
        unsafe { CStr::from_ptr(self.0.dlpi_name) }.to_bytes()
    }

    pub(super) fn stamp(&self) -> (u64, u64) {
        (self.0.dlpi_adds, self.0.dlpi_subs)
    }

    fn segments(&self, kind: u32) -> impl Iterator<Item = (Range<u64>, &Elf64_Phdr)> {
        // SAFETY: the loader keeps this many headers for as long as the module.
        let all = unsafe { std::slice::from_raw_parts(self.0.dlpi_phdr, self.0.dlpi_phnum.into()) };
        all.iter()
            .filter(move |header| header.p_type == kind)
            .map(|header| {
                let start = self.bias().wrapping_add(header.p_vaddr);
                (start..start + header.p_memsz, header)
            })
    }

    pub(crate) fn segment(&self, kind: u32) -> Option<Range<u64>> {
        self.segments(kind).next().map(|(range, _)| range)
    }

    pub(crate) fn loads(&self) -> impl Iterator<Item = (Range<u64>, &Elf64_Phdr)> {
        self.segments(libc::PT_LOAD)
    }

    pub(crate) fn span(&self) -> Range<u64> {
        let ranges = self.loads().map(|(range, _)| range);
        ranges
            .reduce(|a, b| a.start.min(b.start)..a.end.max(b.end))
            .unwrap_or_default()
    }

    /// Where `address` is in the module's file, if it is there.
    pub(crate) fn offset_in_file(&self, address: u64) -> Option<u64> {
        let (range, header) = self.loads().find(|(range, _)| range.contains(&address))?;
        let offset = address - range.start;
        (offset < header.p_filesz).then_some(header.p_offset + offset)
    }

    /// The bytes from `address` to the end of its segment, if that is constant.
    pub(crate) fn constants_from(&self, address: u64) -> Option<&[u8]> {
        let (range, header) = self.loads().find(|(range, _)| range.contains(&address))?;
        (header.p_flags & (libc::PF_R | libc::PF_W) == libc::PF_R).then(|| {
            // SAFETY: the segment is mapped for as long as the module, and nothing writes it.
            unsafe { std::slice::from_raw_parts(address as _, (range.end - address) as usize) }
        })
    }

    /// The calling thread's block of this module's thread-locals, if it has one yet.
    pub(super) fn thread_locals(&self) -> Option<Range<u64>> {
        let start = self.0.dlpi_tls_data as u64;
        let (_, header) = self.segments(libc::PT_TLS).next()?;
        (start != 0).then(|| start..start + header.p_memsz)
    }
}

/// A module's file, which can be read apart from the loader's lock.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct ModuleFile {
    pub(crate) bias: u64,
    pub(crate) name: PathBuf,
    /// Its headers and notes as loaded, to tell whether the file is still the same.
    headers: Vec<u8>,
}

impl ModuleFile {
    pub(crate) fn of(module: &Module<'_>) -> Self {
        // Code may follow them at once, and have breakpoints or a sanitizer's gaps in it.
        let start = module.span().start;
        let notes = module.segments(libc::PT_NOTE).map(|(range, _)| range.end);
        let end = notes.filter(|end| *end <= start + PAGE).max();
        let loaded = module.constants_from(start).unwrap_or_default();
        let table = usize::from(module.0.dlpi_phnum) * size_of::<Elf64_Phdr>();
        let size = end.map_or(size_of::<libc::Elf64_Ehdr>() + table, |end| {
            (end - start) as usize
        });
        Self {
            bias: module.bias(),
            name: OsStr::from_bytes(module.name()).into(),
            headers: loaded[..size.min(loaded.len())].to_vec(),
        }
    }

    /// For the program this link leads to the loaded file, even once that is replaced on disk.
    pub(crate) fn path(&self) -> &Path {
        if self.name.as_os_str().is_empty() {
            Path::new("/proc/thread-self/exe")
        } else {
            &self.name
        }
    }

    /// The file, unless it is gone or is no longer the one that was loaded.
    pub(crate) fn open(&self) -> Option<File> {
        let (file, mut on_disk) = (File::open(self.path()).ok()?, vec![0; self.headers.len()]);
        file.read_exact_at(&mut on_disk, 0).ok()?;
        (on_disk == self.headers).then_some(file)
    }

    pub(crate) fn byte_at(&self, offset: u64) -> Option<u8> {
        let mut byte = [0];
        self.open()?.read_exact_at(&mut byte, offset).ok()?;
        Some(byte[0])
    }
}

/// Runs `work` on the module that holds `address`.
pub(crate) fn with_module_at<T>(address: u64, mut work: impl FnMut(&Module<'_>) -> T) -> Option<T> {
    find(|module| module.span().contains(&address).then(|| work(module)))
}

/// Visits modules until `visit` gives an answer.
pub(crate) fn find<T>(visit: impl FnMut(&Module<'_>) -> Option<T>) -> Option<T> {
    fork::without_forks(|| find_locked(visit))
}

/// As [`find`], for callers that hold off forks already. It may nest.
pub(super) fn find_locked<T>(mut visit: impl FnMut(&Module<'_>) -> Option<T>) -> Option<T> {
    type Step<'a> = &'a mut dyn FnMut(&Module<'_>) -> bool;
    unsafe extern "C" fn each(info: *mut dl_phdr_info, _: usize, step: *mut c_void) -> i32 {
        // SAFETY: the loader passes a filled record, and the pointer that we gave it.
        unsafe { (*step.cast::<Step<'_>>())(&Module(&*info)).into() }
    }
    let mut found = None;
    let mut step: Step<'_> = &mut |module| {
        found = visit(module);
        found.is_some()
    };
    // SAFETY: `step` outlives the call.
    unsafe { libc::dl_iterate_phdr(Some(each), (&raw mut step).cast()) };
    found
}
