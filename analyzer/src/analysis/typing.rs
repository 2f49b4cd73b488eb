//! Infers what an allocation holds, from its size and from what its function does with it.

use super::allocators::{Allocator, returned_pointee, usage};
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
fn pointee_of(program: &Program, flow: &Flow<'_>, pointer: Operand) -> Option<TypeId> {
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
    if allocator.text || is_text(program, flow, call) {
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
    // The largest is the most derived, and the first of those is a declaration.
    let Some(ty) = candidates.rev().max_by_key(|&ty| types.get(ty).size) else {
        return Shape::Unknown;
    };
    let (each, is_struct) = (types.get(ty).size, !types.get(ty).fields().is_empty());
    match size {
        Size::Exactly(size) if size == each && is_struct && !types.ends_in_array(ty) => {
            Shape::One(ty)
        }
        Size::Exactly(size) if size == each && is_struct => Shape::Header(ty),
        Size::MultipleOf(size) if size % each == 0 => Shape::Array(ty),
        Size::Exactly(size) if size % each == 0 && !types.ends_in_array(ty) => {
            if is_struct {
                Shape::Guess(ty)
            } else {
                Shape::Array(ty)
            }
        }
        _ if !is_struct => Shape::Unknown,
        Size::Exactly(_) | Size::Sum => Shape::Header(ty),
        _ if types.ends_in_array(ty) => Shape::Header(ty),
        _ => Shape::Guess(ty),
    }
}

/// Whether the function fills the block and returns it as `char *`, as a string type does.
/// A pool's chunk is either left blank or remembered.
fn is_text(program: &Program, flow: &Flow<'_>, call: &Call) -> bool {
    if !returned_pointee(program, flow.function).is_some_and(Type::is_byte) {
        return false;
    }
    let block = flow.derived(&[call.result], same_object);
    let usage = usage(program, flow.function, &block);
    flow.returned().any(|value| block.contains(&value))
        && !usage.linked
        && usage.writes + usage.sources.len() > 0
}
