//! The copies of functions that the compiler has put inside others, from a file's debug information.

use std::borrow::Cow;
use std::collections::HashMap;
use std::ops::Range;

use addr2line::gimli::{self, AttributeValue, DebugInfoOffset, Dwarf, EndianSlice, Unit};
use object::{Object, ObjectSection};

use super::elf::Elf;

type Reader<'a> = EndianSlice<'a, gimli::LittleEndian>;

/// An entry refers to its origin, and that to its declaration. Damaged ones may form a ring.
const MOST_LINKS: usize = 8;

struct Units<'a> {
    dwarf: Dwarf<Reader<'a>>,
    /// In the order of their offsets.
    units: Vec<Unit<Reader<'a>>>,
}

fn target(unit: &Unit<Reader<'_>>, link: AttributeValue<Reader<'_>>) -> Option<DebugInfoOffset> {
    match link {
        AttributeValue::UnitRef(offset) => offset.to_debug_info_offset(&unit.header),
        AttributeValue::DebugInfoRef(offset) => Some(offset),
        _ => None,
    }
}

impl Units<'_> {
    /// The symbol of the function at `offset`, or else its plain name.
    fn name(&self, mut offset: DebugInfoOffset) -> Option<String> {
        let mut plain = None;
        for _ in 0..MOST_LINKS {
            let after = (self.units)
                .partition_point(|it| it.header.offset().as_debug_info_offset() <= Some(offset));
            let unit = &self.units[after.checked_sub(1)?];
            let entry = unit.entry(offset.to_unit_offset(&unit.header)?).ok()?;
            let value = |attribute| entry.attr_value(attribute).ok().flatten();
            let text = |attribute| {
                let text = self.dwarf.attr_string(unit, value(attribute)?).ok()?;
                Some(text.to_string_lossy().into_owned())
            };
            if let Some(symbol) = text(gimli::DW_AT_linkage_name) {
                return Some(symbol);
            }
            plain = plain.or_else(|| text(gimli::DW_AT_name));
            let link = value(gimli::DW_AT_abstract_origin).or(value(gimli::DW_AT_specification));
            match link.and_then(|link| target(unit, link)) {
                Some(next) => offset = next,
                None => break,
            }
        }
        plain
    }
}

/// The code of the inlined functions for which `choose` gives something, each range with that.
pub(super) fn find<T: Clone>(
    elf: &Elf,
    choose: impl Fn(&str) -> Vec<T>,
) -> gimli::Result<Vec<(T, Range<u64>)>> {
    let file = elf.file();
    let sections = gimli::DwarfSections::load(|id| {
        let data = (file.section_by_name(id.name())).and_then(|it| it.uncompressed_data().ok());
        gimli::Result::Ok(data.unwrap_or(Cow::Borrowed(&[])))
    })?;
    let dwarf = sections.borrow(|data| Reader::new(data, gimli::LittleEndian));
    let (mut headers, mut units) = (dwarf.units(), Vec::new());
    while let Some(header) = headers.next()? {
        units.push(dwarf.unit(header)?);
    }
    let (all, mut choices, mut found) = (Units { dwarf, units }, HashMap::new(), Vec::new());
    for unit in &all.units {
        let mut entries = unit.entries();
        while let Some((_, entry)) = entries.next_dfs()? {
            if entry.tag() != gimli::DW_TAG_inlined_subroutine {
                continue;
            }
            let origin = entry.attr_value(gimli::DW_AT_abstract_origin)?;
            let Some(origin) = origin.and_then(|link| target(unit, link)) else {
                continue;
            };
            let decide = || all.name(origin).map_or(Vec::new(), |name| choose(&name));
            for choice in choices.entry(origin).or_insert_with(decide) {
                let mut ranges = all.dwarf.die_ranges(unit, entry)?;
                while let Some(range) = ranges.next()? {
                    found.push((choice.clone(), range.begin..range.end));
                }
            }
        }
    }
    Ok(found)
}
