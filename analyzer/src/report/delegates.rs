//! Suggests delegate objects: large structs of which the task uses few fields.

use std::collections::{BTreeMap, BTreeSet};

use serde::Serialize;

use super::Place;
use crate::analysis::{ANYWHERE, Origin, Side, Solution};
use crate::ir::Program;
use crate::types::TypeId;

const SMALLEST: i64 = 128;
/// The task uses at most one part in this many.
const SHARE: i64 = 4;

#[derive(Debug, Serialize)]
pub(super) struct Delegate {
    #[serde(flatten)]
    pub place: Place,
    #[serde(rename = "type")]
    pub name: String,
    pub size: i64,
    pub field_count: usize,
    pub used_bytes: i64,
    pub used_fields: Vec<String>,
}

pub(super) fn suggest(program: &Program, solution: &Solution<'_>) -> Vec<Delegate> {
    let (types, memory) = (&program.types, &solution.graph.memory);
    let mut ranges = BTreeMap::<TypeId, BTreeSet<(i64, i64)>>::new();
    for touch in &solution.touches {
        for id in solution.graph.set(touch.address).iter() {
            let (object, offset) = (memory.object(id), memory.locations[id].offset);
            let is_constant = matches!(object.origin, Origin::Symbol(id) if program.global(id).is_none_or(|global| global.constant));
            if let Some(ty) = object.shape.ty()
                && types.get(ty).size >= SMALLEST
                && object.side == Side::Host
                && !is_constant
            {
                // An access of unknown length that starts inside the struct stays within its field.
                let size = if touch.size == i64::MAX && offset > 0 {
                    1
                } else {
                    touch.size
                };
                let range = if offset == ANYWHERE {
                    (0, i64::MAX)
                } else {
                    (offset, offset.saturating_add(size))
                };
                ranges.entry(ty).or_default().insert(range);
            }
        }
    }
    let mut delegates: Vec<_> = ranges
        .iter()
        .filter_map(|(&ty, ranges)| delegate(program, ty, ranges))
        .collect();
    delegates.sort_by(|a, b| a.place.cmp(&b.place));
    delegates
}

fn delegate(program: &Program, id: TypeId, ranges: &BTreeSet<(i64, i64)>) -> Option<Delegate> {
    let (types, ty) = (&program.types, program.types.get(id));
    let position = ty
        .position
        .filter(|&position| !program.file(position).library)?;
    let used: Vec<_> = (ty.fields().iter())
        .filter(|field| {
            let end = field.offset + types.field_size(field).max(1);
            ranges
                .iter()
                .any(|&(from, to)| from < end && field.offset < to)
        })
        .collect();
    let used_bytes = used
        .iter()
        .map(|field| types.field_size(field))
        .sum::<i64>();
    let names = used.iter().map(|field| {
        if field.name.is_empty() {
            &types.get(field.ty).tag
        } else {
            &field.name
        }
    });
    (!used.is_empty() && used_bytes * SHARE <= ty.size).then(|| Delegate {
        place: Place::new(program, position),
        name: types.name(id).unwrap_or_else(|| "struct".to_owned()),
        size: ty.size,
        field_count: ty.fields().len(),
        used_bytes,
        used_fields: names
            .map(|name| {
                if name.is_empty() {
                    "(anonymous)".to_owned()
                } else {
                    name.clone()
                }
            })
            .collect(),
    })
}
