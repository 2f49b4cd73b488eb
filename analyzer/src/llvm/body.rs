//! Lowers one function's instructions to operations.
//!
//! Order does not matter to the analysis, so equal offsets and loads become one operation.
//! An aggregate in a register is one value that holds all of its pointers.

use rustc_hash::{FxHashMap, FxHashSet};

use super::handles::{self, Value, opcode, ty, value};
use super::unit::Unit;
use crate::ir::{
    self, Arithmetic, Call, Function, Op, Operand, PositionId, Step, StepId, Variable,
};
use crate::types::POINTER_SIZE;

/// The operations through which an integer that holds an address still holds it.
const KEEPS_ADDRESS: [u32; 8] = {
    use opcode::{ADD, AND, FREEZE, OR, PHI, SELECT, SUB, XOR};
    [ADD, SUB, AND, OR, XOR, PHI, SELECT, FREEZE]
};

struct Body<'u, 'm, 'p> {
    unit: &'u mut Unit<'m, 'p>,
    function: Function,
    operands: FxHashMap<Value<'m>, Operand>,
    addresses: FxHashSet<Value<'m>>,
    /// Results by base and step, or by address alone for a load.
    known: FxHashMap<(Operand, Option<StepId>), ir::Value>,
    accessed: FxHashSet<(Operand, i64, bool)>,
}

pub(super) fn lower<'m>(unit: &mut Unit<'m, '_>, llvm: Value<'m>) -> Function {
    let blocks = llvm.blocks();
    let function = Function {
        position: unit.position(llvm.debug_info()),
        parameters: llvm.parameters().count(),
        variadic: llvm.is_variadic(),
        returns: llvm
            .debug_info()
            .and_then(|subprogram| unit.return_type(subprogram)),
        ops: Vec::new(),
        variables: Vec::new(),
        pointers: Vec::new(),
    };
    let mut body = Body {
        unit,
        function,
        operands: FxHashMap::default(),
        addresses: integer_addresses(&blocks),
        known: FxHashMap::default(),
        accessed: FxHashSet::default(),
    };
    for parameter in llvm.parameters() {
        body.operand(parameter);
    }
    for block in &blocks {
        let doomed = block
            .last()
            .is_some_and(|last| last.opcode() == opcode::UNREACHABLE);
        for &instruction in block {
            body.instruction(instruction, doomed);
        }
    }
    body.function
}

/// The integers that may hold an address: those that come from a pointer or become one, and
/// words that are only copied, as atomics and optimized struct assignments are.
fn integer_addresses<'m>(blocks: &[Vec<Value<'m>>]) -> FxHashSet<Value<'m>> {
    let is_word = |value: &Value<'_>| {
        let ty = value.ty().element().unwrap_or(value.ty());
        ty.kind() == ty::INTEGER && ty.size() == POINTER_SIZE && value.as_integer().is_none()
    };
    let (mut found, mut sources) = (FxHashSet::default(), Vec::new());
    for &instruction in blocks.iter().flatten() {
        let holds = match instruction.opcode() {
            opcode::PTR_TO_INT => true,
            opcode::LOAD => instruction.is_atomic_load(),
            opcode::INT_TO_PTR => {
                sources.extend(instruction.operands());
                false
            }
            opcode::STORE => {
                found.extend(
                    Some(instruction.operands()[0])
                        .filter(|v| v.opcode() == opcode::LOAD && is_word(v)),
                );
                false
            }
            // The difference of two addresses is not one.
            opcode::SUB => {
                matches!(instruction.operands()[..], [a, b] if found.contains(&a) && !found.contains(&b))
            }
            code => {
                KEEPS_ADDRESS.contains(&code)
                    && instruction.operands().iter().any(|v| found.contains(v))
            }
        };
        if holds && is_word(&instruction) {
            found.insert(instruction);
        }
    }
    let mut seen = FxHashSet::default();
    while let Some(source) = sources.pop() {
        if is_word(&source) && seen.insert(source) && KEEPS_ADDRESS.contains(&source.opcode()) {
            let count = if source.opcode() == opcode::SUB {
                1
            } else {
                usize::MAX
            };
            sources.extend(source.operands().into_iter().take(count));
        }
    }
    found.extend(seen);
    found
}

fn contains_pointer(ty: handles::Type<'_>) -> bool {
    ty.kind() == ty::POINTER
        || ty.element().is_some_and(contains_pointer)
        || ty.fields().any(|(_, ty)| contains_pointer(ty))
}

impl<'m> Body<'_, 'm, '_> {
    fn push(&mut self, op: Op) {
        self.function.ops.push(op);
    }

    fn fresh(&mut self, pointer: bool) -> ir::Value {
        self.function.pointers.push(pointer);
        self.function.pointers.len() - 1
    }

    fn is_pointer(&self, llvm: Value<'m>) -> bool {
        contains_pointer(llvm.ty()) || self.addresses.contains(&llvm)
    }

    fn operand(&mut self, llvm: Value<'m>) -> Operand {
        if let Some(&known) = self.operands.get(&llvm) {
            return known;
        }
        let operand = match llvm.kind() {
            value::INSTRUCTION | value::ARGUMENT => {
                Operand::Value(self.fresh(self.is_pointer(llvm)))
            }
            _ => self.unit.constant(llvm),
        };
        self.operands.insert(llvm, operand);
        operand
    }

    /// The value that an instruction defines.
    fn result(&mut self, instruction: Value<'m>) -> ir::Value {
        match self.operand(instruction) {
            Operand::Value(value) => value,
            _ => self.fresh(false),
        }
    }

    /// Makes an instruction another name for an operand, unless a phi has already numbered it.
    fn alias(&mut self, instruction: Value<'m>, from: Operand) {
        if let Operand::Value(to) = *self.operands.entry(instruction).or_insert(from)
            && Operand::Value(to) != from
        {
            self.push(Op::Copy { to, from });
        }
    }

    /// `base` moved by a step or, with none, the pointer stored at `base`.
    fn derive(&mut self, base: Operand, step: Option<Step>) -> Operand {
        if step == Some(Step::bytes(Some(0))) {
            return base;
        }
        let step = step.map(|step| self.unit.program.steps.intern(step));
        if let Some(&known) = self.known.get(&(base, step)) {
            return Operand::Value(known);
        }
        let to = self.fresh(true);
        self.known.insert((base, step), to);
        self.push(
            step.map_or(Op::Load { to, address: base }, |step| Op::Offset {
                to,
                base,
                step,
            }),
        );
        Operand::Value(to)
    }

    fn position(&mut self, instruction: Value<'m>) -> PositionId {
        match instruction.debug_info() {
            Some(location) if location.line() != 0 => self.unit.position(Some(location)),
            _ => self.function.position,
        }
    }

    /// Records an access of `size` bytes, and gives the address of each word in them.
    fn access(
        &mut self,
        instruction: Value<'m>,
        address: Value<'m>,
        size: i64,
        moves_pointers: bool,
    ) -> Vec<Operand> {
        const WIDEST: i64 = 64;
        let (address, write) = (self.operand(address), instruction.opcode() != opcode::LOAD);
        if self.accessed.insert((address, size, write)) {
            let position = self.position(instruction);
            self.push(Op::Access {
                address,
                size,
                write,
                position,
            });
        }
        let words = if moves_pointers {
            (size / POINTER_SIZE).min(WIDEST)
        } else {
            0
        };
        (0..words)
            .map(|word| self.derive(address, Some(Step::bytes(Some(word * POINTER_SIZE)))))
            .collect()
    }

    fn load(&mut self, instruction: Value<'m>, address: Value<'m>, size: i64, pointer: bool) {
        match self.access(instruction, address, size, pointer)[..] {
            [word] => {
                let loaded = self.derive(word, None);
                self.alias(instruction, loaded);
            }
            ref words => {
                for &address in words {
                    let to = self.result(instruction);
                    self.push(Op::Load { to, address });
                }
            }
        }
    }

    fn store(&mut self, instruction: Value<'m>, address: Value<'m>, stored: Value<'m>) {
        let value = self.operand(stored);
        for address in self.access(
            instruction,
            address,
            stored.ty().size(),
            self.function.is_pointer(value),
        ) {
            self.push(Op::Store { address, value });
        }
    }

    fn instruction(&mut self, instruction: Value<'m>, doomed: bool) {
        if let Some((callee, arguments)) = instruction.as_call() {
            return self.call(instruction, callee, &arguments, doomed);
        }
        match (instruction.opcode(), &instruction.operands()[..]) {
            (opcode::RET, &[returned]) => {
                let returned = self.operand(returned);
                self.push(Op::Return(returned));
            }
            (opcode::ALLOCA, _) => {
                let (to, ty) = (
                    self.result(instruction),
                    self.unit.layout(instruction.inner_type()),
                );
                self.push(Op::Local { to, ty });
            }
            (opcode::LOAD, &[address]) => {
                self.load(
                    instruction,
                    address,
                    instruction.ty().size(),
                    self.is_pointer(instruction),
                );
            }
            (opcode::STORE, &[stored, address]) => self.store(instruction, address, stored),
            (opcode::ATOMIC_RMW | opcode::CMPXCHG, &[address, .., stored]) => {
                self.store(instruction, address, stored);
                self.load(instruction, address, stored.ty().size(), true);
            }
            (opcode::GEP, &[base, ..]) => {
                let (base, step) = (self.operand(base), self.unit.step(instruction, false));
                let moved = self.derive(base, Some(step));
                self.alias(instruction, moved);
            }
            (
                opcode::BITCAST
                | opcode::ADDRESS_CAST
                | opcode::PTR_TO_INT
                | opcode::INT_TO_PTR
                | opcode::FREEZE
                | opcode::ZEXT
                | opcode::SEXT
                | opcode::TRUNC,
                &[from],
            ) if self.is_pointer(instruction) == self.is_pointer(from) => {
                let from = self.operand(from);
                self.alias(instruction, from);
            }
            (code, inputs) if self.is_pointer(instruction) => self.mix(instruction, code, inputs),
            (code, inputs) if instruction.ty().size() > 1 => {
                self.integer(instruction, code, inputs)
            }
            _ => {}
        }
    }

    /// An instruction whose result is one of its operands, or an address computed from them.
    fn mix(&mut self, instruction: Value<'m>, code: u32, inputs: &[Value<'m>]) {
        let to = self.result(instruction);
        let distance = inputs.iter().find_map(|input| input.as_integer());
        let (step, count) = match code {
            opcode::ADD => (Step::bytes(distance), 2),
            opcode::SUB => (Step::bytes(distance.map(i64::wrapping_neg)), 1),
            _ => (Step::bytes(Some(0)), inputs.len()),
        };
        for &input in inputs.iter().take(count) {
            let input = self.operand(input);
            if self.function.is_pointer(input) {
                let from = self.derive(input, Some(step));
                self.push(Op::Copy { to, from });
            }
        }
    }

    fn integer(&mut self, instruction: Value<'m>, code: u32, inputs: &[Value<'m>]) {
        let mut inputs: Vec<_> = inputs.iter().map(|&input| self.operand(input)).collect();
        let kind = match (code, &mut inputs[..]) {
            (opcode::ADD, _) => Arithmetic::Sum,
            (opcode::MUL, _) => Arithmetic::Product,
            (opcode::SHL, [_, Operand::Integer(shift @ 0..32)]) => {
                *shift = 1 << *shift;
                Arithmetic::Product
            }
            _ => Arithmetic::Other,
        };
        let to = self.result(instruction);
        self.push(Op::Integer { to, kind, inputs });
    }

    fn call(
        &mut self,
        instruction: Value<'m>,
        callee: Value<'m>,
        arguments: &[Value<'m>],
        doomed: bool,
    ) {
        let name = callee.name();
        match name
            .strip_prefix("llvm.")
            .and_then(|name| name.split('.').next())
        {
            Some("dbg") => self
                .variable(arguments, name == "llvm.dbg.declare")
                .unwrap_or(()),
            Some("umul") => self.integer(instruction, opcode::MUL, arguments),
            Some("memcpy" | "memmove" | "memset" | "va_start" | "va_copy") | None => {
                let call = Call {
                    result: self.result(instruction),
                    callee: self.operand(callee),
                    arguments: arguments
                        .iter()
                        .map(|&argument| self.operand(argument))
                        .collect(),
                    position: self.position(instruction),
                    doomed,
                };
                self.push(Op::Call(call));
            }
            Some(_) if self.is_pointer(instruction) => {
                self.mix(instruction, opcode::CALL, arguments)
            }
            Some(_) => self.integer(instruction, opcode::CALL, arguments),
        }
    }

    fn variable(&mut self, arguments: &[Value<'m>], in_memory: bool) -> Option<()> {
        let described = arguments
            .first()?
            .as_meta()?
            .local()
            .filter(|&local| self.is_pointer(local))?;
        let Operand::Value(value) = self.operand(described) else {
            return None;
        };
        let (name, ty, position) = self.unit.variable(arguments.get(1)?.as_meta()?);
        self.function.variables.push(Variable {
            value,
            name,
            ty: ty?,
            position,
            in_memory,
        });
        Some(())
    }
}
