//! Lowers one module's symbols, constants and LLVM types, and links them into the program.

use rustc_hash::FxHashMap;

use super::handles::{self, Linkage, Meta, Module, Value, opcode, ty, value};
use super::{body, debug};
use crate::ir::{Definition, Global, Operand, PositionId, Program, Step, Symbol, SymbolId};
use crate::types::{Field, Kind, Type, TypeId, tag_of};

/// The symbols that other files can name, and whether each has a strong definition yet.
pub(super) type Exported = FxHashMap<String, (SymbolId, bool)>;

pub(super) struct NoDebugInfo;

/// One module on its way into the program. The maps remember what has been lowered.
pub(super) struct Unit<'m, 'p> {
    pub program: &'p mut Program,
    /// Where each of its compile units was compiled.
    pub directories: Vec<String>,
    pub files: FxHashMap<Option<Meta<'m>>, usize>,
    pub positions: FxHashMap<Option<Meta<'m>>, PositionId>,
    pub source_types: FxHashMap<Meta<'m>, Option<TypeId>>,
    types: FxHashMap<handles::Type<'m>, TypeId>,
    symbols: FxHashMap<Value<'m>, SymbolId>,
}

pub(super) fn lower(
    module: &Module,
    program: &mut Program,
    exported: &mut Exported,
) -> Result<(), NoDebugInfo> {
    let directories: Vec<_> = module
        .compile_units()
        .into_iter()
        .map(debug::directory)
        .collect();
    if directories.is_empty()
        && module
            .functions()
            .chain(module.globals())
            .any(Value::is_definition)
    {
        return Err(NoDebugInfo);
    }
    let mut unit = Unit {
        program,
        directories,
        files: FxHashMap::default(),
        positions: FxHashMap::default(),
        source_types: FxHashMap::default(),
        types: FxHashMap::default(),
        symbols: FxHashMap::default(),
    };
    let symbols = module
        .functions()
        .chain(module.globals())
        .chain(module.aliases());
    let wanted: Vec<_> = symbols
        .filter(|&symbol| unit.declare(symbol, exported))
        .collect();
    for symbol in wanted {
        let definition = match symbol.kind() {
            value::FUNCTION => Definition::Function(body::lower(&mut unit, symbol)),
            value::GLOBAL => Definition::Global(unit.global(symbol)),
            _ => match symbol
                .operands()
                .first()
                .map(|&target| unit.constant(target))
            {
                Some(Operand::Symbol(target, _)) => Definition::Alias(target),
                _ => continue,
            },
        };
        unit.program.symbols[unit.symbols[&symbol]].definition = definition;
    }
    for list in module
        .globals()
        .filter(|global| global.name() == "llvm.global_ctors")
    {
        let pointers = unit.global(list).pointers;
        let functions: Vec<_> = pointers
            .iter()
            .filter_map(|&(_, to)| unit.program.named_function(to))
            .collect();
        unit.program.constructors.extend(functions);
    }
    Ok(())
}

impl<'m> Unit<'m, '_> {
    /// Numbers a symbol, and says whether this module's definition is the one to keep.
    fn declare(&mut self, symbol: Value<'m>, exported: &mut Exported) -> bool {
        let (name, linkage) = (symbol.name(), symbol.linkage());
        let mut local = (self.program.symbols.len(), false);
        let (id, strong) = match linkage {
            Linkage::Local => &mut local,
            _ => exported.entry(name.clone()).or_insert(local),
        };
        if *id == self.program.symbols.len() {
            let is_code = symbol.kind() == value::FUNCTION;
            let definition = if is_code {
                Definition::ExternalFunction
            } else {
                Definition::ExternalGlobal
            };
            self.program.symbols.push(Symbol {
                name,
                exported: linkage == Linkage::Strong,
                definition,
            });
        }
        self.symbols.insert(symbol, *id);
        if !symbol.is_definition() {
            return false;
        }
        if linkage != Linkage::Strong {
            let definition = &self.program.symbols[*id].definition;
            return matches!(
                definition,
                Definition::ExternalFunction | Definition::ExternalGlobal
            );
        }
        if *strong && symbol.kind() == value::FUNCTION {
            self.program.duplicates.push(*id);
        }
        !std::mem::replace(strong, true)
    }

    fn global(&mut self, global: Value<'m>) -> Global {
        let variable = global.debug_info().map(|node| self.variable(node));
        let size = global.inner_type().size();
        let ty = match variable {
            // The slots of a vtable must stay apart, unlike those of an array.
            _ if global.name().starts_with("_ZTV") => self
                .program
                .types
                .intern(Type::unnamed(Kind::Opaque(Vec::new()), size)),
            Some((_, Some(ty), _)) if self.program.types.get(ty).size == size => ty,
            _ => self.layout(global.inner_type()),
        };
        let mut pointers = Vec::new();
        for initializer in global.operands() {
            self.initial_pointers(initializer, 0, &mut pointers);
        }
        let source = variable.map(|(name, _, position)| (name, position));
        Global {
            ty,
            constant: global.is_constant_global(),
            source,
            pointers,
        }
    }

    fn initial_pointers(
        &mut self,
        constant: Value<'m>,
        offset: i64,
        found: &mut Vec<(i64, Operand)>,
    ) {
        if !matches!(
            constant.kind(),
            value::STRUCT | value::ARRAY | value::VECTOR
        ) {
            if let pointer @ Operand::Symbol(..) = self.constant(constant) {
                found.push((offset, pointer));
            }
            return;
        }
        for (index, element) in (0..).zip(constant.operands()) {
            let start = constant
                .ty()
                .field(index)
                .map_or(index * element.ty().size(), |(start, _)| start);
            self.initial_pointers(element, offset + start, found);
        }
    }

    pub(super) fn constant(&mut self, constant: Value<'m>) -> Operand {
        if let Some(&id) = self.symbols.get(&constant) {
            return Operand::Symbol(id, 0);
        }
        if let Some(integer) = constant.as_integer() {
            return Operand::Integer(integer);
        }
        let inner =
            (constant.kind() == value::EXPRESSION).then(|| self.constant(constant.operands()[0]));
        match (inner, constant.opcode()) {
            (Some(Operand::Symbol(id, offset)), opcode::GEP) => {
                let step = self.step(constant, true);
                let moved = step
                    .index
                    .unwrap_or(0)
                    .wrapping_mul(step.stride)
                    .wrapping_add(step.field);
                Operand::Symbol(id, offset.wrapping_add(moved))
            }
            (Some(symbol @ Operand::Symbol(..)), _) => symbol,
            _ => Operand::Nothing,
        }
    }

    /// What a GEP does. Indices into nested arrays count only if `exact`.
    pub(super) fn step(&mut self, gep: Value<'m>, exact: bool) -> Step {
        let (operands, source) = (gep.operands(), gep.inner_type());
        let (mut current, mut field) = (source, 0_i64);
        for index in operands
            .iter()
            .skip(2)
            .map(|index| index.as_integer().unwrap_or(0))
        {
            if let Some((offset, inner)) = current.field(index) {
                (current, field) = (inner, field.wrapping_add(offset));
            } else if let Some(element) = current.element() {
                let offset = if exact {
                    index.wrapping_mul(element.size())
                } else {
                    0
                };
                (current, field) = (element, field.wrapping_add(offset));
            }
        }
        Step {
            view: (source.kind() == ty::STRUCT).then(|| self.layout(source)),
            stride: source.size(),
            index: operands.get(1).map_or(Some(0), |index| index.as_integer()),
            field,
        }
    }

    pub(super) fn layout(&mut self, llvm: handles::Type<'m>) -> TypeId {
        if let Some(&id) = self.types.get(&llvm) {
            return id;
        }
        // Clang names a struct `class.scope::name.base.7`.
        let name = llvm.struct_name().unwrap_or_default();
        let (keyword, name) = name.split_once('.').unwrap_or_default();
        let mut tag = tag_of(name);
        tag.truncate(tag.find('.').unwrap_or(tag.len()));
        let kind = match (llvm.kind(), llvm.element()) {
            (_, Some(element)) => Kind::Array(self.layout(element)),
            (ty::POINTER, _) => Kind::Pointer(None),
            (ty::STRUCT, _) if keyword == "union" || tag.starts_with("__aligned_") => {
                Kind::Opaque(Vec::new())
            }
            (ty::STRUCT, _) => Kind::Struct(
                (llvm.fields())
                    .map(|(offset, ty)| Field {
                        name: String::new(),
                        offset,
                        size: ty.size(),
                        ty: self.layout(ty),
                    })
                    .collect(),
            ),
            _ => Kind::Scalar,
        };
        // llvm-link gives all structs of one layout the name of the first.
        if self.directories.len() > 1 {
            tag.clear();
        }
        let id = self.program.types.intern(Type {
            kind,
            size: llvm.size(),
            tag,
            position: None,
        });
        self.types.insert(llvm, id);
        id
    }
}
