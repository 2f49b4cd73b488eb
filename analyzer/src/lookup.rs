//! Finds the functions that the command line names.

use cpp_demangle::DemangleOptions;

use crate::error::Error;
use crate::ir::{Program, SymbolId};
use crate::types::tag_of;

const SUGGESTIONS: usize = 5;

fn demangle(name: &str, options: &DemangleOptions) -> String {
    let symbol = name
        .starts_with("_Z")
        .then(|| cpp_demangle::Symbol::new(name).ok())
        .flatten();
    let demangled = symbol.and_then(|symbol| symbol.demangle_with_options(options).ok());
    demangled.unwrap_or_else(|| name.to_owned())
}

/// A symbol's name in the source, with its scopes but no parameters.
pub(crate) fn source_name(name: &str) -> String {
    demangle(name, &DemangleOptions::new().no_params().no_return_type())
}

fn signature(name: &str) -> String {
    demangle(name, &DemangleOptions::new().no_return_type())
}

/// Whether `whole` is `end`, or ends in it after a separator.
fn ends_with_part(whole: &str, separator: &str, end: &str) -> bool {
    whole
        .strip_suffix(end)
        .is_some_and(|start| start.is_empty() || start.ends_with(separator))
}

/// Splits `file.c:name`, leaving `Class::method` whole.
fn split_file(query: &str) -> (Option<&str>, &str) {
    match query.split_once(':') {
        Some((file, name)) if !name.starts_with(':') => (Some(file), name),
        _ => (None, query),
    }
}

fn find(program: &Program, query: &str) -> Result<Vec<SymbolId>, Error> {
    let (file, name) = split_file(query);
    let in_file = |id| match (file, program.function(id)) {
        (Some(file), Some(function)) => {
            let found = program.file(function.position);
            found.name == file || ends_with_part(&found.path, "/", file)
        }
        (file, _) => file.is_none(),
    };
    let spell = if name.ends_with(')') || name.ends_with(" const") {
        signature
    } else {
        source_name
    };
    let candidates: Vec<_> = (program.symbols.iter().enumerate())
        .map(|(id, symbol)| (program.resolve(id), symbol))
        .filter(|&(id, _)| program.is_code(id) && in_file(id))
        .map(|(id, symbol)| (id, &symbol.name, spell(&symbol.name)))
        .collect();
    // A whole name wins over the end of a longer one, and that over a template's instances.
    type Rule<'a> = &'a dyn Fn(&str, &str) -> bool;
    let rules: [Rule<'_>; 3] = [
        &|symbol, spelled| symbol == name || spelled == name,
        &|_, spelled| ends_with_part(spelled, "::", name),
        &|_, spelled| tag_of(spelled) == name,
    ];
    for rule in rules {
        let matching = candidates
            .iter()
            .filter(|(_, symbol, spelled)| rule(symbol, spelled));
        let mut found: Vec<_> = matching.map(|&(id, ..)| id).collect();
        found.sort_unstable();
        found.dedup();
        if !found.is_empty() {
            return Ok(found);
        }
    }
    match nearest(program, name) {
        nearest if nearest.is_empty() => Err(Error::NoFunctions),
        nearest => Err(Error::UnknownFunction {
            name: query.to_owned(),
            nearest,
        }),
    }
}

fn nearest(program: &Program, name: &str) -> Vec<String> {
    let wanted = tag_of(name).to_lowercase();
    let mut scored: Vec<_> = (program.functions())
        .filter(|(_, function)| !program.file(function.position).library)
        .map(|(id, _)| source_name(&program.symbols[id].name))
        .map(|name| {
            (
                strsim::jaro_winkler(&wanted, &tag_of(&name).to_lowercase()),
                name,
            )
        })
        .collect();
    scored.sort_by(|a, b| b.0.total_cmp(&a.0).then_with(|| a.1.cmp(&b.1)));
    scored.dedup_by(|a, b| a.1 == b.1);
    scored
        .into_iter()
        .take(SUGGESTIONS)
        .map(|(_, name)| name)
        .collect()
}

/// Every function that one of the names matches.
pub(crate) fn functions(program: &Program, names: &[String]) -> Result<Vec<SymbolId>, Error> {
    let found: Result<Vec<_>, _> = names.iter().map(|name| find(program, name)).collect();
    Ok(found?.concat())
}

/// The task's function: several symbols only if they are copies of one piece of source.
pub(crate) fn entry(program: &Program, name: &str) -> Result<Vec<SymbolId>, Error> {
    let defined: Vec<_> = (find(program, name)?.into_iter())
        .filter_map(|id| Some((id, program.function(id)?.position)))
        .collect();
    let place = |position| {
        (
            &program.file(position).path,
            program.positions[position].line,
        )
    };
    let Some(&(_, first)) = defined.first() else {
        return Err(Error::NoBody {
            name: name.to_owned(),
        });
    };
    if defined
        .iter()
        .all(|&(_, position)| place(position) == place(first))
    {
        return Ok(defined.into_iter().map(|(id, _)| id).collect());
    }
    let choices = defined.iter().map(|&(id, position)| {
        format!(
            "{}:{}",
            program.file(position).name,
            signature(&program.symbols[id].name)
        )
    });
    Err(Error::Ambiguous {
        name: name.to_owned(),
        choices: choices.collect(),
    })
}
