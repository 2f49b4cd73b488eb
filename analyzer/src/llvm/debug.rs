//! Reads positions and types from debug information.
//!
//! The C interface gives a node's operands but not its DWARF tag, so a node is told by its shape.

use std::path::{Component, Path, PathBuf};

use super::handles::{Meta, meta};
use super::unit::Unit;
use crate::ir::{File, Position, PositionId};
use crate::types::{ANONYMOUS, Field, Kind, Type, TypeId, tag_of};

// The operands of scopes and types.
const FILE: usize = 0;
const SCOPE: usize = 1;
const NAME: usize = 2;
const BASE_TYPE: usize = 3;
const ELEMENTS: usize = 4;
const IDENTIFIER: usize = 7;
const SIGNATURE: usize = 4;
// The operands of variables.
const VARIABLE_NAME: usize = 1;
const VARIABLE_FILE: usize = 2;
const VARIABLE_TYPE: usize = 3;
// DIFlags.
const DECLARATION: u32 = 1 << 2;
const VIRTUAL: u32 = 1 << 5;
const STATIC_MEMBER: u32 = 1 << 12;

/// Resolves `.` and `..` without asking the file system: the sources may be elsewhere.
fn tidy(path: &Path) -> String {
    let mut tidied = PathBuf::new();
    for component in path.components() {
        match component {
            Component::CurDir => {}
            Component::ParentDir if tidied.file_name().is_some() => drop(tidied.pop()),
            other => tidied.push(other),
        }
    }
    tidied.display().to_string()
}

/// The directory in which a compile unit was compiled.
pub(super) fn directory(unit: Meta<'_>) -> String {
    unit.child(FILE)
        .map(|file| file.text(1))
        .unwrap_or_default()
}

impl<'m> Unit<'m, '_> {
    fn file(&mut self, node: Option<Meta<'m>>) -> usize {
        if let Some(&id) = self.files.get(&node) {
            return id;
        }
        let (name, directory) = node
            .map(|node| (node.text(0), node.text(1)))
            .unwrap_or_default();
        let path = tidy(&Path::new(&directory).join(&name));
        let library = path.starts_with("/usr/include/")
            || path.contains("/include/c++/")
            || path.contains("/include/orbit/");
        let name = if self.directories.contains(&directory) {
            tidy(Path::new(&name))
        } else {
            path.clone()
        };
        let id = self.program.files.intern(File {
            name,
            path,
            library,
        });
        self.files.insert(node, id);
        id
    }

    /// The position of a location, subprogram, variable or struct.
    pub(super) fn position(&mut self, node: Option<Meta<'m>>) -> PositionId {
        if let Some(&id) = self.positions.get(&node) {
            return id;
        }
        let child = |index| node.and_then(|node| node.child(index));
        let (file, scope, inlined_at) = match node.map(Meta::kind) {
            Some(meta::LOCATION) => (
                child(0).and_then(|scope| scope.child(FILE)),
                child(0),
                child(1),
            ),
            Some(meta::GLOBAL_VARIABLE | meta::LOCAL_VARIABLE) => {
                (child(VARIABLE_FILE), child(0), None)
            }
            _ => (child(FILE), node, None),
        };
        let function = std::iter::successors(scope, |scope| scope.child(SCOPE))
            .take(256)
            .find(|scope| scope.kind() == meta::SUBPROGRAM);
        let position = Position {
            file: self.file(file),
            line: node.map_or(0, Meta::line),
            function: self
                .program
                .names
                .intern(function.map(|f| f.text(NAME)).unwrap_or_default()),
            inlined_at: inlined_at.map(|call| self.position(Some(call))),
        };
        let id = self.program.positions.intern(position);
        self.positions.insert(node, id);
        id
    }

    /// A variable's name, type and position. The type is missing under `-gline-tables-only`.
    pub(super) fn variable(&mut self, node: Meta<'m>) -> (String, Option<TypeId>, PositionId) {
        (
            node.text(VARIABLE_NAME),
            self.source_type(node.child(VARIABLE_TYPE), ""),
            self.position(Some(node)),
        )
    }

    pub(super) fn return_type(&mut self, subprogram: Meta<'m>) -> Option<TypeId> {
        self.source_type(subprogram.child(SIGNATURE)?.child(BASE_TYPE)?.child(0), "")
    }

    /// `None` is `void`. `alias` is the typedef that names an anonymous struct.
    fn source_type(&mut self, node: Option<Meta<'m>>, alias: &str) -> Option<TypeId> {
        let node = node?;
        if let Some(&id) = self.source_types.get(&node) {
            return id;
        }
        let (size, ..) = node.extent();
        let elements = || node.child(ELEMENTS).into_iter().flat_map(Meta::children);
        let base = node.child(BASE_TYPE);
        let kind = match node.kind() {
            meta::BASIC => Kind::Scalar,
            // A typedef or qualifier has no size; a pointer or reference has.
            meta::DERIVED if size == 0 => return self.source_type(base, &node.text(NAME)),
            meta::DERIVED => Kind::Pointer(self.source_type(base, "")),
            meta::COMPOSITE if base.is_none() => return Some(self.structure(node, alias)),
            meta::COMPOSITE if elements().any(|element| element.kind() == meta::SUBRANGE) => {
                Kind::Array(self.source_type(base, "")?)
            }
            meta::COMPOSITE => Kind::Scalar,
            meta::SUBROUTINE => Kind::Function,
            _ => return None,
        };
        let id = Some(self.program.types.intern(Type::unnamed(kind, size)));
        self.source_types.insert(node, id);
        id
    }

    fn structure(&mut self, node: Meta<'m>, alias: &str) -> TypeId {
        let (size, _, flags) = node.extent();
        let name = Some(node.text(NAME)).filter(|name| !name.is_empty());
        let tag =
            tag_of(
                name.as_deref()
                    .unwrap_or(if alias.is_empty() { ANONYMOUS } else { alias }),
            );
        let position = self.position(Some(node));
        let place = |unit: &Self, position| {
            format!(
                "{}:{}",
                unit.program.file(position).path,
                unit.program.positions[position].line
            )
        };
        // C++ has one definition per identifier. In C a declaration finds its definition by name,
        // and two files may give one name to different structs.
        let key = Some(node.text(IDENTIFIER))
            .filter(|key| !key.is_empty())
            .or(name);
        let mut id = self.program.types.declare(
            key.clone()
                .unwrap_or_else(|| format!("{} {size}", place(self, position))),
            &tag,
        );
        let first = self.program.types.get(id);
        if flags & DECLARATION == 0
            && first
                .position
                .is_some_and(|first| place(self, first) != place(self, position))
        {
            id = self
                .program
                .types
                .declare(format!("{key:?} {} {size}", place(self, position)), &tag);
        }
        self.source_types.insert(node, Some(id));
        if flags & DECLARATION != 0 || self.program.types.get(id).position.is_some() {
            return id;
        }

        // Defined early as opaque, for the members that point back to it.
        let mut ty = Type {
            kind: Kind::Opaque(Vec::new()),
            size,
            tag,
            position: Some(position),
        };
        self.program.types.define(id, ty.clone());
        if !ty.tag.starts_with("__aligned_")
            && let Some(kind) = self.members(node)
        {
            ty.kind = kind;
            self.program.types.define(id, ty);
        }
        id
    }

    /// `None` if there is a virtual base, which has no fixed place.
    fn members(&mut self, node: Meta<'m>) -> Option<Kind> {
        const BIT_FIELD: u32 = 1 << 19;
        let (mut fields, mut at_start) = (Vec::new(), 0);
        for member in node.child(ELEMENTS).into_iter().flat_map(Meta::children) {
            let (size, offset, flags) = member.extent();
            if member.kind() != meta::DERIVED || flags & STATIC_MEMBER != 0 {
                continue;
            }
            if flags & VIRTUAL != 0 {
                return None;
            }
            at_start += u32::from(offset == 0 && size > 0 && flags & BIT_FIELD == 0);
            if let Some(ty) = self.source_type(member.child(BASE_TYPE), "") {
                fields.push(Field {
                    name: member.text(NAME),
                    offset,
                    size,
                    ty,
                });
            }
        }
        fields.sort_by_key(|field| field.offset);
        Some(if at_start < 2 {
            Kind::Struct(fields)
        } else {
            Kind::Opaque(fields.iter().map(|field| field.ty).collect())
        })
    }
}
