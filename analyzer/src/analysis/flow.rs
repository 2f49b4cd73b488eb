//! Questions about one function that need no pointer analysis.

use std::cell::OnceCell;

use rustc_hash::{FxHashMap, FxHashSet};

use crate::ir::{Function, Op, Operand, Value};

/// The operations that define each value of a function. A phi has several.
pub(super) struct Flow<'p> {
    pub function: &'p Function,
    definitions: FxHashMap<Value, Vec<&'p Op>>,
    live: OnceCell<FxHashSet<Operand>>,
}

impl<'p> Flow<'p> {
    pub(super) fn new(function: &'p Function) -> Self {
        let mut definitions = FxHashMap::<_, Vec<_>>::default();
        for op in &function.ops {
            let value = match op {
                Op::Copy { to, .. }
                | Op::Offset { to, .. }
                | Op::Load { to, .. }
                | Op::Local { to, .. }
                | Op::Integer { to, .. } => *to,
                Op::Call(call) => call.result,
                Op::Store { .. } | Op::Access { .. } | Op::Return(_) => continue,
            };
            definitions.entry(value).or_default().push(op);
        }
        Self {
            function,
            live: OnceCell::new(),
            definitions,
        }
    }

    pub(super) fn definitions(&self, operand: Operand) -> &[&'p Op] {
        match operand {
            Operand::Value(value) => self.definitions.get(&value).map_or(&[], Vec::as_slice),
            _ => &[],
        }
    }

    /// The operands, and all that they come from by way of the operations that `inputs` opens.
    pub(super) fn slice(
        &self,
        operands: impl IntoIterator<Item = Operand>,
        inputs: impl Fn(&'p Op) -> &'p [Operand],
    ) -> FxHashSet<Operand> {
        let (mut seen, mut pending) = (FxHashSet::default(), Vec::from_iter(operands));
        while let Some(operand) = pending.pop() {
            if seen.insert(operand) {
                pending.extend(self.definitions(operand).iter().flat_map(|op| inputs(op)));
            }
        }
        seen
    }

    /// The values that can affect where any pointer points, and not just what is accessed.
    fn live(&self) -> FxHashSet<Operand> {
        let used = self.function.ops.iter().flat_map(|op| match op {
            Op::Store { address, value } => vec![*address, *value],
            Op::Return(value) => vec![*value],
            Op::Call(call) => [&call.arguments[..], &[call.callee]].concat(),
            _ => Vec::new(),
        });
        self.slice(used, |op| match op {
            Op::Load { address, .. } => std::slice::from_ref(address),
            _ => same_object(op),
        })
    }

    /// Whether an operation matters to code whose accesses are of no interest.
    pub(super) fn is_live(&self, op: &Op) -> bool {
        match op {
            Op::Copy { to, .. }
            | Op::Offset { to, .. }
            | Op::Load { to, .. }
            | Op::Local { to, .. } => self
                .live
                .get_or_init(|| self.live())
                .contains(&Operand::Value(*to)),
            Op::Store { .. } | Op::Call(_) | Op::Return(_) => true,
            Op::Access { .. } | Op::Integer { .. } => false,
        }
    }

    /// The parameters among some operands, in order.
    pub(super) fn parameters(&self, among: &FxHashSet<Operand>) -> Vec<usize> {
        (0..self.function.parameters)
            .filter(|&index| among.contains(&Operand::Value(index)))
            .collect()
    }

    pub(super) fn returned(&self) -> impl Iterator<Item = Operand> {
        self.function.ops.iter().filter_map(|op| match op {
            Op::Return(operand) => Some(*operand),
            _ => None,
        })
    }

    /// The values, and all that come from them by way of the operations that `input` opens.
    pub(super) fn derived(
        &self,
        values: &[Value],
        input: fn(&Op) -> &[Operand],
    ) -> FxHashSet<Operand> {
        let mut found: FxHashSet<_> = values.iter().copied().map(Operand::Value).collect();
        loop {
            let before = found.len();
            for op in &self.function.ops {
                if let Op::Copy { to, .. } | Op::Offset { to, .. } = op
                    && input(op).iter().any(|input| found.contains(input))
                {
                    found.insert(Operand::Value(*to));
                }
            }
            if found.len() == before {
                return found;
            }
        }
    }
}

/// Opens copies: the same pointer.
pub(super) fn same_pointer(op: &Op) -> &[Operand] {
    match op {
        Op::Copy { from, .. } => std::slice::from_ref(from),
        _ => &[],
    }
}

/// Opens copies and offsets: a pointer into the same object.
pub(super) fn same_object(op: &Op) -> &[Operand] {
    match op {
        Op::Offset { base, .. } => std::slice::from_ref(base),
        _ => same_pointer(op),
    }
}
