//! Infers what an allocation holds, from its size and from what its function does with it.

use rustc_hash::FxHashSet;

use super::allocators::{Allocator, Allocators, returned_pointee, usage};
use super::flow::{Flow, same_object, same_pointer};
use super::shape::Shape;
use crate::ir::{Arithmetic, Call, Op, Operand, Program, Value};
use crate::types::{Kind, POINTER_SIZE, Type, TypeId};

enum Size {
    Exactly(i64),
    MultipleOf(i64),
    /// Something plus something else.
    Sum,
    Unknown,
}

fn size(flow: &Flow<'_>, factors: &[Operand]) -> Size {
    let constant = |operand: &Operand| match operand {
        Operand::Integer(factor) => Some(*factor),
        _ => None,
    };
    let product = factors
        .iter()
        .filter_map(constant)
        .fold(1, i64::saturating_mul);
    let variables: Vec<_> = factors
        .iter()
        .filter(|factor| constant(factor).is_none())
        .collect();
    let [&variable] = variables[..] else {
        return if variables.is_empty() && !factors.is_empty() {
            Size::Exactly(product)
        } else {
            Size::Unknown
        };
    };
    match flow.definitions(variable) {
        _ if product > 1 => Size::MultipleOf(product),
        [
            Op::Integer {
                kind: Arithmetic::Product,
                inputs,
                ..
            },
        ] => inputs
            .iter()
            .find_map(constant)
            .map_or(Size::Unknown, Size::MultipleOf),
        [
            Op::Integer {
                kind: Arithmetic::Sum,
                ..
            },
        ] => Size::Sum,
        _ => Size::Unknown,
    }
}

/// The declared type of the field or global at an address.
fn declared_at(program: &Program, flow: &Flow<'_>, address: Operand) -> Option<TypeId> {
    let types = &program.types;
    let (outer, offset) = match (address, flow.definitions(address)) {
        (Operand::Symbol(id, offset), _) => (program.global(id)?.ty, offset),
        (_, [Op::Offset { base, step, .. }]) => match program.steps[*step].view {
            Some(view) => (types.described(view)?, program.steps[*step].field),
            None if matches!(base, Operand::Symbol(..)) => {
                return declared_at(program, flow, *base);
            }
            None if program.steps[*step].stride > POINTER_SIZE => {
                return declared_at(program, flow, *base);
            }
            None => (pointee_of(program, flow, *base)?, 0),
        },
        _ => (pointee_of(program, flow, address)?, 0),
    };
    let (levels, _) = types.descend(outer, offset.max(0));
    match levels[..] {
        [_] => Some(outer),
        [.., owner, _] => match owner.ty.kind {
            Kind::Array(element) => Some(element),
            _ => Some(owner.field?.ty),
        },
        [] => None,
    }
}

/// What a pointer is declared to point to.
pub(super) fn pointee_of(program: &Program, flow: &Flow<'_>, pointer: Operand) -> Option<TypeId> {
    let Operand::Value(value) = pointer else {
        return None;
    };
    match (flow.function.variable(value), flow.definitions(pointer)) {
        (Some(variable), _) if variable.in_memory => Some(variable.ty),
        (Some(variable), _) => program.types.pointee(variable.ty),
        (None, [Op::Load { address, .. }]) => {
            program.types.pointee(declared_at(program, flow, *address)?)
        }
        _ => None,
    }
}

/// The types that a function takes a pointer to point to, declarations first.
pub(super) fn pointees(program: &Program, flow: &Flow<'_>, pointer: Value) -> Vec<TypeId> {
    let (types, function) = (&program.types, flow.function);
    let aliases = flow.derived(&[pointer], same_pointer);
    let variables = function
        .variables
        .iter()
        .filter(|variable| aliases.contains(&Operand::Value(variable.value)));
    let mut declared: Vec<_> = variables
        .filter(|variable| !variable.in_memory)
        .map(|variable| variable.ty)
        .collect();
    let mut views = Vec::new();
    for op in &function.ops {
        match op {
            Op::Return(value) if aliases.contains(value) => declared.extend(function.returns),
            Op::Store { address, value } if aliases.contains(value) => {
                declared.extend(declared_at(program, flow, *address))
            }
            Op::Offset { base, step, .. } if aliases.contains(base) => {
                views.extend(program.steps[*step].view)
            }
            Op::Call(call) => {
                let Some(callee) = program
                    .named_function(call.callee)
                    .and_then(|id| program.function(id))
                else {
                    continue;
                };
                let passed = (0..callee.parameters)
                    .zip(&call.arguments)
                    .filter(|(_, argument)| aliases.contains(argument));
                declared.extend(passed.filter_map(|(index, _)| Some(callee.variable(index)?.ty)));
            }
            _ => {}
        }
    }
    let views = views
        .into_iter()
        .map(|view| types.described(view).unwrap_or(view));
    let found = declared
        .into_iter()
        .filter_map(|ty| types.pointee(ty))
        .chain(views);
    found.filter(|&ty| types.get(ty).size > 1).collect()
}

pub(super) fn shape(
    program: &Program,
    flow: &Flow<'_>,
    call: &Call,
    allocator: &Allocator,
) -> Shape {
    if allocator.text || is_text(program, flow, call, allocator) {
        return Shape::Bytes;
    }
    let types = &program.types;
    let factors: Vec<_> = allocator
        .size
        .iter()
        .filter_map(|&index| call.arguments.get(index).copied())
        .collect();
    let size = size(flow, &factors);
    let limit = if let Size::Exactly(size) = size {
        size
    } else {
        i64::MAX
    };
    let candidates = pointees(program, flow, call.result)
        .into_iter()
        .filter(|&ty| types.get(ty).size <= limit);
    // A member says more than its union. The largest is the most derived, and the first of
    // those is a declaration.
    let Some(ty) = candidates
        .rev()
        .max_by_key(|&ty| (!types.get(ty).is_opaque(), types.get(ty).size))
    else {
        return Shape::Unknown;
    };
    let (each, is_struct) = (types.get(ty).size, !types.get(ty).fields().is_empty());
    match size {
        Size::Exactly(size) if size == each && is_struct && !types.ends_in_array(ty) => {
            Shape::One(ty)
        }
        Size::Exactly(size) if size == each && is_struct => Shape::Header(ty),
        Size::MultipleOf(size) if size % each == 0 => Shape::Array(ty),
        Size::Exactly(size) if size % each == 0 && !types.ends_in_array(ty) => Shape::Array(ty),
        _ if !is_struct => Shape::Unknown,
        _ if types.ends_in_array(ty) => Shape::Header(ty),
        Size::Exactly(_) | Size::Sum => {
            let views = usage(
                program,
                flow.function,
                &flow.derived(&[call.result], same_object),
            )
            .views;
            let is_string = |&view: &TypeId| types.ends_in_array(view) && !types.has_pointers(view);
            if views.iter().any(is_string) {
                Shape::TextHeader(ty)
            } else {
                Shape::Header(ty)
            }
        }
        _ => Shape::Guess(ty),
    }
}

/// Whether the function fills the block and returns it as `char *`, as a string type does.
/// A pool's chunk is either left blank or remembered.
fn is_text(program: &Program, flow: &Flow<'_>, call: &Call, allocator: &Allocator) -> bool {
    if !returned_pointee(program, flow.function).is_some_and(Type::is_byte) {
        return false;
    }
    let block = flow.derived(&[call.result], same_object);
    let usage = usage(program, flow.function, &block);
    flow.returned().any(|value| block.contains(&value))
        && !usage.kept
        && !usage
            .views
            .iter()
            .any(|&view| program.types.has_pointers(view))
        && (usage.writes + usage.sources.len() > 0 || allocator.source.is_some())
}

/// The shape of the local variable at `value`, which LLVM gives the type `ty`.
pub(super) fn local_shape(program: &Program, flow: &Flow<'_>, value: Value, ty: TypeId) -> Shape {
    let types = &program.types;
    let declared = flow
        .function
        .local(value)
        .map(|variable| variable.ty)
        .filter(|&declared| {
            types.get(declared).size == types.get(ty).size
                || matches!(types.get(declared).kind, Kind::Array(_))
        });
    let shape = Shape::of_variable(types, declared.or(types.described(ty)).unwrap_or(ty));
    if shape != Shape::Unknown {
        return shape;
    }
    // An array of char is text, unless its function is seen to pack something else in it.
    let usage = usage(program, flow.function, &flow.derived(&[value], same_object));
    let is_packed =
        usage.holds_pointers || usage.copies_words || !pointees(program, flow, value).is_empty();
    if is_packed {
        Shape::Unknown
    } else {
        Shape::Bytes
    }
}

/// The tags of the program's structs that live in typed allocations or variables, and that no
/// function is seen to carve from raw memory.
pub(super) fn settled<'p>(program: &'p Program, allocators: &Allocators) -> FxHashSet<&'p str> {
    let types = &program.types;
    let mut housed: Vec<_> = (0..program.symbols.len())
        .filter_map(|id| Some(program.global(id)?.ty))
        .collect();
    let mut carved = Vec::new();
    for (_, function) in program.functions() {
        let flow = Flow::new(function);
        for op in &function.ops {
            match op {
                Op::Local { to, ty } => housed.extend(local_shape(program, &flow, *to, *ty).ty()),
                Op::Offset { to, base, step }
                    if program.steps[*step].stride == 1
                        && pointee_of(program, &flow, *base)
                            .is_none_or(|ty| types.get(ty).is_byte()) =>
                {
                    carved.extend(pointees(program, &flow, *to))
                }
                Op::Call(call) if function.pointers[call.result] => {
                    let Some(callee) = program.named_function(call.callee) else {
                        continue;
                    };
                    if let Some(allocator) = allocators.get(&callee) {
                        housed.extend(shape(program, &flow, call, allocator).ty());
                    } else if let Some(callee) = program.function(callee) {
                        let returned = returned_pointee(program, callee);
                        let is_carved = |&ty: &TypeId| {
                            returned.map_or(
                                call.arguments
                                    .contains(&Operand::Integer(types.get(ty).size)),
                                Type::is_byte,
                            )
                        };
                        carved.extend(
                            pointees(program, &flow, call.result)
                                .into_iter()
                                .filter(is_carved),
                        );
                    }
                }
                _ => {}
            }
        }
    }
    let [housed, carved] = [housed, carved].map(|mut pending| {
        let (mut seen, mut tags) = (FxHashSet::default(), FxHashSet::default());
        while let Some(id) = pending.pop() {
            let ty = types.get(id);
            if seen.insert(id) {
                pending.extend(ty.fields().iter().map(|field| field.ty));
                pending.extend(if let Kind::Array(element) = ty.kind {
                    Some(element)
                } else {
                    None
                });
                if ty
                    .position
                    .is_some_and(|position| !program.file(position).library)
                {
                    tags.insert(ty.tag.as_str());
                }
            }
        }
        tags
    });
    &housed - &carved
}
