//! The layouts of types, from debug information or from LLVM's own types.
//!
//! Sizes and offsets are in bytes. A struct's *tag* is its name without scope or template
//! arguments, which is as much as the two sources agree on.

use rustc_hash::FxHashMap;

pub(crate) type TypeId = usize;

pub(crate) const POINTER_SIZE: i64 = 8;
/// The tag that clang gives a struct with no name.
pub(crate) const ANONYMOUS: &str = "anon";

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Field {
    /// Empty for a base class, and where only LLVM's type is known.
    pub name: String,
    pub offset: i64,
    pub size: i64,
    pub ty: TypeId,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Kind {
    Scalar,
    /// `None` points to `void` or to something unknown.
    Pointer(Option<TypeId>),
    Array(TypeId),
    /// The fields are sorted by offset.
    Struct(Vec<Field>),
    /// A union with its members, or raw storage or an undefined struct with none: anything may
    /// lie at any offset.
    Opaque(Vec<TypeId>),
    Function,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Type {
    pub kind: Kind,
    pub size: i64,
    /// Empty unless this is a named struct.
    pub tag: String,
    /// Where the debug information defines it.
    pub position: Option<usize>,
}

impl Type {
    pub(crate) fn unnamed(kind: Kind, size: i64) -> Self {
        Self {
            kind,
            size,
            tag: String::new(),
            position: None,
        }
    }

    pub(crate) fn is_byte(&self) -> bool {
        self.kind == Kind::Scalar && self.size == 1
    }

    pub(crate) fn is_opaque(&self) -> bool {
        matches!(self.kind, Kind::Opaque(_))
    }

    pub(crate) fn members(&self) -> &[TypeId] {
        match &self.kind {
            Kind::Opaque(members) => members,
            _ => &[],
        }
    }

    pub(crate) fn fields(&self) -> &[Field] {
        match &self.kind {
            Kind::Struct(fields) => fields,
            _ => &[],
        }
    }
}

/// One of the nested types that enclose an offset.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Level<'a> {
    pub ty: &'a Type,
    pub start: i64,
    /// The field that leads to the next level.
    pub field: Option<&'a Field>,
}

#[derive(Debug, Default)]
pub(crate) struct Types {
    types: Vec<Type>,
    ids: FxHashMap<Type, TypeId>,
    /// Structs of the debug information, by a key that is equal across files.
    keyed: FxHashMap<String, TypeId>,
    /// Structs of the debug information, by tag and size.
    described: FxHashMap<(String, i64), Vec<TypeId>>,
}

impl Types {
    pub(crate) fn get(&self, id: TypeId) -> &Type {
        &self.types[id]
    }

    pub(crate) fn intern(&mut self, ty: Type) -> TypeId {
        *self.ids.entry(ty).or_insert_with_key(|ty| {
            self.types.push(ty.clone());
            self.types.len() - 1
        })
    }

    /// The struct with this key, which is opaque and empty until some file defines it.
    pub(crate) fn declare(&mut self, key: String, tag: &str) -> TypeId {
        *self.keyed.entry(key).or_insert_with(|| {
            self.types.push(Type {
                tag: tag.to_owned(),
                ..Type::unnamed(Kind::Opaque(Vec::new()), 0)
            });
            self.types.len() - 1
        })
    }

    pub(crate) fn define(&mut self, id: TypeId, ty: Type) {
        if matches!(ty.kind, Kind::Struct(_)) || !ty.members().is_empty() {
            self.described
                .entry((ty.tag.clone(), ty.size))
                .or_default()
                .push(id);
        }
        self.types[id] = ty;
    }

    /// The debug information's struct for one of LLVM's, if only one fits.
    pub(crate) fn described(&self, id: TypeId) -> Option<TypeId> {
        let ty = self.get(id);
        match self.described.get(&(ty.tag.clone(), ty.size))?[..] {
            [only] if !ty.tag.is_empty() => Some(only),
            _ => None,
        }
    }

    pub(crate) fn pointee(&self, id: TypeId) -> Option<TypeId> {
        match self.get(id).kind {
            Kind::Pointer(pointee) => pointee,
            _ => None,
        }
    }

    /// A base class records no size of its own.
    pub(crate) fn field_size(&self, field: &Field) -> i64 {
        field.size.max(self.get(field.ty).size)
    }

    /// Whether the struct ends in an array, which may run past the struct's size.
    pub(crate) fn ends_in_array(&self, id: TypeId) -> bool {
        let last = self.get(id).fields().last();
        last.is_some_and(|field| matches!(self.get(field.ty).kind, Kind::Array(_)))
    }

    /// Whether a pointer is declared anywhere in the type.
    pub(crate) fn has_pointers(&self, id: TypeId) -> bool {
        match &self.get(id).kind {
            Kind::Scalar => false,
            Kind::Pointer(_) | Kind::Function | Kind::Opaque(_) => true,
            Kind::Array(element) => self.has_pointers(*element),
            Kind::Struct(fields) => fields.iter().any(|field| self.has_pointers(field.ty)),
        }
    }

    /// The types that enclose an offset, outermost first, and the offset that stands for it:
    /// every element of an array is its first, and every byte of a scalar is its first.
    pub(crate) fn descend(&self, id: TypeId, offset: i64) -> (Vec<Level<'_>>, i64) {
        /// Ends the descent into a struct that clashing definitions made contain itself.
        const DEEPEST: usize = 64;
        let (mut ty, mut start, mut rest) = (self.get(id), 0, offset);
        let mut levels = Vec::new();
        loop {
            let field = ty
                .fields()
                .iter()
                .filter(|field| field.offset <= rest)
                .filter(|field| !matches!(&self.get(field.ty).kind, Kind::Struct(inner) if inner.is_empty()))
                .max_by_key(|field| (field.offset, self.field_size(field)));
            levels.push(Level { ty, start, field });
            match (&ty.kind, field) {
                _ if levels.len() == DEEPEST => return (levels, start),
                (_, Some(field)) => {
                    (start, rest) = (start + field.offset, rest - field.offset);
                    ty = self.get(field.ty);
                }
                (Kind::Array(element), _) => {
                    ty = self.get(*element);
                    rest %= ty.size.max(1);
                }
                (Kind::Opaque(_), _) => return (levels, start + rest - rest % POINTER_SIZE),
                _ => return (levels, start),
            }
        }
    }

    /// A short name for reports, such as `client` or `listNode *`.
    pub(crate) fn name(&self, id: TypeId) -> Option<String> {
        let ty = self.get(id);
        match ty.kind {
            Kind::Array(element) => Some(format!("{}[]", self.name(element)?)),
            Kind::Pointer(to) => {
                let pointee = to.and_then(|to| self.name(to));
                Some(format!("{}*", pointee.as_deref().unwrap_or("void")))
            }
            _ => Some(ty.tag.clone()).filter(|tag| !tag.is_empty() && tag != ANONYMOUS),
        }
    }
}

/// Removes scopes and template arguments: `std::map<a::b, c>::node<d>` becomes `node`.
pub(crate) fn tag_of(name: &str) -> String {
    let mut tag = String::new();
    let mut depth = 0_u32;
    for character in name.chars() {
        match character {
            '<' => depth += 1,
            '>' => depth = depth.saturating_sub(1),
            ':' if depth == 0 => tag.clear(),
            _ if depth == 0 => tag.push(character),
            _ => {}
        }
    }
    tag
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn tag_has_no_scope_or_template_arguments() {
        assert_eq!(tag_of("std::map<a::b, c<d>>::node<e>"), "node");
        assert_eq!(tag_of("(anonymous namespace)::Cache"), "Cache");
    }

    #[test]
    fn array_elements_share_an_offset_and_their_fields_do_not() {
        let mut types = Types::default();
        let pointer = types.intern(Type::unnamed(Kind::Pointer(None), 8));
        let field = |offset, size, ty| Field {
            name: String::new(),
            offset,
            size,
            ty,
        };
        let fields = vec![field(0, 8, pointer), field(8, 8, pointer)];
        let pair = types.intern(Type::unnamed(Kind::Struct(fields), 16));
        let pairs = types.intern(Type::unnamed(Kind::Array(pair), 48));
        let fields = vec![
            field(0, 8, pointer),
            field(8, 48, pairs),
            field(56, 8, pointer),
        ];
        let outer = types.intern(Type::unnamed(Kind::Struct(fields), 64));

        let offsets = [0, 3, 8, 16, 24, 48, 56].map(|offset| types.descend(outer, offset).1);
        assert_eq!(offsets, [0, 0, 8, 16, 8, 16, 56]);
    }
}
