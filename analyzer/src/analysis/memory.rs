//! The abstract objects, and the locations within them that pointers point to.

use rustc_hash::FxHashMap;

use super::graph::NodeId;
use super::shape::{Cell, Shape};
use crate::ir::{Interner, PositionId, Step, SymbolId};
use crate::types::Types;

pub(crate) type ObjectId = usize;
pub(crate) type LocationId = usize;

/// Whose code runs, or made an object.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Side {
    Host,
    Task,
}

#[derive(Debug)]
pub(crate) enum Origin<'p> {
    /// A global or a function.
    Symbol(SymbolId),
    /// `stack` is the allocating call, then those of its callers that tell it from others.
    Heap {
        allocator: SymbolId,
        in_area: bool,
        stack: Vec<PositionId>,
    },
    Stack {
        name: Option<&'p str>,
        position: PositionId,
    },
    /// Stands for something inside a library, and is never reported.
    Model,
}

#[derive(Debug)]
pub(crate) struct Object<'p> {
    pub origin: Origin<'p>,
    pub shape: Shape,
    pub side: Side,
}

#[derive(Debug)]
pub(crate) struct Location<'p> {
    pub object: ObjectId,
    pub offset: i64,
    pub(super) cell: Option<Cell<'p>>,
    /// What the host stores here.
    pub host: Option<NodeId>,
    /// What the task stores here and, once `followed`, what the host does too.
    pub task: Option<NodeId>,
    /// The task loads a pointer from here.
    pub followed: bool,
}

pub(crate) struct Memory<'p> {
    types: &'p Types,
    ignore_types: bool,
    pub objects: Vec<Object<'p>>,
    pub locations: Vec<Location<'p>>,
    pub(super) steps: Interner<Step>,
    index: FxHashMap<(ObjectId, i64), LocationId>,
    stepped: FxHashMap<(Shape, i64, usize), Option<i64>>,
    extents: FxHashMap<(Shape, i64), Vec<i64>>,
}

impl<'p> Memory<'p> {
    pub(super) fn new(types: &'p Types, ignore_types: bool) -> Self {
        Self {
            types,
            ignore_types,
            objects: Vec::new(),
            locations: Vec::new(),
            steps: Interner::default(),
            index: FxHashMap::default(),
            stepped: FxHashMap::default(),
            extents: FxHashMap::default(),
        }
    }

    pub(super) fn create(&mut self, origin: Origin<'p>, shape: Shape, side: Side) -> ObjectId {
        self.objects.push(Object {
            origin,
            shape,
            side,
        });
        self.objects.len() - 1
    }

    pub(crate) fn object(&self, location: LocationId) -> &Object<'p> {
        &self.objects[self.locations[location].object]
    }

    /// The offset must be normalized.
    pub(super) fn locate(&mut self, object: ObjectId, offset: i64) -> LocationId {
        *self.index.entry((object, offset)).or_insert_with(|| {
            let cell = self.objects[object].shape.cell(self.types, offset);
            self.locations.push(Location {
                object,
                offset,
                cell,
                host: None,
                task: None,
                followed: false,
            });
            self.locations.len() - 1
        })
    }

    pub(super) fn step(&mut self, from: LocationId, step: usize) -> Option<LocationId> {
        let Location { object, offset, .. } = self.locations[from];
        let shape = self.objects[object].shape;
        let moved = (*(self.stepped.entry((shape, offset, step))).or_insert_with(|| {
            shape.step(self.types, offset, self.steps[step], self.ignore_types)
        }))?;
        Some(if moved == offset {
            from
        } else {
            self.locate(object, moved)
        })
    }

    /// The locations that can hold a pointer in the largest thing that starts at `from`.
    pub(super) fn cells(&mut self, from: LocationId) -> Vec<LocationId> {
        let Location { object, offset, .. } = self.locations[from];
        let shape = self.objects[object].shape;
        let offsets = self.extents.entry((shape, offset)).or_insert_with(|| {
            let mut offsets = shape.extent(self.types, offset);
            offsets.retain(|&offset| shape.cell(self.types, offset).is_some());
            offsets
        });
        offsets
            .clone()
            .into_iter()
            .map(|offset| self.locate(object, offset))
            .collect()
    }
}
