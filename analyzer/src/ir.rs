//! The whole program, reduced to what moves pointers.
//!
//! A function is an unordered set of operations on numbered values: control flow is gone.
//! Symbols are linked across files, and nothing here refers to LLVM's memory.

use std::hash::Hash;
use std::ops::Index;

use rustc_hash::FxHashMap;

use crate::types::{TypeId, Types};

/// Numbers a value within its function. The parameters come first.
pub(crate) type Value = usize;
pub(crate) type SymbolId = usize;
pub(crate) type PositionId = usize;
pub(crate) type StepId = usize;

/// Gives equal items one number.
#[derive(Debug)]
pub(crate) struct Interner<T> {
    items: Vec<T>,
    ids: FxHashMap<T, usize>,
}

impl<T> Default for Interner<T> {
    fn default() -> Self {
        Self {
            items: Vec::new(),
            ids: FxHashMap::default(),
        }
    }
}

impl<T: Clone + Eq + Hash> Interner<T> {
    pub(crate) fn intern(&mut self, item: T) -> usize {
        *self.ids.entry(item).or_insert_with_key(|item| {
            self.items.push(item.clone());
            self.items.len() - 1
        })
    }
}

impl<T> Index<usize> for Interner<T> {
    type Output = T;

    fn index(&self, id: usize) -> &T {
        &self.items[id]
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct File {
    /// As the compiler was given it.
    pub name: String,
    pub path: String,
    /// A header of the system or of Orbit, which a porter does not edit.
    pub library: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Position {
    pub file: usize,
    pub line: u32,
    /// The enclosing function's name, in [`Program::names`].
    pub function: usize,
    pub inlined_at: Option<PositionId>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Operand {
    /// Null, or anything else that points nowhere.
    Nothing,
    Integer(i64),
    Value(Value),
    /// The address of a function or global, plus an offset.
    Symbol(SymbolId, i64),
}

/// Pointer arithmetic: `&((view *)base)[index].field`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Step {
    /// The struct that the code takes the pointer for.
    pub view: Option<TypeId>,
    pub stride: i64,
    /// `None` if not constant.
    pub index: Option<i64>,
    pub field: i64,
}

impl Step {
    pub(crate) fn bytes(count: Option<i64>) -> Self {
        Self {
            view: None,
            stride: 1,
            index: count,
            field: 0,
        }
    }
}

#[derive(Debug)]
pub(crate) struct Call {
    pub result: Value,
    pub callee: Operand,
    pub arguments: Vec<Operand>,
    pub position: PositionId,
    /// Control never leaves the block that makes this call.
    pub doomed: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Arithmetic {
    Sum,
    Product,
    Other,
}

#[derive(Debug)]
pub(crate) enum Op {
    Copy {
        to: Value,
        from: Operand,
    },
    Offset {
        to: Value,
        base: Operand,
        step: StepId,
    },
    /// Loads and stores appear only if they may move a pointer.
    Load {
        to: Value,
        address: Operand,
    },
    Store {
        address: Operand,
        value: Operand,
    },
    /// Any read or write, of a pointer or not.
    Access {
        address: Operand,
        size: i64,
        write: bool,
        position: PositionId,
    },
    Local {
        to: Value,
        ty: TypeId,
    },
    Call(Call),
    Return(Operand),
    /// Kept only to understand the sizes of allocations.
    Integer {
        to: Value,
        kind: Arithmetic,
        inputs: Vec<Operand>,
    },
}

/// A source variable that holds a value or, for an [`Op::Local`], lives at it.
#[derive(Debug)]
pub(crate) struct Variable {
    pub value: Value,
    pub name: String,
    pub ty: TypeId,
    pub position: PositionId,
    pub in_memory: bool,
}

#[derive(Debug)]
pub(crate) struct Function {
    pub position: PositionId,
    pub parameters: usize,
    pub variadic: bool,
    pub returns: Option<TypeId>,
    pub ops: Vec<Op>,
    pub variables: Vec<Variable>,
    /// For each value, whether it may hold a pointer.
    pub pointers: Vec<bool>,
}

impl Function {
    pub(crate) fn calls(&self) -> impl Iterator<Item = &Call> {
        self.ops.iter().filter_map(|op| match op {
            Op::Call(call) => Some(call),
            _ => None,
        })
    }

    pub(crate) fn is_pointer(&self, operand: Operand) -> bool {
        match operand {
            Operand::Value(value) => self.pointers[value],
            Operand::Symbol(..) => true,
            Operand::Nothing | Operand::Integer(_) => false,
        }
    }

    /// The variable that lives at a value.
    pub(crate) fn local(&self, value: Value) -> Option<&Variable> {
        self.variables
            .iter()
            .find(|variable| variable.value == value && variable.in_memory)
    }

    pub(crate) fn variable(&self, value: Value) -> Option<&Variable> {
        self.variables
            .iter()
            .find(|variable| variable.value == value)
    }
}

#[derive(Debug)]
pub(crate) struct Global {
    pub ty: TypeId,
    pub constant: bool,
    /// The source's name and place, which the compiler's own globals lack.
    pub source: Option<(String, PositionId)>,
    /// The pointers in its initial value, by offset.
    pub pointers: Vec<(i64, Operand)>,
}

#[derive(Debug)]
pub(crate) enum Definition {
    ExternalFunction,
    ExternalGlobal,
    Function(Function),
    Global(Global),
    Alias(SymbolId),
}

#[derive(Debug)]
pub(crate) struct Symbol {
    pub name: String,
    pub exported: bool,
    pub definition: Definition,
}

#[derive(Debug, Default)]
pub(crate) struct Program {
    pub symbols: Vec<Symbol>,
    pub types: Types,
    pub steps: Interner<Step>,
    pub positions: Interner<Position>,
    pub files: Interner<File>,
    pub names: Interner<String>,
    /// Functions that run before `main`.
    pub constructors: Vec<SymbolId>,
    /// Functions that several files define, of which the first counts.
    pub duplicates: Vec<SymbolId>,
}

impl Program {
    /// Replaces each call of a function that only returns a parameter by a copy of that argument.
    pub(crate) fn bypass_identities(&mut self) {
        let returned = |function: &Function| match function.ops[..] {
            [Op::Return(Operand::Value(value))] if value < function.parameters => Some(value),
            _ => None,
        };
        let identities: Vec<_> = (0..self.symbols.len())
            .map(|id| returned(self.function(self.resolve(id))?))
            .collect();
        for symbol in &mut self.symbols {
            let Definition::Function(function) = &mut symbol.definition else {
                continue;
            };
            for op in &mut function.ops {
                if let Op::Call(call) = op
                    && let Operand::Symbol(callee, _) = call.callee
                    && let Some(&from) =
                        identities[callee].and_then(|index| call.arguments.get(index))
                {
                    *op = Op::Copy {
                        to: call.result,
                        from,
                    };
                }
            }
        }
    }

    /// Looks through an alias.
    pub(crate) fn resolve(&self, id: SymbolId) -> SymbolId {
        match self.symbols[id].definition {
            Definition::Alias(target) => target,
            _ => id,
        }
    }

    pub(crate) fn function(&self, id: SymbolId) -> Option<&Function> {
        match &self.symbols[id].definition {
            Definition::Function(function) => Some(function),
            _ => None,
        }
    }

    pub(crate) fn global(&self, id: SymbolId) -> Option<&Global> {
        match &self.symbols[id].definition {
            Definition::Global(global) => Some(global),
            _ => None,
        }
    }

    pub(crate) fn functions(&self) -> impl Iterator<Item = (SymbolId, &Function)> {
        (0..self.symbols.len()).filter_map(|id| Some((id, self.function(id)?)))
    }

    /// Whether the symbol is a function, with or without a body.
    pub(crate) fn is_code(&self, id: SymbolId) -> bool {
        matches!(
            self.symbols[id].definition,
            Definition::Function(_) | Definition::ExternalFunction
        )
    }

    /// The function that an operand names directly.
    pub(crate) fn named_function(&self, operand: Operand) -> Option<SymbolId> {
        match operand {
            Operand::Symbol(id, _) => Some(self.resolve(id)).filter(|&id| self.is_code(id)),
            _ => None,
        }
    }

    pub(crate) fn file(&self, position: PositionId) -> &File {
        &self.files[self.positions[position].file]
    }

    /// A position, then those of the calls that it was inlined into.
    pub(crate) fn frames(&self, position: PositionId) -> impl Iterator<Item = PositionId> {
        std::iter::successors(Some(position), |&position| {
            self.positions[position].inlined_at
        })
    }
}
