//! How an object divides into cells, and where pointer arithmetic leads within it.
//!
//! A cell is named by its offset, and the elements of an array share their cells. Arithmetic that
//! takes an object for an unrelated struct leads nowhere: that keeps the contents of different
//! types apart when they pass through one `void *`.

use crate::ir::Step;
use crate::types::{Kind, Level, POINTER_SIZE, Type, TypeId, Types};

/// The offset of a pointer that may be anywhere in its object.
pub(crate) const ANYWHERE: i64 = -1;

/// The most cells that one piece of opaque storage is taken to have.
const OPAQUE_CELLS: usize = 128;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Shape {
    /// Text, or other data that holds no pointer.
    Bytes,
    /// Of unknown type: one cell holds everything.
    Unknown,
    One(TypeId),
    Array(TypeId),
    /// Laid out like an array, though it may really be any type.
    Guess(TypeId),
    /// A struct, then one cell for all that follows it.
    Header(TypeId),
}

/// Which cells of other objects a bulk copy pairs with a cell.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Cell<'p> {
    /// All of them.
    Loose,
    /// The same field of the same struct.
    Field(&'p str, i64),
}

/// An offset with the types around it, of which there are none in a header's tail.
struct Place<'p> {
    offset: i64,
    levels: Vec<Level<'p>>,
}

impl Place<'_> {
    /// The bytes left in the untyped storage at this place, if it is in some.
    fn storage(&self, types: &Types) -> Option<i64> {
        let depth = match self.levels[..] {
            [] => return Some(i64::MAX),
            [.., last] if last.ty.kind == Kind::Opaque => 1,
            [.., array, last] if last.ty.is_byte() && matches!(array.ty.kind, Kind::Array(_)) => 2,
            _ => return None,
        };
        let (outer, [storage, ..]) = self.levels.split_at(self.levels.len() - depth) else {
            return None;
        };
        let field = outer.last().and_then(|level| level.field);
        let size = field.map_or(storage.ty.size, |field| types.field_size(field));
        // A flexible array member is declared with no element, or one.
        Some(if size <= 1 {
            i64::MAX
        } else {
            storage.start + size - self.offset
        })
    }

    fn starting_here(&self) -> impl Iterator<Item = &Type> {
        self.levels
            .iter()
            .filter(|level| level.start == self.offset)
            .map(|level| level.ty)
    }
}

impl Shape {
    pub(crate) fn ty(self) -> Option<TypeId> {
        match self {
            Self::Bytes | Self::Unknown => None,
            Self::One(ty) | Self::Array(ty) | Self::Guess(ty) | Self::Header(ty) => Some(ty),
        }
    }

    /// The shape of a variable, whose type is certain.
    pub(super) fn of_variable(types: &Types, ty: TypeId) -> Self {
        match types.get(ty).kind {
            Kind::Array(element) if types.get(element).is_byte() => Self::Unknown,
            Kind::Array(element) => Self::Array(element),
            Kind::Scalar | Kind::Pointer(_) => Self::Array(ty),
            Kind::Struct(_) | Kind::Opaque => Self::One(ty),
        }
    }

    /// `None` outside the object.
    fn place(self, types: &Types, offset: i64) -> Option<Place<'_>> {
        let tail = |offset| {
            Some(Place {
                offset,
                levels: Vec::new(),
            })
        };
        let Some(ty) = self.ty() else { return tail(0) };
        let size = types.get(ty).size.max(1);
        let offset = match self {
            Self::Array(_) | Self::Guess(_) => offset.rem_euclid(size),
            _ if (0..size).contains(&offset) => offset,
            Self::Header(_) if offset >= size && types.ends_in_array(ty) => offset,
            Self::Header(_) if offset >= size => return tail(size),
            _ => return None,
        };
        let (levels, offset) = types.descend(ty, offset);
        Some(Place { offset, levels })
    }

    /// The offset that stands for this one.
    pub(super) fn normalize(self, types: &Types, offset: i64) -> Option<i64> {
        self.place(types, offset).map(|place| place.offset)
    }

    /// Where a step leads from an offset; `None` if no valid program takes it.
    pub(super) fn step(
        self,
        types: &Types,
        offset: i64,
        step: Step,
        ignore_types: bool,
    ) -> Option<i64> {
        let view = step.view.filter(|_| !ignore_types);
        match self {
            Self::Unknown => return Some(0),
            Self::Bytes => {
                return (!view.is_some_and(|view| types.has_pointers(view))).then_some(0);
            }
            _ => {}
        }
        let Some(from) = self.place(types, offset).filter(|_| offset != ANYWHERE) else {
            return Some(ANYWHERE);
        };
        let moved = match step.index {
            Some(index) => {
                self.advance(types, from, index.wrapping_mul(step.stride), step.stride)?
            }
            None if step.stride > 1 || from.storage(types).is_some() => from,
            None if from
                .levels
                .last()
                .is_some_and(|leaf| leaf.ty.size < POINTER_SIZE) =>
            {
                from
            }
            None => return Some(ANYWHERE),
        };
        if view.is_some_and(|view| !self.admits(types, &moved, view, step.field)) {
            return None;
        }
        self.normalize(types, moved.offset.checked_add(step.field)?)
    }

    /// Moves a pointer to items of size `stride` by a constant number of bytes.
    fn advance<'p>(
        self,
        types: &'p Types,
        from: Place<'p>,
        bytes: i64,
        stride: i64,
    ) -> Option<Place<'p>> {
        if from.levels.is_empty() {
            let back_to_header = bytes.checked_neg() == Some(from.offset);
            return if back_to_header {
                self.place(types, 0)
            } else {
                Some(from)
            };
        }
        let in_array = from.levels.iter().any(|level| {
            matches!(level.ty.kind, Kind::Array(element) if types.get(element).size == stride)
        });
        let stays = if stride > 1 {
            in_array || from.storage(types).is_some_and(|left| bytes >= left)
        } else {
            // Optimized code reaches the next field by bytes too.
            in_array && bytes.unsigned_abs() < POINTER_SIZE.unsigned_abs()
        };
        if stays {
            Some(from)
        } else {
            self.place(types, from.offset.checked_add(bytes)?)
        }
    }

    /// Whether code may take this place for the struct `view`, to use its field at `field`.
    fn admits(self, types: &Types, place: &Place<'_>, view: TypeId, field: i64) -> bool {
        let wanted = types.get(view);
        let is_wanted =
            |ty: &Type| !ty.fields().is_empty() && (ty.tag.is_empty() || ty.tag == wanted.tag);
        if wanted.tag.is_empty()
            || matches!(self, Self::Guess(_))
            || place.starting_here().any(is_wanted)
            || place.storage(types).is_some_and(|left| field < left)
        {
            return true;
        }
        let Some(outermost) = place.levels.first() else {
            return true;
        };
        // An object of uncertain size may be of a type that extends the one we know.
        let extends = || {
            types
                .descend(view, 0)
                .0
                .iter()
                .any(|level| level.ty.tag == outermost.ty.tag)
        };
        if !matches!(self, Self::One(_))
            && place.offset == 0
            && !outermost.ty.tag.is_empty()
            && extends()
        {
            return true;
        }
        // Structs that repeat a common header give its fields the same names.
        let named = types
            .described(view)
            .and_then(|view| types.descend(view, field).0[0].field);
        named.is_some_and(|named| {
            let mut fields = place.starting_here().flat_map(Type::fields);
            !named.name.is_empty()
                && fields.any(|own| own.offset == named.offset && own.name == named.name)
        })
    }

    /// The tags of the structs that start the object.
    pub(super) fn leading_tags(self, types: &Types) -> Vec<&str> {
        let levels = self
            .place(types, 0)
            .into_iter()
            .flat_map(|place| place.levels);
        levels.map(|level| level.ty.tag.as_str()).collect()
    }

    /// `None` if no pointer fits at this offset.
    pub(super) fn cell(self, types: &Types, offset: i64) -> Option<Cell<'_>> {
        let place = self
            .place(types, offset)
            .filter(|_| self != Self::Bytes && offset != ANYWHERE)?;
        if place.storage(types).is_some() || matches!(self, Self::Guess(_)) {
            return Some(Cell::Loose);
        }
        match place.levels[..] {
            [.., leaf] if leaf.ty.size < POINTER_SIZE => None,
            [.., owner, leaf] if !owner.ty.tag.is_empty() => {
                Some(Cell::Field(&owner.ty.tag, leaf.start - owner.start))
            }
            _ => Some(Cell::Loose),
        }
    }

    /// The offsets in the largest thing that starts at `offset`: what a copy of unknown length covers.
    pub(super) fn extent(self, types: &Types, offset: i64) -> Vec<i64> {
        let (Some(ty), Some(place)) = (self.ty(), self.place(types, offset.max(0))) else {
            return vec![0];
        };
        let mut offsets = vec![place.offset];
        if let Some(ty) = place.starting_here().next() {
            leaves(types, ty, ty.size, place.offset, &mut offsets);
        }
        if place.offset == 0 && matches!(self, Self::Header(_)) {
            offsets.push(types.get(ty).size);
        }
        let mut offsets: Vec<_> = offsets
            .into_iter()
            .filter_map(|offset| self.normalize(types, offset))
            .collect();
        offsets.sort_unstable();
        offsets.dedup();
        offsets
    }
}

fn leaves(types: &Types, ty: &Type, size: i64, start: i64, found: &mut Vec<i64>) {
    match &ty.kind {
        Kind::Scalar | Kind::Pointer(_) => found.push(start),
        Kind::Array(element) => leaves(
            types,
            types.get(*element),
            types.get(*element).size,
            start,
            found,
        ),
        Kind::Opaque => found.extend(
            (start..start + size)
                .step_by(size_of::<u64>())
                .take(OPAQUE_CELLS),
        ),
        Kind::Struct(fields) => {
            for field in fields {
                leaves(
                    types,
                    types.get(field.ty),
                    types.field_size(field),
                    start + field.offset,
                    found,
                );
            }
        }
    }
}
