//! Warns where the input looks incomplete, since sites may then be missing.

use std::ffi::c_void;

use libloading::Library;

use crate::analysis::Solution;
use crate::ir::{Program, SymbolId};
use crate::lookup::source_name;

const NAMES_SHOWN: usize = 8;

fn list(program: &Program, symbols: impl Iterator<Item = SymbolId>) -> Option<String> {
    let mut names: Vec<_> = symbols
        .map(|id| source_name(&program.symbols[id].name))
        .collect();
    names.sort();
    names.dedup();
    if names.len() > NAMES_SHOWN {
        let more = names.drain(NAMES_SHOWN..).count();
        names.push(format!("and {more} more"));
    }
    (!names.is_empty()).then(|| names.join(", "))
}

pub(super) fn collect(program: &Program, solution: &Solution<'_>, entry: &str) -> Vec<String> {
    // libstdc++ brings libm and libc with it.
    // SAFETY: its initializers only set up its own state, and libLLVM has usually loaded it already.
    let system = unsafe { Library::new("libstdc++.so.6") }.ok();
    let is_system = |name: &str| {
        // SAFETY: the address is never used.
        let found = system
            .as_ref()
            .is_some_and(|library| unsafe { library.get::<*const c_void>(name) }.is_ok());
        found || name.starts_with("__") || ["atexit", "pull_orbit"].contains(&name)
    };
    let mut notes = Vec::new();
    if solution.strict_types {
        notes.push("declared types were trusted strictly, so a pointer that is hidden in a byte buffer or reached by a computed offset may have been missed".to_owned());
    }
    if !solution.has_main {
        notes.push("the input has no main, so exported functions were passed every object of the right type; add the file with main for a better list".to_owned());
    }
    if !solution.entry_is_called {
        notes.push(format!(
            "nothing in the input calls {entry}, so it was passed every object of the right type"
        ));
    }
    let unknown = solution
        .unknown
        .iter()
        .copied()
        .filter(|&id| !is_system(&program.symbols[id].name));
    if let Some(names) = list(program, unknown) {
        notes.push(format!(
            "the task calls functions that the input does not define; add their files: {names}"
        ));
    }
    if let Some(names) = list(program, program.duplicates.iter().copied()) {
        notes.push(format!("the first of several definitions was used; pass the files of one program, each once: {names}"));
    }
    let has_types = |function: &crate::ir::Function| {
        !function.variables.is_empty() || function.returns.is_some()
    };
    if !program.functions().any(|(_, function)| has_types(function)) {
        notes.push("the debug information has no types, so the list is less exact; compile with -g, not -gline-tables-only".to_owned());
    }
    notes
}
