//! Tries a libLLVM that is newer than any that was tested.
//!
//! LLVM renumbers its kinds and reorders its nodes' operands from time to time. That would not fail
//! a run, but would leave sites out of its report. So such a library must first read a known program.

use std::path::Path;

use super::api::Api;
use super::handles::Module;
use super::unit;
use crate::ir::{Definition, Op, Operand, Program};
use crate::types::{Kind, TypeId};

/// Says what the library gets wrong.
pub(super) fn pass(api: &'static Api) -> Result<(), &'static str> {
    let module = Module::parse(api, Path::new("trial.ll"), include_bytes!("trial.ll"))
        .map_err(|_| "syntax")?;
    let mut program = Program::default();
    unit::lower(&module, &mut program, &mut Default::default()).map_err(|_| "compile units")?;
    let named = |name| program.symbols.iter().find(|it| it.name == name);
    let definitions = ["visit", "head"].map(|name| named(name).map(|it| &it.definition));
    let [
        Some(Definition::Function(visit)),
        Some(Definition::Global(head)),
    ] = definitions
    else {
        return Err("symbols");
    };
    let has = |wanted: &dyn Fn(&Op) -> bool| visit.ops.iter().any(wanted);
    let (position, variable) = (program.positions[visit.position], visit.variable(0));
    let checks = [
        (
            "instructions",
            has(&|op| matches!(op, Op::Offset { step, .. } if program.steps[*step].field == 8))
                && has(&|op| matches!(op, Op::Load { .. }))
                && has(&|op| {
                    matches!(
                        op,
                        Op::Store {
                            address: Operand::Symbol(_, 0),
                            ..
                        }
                    )
                })
                && has(&|op| matches!(op, Op::Call(call) if call.arguments.len() == 1)),
        ),
        (
            "positions",
            position.line == 2
                && program.names[position.function] == "visit"
                && program.file(visit.position).name == "trial.c",
        ),
        (
            "variables",
            variable.is_some_and(|it| it.name == "item")
                && head.source.as_ref().is_some_and(|it| it.0 == "head"),
        ),
        (
            "types",
            variable.is_some_and(|it| points_to_node(&program, it.ty)),
        ),
    ];
    (checks.into_iter()).try_for_each(|(what, is_right)| is_right.then_some(()).ok_or(what))
}

fn points_to_node(program: &Program, ty: TypeId) -> bool {
    let Kind::Pointer(Some(node)) = program.types.get(ty).kind else {
        return false;
    };
    let Kind::Struct(fields) = &program.types.get(node).kind else {
        return false;
    };
    (fields.iter().map(|it| (&*it.name, it.offset, it.size))).eq([("key", 0, 8), ("next", 8, 8)])
}
