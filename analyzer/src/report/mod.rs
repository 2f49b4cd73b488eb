//! Gathers the objects that the task touches into sites, and prints them.

mod chains;
mod delegates;
mod notes;

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::io::{self, Write};

use serde::Serialize;

use crate::analysis::{Options, Origin, Side, Solution};
use crate::ir::{PositionId, Program, SymbolId};
use crate::lookup::source_name;
use crate::types::tag_of;
use chains::Chains;
use delegates::Delegate;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
struct Place {
    file: String,
    line: u32,
    path: String,
    #[serde(skip_serializing_if = "String::is_empty")]
    function: String,
}

impl Place {
    fn new(program: &Program, id: PositionId) -> Self {
        let (file, position) = (program.file(id), program.positions[id]);
        Self {
            file: file.name.clone(),
            line: position.line,
            path: file.path.clone(),
            function: program.names[position.function].clone(),
        }
    }
}

impl fmt::Display for Place {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}:{}", self.file, self.line)
    }
}

/// In the order of the report.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "lowercase")]
enum Kind {
    Heap,
    Global,
    Stack,
    Task,
    Area,
}

impl Kind {
    /// Its word in a line, and in the summary.
    fn words(self) -> (&'static str, &'static str) {
        match self {
            Self::Heap => ("heap", "on the heap"),
            Self::Global => ("global", "global"),
            Self::Stack => ("stack", "on a stack"),
            Self::Task => ("task", "made by the task"),
            Self::Area => ("area", "already in an area"),
        }
    }
}

#[derive(Debug, Serialize)]
struct Site {
    #[serde(flatten)]
    place: Place,
    kind: Kind,
    /// The allocator or the variable.
    name: String,
    #[serde(rename = "type")]
    ty: Option<String>,
    chain: String,
    written: bool,
    used_at: Place,
    callers: BTreeSet<Vec<Place>>,
}

#[derive(Debug, Serialize)]
pub(crate) struct Report {
    entry: String,
    sites: Vec<Site>,
    delegates: Vec<Delegate>,
    notes: Vec<String>,
}

fn global_name(program: &Program, id: SymbolId) -> String {
    let source = program.global(id).and_then(|global| global.source.as_ref());
    source.map_or_else(
        || source_name(&program.symbols[id].name),
        |(name, _)| name.clone(),
    )
}

/// The first use of each object by the task, and whether any use writes.
fn uses(solution: &Solution<'_>) -> Vec<Option<(PositionId, bool)>> {
    let memory = &solution.graph.memory;
    let mut uses = vec![None; memory.objects.len()];
    for touch in &solution.touches {
        for location in solution.graph.set(touch.address).iter() {
            uses[memory.locations[location].object]
                .get_or_insert((touch.position, false))
                .1 |= touch.write;
        }
    }
    uses
}

pub(crate) fn build(program: &Program, options: &Options, solution: &Solution<'_>) -> Report {
    let uses = uses(solution);
    let entry = options.entries[0];
    let chains = Chains::new(program, entry, solution, |object| uses[object].is_some());
    // An allocator shows up in a stack if it was inlined, or is a constructor named by --alloc.
    let allocators: BTreeSet<_> = solution
        .allocators
        .iter()
        .filter(|&&id| {
            program
                .function(id)
                .is_none_or(|function| !program.file(function.position).library)
        })
        .map(|&id| source_name(&program.symbols[id].name))
        .collect();
    let allocators: BTreeSet<_> = allocators.iter().map(|name| tag_of(name)).collect();
    let function = |frame: PositionId| &program.names[program.positions[frame].function];

    let mut sites = BTreeMap::<_, Site>::new();
    for (id, object) in solution.graph.memory.objects.iter().enumerate() {
        let Some((used_at, written)) = uses[id] else {
            continue;
        };
        let (kind, name, frames) = match &object.origin {
            Origin::Symbol(symbol) => match program
                .global(*symbol)
                .filter(|global| !global.constant)
                .and_then(|global| global.source.clone())
            {
                Some((name, position)) if !program.file(position).library => {
                    (Kind::Global, name, vec![position])
                }
                _ => continue,
            },
            Origin::Stack { name, position }
                if object.side == Side::Host && !program.file(*position).library =>
            {
                (
                    Kind::Stack,
                    name.unwrap_or("temporary").to_owned(),
                    vec![*position],
                )
            }
            Origin::Heap {
                allocator,
                in_area,
                stack,
            } => {
                let mut frames: Vec<_> = stack
                    .iter()
                    .flat_map(|&call| program.frames(call))
                    .collect();
                let is_allocator =
                    |&frame: &PositionId| allocators.contains(&tag_of(function(frame)));
                let wrapped = frames
                    .iter()
                    .rposition(is_allocator)
                    .map_or(0, |last| last + 1);
                let hidden = (wrapped..frames.len())
                    .find(|&index| !program.file(frames[index]).library)
                    .unwrap_or(0);
                let name = match frames.drain(..hidden).next_back() {
                    Some(outermost) => tag_of(function(outermost)),
                    None => short_name(&program.symbols[*allocator].name),
                };
                let kind = match object.side {
                    Side::Task => Kind::Task,
                    Side::Host if *in_area => Kind::Area,
                    Side::Host => Kind::Heap,
                };
                (kind, name, frames)
            }
            Origin::Stack { .. } | Origin::Model => continue,
        };
        let Some(chain) = chains.spell(id) else {
            continue;
        };
        let place = Place::new(program, frames[0]);
        let variable = matches!(kind, Kind::Global | Kind::Stack).then(|| name.clone());
        let ty = object
            .shape
            .ty()
            .and_then(|ty| program.types.name(ty))
            .filter(|name| !name.starts_with('_'));
        let site = sites
            .entry((kind, place.path.clone(), place.line, variable))
            .or_insert_with(|| Site {
                place,
                kind,
                name,
                ty,
                chain: chain.clone(),
                written,
                used_at: Place::new(program, used_at),
                callers: BTreeSet::new(),
            });
        if chain.len() < site.chain.len() {
            (site.chain, site.used_at) = (chain, Place::new(program, used_at));
        }
        site.written |= written;
        if frames.len() > 1 {
            site.callers.insert(
                frames[1..]
                    .iter()
                    .map(|&frame| Place::new(program, frame))
                    .collect(),
            );
        }
    }
    // A line that both sides run is listed once, as the host's.
    let lines: BTreeSet<_> = sites
        .keys()
        .filter(|key| key.0 == Kind::Heap)
        .map(|key| (key.1.clone(), key.2))
        .collect();
    sites.retain(|(kind, path, line, _), _| {
        *kind != Kind::Task || !lines.contains(&(path.clone(), *line))
    });

    let entry = source_name(&program.symbols[entry].name);
    Report {
        sites: sites.into_values().collect(),
        delegates: delegates::suggest(program, solution),
        notes: notes::collect(program, solution, &entry),
        entry,
    }
}

fn short_name(symbol: &str) -> String {
    match source_name(symbol) {
        name if name.starts_with("std::__cxx11::basic_string") => "std::string".to_owned(),
        name => tag_of(&name).replace("operator new", "new"),
    }
}

impl Report {
    /// One line for each site and each delegate.
    pub(crate) fn write_lines(&self, out: &mut impl Write) -> io::Result<()> {
        for site in &self.sites {
            let Site {
                place,
                name,
                chain,
                used_at,
                ..
            } = site;
            let ty = site
                .ty
                .as_ref()
                .map(|ty| format!(" of {ty}"))
                .unwrap_or_default();
            let verb = if site.written { "written" } else { "read" };
            writeln!(
                out,
                "{place}: {}: {name}{ty}, via {chain} ({verb}; used at {used_at})",
                site.kind.words().0
            )?;
        }
        for Delegate {
            place,
            name,
            size,
            field_count,
            used_bytes,
            used_fields,
        } in &self.delegates
        {
            let (count, fields) = (used_fields.len(), used_fields.join(", "));
            writeln!(
                out,
                "{place}: delegate: {name}, of which the task uses {count} of {field_count} fields, {used_bytes} of {size} bytes: {fields}"
            )?;
        }
        Ok(())
    }

    pub(crate) fn write_summary(&self, out: &mut impl Write) -> io::Result<()> {
        for note in &self.notes {
            writeln!(out, "note: {note}")?;
        }
        let counts: Vec<_> = (self.sites.chunk_by(|a, b| a.kind == b.kind))
            .map(|sites| format!("{} {}", sites.len(), sites[0].kind.words().1))
            .collect();
        if counts.is_empty() {
            return writeln!(
                out,
                "{} reaches no allocation and no mutable global",
                self.entry
            );
        }
        writeln!(
            out,
            "sites that {} reaches: {}",
            self.entry,
            counts.join(", ")
        )
    }
}
