//! Gives a guest an empty table of Rust's threads.
//!
//! `std` enters each new thread in a tree, so that its handler of `SIGSEGV` can name a thread that
//! overflows. The root is a static and the nodes are on the heap, so a guest could get them from
//! different times, or with their lock held. No handler runs in a guest, and the entries are not needed.

use std::fs::File;

use object::read::elf::ElfFile64;
use object::{LittleEndian, Object, ObjectSymbol, ReadCache, SymbolKind};

use super::{Patch, modules};

/// How the names of that module's statics begin, in either scheme of mangling. Each starts as zeros.
const STATICS: [&str; 3] = ["11THREAD_INFO", "4LOCK", "9SPIN_LOCK"];
const MODULE: &str = "14stack_overflow11thread_info";
const LARGEST: u64 = 24;

/// The patches, if this code is part of the program itself and that has its table of symbols.
pub(super) fn empty_table() -> Option<Vec<Patch>> {
    let ours = (&raw const crate::guest::INSIDE) as u64;
    let bias = modules::with_module_at(ours, |it| it.name().is_empty().then(|| it.bias()))??;
    let file = ReadCache::new(File::open("/proc/self/exe").ok()?);
    let program = ElfFile64::<LittleEndian, _>::parse(&file).ok()?;
    let zeros = program.section_by_name(".bss");
    let zeros = zeros.as_ref().map(object::ObjectSection::index);
    let is_ours = |name: &str| {
        let rest = name.split_once(MODULE).map_or("", |(_, rest)| rest);
        STATICS.iter().any(|start| rest.starts_with(start))
    };
    // Each name takes a read of the file, so it is looked at last.
    let found = program.symbols().filter(|symbol| {
        (1..=LARGEST).contains(&symbol.size())
            && symbol.kind() == SymbolKind::Data
            && symbol.section_index() == zeros
            && symbol.name().is_ok_and(is_ours)
    });
    let patches = found.map(|symbol| Patch {
        address: bias.wrapping_add(symbol.address()),
        bytes: vec![0; symbol.size() as usize],
    });
    Some(patches.collect())
}
