//! The tables that the loader links a module by.

use std::ffi::CStr;

use libc::{Elf64_Rela, Elf64_Sym};

use super::modules::Module;

/// A module's dynamic section, which the loader has used and so is well formed.
pub(super) struct Dynamic<'a> {
    module: &'a Module<'a>,
    entries: &'a [[u64; 2]],
}

impl<'a> Dynamic<'a> {
    const PLTRELSZ: u64 = 2;
    const HASH: u64 = 4;
    const STRTAB: u64 = 5;
    const SYMTAB: u64 = 6;
    const RELA: u64 = 7;
    const RELASZ: u64 = 8;
    const JMPREL: u64 = 23;
    const GNU_HASH: u64 = 0x6fff_fef5;
    const RELACOUNT: u64 = 0x6fff_fff9;

    pub(super) fn of(module: &'a Module<'a>) -> Option<Self> {
        let range = module.segment(libc::PT_DYNAMIC)?;
        let count = (range.end - range.start) as usize / size_of::<[u64; 2]>();
        // SAFETY: the segment is mapped for as long as the module, and the loader is done with it.
        let entries = unsafe { std::slice::from_raw_parts(range.start as _, count) };
        Some(Self { module, entries })
    }

    fn value(&self, tag: u64) -> Option<u64> {
        let mut entries = self.entries.iter().take_while(|[found, _]| *found != 0);
        entries
            .find(|[found, _]| *found == tag)
            .map(|[_, value]| *value)
    }

    /// glibc adds the bias in place, unless the section is read-only.
    fn address(&self, tag: u64) -> Option<u64> {
        let value = self.value(tag)?;
        let candidates = [value, value.wrapping_add(self.module.bias())];
        candidates
            .into_iter()
            .find(|address| self.module.span().contains(address))
    }

    fn table(&self, address: u64, size: u64) -> Option<&'a [Elf64_Rela]> {
        let count = self.value(size)? as usize / size_of::<Elf64_Rela>();
        // SAFETY: the loader has read this very table, which stays mapped.
        Some(unsafe { std::slice::from_raw_parts(self.address(address)? as _, count) })
    }

    /// The relocations of the slots for calls.
    pub(super) fn calls(&self) -> Option<&'a [Elf64_Rela]> {
        self.table(Self::JMPREL, Self::PLTRELSZ)
    }

    pub(super) fn relocations(&self) -> impl Iterator<Item = &'a Elf64_Rela> {
        let nameless = self.value(Self::RELACOUNT).unwrap_or(0) as usize;
        let data = self.table(Self::RELA, Self::RELASZ).unwrap_or_default();
        let calls = self.calls().unwrap_or_default();
        data.iter().skip(nameless).chain(calls)
    }

    /// `index` comes from one of the module's tables.
    fn symbol(&self, index: u64) -> Option<&'a Elf64_Sym> {
        let symbols = self.address(Self::SYMTAB)? as *const Elf64_Sym;
        // SAFETY: the module has a symbol with this index.
        Some(unsafe { &*symbols.add(index as usize) })
    }

    pub(super) fn symbol_name(&self, index: u64) -> Option<&'a CStr> {
        let names = self.address(Self::STRTAB)? as *const libc::c_char;
        // SAFETY: the symbol gives the offset of its name.
        Some(unsafe { CStr::from_ptr(names.add(self.symbol(index)?.st_name as usize)) })
    }

    /// The symbol of a function that the module defines.
    pub(super) fn function(&self, name: &CStr) -> Option<&'a Elf64_Sym> {
        const FUNCTION: u8 = 2;
        let mut named = self.candidates(name)?;
        let symbol = self.symbol(named.find(|&index| self.symbol_name(index) == Some(name))?)?;
        (symbol.st_shndx != 0 && symbol.st_info & 0xf == FUNCTION).then_some(symbol)
    }

    /// The indices among which a symbol of this name would be.
    fn candidates(&self, name: &CStr) -> Option<std::ops::Range<u64>> {
        // SAFETY: each index below is one that the table's own counts allow.
        let word = |table, index| u64::from(unsafe { ((table + 4 * index) as *const u32).read() });
        let Some(table) = self.address(Self::GNU_HASH) else {
            return Some(0..word(self.address(Self::HASH)?, 1));
        };
        // The table is a header, a filter, the buckets, and a word for each symbol from `first` on.
        let [buckets, first, filter] = [0, 1, 2].map(|index| word(table, index));
        let step = |hash: u32, byte: &u8| hash.wrapping_mul(33).wrapping_add((*byte).into());
        let bucket = u64::from(name.to_bytes().iter().fold(5381, step)).checked_rem(buckets)?;
        let start = word(table, 4 + 2 * filter + bucket);
        let chain = start.checked_sub(first).filter(|_| start != 0)? + 4 + 2 * filter + buckets;
        let last = (0..).find(|offset| word(table, chain + offset) & 1 != 0)?;
        Some(start..start + last + 1)
    }
}
