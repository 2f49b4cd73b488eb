//! The abstract objects, and the locations within them that pointers point to.

use rustc_hash::FxHashMap;

use super::bitset::WIDTH;
use super::graph::NodeId;
use super::shape::{Cell, Rules, Shape};
use crate::ir::{Interner, PositionId, Step, SymbolId};
use crate::types::{Kind, TypeId};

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
    pub(super) rules: Rules<'p>,
    pub objects: Vec<Object<'p>>,
    pub locations: Vec<Location<'p>>,
    pub(super) steps: Interner<Step>,
    index: FxHashMap<(ObjectId, i64), LocationId>,
    stepped: FxHashMap<(Shape, i64, usize), Option<i64>>,
    extents: FxHashMap<(Shape, i64), Vec<i64>>,
    /// By pointee, the locations that suit it as a bit mask, and how many have been tested.
    masks: FxHashMap<TypeId, (Vec<u64>, usize)>,
    suited: FxHashMap<(Shape, i64, TypeId), bool>,
}

impl<'p> Memory<'p> {
    pub(super) fn new(rules: Rules<'p>) -> Self {
        Self {
            rules,
            objects: Vec::new(),
            locations: Vec::new(),
            steps: Interner::default(),
            index: FxHashMap::default(),
            stepped: FxHashMap::default(),
            extents: FxHashMap::default(),
            masks: FxHashMap::default(),
            suited: FxHashMap::default(),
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
            let cell = self.objects[object].shape.cell(&self.rules, offset);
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
        let moved = (*(self.stepped.entry((shape, offset, step)))
            .or_insert_with(|| shape.step(&self.rules, offset, self.steps[step])))?;
        Some(if moved == offset {
            from
        } else {
            self.locate(object, moved)
        })
    }

    /// The pointee itself, if pointers to it are worth checking against it.
    pub(super) fn checked(&self, pointee: Option<TypeId>) -> Option<TypeId> {
        pointee.filter(|&id| {
            let ty = self.rules.types.get(id);
            !self.rules.ignore_types
                && match &ty.kind {
                    Kind::Struct(fields) => !ty.tag.is_empty() && !fields.is_empty(),
                    Kind::Pointer(_) | Kind::Function => true,
                    // A `char *` or `long *` may walk over any object.
                    Kind::Scalar => self.rules.strict,
                    Kind::Opaque(members) => !members.is_empty(),
                    Kind::Array(_) => false,
                }
        })
    }

    /// What the pointer at a location is declared to point to.
    pub(crate) fn pointee(&self, location: LocationId) -> Option<TypeId> {
        self.object(location)
            .shape
            .pointee(self.rules.types, self.locations[location].offset)
    }

    /// One bit for each location: whether a pointer to `pointee` may point there.
    pub(super) fn mask(&mut self, pointee: TypeId) -> &[u64] {
        let (mask, tested) = self.masks.entry(pointee).or_default();
        mask.resize(self.locations.len().div_ceil(WIDTH), 0);
        for id in std::mem::replace(tested, self.locations.len())..self.locations.len() {
            let Location { object, offset, .. } = self.locations[id];
            let shape = self.objects[object].shape;
            let suits = *self
                .suited
                .entry((shape, offset, pointee))
                .or_insert_with(|| shape.suits(&self.rules, offset, pointee));
            mask[id / WIDTH] |= u64::from(suits) << (id % WIDTH);
        }
        mask
    }

    /// The locations that can hold a pointer in the largest thing that starts at `from`.
    pub(super) fn cells(&mut self, from: LocationId) -> Vec<LocationId> {
        let Location { object, offset, .. } = self.locations[from];
        let shape = self.objects[object].shape;
        let offsets = self.extents.entry((shape, offset)).or_insert_with(|| {
            let mut offsets = shape.extent(self.rules.types, offset);
            offsets.retain(|&offset| shape.cell(&self.rules, offset).is_some());
            offsets
        });
        offsets
            .clone()
            .into_iter()
            .map(|offset| self.locate(object, offset))
            .collect()
    }
}
