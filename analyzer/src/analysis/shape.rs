//! How an object divides into cells, and where pointer arithmetic leads within it.
//!
//! A cell is named by its offset, and the elements of an array share their cells. Arithmetic that
//! takes an object for an unrelated struct leads nowhere: that keeps the contents of different
//! types apart when they pass through one `void *`.

use rustc_hash::FxHashSet;

use crate::ir::Step;
use crate::types::{Kind, Level, POINTER_SIZE, Type, TypeId, Types};

/// The offset of a pointer that may be anywhere in its object.
pub(crate) const ANYWHERE: i64 = -1;

/// The most cells that one piece of opaque storage is taken to have.
const OPAQUE_CELLS: usize = 128;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Shape {
    /// A function.
    Code,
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
    /// A struct, then text.
    TextHeader(TypeId),
}

/// Which cells of other objects a bulk copy pairs with a cell.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Cell<'p> {
    /// All of them.
    Loose,
    /// The same field of the same struct.
    Field(&'p str, i64),
}

/// What decides which structs a place may be taken for.
pub(super) struct Rules<'p> {
    pub types: &'p Types,
    pub ignore_types: bool,
    /// Whether a variable number of bytes is assumed to stay within a field, and a copy of
    /// unknown length to be between like types.
    pub strict: bool,
    /// The tags of structs that are assumed never to lie in raw memory.
    pub settled: FxHashSet<&'p str>,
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
            [.., last] if last.ty.is_opaque() => 1,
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
            Self::Code | Self::Bytes | Self::Unknown => None,
            Self::One(ty)
            | Self::Array(ty)
            | Self::Guess(ty)
            | Self::Header(ty)
            | Self::TextHeader(ty) => Some(ty),
        }
    }

    /// The shape of a variable, whose type is certain.
    pub(super) fn of_variable(types: &Types, ty: TypeId) -> Self {
        match types.get(ty).kind {
            Kind::Array(element) if types.get(element).is_byte() => Self::Unknown,
            Kind::Array(element) => Self::Array(element),
            Kind::Scalar | Kind::Pointer(_) => Self::Array(ty),
            Kind::Struct(_) | Kind::Opaque(_) | Kind::Function => Self::One(ty),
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
            Self::Header(_) | Self::TextHeader(_) if offset >= size => return tail(size),
            _ => return None,
        };
        let (levels, offset) = types.descend(ty, offset);
        Some(Place { offset, levels })
    }

    /// Whether the place can hold no pointer, though it is untyped.
    fn is_text(self, rules: &Rules<'_>, place: &Place<'_>) -> bool {
        match place.levels.last() {
            None => matches!(self, Self::Code | Self::Bytes | Self::TextHeader(_)),
            Some(leaf) => {
                rules.strict && leaf.ty.is_byte() && place.storage(rules.types) != Some(i64::MAX)
            }
        }
    }

    /// The offset that stands for this one.
    pub(super) fn normalize(self, types: &Types, offset: i64) -> Option<i64> {
        self.place(types, offset).map(|place| place.offset)
    }

    /// Where a step leads from an offset; `None` if no valid program takes it.
    pub(super) fn step(self, rules: &Rules<'_>, offset: i64, step: Step) -> Option<i64> {
        let (types, view) = (rules.types, step.view.filter(|_| !rules.ignore_types));
        let Some(from) = self.place(types, offset).filter(|_| offset != ANYWHERE) else {
            return Some(ANYWHERE);
        };
        let moved = match step.index {
            Some(index) => {
                self.advance(types, from, index.wrapping_mul(step.stride), step.stride)?
            }
            None if step.stride > 1 || from.storage(types).is_some() => from,
            None if rules.strict => match self {
                Self::Header(ty) | Self::TextHeader(ty) if offset == 0 => {
                    self.place(types, types.get(ty).size)?
                }
                _ => from,
            },
            None if matches!(self, Self::Array(ty) if types.get(ty).kind == Kind::Scalar) => from,
            None => return Some(ANYWHERE),
        };
        if view.is_some_and(|view| !self.admits(rules, &moved, view, step.field)) {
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
        if from.storage(types) == Some(i64::MAX) && (bytes < 0 || from.levels.is_empty()) {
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
    fn admits(self, rules: &Rules<'_>, place: &Place<'_>, view: TypeId, field: i64) -> bool {
        let (types, wanted) = (rules.types, rules.types.get(view));
        let is_text = self.is_text(rules, place);
        if is_text && place.levels.is_empty() {
            return !types.has_pointers(view);
        }
        let is_wanted =
            |ty: &Type| ty.tag == wanted.tag || (ty.tag.is_empty() && !ty.fields().is_empty());
        if wanted.is_opaque() {
            let members = types
                .get(types.described(view).unwrap_or(view))
                .members()
                .iter();
            let mut structs = members
                .filter(|&&member| !types.get(member).tag.is_empty())
                .peekable();
            return structs.peek().is_none()
                || place.starting_here().any(is_wanted)
                || structs.any(|&member| self.admits(rules, place, member, 0));
        }
        let in_union = place.levels.last().is_some_and(|leaf| leaf.ty.is_opaque());
        let is_raw =
            matches!(self, Self::Guess(_)) || place.storage(types).is_some_and(|left| field < left);
        if wanted.tag.is_empty()
            || place.starting_here().any(is_wanted)
            || (is_raw
                && !(is_text && types.has_pointers(view))
                && (in_union || !rules.settled.contains(wanted.tag.as_str())))
        {
            return true;
        }
        let Some(outermost) = place.levels.first() else {
            return false;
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
            .descend(types.described(view).unwrap_or(view), field)
            .0[0]
            .field;
        named.is_some_and(|named| {
            let mut fields = place.starting_here().flat_map(Type::fields);
            !named.name.is_empty()
                && fields.any(|own| own.offset == named.offset && own.name == named.name)
        })
    }

    /// Whether a pointer declared to point to `pointee` may point to this offset.
    pub(super) fn suits(self, rules: &Rules<'_>, offset: i64, pointee: TypeId) -> bool {
        let types = rules.types;
        let Some(place) = self.place(types, offset).filter(|_| offset != ANYWHERE) else {
            return true;
        };
        let (wanted, is_raw) = (types.get(pointee), place.storage(types).is_some());
        match (&wanted.kind, place.levels.last().map(|leaf| leaf.ty)) {
            (Kind::Function, _) => self == Self::Code,
            _ if self == Self::Code => false,
            (Kind::Struct(_) | Kind::Opaque(_), _) => self.admits(rules, &place, pointee, 0),
            (Kind::Pointer(_), _) if self.is_text(rules, &place) => false,
            _ if is_raw || matches!(self, Self::Guess(_)) => true,
            (
                Kind::Pointer(wanted),
                Some(Type {
                    kind: Kind::Pointer(found),
                    ..
                }),
            ) => {
                let tag = |pointee: &Option<TypeId>| {
                    pointee
                        .map(|id| &types.get(id).tag)
                        .filter(|tag| !tag.is_empty())
                };
                tag(wanted)
                    .is_none_or(|wanted| tag(found).map_or(!rules.strict, |found| wanted == found))
            }
            (Kind::Pointer(_), _) => false,
            _ if self.ty().is_some_and(|ty| !types.has_pointers(ty)) => true,
            (_, leaf) => {
                leaf.is_some_and(|leaf| leaf.kind == Kind::Scalar && leaf.size == wanted.size)
            }
        }
    }

    /// What the pointer at this offset is declared to point to, if that is certain.
    pub(super) fn pointee(self, types: &Types, offset: i64) -> Option<TypeId> {
        let place = self
            .place(types, offset)
            .filter(|_| !matches!(self, Self::Guess(_)))?;
        match place.levels.last()?.ty.kind {
            Kind::Pointer(pointee) => pointee,
            _ => None,
        }
    }

    /// The tags of the structs that start the object.
    pub(crate) fn leading_tags(self, types: &Types) -> Vec<&str> {
        let levels = self
            .place(types, 0)
            .into_iter()
            .flat_map(|place| place.levels);
        levels.map(|level| level.ty.tag.as_str()).collect()
    }

    /// `None` if no pointer fits at this offset.
    pub(super) fn cell<'p>(self, rules: &Rules<'p>, offset: i64) -> Option<Cell<'p>> {
        let types = rules.types;
        let place = self
            .place(types, offset)
            .filter(|place| !self.is_text(rules, place) && offset != ANYWHERE)?;
        if place.storage(types).is_some() || matches!(self, Self::Guess(_)) {
            let owner = self.ty().filter(|_| rules.strict);
            return Some(owner.map_or(Cell::Loose, |owner| {
                Cell::Field(&types.get(owner).tag, ANYWHERE)
            }));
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
        Kind::Scalar | Kind::Pointer(_) | Kind::Function => found.push(start),
        Kind::Array(element) => leaves(
            types,
            types.get(*element),
            types.get(*element).size,
            start,
            found,
        ),
        Kind::Opaque(_) => found.extend(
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
