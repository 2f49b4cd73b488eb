//! Decides which functions are analyzed afresh for each call.
//!
//! A helper such as `list_push` would otherwise mix the contents of all lists. Cloned functions
//! form no cycle, and their cost is bounded, so cloning ends.

use rustc_hash::FxHashMap;

use super::Options;
use super::allocators::Allocators;
use crate::ir::{Function, Op, Operand, Program, SymbolId};

/// The most operations in a clone of the program's own function, with the clones below it.
const OWN_COST: usize = 400;
/// The same for all the clones that one function's call sites make.
const OWN_TOTAL: usize = 60_000;
/// The most operations in a clone of a library's function.
const LIBRARY_COST: usize = 2000;
/// The most objects that one allocation site is split into, by its callers.
const CONTEXTS: usize = 256;
/// The most callers that tell those objects apart.
const DEPTH: usize = 5;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Policy {
    Shared,
    PerCall,
    /// Large or recursive library code: once per call from the program into the library.
    PerOuterCall,
}

pub(super) struct Cloning<'p> {
    program: &'p Program,
    /// For each function, the function of each direct call to it.
    pub callers: Vec<Vec<SymbolId>>,
    /// Whether a function's allocations are attributed to its caller.
    pub transparent: Vec<bool>,
    /// The policy and the cost of each function that has been visited.
    plans: Vec<Option<(Policy, usize)>>,
    recursive: Vec<bool>,
    open: Vec<bool>,
    paths: FxHashMap<(SymbolId, usize), usize>,
}

impl<'p> Cloning<'p> {
    pub(super) fn new(program: &'p Program, options: &Options, allocators: &Allocators) -> Self {
        let count = program.symbols.len();
        let mut cloning = Self {
            program,
            callers: vec![Vec::new(); count],
            transparent: vec![false; count],
            plans: vec![None; count],
            recursive: vec![false; count],
            open: vec![false; count],
            paths: FxHashMap::default(),
        };
        for (id, function) in program.functions() {
            cloning.transparent[id] =
                program.file(function.position).library || options.allocators.contains(&id);
            for callee in function
                .calls()
                .filter_map(|call| program.named_function(call.callee))
            {
                cloning.callers[callee].push(id);
            }
        }
        for &id in options.entries.iter().chain(allocators.keys()) {
            cloning.plans[id] = Some((Policy::Shared, 0));
        }
        for (id, function) in program.functions() {
            cloning.plan(id, function);
        }
        cloning
    }

    pub(super) fn policy(&self, id: SymbolId) -> Policy {
        self.plans[id].map_or(Policy::Shared, |(policy, _)| policy)
    }

    fn plan(&mut self, id: SymbolId, function: &Function) {
        self.recursive[id] |= self.open[id];
        if self.open[id] || self.plans[id].is_some() {
            return;
        }
        self.open[id] = true;
        let varies = |operand: &Operand| matches!(operand, Operand::Value(value) if function.pointers[*value]);
        let (mut cost, mut moves_pointers) = (0, false);
        for op in &function.ops {
            cost += usize::from(!matches!(op, Op::Integer { .. } | Op::Access { .. }));
            match op {
                Op::Return(value) | Op::Store { value, .. } => moves_pointers |= varies(value),
                Op::Call(call) => {
                    let Some(callee) = self.program.named_function(call.callee) else {
                        continue;
                    };
                    let Some(body) = self.program.function(callee) else {
                        moves_pointers |=
                            super::allocators::is_memcpy(&self.program.symbols[callee].name);
                        continue;
                    };
                    self.plan(callee, body);
                    if let Some((Policy::PerCall, inner)) = self.plans[callee] {
                        cost += inner;
                        moves_pointers |= call.arguments.iter().any(varies);
                    }
                }
                _ => {}
            }
        }
        self.open[id] = false;
        let policy = match (self.transparent[id], self.recursive[id]) {
            (true, false) if cost <= LIBRARY_COST => Policy::PerCall,
            (true, _) => Policy::PerOuterCall,
            (false, false)
                if moves_pointers
                    && cost <= OWN_COST
                    && cost * self.callers[id].len() <= OWN_TOTAL =>
            {
                Policy::PerCall
            }
            (false, _) => Policy::Shared,
        };
        self.plans[id] = Some((policy, cost));
    }

    /// How many of its callers tell apart the objects that a function allocates.
    pub(super) fn depth(&mut self, id: SymbolId) -> usize {
        (1..=DEPTH)
            .take_while(|&depth| self.paths(id, depth) <= CONTEXTS)
            .count()
    }

    fn paths(&mut self, id: SymbolId, depth: usize) -> usize {
        if depth == 0 || self.policy(id) != Policy::PerCall {
            return 1;
        }
        if let Some(&known) = self.paths.get(&(id, depth)) {
            return known;
        }
        let count = (self.callers[id].clone().into_iter()).fold(0, |sum: usize, caller| {
            sum.saturating_add(self.paths(caller, depth - 1))
        });
        self.paths.insert((id, depth), count);
        count
    }
}
