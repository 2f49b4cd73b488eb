//! Turns the values of `--fork-in` into addresses in the program's files.

use std::ops::Range;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use object::{Object, ObjectSymbol, SymbolKind};
use orbit_vmm_core::control::run_plan::Site;

use super::{elf::Elf, inlined, names::Name};

/// The plan must fit one environment variable.
const MOST_SITES: usize = 2000;

/// The address that `choice` gives in this file, if it is a `FILE+0xOFFSET` that names it.
fn offset_in(choice: &str, path: &Path) -> Option<u64> {
    let (file, offset) = choice.rsplit_once("+0x")?;
    let is_named = |path: &Path| path.file_name().is_some_and(|name| name == file);
    (is_named(path) || is_named(&path.canonicalize().ok()?)).then_some(())?;
    u64::from_str_radix(offset, 16).ok()
}

/// The sites in one file, each with the index of its choice.
fn find_in(choices: &[String], path: &Path) -> Result<Vec<(usize, Site)>> {
    let elf = Elf::read(path)?;
    let names = Vec::from_iter(choices.iter().map(|it| Name::new(it)));
    let choose =
        |symbol: &str| Vec::from_iter((0..names.len()).filter(|&it| names[it].matches(symbol)));
    let (file, module, mut found) = (elf.file(), elf.fingerprint(), Vec::new());
    let mut add = |index, range: Range<u64>, is_entry| {
        let is_code = elf.is_code(&range);
        let site = Site {
            module,
            range,
            is_entry,
        };
        found.extend(is_code.then_some((index, site)));
    };
    for symbol in file.symbols().chain(file.dynamic_symbols()) {
        if symbol.kind() == SymbolKind::Text && symbol.is_definition() {
            let range = symbol.address()..symbol.address().saturating_add(symbol.size());
            for index in choose(symbol.name().unwrap_or_default()) {
                add(index, range.clone(), true);
            }
        }
    }
    let copies = inlined::find(&elf, choose);
    for (index, range) in
        copies.with_context(|| format!("{path:?} has damaged debug information"))?
    {
        add(index, range, false);
    }
    for (index, choice) in choices.iter().enumerate() {
        if let Some(offset) = offset_in(choice, path) {
            add(index, offset..offset.saturating_add(1), false);
        }
    }
    Ok(found)
}

/// All the code of each choice. The first of `files` is the program.
pub(super) fn find<'a>(
    choices: &[String],
    files: impl Iterator<Item = &'a PathBuf>,
) -> Result<Vec<Site>> {
    let (files, mut found) = (Vec::from_iter(files), Vec::new());
    for path in files.iter().filter(|_| !choices.is_empty()) {
        found.extend(find_in(choices, path)?);
    }
    for (index, choice) in choices.iter().enumerate() {
        ensure!(
            !["fork", "__fork", "_Fork", "vfork"].contains(&choice.as_str()),
            "--fork-in takes a function that calls fork, and not {choice} itself: --list-forks \
             shows those"
        );
        if !found.iter().any(|it| it.0 == index) {
            bail!(
                "there is no function {choice:?} in {:?} or its libraries: see what --list-forks \
                 shows, or name a file that is loaded later with --search",
                files[0]
            );
        }
    }
    let mut sites = Vec::from_iter(found.into_iter().map(|it| it.1));
    sites.sort_by_key(|it| (it.module, it.range.start, it.range.end, it.is_entry));
    sites.dedup();
    ensure!(
        sites.len() <= MOST_SITES,
        "these functions lie in {} places, and {MOST_SITES} is the most: choose a caller of theirs",
        sites.len()
    );
    Ok(sites)
}
