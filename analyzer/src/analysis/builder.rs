//! Turns functions into constraints as calls reach them.
//!
//! An *instance* is one copy of a function's constraints, on the host's side or the task's.

use std::rc::Rc;

use rustc_hash::{FxHashMap, FxHashSet};

use super::allocators::{self, Allocator, Allocators};
use super::cloning::{Cloning, Policy};
use super::flow::Flow;
use super::graph::{Graph, NodeId};
use super::memory::{Memory, ObjectId, Origin, Side};
use super::shape::Shape;
use super::{Options, Touch, typing};
use crate::error::Error;
use crate::ir::{Call, Definition, Function, Op, Operand, PositionId, Program, SymbolId, Value};
use crate::types::Kind;

/// In millions. Past this the analysis would need several GiB more, and is refused.
const MOST_CONSTRAINTS: usize = 800;

pub(super) type InstanceId = usize;

pub(super) struct Instance<'p> {
    symbol: SymbolId,
    function: &'p Function,
    side: Side,
    /// The call that a clone was made for.
    caller: Option<(InstanceId, &'p Call)>,
    pub parameters: Vec<Option<NodeId>>,
    pub result: NodeId,
    /// The variadic arguments.
    pub rest: Option<NodeId>,
}

/// How a call finds its callee.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Route {
    Direct,
    Pointer,
    /// Through `orbit_call`, with the argument to copy and the orbit's functions.
    Orbit,
}

/// One call in one instance.
#[derive(Clone)]
pub(super) struct Site<'p> {
    pub instance: InstanceId,
    pub side: Side,
    pub call: &'p Call,
    pub route: Route,
    pub arguments: Vec<Option<NodeId>>,
    pub result: Option<NodeId>,
}

impl Site<'_> {
    pub(super) fn argument(&self, index: usize) -> Option<NodeId> {
        self.arguments.get(index).copied().flatten()
    }
}

/// What the host hands to the task.
pub(super) struct Handover {
    pub called: bool,
    pub arguments: Vec<NodeId>,
    /// The buffers that `orbit_call` copies.
    pub copied: NodeId,
    /// The functions given to `orbit_create`.
    pub functions: NodeId,
}

/// Tells heap objects apart: each call of a stack, by its function and its result.
type Context = Vec<(SymbolId, Value)>;

pub(super) struct Builder<'p> {
    pub program: &'p Program,
    options: &'p Options,
    pub graph: Graph<'p>,
    pub allocators: Allocators,
    pub cloning: Cloning<'p>,
    pub instances: Vec<Instance<'p>>,
    pub handover: Handover,
    pub touches: Vec<Touch>,
    /// The functions without a body that the task calls.
    pub unknown: FxHashSet<SymbolId>,
    /// The values of all thread-specific keys.
    pub specifics: NodeId,
    shared: FxHashMap<(SymbolId, Side, Option<(InstanceId, Value)>), InstanceId>,
    unbuilt: Vec<InstanceId>,
    indirect: Vec<Site<'p>>,
    flows: FxHashMap<SymbolId, Rc<Flow<'p>>>,
    shapes: FxHashMap<(SymbolId, Value, SymbolId), Shape>,
    heap: FxHashMap<(Side, SymbolId, Context), ObjectId>,
    globals: FxHashMap<SymbolId, ObjectId>,
    constants: FxHashMap<(SymbolId, i64), Option<NodeId>>,
}

impl<'p> Builder<'p> {
    pub(super) fn new(program: &'p Program, options: &'p Options) -> Self {
        let mut graph = Graph::new(Memory::new(&program.types, options.ignore_types));
        let allocators = allocators::find(program, &options.allocators);
        let entries = options
            .entries
            .iter()
            .filter_map(|&id| program.function(id));
        let parameters = entries
            .map(|function| function.parameters)
            .max()
            .unwrap_or(0);
        let arguments = (0..parameters).map(|_| graph.node()).collect();
        Self {
            program,
            options,
            cloning: Cloning::new(program, options, &allocators),
            allocators,
            handover: Handover {
                called: false,
                arguments,
                copied: graph.node(),
                functions: graph.node(),
            },
            specifics: graph.node(),
            graph,
            instances: Vec::new(),
            touches: Vec::new(),
            unknown: FxHashSet::default(),
            shared: FxHashMap::default(),
            unbuilt: Vec::new(),
            indirect: Vec::new(),
            flows: FxHashMap::default(),
            shapes: FxHashMap::default(),
            heap: FxHashMap::default(),
            globals: FxHashMap::default(),
            constants: FxHashMap::default(),
        }
    }

    /// Runs until nothing changes.
    pub(super) fn solve(&mut self) -> Result<(), Error> {
        while self.graph.constraints < MOST_CONSTRAINTS * 1_000_000 {
            if let Some(instance) = self.unbuilt.pop() {
                self.build(instance);
            } else if let Some((site, callee)) = self.graph.targets.pop() {
                self.bind(&self.indirect[site].clone(), callee);
            } else if !self.graph.advance() {
                return Ok(());
            }
        }
        Err(Error::TooLarge(MOST_CONSTRAINTS))
    }

    pub(super) fn flow(&mut self, id: SymbolId, function: &'p Function) -> Rc<Flow<'p>> {
        Rc::clone(
            self.flows
                .entry(id)
                .or_insert_with(|| Rc::new(Flow::new(function))),
        )
    }

    /// The instance that serves a call, or with no call the shared one.
    pub(super) fn instance(
        &mut self,
        symbol: SymbolId,
        side: Side,
        call: Option<(InstanceId, &'p Call)>,
    ) -> Option<InstanceId> {
        let function = self.program.function(symbol)?;
        let (policy, next) = (self.cloning.policy(symbol), self.instances.len());
        let caller = match policy {
            Policy::Shared => None,
            Policy::PerCall => call,
            Policy::PerOuterCall => self
                .callers(call)
                .find(|&(id, _)| !self.is_transparent(id))
                .or(self.callers(call).last()),
        };
        if policy != Policy::PerCall || caller.is_none() {
            let key = (symbol, side, caller.map(|(id, call)| (id, call.result)));
            let id = *self.shared.entry(key).or_insert(next);
            if id != next {
                return Some(id);
            }
        }
        let parameters = function.pointers[..function.parameters]
            .iter()
            .map(|pointer| pointer.then(|| self.graph.node()))
            .collect();
        let (result, rest) = (
            self.graph.node(),
            function.variadic.then(|| self.graph.node()),
        );
        self.instances.push(Instance {
            symbol,
            function,
            side,
            caller,
            parameters,
            result,
            rest,
        });
        self.unbuilt.push(next);
        Some(next)
    }

    fn is_transparent(&self, instance: InstanceId) -> bool {
        self.cloning.transparent[self.instances[instance].symbol]
    }

    /// A call, then the calls that its instance and theirs were cloned for.
    fn callers(
        &self,
        call: Option<(InstanceId, &'p Call)>,
    ) -> impl Iterator<Item = (InstanceId, &'p Call)> {
        std::iter::successors(call, |&(id, _)| self.instances[id].caller)
    }

    /// `None` for a constant with no pointer in it, which nobody needs to track.
    fn constant(&mut self, symbol: SymbolId, offset: i64) -> Option<NodeId> {
        let (program, symbol) = (self.program, self.program.resolve(symbol));
        if let Some(&known) = self.constants.get(&(symbol, offset)) {
            return known;
        }
        let (shape, pointers) = match &program.symbols[symbol].definition {
            Definition::Global(global) if global.constant && global.pointers.is_empty() => {
                return None;
            }
            Definition::Global(global) => (
                Shape::of_variable(&program.types, global.ty),
                &global.pointers[..],
            ),
            Definition::ExternalGlobal => (Shape::Unknown, &[][..]),
            _ => (Shape::Bytes, &[][..]),
        };
        let (memory, next) = (&mut self.graph.memory, self.globals.len());
        let object = *self
            .globals
            .entry(symbol)
            .or_insert_with(|| memory.create(Origin::Symbol(symbol), shape, Side::Host));
        let location = shape
            .normalize(&program.types, offset)
            .map(|offset| memory.locate(object, offset));
        let node = location.map(|location| self.graph.pointer_to(location));
        self.constants.insert((symbol, offset), node);
        for &(offset, pointer) in if self.globals.len() > next {
            pointers
        } else {
            &[]
        } {
            if let (Operand::Symbol(target, inner), Some(offset)) =
                (pointer, shape.normalize(&program.types, offset))
                && let Some(value) = self.constant(target, inner)
            {
                let location = self.graph.memory.locate(object, offset);
                let contents = self.graph.contents(location, Side::Host);
                self.graph.edge(value, contents);
            }
        }
        node
    }

    /// A pointer to the start of a new object.
    pub(super) fn object(&mut self, origin: Origin<'p>, shape: Shape, side: Side) -> NodeId {
        let object = self.graph.memory.create(origin, shape, side);
        let location = self.graph.memory.locate(object, 0);
        self.graph.pointer_to(location)
    }

    fn build(&mut self, id: InstanceId) {
        let Instance {
            function,
            side,
            result,
            ..
        } = self.instances[id];
        let mut nodes = self.instances[id].parameters.clone();
        nodes.resize(function.pointers.len(), None);
        let mut node = |this: &mut Self, operand| match operand {
            Operand::Value(value) if function.pointers[value] => {
                Some(*nodes[value].get_or_insert_with(|| this.graph.node()))
            }
            Operand::Symbol(symbol, offset) => this.constant(symbol, offset),
            _ => None,
        };
        for op in &function.ops {
            let (first, second) = match *op {
                Op::Copy { to, from }
                | Op::Offset { to, base: from, .. }
                | Op::Load { to, address: from } => (Operand::Value(to), from),
                Op::Store { address, value } => (address, value),
                Op::Access { address, .. } if side == Side::Task => (address, Operand::Nothing),
                Op::Local { to, .. } => (Operand::Value(to), Operand::Nothing),
                Op::Return(value) => (value, Operand::Nothing),
                Op::Call(ref call) if self.program.named_function(call.callee).is_some() => {
                    (Operand::Value(call.result), Operand::Nothing)
                }
                Op::Call(ref call) => (Operand::Value(call.result), call.callee),
                Op::Access { .. } | Op::Integer { .. } => continue,
            };
            match (op, node(self, first), node(self, second)) {
                (Op::Copy { .. }, Some(to), Some(from)) => self.graph.edge(from, to),
                (Op::Offset { step, .. }, Some(to), Some(base)) => {
                    self.graph.offset(to, base, self.program.steps[*step])
                }
                (Op::Load { .. }, Some(to), Some(address)) => self.graph.load(to, address, side),
                (Op::Store { .. }, Some(address), Some(value)) => {
                    self.graph.store(address, value, side)
                }
                (Op::Return(_), Some(value), _) => self.graph.edge(value, result),
                (
                    &Op::Access {
                        size,
                        write,
                        position,
                        ..
                    },
                    Some(address),
                    _,
                ) => self.record(id, position, address, size, write),
                (&Op::Local { to, ty }, Some(pointer), _) => {
                    let types = &self.program.types;
                    let variable = function
                        .variables
                        .iter()
                        .find(|variable| variable.value == to && variable.in_memory);
                    let declared = variable.map(|variable| variable.ty).filter(|&declared| {
                        types.get(declared).size == types.get(ty).size
                            || matches!(types.get(declared).kind, Kind::Array(_))
                    });
                    let origin = Origin::Stack {
                        name: variable.map(|variable| variable.name.as_str()),
                        position: variable.map_or(function.position, |variable| variable.position),
                    };
                    let shape =
                        Shape::of_variable(types, declared.or(types.described(ty)).unwrap_or(ty));
                    let object = self.graph.memory.create(origin, shape, side);
                    let location = self.graph.memory.locate(object, 0);
                    self.graph.insert(pointer, location);
                }
                (Op::Call(call), result, pointer) => {
                    let arguments = call
                        .arguments
                        .iter()
                        .map(|&argument| node(self, argument))
                        .collect();
                    let site = Site {
                        instance: id,
                        side,
                        call,
                        route: Route::Direct,
                        arguments,
                        result,
                    };
                    match self.program.named_function(call.callee) {
                        Some(callee) => self.bind(&site, callee),
                        None => self.call_through(
                            pointer,
                            Site {
                                route: Route::Pointer,
                                ..site
                            },
                        ),
                    }
                }
                _ => {}
            }
        }
    }

    /// Notes an access by the task, at the innermost line that is the program's own.
    pub(super) fn record(
        &mut self,
        instance: InstanceId,
        position: PositionId,
        address: NodeId,
        size: i64,
        write: bool,
    ) {
        let outer = self
            .callers(self.instances[instance].caller)
            .map(|(_, call)| call.position);
        let mut frames = std::iter::once(position)
            .chain(outer)
            .flat_map(|position| self.program.frames(position));
        let position = frames
            .find(|&frame| !self.program.file(frame).library)
            .unwrap_or(position);
        drop(frames);
        self.touches.push(Touch {
            address,
            size,
            write,
            position,
        });
    }

    pub(super) fn call_through(&mut self, callee: Option<NodeId>, site: Site<'p>) {
        if let Some(callee) = callee {
            self.indirect.push(site);
            self.graph.call(callee, self.indirect.len() - 1);
        }
    }

    /// Whether the task leaves a call out: by request, or as the crash report of a failed assertion.
    fn skips(&self, site: &Site<'p>, callee: SymbolId) -> bool {
        let reports = || {
            let name = self.program.symbols[callee].name.to_lowercase();
            name.contains("assert") || name.contains("panic")
        };
        (site.side == Side::Task && self.options.skipped.contains(&callee))
            || (site.call.doomed && reports())
    }

    fn bind(&mut self, site: &Site<'p>, callee: SymbolId) {
        if !self.program.is_code(callee) || self.skips(site, callee) {
            return;
        }
        if let Some(allocator) = self.allocators.get(&callee).cloned() {
            self.allocate(site, callee, &allocator);
            return;
        }
        let Some(function) = self
            .program
            .function(callee)
            .filter(|_| !self.is_modelled(callee))
        else {
            return self.external(site, callee);
        };
        let fits = match site.route {
            Route::Direct => true,
            Route::Pointer => function.parameters <= site.arguments.len(),
            Route::Orbit => function.parameters > 0,
        };
        if !fits {
            return;
        }
        let targets = if site.side == Side::Host && self.options.entries.contains(&callee) {
            self.handover.called = true;
            match site.route {
                Route::Orbit => vec![Some(self.handover.copied), Some(self.handover.functions)],
                _ => self.handover.arguments.iter().copied().map(Some).collect(),
            }
        } else {
            let call = (site.route == Route::Direct).then_some((site.instance, site.call));
            let Some(id) = self.instance(callee, site.side, call) else {
                return;
            };
            let instance = &self.instances[id];
            if let Some(result) = site.result {
                self.graph.edge(instance.result, result);
            }
            let count = if site.route == Route::Orbit {
                1
            } else {
                site.arguments.len()
            };
            instance
                .parameters
                .iter()
                .copied()
                .chain(std::iter::repeat(instance.rest))
                .take(count)
                .collect()
        };
        for pair in site.arguments.iter().zip(targets) {
            if let (&Some(argument), Some(parameter)) = pair {
                self.graph.edge(argument, parameter);
            }
        }
    }

    /// A pointer to the heap object that a call makes.
    pub(super) fn heap_object(
        &mut self,
        site: &Site<'p>,
        allocator: SymbolId,
        in_area: bool,
        shape: Shape,
    ) -> NodeId {
        let mut calls: Vec<_> = self.callers(Some((site.instance, site.call))).collect();
        if let Some(own) = calls.iter().position(|&(id, _)| !self.is_transparent(id)) {
            // Splitting an object that holds no pointer would separate nothing.
            let depth = if shape == Shape::Bytes {
                0
            } else {
                self.cloning.depth(self.instances[calls[own].0].symbol)
            };
            calls.truncate(own + depth + 1);
        }
        let context = calls
            .iter()
            .map(|&(id, call)| (self.instances[id].symbol, call.result))
            .collect();
        let memory = &mut self.graph.memory;
        let object = *self
            .heap
            .entry((site.side, allocator, context))
            .or_insert_with(|| {
                let stack = calls.iter().map(|(_, call)| call.position).collect();
                memory.create(
                    Origin::Heap {
                        allocator,
                        in_area,
                        stack,
                    },
                    shape,
                    site.side,
                )
            });
        let location = memory.locate(object, 0);
        self.graph.pointer_to(location)
    }

    fn allocate(&mut self, site: &Site<'p>, callee: SymbolId, allocator: &Allocator) {
        let Instance {
            symbol, function, ..
        } = self.instances[site.instance];
        let flow = self.flow(symbol, function);
        let shape = *(self.shapes.entry((symbol, site.call.result, callee)))
            .or_insert_with(|| typing::shape(self.program, &flow, site.call, allocator));
        let block = self.heap_object(site, callee, allocator.in_area, shape);
        match (
            allocator.output.and_then(|index| site.argument(index)),
            site.result,
        ) {
            (Some(output), _) => self.graph.store(output, block, site.side),
            (None, Some(result)) => self.graph.edge(block, result),
            (None, None) => {}
        }
        if let Some(source) = allocator.source.and_then(|index| site.argument(index)) {
            self.touch(site, source, 1, false);
            if shape != Shape::Bytes {
                self.graph.copy(block, source, site.side);
            }
        }
    }
}
